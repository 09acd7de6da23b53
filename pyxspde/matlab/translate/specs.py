"""Writing the end of a port's ``problem``: its stages as Problems."""

import functools
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from pyxspde.matlab.bridge.callbacks import METHODS, PROJECTIONS
from pyxspde.matlab.bridge.parameters import CALLBACKS, keywords, refusal
from pyxspde.matlab.bridge.plain import NeedsValueError, Unevaluated
from pyxspde.matlab.bridge.problems import needs_adapters
from pyxspde.matlab.bridge.versions import OLD_ONLY, RENAMED, modernised
from pyxspde.matlab.namespace import FUNCTIONS
from pyxspde.matlab.reading import syntax as s
from pyxspde.matlab.runtime.values import EMPTY, Cell, MatlabError, attribute_for
from pyxspde.matlab.translate import code as c
from pyxspde.matlab.translate import stages
from pyxspde.matlab.translate import types as t
from pyxspde.matlab.translate.code import CodeLine
from pyxspde.matlab.translate.plain_structs import (
    FieldAssignment,
    Fields,
    NotPlainError,
    expression_of,
)
from pyxspde.matlab.translate.scope import FunctionScope
from pyxspde.problem.problem import PARAMETERS

_AS_ARRAYS = ("qc", "vc")
_NEED_VALUES = ("dimensions", "axes", "averages", "boundaries", "graphs", "parametric", *OLD_ONLY)


@attrs.define
class StructSpec:
    """A spec whose structs are built by the script's own statements, and converted when it runs."""

    arguments: list[s.SyntaxNode]
    line: int

    def lines(self, scope: FunctionScope) -> list[CodeLine]:
        return [
            CodeLine(
                f"return {stages.command('problems', self.arguments, scope, 1)[0].text}", self.line
            )
        ]


class _SpecFunction(Unevaluated):
    type: t.Type = t.UNKNOWN


