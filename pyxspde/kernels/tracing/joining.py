"""Joining, splitting, padding and differencing along a dimension."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple

from pyxspde.kernels.arrays import Untraceable
from pyxspde.kernels.tracing.elements import Elements, combined
from pyxspde.kernels.tracing.indexing import along, placed
from pyxspde.kernels.tracing.known import concrete
from pyxspde.kernels.tracing.layout import (
    LONGEST_UNROLLED,
    PATH,
    axes_in,
    long_layout,
    path_dim_of,
    run,
)
from pyxspde.kernels.tracing.operands import (
    conform,
    dtype_of,
    layout_for,
    operand,
    shape_of,
    supported,
    trace_of,
)
from pyxspde.kernels.tracing.tracer import HANDLERS, Tracer, implements, map_nodes


@implements(np.concatenate)
def _concatenate(arrays: Any, axis: int | None = 0, dtype: Any = None) -> Tracer:
    pieces = [operand(piece) for piece in arrays]
    if axis is None:
        pieces, axis = [np.ravel(piece) for piece in pieces], 0
    shapes = [shape_of(piece) for piece in pieces]
    dim = normalize_axis_index(axis, len(shapes[0]))
    if len({(len(shape), shape[:dim], shape[dim + 1 :]) for shape in shapes}) > 1:
        raise ValueError(f"arrays of shapes {shapes} cannot be concatenated along axis {axis}")
    trace = trace_of(*pieces)
    dtype = supported(dtype or np.result_type(*map(dtype_of, pieces)))
    pieces = [piece for piece in pieces if piece.shape[dim]] or pieces
    # No piece is as long as this, so the layout is chosen for the other dimensions only.
    across = layout_for(trace, (*shapes[0][:dim], 0, *shapes[0][dim + 1 :]), pieces)
    is_long = any(
        x.shape[dim] > LONGEST_UNROLLED or (isinstance(x, Tracer) and x.layout[dim]) for x in pieces
    )
    if is_long and trace.graph.has_long_axes:
        path_dim, blocks = path_dim_of(across), []
        for piece in pieces:
            own = [n // trace.paths if d == path_dim else n for d, n in enumerate(piece.shape)]
            laid = long_layout(tuple(own), path_dim, trace.paths)
            blocks.append(Elements.of(trace, conform(trace, piece, piece.shape, laid, dtype), laid))
        return combined(blocks, lambda arrays: np.concatenate(arrays, dim)).tracer(dtype)
    sliced = [x.layout[dim] for x in pieces if isinstance(x, Tracer) and len(x.layout[dim]) == 1]
    space = axes_in(sliced) - axes_in(across) - {PATH}
    if not space:
        rows = [conform(trace, piece, piece.shape, across, dtype) for piece in pieces]
        parts = [np.concatenate(part, dim) for part in zip(*rows, strict=True)]
        return Tracer(trace, parts, across, dtype)

    def layout(length: int) -> Any:
        return (*across[:dim], run(min(space), length), *across[dim + 1 :])

    total, start = sum(shape[dim] for shape in shapes), 0
    joined: list[Any] = [np.array(None)] * 2
    for piece in pieces:
        length = piece.shape[dim]
        window = {min(space): (np.arange(start, start + length), total)}
        place = functools.partial(placed, trace.graph, window)
        nodes = conform(trace, piece, piece.shape, layout(length), dtype)
        joined = [map_nodes(place, *pair) for pair in zip(nodes, joined, strict=False)]
        start += length
    return Tracer(trace, joined, layout(total), dtype)


@implements(np.stack)
def _stack(arrays: Any, axis: int = 0, dtype: Any = None) -> Tracer:
    pieces = [operand(piece) for piece in arrays]
    shapes = {shape_of(piece) for piece in pieces}
    if len(shapes) > 1:
        raise ValueError("all input arrays must have the same shape")
    shape = shapes.pop()
    dim = normalize_axis_index(axis, len(shape) + 1)
    widened = [_reshaped(piece, (*shape[:dim], 1, *shape[dim:])) for piece in pieces]
    return _concatenate(widened, dim, dtype)


def _reshaped(piece: Any, shape: tuple[int, ...]) -> Any:
    return piece.reshape(shape) if hasattr(piece, "reshape") else np.reshape(concrete(piece), shape)


@implements(np.vstack)
def _vstack(tup: Any, dtype: Any = None) -> Tracer:
    return _concatenate([np.atleast_2d(operand(piece)) for piece in tup], 0, dtype)


@implements(np.hstack)
def _hstack(tup: Any, dtype: Any = None) -> Tracer:
    pieces = [np.atleast_1d(operand(piece)) for piece in tup]
    return _concatenate(pieces, min(1, pieces[0].ndim - 1), dtype)


@implements(np.column_stack)
def _column_stack(tup: Any) -> Tracer:
    pieces = [operand(piece) for piece in tup]
    return _concatenate([x if np.ndim(x) > 1 else _reshaped(x, (-1, 1)) for x in pieces], 1)


HANDLERS[np.append] = lambda arr, values, axis=None: _concatenate([arr, values], axis)


def _splitting_as(function: Callable[..., Any]) -> Callable[..., Any]:
    def handler(ary: Tracer, indices_or_sections: Any, axis: int = 0) -> list[Tracer]:
        groups = function(np.arange(ary.shape[axis]), concrete(indices_or_sections))
        return [along(ary, axis, slice(g[0], g[-1] + 1) if g.size else slice(0)) for g in groups]

    return handler


HANDLERS[np.split] = _splitting_as(np.split)
HANDLERS[np.array_split] = _splitting_as(np.array_split)


@implements(np.pad)
def _pad(array: Tracer, pad_width: Any, mode: Any = "constant", constant_values: Any = 0) -> Tracer:
    if mode not in ("constant", "edge", "wrap", "reflect", "symmetric"):
        raise Untraceable(f"np.pad cannot be traced with mode {mode!r}")
    widths = np.broadcast_to(concrete(pad_width), (array.ndim, 2))
    values = np.broadcast_to(constant_values, (array.ndim, 2))
    result: Any = array.copy()
    for dim, (before, after) in enumerate(widths):
        if before or after:
            length = result.shape[dim]
            source = np.pad(
                np.arange(length), (before, after), "edge" if mode == "constant" else mode
            )
            result = np.take(result, source, dim)
            ends = [slice(before), slice(before + length, None)]
            for end, width, value in zip(ends, widths[dim], values[dim], strict=True):
                if mode == "constant" and width:
                    along(result, dim, end)[...] = value
    return result


@implements(np.diff)
def _diff(a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Any:
    a = operand(a)
    dim = normalize_axis_index(axis, a.ndim)
    if n and (prepend is not None or append is not None):
        edge = (*a.shape[:dim], 1, *a.shape[dim + 1 :])
        pieces = [operand(piece) for piece in (prepend, a, append) if piece is not None]
        a = _concatenate([x if shape_of(x) else np.broadcast_to(x, edge) for x in pieces], dim)
    difference = np.not_equal if a.dtype == bool else np.subtract
    for _ in range(n):
        a = difference(along(a, dim, slice(1, None)), along(a, dim, slice(-1)))
    return a


@implements(np.gradient)
def _gradient(f: Any, *spacings: Any, axis: Any = None, edge_order: int = 1) -> Any:
    """Return (f[j+1] - f[j-1]) / 2h, with one-sided differences at the ends."""
    dims = range(f.ndim) if axis is None else normalize_axis_tuple(axis, f.ndim)
    if edge_order != 1 or any(np.ndim(spacing) for spacing in spacings):
        raise Untraceable("np.gradient can be traced only with even spacing and edge_order=1")
    steps = spacings if len(spacings) > 1 else (spacings or (1.0,)) * len(dims)
    slopes = []
    for dim, step in zip(dims, steps, strict=True):
        sites = np.arange(f.shape[dim])
        above, below = np.minimum(sites + 1, sites[-1]), np.maximum(sites - 1, 0)
        gaps = (above - below).reshape(-1, *[1] * (f.ndim - dim - 1))
        slopes.append((np.take(f, above, dim) - np.take(f, below, dim)) / (gaps * step))
    return slopes[0] if len(slopes) == 1 else tuple(slopes)
