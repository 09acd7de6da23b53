"""Sums and their kin: unrolled over components, and one node over space or over paths."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple

from pyxspde.kernels.arrays import Mixing, Untraceable
from pyxspde.kernels.graph import Node
from pyxspde.kernels.tracing.indexing import along
from pyxspde.kernels.tracing.layout import PATH, axes_in
from pyxspde.kernels.tracing.operands import operand, unroll
from pyxspde.kernels.tracing.tracer import HANDLERS, Tracer, implements, map_nodes
from pyxspde.kernels.tracing.ufuncs import elements, loop_for, stored

_OVER_SPACE: dict[Any, str] = {np.add: "sum", np.maximum: "max", np.minimum: "min"}
_OVER_SPACE |= {np.logical_or: "max", np.logical_and: "min"}


def _dims(x: Any, axis: Any) -> tuple[int, ...]:
    return tuple(range(x.ndim)) if axis is None else normalize_axis_tuple(axis, x.ndim)


def _accumulator(ufunc: np.ufunc, x: Tracer, dtype: Any) -> Tracer:
    if ufunc in (np.logical_or, np.logical_and, np.logical_xor):
        dtype = bool
    elif dtype is None:
        dtype = int if x.dtype == bool and ufunc in (np.add, np.multiply) else x.dtype
    return x.astype(dtype, copy=False)


@implements("ufunc.reduce")
def _reduce(
    ufunc: Any, x: Tracer, axis: Any = 0, dtype: Any = None, keepdims: bool = False
) -> Tracer:
    x = _accumulator(ufunc, x, dtype)
    dims, graph = _dims(x, axis), x.graph
    kind = _OVER_SPACE.get(ufunc) if x.dtype.kind != "c" or ufunc is np.add else None
    barred = {PATH} if x.trace.mixing is Mixing.NONE else set()
    x = unroll(x, *(d for d in dims if kind is None or barred & axes_in([x.layout[d]])))
    formula, _, given = loop_for(ufunc, (x.dtype, x.dtype))
    count = math.prod(x.stored[0].shape[dim] for dim in dims)
    if given != x.dtype or not count:
        raise Untraceable(f"this use of {ufunc.__name__}.reduce cannot be traced")
    kept = [dim for dim in range(x.ndim) if dim not in dims]
    terms = elements(graph, [part.transpose([*kept, *sorted(dims)]) for part in x.parts()])
    totals = [functools.reduce(formula, terms[n : n + count]) for n in range(0, len(terms), count)]
    parts = stored(totals, tuple(x.stored[0].shape[dim] for dim in kept), given)
    lengths = dict(item for dim in dims for item in x.layout[dim])
    paths = lengths.pop(PATH, 0)

    def over_space(node: Node) -> Node:
        total = graph.reduce(str(kind), graph.as_float(node), lengths)
        if paths and total.per_path:
            total = graph.node("over_paths", (total,), (kind, paths), total.sites, True)
        elif paths and kind == "sum":
            total = graph.apply("multiply", total, graph.number(paths))
        return graph.as_bool(total) if node.is_bool else total

    if lengths or paths:
        parts = [map_nodes(over_space, part) for part in parts]
    result = Tracer(x.trace, parts, tuple(x.layout[dim] for dim in kept), given)
    return (
        result.reshape([1 if d in dims else n for d, n in enumerate(x.shape)])
        if keepdims
        else result
    )


def _picking(ufunc: np.ufunc) -> Callable[..., Tracer]:
    return lambda a, axis=None, *, keepdims=False: _reduce(ufunc, a, axis, None, keepdims)


@implements(np.sum)
def _sum(
    a: Any, axis: Any = None, dtype: Any = None, *, keepdims: bool = False, where: Any = True
) -> Any:
    terms: Any = a if where is True else np.where(where, a, np.zeros_like(a))
    return _reduce(np.add, terms, axis, dtype, keepdims)


HANDLERS[np.prod] = lambda a, axis=None, dtype=None, *, keepdims=False: _reduce(
    np.multiply, a, axis, dtype, keepdims
)
HANDLERS[np.max] = HANDLERS[np.amax] = _picking(np.maximum)
HANDLERS[np.min] = HANDLERS[np.amin] = _picking(np.minimum)
HANDLERS[np.any] = _picking(np.logical_or)
HANDLERS[np.all] = _picking(np.logical_and)
HANDLERS[np.count_nonzero] = lambda a, axis=None, *, keepdims=False: _sum(
    a != 0, axis, keepdims=keepdims
)
HANDLERS[np.trace] = lambda a, offset=0, axis1=0, axis2=1: _sum(
    np.diagonal(a, offset, axis1, axis2), -1
)


def _count(a: Tracer, axis: Any, keepdims: bool, where: Any) -> Any:
    if where is True:
        return math.prod(a.shape[dim] for dim in _dims(a, axis))
    return _sum(np.ones_like(a, float), axis, keepdims=keepdims, where=where)


@implements(np.mean)
def _mean(a: Any, axis: Any = None, *, keepdims: bool = False, where: Any = True) -> Any:
    return _sum(a, axis, keepdims=keepdims, where=where) / _count(a, axis, keepdims, where)


@implements(np.average)
def _average(a: Any, axis: Any = None, weights: Any = None, *, keepdims: bool = False) -> Any:
    if weights is None:
        return _mean(a, axis, keepdims=keepdims)
    a, weights = operand(a), operand(weights)
    if weights.shape != a.shape:
        dim = normalize_axis_index(axis, a.ndim)
        weights = weights.reshape([n if d == dim else 1 for d, n in enumerate(a.shape)])
    return np.sum(a * weights, axis, keepdims=keepdims) / np.sum(weights, axis, keepdims=keepdims)


@implements(np.var)
def _var(
    a: Any, axis: Any = None, *, ddof: float = 0, keepdims: bool = False, where: Any = True
) -> Any:
    squares = abs(a - _mean(a, axis, keepdims=True, where=where)) ** 2
    free = _count(a, axis, keepdims, where) - ddof
    total = _sum(squares, axis, keepdims=keepdims, where=where)
    return total / (max(free, 0) if where is True else np.maximum(free, 0))


@implements(np.std)
def _std(
    a: Any, axis: Any = None, *, ddof: float = 0, keepdims: bool = False, where: Any = True
) -> Any:
    return np.sqrt(_var(a, axis, ddof=ddof, keepdims=keepdims, where=where))


@implements(np.nansum)
def _nansum(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    return _sum(a, axis, keepdims=keepdims, where=a == a)


@implements(np.nanmean)
def _nanmean(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    return _mean(a, axis, keepdims=keepdims, where=a == a)


@implements(np.linalg.norm)
def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    size = abs(x * 1.0)
    if ord is not None and len(_dims(x, axis)) != 1 and ord != "fro":
        raise Untraceable("of the matrix norms, only the Frobenius norm can be traced")
    if ord in (np.inf, -np.inf):
        return (np.max if ord > 0 else np.min)(size, axis, keepdims=keepdims)
    if ord == 0:
        return np.sum((size != 0) * 1.0, axis, keepdims=keepdims)
    power = 2 if ord in (None, "fro") else ord
    return np.sum(size**power, axis, keepdims=keepdims) ** (1 / power)


@implements("ufunc.accumulate")
def _accumulate(ufunc: Any, x: Tracer, axis: int | None = 0, dtype: Any = None) -> Any:
    x, axis = (x.reshape(-1), 0) if axis is None else (x, normalize_axis_index(axis, x.ndim))
    x = _accumulator(ufunc, x, dtype)
    if ufunc in (np.add, np.multiply) and axes_in([x.layout[axis]]) - {PATH}:
        # Over space, each pass doubles the reach of the partial results.
        x = x.copy()
        for shift in (1 << n for n in range((x.shape[axis] - 1).bit_length())):
            later = along(x, axis, slice(shift, None))
            later[...] = ufunc(along(x, axis, slice(-shift)), later)
        return x
    x = unroll(x, axis)
    terms = (along(x, axis, n) for n in range(x.shape[axis]))
    return np.stack(list(itertools.accumulate(terms, ufunc)), axis)


HANDLERS[np.cumsum] = lambda a, axis=None, dtype=None: _accumulate(np.add, a, axis, dtype)
HANDLERS[np.cumprod] = lambda a, axis=None, dtype=None: _accumulate(np.multiply, a, axis, dtype)


@implements(np.trapezoid)
def _trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Any:
    y = operand(y)
    dim = normalize_axis_index(axis, y.ndim)
    if x is not None and np.ndim(x) == 1:
        dx = np.diff(x).reshape(-1, *[1] * (y.ndim - dim - 1))
    elif x is not None:
        dx = np.diff(x, axis=axis)
    return np.sum(dx * (along(y, dim, slice(1, None)) + along(y, dim, slice(-1))) / 2, axis)
