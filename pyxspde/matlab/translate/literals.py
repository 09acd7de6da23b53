"""Numbers, text, ranges, and what stands in square brackets or braces."""

import attrs
import numpy as np

from pyxspde.matlab.reading import syntax as s
from pyxspde.matlab.runtime.operators import colon
from pyxspde.matlab.translate import code as c
from pyxspde.matlab.translate import types as t
from pyxspde.matlab.translate.arithmetic import binary, real_part
from pyxspde.matlab.translate.code import Code
from pyxspde.matlab.translate.scope import FunctionScope, helper, translate
from pyxspde.matlab.translate.subscripts import may_be_tiled, spread_values
from pyxspde.matlab.translate.types import Numeric

# The type of a shorter range lists its values. Longer lists would slow every pass.
_LONGEST_KNOWN_RANGE = 2000


def constant(value: int | float | complex) -> Code:
    text = c.number_text(value)
    return Code(text, t.number(value), c.SIGN if text.startswith("-") else c.ATOM)


@translate.register
def _number(node: s.Number, scope: FunctionScope) -> Code:
    return constant(node.value)


@translate.register
def _text(node: s.Text, scope: FunctionScope) -> Code:
    text = c.quoted(node.value)
    return Code(
        f"ml.String({text})" if node.double_quoted else text,
        t.TextType(node.value, node.double_quoted),
    )


def integer_range(node: s.Range, scope: FunctionScope) -> tuple[list[Code], Numeric] | None:
    """Return the arguments of ``range`` and the type of its items, if the ends are Python ints."""
    start, stop = scope.value(node.start), scope.value(node.stop)
    step = scope.value(node.step) if node.step else constant(1)
    if not all(
        x.numeric and x.numeric.is_scalar and x.numeric.is_real for x in (start, stop, step)
    ):
        return None
    assert start.numeric and stop.numeric and step.numeric
    if start.numeric.kind != "int" or step.numeric.kind != "int":
        return None
    rising = step.numeric.sign == t.POSITIVE
    if not rising and not (node.step and step.text.lstrip("-").isdigit() and step.numeric.value):
        return None
    if stop.numeric.kind != "int":
        if not (rising and start.numeric.sign == t.POSITIVE):
            return None
        stop = Code(c.call("int", stop), t.Numeric((), "int"))
    assert stop.numeric
    past = offset(stop, 1 if rising else -1)
    sign = start.numeric.sign if rising else stop.numeric.sign
    return [start, past, *([step] if node.step else [])], Numeric((), "int", sign)


def offset(code: Code, amount: int) -> Code:
    """Add to an integer, doing the sum now if it is a literal."""
    if code.text.lstrip("-").isdigit():
        return constant(int(code.text) + amount)
    undone = f" {'-' if amount > 0 else '+'} {abs(amount)}"
    if code.precedence == c.SUM and code.text.endswith(undone):
        return Code(code.text.removesuffix(undone), t.Numeric((), "int"), c.SUM)
    return binary("+" if amount > 0 else "-", code, constant(abs(amount)))


@translate.register
def _range(node: s.Range, scope: FunctionScope) -> Code:
    parts = [real_part(scope.value(x)) for x in (node.start, node.step, node.stop) if x]
    known = [x.numeric.value if x.numeric and x.numeric.is_scalar else None for x in parts]
    values = None
    if None not in known and known[1] != 0:
        step = known[1] if node.step else 1
        if abs((known[-1] - known[0]) / step) < _LONGEST_KNOWN_RANGE:  # type: ignore[operator]
            values = tuple(colon(*known).tolist())
    type_ = t.row(len(values) if values else None, value=values)
    if whole := integer_range(node, scope):
        start, *rest = whole[0]
        first = f"{start.text}.0" if start.text.isdigit() else start.text
        options = [] if start.text.isdigit() else ["dtype=float"]
        return Code(
            c.call("np.arange", first, *rest, *options), attrs.evolve(type_, sign=whole[1].sign)
        )
    is_literal = all(x.text.lstrip("-").replace(".", "", 1).isdigit() for x in parts)
    if values and is_literal and values[-1] == known[-1] and _is_linspace(values):
        return Code(c.call("np.linspace", parts[0], parts[-1], str(len(values))), type_)
    return helper("colon", parts, type_)


def _is_linspace(values: tuple[float, ...]) -> bool:
    """Tell whether NumPy gives the very same numbers, which matters at the edge of a bin."""
    return bool(np.array_equal(np.linspace(values[0], values[-1], len(values)), values))


