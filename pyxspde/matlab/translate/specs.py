"""Writing the end of a port's ``problem``: its stages as Problems."""

import functools
import re
from collections.abc import Iterator, Mapping
from typing import Any

import attrs
import numpy as np

from pyxspde.matlab.bridge.callbacks import METHODS, PROJECTIONS
from pyxspde.matlab.bridge.names import CALLBACKS, PARAMETERS, VECTORS
from pyxspde.matlab.bridge.parameters import keywords, refusal
from pyxspde.matlab.bridge.plain import NeedsValueError, Unevaluated, as_list
from pyxspde.matlab.bridge.versions import OLD_ONLY, RENAMED, Version, modernised
from pyxspde.matlab.namespace import FUNCTIONS
from pyxspde.matlab.reading import syntax as s
from pyxspde.matlab.runtime.values import EMPTY, Cell, MatlabError, attribute_for
from pyxspde.matlab.translate import code as c
from pyxspde.matlab.translate import phase_specs, quantum_specs, stages
from pyxspde.matlab.translate import types as t
from pyxspde.matlab.translate.code import CodeLine
from pyxspde.matlab.translate.plain_structs import (
    FieldAssignment,
    Fields,
    NotPlainError,
    Specified,
    expression_of,
)
from pyxspde.matlab.translate.scope import FunctionScope, translate
from pyxspde.matlab.translate.spec_callbacks import (
    MethodName,
    SpecFunction,
    callback_text,
    compared_axes,
    new_compare,
)
from pyxspde.matlab.translate.stage_layout import constants_of

_AS_ARRAYS = ("qc", "vc")
_NEED_VALUES = ("dimensions", "axes", "averages", "boundaries", "graphs", "parametric", *OLD_ONLY)


@attrs.define
class StructSpec:
    """A spec whose structs are built by the script's own statements, and converted when it runs."""

    arguments: list[s.SyntaxNode]
    line: int

    def lines(self, scope: FunctionScope) -> list[CodeLine]:
        if builder := self._quantum_builder(scope):
            scope.program.imports.add(quantum_specs.IMPORT)
            converted = stages.command("quantum_stages", self.arguments, scope, 1)[0].text
            return [CodeLine(f"return [xq.{builder}(**kw) for kw in {converted}]", self.line)]
        converted = stages.command("problems", self.arguments, scope, 1)[0].text
        return [CodeLine(f"return {converted}", self.line)]

    def _quantum_builder(self, scope: FunctionScope) -> str | None:
        """Return the function of ``pyxspde.quantum`` that makes every stage, if one does."""
        program = scope.program
        kinds = program.scan.quantum
        if kinds not in ({1}, {2}) or {"deriv", "jmethod"} & program.scan.fields.keys():
            return None
        types = [scope.value(x).type for x in self.arguments if isinstance(x, s.Name)]
        are_quantum = ["quantum" in getattr(type_, "fields", ()) for type_ in types]
        if not program.is_free("xq") or sum(are_quantum) < len(self.arguments):
            return None
        return "master" if kinds == {2} else "trajectories"


@attrs.define
class ListSpec:
    """A spec whose Problems the script has put in a cell."""

    cell: s.Name
    line: int

    def lines(self, scope: FunctionScope) -> list[CodeLine]:
        return [CodeLine(f"return [*{scope.value(self.cell).text}]", self.line)]


@translate.register
def _specified(node: Specified, scope: FunctionScope) -> c.Code:
    return c.Code(node.source[0].spec.names[0])


