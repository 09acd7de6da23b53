"""Making, measuring, joining and rearranging arrays."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pyxspde.matlab.runtime.indexing import gather, rearranged, seen_shape
from pyxspde.matlab.runtime.lazy_reshape import Folded, folded_result, reshape_columns
from pyxspde.matlab.runtime.operators import MAX_ELEMENTS
from pyxspde.matlab.runtime.registry import builtin, define, wanted
from pyxspde.matlab.runtime.sparse_storage import SparseMatrix
from pyxspde.matlab.runtime.values import (
    EMPTY,
    Cell,
    Container,
    MatlabError,
    MatlabValue,
    Shape,
    String,
    Struct,
    StructArray,
    array,
    characters,
    concrete,
    count_of,
    describe,
    elements,
    is_numeric,
    padded,
    scalar,
    shape_of,
    simplest,
    spread,
    trimmed,
    whole,
    wholes,
)


def requested_shape(sizes: Sequence[Any]) -> Shape:
    """Read the ``n``, ``m, n, ...`` or ``[m, n, ...]`` that ``zeros`` and its kin take."""
    words = [k for k, size in enumerate(sizes) if isinstance(size, str)]
    if words and sizes[words[0]] not in ("double", "like"):
        raise MatlabError(f"only arrays of doubles are supported, not {sizes[words[0]]!r}.")
    lengths = [max(n, 0) for size in sizes[: min(words, default=None)] for n in wholes(size)]
    shape = trimmed(lengths * 2 if len(lengths) == 1 else lengths)
    if math.prod(shape) > MAX_ELEMENTS:
        raise MatlabError(f"an array of size {'x'.join(map(str, shape))} is too large.")
    return shape


def first_long_axis(value: MatlabValue) -> int:
    return next((axis for axis, length in enumerate(shape_of(value)) if length != 1), 0)


def axis_of(value: MatlabValue, dim: Any) -> int:
    """Return the 0-based axis for an optional ``dim`` argument."""
    if dim is None:
        return first_long_axis(value)
    if whole(dim) < 1:
        raise MatlabError("a dimension must be 1 or more.")
    return whole(dim) - 1


def with_axis(values: Any, axis: int) -> Any:
    return values.reshape(padded(values.shape, axis + 1))


def _filled(value: MatlabValue) -> Callable[..., Any]:
    return lambda *sizes: simplest(np.full(requested_shape(sizes), value))


for _name, _value in {
    **{"zeros": 0.0, "ones": 1.0, "true": True, "false": False, "pi": np.pi, "i": 1j, "j": 1j},
    **{"nan": np.nan, "NaN": np.nan, "inf": np.inf, "Inf": np.inf, "flintmax": 2.0**53},
    **{"realmax": np.finfo(float).max, "realmin": np.finfo(float).tiny},
}.items():
    define(_name, _filled(_value))

define("numel", lambda value: count_of(value))
define("ndims", lambda value: len(shape_of(value)))
define("length", lambda value: max(shape_of(value)) if count_of(value) else 0)
define("isempty", lambda value: count_of(value) == 0)
define("isscalar", lambda value: count_of(value) == 1)
define("ismatrix", lambda value: len(shape_of(value)) == 2)
define("isvector", lambda value: len(shape_of(value)) == 2 and 1 in shape_of(value))
define("isrow", lambda value: shape_of(value) == (1, count_of(value)))
define("iscolumn", lambda value: shape_of(value) == (count_of(value), 1))
define("fliplr", lambda value: flip(value, 2))
define("flipud", lambda value: flip(value, 1))
define("flipdim", lambda value, dim: flip(value, dim))
define("tril", lambda value, k=0: simplest(np.tril(array(value), whole(k))))
define("triu", lambda value, k=0: simplest(np.triu(array(value), whole(k))))
define("rot90", lambda value, k=1: rearranged(value, lambda x: np.rot90(x, whole(k))))


@builtin
def size(value: MatlabValue, *dims: MatlabValue, nargout: int = 1) -> Any:
    shape = shape_of(value)
    if dims:
        axes = [axis_of(value, dim) for given in dims for dim in elements(given)]
        shape = tuple(padded(shape, axis + 1)[axis] for axis in axes)
    if nargout > 1:
        return seen_shape(shape, nargout)
    return shape[0] if len(shape) == 1 else np.array(shape, float)


@builtin
def eye(*sizes: MatlabValue) -> MatlabValue:
    return simplest(np.eye(*requested_shape(sizes)[:2]))  # type: ignore[call-overload]


@builtin
def cell(*sizes: MatlabValue) -> Cell:
    shape = requested_shape(sizes or [0])
    return Cell([EMPTY] * math.prod(shape), shape)


@builtin
def linspace(start: MatlabValue, stop: MatlabValue, count: MatlabValue = 100) -> MatlabValue:
    points = max(math.floor(scalar(count)), 0)
    first, last = concrete(start).item(), concrete(stop).item()
    return np.linspace(last if points == 1 else first, last, points)


@builtin
def logspace(start: MatlabValue, stop: MatlabValue, count: MatlabValue = 50) -> MatlabValue:
    return 10 ** linspace(start, np.log10(np.pi) if scalar(stop) == np.pi else stop, count)


@builtin
def cat(dim: MatlabValue, *values: MatlabValue) -> MatlabValue:
    axis, parts = axis_of(None, dim), spread(values)
    if any(isinstance(part, Container | Struct | String) or callable(part) for part in parts):
        return _cat_objects(axis, parts)
    if any(isinstance(part, str) for part in parts):
        if axis != 1 and sum(count_of(part) > 0 for part in parts) > 1:
            raise MatlabError("text with several rows is not supported. Use a cell of strings.")
        return "".join(part if isinstance(part, str) else characters(part) for part in parts)
    parts = [part if isinstance(part, Folded) else array(part) for part in parts]
    return simplest(_cat_arrays(axis, parts))


def _cat_arrays(axis: int, parts: list[Any]) -> Any:
    parts = [part for part in parts if part.shape != (0, 0)]
    rank = max([axis + 1, *(part.ndim for part in parts)])

    def others(part: Any) -> Shape:
        return tuple(n for k, n in enumerate(padded(part.shape, rank)) if k != axis)

    if len(set(map(others, parts))) > 1:
        parts = [part for part in parts if sorted(part.shape) != [0, 1]]
    if len(set(map(others, parts))) > 1:
        raise MatlabError(
            f"cannot join {' and '.join(map(describe, parts[:6]))} on axis {axis + 1}."
        )
    if not parts:
        return EMPTY
    if axis == 0 and (joined := folded_result(_stack_rows, parts)) is not None:
        return joined
    return np.concatenate([array(x).reshape(padded(trimmed(x.shape), rank)) for x in parts], axis)


def _stack_rows(*parts: Any) -> Any:
    axes = np.broadcast_shapes(*(part.shape[1:] for part in parts))
    return np.concatenate([np.broadcast_to(part, (part.shape[0], *axes)) for part in parts])


def _cat_objects(axis: int, parts: list[Any]) -> Any:
    parts = [part for part in parts if not is_numeric(part) or count_of(part)]
    if len(parts) == 1:
        return parts[0]
    # An array of double-quoted strings is held as a cell of them.
    as_cell = any(isinstance(part, Cell | String) for part in parts)
    if not as_cell and not all(isinstance(part, Struct | StructArray) for part in parts):
        raise MatlabError(f"cannot join {' and '.join(map(describe, parts[:6]))}. Use braces.")
    all_items: list[Any] = []
    serials = []
    for part in parts:
        whole_part = isinstance(part, Cell if as_cell else StructArray)
        items, shape = (list(part), part.shape) if whole_part else ([part], (1, 1))
        serials.append(
            len(all_items) + np.arange(len(items), dtype=float).reshape(shape, order="F")
        )
        all_items += items
    return gather((Cell if as_cell else StructArray)(all_items), _cat_arrays(axis, serials))


@builtin
def horzcat(*values: MatlabValue) -> MatlabValue:
    return cat(2, *values)


@builtin
def vertcat(*values: MatlabValue) -> MatlabValue:
    return cat(1, *values)


@builtin
def reshape(value: MatlabValue, *sizes: MatlabValue) -> MatlabValue:
    lengths = [n for size in sizes for n in (wholes(size) if count_of(size) else [-1])]
    if -1 in lengths:
        lengths[lengths.index(-1)] = count_of(value) // max(-math.prod(lengths), 1)
    if math.prod(lengths) != count_of(value) or len(lengths) < 2 or min(lengths) < 0:
        raise MatlabError(f"cannot reshape {describe(value)} to {'x'.join(map(str, lengths))}.")
    shape = trimmed(lengths)
    if isinstance(value, Folded):
        if shape == value.shape:
            return value
        if shape == trimmed((value.shape[0], *value.axes)) and not value.paths_first:
            return simplest(value.full())
    elif is_numeric(value) and len(shape_of(value)) > 2 and shape == seen_shape(value.shape, 2):
        return Folded(value, value.shape[1:])
    return rearranged(value, lambda values: reshape_columns(values, shape))


@builtin
def squeeze(value: MatlabValue) -> MatlabValue:
    shape = shape_of(value)
    return value if len(shape) == 2 else reshape(value, *padded([n for n in shape if n != 1], 2))


@builtin
def permute(value: MatlabValue, order: MatlabValue) -> MatlabValue:
    axes = [dim - 1 for dim in wholes(order)]
    return rearranged(value, lambda x: np.transpose(with_axis(x, len(axes) - 1), axes))


@builtin
def shiftdim(value: MatlabValue, count: MatlabValue = None) -> MatlabValue:
    """Move leading axes to the end, or drop those of length 1. A negative count adds some."""
    shape = shape_of(value)
    if count is None:
        return reshape(value, *padded(shape[first_long_axis(value) :], 2))
    if whole(count) < 0:
        return reshape(value, *[1] * -whole(count), *shape)
    return permute(value, np.roll(np.arange(len(shape)) + 1.0, -whole(count)))


@builtin
def repmat(value: MatlabValue, *counts: MatlabValue) -> MatlabValue:
    copies = requested_shape(counts)
    rank = max(len(copies), len(shape_of(value)))
    requested_shape([count_of(value), math.prod(copies)])

    def tile(values: Any) -> Any:
        values = with_axis(values, rank - 1)
        pairs = list(zip(values.shape, padded(copies, rank), strict=True))
        if all(1 in pair for pair in pairs):
            return np.broadcast_to(values, [length * times for length, times in pairs])
        return np.tile(values, padded(copies, rank))

    return rearranged(value, tile)


@builtin
def flip(value: MatlabValue, dim: MatlabValue = None) -> MatlabValue:
    axis = axis_of(value, dim)
    if isinstance(value, Folded) and axis == 0:
        return value.holding(np.flip(value.data, 0))
    return rearranged(value, lambda values: np.flip(with_axis(values, axis), axis))


@builtin
def circshift(value: MatlabValue, shifts: MatlabValue, dim: MatlabValue = None) -> MatlabValue:
    amounts = wholes(shifts)
    axes = [axis_of(value, dim)] if len(amounts) == 1 else range(len(amounts))
    for axis, amount in zip(axes, amounts, strict=True):
        if amount:
            value = rearranged(value, lambda x, k=axis, n=amount: np.roll(with_axis(x, k), n, k))  # type: ignore[misc]
    return value


def _centre(direction: int) -> Callable[..., Any]:
    def shift(value: MatlabValue, dim: Any = None) -> Any:
        shape = shape_of(value)
        axes = range(len(shape)) if dim is None else [axis_of(value, dim)]
        return circshift(
            value, np.array([direction * (n // 2) * (k in axes) for k, n in enumerate(shape)])
        )

    return shift


define("fftshift", _centre(1))
define("ifftshift", _centre(-1))


@builtin
def diag(value: MatlabValue, offset: MatlabValue = 0) -> MatlabValue:
    if isinstance(value, SparseMatrix):
        return simplest(value.matrix.diagonal(whole(offset)).reshape(-1, 1))
    values = array(value)
    if 1 in values.shape:
        return simplest(np.diag(values.reshape(-1), whole(offset)))
    return simplest(np.diag(values, whole(offset)).reshape(-1, 1)) if values.size else values


@builtin
def ndgrid(*vectors: MatlabValue, nargout: int = 1) -> Any:
    axes = [elements(vector) for vector in vectors] * (max(nargout, 2) if len(vectors) == 1 else 1)
    return wanted(nargout, *np.meshgrid(*axes, indexing="ij"))


@builtin
def meshgrid(*vectors: MatlabValue, nargout: int = 1) -> Any:
    axes = [elements(vector) for vector in vectors] * (max(nargout, 2) if len(vectors) == 1 else 1)
    return wanted(nargout, *np.meshgrid(*axes))


@builtin
def sub2ind(shape: MatlabValue, *subscripts: MatlabValue) -> MatlabValue:
    places = [concrete(subscript).astype(int) - 1 for subscript in subscripts]
    return simplest(np.asarray(np.ravel_multi_index(places, wholes(shape), order="F")) + 1)


@builtin
def ind2sub(shape: MatlabValue, place: MatlabValue, *, nargout: int = 1) -> Any:
    lengths = seen_shape(tuple(wholes(shape)), max(nargout, 1))
    places = np.unravel_index(concrete(place).astype(int) - 1, lengths, order="F")
    return wanted(nargout, *(simplest(axis + 1) for axis in places))