@translate.register
def _matrix(node: s.MatrixLiteral, scope: FunctionScope) -> Code:
    if node.braces:
        return _cell(node, scope)
    if not node.rows:
        return Code("np.zeros((0, 0))", t.REALS)
    rows = [spread_values(items, scope, keep_layouts=True) for items in node.rows]
    if len(rows) == 1 and len(rows[0]) == 1 and rows[0][0].numeric:
        return rows[0][0]
    if all(_is_scalar(item) for items in rows for item in items) and len(set(map(len, rows))) == 1:
        return _table(rows)
    joined = [
        items[0]
        if len(items) == 1 and not items[0].is_starred and len(rows) > 1
        else _joined("horzcat", items)
        for items in rows
    ]
    return joined[0] if len(joined) == 1 else stacked(joined, scope) or _joined("vertcat", joined)


@translate.register
def _numbers(node: s.NumberTable, scope: FunctionScope) -> Code:
    rows = [list(row) for row in node.rows]
    type_ = Numeric((len(rows), len(rows[0])), "real", dropped=len(rows) == 1)
    return Code(f"np.array({rows[0] if type_.dropped else rows})", type_)


def _is_scalar(code: Code) -> bool:
    return code.numeric is not None and code.numeric.is_scalar


def _table(rows: list[list[Code]]) -> Code:
    types = [item.numeric for items in rows for item in items if item.numeric]
    is_logical = all(type_.kind == "bool" for type_ in types)
    kind = "bool" if is_logical else t.wider_kind(*types)
    texts = [f"[{', '.join(item.text for item in items)}]" for items in rows]
    text = texts[0] if len(rows) == 1 else f"[{', '.join(texts)}]"
    values = tuple(type_.value for type_ in types)
    type_ = Numeric(
        (len(rows), len(rows[0])),
        "real" if kind == "int" else kind,
        min(type_.sign for type_ in types),
        values if len(rows) == 1 else None,
        dropped=len(rows) == 1,
    )
    return Code(c.call("np.array", text, *["float"] * (kind == "int")), type_)


def stacked(rows: list[Code], scope: FunctionScope) -> Code | None:
    """Join arrays along the first axis with NumPy, if all their other axes are known to agree."""
    types = [code.numeric for code in rows if code.numeric and code.numeric.shape]
    if len(types) < len(rows) or any(type_.kind == "bool" for type_ in types):
        return None
    shapes = [type_.shape or () for type_ in types]
    if len({(shape[1:], type_.flat) for shape, type_ in zip(shapes, types, strict=True)}) > 1:
        return None
    if None in shapes[0][1:]:
        return None
    counts = [shape[0] for shape in shapes]
    total = sum(counts) if all(isinstance(n, int) for n in counts) else None  # type: ignore[arg-type]
    type_ = Numeric((total, *shapes[0][1:]), t.wider_kind(*types), flat=types[0].flat)
    if may_be_tiled(type_, scope):
        text = f"np.stack({c.call('np.broadcast_arrays', *rows)})"
        return Code(text, type_) if all(type_.dropped for type_ in types) else None
    if all(type_.dropped for type_ in types):
        name = "np.stack"
    elif len(shapes[0]) == 2:
        name = "np.vstack"
    else:
        name, rows = "np.concatenate", [c.with_first_axis(code) for code in rows]
    return Code(f"{name}([{', '.join(code.text for code in rows)}])", type_)


def _joined(name: str, items: list[Code]) -> Code:
    types = [item.type for item in items]
    result: t.Type = t.UNKNOWN
    if all(isinstance(type_, Numeric) and type_.kind != "bool" for type_ in types):
        result = (
            t.REALS if all(item.numeric and item.numeric.is_real for item in items) else t.NUMBERS
        )
    elif name == "horzcat" and all(
        isinstance(item.type, t.TextType) and not item.type.is_string for item in items
    ):
        return Code(" + ".join(item.at(c.SUM) for item in items), t.TextType(), c.SUM)
    return helper(name, items, result)


def _cell(node: s.MatrixLiteral, scope: FunctionScope) -> Code:
    rows = [spread_values(items, scope) for items in node.rows]
    texts = [f"[{', '.join(item.text for item in items)}]" for items in rows]
    text = c.call("ml.Cell" if len(rows) <= 1 else "ml.Cell.from_rows", *texts)
    items = [item for row in rows for item in row]
    if (
        any(item.is_starred or item.type == t.UNKNOWN for item in items)
        or len(set(map(len, rows))) > 1
    ):
        for item in items:
            for type_ in (item.type, *(item.spread or ())):
                t.escape(type_)
        return Code(text, t.CellType())
    return Code(
        text, t.cells_of(item.type for column in zip(*rows, strict=True) for item in column)
    )
