"""Forward differentiation of a graph."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from pyxspde.kernels.gathers import regathered
from pyxspde.kernels.graph import IN_TABLE, TRANSFORMS, Graph, Node, live_nodes
from pyxspde.kernels.tracing.formulas import Real


def _unless_still(dx: Any, change: Any) -> Any:
    """Take 0 × ∞ as 0, so that √max(x, 0) has a derivative where it does not move."""
    return dx if dx.is_zero else dx.equal(0).select(0, change)


def _singular(slope: Callable[..., Any]) -> Callable[..., Any]:
    return lambda y, x, dx: _unless_still(dx, dx * slope(y, x))


def _power(z: Any, x: Any, y: Any, dx: Any, dy: Any) -> Any:
    by_exponent = z.equal(0).select(0, dy * z * x.log())
    return _unless_still(dx, dx * y * x.power(y - 1)) + _unless_still(dy, by_exponent)


def _gaussian(x: Any) -> Any:
    return 2 / math.sqrt(math.pi) * (-(x * x)).exp()


# Each rule takes the result, the arguments, and their changes.
_RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(["floor", "ceil", "rint", "trunc", *IN_TABLE], lambda y, x, dx: x.const(0)),
    "negative": lambda y, x, dx: -dx,
    "absolute": lambda y, x, dx: (x < 0).select(-dx, dx),
    "sqrt": lambda y, x, dx: _unless_still(dx, 0.5 * dx / y),
    "cbrt": _singular(lambda y, x: 1 / (3 * y * y)),
    "exp": lambda y, x, dx: dx * y,
    "exp2": lambda y, x, dx: dx * y * math.log(2),
    "expm1": lambda y, x, dx: dx * x.exp(),
    "log": lambda y, x, dx: dx / x,
    "log2": lambda y, x, dx: dx / (x * math.log(2)),
    "log10": lambda y, x, dx: dx / (x * math.log(10)),
    "log1p": lambda y, x, dx: dx / (1 + x),
    "erf": lambda y, x, dx: dx * _gaussian(x),
    "erfc": lambda y, x, dx: -dx * _gaussian(x),
    "sin": lambda y, x, dx: dx * x.cos(),
    "cos": lambda y, x, dx: -dx * x.sin(),
    "tan": lambda y, x, dx: dx * (1 + y * y),
    "arcsin": _singular(lambda y, x: 1 / (1 - x * x).sqrt()),
    "arccos": _singular(lambda y, x: -1 / (1 - x * x).sqrt()),
    "arctan": lambda y, x, dx: dx / (1 + x * x),
    "sinh": lambda y, x, dx: dx * x.cosh(),
    "cosh": lambda y, x, dx: dx * x.sinh(),
    "tanh": lambda y, x, dx: dx * (1 - y * y),
    "arcsinh": lambda y, x, dx: dx / x.hypot(1),
    "arccosh": _singular(lambda y, x: 1 / (x * x - 1).sqrt()),
    "arctanh": lambda y, x, dx: dx / (1 - x * x),
    "add": lambda z, x, y, dx, dy: dx + dy,
    "subtract": lambda z, x, y, dx, dy: dx - dy,
    "multiply": lambda z, x, y, dx, dy: dx * y + x * dy,
    "divide": lambda z, x, y, dx, dy: _unless_still(dx - z * dy, (dx - z * dy) / y),
    "minimum": lambda z, x, y, dx, dy: (x < y).select(dx, dy),
    "maximum": lambda z, x, y, dx, dy: (y < x).select(dx, dy),
    "copysign": lambda z, x, y, dx, dy: z.equal(x).select(dx, -dx),
    "power": _power,
    "arctan2": lambda z, x, y, dx, dy: _unless_still(
        y * dx - x * dy, (y * dx - x * dy) / (x * x + y * y)
    ),
    "hypot": lambda z, x, y, dx, dy: z.equal(0).select(0, (x * dx + y * dy) / z),
    "fmod": lambda z, x, y, dx, dy: dx - dy * (x / y).trunc(),
    "select": lambda z, c, x, y, dc, dx, dy: c.select(dx, dy),
}


def jvp(
    graph: Graph,
    values: Sequence[Node],
    direction: Mapping[Node, Node],
    held: Collection[Node] = (),
) -> list[Node]:
    """Return Σᵢ (∂ value / ∂ inputᵢ) ``direction[inputᵢ]`` for each value, ignoring jumps.

    The nodes that are ``held`` count as inputs, whatever they are computed from.
    """
    zero = graph.zero
    change: dict[Node, Any] = {}
    for node in live_nodes(values):
        changes = [change[arg] for arg in node.args]
        if node.is_bool or node in held or all(dx is zero for dx in changes):
            change[node] = direction.get(node, zero)
        elif node.op in _RULES:
            operands = (Real(graph, x) for x in (node, *node.args, *changes))
            change[node] = _RULES[node.op](*operands).node
        elif node.op == "reduce" and node.attr[0] != "sum":
            change[node] = _change_of_extreme(graph, node, changes[0])
        else:
            change[node] = like(graph, node, changes, node.attr)
    return [change[value] for value in values]


def _change_of_extreme(graph: Graph, node: Node, dx: Node) -> Node:
    """Return the mean change at the sites where a maximum or minimum is reached."""
    reached = graph.as_float(graph.apply("equal", node, node.args[0]))
    terms = graph.apply("multiply", reached, dx), reached
    return graph.apply("divide", *(like(graph, node, [x], ("sum", node.attr[1])) for x in terms))


def like(graph: Graph, node: Node, args: Sequence[Any], attr: Any) -> Any:
    """Apply a node's operation to other arguments. A transform gives the list of its parts."""
    if node.op == "part":
        return args[0][attr]
    if node.op in TRANSFORMS:
        axes = attr[0] if node.op == "fourier" else range(len(node.sites))
        return graph.transform(node.op, tuple(args), attr, {n: node.sites[n] for n in axes})
    if node.op == "take":
        return graph.take(args[0], *attr)
    if node.op == "gather":
        return regathered(graph, node, args)
    if node.op == "product":
        axis, matrix = attr
        return graph.product(matrix, axis, args[0])
    if node.op == "reduce":
        return graph.reduce(attr[0], args[0], {n: node.args[0].sites[n] for n in attr[1]})
    return graph.apply(node.op, *args)
