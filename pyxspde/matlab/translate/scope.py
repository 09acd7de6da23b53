"""The script's functions, and the types of the variables in the one being translated."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

import attrs

from pyxspde.matlab.bridge.versions import Version
from pyxspde.matlab.reading import syntax as s
from pyxspde.matlab.reading.source import ScriptError
from pyxspde.matlab.translate.code import Code, CodeLine, call, canonical, identifier
from pyxspde.matlab.translate.parameter_scan import ParameterScan
from pyxspde.matlab.translate.types import (
    UNDEFINED,
    UNKNOWN,
    MixedLayoutError,
    Type,
    escape,
    join,
    layout_of,
)

Variables = dict[str, Type]
# Characters. An operand that is written out twice can double the text at each level of nesting.
_LONGEST_EXPRESSION = 4_000_000


@attrs.define(eq=False)
class ScriptFunction:
    """A function of the script, named or anonymous. One translation serves all its calls.

    Attributes:
        arguments: The types that it is called with, joined; ``None`` until a call is seen.
        captured: For an anonymous function, the types of the variables that it captures.
        wanted: The shapes that the engine wants from it, as (role, shape).
        is_called: The script itself calls it, so it must return a MATLAB value.
        has_escaped: It may be called from where the translator cannot see.
        fits: What it returns can go to the engine with no adapter.
        passes_outputs: It is anonymous, and asks what it calls for ``nargout`` outputs.
        keeps_layouts: The script's calls of it pass and get NumPy's natural layouts.
        is_adapted: An older version's adapter stands between it and the engine.
        callees: The script's functions that it calls or makes.
    """

    node: s.FunctionDefinition | s.Lambda
    path: Path
    name: str = ""
    arguments: list[Type] | None = None
    captured: Variables = attrs.Factory(dict)
    aliases: dict[tuple[str, str], str] = attrs.Factory(dict)
    wanted: set[tuple[str, Any]] = attrs.Factory(set)
    is_called: bool = False
    has_escaped: bool = False
    fits: bool = False
    passes_outputs: bool = False
    keeps_layouts: bool = False
    is_adapted: bool = False
    callees: set["ScriptFunction"] = attrs.Factory(set)
    results: list[Type] = attrs.Factory(list)
    lines: list[CodeLine] = attrs.Factory(list)
    body: str = "None"
    read: set[str] | None = None
    is_stale: bool = True
    is_busy: bool = False

    @property
    def parameters(self) -> list[str]:
        return [name for name in self.node.parameters if name != "varargin"]

    @property
    def outputs(self) -> list[str]:
        return self.node.outputs if isinstance(self.node, s.FunctionDefinition) else ["ans"]

    @property
    def returns_tuple(self) -> bool:
        return len(self.outputs) > 1 or "varargout" in self.outputs

    def accept(self, types: Sequence[Type]) -> None:
        """Note a call."""
        count = len(self.parameters)
        for extra in types[count:]:
            escape(extra)
        given = [*types[:count], *[UNDEFINED] * (count - len(types))]
        if self.arguments is not None and any(
            layout_of(old) != layout_of(new)
            for old, new in zip(self.arguments, given, strict=True)
            if UNDEFINED not in (old, new)
        ):
            raise MixedLayoutError(self)
        joined = given if self.arguments is None else list(map(join, self.arguments, given))
        if joined != self.arguments:
            self.arguments, self.is_stale = joined, True

    def escape(self) -> None:
        if not self.has_escaped:
            self.has_escaped = self.is_called = self.is_stale = True
            self.accept([UNKNOWN] * len(self.parameters))

    def reachable_text(self) -> str:
        """Return its translation, and that of every function that it may call."""
        found, pending = {self}, [self]
        while pending:
            fresh = pending.pop().callees - found
            found |= fresh
            pending += fresh
        return " ".join(text for f in found for text in (f.body, *(x.text for x in f.lines)))

    def state(self) -> Any:
        """Return all that other translations depend on."""
        flags = (
            self.is_called,
            self.has_escaped,
            self.fits,
            self.is_adapted,
            frozenset(self.wanted),
        )
        return (flags, self.arguments, dict(self.captured), self.results, self.read, self.body)


class MainArguments(Protocol):
    """The arguments of the port's main function. ``signature.Signature`` implements this."""

    names: list[str]
    settings: Mapping[str, Any]

    def parameters(self, scope: "FunctionScope") -> list[str]: ...
    def conversions(self, scope: "FunctionScope") -> list[str]: ...


class SpecWriter(Protocol):
    """Writes the lines that end a port's ``problem``. ``specs`` has the two kinds."""

    def lines(self, scope: "FunctionScope") -> list[CodeLine]: ...


