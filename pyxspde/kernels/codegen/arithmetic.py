"""Cheaper arithmetic that changes results by rounding alone."""

from collections import Counter
from collections.abc import Sequence

from pyxspde.kernels.codegen.rewriting import rebuild, same_shape, users_of
from pyxspde.kernels.graph import COMPARISONS, Graph, Node, live_nodes

# These jump, or end their domain, at values that formulas often hit exactly.
_EDGED = COMPARISONS | {"floor", "ceil", "rint", "trunc", "fmod", "copysign", "arctan2", "lookup"}
_EDGED |= {"sqrt", "log", "log2", "log10", "log1p", "power"}
_EDGED |= {"arcsin", "arccos", "arccosh", "arctanh"}
# How many operations before such a function are rounded just as NumPy rounds them.
_EXACT_DEPTH = 4
# Numbers within this factor of 1 can be multiplied and inverted without leaving the range.
_MODERATE = 1e100


def cheapen(graph: Graph, values: Sequence[Node]) -> list[Node]:
    """Gather constant factors, fuse multiplications with additions, and mark lone sines."""
    for rewrite in (_mark_lone_sines, _merge_numbers, _share_factors, _merge_numbers, _fuse):
        values = rewrite(graph, values)
    return list(values)


def _adjustable(values: Sequence[Node]) -> set[Node]:
    """Return the nodes whose rounding may change: those of paths, unless an edge is near."""
    exact: dict[Node, int] = {}
    nodes = live_nodes(values)
    for node in reversed(nodes):
        depth = _EXACT_DEPTH if node.op in _EDGED else exact.get(node, 0) - 1
        if depth > 0:
            for arg in node.args:
                exact[arg] = max(depth, exact.get(arg, 0))
    return {node for node in nodes if node.per_path and node not in exact}


def _mark_lone_sines(graph: Graph, values: Sequence[Node]) -> list[Node]:
    """Give a cheaper form to each sine or cosine that is the only one of its argument."""
    circular = [node for node in live_nodes(values) if node.op in ("sin", "cos", "tan")]
    counts = Counter(node.args for node in circular)
    lone = {node for node in circular if node.op != "tan" and counts[node.args] == 1}
    if not lone:
        return list(values)
    lone &= _adjustable(values)

    def rule(node: Node, args: tuple[Node, ...]) -> Node | None:
        if node not in lone:
            return None
        return graph.node(f"lone_{node.op}", args, node.attr, node.sites, node.per_path)

    return rebuild(graph, values, rule)


def _number(graph: Graph, node: Node) -> float | None:
    """Return the value of a constant of moderate size."""
    if node.op not in ("scalar", "const"):
        return None
    value = graph.scalars[node.attr] if node.op == "scalar" else node.attr
    return value if value == 0 or 1 / _MODERATE < abs(value) < _MODERATE else None


def _scaling(graph: Graph, op: str, args: tuple[Node, ...]) -> tuple[Node, float, Node] | None:
    """Return (c, its value, x) if an operation is c x with a constant c."""
    if op == "multiply":
        for factor, other in (args, args[::-1]):
            if (value := _number(graph, factor)) is not None:
                return factor, value, other
    return None


def _merge_numbers(graph: Graph, values: Sequence[Node]) -> list[Node]:
    """Turn x / c into (1/c) x, and b (c x) into (b c) x."""
    adjustable = _adjustable(values)

    def rule(node: Node, args: tuple[Node, ...]) -> Node | None:
        if node not in adjustable:
            return None
        op = node.op
        # Tags keep new slots apart, so that the structure does not depend on their values.
        if op == "divide" and (divisor := _number(graph, args[1])):
            op, args = "multiply", (args[0], graph.scalar(1 / divisor, ("inverse", args[1].id)))
        outer = _scaling(graph, op, args)
        if outer is None:
            return None
        factor, value, scaled = outer
        if inner := _scaling(graph, scaled.op, scaled.args):
            factor = graph.scalar(value * inner[1], ("product", factor.id, inner[0].id))
            scaled = inner[2]
        return graph.apply("multiply", factor, scaled)

    return rebuild(graph, values, rule)


def _share_factors(graph: Graph, values: Sequence[Node]) -> list[Node]:
    """Turn c (w x) and c (w y) into (c w) x and (c w) y, as in the iterations of a step."""
    users = users_of(values)
    products: dict[Node, tuple[Node, Node]] = {}
    for node in _adjustable(values):
        scaling = _scaling(graph, node.op, node.args)
        if scaling and scaling[2].op == "multiply" and len(users[scaling[2]]) == 1:
            products[node] = scaling[0], scaling[2]
    counts = Counter((c, w) for c, product in products.values() for w in set(product.args))

    def rule(node: Node, args: tuple[Node, ...]) -> Node | None:
        if node not in products:
            return None
        factor, before = products[node]
        shared = max((0, 1), key=lambda n: counts[factor, before.args[n]])
        if counts[factor, before.args[shared]] < 2 or before in products:
            return None
        operands = args[node.args.index(before)].args
        scaled = graph.apply("multiply", factor, operands[shared])
        return graph.apply("multiply", scaled, operands[1 - shared])

    return rebuild(graph, values, rule)


def _fuse(graph: Graph, values: Sequence[Node]) -> list[Node]:
    """Make "fma" nodes: ±x y ± z, with the two signs as attribute."""
    users, adjustable = users_of(values), _adjustable(values)

    def rule(node: Node, args: tuple[Node, ...]) -> Node | None:
        if node.op not in ("add", "subtract") or node not in adjustable:
            return None
        signs = (1, 1 if node.op == "add" else -1)
        # The later product is the more likely to be on the critical path.
        for n in sorted((0, 1), key=lambda n: -node.args[n].id):
            alone = len(users[node.args[n]]) == 1
            if args[n].op == "multiply" and alone and same_shape(args[n], node):
                operands = (*args[n].args, args[1 - n])
                attr = (signs[n], signs[1 - n])
                return graph.node("fma", operands, attr, node.sites, node.per_path)
        return None

    return rebuild(graph, values, rule)
