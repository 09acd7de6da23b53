"""Collecting the fields of the structs that a script simulates.

Each struct can then be written as one ``Problem``.
A value that the script reads back, or that a later statement could change, gets a variable. So does
a field that is set in a loop or a branch, or part by part.
"""

from collections.abc import Callable, Collection
from typing import Any

import attrs

from pyxspde.matlab.bridge.commands import COMMANDS
from pyxspde.matlab.bridge.names import VECTORS
from pyxspde.matlab.reading import syntax as s
from pyxspde.matlab.translate.plain_structs import (
    FieldAssignment,
    Fields,
    NotPlainError,
    Specified,
    Specify,
    expression_of,
    only_store,
    stage_names,
    with_lists_written_out,
)
from pyxspde.matlab.translate.sequences import with_stages_named
from pyxspde.matlab.translate.signature import is_literal

# Beyond these sizes, a Problem written out in full is no easier to read than the struct.
_MOST_ENTRIES = 200
_MOST_STATEMENTS = 600
_VOLATILE = {"rand", "randn", "randi", "randperm", "load", "readmatrix", "csvread", "dlmread"}


@attrs.define
class Gathered:
    """A function's new body. ``read`` names the fields that it reads for itself."""

    body: list[s.Statement]
    hoisted: list[FieldAssignment]
    read: set[str]


def gather(
    main: s.FunctionDefinition,
    fresh: Callable[[str], str],
    volatile: Collection[str],
    named: Collection[str] = (),
) -> Gathered:
    """Put a ``Specify`` before each simulation. ``volatile`` functions must be called in turn.

    The ``named`` fields get variables, whether or not the script reads them back.
    """
    body = with_lists_written_out(attrs.evolve(main, body=with_stages_named(main)))
    calls = [x for x in s.walk(*body) if s.called_name(x) in COMMANDS[:3]]
    assignments = [x for x in s.walk(*body) if isinstance(x, s.Assign)]
    stores = [only_store(call, assignments) for call in calls]
    names: set[str] = set()
    for call, store in zip(calls, stores, strict=True):
        names.update(s.free_names(store.value) if store else stage_names(call) or ())
    if not names or len(body) > _MOST_STATEMENTS:
        raise NotPlainError
    for statement in reversed(assignments):
        if isinstance(target := statement.targets[0], s.Name) and target.name in names:
            names.update(filter(None, [_copied(statement.value)[0]]))
    shared = {name for x in s.walk(main) if isinstance(x, s.Declare) for name in x.names}
    if names & {*main.parameters, *shared}:
        raise NotPlainError
    gatherer = _Gatherer(names, fresh, dict(zip(calls, stores, strict=True)))
    body = gatherer.block(body)
    if gatherer.tracked & set(main.outputs):
        raise NotPlainError
    for entry in gatherer.entries:
        if entry.label in named:
            gatherer.hoist(entry)
    return gatherer.finish(body, shared, {*volatile, *_VOLATILE})


