"""What a function returns: a MATLAB value, or for the engine alone, NumPy's natural layout."""

from typing import Any

from pyxspde.matlab.reading import syntax as s
from pyxspde.matlab.translate import code as c
from pyxspde.matlab.translate import types as t
from pyxspde.matlab.translate.code import Code
from pyxspde.matlab.translate.scope import FunctionScope

_ONE_ROW_SERVES_ALL = ("initial", "linear")


def returned(node: s.SyntaxNode, scope: FunctionScope) -> Code:
    """Translate a function's only result, and record whether the engine can take it as it is."""
    function = scope.function
    shapes = [shape for _, shape in function.wanted]
    is_for_engine = bool(shapes) and not function.is_called and None not in shapes
    if is_for_engine and (rows := _as_rows(node, scope, shapes)):
        function.fits = True
        return rows
    code = scope.value(node)
    type_ = code.numeric
    if is_for_engine and type_ and type_.shape and _fits(type_, function.wanted):
        function.fits = True
        if not type_.dropped:
            # Version 2's adapter would take the axes of a bare array in its own order.
            is_listed = function.is_adapted and type_.flat and scope.program.version.paths_first
            return Code(f"[{code.text}]", type_) if is_listed else code
        if all(role in ("observe", "expect") or shape[0] == 1 for role, shape in function.wanted):
            # Any other row goes in a list, which tells an adapter that it is a component.
            is_bare = scope.program.is_plain and isinstance(function.node, s.Lambda)
            is_bare &= not function.is_adapted and all(
                shape[1:] == type_.shape[1:] for shape in shapes
            )
            return code if type_.is_row or is_bare else Code(f"[{code.text}]", type_)
        code = c.with_first_axis(code)
        return Code(f"[{code.text}]", type_) if function.is_adapted and type_.flat else code
    if type_ and function.keeps_layouts and not (function.wanted or function.has_escaped):
        return code
    code = scope.stored(node)
    function.fits = code.numeric is not None and _fits(code.numeric, function.wanted)
    if function.fits and code.numeric and code.numeric.is_row:
        code = c.with_first_axis(code)
    return code


def _as_rows(node: s.SyntaxNode, scope: FunctionScope, shapes: list[Any]) -> Code | None:
    """Return ``[a; b]`` as a list of components."""
    if isinstance(node, s.Name):
        type_ = scope.variables.get(node.name)
        if isinstance(type_, t.Numeric) and type_.listed and _fits(type_, scope.function.wanted):
            scope.read.add(node.name)
            return Code(scope.spelling(node.name), type_)
    if isinstance(node, s.Unary) and node.operator in ("'", ".'"):
        row = node.operand
        if isinstance(row, s.MatrixLiteral) and not row.braces and len(row.rows) == 1:
            types = [scope.value(item).numeric for item in row.rows[0]]
            if all(x and x.is_scalar and (x.is_real or node.operator == ".'") for x in types):
                node = s.MatrixLiteral([[item] for item in row.rows[0]])
    if not isinstance(node, s.MatrixLiteral) or node.braces or len(node.rows) < 2:
        return None
    if any(len(items) > 1 for items in node.rows) or len(set(map(len, shapes))) > 1:
        return None
    if any(role in ("linear", "derivB") for role, _ in scope.function.wanted):
        return None
    rows = [scope.value(items[0]) for items in node.rows]
    numbers = [row.numeric for row in rows if row.numeric]
    is_matrix_field = any(isinstance(length, int) for length in shapes[0][1:])
    any_rows = {("observe", (None, *shape[1:])) for shape in shapes}
    if len(numbers) < len(rows) or is_matrix_field or not all(_fits(x, any_rows) for x in numbers):
        return None
    kind = "real" if all(x.is_real for x in numbers) else "complex"
    return Code(f"[{', '.join(row.text for row in rows)}]", t.Numeric(None, kind))  # type: ignore[arg-type]


def _fits(type_: t.Numeric, wanted: set[tuple[str, Any]]) -> bool:
    if type_.is_scalar:
        return not any(role in ("boundfun", "project", "method") for role, _ in wanted)
    given = type_.shape
    for role, shape in wanted:
        if given is None or shape is None or len(given) != len(shape):
            return False
        if not _has_rows(given[0], shape[0], role):
            return False
        if not all(map(_broadcasts, given[1:], shape[1:])):
            return False
    return True


def _has_rows(ours: t.Length, theirs: t.Length, role: str) -> bool:
    if ours == theirs or role in ("observe", "expect", "output", "compare"):
        return True
    return role in _ONE_ROW_SERVES_ALL if ours == 1 else None in (ours, theirs)


def _broadcasts(ours: t.Length, theirs: t.Length) -> bool:
    """An unknown length passes, because the engine refuses a wrong one."""
    return t.is_one(ours) or theirs in (ours, None) or (ours is None and not t.is_one(theirs))
