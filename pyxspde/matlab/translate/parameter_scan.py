"""Finds the parameters that a script sets and reads, from its syntax alone."""

from collections.abc import Collection, Iterator
from pathlib import Path

import attrs

from pyxspde.errors import did_you_mean
from pyxspde.matlab.bridge.lattice import HELPERS, OTHER_HELPERS
from pyxspde.matlab.bridge.names import COMPUTED, INTERNALS, PARAMETERS, QUANTUM, TOOLBOXES
from pyxspde.matlab.bridge.parameters import NO_DIMENSIONS, refusal
from pyxspde.matlab.bridge.versions import OLD_ONLY, RENAMED, Version
from pyxspde.matlab.reading import syntax as s
from pyxspde.matlab.reading.source import ScriptError
from pyxspde.matlab.translate import phase_names
from pyxspde.matlab.translate.preparing import Sources

Function = s.Lambda | s.FunctionDefinition
# An argument is followed through so many calls, which also ends a recursion.
_DEEPEST_CALL = 3
_TELLING = {
    "deriv",
    "da",
    "derivA",
    "initial",
    "observe",
    "expect",
    "ensembles",
    "ranges",
    "linear",
}
SIMULATORS = ("xspde", "xsim", "xcheck")


@attrs.frozen
class Setting:
    """An assignment to a field of a parameter struct, or to part of that field."""

    value: s.SyntaxNode
    is_whole: bool
    path: Path
    line: int
    subscripts: tuple[object, ...] = ()

    @property
    def is_in_cell(self) -> bool:
        """Whether it sets ``field{subscripts}``. Those that are not plain numbers are ``None``."""
        return bool(self.subscripts)


def body_of(function: Function) -> list[s.SyntaxNode]:
    return [function.body] if isinstance(function, s.Lambda) else list(function.body)


