"""NumPy's ufuncs on one real or complex element, in terms of the graph's operations."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from pyxspde.kernels.graph import POINTWISE, Graph, Node

# Larger powers are not worth multiplying out.
_LARGEST_POWER = 64


class Real:
    """A node with operators, and a method for each pointwise operation of the graph."""

    __slots__ = ("graph", "node")

    def __init__(self, graph: Graph, node: Node) -> None:
        self.graph = graph
        self.node = node

    def apply(self, op: str, *others: Any) -> Any:
        graph = self.graph
        nodes = (x.node if isinstance(x, Real) else graph.const(x) for x in others)
        return Real(graph, graph.apply(op, self.node, *nodes))

    def const(self, value: float) -> Any:
        return Real(self.graph, self.graph.const(value))

    @property
    def is_zero(self) -> bool:
        return self.node is self.graph.zero

    @property
    def value(self) -> float | None:
        """The number, if it is known while tracing."""
        if self.node.op == "scalar":
            return self.graph.scalars[self.node.attr]
        return self.node.attr if self.node.op == "const" else None

    def __gt__(self, other: float) -> Any:
        return self.const(other) < self

    def __getattr__(self, op: str) -> Any:
        if op not in POINTWISE:
            raise AttributeError(op)
        return functools.partial(self.apply, op)


_OPERATORS = {"add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide"}
_OPERATORS |= {"neg": "negative", "abs": "absolute", "lt": "less", "le": "less_equal"}
_OPERATORS |= {"and": "logical_and", "or": "logical_or", "xor": "logical_xor"}
for _name, _op in _OPERATORS.items():
    setattr(Real, f"__{_name}__", lambda x, *y, op=_op: x.apply(op, *y))
for _name in ("add", "sub", "mul", "truediv"):
    setattr(Real, f"__r{_name}__", lambda x, y, op=_OPERATORS[_name]: x.const(y).apply(op, x))


class Complex(NamedTuple):
    re: Any
    im: Any


def multiply(x: Any, y: Any) -> Any:
    """Return x y, with |z| |z| as re² + im²."""
    if x.node is y.node and x.node.op in ("hypot", "absolute"):
        parts: list[Any] = [Real(x.graph, arg) for arg in x.node.args]
        return sum(part * part for part in parts)
    return x * y


def divide(x: Any, y: Any) -> Any:
    """Return x / y. Halving is exact, and common in methods, so it becomes a product."""
    is_literal = y.node.op == "scalar" and y.graph.scalar_tags[y.node.attr] is None
    return x * 0.5 if is_literal and y.value == 2 else x / y


def _whole_power(x: Any, n: int, times: Callable[[Any, Any], Any]) -> Any:
    if n == 1:
        return x
    even = _whole_power(times(x, x), n // 2, times)
    return times(even, x) if n % 2 else even


def _by_products(x: Any, exponent: float | None, table: dict[str, Any]) -> Any:
    """Return a whole or half-whole power other than 0, or ``None`` for any other."""
    if not exponent or not abs(exponent) <= _LARGEST_POWER or (2 * exponent) % 1:
        return None
    whole, half = divmod(abs(exponent), 1)
    factors = [_whole_power(x, int(whole), table["multiply"])] if whole else []
    factors += [table["sqrt"](x)] if half else []
    result = functools.reduce(table["multiply"], factors)
    return result if exponent > 0 else table["reciprocal"](result)


def _power(x: Any, y: Any) -> Any:
    return x.const(1) if y.value == 0 else _by_products(x, y.value, REAL) or x.power(y)


def _remainder_is_opposite(x: Any, y: Any) -> Any:
    rest = x.fmod(y)
    return rest.not_equal(0) & ((y < 0) ^ (rest < 0))


def _floor_divide(x: Any, y: Any) -> Any:
    quotient = ((x - x.fmod(y)) / y).rint()
    return y.equal(0).select(x / y, _remainder_is_opposite(x, y).select(quotient - 1, quotient))


def _isnan(x: Any) -> Any:
    return x.not_equal(x)


def _log_add_exp(x: Any, y: Any) -> Any:
    return x.equal(y).select(x + math.log(2), x.maximum(y) + (-abs(x - y)).exp().log1p())


def _logit(x: Any) -> Any:
    near_half = abs(x - 0.5) < 0.2
    return near_half.select(2 * (2 * x - 1).arctanh(), (x / (1 - x)).log())


def _ignoring_nan(op: str) -> Callable[[Any, Any], Any]:
    return lambda x, y: _isnan(x).select(y, _isnan(y).select(x, x.apply(op, y)))


REAL: dict[str, Callable[..., Any]] = {
    **{op: lambda x, *y, op=op: x.apply(op, *y) for op in POINTWISE - {"select"}},
    **dict.fromkeys(["positive", "conjugate"], lambda x: x),
    **dict.fromkeys(["power", "float_power"], _power),
    **dict.fromkeys(["deg2rad", "radians"], lambda x: x * (math.pi / 180)),
    **dict.fromkeys(["rad2deg", "degrees"], lambda x: x * (180 / math.pi)),
    "multiply": multiply,
    "divide": divide,
    "square": lambda x: multiply(x, x),
    "reciprocal": lambda x: 1 / x,
    "fabs": abs,
    "greater": lambda x, y: y.less(x),
    "greater_equal": lambda x, y: y <= x,
    "sign": lambda x: (x > 0).select(1, (x < 0).select(-1, abs(x))),
    "signbit": lambda x: x.const(1).copysign(x) < 0,
    "heaviside": lambda x, y: (x > 0).select(1, (x < 0).select(0, x.equal(0).select(y, x))),
    "remainder": lambda x, y: _remainder_is_opposite(x, y).select(x.fmod(y) + y, x.fmod(y)),
    "floor_divide": _floor_divide,
    "fmin": _ignoring_nan("minimum"),
    "fmax": _ignoring_nan("maximum"),
    "isnan": _isnan,
    "isinf": lambda x: abs(x).equal(math.inf),
    "isfinite": lambda x: abs(x) < math.inf,
    "logaddexp": _log_add_exp,
    "expit": lambda x: 1 / (1 + (-x).exp()),
    "logit": _logit,
    "ndtr": lambda x: 0.5 * (-x * math.sqrt(0.5)).erfc(),
    "xlogy": lambda x, y: (x.equal(0) & y.equal(y)).select(0, x * y.log()),
}

BOOLEAN: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(["add", "maximum", "fmax", "bitwise_or", "logical_or"], lambda x, y: x | y),
    **dict.fromkeys(
        ["multiply", "minimum", "fmin", "bitwise_and", "logical_and"], lambda x, y: x & y
    ),
    **dict.fromkeys(["not_equal", "bitwise_xor", "logical_xor"], lambda x, y: x ^ y),
    **dict.fromkeys(["invert", "logical_not"], REAL["logical_not"]),
    **dict.fromkeys(["absolute", "floor", "ceil", "trunc"], REAL["positive"]),
    "equal": lambda x, y: (x ^ y).logical_not(),
    "less": lambda x, y: x.logical_not() & y,
    "less_equal": lambda x, y: x.logical_not() | y,
    "greater": lambda x, y: x & y.logical_not(),
    "greater_equal": lambda x, y: x | y.logical_not(),
}

# Where integers differ from the floats that hold them.
INTEGER: dict[str, Callable[..., Any]] = REAL | {
    "floor_divide": lambda x, y: y.equal(0).select(0, _floor_divide(x, y)),
    "remainder": lambda x, y: y.equal(0).select(0, REAL["remainder"](x, y)),
    "fmod": lambda x, y: y.equal(0).select(0, x.fmod(y)),
    "reciprocal": lambda x: (1 / x).trunc(),
}


def _times(z: Complex, w: Complex) -> Complex:
    cross = z.re * w.im, z.im * w.re
    # The product of z and its conjugate is real.
    cancels = cross[0].node is (-cross[1]).node
    return Complex(z.re * w.re - z.im * w.im, z.re.const(0) if cancels else cross[0] + cross[1])


def _over(z: Complex, w: Complex) -> Complex:
    """Divide by Smith's method, which squares nothing and so does not overflow early."""
    if w.im.is_zero:
        return Complex(divide(z.re, w.re), divide(z.im, w.re))
    if w.re.is_zero:
        return Complex(divide(z.im, w.im), -divide(z.re, w.im))
    flat = abs(w.im) <= abs(w.re)
    large, small = flat.select(w.re, w.im), flat.select(w.im, w.re)
    first, second = flat.select(z.re, z.im), flat.select(z.im, z.re)
    ratio = large.equal(0).select(0, small / large)
    scale = 1 / (large + small * ratio)
    im = (second - first * ratio) * scale
    return Complex((first + second * ratio) * scale, flat.select(im, -im))


