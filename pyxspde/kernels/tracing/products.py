"""Matrix and tensor products, as products and sums in which structural zeros drop out."""

import functools
import itertools
import math
import operator
import string
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from pyxspde.kernels.arrays import Untraceable
from pyxspde.kernels.tracing.callers import calling_frame
from pyxspde.kernels.tracing.known import concrete
from pyxspde.kernels.tracing.layout import LONGEST_UNROLLED
from pyxspde.kernels.tracing.matrix_products import product_along
from pyxspde.kernels.tracing.matrix_sums import constant_terms
from pyxspde.kernels.tracing.operands import note_size, operand, result_dtype, shape_of
from pyxspde.kernels.tracing.tracer import HANDLERS, Tracer, implements

_MOVING_AXES = {"transpose", "swapaxes", "moveaxis", "rollaxis", "permute_dims"}


def _contract(values: list[Any], labels: list[list[Any]], output: list[Any]) -> Any:
    """Multiply arrays whose dimensions are labelled, and sum over the labels not in ``output``."""
    for m, n in itertools.permutations(range(len(values)), 2):
        others = [k for k in range(len(values)) if k not in (m, n)]
        needed = output + [label for k in others for label in labels[k]]
        if found := _matrix_product(values[m], labels[m], values[n], labels[n], needed):
            rest = [values[k] for k in others], [labels[k] for k in others]
            return _contract([found[0], *rest[0]], [found[1], *rest[1]], output)
    summed = list(dict.fromkeys(label for own in labels for label in own if label not in output))
    # Summed labels go first, so that the space and path axes keep their places from the right.
    order, factors = summed + output, []
    for value, own in zip(values, labels, strict=True):
        while len(set(own)) < len(own):
            label = next(label for label in own if own.count(label) > 1)
            first = own.index(label)
            second = own.index(label, first + 1)
            value = np.diagonal(value, 0, first, second)
            own = [other for n, other in enumerate(own) if n not in (first, second)] + [label]
        if own:
            lengths = dict(zip(own, value.shape, strict=True))
            value = np.transpose(value, sorted(range(len(own)), key=lambda n: order.index(own[n])))
            value = value.reshape([lengths.get(label, 1) for label in order])
        factors.append(value)
    product = functools.reduce(operator.mul, factors)
    return np.sum(product, tuple(range(len(summed))), result_dtype(product))


