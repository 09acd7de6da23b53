"""Turns assignments to slices of a large system's vector into choices within one fused loop."""

import math
from collections.abc import Sequence

import numpy as np

from pyxspde.kernels.codegen.rewriting import rebuild, users_of
from pyxspde.kernels.gathers import origins
from pyxspde.kernels.graph import POINTWISE, Graph, Node

# Every piece is computed at every site, so they must be few, and each nearly as long as the whole.
_MOST_PIECES, _LEAST_LENGTH = 4, 0.875
# What may be spent on following a piece back, and the price of an operation that has one user, or
# that is cheap and has two. The latter may be computed twice, so it must not compound.
_ALLOWANCE, _ONCE, _TWICE = 24, 1, 9
_CHEAP = {"add", "subtract", "multiply", "negative", "select"}


def fuse_slices(graph: Graph, values: Sequence[Node]) -> list[Node]:
    """Write a gather of shifted vectors and single values as a ``select`` between them."""
    if not graph.has_long_axes:
        return list(values)
    users = users_of(values)
    # The rebuilt nodes that may be computed at other sites.
    prices: dict[Node, int] = {}

    def shifted(node: Node, shift: int, length: int, left: int = _ALLOWANCE) -> Node:
        """Return ``node[site + shift]`` where that exists, and anything elsewhere."""
        if node.sites == graph.uniform or (not shift and node.sites[0] == length):
            return node
        if node.op in ("take", "gather") and len(node.args) == 1 and _is_vector(node.args[0]):
            indices = np.ravel(node.attr[1] if node.op == "take" else node.attr.index)
            if (np.diff(indices) == 1).all():
                return shifted(node.args[0], shift + int(indices[0]), length, left)
        if (left := left - prices.get(node, left + 1)) >= 0:
            return graph.apply(node.op, *(shifted(x, shift, length, left) for x in node.args))
        return graph.take(
            node, 0, np.clip(np.arange(length) + shift, 0, node.sites[0] - 1).tolist()
        )

    def selected(node: Node, args: tuple[Node, ...]) -> Node | None:
        which, site = (x.ravel() for x in origins(node))
        length, pieces = len(which), []
        for n, arg in enumerate(args):
            shifts = (site - np.arange(length))[which == n]
            shift = int(shifts[0])
            overlap = min(length, arg.sites[0] - shift) - max(0, -shift)
            is_shift = _is_vector(arg) and (shifts == shift).all()
            if arg.sites != graph.uniform and not (is_shift and overlap >= _LEAST_LENGTH * length):
                return None
            pieces.append(shifted(arg, shift, length))
        result = pieces[0]
        for n, piece in enumerate(pieces[1:], start=1):
            mask = graph.as_bool(graph.table((which == n).reshape(node.sites)))
            result = graph.apply("select", mask, piece, result)
            if result.op == "select":
                prices[result] = _ONCE if len(set(users[node])) == 1 else _TWICE
        return result if result.sites == node.sites else None

    def rule(node: Node, args: tuple[Node, ...]) -> Node | None:
        if node.op == "gather" and 1 < len(args) <= _MOST_PIECES and _is_vector(node):
            return selected(node, args)
        count = len(set(users[node]))
        if node.op in POINTWISE and count <= 1 + (node.op in _CHEAP):
            result = graph.node(node.op, args, node.attr, node.sites, node.per_path)
            prices[result] = _ONCE if count == 1 else _TWICE
            return result
        return None

    return rebuild(graph, values, rule)


def _is_vector(node: Node) -> bool:
    return node.sites[0] == math.prod(node.sites)