def _modulus(z: Complex) -> Any:
    return abs(z.re + z.im) if z.re.is_zero or z.im.is_zero else z.re.hypot(z.im)


def _sqrt(z: Complex) -> Complex:
    if z.im.is_zero:
        root, is_negative = abs(z.re).sqrt(), z.re < 0
        return Complex(is_negative.select(0, root), is_negative.select(root, 0))
    large = (0.5 * abs(z.re) + 0.5 * _modulus(z)).sqrt()
    small = large.equal(0).select(0, 0.5 * abs(z.im) / large)
    left = z.re < 0
    return Complex(left.select(small, large), left.select(large, small).copysign(z.im))


def _exp(z: Complex) -> Complex:
    return Complex(z.re.exp() * z.im.cos(), z.re.exp() * z.im.sin())


def _expm1(z: Complex) -> Complex:
    half = (z.im * 0.5).sin()
    return Complex(z.re.expm1() * z.im.cos() - 2 * (half * half), _exp(z).im)


def _log(z: Complex) -> Complex:
    return Complex(_modulus(z).log(), z.im.arctan2(z.re))


def _complex_power(z: Complex, w: Complex) -> Complex:
    if w.im.is_zero and w.re.value == 0:
        return Complex(z.re.const(1), w.im)
    result = _by_products(z, w.re.value if w.im.is_zero else None, COMPLEX)
    if result is not None:
        return result
    result, vanishes = _exp(_times(w, _log(z))), _modulus(z).equal(0)
    at_zero = (w.re > 0).select(0, _modulus(w).equal(0).select(1, math.nan))
    return Complex(vanishes.select(at_zero, result.re), vanishes.select(0 * at_zero, result.im))


