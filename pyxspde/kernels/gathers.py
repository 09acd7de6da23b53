"""Rearranging the sites of nodes: one operation for reshaping, transposing, indexing and joining.

A site is numbered in C order. A gather's ``index`` counts through its arguments laid end to end.
"""

import hashlib
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pyxspde.kernels.arrays import Untraceable
from pyxspde.kernels.nodes import FIXED, Node, Sites, without_constant_axes

# A ``graph.Graph``, which itself calls on this module.
Graph = Any

# Indices that one graph may hold: a gigabyte.
_MOST_INDICES = 1 << 27

# A node, the places that it fills in a flat result, and its site for each of them.
Piece = tuple[Node, np.ndarray, np.ndarray]


class GatherIndices:
    """The attribute of a gather. Equal indices compare equal, and print alike."""

    def __init__(self, index: np.ndarray) -> None:
        self.index = np.array(index, np.int64, order="C")
        self._key = index.shape, hashlib.sha256(self.index.data).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, GatherIndices) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return f"Picks{self._key}"


class _Write:
    """The attribute of a put: the sites that are assigned."""

    def __init__(self, sites: np.ndarray) -> None:
        self.sites = sites
        self.first, self.last = int(sites.min()), int(sites.max())


def every_site(sites: Sites) -> np.ndarray:
    return np.arange(math.prod(sites)).reshape(sites)


def origins(node: Node, sites: Any = ...) -> tuple[np.ndarray, np.ndarray]:
    """Return the argument that each site of a gather comes from, and the site there."""
    index = node.attr.index if sites is ... else node.attr.index.ravel()[sites]
    starts = np.cumsum([0, *(math.prod(arg.sites) for arg in node.args)])
    which = np.searchsorted(starts, index, "right") - 1
    return which, index - starts[which]


def groups(which: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each number of a flat array, in rising order, with the places where it stands."""
    if which.size == 1 or (which == which[0]).all():
        yield int(which[0]), np.arange(which.size)
        return
    order = np.argsort(which, kind="stable")
    edges = [0, *(np.flatnonzero(np.diff(which[order])) + 1).tolist(), which.size]
    for start, stop in itertools.pairwise(edges):
        yield int(which[order[start]]), order[start:stop]


def gather(
    graph: Graph, args: Sequence[Node], shapes: Sequence[Sites], which: Any, site: np.ndarray
) -> Node:
    """Return ``args[which]`` at ``site``, each argument being first broadcast to its shape."""
    shape, which = site.shape, np.broadcast_to(which, site.shape).ravel()
    is_bool, site = args[which[0]].is_bool, site.ravel()
    starts: dict[Node, int] = {}
    index, total = np.empty(site.size, np.int64), 0
    for n, places in groups(which):
        for node, filled, own in _pieces(graph.as_float(args[n]), shapes[n], places, site[places]):
            if node not in starts:
                starts[node], total = total, total + math.prod(node.sites)
            index[filled] = own + starts[node]
    result = _gathered(graph, tuple(starts), without_constant_axes(index.reshape(shape)))
    return graph.as_bool(result) if is_bool else result


def _gathered(graph: Graph, args: tuple[Node, ...], index: np.ndarray) -> Node:
    if len(args) == 1 and index.shape == args[0].sites and (index == every_site(index.shape)).all():
        return args[0]
    if all(arg.op in FIXED for arg in args):
        return graph.table(np.concatenate([np.ravel(graph.value_of(x)) for x in args])[index])
    count = len(graph.nodes)
    node = graph.node(
        "gather", args, GatherIndices(index), index.shape, any(x.per_path for x in args)
    )
    graph.indices_held += index.size * (len(graph.nodes) > count)
    if graph.indices_held > _MOST_INDICES:
        raise Untraceable("a large array was rearranged too many times")
    return node


def _pieces(node: Node, shape: Sites, places: np.ndarray, site: np.ndarray) -> Iterator[Piece]:
    """Look through what only rearranges, for the nodes that hold some sites of a node."""
    if math.prod(node.sites) == 1:
        site = np.zeros_like(site)
    elif node.sites != shape:
        site = np.ravel_multi_index(np.unravel_index(site, shape), node.sites, mode="clip")
    if node.op == "take":
        (axis, indices), (arg,) = node.attr, node.args
        position = list(np.unravel_index(site, node.sites))
        position[axis] = np.array(indices)[position[axis]]
        yield from _pieces(arg, arg.sites, places, np.ravel_multi_index(position, arg.sites))
    elif node.op == "put":
        yield from _written_pieces(node, places, site)
    elif node.op == "gather":
        which, own = origins(node, site)
        # Several arguments are copied together once, and that copy serves all who read it.
        if (which == which[0]).all():
            yield node.args[which[0]], places, own
        else:
            yield node, places, site
    else:
        yield node, places, site


def _written_pieces(node: Node, places: np.ndarray, site: np.ndarray) -> Iterator[Piece]:
    shape, first, last = node.sites, int(site.min()), int(site.max())
    writes = []
    while node.op == "put" and node.sites == shape:
        write = node.attr
        if write.first <= last and first <= write.last:
            writes.append(node)
            if first == last and write.first == write.last:
                break
        node = node.args[0]
    owner, own = np.full(math.prod(shape), -1), np.arange(math.prod(shape))
    for n, put in reversed(list(enumerate(writes))):
        owner[put.attr.sites], own[put.attr.sites] = n, every_site(put.attr.sites.shape)
    for n, chosen in groups(owner[site]):
        source, full = (node, shape) if n < 0 else (writes[n].args[1], writes[n].attr.sites.shape)
        yield from _pieces(source, full, places[chosen], own[site[chosen]])


def put(graph: Graph, shape: Sites, sites: np.ndarray, new: Node, old: Node) -> Node:
    """Return ``old`` with ``new`` at some sites. It becomes a gather when it is first used.

    So code that fills an array element by element does not copy it at each assignment.
    """
    args = graph.as_float(old), graph.as_float(new)
    node = graph.node("put", args, _Write(sites), shape, old.per_path or new.per_path)
    return graph.as_bool(node) if old.is_bool else node


def regathered(graph: Graph, node: Node, args: Sequence[Node]) -> Node:
    """Rearrange other arguments as a gather does. The last axis, of columns, passes through."""
    which, site = origins(node)
    shapes = [arg.sites for arg in node.args]
    gains = np.array([new.sites[-1] > old[-1] for new, old in zip(args, shapes, strict=True)])
    if gains.any():
        columns = max(arg.sites[-1] for arg in args)
        site = np.where(gains[which], site * columns + np.arange(columns), site)
        shapes = [(*x[:-1], columns) if gain else x for x, gain in zip(shapes, gains, strict=True)]
    return gather(graph, args, shapes, which, site)