def _matrix_product(
    matrix: Any, own: list[Any], x: Any, labels: list[Any], needed: list[Any]
) -> tuple[Tracer, list[Any]] | None:
    """Return a large system's product with a matrix, and its labels, if it is one.

    The matrix is constant, or a sum of constant ones with factors that all paths share.
    """
    if not isinstance(x, Tracer) or not x.graph.has_long_axes:
        return None
    inner = [label for label in labels if label in own]
    rows = [label for label in own if label not in labels]
    lengths = dict(zip(own, shape_of(matrix), strict=True))
    size, count = (math.prod(lengths[label] for label in each) for each in (inner, rows))
    if (
        len(set(own)) + len(set(labels)) < len(own) + len(labels)
        or any(label in needed or lengths[label] != x.shape[labels.index(label)] for label in inner)
        or size <= LONGEST_UNROLLED
        or count < 2
    ):
        return None
    if isinstance(matrix, Tracer):
        if matrix.dtype.kind not in "fc" or not (terms := constant_terms(matrix)):
            return None
        found: list[Any] = [_matrix_product(table, own, x, labels, needed) for _, table in terms]
        products = [c * product for (c, _), (product, _) in zip(terms, found, strict=True)]
        return functools.reduce(operator.add, products), found[0][1]
    note_size(x.trace, count * x.size // x.trace.paths)
    dim, outer = labels.index(inner[0]), [label for label in labels if label not in inner]
    x = np.transpose(x, [labels.index(label) for label in outer[:dim] + inner + outer[dim:]])
    before, after = x.shape[:dim], x.shape[dim + len(inner) :]
    matrix = np.transpose(concrete(matrix), [own.index(label) for label in rows + inner])
    product = product_along(matrix.reshape(count, size), x.reshape(*before, size, *after), dim)
    shape = (*before, *(lengths[label] for label in rows), *after)
    return product.reshape(shape), outer[:dim] + rows + outer[dim:]


def _check_aligned(a: Any, first: int, b: Any, second: int) -> None:
    if a.shape[first] != b.shape[second]:
        raise ValueError(f"shapes {a.shape} and {b.shape} are not aligned for a product")


def _note_column_product(a: Any, b: Any) -> None:
    """NumPy takes the last two axes of (rows, columns, paths) for the matrix, which is a slip.

    Code that moves axes about has thought of that.
    """
    is_stack = isinstance(b, Tracer) and b.ndim == 3 and not b.trace.space_dims
    frame = calling_frame() if is_stack and a.ndim == 2 and b.shape[1] > 1 else None
    if frame and _MOVING_AXES.isdisjoint(frame.f_code.co_names):
        place = f"{frame.f_code.co_filename}, line {frame.f_lineno}"
        b.trace.column_products.append((b.shape, place))


@implements(np.tensordot)
def _tensordot(a: Any, b: Any, axes: Any = 2) -> Any:
    a, b = operand(a), operand(b)
    rank_a, rank_b = len(shape_of(a)), len(shape_of(b))
    if not isinstance(axes, tuple | list):
        axes = range(rank_a - axes, rank_a), range(axes)
    left, right = list(range(rank_a)), list(range(rank_a, rank_a + rank_b))
    pairs = normalize_axis_tuple(axes[0], rank_a), normalize_axis_tuple(axes[1], rank_b)
    for first, second in zip(*pairs, strict=True):
        _check_aligned(a, first, b, second)
        right[second] = first
    return _contract([a, b], [left, right], [n for n in left + right if n not in pairs[0]])


@implements(np.dot)
def _dot(a: Any, b: Any) -> Any:
    a, b = operand(a), operand(b)
    if not shape_of(a) or not shape_of(b):
        return a * b
    _note_column_product(a, b)
    return _tensordot(a, b, (-1, -min(2, b.ndim)))


@implements(np.matmul)
def _matmul(a: Any, b: Any) -> Any:
    a, b = operand(a), operand(b)
    if not shape_of(a) or not shape_of(b):
        raise ValueError("matmul: an operand does not have enough dimensions")
    _check_aligned(a, -1, b, -min(2, b.ndim))
    _note_column_product(a, b)
    rows, columns = ["i"] * (a.ndim > 1), ["j"] * (b.ndim > 1)
    labels: list[list[Any]] = [
        [*range(2 - a.ndim, 0), *rows, "k"],
        [*range(2 - b.ndim, 0), "k", *columns],
    ]
    return _contract([a, b], labels, [*range(2 - max(a.ndim, b.ndim), 0), *rows, *columns])


@implements(np.einsum)
def _einsum(subscripts: Any, *operands: Any, optimize: Any = False) -> Any:
    if not isinstance(subscripts, str):
        raise Untraceable("np.einsum can be traced only with a string of subscripts")
    values = [operand(value) for value in operands]
    # NumPy checks the subscripts, on arrays of one element.
    np.einsum(subscripts, *(np.zeros((1,) * len(shape_of(value))) for value in values))
    inputs, arrow, result = subscripts.replace(" ", "").partition("->")

    def labelled(term: str, hidden: int) -> list[Any]:
        before, dots, after = term.partition("...")
        return [*before, *range(-hidden if dots else 0, 0), *after]

    terms = inputs.split(",")
    hidden = [
        len(shape_of(x)) - len(t.replace(".", "")) for x, t in zip(values, terms, strict=True)
    ]
    if not arrow:
        result = "..." + "".join(sorted(c for c in string.ascii_letters if inputs.count(c) == 1))
    return _contract(values, list(map(labelled, terms, hidden)), labelled(result, max(hidden)))


@implements(np.cross)
def _cross(
    a: Any, b: Any, axisa: int = -1, axisb: int = -1, axisc: int = -1, axis: int | None = None
) -> Any:
    if axis is not None:
        axisa = axisb = axisc = axis
    u, v = np.moveaxis(operand(a), axisa, 0), np.moveaxis(operand(b), axisb, 0)
    if len(u) != 3 or len(v) != 3:
        raise Untraceable("np.cross can be traced only for three components")
    return np.stack([u[i] * v[j] - u[j] * v[i] for i, j in ((1, 2), (2, 0), (0, 1))], axisc)


@implements(np.vecdot)
def _vecdot(x: Any, y: Any, axis: int = -1) -> Any:
    x, y = np.moveaxis(operand(x), axis, -1), np.moveaxis(operand(y), axis, -1)
    _check_aligned(x, -1, y, -1)
    return _einsum("...i,...i", x.conj(), y)


HANDLERS[np.outer] = lambda a, b: _tensordot(np.ravel(a), np.ravel(b), 0)
