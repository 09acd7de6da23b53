"""The structs that a script only fills in and runs, as they are gathered to become Problems."""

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
        spec: What writes it.
    """

    stages: tuple[tuple[str, Fields], ...]
    base: tuple["Specify", ...] = ()
    spec: Any = None


@attrs.define(eq=False, slots=False)
class Specified(s.SyntaxNode):
    """The arguments of a call that stand for the Problems of a ``Specify``."""

    source: tuple[Specify]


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
