"""Writing the end of a port's ``problem``: its stages as Problems."""

import functools
import re
from collections.abc import Collection, Iterator, Mapping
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
from pyxspde.matlab.translate import stages
from pyxspde.matlab.translate import types as t
from pyxspde.matlab.translate.code import CodeLine
from pyxspde.matlab.translate.numpy_forms import ELEMENTWISE
from pyxspde.matlab.translate.plain_structs import (
    FieldAssignment,
    Fields,
    NotPlainError,
    expression_of,
)
from pyxspde.matlab.translate.scope import FunctionScope, ScriptFunction

_SENSITIVE_HELPERS = rf"\bml\.(?!({'|'.join(sorted(ELEMENTWISE))}|power|angle)\()"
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
    """Stages that are written out as ``xs.Problem(...)``.

    Attributes:
        base: An earlier spec, whose last Problem these can be written as changes of.
        is_returned: They are the value of ``problem``, and not variables of a program.
        file: The code of the first stage's ``file``, which a Problem would take for an HDF5 file.
    """

    stages: list[tuple[str, Fields]]
    line: int
    base: "PlainSpec | None" = None
    is_returned: bool = True
    file: str | None = None
    _expressions: dict[Any, s.SyntaxNode] = attrs.Factory(dict)
    _last: tuple[str, dict[str, str]] | None = None

    def lines(self, scope: FunctionScope) -> list[CodeLine]:
        version, notes = scope.program.version, scope.program.unused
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
        stages.visit(struct_types, scope, plain=True)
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
                wrap = functools.partial(_wrap, scope, fields)
                converted.append(keywords(fields, wrap, notes, keeps_columns=True))
        except NeedsValueError:
            raise NotPlainError from None
        except MatlabError as error:
            raise scope.refuse(s.SyntaxNode(line=self.line), str(error)) from None
        return self._written(converted)

    def _loose_names(self, fields: Fields) -> list[str]:
        entries = (f for f in fields.values() if isinstance(f, FieldAssignment))
        return [entry.variable for entry in entries if entry.is_loose and entry.variable]

    def _expression(self, name: str, fields: Fields, scope: FunctionScope) -> s.SyntaxNode:
        """Return a field's expression, which is the same node on every pass."""
        field = fields[name]
        is_old_compare = name == "compare" and scope.program.version.has_old_names
        axis = _compared_axes(fields) if is_old_compare else None
        key = (field if isinstance(field, FieldAssignment) else tuple(field.values()), str(axis))
        if key not in self._expressions:
            node = expression_of(field)
            self._expressions[key] = node if axis is None else _new_compare(node, axis)
        return self._expressions[key]

    def _written(self, converted: list[dict[str, Any]]) -> list[CodeLine]:
        lines: list[CodeLine] = []
        names: list[str] = []
        said: set[FieldAssignment] = set()
        self._last = self.base._last if self.base else None
        for (name, fields), stage in zip(self.stages, converted, strict=True):
            if name in names:
                continue
            texts = {key: _text(value) for key, value in stage.items()}
            changes, opening = dict(stage), "xs.Problem("
            if self._last:
                previous, before = self._last
                loose = set(self._loose_names(fields))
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
    length = type_.shape[1]
    if name in (*VECTORS, "points") and type_.is_row and isinstance(length, int):
        entries = (Unevaluated(f"{code.at(c.ATOM)}[{k}]", node.line) for k in range(length))
        return np.fromiter(entries, object, length)
    raise NotPlainError


def _copies_noise(given: Mapping[str, Any], version: Version) -> bool:
    """Tell whether an adapter must make filtered noise, for which it needs the script's struct."""
    pairs = (as_list(given.get(name)) for name in ("noises", "randoms"))
    return version.copies_noise and any(len(pair) > 1 and pair[1] for pair in pairs)


