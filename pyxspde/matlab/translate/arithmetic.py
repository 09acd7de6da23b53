"""Operators. They become Python's where the shapes are known to line up, and helpers otherwise."""

import operator
from typing import Any

import attrs

from pyxspde.matlab.reading import syntax as s
from pyxspde.matlab.translate import code as c
from pyxspde.matlab.translate import types as t
from pyxspde.matlab.translate.code import Code
from pyxspde.matlab.translate.scope import FunctionScope, helper, translate
from pyxspde.matlab.translate.types import Length, Numeric, escape

_HELPERS = {
    **{"+": "plus", "-": "minus", ".*": "times", "./": "rdivide", ".\\": "ldivide", ".^": "power"},
    **{"*": "mtimes", "/": "mrdivide", "\\": "mldivide", "^": "mpower", "&": "and_", "|": "or_"},
    **{"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq", "~=": "ne"},
}
_ARITHMETIC = {
    "+": ("+", c.SUM, operator.add),
    "-": ("-", c.SUM, operator.sub),
    ".*": ("*", c.PRODUCT, operator.mul),
    "./": ("/", c.PRODUCT, operator.truediv),
}
_COMPARISONS = {"<": "<", "<=": "<=", ">": ">", ">=": ">=", "==": "==", "~=": "!="}


def aligned(left: Code, right: Code) -> tuple[Code, Code, Numeric] | None:
    """Return operands that NumPy broadcasts as MATLAB would, and the layout of their result."""
    a, b = left.numeric, right.numeric
    if a is None or b is None:
        return None
    if a.is_scalar or b.is_scalar:
        return left, right, (b if a.is_scalar else a).but()
    if a.shape is None or b.shape is None:
        return None
    flat = a if a.flat else b if b.flat else None
    for shape, is_flat in ((a.shape, a.flat), (b.shape, b.flat)):
        same_fold = flat is not None and is_flat and shape[1:] == (flat.shape or ())[1:]
        if flat is not None and not same_fold and not all(map(t.is_one, shape[1:])):
            return None
    rank = max(len(a.shape), len(b.shape))
    left, right = (
        Code(f"{code.at(c.ATOM)}[...{', None' * (rank - len(shape))}]", code.type)
        if len(shape) < rank
        else code
        for code, shape in ((left, a.shape), (right, b.shape))
    )
    first, second = ((*shape, *[1] * (rank - len(shape))) for shape in (a.shape, b.shape))
    shape = tuple(map(_broadcast, first, second))
    return left, right, Numeric(shape, dropped=a.dropped and b.dropped, flat=flat is not None)


def _broadcast(a: Length, b: Length) -> Length:
    if a == b or b == 1:
        return a
    return b if t.is_one(a) else a if t.is_one(b) else None


def as_number(code: Code) -> Code:
    """Return a logical value as 0 or 1, for NumPy would keep it logical."""
    type_ = code.numeric
    if type_ is None or type_.kind != "bool":
        return code
    return Code(f"1.0 * {code.at(c.SIGN)}", type_.but(kind="real"), c.PRODUCT)


def real_part(code: Code) -> Code:
    type_ = code.numeric
    if type_ is None or type_.is_real:
        return code
    return Code(f"{code.at(c.ATOM)}.real", type_.but(kind="real"))


def _folded(function: Any, a: Numeric, b: Numeric) -> Any:
    if not (a.is_scalar and b.is_scalar) or a.value is None or b.value is None:
        return None
    try:
        value = function(a.value, b.value)
    except (ArithmeticError, ValueError):
        return None
    return value if abs(value) < 2**53 else None


def _typed(layout: Numeric, kind: t.Kind, sign: int, value: Any = None) -> Numeric:
    if value is not None and kind != "complex" and not isinstance(value, complex):
        sign = t.number(value).sign
    kind = "real" if kind == "int" and not layout.is_scalar else kind
    return layout.but(kind=kind, sign=sign if kind != "complex" else t.ANY_SIGN, value=value)


def _sign(symbol: str, a: Numeric, b: Numeric) -> int:
    lowest = min(a.sign, b.sign)
    return (
        t.ANY_SIGN if symbol == "-" else max(a.sign, b.sign) if symbol == "+" and lowest else lowest
    )


def _are_texts(*codes: Code) -> bool:
    return all(isinstance(code.type, t.TextType) for code in codes)


