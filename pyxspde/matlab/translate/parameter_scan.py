"""Finds the parameters that a script sets and reads, from its syntax alone."""

from collections.abc import Collection, Iterator
from pathlib import Path

import attrs

from pyxspde.errors import did_you_mean
from pyxspde.matlab.bridge.parameters import COMPUTED, INTERNALS, NO_DIMENSIONS, TOOLBOXES, refusal
from pyxspde.matlab.bridge.versions import OLD_ONLY, RENAMED, Version
from pyxspde.matlab.reading import syntax as s
from pyxspde.matlab.reading.source import ScriptError
from pyxspde.matlab.translate.preparing import Sources
from pyxspde.problem.problem import PARAMETERS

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
_SIMULATORS = ("xspde", "xsim", "xcheck")


@attrs.frozen
class Setting:
    """An assignment to a field of a parameter struct, or to part of that field."""

    value: s.SyntaxNode
    is_whole: bool
    path: Path
    line: int


class ParameterScan:
    """The fields that a script sets on its parameter structs, and the names that it reads."""

    def __init__(self, sources: Sources) -> None:
        self.sources = sources
        self.nodes = list(s.walk(*sources.functions))
        self.simulations = [
            x
            for x in self.nodes
            if isinstance(x, s.Assign | s.Evaluate) and s.called_name(x.value) in _SIMULATORS
        ]
        own = {*s.assigned_names(*sources.functions), *(f.name for f in sources.functions)}
        own |= {name for x in self.nodes for name in getattr(x, "parameters", ())}
        self.called = {x.name for x in self.nodes if isinstance(x, s.Name | s.Handle)} - own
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
                        found.append(
                            (
                                root,
                                inner.name,
                                Setting(node.value, inner is target, function.path, node.line),
                            )
                        )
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

    def functions(self, name: str) -> Iterator[s.Lambda | s.FunctionDefinition]:
        for setting in self.fields.get(name, ()):
            value = setting.value
            for item in s.children(value) if isinstance(value, s.MatrixLiteral) else [value]:
                found = (
                    self.sources.find(item.name, setting.path)
                    if isinstance(item, s.Handle)
                    else item
                )
                if isinstance(found, s.Lambda | s.FunctionDefinition):
                    yield found

    def arities(self, name: str) -> set[int]:
        return {len(f.parameters) for f in self.functions(name) if "varargin" not in f.parameters}

    def _returned(self, place: int) -> set[str | None]:
        return {
            s.root_name(x.targets[place])
            for x in self.simulations
            if isinstance(x, s.Assign) and len(x.targets) > place
        } - {None}

    def takes_input_second(self) -> bool:
        """Tell whether the second output of a simulation is used as a struct."""
        names = self._returned(1)
        as_struct = any(
            isinstance(x, s.Field)
            and s.root_name(x) in names
            and x.name in (*PARAMETERS, *OLD_ONLY, *COMPUTED)
            for x in self.nodes
        )
        plotted = [s.arguments_of(x)[:2] for x in self.nodes if s.called_name(x) == "xgraph"]
        return as_struct or any(
            len(pair) == 2 and s.root_name(pair[1]) in names for pair in plotted
        )

    def indexes_kind_second(self) -> bool:
        names = self._returned(2)
        return any(
            isinstance(x, s.Index)
            and not x.braces
            and s.root_name(x) in names
            and len(x.arguments) > 2
            and isinstance(x.base, s.Index)
            and isinstance(x.base.base, s.Index)
            and x.base.base.braces
            and isinstance(x.arguments[1], s.Number)
            and isinstance(x.arguments[2], s.Colon | s.End)
            for x in self.nodes
        )

    def has_two_noise_counts(self) -> bool:
        def pairs(name: str) -> list[s.SyntaxNode]:
            values = self.whole_values(name)
            return [
                v.rows[0][1]
                for v in values
                if isinstance(v, s.MatrixLiteral)
                and not v.braces
                and [len(r) for r in v.rows] == [2]
            ]

        if any(isinstance(x, s.Number) and x.value == 0 for x in pairs("noises")):
            return True
        return (
            bool(pairs("noises"))
            and not pairs("fields")
            and any(
                isinstance(x, s.Index)
                and s.called_name(x) == f.parameters[1]
                and all(isinstance(a, s.Colon) for a in x.arguments[1:])
                for f in self.functions("deriv")
                if len(f.parameters) == 3
                for x in s.walk(f)
            )
        )

    def require_supported(self) -> None:
        """Refuse the toolboxes by name, before anything that they use is met as unknown."""
        for name in (*TOOLBOXES, *INTERNALS, "dimensions"):
            for setting in self.fields.get(name, ()):
                value = setting.value
                given = (
                    print if isinstance(value, s.Handle | s.Lambda) else getattr(value, "value", 1)
                )
                reason = refusal(name, given)
                if name == "dimensions" and given == 0:
                    reason = NO_DIMENSIONS
                if reason:
                    raise ScriptError(setting.path, setting.line, reason)

    def ignored_fields(self, version: Version, simulated: Collection[str]) -> Iterator[str]:
        """Yield a warning for each field that has no effect."""
        known = {*PARAMETERS, *TOOLBOXES, "ipsteps", *(OLD_ONLY if version.has_old_names else ())}
        texts = {x.value for x in self.nodes if isinstance(x, s.Text)}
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
