"""Functions that describe, create or rearrange an array without touching its values."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple

from pyxspde.kernels.arrays import Untraceable
from pyxspde.kernels.tracing.elements import elements_of
from pyxspde.kernels.tracing.indexing import along
from pyxspde.kernels.tracing.known import concrete
from pyxspde.kernels.tracing.layout import PATH, axes_in, reshaped, unrolled_shape
from pyxspde.kernels.tracing.operands import (
    conform,
    layout_for,
    new_tracer,
    operand,
    shape_of,
    supported,
    unroll,
)
from pyxspde.kernels.tracing.tracer import HANDLERS, Memory, Tracer, implements
from pyxspde.kernels.tracing.views import rearranged_view


def blank(x: Any) -> Any:
    """Return an array that takes no memory, with a tracer's shape and dtype."""
    return np.broadcast_to(np.zeros((), x.dtype), x.shape) if isinstance(x, Tracer) else x


def _on_blanks(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args, **options: function(*map(blank, concrete(args)), **options)


def _reshaping_as(function: Callable[..., Any]) -> Callable[..., Any]:
    def handler(x: Any, *args: Any, **options: Any) -> Any:
        return _reshape(x, function(blank(x), *args, **options).shape)

    return handler


def _each_reshaping_as(function: Callable[..., Any]) -> Callable[..., Any]:
    def handler(*values: Any) -> Any:
        results = tuple(np.reshape(x, function(blank(x)).shape) for x in map(operand, values))
        return results[0] if len(results) == 1 else results

    return handler


_function: Any
for _function in (np.shape, np.ndim, np.size, np.iscomplexobj, np.isrealobj, np.result_type):
    HANDLERS[_function] = _on_blanks(_function)
for _function in (np.squeeze, np.expand_dims):
    HANDLERS[_function] = _reshaping_as(_function)
for _function in (np.atleast_1d, np.atleast_2d, np.atleast_3d):
    HANDLERS[_function] = _each_reshaping_as(_function)
HANDLERS[np.real] = lambda val: val.real
HANDLERS[np.imag] = lambda val: val.imag
HANDLERS[np.copy] = lambda a, order="K", subok=False: a.copy(order)
HANDLERS[np.ravel] = lambda a, order="C": a.reshape(-1, order=order)


@implements("astype", getattr(np, "astype", "astype"))
def _astype(x: Tracer, dtype: Any, copy: bool = True) -> Tracer:
    dtype = supported(dtype)
    if dtype == x.dtype and not copy:
        return x
    return new_tracer(x.trace, conform(x.trace, x, x.shape, x.layout, dtype), x.layout, dtype)


@implements(np.full_like)
def _full_like(
    a: Any,
    fill_value: Any,
    dtype: Any = None,
    order: str = "K",
    subok: bool = True,
    shape: Any = None,
) -> Tracer:
    a.trace.has_permuted |= order == "F"
    shape = a.shape if shape is None else shape
    return filled(a.trace, shape, fill_value, a.dtype if dtype is None else dtype, a)


def filled(trace: Any, shape: Any, value: Any, dtype: Any, like: Tracer | None = None) -> Tracer:
    """Return ``np.full(shape, value, dtype)``, laid out as ``like`` where their lengths agree."""
    shape, dtype = np.broadcast_shapes(concrete(shape)), supported(dtype)
    layout = layout_for(trace, shape, [] if like is None or like.ndim > len(shape) else [like])
    return new_tracer(trace, conform(trace, operand(value), shape, layout, dtype), layout, dtype)


def _filled_like(fill: int) -> Callable[..., Tracer]:
    def handler(
        a: Tracer, dtype: Any = None, order: str = "K", subok: bool = True, shape: Any = None
    ) -> Tracer:
        return _full_like(a, fill, dtype, order, subok, shape)

    return handler


HANDLERS[np.zeros_like] = HANDLERS[np.empty_like] = _filled_like(0)
HANDLERS[np.ones_like] = _filled_like(1)


@implements(np.reshape)
def _reshape(a: Tracer, shape: Any, order: str = "C") -> Tracer:
    shape = blank(a).reshape(concrete(shape)).shape
    if [n for n in shape if n != 1] == [n for n in a.shape if n != 1]:
        kept = (runs for n, runs in zip(a.shape, a.layout, strict=True) if n != 1)
        same = tuple(() if n == 1 else next(kept) for n in shape)
        return a.view([part.reshape(unrolled_shape(shape, same)) for part in a.stored], same)
    if order == "F":
        return _reshape(a.T, shape[::-1]).T
    if order != "C" or not a.size:
        raise Untraceable(f"a reshape to {shape} in order {order!r} cannot be traced")
    layout = reshaped(a.stored[0].shape, a.layout, shape)
    if a.graph.has_long_axes and (layout is None or a.window) and _is_contiguous(a):
        return rearranged_view(a, lambda elements: elements.reshaped(shape))
    if layout is None and a.graph.has_long_axes:
        return elements_of(a).reshaped(shape).tracer(a.dtype, Memory(a.memory))
    if layout is None:
        space = [d for d, runs in enumerate(a.layout) if runs and PATH not in axes_in([runs])]
        return _reshape(unroll(a, *(space or range(a.ndim))), shape)
    unrolled = unrolled_shape(shape, layout)
    if not a.window and _is_contiguous(a):
        return a.view([part.reshape(unrolled) for part in a.stored], layout)
    parts = [part.reshape(unrolled).copy() for part in a.parts()]
    return Tracer(a.trace, parts, layout, a.dtype, Memory(a.memory))


def _is_contiguous(a: Tracer) -> bool:
    """Say whether an array is known to lie in C order without gaps, and so reshapes in place."""
    flags, dims = a.stored[0].flags, [dim for dim, length in enumerate(a.shape) if length > 1]
    if not (flags.c_contiguous and flags.writeable) or a.trace.has_permuted:
        return False
    if not a.window:
        return True
    # Only a stretch of the first dimension leaves no gaps.
    first = a.layout[dims[0]] if dims and a.stored[0].size == 1 else ()
    (axis, (sites, _)), *others = a.window.items()
    is_first = bool(first) and first[0].axis == axis == 0
    return is_first and not others and bool((np.diff(sites) == 1).all())


@implements(np.transpose)
def _transpose(a: Tracer, axes: Any = None) -> Tracer:
    order = range(a.ndim)[::-1] if axes is None else normalize_axis_tuple(axes, a.ndim)
    parts = [part.transpose(order) for part in a.stored]
    moved = [dim for dim in order if a.shape[dim] > 1]
    a.trace.has_permuted |= moved != sorted(moved)
    return a.view(parts, tuple(a.layout[dim] for dim in order))


def _transposing_as(function: Callable[..., Any]) -> Callable[..., Any]:
    def handler(a: Tracer, *args: Any, **options: Any) -> Tracer:
        # Each dimension's length says which one it is.
        marked = np.broadcast_to(False, range(a.ndim))
        return _transpose(a, function(marked, *args, **options).shape)

    return handler


for _function in (np.moveaxis, np.swapaxes, np.rollaxis, np.matrix_transpose):
    HANDLERS[_function] = _transposing_as(_function)


@implements(np.broadcast_to)
def _broadcast_to(array: Tracer, shape: Any, subok: bool = False) -> Tracer:
    shape = np.broadcast_to(blank(array), concrete(shape)).shape
    layout = layout_for(array.trace, shape, [array])
    parts = [part.view() for part in conform(array.trace, array, shape, layout, array.dtype)]
    for part in parts:
        part.flags.writeable = False
    return Tracer(array.trace, parts, layout, array.dtype, Memory(array.memory))


@implements(np.broadcast_arrays)
def _broadcast_arrays(*values: Any, subok: bool = False) -> tuple[Any, ...]:
    values = tuple(map(operand, values))
    shape = np.broadcast_shapes(*map(shape_of, values))
    return tuple(x if shape_of(x) == shape else np.broadcast_to(x, shape) for x in values)


def _dims(x: Tracer, axis: Any) -> Any:
    return range(x.ndim) if axis is None else normalize_axis_tuple(axis, x.ndim, "axis", True)


@implements(np.flip)
def _flip(m: Tracer, axis: Any = None) -> Tracer:
    return m[tuple(slice(None, None, -1 if d in _dims(m, axis) else 1) for d in range(m.ndim))]


HANDLERS[np.flipud] = lambda m: _flip(m, 0)
HANDLERS[np.fliplr] = lambda m: _flip(m, 1)


@implements(np.take)
def _take(a: Any, indices: Any, axis: int | None = None, mode: Any = "raise") -> Tracer:
    if isinstance(indices, Tracer):
        raise Untraceable("a field was used as an index; np.where can be traced")
    a, axis = (np.ravel(a), 0) if axis is None else (a, normalize_axis_index(axis, a.ndim))
    permuted = a.trace.has_permuted
    result = along(a, axis, np.arange(a.shape[axis]).take(concrete(indices), mode=mode)).copy()
    a.trace.has_permuted = permuted
    return result


@implements(np.roll)
def _roll(a: Tracer, shift: Any, axis: Any = None) -> Tracer:
    if axis is None:
        return _roll(a.reshape(-1), shift, 0).reshape(a.shape)
    for places, dim in np.broadcast(concrete(shift), _dims(a, axis)):
        a = _take(a, np.roll(np.arange(a.shape[dim]), places), dim)
    return a


def _gathering_as(function: Callable[..., Any]) -> Callable[..., Any]:
    def handler(a: Tracer, which: Any, axis: int | None = None) -> Tracer:
        length = a.size if axis is None else a.shape[axis]
        return _take(a, function(np.arange(length), concrete(which)), axis)

    return handler


HANDLERS[np.repeat] = _gathering_as(np.repeat)
HANDLERS[np.delete] = _gathering_as(np.delete)


def _shifting_as(function: Callable[..., Any]) -> Callable[..., Any]:
    def handler(x: Tracer, axes: Any = None) -> Tracer:
        for dim in _dims(x, axes):
            x = _take(x, function(np.arange(x.shape[dim])), dim)
        return x

    return handler


HANDLERS[np.fft.fftshift] = _shifting_as(np.fft.fftshift)
HANDLERS[np.fft.ifftshift] = _shifting_as(np.fft.ifftshift)


@implements(np.tile)
def _tile(A: Tracer, reps: Any) -> Tracer:
    reps = np.atleast_1d(concrete(reps)).tolist()
    result = A.reshape((1,) * (len(reps) - A.ndim) + A.shape)
    for dim, count in enumerate(reps, result.ndim - len(reps)):
        if result.shape[dim] == 1:
            result = _broadcast_to(result, (*result.shape[:dim], count, *result.shape[dim + 1 :]))
        elif count != 1:
            result = _take(result, np.tile(np.arange(result.shape[dim]), count), dim)
    return result.copy()


@implements(np.diagonal)
def _diagonal(a: Any, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Tracer:
    last = np.moveaxis(a, (axis1, axis2), (-2, -1))
    rows, columns = np.eye(last.shape[-2], last.shape[-1], offset).nonzero()
    result = last[..., rows, columns]
    result.memory = Memory(a.memory)
    return result