def _by_helper(symbol: str, left: Code, right: Code) -> Code:
    a, b = left.numeric, right.numeric
    if symbol in _COMPARISONS or symbol in "&|":
        type_: t.Type = Numeric(None, "bool", t.NOT_NEGATIVE)
    elif a and b and a.is_real and b.is_real and "^" not in symbol:
        type_ = Numeric(None, "real", _sign(symbol, a, b) if symbol in _ARITHMETIC else t.ANY_SIGN)
    elif symbol == "+" and any(x.text.startswith("ml.String(") for x in (left, right)):
        type_ = t.TextType(is_string=True) if _are_texts(left, right) else t.UNKNOWN
    else:
        type_ = t.NUMBERS if symbol != "+" or (a and b) else t.UNKNOWN  # It also joins strings.
    if symbol == "+" and left.is_sum:
        escape(right.type)
        return Code(f"{left.text[:-1]}, {c.canonical(right).text})", type_, is_sum=True)
    return attrs.evolve(helper(_HELPERS[symbol], [left, right], type_), is_sum=symbol == "+")


def _elementwise(symbol: str, left: Code, right: Code) -> Code | None:
    if all(code.numeric and code.numeric.kind == "bool" for code in (left, right)):
        left = as_number(left)
    if (operands := aligned(left, right)) is None:
        return None
    left, right, layout = operands
    a, b = left.numeric, right.numeric
    assert a and b
    python, precedence, function = _ARITHMETIC[symbol]
    kind = t.wider_kind(a, b)
    kind = "real" if kind == "int" and symbol == "./" else kind
    type_ = _typed(layout, kind, _sign(symbol, a, b), _folded(function, a, b))
    may_be_python = all(x.is_scalar or x.shape is None for x in (a, b))
    if symbol == "./" and may_be_python and not (b.value or b.sign == t.POSITIVE):
        return Code(c.call("np.divide", left, right), type_)  # Python would refuse to give Inf.
    return Code(f"{left.at(precedence)} {python} {right.at(precedence + 1)}", type_, precedence)


def _power(*given: Code) -> Code | None:
    if (operands := aligned(*map(as_number, given))) is None:
        return None
    left, right, layout = operands
    a, b = left.numeric, right.numeric
    assert a and b
    exponent = t.whole_value(b)
    is_whole = exponent is not None or b.kind == "int"
    is_safe = (is_whole and (b.sign > 0 or a.shape or a.value)) or a.sign == t.POSITIVE
    if not (is_safe or (a.sign and b.is_real and (b.sign or a.shape))):
        result = helper("power", given, t.NUMBERS)
        return Code(result.text, layout.but(kind="complex", sign=0)) if layout.is_scalar else result
    value, kind = (
        _folded(lambda x, y: x**y if abs(y) < 64 else float(x) ** y, a, b),
        t.wider_kind(a, b),
    )
    base = left.at(c.ATOM)
    if kind == "int" and not isinstance(value, int):
        kind = "real"
        if exponent is None or exponent > 3:  # Python's exact integers could grow without bound.
            base = f"{base}.0" if base.isdigit() else f"float({left.text})"
    is_even = exponent is not None and exponent % 2 == 0
    type_ = _typed(layout, kind, max(a.sign, t.NOT_NEGATIVE * is_even), value)
    return Code(f"{base} ** {right.at(c.SIGN)}", type_, c.POWER)


def _product(left: Code, right: Code) -> Code | None:
    a, b = left.numeric, right.numeric
    if a is None or b is None:
        return None
    if a.is_single or b.is_single:
        return _elementwise(".*", left, right) or _by_helper(".*", left, right)
    if not (a.shape and b.shape and len(a.shape) == 2 and (len(b.shape) == 2 or b.flat)):
        return None
    if t.is_one(a.shape[1]) and b.shape[0] == 1:
        return _elementwise(".*", left, right)
    if a.shape[1] != b.shape[0] or a.shape[1] is None or "bool" in (a.kind, b.kind):
        return None
    type_ = Numeric((a.shape[0], *b.shape[1:]), t.wider_kind(a, b), dropped=a.dropped, flat=b.flat)
    if b.flat:
        return Code(c.call("np.tensordot", left, right, "1"), type_)
    return Code(f"{left.at(c.PRODUCT)} @ {right.at(c.SIGN)}", type_, c.PRODUCT)


def _logical(symbol: str, left: Code, right: Code) -> Code | None:
    if symbol in ("<", "<=", ">", ">="):
        left, right = real_part(left), real_part(right)
    if (operands := aligned(left, right)) is None:
        return None
    left, right, layout = operands
    type_ = layout.but(kind="bool", sign=t.NOT_NEGATIVE)
    if symbol in _COMPARISONS:
        text = f"{left.at(c.BIT_OR)} {_COMPARISONS[symbol]} {right.at(c.BIT_OR)}"
        return Code(text, type_, c.COMPARISON)
    if any(code.numeric and code.numeric.kind != "bool" for code in (left, right)):
        return None
    precedence = c.BIT_AND if symbol == "&" else c.BIT_OR
    return Code(f"{left.at(precedence)} {symbol} {right.at(precedence + 1)}", type_, precedence)