class ParameterScan:
    """The fields that a script sets on its parameter structs, and the names that it reads."""

    def __init__(self, sources: Sources) -> None:
        self.sources = sources
        self.nodes = list(s.walk(*sources.functions))
        # As they were written, for later passes replace the bodies of the functions.
        definitions = (x for x in self.nodes if isinstance(x, s.FunctionDefinition))
        self._statements = [(f.path, x) for f in definitions for x in f.body]
        self.simulations = [
            x
            for x in self.nodes
            if isinstance(x, s.Assign | s.Evaluate) and s.called_name(x.value) in SIMULATORS
        ]
        own = {*s.assigned_names(*sources.functions), *(f.name for f in sources.functions)}
        own |= {name for x in self.nodes for name in getattr(x, "parameters", ())}
        self.called = {x.name for x in self.nodes if isinstance(x, s.Name | s.Handle)} - own
        self._values: dict[str, list[s.SyntaxNode]] = {}
        for x in self.nodes:
            if isinstance(x, s.Assign) and len(x.targets) == 1 and isinstance(x.targets[0], s.Name):
                self._values.setdefault(x.targets[0].name, []).append(x.value)
        self.fields: dict[str, list[Setting]] = {}
        targets: set[s.SyntaxNode] = set()
        for function in sources.functions:
            targets |= self._collect(function)
        accesses = [x for x in self.nodes if isinstance(x, s.Field)]
        self.read = {x.name for x in accesses if x not in targets and isinstance(x.name, str)}
        self.written = {x.name for x in accesses if x in targets and isinstance(x.name, str)}
        self.reads_by_name = any(not isinstance(x.name, str) and x not in targets for x in accesses)

    def _collect(self, function: s.FunctionDefinition) -> set[s.SyntaxNode]:
        found: list[tuple[str, str, Setting]] = []
        targets: set[s.SyntaxNode] = set()
        copies = []
        for node in s.walk(function):
            if not isinstance(node, s.Assign):
                continue
            for target in node.targets:
                root, inner = s.root_name(target) or "", target
                while isinstance(inner, s.Index):
                    inner = inner.base
                if isinstance(inner, s.Field) and isinstance(inner.name, str):
                    targets.add(inner)
                    if not isinstance(inner.base, s.Field):
                        in_cell = getattr(target, "arguments", []) * getattr(target, "braces", 0)
                        keys = tuple(x.value if isinstance(x, s.Number) else None for x in in_cell)
                        where = (function.path, node.line)
                        setting = Setting(node.value, inner is target, *where, keys)
                        found.append((root, inner.name, setting))
                elif isinstance(node.value, s.Name):
                    copies.append({root, node.value.name})
                elif s.called_name(node.value) == "struct":
                    pairs = zip(
                        s.arguments_of(node.value)[::2],
                        s.arguments_of(node.value)[1::2],
                        strict=False,
                    )
                    found += [
                        (root, k.value, Setting(v, True, function.path, node.line))
                        for k, v in pairs
                        if isinstance(k, s.Text)
                    ]
        structs = {root for root, name, _ in found if name in _TELLING}
        structs |= s.free_names(*(x.value for x in self.simulations))
        for pair in copies * 2:
            structs |= pair if pair & structs else set()
        for root, name, setting in found:
            if root in structs:
                self.fields.setdefault(name, []).append(setting)
        return targets

    def whole_values(self, name: str) -> list[s.SyntaxNode]:
        return [setting.value for setting in self.fields.get(name, ()) if setting.is_whole]

    def functions(self, name: str) -> Iterator[Function]:
        """Yield the script's functions that a field may hold."""
        for setting in self.fields.get(name, ()):
            pending, seen = [setting.value], set()
            while pending:
                item: s.SyntaxNode | None = pending.pop()
                if isinstance(item, s.Handle):
                    item = self.sources.find(item.name, setting.path)
                if isinstance(item, s.Lambda | s.FunctionDefinition):
                    yield item
                elif isinstance(item, s.MatrixLiteral):
                    pending += s.children(item)
                elif isinstance(item, s.Name) and item.name not in seen:
                    seen.add(item.name)
                    pending += self.values_of(item.name)

    def values_of(self, variable: str) -> list[s.SyntaxNode]:
        """Return what is assigned to a variable as a whole, in any function."""
        return self._values.get(variable, [])

    def arities(self, name: str) -> set[int]:
        return {len(f.parameters) for f in self.functions(name) if "varargin" not in f.parameters}

    def entries(self, name: str) -> list[list[s.SyntaxNode]]:
        """Return the entries of each ``[m, n, ...]`` that a field is set to."""
        values = self.whole_values(name)
        values += [v for x in values if isinstance(x, s.Name) for v in self.values_of(x.name)]
        rows = (v.rows for v in values if isinstance(v, s.MatrixLiteral) and not v.braces)
        return [row[0] for row in rows if len(row) == 1 and len(row[0]) > 1]

    def is_cell(self, name: str) -> bool:
        return any(
            setting.is_in_cell
            or (isinstance(setting.value, s.MatrixLiteral) and setting.value.braces)
            for setting in self.fields.get(name, ())
        )

    def cell_count(self, name: str) -> int:
        """Return how many cells a count such as ``fields`` has, or 0 if it is not set."""
        listed = [v for v in self.whole_values(name) if isinstance(v, s.MatrixLiteral) and v.braces]
        in_cell = {x.subscripts for x in self.fields.get(name, ()) if x.is_in_cell}
        return max([name in self.fields, len(in_cell), *(len([*s.children(v)]) for v in listed)])

    def reads_in_callback(self, role: str, name: str) -> bool:
        """Tell whether a callback reads a field from one of its own arguments."""
        return any(
            isinstance(x, s.Field) and x.name == name and s.root_name(x) in function.parameters
            for function in self.functions(role)
            for x in s.walk(function)
        )

    def use_of(self, function: Function, place: int, depth: int = 0) -> str | None:
        """Return how an argument is used: as a "struct", "cell" or "number", or "passed" on."""
        if place >= len(function.parameters):
            return None
        name, uses = function.parameters[place], set()
        for use, parent in (pair for x in body_of(function) for pair in s.free_uses(x)):
            if use.name == name:
                uses.add(self._use(use, parent, depth))
        return next((use for use in ("struct", "cell", "number", "passed") if use in uses), None)

    def _use(self, use: s.Name, parent: s.SyntaxNode | None, depth: int) -> str:
        if isinstance(parent, s.Field):
            return "struct"
        if not isinstance(parent, s.Index):
            return "passed" if isinstance(parent, s.Assign) else "number"
        if parent.base is use:
            return "cell" if parent.braces else "number"
        callee, place = s.called_name(parent), parent.arguments.index(use)
        own = next((f for f in self.sources.functions if f.name == callee), None)
        if own is not None:
            return (depth < _DEEPEST_CALL and self.use_of(own, place, depth + 1)) or "passed"
        if callee in (*HELPERS, *OTHER_HELPERS) and 0 < place == len(parent.arguments) - 1:
            return "struct"
        return "number" if callee in self.called and callee != "isfield" else "passed"

    @property
    def quantum(self) -> set[object]:
        """The values given to ``quantum``, if any is not 0. ``None`` is an unknown one."""
        values = (setting.value for setting in self.fields.get("quantum", ()))
        found: set[object] = {x.value if isinstance(x, s.Number) else None for x in values}
        return set() if found == {0} else found

    def require_supported(self) -> None:
        """Refuse what is not supported, before anything that it uses is met as unknown."""
        switches = () if self.quantum else TOOLBOXES
        has_toolbox = self.quantum or "phase" in self.fields
        for name in (*switches, *INTERNALS, "dimensions"):
            for setting in self.fields.get(name, ()):
                value = setting.value
                given = (
                    print if isinstance(value, s.Handle | s.Lambda) else getattr(value, "value", 1)
                )
                reason = refusal(name, given)
                if name == "dimensions" and given == 0 and not has_toolbox:
                    reason = NO_DIMENSIONS
                if reason:
                    raise ScriptError(setting.path, setting.line, reason)

    def ignored_fields(self, version: Version, simulated: Collection[str]) -> Iterator[str]:
        """Yield a warning for each field that has no effect."""
        known = {*PARAMETERS, *TOOLBOXES, "ipsteps", *(OLD_ONLY if version.has_old_names else ())}
        known |= {*QUANTUM} if self.quantum else set()
        known |= {*phase_names.FIELDS} if "phase" in self.fields else set()
        texts = {x.value for x in self.nodes if isinstance(x, s.Text)}
        yield from self._unused_structs(known, texts)
        for name, (first, *_) in self.fields.items():
            place = f"{first.path}, line {first.line}"
            if name in COMPUTED and name != "xk" and name in simulated:
                yield (
                    f"{place}: {name} is worked out from the other parameters, as in xSPDE, so "
                    "this value does not reach the simulation."
                )
            elif name not in known | self.read | {"xk"} and not (
                name in texts and self.reads_by_name
            ):
                hint = did_you_mean(name, [*PARAMETERS, *self.read])
                if name in RENAMED:
                    hint = f" Version 4 calls it {RENAMED[name]!r}; see --xspde-version."
                yield (
                    f"{place}: {name!r} is not a parameter of xSPDE {version} and nothing reads "
                    f"it, so it has no effect.{hint}"
                )

    def _unused_structs(self, parameters: Collection[str], texts: Collection[str]) -> Iterator[str]:
        """Yield a warning for each struct that is given a parameter, and that nothing reads."""
        if "save" in self.called or not self.simulations:
            return
        assignments = [x for x in self.nodes if isinstance(x, s.Assign)]
        written = {_root(target) for x in assignments for target in x.targets}
        # A name may be shared between functions, so a use in any of them counts.
        uses = (use for _, x in self._statements for use, _ in s.free_uses(x))
        used = {use.name for use in uses if use not in written} | {*texts}
        used |= {name for x in self.nodes for name in getattr(x, "outputs", ())}
        for path, statement in self._statements:
            targets = (t for x in s.walk(statement) if isinstance(x, s.Assign) for t in x.targets)
            for target in filter(None, targets):
                name, field = s.root_name(target), target
                while isinstance(field, s.Index):
                    field = field.base
                key = field.name if isinstance(field, s.Field) else None
                if name and name not in used and isinstance(key, str) and key in parameters:
                    used.add(name)
                    yield (
                        f"{path}, line {field.line}: {name}.{key} has no effect, "
                        f"because the struct {name!r} is never used."
                    )


def _root(target: s.SyntaxNode | None) -> s.SyntaxNode | None:
    while isinstance(target, s.Index | s.Field):
        target = target.base
    return target
