"""Type inference for a whole script: it is translated repeatedly until no type changes."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pyxspde.matlab.bridge.commands import COMMANDS
from pyxspde.matlab.bridge.versions import Version
from pyxspde.matlab.reading import syntax as s
from pyxspde.matlab.reading.source import ScriptError
from pyxspde.matlab.translate import code as c
from pyxspde.matlab.translate import plain_structs, unsupported
from pyxspde.matlab.translate.functions import translate_function
from pyxspde.matlab.translate.lambdas import translate_lambda
from pyxspde.matlab.translate.preparing import Sources
from pyxspde.matlab.translate.scope import FunctionScope, ScriptFunction, Variables
from pyxspde.matlab.translate.signature import Signature, is_literal
from pyxspde.matlab.translate.specs import PlainSpec, StructSpec
from pyxspde.problem.problem import PARAMETERS

# Types that are still changing after so many passes are given up.
_MOST_PASSES = 16
_NO_VALUE = {
    "fprintf",
    "disp",
    "display",
    "error",
    "warning",
    "assert",
    "rng",
    "save",
    "tic",
    "toc",
}


class Program:
    """The functions of a script, and the facts inferred about them.

    Attributes:
        growing: Products that a loop could make into huge integers.
        loose_callbacks: Callbacks that the script reads from a struct that cannot be followed.
        adapted: Callbacks of a plain spec that still need an adapter.
        parameter_names: The fields of the structs that are simulated.
        own_reads: Fields that the script reads for itself, and not through the engine.
    """

    def __init__(
        self, sources: Sources, version: Version, settings: Mapping[str, Any], *, plain: bool
    ) -> None:
        self.sources, self.version = sources, version
        self.functions: dict[s.SyntaxNode, ScriptFunction] = {}
        self.loop_heads: dict[s.SyntaxNode, Variables] = {}
        self.growing: set[s.SyntaxNode] = set()
        self.loose_callbacks: set[str] = set()
        self.adapted: set[str] = set()
        self.parameter_names: set[str] = set()
        self.own_reads: set[str] = set()
        self.library_names: set[str] = set()
        self.shared: dict[str, None] = {}
        self.skipped: dict[str, str] = {}
        self.unused: list[str] = []
        self.has_complex_fields = self.reads_engine_as_struct = False
        self._aliases: dict[tuple[str, str], str] = {}
        nodes = list(s.walk(*sources.functions))
        self._variables = {*s.assigned_names(*sources.functions)}
        self._variables |= {name for x in nodes for name in getattr(x, "parameters", ())}
        self._names = self._variables | {
            x.name for x in nodes if isinstance(x, s.Name | s.Handle | s.FunctionDefinition)
        }

        main = s.rewrite(sources.main, lambda _: None)
        self.signature = Signature(main, settings, {f.name for f in sources.functions})
        self.spec: PlainSpec | StructSpec | None = None
        place = plain_structs.only_simulation(main, sources.functions[1:])
        if place is not None:
            self._make_spec(main, place, plain)
        self.is_plain = isinstance(self.spec, PlainSpec)
        self.entry = ScriptFunction(main, main.path, "problem" if self.spec else "main")
        self.functions[main] = self.entry

    def _make_spec(self, main: s.FunctionDefinition, place: int, plain: bool) -> None:
        simulation: Any = main.body[place]
        main.outputs = []
        if not plain:
            self.spec = StructSpec(s.arguments_of(simulation.value), simulation.line)
            main.body = main.body[:place]
            return
        gathered = plain_structs.gather(main, place, self._fresh)
        self.spec, main.body = PlainSpec(gathered.stages, simulation.line), gathered.body
        self.own_reads.update(entry.label for entry in gathered.hoisted)
        # A constant that the script reads becomes an argument, so that --set reaches every use.
        for entry in gathered.hoisted:
            if (
                entry.variable == entry.label
                and entry.label not in PARAMETERS
                and is_literal(entry.value)
                and not isinstance(entry.value, s.Text)
            ):
                main.body = [x for x in main.body if getattr(x, "value", None) is not entry.value]
                main.parameters.append(entry.label)
                self.signature.add_constant(entry.label, entry.value)

    def _fresh(self, name: str) -> str:
        candidates = (name, *(f"{name}_{n}" for n in range(2, len(self._names) + 3)))
        chosen = next(candidate for candidate in candidates if candidate not in self._names)
        self._names.add(chosen)
        return chosen

    def alias(self, struct: str, field: str) -> str:
        """Return the name under which an anonymous function captures a field."""
        if (struct, field) not in self._aliases:
            self._aliases[struct, field] = self._fresh(f"{struct}_{field}")
        return self._aliases[struct, field]

    def share(self, name: str) -> str:
        self.shared[c.identifier(name)] = None
        return f"shared.{c.identifier(name)}"

    def skip(self, name: str, scope: FunctionScope) -> None:
        if name in unsupported.FIGURE_COMMANDS:
            self.skipped.setdefault(name, f"line {scope.line}")

    def prints_for_itself(self, name: str, scope: FunctionScope) -> bool:
        """Tell whether a call with no semicolon has no value to show."""
        function = self.find(name, scope.function.path)
        return not function.outputs if function else name in _NO_VALUE or name in COMMANDS

    def find(self, name: str, path: Path) -> ScriptFunction | None:
        definition = self.sources.find(name, path)
        if definition is None:
            return None
        if definition not in self.functions:
            if definition.is_script:
                raise ScriptError(
                    definition.path,
                    1,
                    f"{name} is a plain script, so it takes no arguments and has no value.",
                )
            taken = self._variables | {function.name for function in self.functions.values()}
            is_free = name not in taken and c.identifier(name) not in taken
            spelling = name if is_free else self._fresh(f"{name}_function")
            self.functions[definition] = ScriptFunction(
                definition, definition.path, c.identifier(spelling)
            )
        return self.functions[definition]

    def anonymous(self, node: s.Lambda, path: Path) -> ScriptFunction:
        return self.functions.setdefault(node, ScriptFunction(node, path))

    def refresh(self, function: ScriptFunction) -> None:
        """Translate a function, if its arguments are known and have changed."""
        if function.arguments is None or function.is_busy or not function.is_stale:
            return
        function.is_stale, function.is_busy = False, True
        scope = FunctionScope(self, function, {}, line=function.node.line)
        (translate_lambda if isinstance(function.node, s.Lambda) else translate_function)(
            function, scope
        )
        function.is_busy = False

    def translate(self) -> None:
        self.entry.arguments = []
        passes, state = 0, None
        while True:
            passes += 1
            self.adapted.clear()
            self.unused.clear()
            self.reads_engine_as_struct = False
            for function in self.functions.values():
                function.is_stale = True
            for function in list(self.functions.values()):
                self.refresh(function)
            before, state = state, self._state()
            uncalled = [
                function for function in self.functions.values() if function.arguments is None
            ]
            if state == before and not uncalled:
                break
            if state == before or passes % _MOST_PASSES == 0:
                for function in uncalled if state == before else list(self.functions.values())[1:]:
                    function.escape()
        needs_structs = self.loose_callbacks or {"xfunctions", "gfunction"} & self.adapted
        is_old = not self.version.has_noise_cells and (self.adapted or self.reads_engine_as_struct)
        if self.is_plain and (needs_structs or is_old):
            raise plain_structs.NotPlainError

    def _state(self) -> Any:
        functions = [(function.state(), function.lines) for function in self.functions.values()]
        return functions, set(self.loose_callbacks), self.has_complex_fields
