"""Reverse differentiation of a graph: the gradient of one value at every site at once."""

import math
from collections.abc import Sequence

import numpy as np

from pyxspde.kernels.arrays import Untraceable
from pyxspde.kernels.derivatives import jvp
from pyxspde.kernels.gathers import every_site, gather, origins
from pyxspde.kernels.graph import IN_TABLE, POINTWISE, Graph, Node, Sites, live_nodes
from pyxspde.kernels.matrix import matrix_of
from pyxspde.kernels.queries import dependents


def gradient(graph: Graph, value: Node, inputs: Sequence[Node]) -> list[Node]:
    """Return ∂(Σ value)/∂input for each input, the sum being over the value's sites."""
    varying = dependents([value], inputs)
    adjoints = {value: graph.one}
    for node in reversed(live_nodes([value])):
        if node not in adjoints or node not in varying or node.is_bool:
            continue
        for n, arg in enumerate(node.args):
            if arg in varying and not arg.is_bool:
                term = _pulled_back(graph, node, n, adjoints[node])
                adjoints[arg] = graph.apply("add", adjoints.get(arg, graph.zero), term)
    return [adjoints.get(node, graph.zero) for node in inputs]


def _pulled_back(graph: Graph, node: Node, n: int, adjoint: Node) -> Node:
    """Return what a node's adjoint adds to that of its argument n."""
    arg = node.args[n]
    if node.op in POINTWISE:
        term = graph.apply("multiply", adjoint, _partial(graph, node, n))
        spread = {d: length for d, length in enumerate(node.sites) if length > arg.sites[d]}
        return graph.reduce("sum", term, spread)
    if node.op in IN_TABLE:
        return graph.zero
    if node.op == "reduce":
        if node.attr[0] == "sum":
            return adjoint
        reached = graph.as_float(graph.apply("equal", node, arg))
        count = graph.reduce("sum", reached, {d: arg.sites[d] for d in node.attr[1]})
        return graph.apply("multiply", graph.apply("divide", adjoint, count), reached)
    if node.op == "product":
        return graph.product(node.attr[1].transposed, node.attr[0], adjoint)
    if node.op == "gather":
        which, sites = (x.ravel() for x in origins(node))
        places = np.flatnonzero(which == n)
        return _added_at(graph, adjoint, node.sites, places, sites[places], arg.sites)
    if node.op == "take" and graph.has_long_axes:
        sites = every_site(arg.sites).take(node.attr[1], node.attr[0]).ravel()
        return _added_at(graph, adjoint, node.sites, np.arange(sites.size), sites, arg.sites)
    if node.op == "take":
        axis, indices = node.attr
        return _scattered(graph, adjoint, axis, indices, arg.sites)
    raise Untraceable("the gradient of a Fourier transform is not supported")


def _partial(graph: Graph, node: Node, n: int) -> Node:
    """Differentiate by one argument alone, though the others may be or use the same node."""
    stand_in = graph.input("argument", node.id, n, node.args[n].sites)
    args = tuple(stand_in if m == n else arg for m, arg in enumerate(node.args))
    (slope,) = jvp(graph, [graph.apply(node.op, *args)], {stand_in: graph.one})
    copies = {stand_in: node.args[n]}
    for each in sorted(dependents([slope], [stand_in]) - {stand_in}, key=lambda x: x.id):
        copies[each] = graph.apply(each.op, *(copies.get(arg, arg) for arg in each.args))
    return copies.get(slope, slope)


def _added_at(
    graph: Graph, x: Node, shape: Sites, places: np.ndarray, targets: np.ndarray, sites: Sites
) -> Node:
    """Return zeros of the shape ``sites``, with x at each of the places added to its target."""
    size = math.prod(sites)
    if len(np.unique(targets)) == len(targets):
        which, source = np.zeros((2, size), np.int64)
        which[targets], source[targets] = 1, places
        shapes = [graph.uniform, shape]
        return gather(graph, [graph.zero, x], shapes, which.reshape(sites), source.reshape(sites))
    import scipy.sparse

    terms = gather(graph, [x], [shape], 0, places.reshape(-1, *graph.uniform[1:]))
    entries = np.ones(len(places)), (targets, np.arange(len(places)))
    sums = graph.product(matrix_of(scipy.sparse.csr_array(entries, (size, len(places)))), 0, terms)
    return gather(graph, [sums], [(size, *graph.uniform[1:])], 0, every_site(sites))


def _scattered(
    graph: Graph, adjoint: Node, axis: int, indices: Sequence[int], sites: tuple[int, ...]
) -> Node:
    """Add each element of the adjoint to the site that it was taken from."""
    takers: list[list[int]] = [[] for _ in range(sites[axis])]
    for place, index in enumerate(indices):
        takers[index].append(place)
    shape = [length if d == axis else 1 for d, length in enumerate(sites)]
    total = graph.zero
    for turn in range(max(map(len, takers))):
        is_taken = graph.table(np.reshape([float(len(own) > turn) for own in takers], shape))
        moved = graph.take(adjoint, axis, [own[turn] if len(own) > turn else 0 for own in takers])
        total = graph.apply("add", total, graph.apply("multiply", is_taken, moved))
    return total