def _needs_adapter(
    role: str, callees: Collection[ScriptFunction], fields: Mapping[str, Any], version: Version
) -> bool:
    """Tell whether an older version calls a function with other arguments than a Problem does."""
    if version.has_noise_cells:
        return False
    # These helpers need to be told the version, or the lattice.
    if any(re.search(_SENSITIVE_HELPERS, f.reachable_text()) for f in callees):
        return True
    filtered = "knoises" if role in ("deriv", "define") else "krandoms"
    is_joined = role in ("deriv", "define", "initial", "transfer") and filtered in fields
    if is_joined or not version.has_old_names:
        return is_joined
    counts = {len(f.parameters) for f in callees}
    if role in ("linear", "compare", "nfilter", "rfilter"):
        return counts != {1 + role.endswith("filter")}
    has_auxiliary = "auxfields" in fields and (role == "observe" or version.is_flat)
    is_weighted = isinstance(fields.get("fields"), Cell)
    return role == "transfer" or (role != "output" and (is_weighted or has_auxiliary))


def _wrap(
    scope: FunctionScope, fields: Mapping[str, Any], role: str, function: Any, place: int
) -> Any:
    if hasattr(function, "projection_name"):
        return Unevaluated(f"xs.{function.projection_name}", 0)
    if not isinstance(function, _SpecFunction) or not isinstance(function.type, t.HandleType):
        raise NotPlainError
    callees, version = function.type.functions, scope.program.version
    is_typed = callees and all(f.wanted and not f.has_escaped for f in callees)
    is_never_called = (
        callees
        and role in ("initial", "transfer")
        and not any(f.wanted or f.is_called for f in callees)
    )
    is_fit = is_typed and all(f.fits for f in callees)
    if is_never_called or (is_fit and not _needs_adapter(role, callees, fields, version)):
        return function
    for callee in callees if version.has_old_names else ():
        callee.is_adapted = True
    is_by_number = role in ("observe", "expect", "output", "compare") and not (
        role == "compare" and version.has_old_names
    )
    options = [str(place)] * (place > 0 and not is_by_number)
    options += [f"version={c.quoted(str(version))}"] * (not version.has_noise_cells)
    return Unevaluated(
        c.call("ml.callback", c.quoted(role), function.text, *options), function.line
    )


def _compared_axes(fields: Fields) -> list[str] | None:
    """Return each output's first axis, "t" or "w", if that is all that ``compare`` depends on."""
    nodes = {name: expression_of(field) for name, field in fields.items()}
    dimensions = nodes.get("dimensions", nodes.get("dimension", s.Number(1)))
    if getattr(dimensions, "value", 0) != 1 or {"xfunctions", "probability"} & nodes.keys():
        return None
    flags = _items(nodes["transforms"]) if "transforms" in nodes else []
    flags = [
        next(s.children(x), s.Number(0)) if isinstance(x, s.MatrixLiteral) else x for x in flags
    ]
    numbers = [x.value for x in flags if isinstance(x, s.Number)]
    return ["w" if flag else "t" for flag in numbers] if len(numbers) == len(flags) else None


def _items(node: s.SyntaxNode) -> list[s.SyntaxNode]:
    return list(s.children(node)) if isinstance(node, s.MatrixLiteral) and node.braces else [node]


def _new_compare(node: s.SyntaxNode, axes: list[str]) -> s.SyntaxNode:
    """Turn each ``@(t, in)`` of xSPDE 3.2 into ``@(p)``."""

    def converted(place: int, old: s.SyntaxNode) -> s.SyntaxNode:
        if not isinstance(old, s.Lambda) or len(old.parameters) < 2:
            return old
        time, struct, *spare = old.parameters
        used = s.free_names(old.body)
        is_nested = any(isinstance(x, s.Lambda) for x in s.walk(old.body))
        if is_nested or used & {*spare} or "p" in used - {time, struct}:
            return old
        axis = s.Field(s.Name("p"), axes[place] if place < len(axes) else "t", line=old.line)
        new = {struct: s.Name("p", line=old.line), time: axis}
        body = s.rewrite(old.body, lambda x: new.get(x.name) if isinstance(x, s.Name) else None)
        return s.Lambda(["p"], body, line=old.line)

    items = [converted(place, item) for place, item in enumerate(_items(node))]
    return s.MatrixLiteral([items], braces=True, line=node.line)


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
