"""The structs that a script only fills in and runs, as they are gathered to become Problems."""

import itertools
from collections.abc import Iterable
from typing import Any

import attrs

from pyxspde.matlab.bridge.commands import COMMANDS
from pyxspde.matlab.reading import syntax as s
from pyxspde.matlab.translate import unsupported


class NotPlainError(Exception):
    """The script's structs cannot be written as Problems directly."""


@attrs.define(eq=False)
class FieldAssignment:
    """One assignment to a field, or to an item of a field that is a cell.

    Attributes:
        position: How many variables had been set before it, counting each assignment.
        slot: The place in the script for the assignment of its ``variable``.
        is_loose: The script's own statements set the ``variable``, perhaps many times.
    """

    value: s.SyntaxNode
    label: str
    line: int
    position: int
    comments: list[str]
    remark: str
    slot: list[s.Statement]
    variable: str | None = None
    is_loose: bool = False

    @property
    def expression(self) -> s.SyntaxNode:
        return s.Name(self.variable, line=self.line) if self.variable else self.value


# A field is one entry, or a cell of them by 0-based (row, column).
Fields = dict[str, FieldAssignment | dict[tuple[int, int], FieldAssignment]]


@attrs.define(eq=False, slots=False)
class Specify(s.Statement):
    """Makes Problems of the ``stages``, for the ``call`` that follows.

    Attributes:
        base: An earlier one that has surely run, whose Problems still have their names.
        is_repeated: Its one stage goes into a cell, where it may come first or after itself.
        spec: What writes it.
    """

    stages: tuple[tuple[str, Fields], ...]
    base: tuple["Specify", ...] = ()
    is_repeated: bool = False
    spec: Any = None


@attrs.define(eq=False, slots=False)
class Specified(s.SyntaxNode):
    """What stands for the Problems of a ``Specify``, or for a ``cell`` of them."""

    source: tuple[Specify]
    cell: s.Name | None = None


def only_simulation(main: s.FunctionDefinition, others: list[s.FunctionDefinition]) -> int | None:
    """Return the place of the one simulation, if nothing but plotting follows it."""
    calls = [
        use
        for f in (main, *others)
        for x in f.body
        for use, _ in s.free_uses(x)
        if use.name in COMMANDS
    ]
    everything = list(s.walk(*main.body))
    if any(isinstance(x, s.ControlTransfer) and x.keyword == "return" for x in everything):
        return None
    if any(isinstance(x, s.Field) and x.name == "file" for f in (main, *others) for x in s.walk(f)):
        return None
    if {f.name for f in others} & set(COMMANDS):
        return None
    plots = 0
    for place in reversed(range(len(main.body))):
        statement = main.body[place]
        if isinstance(statement, s.Comment):
            continue
        if not isinstance(statement, s.Assign | s.Evaluate):
            return None
        name = s.called_name(statement.value)
        if name in ("xspde", "xsim"):
            return place if len(calls) == 1 + plots else None
        plots += name == "xgraph"
        is_plot = name == "xgraph" or unsupported.is_passed_over(statement.value)
        if not (isinstance(statement, s.Evaluate) and is_plot) or name in s.assigned_names(
            *main.body
        ):
            return None
    return None


def expression_of(field: FieldAssignment | dict[tuple[int, int], FieldAssignment]) -> s.SyntaxNode:
    if isinstance(field, FieldAssignment):
        return field.expression
    rows, columns = (range(max(key[axis] for key in field) + 1) for axis in (0, 1))
    items = [
        [field[i, j].expression if (i, j) in field else s.MatrixLiteral([]) for j in columns]
        for i in rows
    ]
    return s.MatrixLiteral(items, braces=True, line=min(entry.line for entry in field.values()))


def field_of(value: s.SyntaxNode) -> FieldAssignment:
    """Return a field that the script has not set itself."""
    return FieldAssignment(value, "", 0, 0, [], "", [])


def entries_of(node: s.SyntaxNode | None) -> dict[int, s.SyntaxNode]:
    """Return the items of a cell that is written out as a row, by place. One value is a cell."""
    if not (isinstance(node, s.MatrixLiteral) and node.braces):
        return {} if node is None else {0: node}
    if len(node.rows) > 1:
        raise NotPlainError
    items = enumerate(node.rows[0] if node.rows else ())
    return {n: x for n, x in items if not isinstance(x, s.MatrixLiteral) or x.rows}


def any_observables(places: Iterable[int]) -> dict[tuple[int, int], FieldAssignment]:
    """Return an ``observe`` that stands for a toolbox's, so that outputs keep their settings."""
    return {(0, n): _ANY_OBSERVABLE for n in places}


_ANY_OBSERVABLE = field_of(s.Lambda(["a", "p"], s.Binary("*", s.Number(1j), s.Name("a"))))


def with_lists_written_out(main: s.FunctionDefinition) -> list[s.Statement]:
    """Turn ``list = {p, q}; xspde(list)`` into ``xspde({p, q})``."""
    body = list(main.body)
    code = [x for x in body if not isinstance(x, s.Comment)]
    for first, second in itertools.pairwise(code):
        name = (
            s.called_name(first.targets[0])
            if isinstance(first, s.Assign) and first.targets[0]
            else None
        )
        call = getattr(second, "value", None)
        if not (name and isinstance(call, s.Index) and s.called_name(call) in COMMANDS[:3]):
            continue
        uses = [x for x in s.walk(main) if isinstance(x, s.Name) and x.name == name]
        listed = first.value  # type: ignore[attr-defined]
        if (
            getattr(listed, "braces", False)
            and uses[1:] == call.arguments[-1:]
            and name not in main.outputs
        ):
            call.arguments[-1] = listed
            body.remove(first)
    return body


def only_store(call: s.SyntaxNode, assignments: list[s.Assign]) -> s.Assign | None:
    """For ``xspde(list)`` or ``xspde(list{:})``: the one ``list{k} = p`` that fills that cell."""
    given = s.arguments_of(call)[s.called_name(call) == "xcheck" :]
    name = s.root_name(given[0]) if len(given) == 1 else None
    is_whole = name and all(isinstance(x, s.Colon) for x in s.arguments_of(given[0]))
    own = [x for x in assignments if is_whole and name in map(s.root_name, x.targets)]
    own = [x for x in own if s.called_name(x.value) != "cell" and getattr(x.value, "rows", True)]
    if len(own) != 1 or not isinstance(own[0].value, s.Name):
        return None
    target = own[0].targets[0]
    is_item = isinstance(target, s.Index) and target.braces and isinstance(target.base, s.Name)
    return own[0] if is_item else None


def stage_names(call: s.SyntaxNode) -> list[str] | None:
    arguments = s.arguments_of(call)[s.called_name(call) in ("xcheck", "xgraph") :]
    if len(arguments) == 1 and isinstance(arguments[0], s.MatrixLiteral) and arguments[0].braces:
        arguments = list(s.children(arguments[0]))
    names = [x.name for x in arguments if isinstance(x, s.Name)]
    return names if len(names) == len(arguments) else None
