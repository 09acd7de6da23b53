"""Reading a traced matrix as Σ cₖ Mₖ, with constant matrices and numbers that may vary in time.

Its product with a field is then a sum of products with constant matrices, which are several times
quicker than a product element by element, and need no array of the matrix's size for each path.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from pyxspde.kernels.gathers import origins
from pyxspde.kernels.graph import Graph, Node, live_nodes
from pyxspde.kernels.interpreter import Interpreter
from pyxspde.kernels.tracing.tracer import Tracer

# With more terms, the product element by element is no slower.
MOST_TERMS = 8

# The coefficient of each table. The node 1 stands for a table of ones.
_Terms = dict[Node, Node]


def constant_terms(matrix: Tracer) -> list[tuple[Tracer, np.ndarray]] | None:
    """Return the pairs (cₖ, Mₖ), or ``None`` if the array is no such sum."""
    graph, parts = matrix.graph, matrix.parts()
    if parts[0].size > 1 or any(len(runs) > 1 for runs in matrix.layout):
        return None
    by_part = [_terms_of(graph, graph.settled(part.item())) for part in parts]
    sums = [terms for terms in by_part if terms is not None]
    tables = dict.fromkeys(itertools.chain(*sums))
    if len(sums) < len(parts) or not 0 < len(tables) <= MOST_TERMS * len(parts):
        return None
    if not all(np.isfinite(graph.value_of(table)).all() for table in tables):
        return None
    axes = [runs[0].axis for runs in matrix.layout if runs]
    order = axes + [axis for axis in range(graph.space_dims) if axis not in axes]

    def pair(table: Node) -> tuple[Tracer, np.ndarray]:
        nodes = [np.array(terms.get(table, graph.zero), object) for terms in sums]
        values = _values(graph, table).transpose(order)
        lengths = iter(values.shape)
        values = values.reshape([next(lengths) if runs else 1 for runs in matrix.layout])
        coefficient = Tracer(matrix.trace, nodes, (), complex if len(nodes) > 1 else float)
        return coefficient, np.broadcast_to(values, matrix.shape)

    return [pair(table) for table in tables]


def _terms_of(graph: Graph, root: Node) -> _Terms | None:
    if root.per_path:
        return None
    found: dict[Node, _Terms] = {}
    varying: set[Node] = set()

    def terms_of(node: Node) -> _Terms | None:
        if node.sites == graph.uniform:
            return {} if node is graph.zero else {graph.one: node}
        if node not in varying:
            table = node if node.op == "table" else _evaluated(graph, node)
            return {table: graph.one}
        return found.get(node)

    for node in live_nodes([root]):
        if node.op == "input" or not varying.isdisjoint(node.args):
            varying.add(node)
        if node in varying and node.sites != graph.uniform:
            operands = [terms for terms in map(terms_of, node.args) if terms is not None]
            terms = _combined(graph, node, operands) if len(operands) == len(node.args) else None
            if terms is None or len(terms) > MOST_TERMS:
                return None
            found[node] = terms
    return terms_of(root)


def _evaluated(graph: Graph, node: Node) -> Node:
    [values] = Interpreter(graph, [node])({})
    return graph.table(np.broadcast_to(values, (*node.sites, 1))[..., 0].astype(float))


def _values(graph: Graph, table: Node) -> np.ndarray:
    return np.reshape(graph.value_of(table), table.sites)


def _combined(graph: Graph, node: Node, operands: list[_Terms]) -> _Terms | None:
    """Return the terms of an operation, given those of its arguments."""
    shared = [arg.sites == graph.uniform for arg in node.args]
    if node.op == "multiply" and not any(shared):
        return _collected(graph, _products(graph, *operands))
    if node.op in ("take", "gather"):
        return _collected(graph, _rearranged(graph, node, operands))
    # The arguments in which the operation is linear, while the others are single numbers.
    linear = {
        "add": [True, True],
        "subtract": [True, True],
        "negative": [True],
        "multiply": [not own for own in shared],
        "divide": [True, False],
        "select": [False, True, True],
    }.get(node.op)
    if not linear or not all(map(any, zip(linear, shared, strict=True))):
        return None

    def coefficient(table: Node) -> Node:
        triples = zip(operands, linear, node.args, strict=True)
        args = [terms.get(table, graph.zero) if own else arg for terms, own, arg in triples]
        return graph.apply(node.op, *args)

    return {
        table: coefficient(table)
        for table in itertools.chain(*itertools.compress(operands, linear))
    }


def _products(graph: Graph, first: _Terms, second: _Terms) -> Iterator[tuple[np.ndarray, Node]]:
    for (x, a), (y, b) in itertools.product(first.items(), second.items()):
        yield _values(graph, x) * _values(graph, y), graph.apply("multiply", a, b)


def _rearranged(
    graph: Graph, node: Node, operands: list[_Terms]
) -> Iterator[tuple[np.ndarray, Node]]:
    for n, (arg, terms) in enumerate(zip(node.args, operands, strict=True)):
        for table, coefficient in terms.items():
            values = np.broadcast_to(_values(graph, table), arg.sites)
            if node.op == "take":
                yield values.take(node.attr[1], node.attr[0]), coefficient
            else:
                which, sites = origins(node)
                yield np.where(which == n, values.take(sites, mode="clip"), 0), coefficient


def _collected(graph: Graph, pairs: Iterator[tuple[np.ndarray, Node]]) -> _Terms | None:
    terms: _Terms = {}
    for values, coefficient in pairs:
        table = graph.table(values)
        terms[table] = graph.apply("add", terms.get(table, graph.zero), coefficient)
        if len(terms) > MOST_TERMS:
            return None
    return terms
