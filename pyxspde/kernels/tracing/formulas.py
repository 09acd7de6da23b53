"""NumPy's ufuncs on one real element, in terms of the graph's operations."""

import functools
import math
from collections.abc import Callable
from typing import Any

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


def by_products(x: Any, exponent: float | None, table: dict[str, Any]) -> Any:
    """Return a whole or half-whole power other than 0, or ``None`` for any other."""
    if not exponent or not abs(exponent) <= _LARGEST_POWER or (2 * exponent) % 1:
        return None
    whole, half = divmod(abs(exponent), 1)
    factors = [_whole_power(x, int(whole), table["multiply"])] if whole else []
    factors += [table["sqrt"](x)] if half else []
    result = functools.reduce(table["multiply"], factors)
    return result if exponent > 0 else table["reciprocal"](result)


def _power(x: Any, y: Any) -> Any:
    return x.const(1) if y.value == 0 else by_products(x, y.value, REAL) or x.power(y)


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
