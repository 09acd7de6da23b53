"""Which sites of some values use which sites of some inputs, as a sparse matrix."""

import functools
import math
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from pyxspde.kernels.gathers import every_site
from pyxspde.kernels.graph import TRANSFORMS, Node, live_nodes

# A pattern with more entries than this would cost more to find than it can save.
_MOST_ENTRIES = 1 << 21


class TooDense(Exception):
    """A pattern is too full to be worth finding."""


def chained(*patterns: Any) -> Any:
    """Return the pattern of a product."""

    def times(left: Any, right: Any) -> Any:
        if np.diff(right.indptr)[left.indices].sum(dtype=np.int64) > _MOST_ENTRIES:
            raise TooDense
        return left @ right

    return functools.reduce(times, (pattern.tocsr() for pattern in patterns))


def pattern_of(
    values: Sequence[Node],
    sources: Sequence[Node],
    shapes: Sequence[Any],
    held: Collection[Node] = (),
) -> Any:
    """Return a boolean CSR array: a row for each site of the values, broadcast to ``shapes``, and
    a column for each site of the sources. The nodes that are ``held`` count as constants.
    """
    from scipy import sparse

    starts = np.cumsum([0, *(math.prod(node.sites) for node in sources)])
    width = int(starts[-1])
    found = {
        node: _picking(every_site(node.sites) + start, width)
        for node, start in zip(sources, starts, strict=False)
    }

    def own(node: Node) -> Any:
        return found.get(node, sparse.csr_array((math.prod(node.sites), width), dtype=bool))

    for node in live_nodes(values):
        varying = [arg for arg in node.args if arg in found and node not in held]
        if varying and node.op == "gather":
            stacked = sparse.vstack([own(arg) for arg in node.args])
            found[node] = chained(_picking(node.attr.index, stacked.shape[0]), stacked)
        elif varying:
            terms = [chained(_reach(node, arg), found[arg]) for arg in varying]
            found[node] = sum(terms[1:], terms[0])
    rows = [chained(_spread(x, shape), own(x)) for x, shape in zip(values, shapes, strict=True)]
    return sparse.vstack(rows, format="csr")


def _picking(index: np.ndarray, width: int) -> Any:
    from scipy import sparse

    entries = np.ones(index.size, bool), index.ravel(), np.arange(index.size + 1)
    return sparse.csr_array(entries, (index.size, width))


def _spread(node: Node, sites: tuple[int, ...]) -> Any:
    return _picking(np.broadcast_to(every_site(node.sites), sites), math.prod(node.sites))


def _reach(node: Node, arg: Node) -> Any:
    """Return the sites of an argument that each site of a node uses."""
    from scipy import sparse

    if node.op in TRANSFORMS:
        raise TooDense
    if node.op == "take":
        return _picking(
            every_site(arg.sites).take(node.attr[1], node.attr[0]), math.prod(arg.sites)
        )
    if node.op == "reduce":
        return _spread(node, arg.sites).T
    if node.op != "product":
        return _spread(arg, node.sites)
    axis, matrix = node.attr
    outer, inner = math.prod(arg.sites[:axis]), math.prod(arg.sites[axis + 1 :])
    if outer * matrix.values.size * inner > _MOST_ENTRIES:
        raise TooDense
    factors = sparse.eye_array(outer), sparse.csr_array(matrix.values != 0), sparse.eye_array(inner)
    return functools.reduce(lambda x, y: sparse.kron(x, y, "csr"), factors) != 0


def colours(conflicts: Any) -> np.ndarray:
    """Number the rows of a square pattern so that two with an entry between them differ."""
    both = (conflicts + conflicts.T).tocsr()
    starts, others = both.indptr.tolist(), both.indices.tolist()
    chosen = [-1] * both.shape[0]
    for row in range(len(chosen)):
        taken = {chosen[other] for other in others[starts[row] : starts[row + 1]]}
        chosen[row] = min(set(range(len(taken) + 1)) - taken)
    return np.array(chosen)