def _tanh(z: Complex) -> Complex:
    """Return (t + i u) / (1 + i t u), with t = tanh re and u = tan im."""
    t, u, cosh = z.re.tanh(), z.im.tan(), z.re.cosh()
    norm = 1 + (t * u) * (t * u)
    return Complex(t * (1 + u * u) / norm, u / (cosh * cosh) / norm)


def _roots(z: Complex) -> tuple[Complex, Complex]:
    """Return the conjugate of √(1 - z), and √(1 + z), for Kahan's inverse functions."""
    return _sqrt(Complex(1 - z.re, z.im)), _sqrt(Complex(1 + z.re, z.im))


def _arcsin(z: Complex) -> Complex:
    s, t = _roots(z)
    return Complex(z.re.arctan2(s.re * t.re + s.im * t.im), _times(s, t).im.arcsinh())


def _arccos(z: Complex) -> Complex:
    s, t = _roots(z)
    return Complex(2 * s.re.arctan2(t.re), -_times(s, t).im.arcsinh())


def _arccosh(z: Complex) -> Complex:
    angle = _arccos(z)
    return Complex(abs(angle.im), angle.re.copysign(z.im))


def _arctanh(z: Complex) -> Complex:
    x, y = abs(z.re), z.im
    re = 0.25 * (4 * x / ((1 - x) * (1 - x) + y * y)).log1p()
    return Complex(re.copysign(z.re), 0.5 * (2 * y).arctan2((1 - x) * (1 + x) - y * y))


