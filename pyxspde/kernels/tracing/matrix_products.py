"""Products with a constant matrix along one dimension, and SciPy's sparse matrices."""

import functools
import sys
from typing import Any

import numpy as np

from pyxspde.kernels.arrays import Untraceable
from pyxspde.kernels.graph import Graph, Node
from pyxspde.kernels.matrix import is_sparse, matrix_of, times_along
from pyxspde.kernels.tracing.known import concrete
from pyxspde.kernels.tracing.layout import PATH, axes_in, run
from pyxspde.kernels.tracing.operands import conform, layout_for, unroll
from pyxspde.kernels.tracing.tracer import Tracer, implements, map_nodes


def matrix_product(matrix: Any, x: Any, axis: int = 0) -> Any:
    """Return a dense or sparse matrix times an array or a tracer, along any of its axes.

    Unlike ``@`` with a sparse matrix, this gets the exact drift in a change of calculus.
    """
    if isinstance(x, Tracer):
        return product_along(
            matrix.tocsr() if is_sparse(matrix) else concrete(matrix), x, axis % x.ndim
        )
    return times_along(matrix, x, axis)


def product_along(matrix: Any, x: Tracer, dim: int) -> Tracer:
    """Return Σₖ matrix[i, k] x[..., k, ...], with i in the place of k."""
    graph, layout = x.graph, layout_for(x.trace, x.shape, [x])
    if PATH in axes_in([layout[dim]]) or [item.length for item in layout[dim]] != [x.shape[dim]]:
        x = unroll(x, dim)
        layout = (*layout[:dim], (), *layout[dim + 1 :])
    parts = conform(x.trace, x, x.shape, layout, np.result_type(x.dtype, float))

    def times(real_matrix: Any) -> list[np.ndarray]:
        if not layout[dim]:
            return [_unrolled_product(graph, real_matrix, part, dim) for part in parts]
        product = functools.partial(graph.product, matrix_of(real_matrix), layout[dim][0].axis)
        return [map_nodes(product, part) for part in parts]

    result = times(matrix.real)
    if matrix.dtype.kind == "c":
        turned = times(matrix.imag)
        if len(parts) == 1:
            result += turned
        else:
            result = [
                map_nodes(functools.partial(graph.apply, "subtract"), result[0], turned[1]),
                map_nodes(functools.partial(graph.apply, "add"), result[1], turned[0]),
            ]
    runs = run(layout[dim][0].axis, matrix.shape[0]) if layout[dim] else ()
    layout = (*layout[:dim], runs, *layout[dim + 1 :])
    product = Tracer(x.trace, result, layout, complex if len(result) > 1 else float)
    return product.astype(np.result_type(matrix.dtype, x.dtype), copy=False)


def _unrolled_product(graph: Graph, matrix: Any, nodes: np.ndarray, dim: int) -> np.ndarray:
    import scipy.sparse

    def add_term(weight: Node, total: Node, node: Node) -> Node:
        return graph.apply("add", total, graph.apply("multiply", weight, node))

    entries, nodes = scipy.sparse.coo_array(matrix), np.moveaxis(nodes, dim, 0)
    totals = np.full((matrix.shape[0], *nodes.shape[1:]), graph.zero, object)
    for row, column, weight in zip(entries.row, entries.col, entries.data.tolist(), strict=True):
        add = functools.partial(add_term, graph.number(float(weight)))
        totals[row, ...] = map_nodes(add, totals[row, ...], nodes[column, ...])
    return np.moveaxis(totals, 0, dim)


@implements("ufunc.at")
def _add_at(ufunc: Any, x: Any, index: Any, values: Any = None) -> None:
    """Add to rows that may repeat, as a product with the matrix that says where each term goes."""
    index = concrete(index)
    is_rows = not isinstance(index, tuple | Tracer) and np.asarray(index).dtype.kind in "iu"
    if ufunc not in (np.add, np.subtract) or not isinstance(x, Tracer) or not is_rows:
        raise Untraceable(
            "of ufunc.at, only np.add.at and np.subtract.at with one array of rows can be traced, "
            "on an array from np.zeros_like(a)"
        )
    import scipy.sparse

    x.trace.was_untraceable = True
    rows = np.arange(len(x))[index]
    terms = np.zeros_like(x, shape=(*rows.shape, *x.shape[1:])) + values
    entries = np.ones(rows.size, int), (rows.ravel(), np.arange(rows.size))
    places = scipy.sparse.csr_array(entries, (len(x), rows.size))
    ufunc(x, product_along(places, terms.reshape(-1, *x.shape[1:]), 0), out=x)


@implements("sparse")
def with_sparse_operand(ufunc: np.ufunc, left: Any, right: Any) -> Tracer:
    """Return ``left @ right``, which is also what ``*`` means for SciPy's older matrix classes."""
    matrix, x = (left, right) if is_sparse(left) else (right, left)
    is_matrix = isinstance(matrix, sys.modules["scipy.sparse"].spmatrix)
    if not (ufunc is np.matmul or (ufunc is np.multiply and is_matrix)) or not x.ndim:
        raise Untraceable("of a sparse matrix, only the matrix product with a field can be traced")
    if matrix.ndim != 2 or (is_matrix and x.ndim > 2):
        raise Untraceable("a sparse matrix can be traced only with two dimensions")
    matrix, dim = (matrix, max(x.ndim - 2, 0)) if x is right else (matrix.T, x.ndim - 1)
    if matrix.shape[1] != x.shape[dim]:
        raise ValueError(f"shapes {left.shape} and {right.shape} are not aligned for a product")
    x.trace.was_untraceable = True
    return product_along(matrix.tocsr(), x, dim)