class ProgramFacts(Protocol):
    """What the translation of one function may ask of the whole script, or tell it.

    ``program.Program`` implements this, and describes the members.
    """

    version: Version
    scan: ParameterScan
    library: dict[str, Any]
    imports: set[str]
    entry: ScriptFunction
    loop_heads: dict[s.SyntaxNode, Variables]
    growing: set[s.SyntaxNode]
    loose_callbacks: set[str]
    parameter_names: set[str]
    own_reads: set[str]
    library_names: set[str]
    unused: list[str]
    is_plain: bool
    has_complex_fields: bool
    has_complex_outputs: bool
    reads_data: bool
    missing: dict[str, ScriptError]
    deferred: list[str]
    definitions: dict[str, str]

    @property
    def signature(self) -> MainArguments: ...
    @property
    def spec(self) -> SpecWriter | None: ...
    def is_free(self, name: str) -> bool: ...
    def alias(self, struct: str, field: str) -> str: ...
    def share(self, name: str) -> str: ...
    def skip(self, name: str, scope: "FunctionScope") -> None: ...
    def prints_for_itself(self, name: str, scope: "FunctionScope") -> bool: ...
    def find(self, name: str, path: Path) -> ScriptFunction | None: ...
    def anonymous(self, node: s.Lambda, path: Path) -> ScriptFunction: ...
    def refresh(self, function: ScriptFunction) -> None: ...


@functools.singledispatch
def translate(node: s.SyntaxNode, scope: "FunctionScope") -> Code:
    """Translate an expression. Each kind of node is registered where it is dealt with."""
    raise scope.refuse(node, "this can only stand in a subscript.")


@attrs.define(eq=False)
class FunctionScope:
    """The state of one pass over one function.

    Attributes:
        spellings: Variables that are not plain locals, such as global ones.
        mutated: Structs whose fields are set in place, so that they are copied when shared.
        repeated: Variables that are set in a loop.
        stable: Variables that never change once set, so that a closure can read them late.
        preset: Variables that must start with a value: its code, or ``None``.
        ends: For each subscript being translated, what ``end`` means in it.
        translated: The expressions of the present statement, so that none is done twice.
        keeps_layouts: There are no branches, so variables may hold NumPy's natural layouts.
        may_not_run: The present statement is in a branch. ``None`` says that a ``try`` holds it.
    """

    program: ProgramFacts
    function: ScriptFunction
    variables: Variables
    spellings: dict[str, str] = attrs.Factory(dict)
    mutated: set[str] = attrs.Factory(set)
    repeated: set[str] = attrs.Factory(set)
    stable: set[str] = attrs.Factory(set)
    preset: dict[str, str | None] = attrs.Factory(dict)
    read: set[str] = attrs.Factory(set)
    ends: list[Code] = attrs.Factory(list)
    translated: dict[s.SyntaxNode, Code] = attrs.Factory(dict)
    keeps_layouts: bool = True
    may_not_run: bool | None = False
    line: int = 0

    def value(self, node: s.SyntaxNode) -> Code:
        if node not in self.translated:
            self.translated[node] = translate(node, self)
        if len(self.translated[node].text) > _LONGEST_EXPRESSION:
            raise self.refuse(node, "this expression is too long to translate. Split it.")
        return self.translated[node]

    def stored(self, node: s.SyntaxNode) -> Code:
        """Translate a value that will be kept, so that a struct is not shared with its variable."""
        code = canonical(self.value(node))
        if isinstance(node, s.Name) and node.name in self.mutated and self.has(node.name):
            return Code(call("ml.copy", code), code.type)
        return code

    def has(self, name: str | None) -> bool:
        return self.variables.get(name or "", UNDEFINED) != UNDEFINED

    def spelling(self, name: str) -> str:
        if name in self.spellings:
            return self.spellings[name]
        is_unread = self.function.read is not None and name not in self.function.read
        if is_unread and name not in self.function.parameters:
            return "_" + identifier(name).rstrip("_")
        return identifier(name)

    def refuse(self, node: s.SyntaxNode, message: str) -> ScriptError:
        return ScriptError(self.function.path, node.line or self.line, message)


def helper(name: str, arguments: Iterable[Code], type_: Type = UNKNOWN, *options: str) -> Code:
    """Call a run-time helper, which is not followed any further."""
    codes = [canonical(argument) for argument in arguments]
    for code in codes:
        for passed in (code.type, *(code.spread or ())):
            escape(passed)
    return Code(call(f"ml.{name}", *codes, *options), type_)


def merge(*branches: Variables | None) -> Variables | None:
    """Return the variables after any one of some branches. ``None`` is a branch that has left."""
    live = [branch for branch in branches if branch is not None]
    if not live:
        return None
    merged = dict(live[0])
    for branch in live[1:]:
        changed = [name for name, type_ in branch.items() if merged.get(name) is not type_]
        for name in [*changed, *sorted(merged.keys() - branch.keys())]:
            merged[name] = join(merged.get(name, UNDEFINED), branch.get(name, UNDEFINED))
    return merged