@attrs.define
class PlainSpec:
    """Stages that are written out as ``xs.Problem(...)``.

    Attributes:
        base: An earlier spec, whose last Problem these can be written as changes of.
        is_returned: They are the value of ``problem``, and not variables of a program.
        is_repeated: Its one stage is made many times, for one sequence.
        constants: The types of each stage's constants.
        file: The code of the first stage's ``file``, which a Problem would take for an HDF5 file.
        hidden: Keywords that are not written.
    """

    stages: list[tuple[str, Fields]]
    line: int
    base: "PlainSpec | None" = None
    is_returned: bool = True
    is_repeated: bool = False
    file: str | None = None
    constants: list[t.StructType] = attrs.Factory(list)
    hidden: tuple[str, ...] = ()
    _expressions: dict[Any, s.SyntaxNode] = attrs.Factory(dict)
    _last: tuple[str, dict[str, str]] | None = None

    def lines(self, scope: FunctionScope) -> list[CodeLine]:
        version, notes = scope.program.version, scope.program.unused
        if any("phase" in fields for _, fields in self.stages) and not version.has_old_names:
            return phase_specs.lines(self, scope)
        values, struct_types = [], []
        for _, fields in self.stages:
            nodes = {attribute_for(name): self._expression(name, fields, scope) for name in fields}
            for name in self._loose_names(fields):
                if isinstance(scope.variables.get(name, t.UNDEFINED), t.Maybe):
                    raise NotPlainError
            struct_types.append(
                t.StructType({name: scope.stored(node).type for name, node in nodes.items()})
            )
            values.append(nodes)
        if self.is_repeated and not version.has_noise_cells:
            raise NotPlainError  # Defaults would depend on which of them comes first.
        visited = [t.CellType(None, struct_types[0])] if self.is_repeated else struct_types
        stages.visit(visited, scope, plain=True)
        self.constants = [constants_of(struct_type, version) for struct_type in struct_types]
        self.file = scope.stored(values[0]["file"]).text if "file" in values[0] else None
        given = [
            {name: _value(name, node, scope) for name, node in nodes.items() if name != "file"}
            for nodes in values
        ]
        converted = []
        try:
            for stage in given:
                fields = modernised(stage, given[0], version, FUNCTIONS.__getitem__, notes)
                if _copies_noise(stage, version):
                    raise NotPlainError
                wrap = functools.partial(callback_text, scope, fields)
                converted.append(keywords(fields, wrap, notes, keeps_columns=True))
        except NeedsValueError:
            raise NotPlainError from None
        except MatlabError as error:
            raise scope.refuse(s.SyntaxNode(line=self.line), str(error)) from None
        return self._written(
            [{k: v for k, v in own.items() if k not in self.hidden} for own in converted]
        )

    def as_calls(
        self, function: str, calls: list[tuple[str, Fields, dict[str, str]]], scope: FunctionScope
    ) -> list[CodeLine]:
        """Write calls of a toolbox's function, from each stage's name, fields and keywords."""
        if self.is_repeated or len({*self.names}) < len(self.names) or not self.is_returned:
            raise NotPlainError
        result = []
        for name, fields, own in calls:
            alone = attrs.evolve(
                self, stages=[(name, fields)], is_returned=len(calls) == 1, hidden=("observe",)
            )
            opening, *others = alone.lines(scope)
            result.append(CodeLine(opening.text.replace("xs.Problem(", f"{function}("), self.line))
            result += c.indented(
                [CodeLine(f"{key}={text},", self.line) for key, text in own.items()]
            )
            result += others
        return result + [CodeLine(f"return [{', '.join(self.names)}]", self.line)] * (
            len(calls) > 1
        )

    def _loose_names(self, fields: Fields) -> list[str]:
        entries = (f for f in fields.values() if isinstance(f, FieldAssignment))
        return [entry.variable for entry in entries if entry.is_loose and entry.variable]

    def _expression(self, name: str, fields: Fields, scope: FunctionScope) -> s.SyntaxNode:
        """Return a field's expression, which is the same node on every pass."""
        field = fields[name]
        is_old_compare = name == "compare" and scope.program.version.has_old_names
        axis = compared_axes(fields) if is_old_compare else None
        key = (field if isinstance(field, FieldAssignment) else tuple(field.values()), str(axis))
        if key not in self._expressions:
            node = expression_of(field)
            self._expressions[key] = node if axis is None else new_compare(node, *axis)
        return self._expressions[key]

    def _written(self, converted: list[dict[str, Any]]) -> list[CodeLine]:
        lines: list[CodeLine] = []
        names: list[str] = []
        said: set[FieldAssignment] = set()
        self._last = self.base._last if self.base else None
        # The same text may have another value now, if it names a variable that is set again.
        both = [*self.stages, *(self.base.stages if self.base else ())]
        loose = {
            c.identifier(name)
            for _, fields in both
            for name in self._loose_names(fields)
            if self.base
        }
        for (name, fields), stage in zip(self.stages, converted, strict=True):
            if name in names:
                continue
            texts = {key: _text(value) for key, value in stage.items()}
            changes, opening = dict(stage), "xs.Problem("
            if self._last:
                previous, before = self._last
                changes = {
                    key: value
                    for key, value in stage.items()
                    if before.get(key) != texts[key] or loose & {*re.findall(r"\w+", texts[key])}
                }
                # None restores a default, but for seed it would ask for fresh entropy.
                changes |= {k: 0 if k == "seed" else None for k in before if k not in stage}
                opening = f"{c.identifier(previous)}.replace("
            is_alone = self.is_returned and len(self.stages) == 1
            if changes or not self._last or self._last[0] != name:
                start = "return" if is_alone else f"{c.identifier(name)} ="
                lines.append(CodeLine(f"{start} {opening}", self.line))
                for key, value in changes.items():
                    lines += c.indented(list(self._keyword(key, value, fields, said)))
                lines.append(CodeLine(")", self.line))
            names.append(name)
            self._last = name, texts
        if self.is_returned and len(self.stages) > 1:
            lines.append(CodeLine(f"return [{', '.join(self.names)}]", self.line))
        return lines

    @property
    def names(self) -> list[str]:
        return [c.identifier(name) for name, _ in self.stages]

    def _keyword(
        self, key: str, value: Any, fields: Fields, said: set[FieldAssignment]
    ) -> Iterator[CodeLine]:
        def entries_of(name: str) -> list[FieldAssignment]:
            found = (f for n, f in fields.items() if name in (attribute_for(n), RENAMED.get(n)))
            return [
                e for f in found for e in ([f] if isinstance(f, FieldAssignment) else f.values())
            ]

        def annotated(
            text: str, entries: list[FieldAssignment], line: int | None = None
        ) -> Iterator[CodeLine]:
            fresh = [entry for entry in entries if entry not in said]
            said.update(fresh)
            line = line or (entries[0].line if entries else self.line)
            yield from (
                CodeLine("", line, comment)
                for entry in fresh
                for comment in entry.comments
                if comment
            )
            yield CodeLine(
                text, line, "; ".join(dict.fromkeys(e.remark for e in fresh if e.remark))
            )

        entries = entries_of(key)
        items = dict(enumerate(value)) if isinstance(value, list) else value
        if key == "params" and value:
            rows = {name: entries_of(name) for name in value}
        elif key in CALLBACKS and isinstance(items, dict) and len(items) > 1:
            rows = {
                n: [e for e in entries if e.line == getattr(v, "line", 0)] for n, v in items.items()
            }
        else:
            yield from annotated(f"{key}={_text(value)},", entries)
            return
        if key == "params" and not any(
            e.comments or e.remark for row in rows.values() for e in row
        ):
            yield from annotated(
                f"params={_text(value)},", [e for row in rows.values() for e in row]
            )
            return
        brackets = "[]" if isinstance(value, list) else "{}"
        placed = [entry for row in rows.values() for entry in row]
        yield from annotated(f"{key}={brackets[0]}", [e for e in entries if e not in placed])
        for n, item in items.items():
            label = "" if isinstance(value, list) else f"{_text(n)}: "
            yield from c.indented(
                list(annotated(f"{label}{_text(item)},", rows[n], getattr(item, "line", None)))
            )
        yield CodeLine(f"{brackets[1]},", self.line)