class _Gatherer:
    def __init__(
        self,
        tracked: set[str],
        fresh: Callable[[str], str],
        stores: dict[s.SyntaxNode, s.Assign | None],
    ) -> None:
        """``stores`` has, for each simulation of a cell, the statement that fills the cell."""
        self.stores = stores
        self.stored: dict[s.Assign | None, Specify] = {}
        self.tracked = tracked
        self.fresh = fresh
        self.structs: dict[str, Fields] = {}
        # The structs that were made outside the present loop or branch, or in one that has ended.
        self.outer: set[str] = set()
        self.ended: set[str] = set()
        self.entries: list[FieldAssignment] = []
        self.assigned: list[str] = []
        self.read: set[str] = set()
        self.comments: list[s.Statement] = []
        self.slot: list[s.Statement] = []
        self.base: tuple[Specify, ...] = ()

    def block(self, source: list[s.Statement]) -> list[s.Statement]:
        body: list[s.Statement] = []
        for place, statement in enumerate(source):
            self.slot = []
            body.append(s.Block(self.slot))
            if not isinstance(statement, s.Comment):
                self.take(statement)
            elif all(isinstance(x, s.Comment) for x in source[:place]):
                self.slot.append(statement)
            else:
                self.comments.append(statement)
        body, self.comments = [*body, *self.comments], []
        return body

    def take(self, statement: s.Statement) -> None:
        is_simple = isinstance(statement, s.Assign | s.Evaluate | s.ControlTransfer | s.Declare)
        name = s.called_name(statement.value) if isinstance(statement, s.Evaluate) else None
        if name in ("clear", "clearvars", "save") and self.structs:
            words = {getattr(x, "value", None) for x in s.arguments_of(statement.value)}  # type: ignore[attr-defined]
            if len(words) <= (name == "save") or words & {"all", "-except", *self.tracked}:
                raise NotPlainError
        if not is_simple:
            self.take_compound(statement)
        elif statement in self.stores.values():
            self.take_store(statement)  # type: ignore[arg-type]
        elif any(s.called_name(x) in COMMANDS for x in s.walk(statement)):
            self.take_call(statement)
        elif self.tracked.isdisjoint(s.assigned_names(statement)):
            self.keep(self.resolved(statement))
        elif not self.assign(statement):  # type: ignore[arg-type]
            self.loosen_all(statement)
            self.keep(self.resolved(statement))

    def keep(self, statement: s.Statement) -> None:
        self.slot += [*self.comments, statement]
        self.comments = []
        self.assigned += s.assigned_names(statement)

    def take_compound(self, statement: Any) -> None:
        self.loosen_all(statement)
        slot, outer, base = self.slot, self.outer, self.base
        slot += self.comments
        self.comments = []

        def inside(body: list[s.Statement]) -> list[s.Statement]:
            self.outer = set(self.structs)
            known, result = set(self.structs), self.block(body)
            self.ended |= self.structs.keys() - known
            self.structs = {name: self.structs[name] for name in known}
            return result

        def converted(node: Any) -> Any:
            parts = {}
            for key, part in vars(node).items():
                self.base = ()
                if key in ("body", "handler"):
                    parts[key] = inside(part)
                else:
                    parts[key] = (
                        list(map(converted, part)) if key == "branches" else self.resolved(part)
                    )
            return type(node)(**parts)

        variable = getattr(statement, "variable", None)
        if variable in self.tracked:
            raise NotPlainError
        self.assigned += [variable] if variable else []
        slot.append(converted(statement))
        has_calls = any(s.called_name(x) in COMMANDS for x in s.walk(statement))
        self.outer, self.base = outer, () if has_calls else base

    def take_store(self, statement: s.Assign) -> None:
        name = s.root_name(statement.value) or ""
        if "file" in self.structs.get(name, ["file"]):
            raise NotPlainError
        specify = Specify(
            ((name, dict(self.structs[name])),), is_repeated=True, line=statement.line
        )
        self.slot.append(specify)
        self.stored[statement], self.base = specify, ()
        targets, value = self.resolved(statement.targets), Specified((specify,))
        self.keep(attrs.evolve(statement, targets=targets, value=value))

    def take_call(self, statement: s.Statement) -> None:
        """Make the Problems that a statement simulates or plots, and pass those instead."""
        calls = [x for x in s.walk(statement) if isinstance(x, s.Index)]
        calls = [x for x in calls if s.called_name(x) in COMMANDS]
        if any(isinstance(x, s.Lambda) for x in s.walk(statement)):
            raise NotPlainError

        def replace(node: s.SyntaxNode) -> s.SyntaxNode | None:
            if store := self.stored.get(self.stores.get(node)):
                *leading, cell = s.arguments_of(node)
                listed = Specified((store,), s.Name(s.root_name(cell) or ""))
                return attrs.evolve(node, arguments=[*self.resolved(leading), listed])  # type: ignore[call-arg]
            names = stage_names(node) if node in calls else None
            is_plot = s.called_name(node) == "xgraph"
            if node not in calls or (is_plot and self.tracked.isdisjoint(names or ())):
                return None
            if not names or not self.structs.keys() >= set(names):
                raise NotPlainError
            stages = tuple((name, dict(self.structs[name])) for name in names)
            if is_plot and any("xk" in fields for _, fields in stages):
                raise NotPlainError
            self.slot.append(specify := Specify(stages, self.base, line=node.line))
            self.base = (specify,)
            leading = s.arguments_of(node)[: s.called_name(node) in ("xcheck", "xgraph")]
            return s.Index(
                node.base, [*self.resolved(leading), Specified((specify,))], line=node.line
            )

        statement = s.rewrite(statement, replace)
        targets = getattr(statement, "targets", ())
        rebound = {x.name for x in targets if isinstance(x, s.Name)} & self.tracked
        if rebound & self.outer or self.tracked.intersection(s.assigned_names(statement)) - rebound:
            raise NotPlainError
        value = self.resolved(statement.value)
        if rebound:  # From here on it is the struct that came back.
            self.tracked, self.base = self.tracked - rebound, ()
            self.structs = {k: v for k, v in self.structs.items() if k not in rebound}
        self.keep(attrs.evolve(statement, value=value))

    def loosen_all(self, statement: s.Statement) -> None:
        """Give a variable to each field that a statement sets, unless it makes that struct."""
        assignments = [x for x in s.walk(statement) if isinstance(x, s.Assign)]
        targets = [x for a in assignments for x in a.targets if s.root_name(x) in self.tracked]
        made = {x.name for x in targets if isinstance(x, s.Name)}
        if made & self.structs.keys():
            raise NotPlainError
        for target in (x for x in targets if s.root_name(x) not in made):
            while isinstance(getattr(target, "base", None), s.Index | s.Field):
                target = target.base  # type: ignore[union-attr]
            if not (isinstance(target, s.Field) and isinstance(target.name, str)):
                raise NotPlainError
            fields = self.fields_of(s.root_name(target) or "")
            before = fields.get(target.name)
            if getattr(before, "is_loose", False):
                continue
            loose = self.entry(target, target.name, statement, is_loose=True)
            if before is not None:
                value = self.expression(before)
                self.keep(s.Assign([loose.expression], value, line=value.line or statement.line))
            fields[target.name] = loose

    def fields_of(self, name: str) -> Fields:
        if name in self.ended and name not in self.structs:
            raise NotPlainError
        return self.structs.setdefault(name, {})

    def entry(
        self, value: s.SyntaxNode, field: str, statement: s.Statement, *, is_loose: bool = False
    ) -> FieldAssignment:
        comments = [comment.comment for comment in self.comments if not is_loose]
        self.comments = self.comments * is_loose
        entry = FieldAssignment(
            value,
            field,
            value.line or statement.line,
            len(self.assigned),
            comments,
            "" if is_loose else statement.comment,
            self.slot,
            self.fresh(field) if is_loose else None,
            is_loose,
        )
        self.entries += [entry] * (not is_loose)
        return entry

    def assign(self, statement: s.Assign) -> bool:
        """Gather an assignment to a struct, a field or a cell's item, if it is a plain one."""
        target, name = statement.targets[0], s.root_name(statement.targets[0]) or ""
        if len(statement.targets) > 1 or name in self.outer:
            return False
        if isinstance(target, s.Name):
            self.structs[name] = self.new_struct(statement)
            return True
        key = None
        if isinstance(target, s.Index) and not target.braces:
            return self.assign_element(statement, target)
        if isinstance(target, s.Index):
            is_linear = len(target.arguments) == 1
            if (key := _cell_key(target.arguments)) is None:
                return False
            target = target.base
        is_field = isinstance(target, s.Field) and isinstance(target.base, s.Name)
        if not (is_field and isinstance(field := target.name, str)):  # type: ignore[union-attr]
            return False
        value, fields = self.resolved(statement.value), self.fields_of(name)
        before = fields.get(field, {})
        if key is None:
            fields[field] = self.entry(value, field, statement)
            return True
        if isinstance(before, FieldAssignment):
            cell = before.value
            if before.variable or not (isinstance(cell, s.MatrixLiteral) and cell.braces):
                return False
            old, before = before, {}
            for i, row in enumerate(cell.rows):
                for j, item in enumerate(row):
                    before[i, j] = attrs.evolve(old, value=item)
                    self.entries.append(before[i, j])
        if is_linear and any(row for row, _ in before):
            raise NotPlainError
        fields[field] = {**before, key: self.entry(value, field, statement)}
        return True

    def assign_element(self, statement: s.Assign, target: s.Index) -> bool:
        """Gather ``p.ranges(2) = x``, for a vector that has been written out number by number."""
        field = getattr(target.base, "name", None) if isinstance(target.base, s.Field) else None
        before = self.structs.get(s.root_name(target) or "", {}).get(field or "")
        key = _cell_key(target.arguments) if len(target.arguments) == 1 else None
        if not (isinstance(before, FieldAssignment) and key and not before.is_loose):
            return False
        rows = getattr(before.value, "rows", [[before.value]])
        is_plain = len(rows) == 1 and all(map(is_literal, [*rows[0], statement.value]))
        is_plain &= not getattr(before.value, "braces", False)
        if not is_plain or key[1] > len(rows[0]) or field not in (*VECTORS, "points", "ensembles"):
            return False
        row = [*rows[0][: key[1]], statement.value, *rows[0][key[1] + 1 :]]
        vector = s.MatrixLiteral([row], line=statement.line)
        self.structs[s.root_name(target) or ""][field] = self.entry(vector, field, statement)
        return True

    def new_struct(self, statement: s.Assign) -> Fields:
        original, removed = _copied(statement.value)
        given = s.arguments_of(statement.value)
        if s.called_name(statement.value) == "struct" and len(given) % 2 == 0:
            pairs = list(zip(given[::2], given[1::2], strict=True))
            # A cell among the values would make an array of structs.
            if all(isinstance(k, s.Text) and not getattr(v, "braces", False) for k, v in pairs):
                return {k.value: self.entry(self.resolved(v), k.value, statement) for k, v in pairs}  # type: ignore[attr-defined]
        if original not in self.structs:
            raise NotPlainError
        return {
            name: self.entry(field.expression, name, statement)  # type: ignore[union-attr]
            if getattr(field, "is_loose", False)
            else field
            for name, field in self.structs[original].items()
            if name not in removed
        }

    def resolved(self, root: Any, bound: frozenset[str] = frozenset()) -> Any:
        """Return a copy in which each read of a struct's field is a read of a variable."""

        def replace(node: s.SyntaxNode) -> s.SyntaxNode | None:
            if isinstance(node, s.Lambda):
                body = self.resolved(node.body, bound.union(node.parameters))
                return s.Lambda(node.parameters, body, line=node.line)
            if isinstance(node, s.Name) and node.name in self.tracked - bound:
                raise NotPlainError
            if (item := self.item_read(node, bound)) is not None:
                return self.expression(item)
            if (
                isinstance(node, s.Field)
                and isinstance(node.base, s.Name)
                and node.base.name in self.tracked - bound
            ):
                found = self.structs.get(node.base.name, {}).get(node.name)  # type: ignore[arg-type]
                if found is None:
                    raise NotPlainError
                self.read.add(str(node.name))
                return self.expression(found)
            return None

        return s.rewrite(root, replace)

    def item_read(self, node: s.SyntaxNode, bound: frozenset[str]) -> FieldAssignment | None:
        """Return what ``p.observe{2}`` was set to, if that cell was filled item by item."""
        match node:
            case s.Index(base=s.Field(base=s.Name(name=name), name=str(field)), braces=True):
                items = self.structs.get(name, {}).get(field) if name not in bound else None
                if isinstance(items, dict) and not any(row for row, _ in items):
                    self.read.add(field)
                    return items.get(_cell_key(node.arguments) or (-1, -1))
        return None

    def expression(self, field: Any) -> s.SyntaxNode:
        for entry in [field] if isinstance(field, FieldAssignment) else field.values():
            self.hoist(entry)
        return expression_of(field)

    def hoist(self, entry: FieldAssignment) -> None:
        entry.variable = entry.variable or self.fresh(entry.label)

    def finish(self, body: list[s.Statement], shared: set[str], volatile: set[str]) -> Gathered:
        for entry in self.entries:
            changed = {*self.assigned[entry.position :], *shared}
            at_once = s.rewrite(
                entry.value, lambda x: s.Colon() if isinstance(x, s.Lambda) else None
            )
            if s.free_names(entry.value) & changed or s.free_names(at_once) & volatile:
                self.hoist(entry)
        hoisted = [entry for entry in self.entries if entry.variable]
        for entry in hoisted:
            entry.slot.append(s.Assign([entry.expression], entry.value, line=entry.line))
        return Gathered(_flattened(body), hoisted, self.read)


def _flattened(body: list[s.Statement]) -> list[s.Statement]:
    result: list[s.Statement] = []
    for statement in body:
        for parent in (statement, *getattr(statement, "branches", ())):
            for part in {"body", "handler"} & vars(parent).keys():
                setattr(parent, part, _flattened(getattr(parent, part)))
        result += statement.body if isinstance(statement, s.Block) else [statement]
    return result


def _cell_key(arguments: list[s.SyntaxNode]) -> tuple[int, int] | None:
    places = [x.value for x in arguments if isinstance(x, s.Number) and isinstance(x.value, int)]
    if (
        len(places) != len(arguments)
        or len(places) not in (1, 2)
        or not all(0 < k <= _MOST_ENTRIES for k in places)
    ):
        return None
    row, column = [1, *places][-2:]
    return int(row) - 1, int(column) - 1


def _copied(value: s.SyntaxNode) -> tuple[str | None, list[str]]:
    """For ``q`` or ``rmfield(q, 'a')``: the struct copied and the fields left out."""
    match value:
        case s.Name(name=name) if name != "struct":
            return name, []
        case s.Index(
            base=s.Name(name="rmfield"), arguments=[s.Name(name=name), s.Text(value=field)]
        ):
            return name, [field]
    return None, []
