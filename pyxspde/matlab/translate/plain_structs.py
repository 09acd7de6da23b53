"""Recognising a script that only fills in structs and runs them once.

Its assignments to fields are gathered, so that each struct can be written as one ``Problem``. A
value that the script reads back, or that a later statement could change, gets a variable.
"""

from collections.abc import Callable
from typing import Any

import attrs

from pyxspde.matlab.bridge.commands import COMMANDS
from pyxspde.matlab.reading import syntax as s
from pyxspde.matlab.translate import unsupported

# Beyond these sizes, a Problem written out in full is no easier to read than the struct.
_MOST_ENTRIES = 200
_MOST_STATEMENTS = 600


class NotPlainError(Exception):
    """The script's structs cannot be written as Problems directly."""


@attrs.define(eq=False)
class FieldAssignment:
    """One assignment to a field, or to an item of a field that is a cell."""

    value: s.SyntaxNode
    label: str
    line: int
    position: int
    comments: list[str]
    remark: str
    variable: str | None = None

    @property
    def expression(self) -> s.SyntaxNode:
        return s.Name(self.variable, line=self.line) if self.variable else self.value


# A field is one entry, or a cell of them by 0-based (row, column).
Fields = dict[str, FieldAssignment | dict[tuple[int, int], FieldAssignment]]


@attrs.define
class Gathered:
    body: list[s.Statement]
    stages: list[tuple[str, Fields]]
    hoisted: list[FieldAssignment]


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
    if any(isinstance(x, s.Jump) and x.keyword == "return" for x in everything):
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


def gather(main: s.FunctionDefinition, place: int, fresh: Callable[[str], str]) -> Gathered:
    simulation = main.body[place]
    assert isinstance(simulation, s.Assign | s.Evaluate)
    arguments = s.arguments_of(simulation.value)
    if len(arguments) == 1 and isinstance(arguments[0], s.MatrixLiteral) and arguments[0].braces:
        arguments = [item for row in arguments[0].rows for item in row]
    names = [x.name for x in arguments if isinstance(x, s.Name)]
    if not names or len(names) < len(arguments) or place > _MOST_STATEMENTS:
        raise NotPlainError
    gatherer = _Gatherer(main.body[:place], set(names), fresh)
    if gatherer.tracked & set(main.parameters):
        raise NotPlainError
    for position, statement in enumerate(gatherer.source):
        gatherer.take(statement, position)
    if not gatherer.structs.keys() >= set(names):
        raise NotPlainError
    return gatherer.finish([(name, gatherer.structs[name]) for name in names])