def _value(name: str, node: s.SyntaxNode, scope: FunctionScope) -> Any:
    """Return a field as the run-time converter would see it, with source text for the unknown."""
    version = scope.program.version
    is_parameter = name in PARAMETERS or (version.has_old_names and name in OLD_ONLY)
    code = scope.stored(node)
    if reason := refusal(
        name, print if isinstance(code.type, t.HandleType) else t.whole_value(code.type)
    ):
        raise scope.refuse(node, reason)
    if not is_parameter:
        return 0 if name in ("quantum", "jump") else Unevaluated(code.text, node.line)
    return _parameter(RENAMED.get(name, name), node, scope)


def _parameter(name: str, node: s.SyntaxNode, scope: FunctionScope) -> Any:
    if isinstance(node, s.Text):
        return node.value
    if isinstance(node, s.MatrixLiteral) and not node.rows:
        return EMPTY
    if isinstance(node, s.MatrixLiteral) and node.braces:
        return Cell.from_rows(
            *([_parameter(name, item, scope) for item in row] for row in node.rows)
        )
    code = scope.stored(node)
    type_ = code.type
    if isinstance(type_, t.HandleType) and type_.library in (*METHODS, *PROJECTIONS):
        return FUNCTIONS[type_.library or ""]
    if name == "method" and type_ == t.HandleType():  # It is one of several built-in methods.
        return MethodName(f"{code.at(c.ATOM)}.__name__", node.line)
    if isinstance(type_, t.HandleType):
        function = SpecFunction(code.text, node.line)
        function.type = type_
        function.declared_count = max((len(f.parameters) for f in type_.functions), default=-1)
        return function
    is_constant = not s.free_names(node) or (
        name in _NEED_VALUES and not scope.program.signature.names
    )
    if isinstance(type_, t.TextType) or (isinstance(type_, t.Numeric) and type_.is_scalar):
        is_number = (isinstance(node, s.Number | s.Unary) and is_constant) or (
            is_constant and name in _NEED_VALUES
        )
        if (
            is_number
            and type_.value is not None
            and type_.value == type_.value
            and not isinstance(type_.value, complex)
        ):
            return type_.value
        if name == "dimensions":
            raise NotPlainError
        return Unevaluated(code.text, node.line)
    if name in _AS_ARRAYS and isinstance(type_, t.Numeric):
        return Unevaluated(code.text, node.line, is_vector=True)
    if not isinstance(type_, t.Numeric) or not type_.shape:
        raise NotPlainError
    if isinstance(node, s.MatrixLiteral) and code.text.startswith("np.array(["):
        table = np.empty((len(node.rows), len(node.rows[0])), object)
        for i, row in enumerate(node.rows):
            for j, item in enumerate(row):
                table[i, j] = _parameter(name, item, scope)
        if name == "binranges" and any(isinstance(x, Unevaluated) for x in table.flat):
            return Unevaluated(code.text, node.line, is_vector=True)
        return table
    if name in _NEED_VALUES and is_constant and type_.value and None not in type_.value:
        return np.array(type_.value)
    if name in ("binranges", "ensembles") and type_.is_row:
        return Unevaluated(code.text, node.line, is_vector=True)
    length = type_.shape[1]
    if name in (*VECTORS, "points") and type_.is_row and isinstance(length, int):
        entries = (Unevaluated(f"{code.at(c.ATOM)}[{k}]", node.line) for k in range(length))
        return np.fromiter(entries, object, length)
    raise NotPlainError


def _copies_noise(given: Mapping[str, Any], version: Version) -> bool:
    """Tell whether an adapter must make filtered noise, for which it needs the script's struct."""
    pairs = (as_list(given.get(name)) for name in ("noises", "randoms"))
    return version.copies_noise and any(len(pair) > 1 and pair[1] for pair in pairs)


def _text(value: Any) -> str:
    match value:
        case Unevaluated():
            return value.text
        case str():
            return c.quoted(value)
        case dict():
            return "{" + ", ".join(f"{_text(k)}: {_text(v)}" for k, v in value.items()) + "}"
        case list():
            return f"[{', '.join(map(_text, value))}]"
        case tuple():
            return f"({', '.join(map(_text, value))}{',' * (len(value) == 1)})"
        case np.ndarray() | np.generic():
            return _text(value.tolist())
        case int() | float() | range() | None:
            return c.number_text(value)
    raise NotPlainError
