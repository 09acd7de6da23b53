"""Type inference for a whole script: it is translated repeatedly until no type changes."""

from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

from pyxspde.matlab.bridge.commands import COMMANDS
from pyxspde.matlab.bridge.names import PARAMETERS
from pyxspde.matlab.bridge.toolboxes import quantum_functions
from pyxspde.matlab.bridge.versions import Version
from pyxspde.matlab.reading import syntax as s
from pyxspde.matlab.reading.source import ScriptError
from pyxspde.matlab.runtime.registry import FUNCTIONS
from pyxspde.matlab.translate import code as c
from pyxspde.matlab.translate import plain_structs, quantum_preparing, unsupported
from pyxspde.matlab.translate.functions import may_keep_layouts, translate_function
from pyxspde.matlab.translate.lambdas import translate_lambda
from pyxspde.matlab.translate.parameter_scan import ParameterScan
from pyxspde.matlab.translate.preparing import Sources
from pyxspde.matlab.translate.quantum_specs import QuantumSpec
from pyxspde.matlab.translate.scope import FunctionScope, ScriptFunction, Variables
from pyxspde.matlab.translate.signature import Signature, is_literal
from pyxspde.matlab.translate.specs import ListSpec, PlainSpec, StructSpec
from pyxspde.matlab.translate.struct_fields import Gathered, gather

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
        library: The functions that the script may call, with those of its toolbox.
        imports: The import lines of the toolboxes that the port names.
        growing: Products that a loop could make into huge integers.
        loose_callbacks: Callbacks that the script reads from a struct that cannot be followed.
        missing: Names that cannot be used, but may never be reached, with their errors.
        reads_data: It does more with the data that a simulation returns than to plot them.
        definitions: The source of functions that the port needs and the script does not have.
        deferred: A warning for each use of one.
        parameter_names: The fields of the structs that are simulated.
        own_reads: Fields that the script reads for itself, and not through the engine.
    """

    def __init__(
        self,
        sources: Sources,
        version: Version,
        settings: Mapping[str, Any],
        *,
        plain: bool,
        keeps_layouts: Callable[[ScriptFunction], bool],
    ) -> None:
        """``keeps_layouts`` says whether a function may be called with NumPy's natural layouts."""
        self.sources, self.version = sources, version
        self.scan = ParameterScan(sources)
        self.library = FUNCTIONS | (quantum_functions() if self.scan.quantum else {})
        self.imports: set[str] = set()
        self.functions: dict[s.SyntaxNode, ScriptFunction] = {}
        self.loop_heads: dict[s.SyntaxNode, Variables] = {}
        self.growing: set[s.SyntaxNode] = set()
        self.loose_callbacks: set[str] = set()
        self.missing: dict[str, ScriptError] = {}
        self.deferred: list[str] = []
        self.definitions: dict[str, str] = {}
        self._keeps_layouts = keeps_layouts
        self.parameter_names: set[str] = set()
        self.own_reads: set[str] = set()
        self.library_names: set[str] = set()
        self.shared: dict[str, None] = {}
        self.skipped: dict[str, str] = {}
        self.unused: list[str] = []
        self.has_complex_fields = self.has_complex_outputs = False
        self._copies: dict[s.FunctionDefinition, s.FunctionDefinition] = {}
        self._aliases: dict[tuple[str, str], str] = {}
        nodes = list(s.walk(*sources.functions))
        self.reads_data = _reads_returned(nodes, 1 + version.is_flat)
        self._variables = {*s.assigned_names(*sources.functions)}
        self._variables |= {name for x in nodes for name in getattr(x, "parameters", ())}
        self._names = self._variables | {
            x.name for x in nodes if isinstance(x, s.Name | s.Handle | s.FunctionDefinition)
        }

        main = s.rewrite(sources.main, lambda _: None)
        self.signature = Signature(main, settings, {f.name for f in sources.functions})
        self.spec: ListSpec | PlainSpec | QuantumSpec | StructSpec | None = None
        self.is_plain = plain
        place = plain_structs.only_simulation(main, sources.functions[1:])
        if place is not None:
            main.outputs, main.body = [], main.body[: place + 1]
        if plain and self.scan.quantum:
            self._gather_quantum(main, is_spec=place is not None)
        elif plain:
            self._gather(main, is_spec=place is not None)
        elif place is not None:
            simulation: Any = main.body.pop()
            self.spec = StructSpec(s.arguments_of(simulation.value), simulation.line)
        self.entry = ScriptFunction(main, main.path, "problem" if self.spec else "main")
        self.functions[main] = self.entry

    def _gathered(
        self, function: s.FunctionDefinition, *, is_spec: bool = False, named: Collection[str] = ()
    ) -> Gathered:
        """Turn the structs that a function simulates into Problems, in place."""
        others = self.sources.functions[1:]
        has_state = any(isinstance(x, s.Declare) for x in s.walk(*self.sources.functions))
        gathered = gather(
            function, self._fresh, [f.name for f in others if has_state or not is_spec], named
        )
        function.body = gathered.body
        self.own_reads.update(gathered.read)
        for specify in (x for x in s.walk(function) if isinstance(x, plain_structs.Specify)):
            base = specify.base[0].spec if specify.base else None
            is_returned = is_spec and not specify.is_repeated
            specify.spec = PlainSpec(
                list(specify.stages), specify.line, base, is_returned, specify.is_repeated
            )
        return gathered

    def _gather(
        self,
        main: s.FunctionDefinition,
        *,
        is_spec: bool,
        named: Collection[str] = (),
        fixed: Collection[str] = (),
    ) -> None:
        """The ``named`` fields get variables, and the ``fixed`` ones do not become arguments."""
        others = self.sources.functions[1:]
        handles = [x.name for x in s.walk(*self.sources.functions) if isinstance(x, s.Handle)]
        if {*handles, *(f.name for f in others)}.intersection(COMMANDS):
            raise plain_structs.NotPlainError
        for function in others:
            if s.free_names(function).intersection(COMMANDS[:3]):
                self._copies[function] = s.rewrite(function, lambda _: None)
                self._gathered(self._copies[function])
        if self._copies and s.free_names(main).isdisjoint(COMMANDS[:3]):
            return
        gathered = self._gathered(main, is_spec=is_spec, named=named)
        if not is_spec:
            return
        simulation: Any = main.body.pop()
        if cell := s.arguments_of(simulation.value)[0].cell:  # type: ignore[attr-defined]
            self.spec = ListSpec(cell, simulation.line)
        else:
            specify = next(x for x in main.body if isinstance(x, plain_structs.Specify))
            self.spec = specify.spec
            main.body.remove(specify)
        # A constant that the script reads becomes an argument, so that --set reaches every use.
        for entry in gathered.hoisted:
            if (
                entry.variable == entry.label
                and entry.label not in (*PARAMETERS, *fixed)
                and is_literal(entry.value)
                and not isinstance(entry.value, s.Text)
            ):
                main.body = [x for x in main.body if getattr(x, "value", None) is not entry.value]
                main.parameters.append(entry.label)
                self.signature.add_constant(entry.label, entry.value)

    def _gather_quantum(self, main: s.FunctionDefinition, *, is_spec: bool) -> None:
        others = self.sources.functions[1:]
        taken = self._variables | {function.name for function in others}
        toolbox = {k: f.__name__ for k, f in quantum_functions().items() if k not in taken}
        if not is_spec or not self.is_free("xq") or self.version.has_old_names:
            raise plain_structs.NotPlainError
        script = quantum_preparing.prepare(main, others, toolbox, self._fresh("levels"))
        self._names -= toolbox.keys() - script.functions
        self._gather(main, is_spec=True, named=script.read, fixed=script.fixed)
        if not isinstance(self.spec, PlainSpec):
            raise plain_structs.NotPlainError
        names = {"ladders": "a", "spins": "spin", "time": "t", "mode": "mode"}
        self.spec = QuantumSpec(
            self.spec, script, {k: self._fresh(v) for k, v in names.items()}, others
        )

    def _fresh(self, name: str) -> str:
        candidates = (name, *(f"{name}_{n}" for n in range(2, len(self._names) + 3)))
        chosen = next(candidate for candidate in candidates if candidate not in self._names)
        self._names.add(chosen)
        return chosen

    def is_free(self, name: str) -> bool:
        return name not in self._names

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
        definition = self._copies.get(definition, definition)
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
            self._add(ScriptFunction(definition, definition.path, c.identifier(spelling)))
        return self.functions[definition]

    def anonymous(self, node: s.Lambda, path: Path) -> ScriptFunction:
        if node not in self.functions:
            self._add(ScriptFunction(node, path))
        return self.functions[node]

    def _add(self, function: ScriptFunction) -> None:
        function.keeps_layouts = may_keep_layouts(function.node) and self._keeps_layouts(function)
        self.functions[function.node] = function

    def refresh(self, function: ScriptFunction) -> None:
        """Translate a function, if its arguments are known and have changed."""
        if function.arguments is None or function.is_busy or not function.is_stale:
            return
        function.is_stale, function.is_busy = False, True
        scope = FunctionScope(self, function, {}, line=function.node.line)
        translator = translate_lambda if isinstance(function.node, s.Lambda) else translate_function
        try:
            translator(function, scope)
        except (ArithmeticError, AssertionError, AttributeError, LookupError, TypeError) as error:
            message = "this line cannot be translated. Check it, or write it in simpler steps."
            raise ScriptError(function.path, scope.line, message) from error
        function.is_busy = False

    def translate(self) -> None:
        self.entry.arguments = []
        passes, state = 0, None
        while True:
            passes += 1
            self.deferred.clear()
            self.unused.clear()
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
        if self.is_plain and self.loose_callbacks - {"project"}:
            raise plain_structs.NotPlainError

    def _state(self) -> Any:
        functions = [(function.state(), function.lines) for function in self.functions.values()]
        return (
            functions,
            set(self.loose_callbacks),
            self.has_complex_fields,
            self.has_complex_outputs,
        )


def _reads_returned(nodes: list[s.SyntaxNode], place: int) -> bool:
    """Tell whether the value in that place of a simulation's outputs goes elsewhere than xgraph."""
    calls = (x for x in nodes if isinstance(x, s.Assign) and s.called_name(x.value) in COMMANDS)
    targets = [target for x in calls for target in x.targets[place : place + 1] if target]
    plotted = [a for x in nodes if s.called_name(x) == "xgraph" for a in s.arguments_of(x)]
    names = set(map(s.root_name, targets))
    is_output = any(names.intersection(getattr(x, "outputs", ())) for x in nodes)
    return is_output or any(
        isinstance(x, s.Name) and x.name in names and x not in (*targets, *plotted) for x in nodes
    )