class _Gatherer:
    def __init__(
        self, source: list[s.Statement], tracked: set[str], fresh: Callable[[str], str]
    ) -> None:
        self.source = source
        self.tracked = tracked
        self.fresh = fresh
        self.structs: dict[str, Fields] = {}
        self.entries: list[FieldAssignment] = []
        self.kept: dict[int, list[s.Statement]] = {}
        self.pending: list[s.Statement] = []
        for statement in reversed(source):
            if isinstance(statement, s.Assign) and s.root_name(statement.targets[0]) in tracked:
                tracked.update(filter(None, [_copied(statement.value)[0]]))

    def take(self, statement: s.Statement, position: int) -> None:
        if isinstance(statement, s.Comment):
            opens = all(isinstance(x, s.Comment) for x in self.source[:position])
            (self.kept.setdefault(position, []) if opens else self.pending).append(statement)
            return
        if (
            isinstance(statement, s.Evaluate)
            and s.called_name(statement.value) in ("clear", "clearvars")
            and self.structs
        ):
            raise NotPlainError
        if isinstance(statement, s.Assign) and s.root_name(statement.targets[0]) in self.tracked:
            if len(statement.targets) > 1:
                raise NotPlainError
            self.assign(statement, position)
            return
        if self.tracked & set(s.assigned_names(statement)) or isinstance(statement, s.Declare):
            raise NotPlainError
        self.kept[position] = [*self.pending, self.resolved(statement, frozenset())]
        self.pending = []

    def assign(self, statement: s.Assign, position: int) -> None:
        target, name = statement.targets[0], s.root_name(statement.targets[0]) or ""
        if isinstance(target, s.Name):
            original, removed = _copied(statement.value)
            if original not in self.structs and (original or removed is None):
                raise NotPlainError
            fields = self.structs.get(original or "", {})
            self.structs[name] = {k: v for k, v in fields.items() if k not in (removed or ())}
            return
        key = None
        if isinstance(target, s.Index) and target.braces:
            key, target = _cell_key(target.arguments), target.base
        if not (
            isinstance(target, s.Field)
            and isinstance(target.base, s.Name)
            and isinstance(target.name, str)
        ):
            raise NotPlainError
        value, field = self.resolved(statement.value, frozenset()), target.name
        comments = [comment.comment for comment in self.pending]
        self.pending = []

        def entry(node: s.SyntaxNode, is_first: bool = True) -> FieldAssignment:
            notes = (comments, statement.comment) if is_first else ([], "")
            self.entries.append(
                FieldAssignment(node, field, node.line or statement.line, position, *notes)
            )
            return self.entries[-1]

        fields = self.structs.setdefault(name, {})
        before = fields.get(field, {})
        if key is None:
            fields[field] = entry(value)
            return
        if isinstance(before, FieldAssignment):
            cell = before.value
            if before.variable or not (isinstance(cell, s.MatrixLiteral) and cell.braces):
                raise NotPlainError
            old, before = before, {}
            for i, row in enumerate(cell.rows):
                for j, item in enumerate(row):
                    before[i, j] = attrs.evolve(old, value=item)
                    self.entries.append(before[i, j])
        if len(statement.targets[0].arguments) == 1 and any(row for row, _ in before):  # type: ignore[union-attr]
            raise NotPlainError
        fields[field] = {**before, key: entry(value)}

    def resolved(self, root: Any, bound: frozenset[str]) -> Any:
        """Return a copy in which each read of a struct's field is a read of a variable."""

        def replace(node: s.SyntaxNode) -> s.SyntaxNode | None:
            if isinstance(node, s.Lambda):
                body = self.resolved(node.body, bound.union(node.parameters))
                return s.Lambda(node.parameters, body, line=node.line)
            if isinstance(node, s.Name) and node.name in self.tracked - bound:
                raise NotPlainError
            if (
                isinstance(node, s.Field)
                and isinstance(node.base, s.Name)
                and node.base.name in self.tracked - bound
            ):
                found = self.structs.get(node.base.name, {}).get(node.name)  # type: ignore[arg-type]
                if found is None:
                    raise NotPlainError
                for entry in [found] if isinstance(found, FieldAssignment) else found.values():
                    self.hoist(entry)
                return expression_of(found)
            return None

        return s.rewrite(root, replace)

    def hoist(self, entry: FieldAssignment) -> None:
        entry.variable = entry.variable or self.fresh(entry.label)

    def finish(self, stages: list[tuple[str, Fields]]) -> Gathered:
        for entry in self.entries:
            later = self.source[entry.position + 1 :]
            changed = set(s.assigned_names(*later)) - self.tracked
            if s.free_names(entry.value) & (changed | {"rand", "randn", "randi"}):
                self.hoist(entry)
        hoisted = [entry for entry in self.entries if entry.variable]
        for entry in hoisted:
            target = s.Name(entry.variable or "", line=entry.line)
            self.kept.setdefault(entry.position, []).append(
                s.Assign([target], entry.value, line=entry.line)
            )
        body = [statement for position in sorted(self.kept) for statement in self.kept[position]]
        return Gathered([*body, *self.pending], stages, hoisted)


def expression_of(field: FieldAssignment | dict[tuple[int, int], FieldAssignment]) -> s.SyntaxNode:
    if isinstance(field, FieldAssignment):
        return field.expression
    rows, columns = (range(max(key[axis] for key in field) + 1) for axis in (0, 1))
    items = [
        [field[i, j].expression if (i, j) in field else s.MatrixLiteral([]) for j in columns]
        for i in rows
    ]
    return s.MatrixLiteral(items, braces=True, line=min(entry.line for entry in field.values()))


def _cell_key(arguments: list[s.SyntaxNode]) -> tuple[int, int]:
    places = [x.value for x in arguments if isinstance(x, s.Number) and isinstance(x.value, int)]
    if (
        len(places) != len(arguments)
        or len(places) not in (1, 2)
        or not all(0 < k <= _MOST_ENTRIES for k in places)
    ):
        raise NotPlainError
    row, column = [1, *places][-2:]
    return int(row) - 1, int(column) - 1


def _copied(value: s.SyntaxNode) -> tuple[str | None, list[str] | None]:
    """For ``q``, ``rmfield(q, 'a')`` or ``struct()``: the struct copied and the fields left out."""
    match value:
        case s.Name(name="struct") | s.Index(base=s.Name(name="struct"), arguments=[]):
            return None, []
        case s.Name(name=name):
            return name, []
        case s.Index(
            base=s.Name(name="rmfield"), arguments=[s.Name(name=name), s.Text(value=field)]
        ):
            return name, [field]
    return None, None
