"""Writes a sparse product as Σ weights × rearranged operand, which a loop fuses with its users.

A term holds one element of each row, or a zero. Terms are in the order of the columns, as the sums
of ``products`` are.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pyxspde.kernels.codegen.arithmetic import cheapen
from pyxspde.kernels.codegen.rewriting import rebuild
from pyxspde.kernels.graph import Graph, Node

# With more terms than this, or emptier ones, a pass of its own is quicker.
_MOST_TERMS, _LEAST_FILLING = 32, 0.45
# That pass costs a row about as much as so many terms that are zero.
_MOST_ZEROS = 6
# Where that pass could only take one number at a time, emptier diagonals are worth their vectors.
_LEAST_FILLING_ACROSS_LANES = 0.15
# Diagonals suit any tiling, so they may be this many times the elements of the longest row.
_SPARE_DIAGONALS = 1.25
# Columns that the terms of one product may list: they take about 40 bytes each while compiling.
_MOST_COLUMNS = 1 << 22

# The weights and the columns, each as (terms, rows).
Terms = tuple[np.ndarray, np.ndarray]


def expand_bands(graph: Graph, values: Sequence[Node]) -> list[Node]:
    """Expand the matrices whose elements fill a few diagonals."""

    def terms_of(node: Node, matrix: Any) -> Terms | None:
        longest = np.diff(matrix.indptr).max()
        return _by_diagonal(matrix, _SPARE_DIAGONALS * longest + 1, _LEAST_FILLING)

    return _expanded(graph, values, terms_of)


def expand_rows(graph: Graph, values: Sequence[Node], lanes: int) -> list[Node]:
    """Expand what else is worth it, now that a tile is known to have so many paths."""

    def terms_of(node: Node, matrix: Any) -> Terms | None:
        if (lanes > 1 and node.per_path) or max(node.sites[node.attr[0] + 1 :], default=1) > 1:
            return _by_place_in_row(matrix)
        return _by_diagonal(matrix, _MOST_TERMS, _LEAST_FILLING_ACROSS_LANES)

    expanded = _expanded(graph, values, terms_of)
    return expanded if expanded == list(values) else cheapen(graph, expanded)


def _is_worthwhile(matrix: Any, terms: int, filling: float) -> bool:
    size = terms * matrix.shape[0]
    return terms <= _MOST_TERMS and size <= _MOST_COLUMNS and matrix.nnz >= filling * size


def _by_diagonal(matrix: Any, most: float, filling: float) -> Terms | None:
    entries, (rows, columns) = matrix.tocoo(), matrix.shape
    offsets, term = np.unique(entries.col - entries.row, return_inverse=True)
    if len(offsets) > most or not _is_worthwhile(matrix, len(offsets), filling):
        return None
    weights = np.zeros((len(offsets), rows))
    weights[term, entries.row] = entries.data
    return weights, np.clip(np.arange(rows) + offsets[:, np.newaxis], 0, columns - 1)


def _by_place_in_row(matrix: Any) -> Terms | None:
    """Give term k the k-th element of each row. A short row reads its last column again."""
    lengths = np.diff(matrix.indptr)
    is_even = lengths.max() - lengths.mean() <= _MOST_ZEROS
    if not is_even or not _is_worthwhile(matrix, lengths.max(), _LEAST_FILLING):
        return None
    places = np.arange(lengths.max())[:, np.newaxis]
    entry = np.maximum(matrix.indptr[:-1] + np.minimum(places, lengths - 1), 0)
    return np.where(places < lengths, matrix.data[entry], 0.0), matrix.indices[entry]


def _expanded(
    graph: Graph, values: Sequence[Node], terms_of: Callable[[Node, Any], Terms | None]
) -> list[Node]:
    found: dict[tuple, list[tuple[Node, tuple[int, ...]]]] = {}
    # The factors of the products that have one term. A further product reads through those.
    single: dict[Node, tuple[Node, Node]] = {}

    def weights_and_columns(node: Node) -> list[tuple[Node, tuple[int, ...]]]:
        (axis, matrix), key = node.attr, (*node.attr, node.sites, node.per_path)
        if key not in found:
            along = [-1 if n == axis else 1 for n in range(graph.space_dims)]
            pairs = zip(*terms_of(node, matrix.values) or (), strict=True)
            found[key] = [(graph.table(w.reshape(along)), tuple(c.tolist())) for w, c in pairs]
        return found[key]

    def taken(x: Node, axis: int, columns: tuple[int, ...]) -> Node:
        if x in single:
            return graph.apply("multiply", *(graph.take(y, axis, columns) for y in single[x]))
        return graph.take(x, axis, columns)

    def rule(node: Node, args: tuple[Node, ...]) -> Node | None:
        if node.op != "product" or not node.attr[1].is_sparse:
            return None
        terms = [(w, taken(args[0], node.attr[0], c)) for w, c in weights_and_columns(node)]
        total = graph.zero
        for weights, operand in terms:
            total = graph.apply("add", total, graph.apply("multiply", weights, operand))
        if len(terms) == 1 and args[0] not in single:
            single[total] = terms[0]
        return total if total.sites == node.sites and terms else None

    return rebuild(graph, values, rule) if graph.has_long_axes else list(values)