def _mirrored(function: Callable[[Complex], Complex]) -> Callable[[Complex], Complex]:
    """Turn an odd function into its hyperbolic or circular twin, by exchanging the parts."""
    return lambda z: Complex(*function(Complex(z.im, z.re))[::-1])


def _scaled(z: Complex, factor: Any) -> Complex:
    return Complex(z.re * factor, z.im * factor)


def _sign(z: Complex) -> Complex:
    length = _modulus(z).equal(0).select(1, _modulus(z))
    return Complex(z.re / length, z.im / length)


def _before(z: Complex, w: Complex, op: str) -> Any:
    """Order as NumPy does: by real part, then by imaginary part."""
    ordered = z.im.equal(z.im) & w.im.equal(w.im)
    return ((z.re < w.re) & ordered) | (z.re.equal(w.re) & z.im.apply(op, w.im))


def _first_if(condition: Any, z: Complex, w: Complex) -> Complex:
    condition = condition | _isnan(z.re) | _isnan(z.im)
    return Complex(condition.select(z.re, w.re), condition.select(z.im, w.im))


def _sin(z: Complex) -> Complex:
    return Complex(z.re.sin() * z.im.cosh(), z.re.cos() * z.im.sinh())


COMPLEX: dict[str, Callable[..., Any]] = {
    "add": lambda z, w: Complex(z.re + w.re, z.im + w.im),
    "subtract": lambda z, w: Complex(z.re - w.re, z.im - w.im),
    "multiply": _times,
    "divide": _over,
    "negative": lambda z: Complex(-z.re, -z.im),
    "positive": lambda z: z,
    "conjugate": lambda z: Complex(z.re, -z.im),
    "square": lambda z: _times(z, z),
    "reciprocal": lambda z: _over(Complex(z.re.const(1), z.re.const(0)), z),
    "absolute": _modulus,
    "sign": _sign,
    "rint": lambda z: Complex(z.re.rint(), z.im.rint()),
    "sqrt": _sqrt,
    "power": _complex_power,
    "float_power": _complex_power,
    "exp": _exp,
    "exp2": lambda z: _exp(_scaled(z, math.log(2))),
    "expm1": _expm1,
    "log": _log,
    "log2": lambda z: _scaled(_log(z), 1 / math.log(2)),
    "log10": lambda z: _scaled(_log(z), 1 / math.log(10)),
    "log1p": lambda z: _log(Complex(1 + z.re, z.im)),
    "sin": _sin,
    "cos": lambda z: Complex(z.re.cos() * z.im.cosh(), -(z.re.sin() * z.im.sinh())),
    "tan": _mirrored(_tanh),
    "sinh": _mirrored(_sin),
    "cosh": lambda z: Complex(z.re.cosh() * z.im.cos(), z.re.sinh() * z.im.sin()),
    "tanh": _tanh,
    "arcsin": _arcsin,
    "arccos": _arccos,
    "arctan": _mirrored(_arctanh),
    "arcsinh": _mirrored(_arcsin),
    "arccosh": _arccosh,
    "arctanh": _arctanh,
    "equal": lambda z, w: z.re.equal(w.re) & z.im.equal(w.im),
    "not_equal": lambda z, w: z.re.not_equal(w.re) | z.im.not_equal(w.im),
    "less": lambda z, w: _before(z, w, "less"),
    "less_equal": lambda z, w: _before(z, w, "less_equal"),
    "greater": lambda z, w: _before(w, z, "less"),
    "greater_equal": lambda z, w: _before(w, z, "less_equal"),
    "minimum": lambda z, w: _first_if(_before(z, w, "less_equal"), z, w),
    "maximum": lambda z, w: _first_if(_before(w, z, "less_equal"), z, w),
    "isnan": lambda z: _isnan(z.re) | _isnan(z.im),
    "isinf": lambda z: REAL["isinf"](z.re) | REAL["isinf"](z.im),
    "isfinite": lambda z: REAL["isfinite"](z.re) & REAL["isfinite"](z.im),
}