def binary(symbol: str, left: Code, right: Code) -> Code:
    a, b = left.numeric, right.numeric
    if symbol == "/" and b and b.is_single:
        symbol = "./"
    elif symbol == "^" and a and b and a.is_single and b.is_single:
        symbol = ".^"
    plain = None
    if symbol in _ARITHMETIC:
        plain = _elementwise(symbol, left, right)
    elif symbol == ".^":
        plain = _power(left, right)
    elif symbol == "*":
        plain = _product(left, right)
    elif symbol in _COMPARISONS or symbol in "&|":
        plain = _logical(symbol, left, right)
    return plain or _by_helper(symbol, left, right)


@translate.register
def _binary(node: s.Binary, scope: FunctionScope) -> Code:
    if node.operator in ("&&", "||"):
        return condition(node, scope)
    # Long sums lean to the left, so they are walked in a loop.
    chain: list[s.Binary] = []
    first: s.SyntaxNode = node
    while isinstance(first, s.Binary) and first.operator not in ("&&", "||"):
        chain.append(first)
        first = first.left
    result = scope.value(first)
    for link in reversed(chain):
        result = binary(link.operator, result, scope.value(link.right))
    return result


@translate.register
def _unary(node: s.Unary, scope: FunctionScope) -> Code:
    if node.operator in ("'", ".'"):
        return _transposed(node, scope)
    operand = scope.value(node.operand)
    type_ = operand.numeric
    if node.operator == "~":
        if type_ is None:
            return helper("not_", [operand], Numeric(None, "bool", t.NOT_NEGATIVE))
        return Code(c.call("np.logical_not", operand), type_.but(kind="bool", sign=t.NOT_NEGATIVE))
    if type_ is None:
        return helper("uminus" if node.operator == "-" else "uplus", [operand], t.NUMBERS)
    operand = as_number(operand)
    assert operand.numeric
    if node.operator == "+":
        return operand
    value = -type_.value if type_.is_scalar and type_.value is not None else None
    text = operand.at(c.POWER)
    return Code(
        f"-{text}", _typed(operand.numeric, operand.numeric.kind, t.ANY_SIGN, value), c.SIGN
    )


def _transposed(node: s.Unary, scope: FunctionScope) -> Code:
    inner = node.operand
    operand = scope.value(inner)
    type_ = operand.numeric
    if type_ is None or not (type_.is_scalar or len(type_.shape or ()) == 2):
        result = type_.but(shape=None, dropped=False, flat=False) if type_ else t.UNKNOWN
        return helper("ctranspose" if node.operator == "'" else "transpose", [operand], result)
    text = operand.at(c.ATOM)
    if node.operator == "'" and not type_.is_real:
        text = c.call("np.conj", operand)
    elif (
        type_.is_row
        and isinstance(inner, s.MatrixLiteral)
        and operand.text.startswith("np.array([")
    ):
        return scope.value(s.MatrixLiteral([[item] for item in inner.rows[0]], line=node.line))
    if not type_.shape:
        return Code(text, type_.but())
    turned = type_.but(shape=type_.shape[::-1], dropped=False)
    return Code(text + ("[:, None]" if type_.dropped else ".T"), turned)


def condition(node: s.SyntaxNode, scope: FunctionScope) -> Code:
    """Translate an expression as ``if`` reads it, to a Python truth value."""
    if isinstance(node, s.Binary) and node.operator in ("&&", "||", "&", "|"):
        first = scope.value(node.left) if len(node.operator) == 1 else None
        # MATLAB also cuts a single & or | short in a condition, when the left side is a scalar.
        if first is None or (first.numeric and first.numeric.is_scalar):
            word, precedence = ("and", c.AND) if "&" in node.operator else ("or", c.OR)
            sides = (
                (_truth(first) if first else condition(node.left, scope)),
                condition(node.right, scope),
            )
            texts = (
                side.at(c.NOT if side.precedence != precedence else precedence) for side in sides
            )
            return Code(f" {word} ".join(texts), t.FLAG, precedence)
        return _truth(binary(node.operator, first, scope.value(node.right)))
    code = scope.value(node)
    if (
        isinstance(node, s.Unary)
        and node.operator == "~"
        and code.numeric
        and code.numeric.is_scalar
    ):
        return Code(f"not {condition(node.operand, scope).at(c.BIT_OR)}", t.FLAG, c.NOT)
    return _truth(code)


def _truth(code: Code) -> Code:
    if code.numeric is None or not code.numeric.is_scalar:
        return helper("truth", [code], t.FLAG)
    return (
        code
        if code.numeric.kind == "bool"
        else Code(f"{code.at(c.BIT_OR)} != 0", t.FLAG, c.COMPARISON)
    )