@attrs.define
class PlainSpec:
    """A spec whose stages are written out as ``xs.Problem(...)``."""

    stages: list[tuple[str, Fields]]
    line: int
    _expressions: dict[Any, s.SyntaxNode] = attrs.Factory(dict)

    def lines(self, scope: FunctionScope) -> list[CodeLine]:
        version = scope.program.version
        values, struct_types = [], []
        for _, fields in self.stages:
            nodes = {
                attribute_for(name): self._expression(name, field, scope)
                for name, field in fields.items()
            }
            struct_types.append(
                t.StructType({name: scope.stored(node).type for name, node in nodes.items()})
            )
            values.append(nodes)
        stages.visit(struct_types, scope, plain=True)
        given = [
            {name: _value(name, node, scope) for name, node in nodes.items()} for nodes in values
        ]
        converted = []
        try:
            for stage in given:
                fields = modernised(stage, given[0], version, FUNCTIONS.__getitem__)
                if needs_adapters(fields, version):
                    raise NotPlainError
                converted.append(
                    keywords(fields, functools.partial(_wrap, scope), scope.program.unused)
                )
        except NeedsValueError:
            raise NotPlainError from None
        except MatlabError as error:
            raise scope.refuse(s.SyntaxNode(line=self.line), str(error)) from None
        return self._written(converted)

    def _expression(self, name: str, field: Any, scope: FunctionScope) -> s.SyntaxNode:
        """Return a field's expression, which is the same node on every pass."""
        key = field if isinstance(field, FieldAssignment) else tuple(field.values())
        if key not in self._expressions:
            node = expression_of(field)
            if name == "compare" and scope.program.version.has_old_names:
                node = s.rewrite(node, lambda x: self._new_compare(x, scope))
            self._expressions[key] = node
        return self._expressions[key]

    def _new_compare(self, node: s.SyntaxNode, scope: FunctionScope) -> s.SyntaxNode | None:
        """Turn the ``@(t, in)`` of xSPDE 3.2 into ``@(in)``."""
        if isinstance(node, s.Handle | s.Name):
            raise NotPlainError
        if not isinstance(node, s.Lambda):
            return None
        if len(node.parameters) != 2:
            return node
        time, p = (
            node.parameters[0],
            node.parameters[1].replace("~", scope.program.alias("p", "out")),
        )
        if any("transforms" in fields for _, fields in self.stages) or any(
            isinstance(x, s.Lambda) for x in s.walk(node.body)
        ):
            raise NotPlainError
        if node.parameters[1] == "~" and "p" not in s.free_names(node.body):
            p = "p"

        def from_struct(use: s.SyntaxNode) -> s.SyntaxNode | None:
            is_time = isinstance(use, s.Name) and use.name == time
            return s.Field(s.Name(p), "t", line=use.line) if is_time else None

        body = s.rewrite(node.body, from_struct)
        return s.Lambda([p], body, line=node.line)

    def _written(self, converted: list[dict[str, Any]]) -> list[CodeLine]:
        lines: list[CodeLine] = []
        written: dict[str, dict[str, str]] = {}
        said: set[FieldAssignment] = set()
        for (name, fields), stage in zip(self.stages, converted, strict=True):
            if name in written:
                continue
            texts = {key: _text(value) for key, value in stage.items()}
            previous = next(reversed(written), None)
            changes = dict(stage)
            if previous:
                changes = {k: v for k, v in stage.items() if written[previous].get(k) != texts[k]}
                changes |= {k: None for k in written[previous] if k not in stage}
            opening = f"{c.identifier(previous)}.replace(" if previous else "xs.Problem("
            start = "return" if len(self.stages) == 1 else f"{c.identifier(name)} ="
            lines.append(CodeLine(f"{start} {opening}", self.line))
            for key, value in changes.items():
                lines += c.indented(list(self._keyword(key, value, fields, said)))
            lines.append(CodeLine(")", self.line))
            written[name] = texts
        if len(self.stages) > 1:
            lines.append(
                CodeLine(
                    f"return [{', '.join(c.identifier(n) for n, _ in self.stages)}]", self.line
                )
            )
        return lines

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
        return 0 if name in ("quantum", "jump", "phase") else Unevaluated(code.text, node.line)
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
    if isinstance(type_, t.HandleType):
        function = _SpecFunction(code.text, node.line)
        function.type = type_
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
    if not isinstance(type_, t.Numeric) or not type_.shape:
        raise NotPlainError
    if (
        isinstance(node, s.MatrixLiteral)
        and code.text.startswith("np.array([")
        and name not in _AS_ARRAYS
    ):
        table = np.empty((len(node.rows), len(node.rows[0])), object)
        for i, row in enumerate(node.rows):
            for j, item in enumerate(row):
                table[i, j] = _parameter(name, item, scope)
        if name == "binranges" and any(isinstance(x, Unevaluated) for x in table.flat):
            return Unevaluated(code.text, node.line, is_vector=True)
        return table
    if name in _NEED_VALUES and is_constant and type_.value and None not in type_.value:
        return np.array(type_.value)
    if name in _AS_ARRAYS or (name in ("binranges", "ensembles") and type_.is_row):
        return Unevaluated(code.text, node.line, is_vector=True)
    raise NotPlainError


def _wrap(scope: FunctionScope, role: str, function: Any, place: int) -> Any:
    if hasattr(function, "projection_name"):
        return Unevaluated(f"xs.{function.projection_name}", 0)
    if not isinstance(function, _SpecFunction) or not isinstance(function.type, t.HandleType):
        raise NotPlainError
    callees = function.type.functions
    is_typed = callees and all(f.wanted and not f.has_escaped for f in callees)
    is_never_called = (
        callees
        and role in ("initial", "transfer")
        and not any(f.wanted or f.is_called for f in callees)
    )
    if is_never_called or (is_typed and all(f.fits for f in callees)):
        return function
    scope.program.adapted.add(role)
    options = [str(place)] * (place > 0 and role not in ("observe", "expect", "output", "compare"))
    return Unevaluated(
        c.call("ml.callback", c.quoted(role), function.text, *options), function.line
    )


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
