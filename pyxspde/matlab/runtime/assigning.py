"""Assignment to part of a value. The old value is never changed, so copies stay apart."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyxspde.matlab.runtime import structs
from pyxspde.matlab.runtime.indexing import (
    checked_positions,
    content,
    index,
    is_colon,
    positions,
    rearranged,
    seen_shape,
    take,
)
from pyxspde.matlab.runtime.lazy_reshape import Folded, fold, reshape_columns
from pyxspde.matlab.runtime.operators import MAX_ELEMENTS, expand
from pyxspde.matlab.runtime.sparse_matrices import with_element
from pyxspde.matlab.runtime.sparse_storage import SparseMatrix
from pyxspde.matlab.runtime.values import (
    EMPTY,
    Cell,
    Container,
    MatlabError,
    MatlabValue,
    Shape,
    Struct,
    StructArray,
    array,
    count_of,
    describe,
    fields_of,
    is_logical,
    is_numeric,
    is_traced,
    padded,
    shape_of,
    simplest,
    trimmed,
)

_DELETE = object()


class at:
    """A place in a value: ``x = at(x).field("a").cell(2).index(1, ":").set(v)``.

    That is MATLAB's ``x.a{2}(1,:) = v``. A value of ``None`` is a variable not yet defined.
    """

    def __init__(self, value: MatlabValue, _path: tuple[tuple[str, Any], ...] = ()) -> None:
        self._value = value
        self._path = _path

    def index(self, *subscripts: Any) -> "at":
        return at(self._value, (*self._path, ("index", subscripts)))

    def cell(self, *subscripts: Any) -> "at":
        return at(self._value, (*self._path, ("cell", subscripts)))

    def field(self, name: Any) -> "at":
        return at(self._value, (*self._path, ("field", name)))

    def set(self, item: Any) -> Any:
        """Return the whole value with ``item`` in this place, grown if need be."""
        if item is None:
            raise MatlabError("the right side has no value.")
        return _replaced(self._value, self._path, item)

    def delete(self) -> Any:
        """Return the whole value without this part, as assigning ``[]`` does."""
        return _replaced(self._value, self._path, _DELETE)


def _replaced(value: MatlabValue, path: Sequence[tuple[str, Any]], item: Any) -> Any:
    if not path:
        return item
    (step, key), rest = path[0], path[1:]
    if step == "field":
        inner = structs.field(value, key) if structs.isfield(value, key) else None
        return structs.setfield(value, key, _replaced(inner, rest, item))
    value = EMPTY if value is None else value
    if step == "cell":
        if not isinstance(value, Cell) and count_of(value):
            raise MatlabError(
                f"braces need a cell array, but this is {describe(value)}. "
                "Use braces when the variable or field is first set, too."
            )
        inner = content(value, *key) if rest and _exists(value, key) else None
        return _assign(value, key, Cell([_replaced(inner, rest, item)]))
    if rest:
        item = _replaced(index(value, *key) if _exists(value, key) else None, rest, item)
    return _delete(value, key) if item is _DELETE else _assign(value, key, item)


def _exists(value: MatlabValue, subscripts: Sequence[Any]) -> bool:
    lengths = seen_shape(shape_of(value), len(subscripts))
    return all((positions(s, n) < n).all() and n for s, n in zip(subscripts, lengths, strict=True))


def _delete(value: MatlabValue, subscripts: Sequence[Any]) -> Any:
    shape = seen_shape(shape_of(value), len(subscripts))
    kept = [
        np.setdiff1d(np.arange(length), checked_positions(subscript, length))
        for subscript, length in zip(subscripts, shape, strict=True)
    ]
    if len(subscripts) == 1:
        if kept[0].size == shape[0]:
            return value
        if is_colon(subscripts[0]):
            return rearranged(value, lambda values: values.reshape(-1, 1)[:0, :0])
        return index(value, kept[0] + 1.0)
    if any(rest.size == length > 0 for rest, length in zip(kept, shape, strict=True)):
        return value
    named = [axis for axis, subscript in enumerate(subscripts) if not is_colon(subscript)]
    partial = [axis for axis in named if kept[axis].size] or named[:1] or [0]
    if len(partial) > 1:
        raise MatlabError("only whole rows, columns or pages can be deleted.")
    return index(value, *(kept[k] + 1.0 if k in partial else ":" for k in range(len(shape))))


def _assign(value: MatlabValue, subscripts: Sequence[Any], item: Any) -> Any:
    if (quick := _assign_one(value, subscripts, item)) is not None:
        return quick
    if isinstance(value, SparseMatrix) and len(subscripts) == 2 and _exists(value, subscripts):
        row, column = map(positions, subscripts, value.shape)
        is_one = count_of(item) == row.size == column.size == 1
        if is_one and is_numeric(item) and not is_traced(item):
            return with_element(value, row.item(), column.item(), item)
    if any(isinstance(x, Container | Struct) for x in (value, item)) or callable(item):
        return _assign_objects(value, subscripts, item)
    if type(item) is str and (type(value) is str or not count_of(value)):
        codes = _assign_numbers(array(value), subscripts, array(item))
        return "".join(chr(int(code)) for code in codes.ravel())
    if len(subscripts) == 1 and is_traced(subscripts[0]) and is_logical(subscripts[0]):
        mask = subscripts[0]
        if count_of(item) == 1 and shape_of(mask) == shape_of(value):
            return expand(lambda m, new, old: np.where(m != 0, new, old), mask, item, value)
    if len(subscripts) == 2 and is_colon(subscripts[1]):
        result = _assign_folded(value, subscripts[0], item)
        if result is not None:
            return result
    old, new = array(value), array(item)
    if not count_of(old) and old.dtype != new.dtype and isinstance(old, np.ndarray):
        old = old.astype(new.dtype)
    elif is_logical(old) and not is_logical(new):
        if not is_traced(new) and (np.isnan(new).any() or np.any(new.imag)):
            raise MatlabError("a logical array cannot hold NaN or a complex number. Use double().")
        new = new != 0  # A mask stays a mask, whatever it is given.
    return simplest(_assign_numbers(old, subscripts, new))


def _assign_one(value: MatlabValue, subscripts: Sequence[Any], item: Any) -> Any:
    """Set one real element that exists, which is the usual case in a loop, or return ``None``."""
    if type(value) is not np.ndarray or value.dtype != float or not isinstance(item, float):
        return None
    lengths = seen_shape(trimmed(value.shape), len(subscripts))
    if not all(type(k) is int and 0 < k <= n for k, n in zip(subscripts, lengths, strict=True)):
        return None
    result = value.copy(order="F")
    result.reshape(lengths, order="F")[tuple(k - 1 for k in subscripts)] = item
    return result


def _assign_folded(value: MatlabValue, rows: Any, item: Any) -> Any:
    """Do ``value(rows,:) = item`` without flattening, or return ``None`` if that cannot be."""
    unfolded = not isinstance(value, Folded) and len(shape_of(value)) > 2
    old = fold(value) if unfolded else value
    model = old if isinstance(old, Folded) else item
    if not isinstance(model, Folded):
        return None
    if shape_of(old) == (0, 0):
        old = model.holding(np.zeros((0, *model.axes)))
    count = positions(rows, shape_of(old)[0]).size
    if shape_of(old)[1] != model.shape[1] or not count:
        return None
    if count_of(item) != 1 and shape_of(item) != (count, model.shape[1]):
        return None
    old, new = (model.unfold(x if isinstance(x, Folded) else array(x)) for x in (old, item))
    if old is None or new is None:
        return None
    old, new = (np.broadcast_to(x, (n, *model.axes)) for x, n in ((old, len(old)), (new, count)))
    result = _assign_numbers(old, [rows, *[":"] * len(model.axes)], new)
    return simplest(result) if unfolded else model.holding(result)


def _assign_objects(value: MatlabValue, subscripts: Sequence[Any], item: Any) -> Any:
    """Assign among cells or structs, by assigning their serial numbers (0 is a gap)."""
    if isinstance(value, Cell) and not isinstance(item, Cell):
        item = Cell([item])
    if count_of(value) and isinstance(value, Cell) != isinstance(item, Cell):
        raise MatlabError(f"cannot put {describe(item)} into {describe(value)}.")
    old, new = (list(x) if isinstance(x, Container) else [x] * count_of(x) for x in (value, item))
    if not isinstance(item, Cell) and not all(isinstance(x, Struct) for x in (*old, *new)):
        raise MatlabError(f"cannot put {describe(item)} into {describe(value)}. Use a cell array.")
    serials = np.arange(1, len(old) + len(new) + 1)
    placed = _assign_numbers(
        serials[: len(old)].reshape(shape_of(value), order="F"),
        subscripts,
        serials[len(old) :].reshape(shape_of(item), order="F"),
    )
    all_items = [EMPTY if isinstance(item, Cell) else Struct(), *old, *new]
    items = [all_items[serial] for serial in placed.ravel(order="F")]
    if isinstance(item, Cell):
        return Cell(items, placed.shape)
    blank = {name: EMPTY for element in items for name in fields_of(element)}
    items = [Struct(**(blank | fields_of(element))) for element in items]
    return items[0] if len(items) == 1 else StructArray(items, placed.shape)


def _assign_numbers(old: Any, subscripts: Sequence[Any], new: Any) -> Any:
    seen = seen_shape(old.shape, len(subscripts))
    lengths = _colon_lengths(subscripts, new.shape) if not any(old.shape) else seen
    places = [positions(s, n).ravel(order="F") for s, n in zip(subscripts, lengths, strict=True)]
    block = tuple(axis.size for axis in places)
    if math.prod(new.shape) == 1:
        new = np.broadcast_to(new.reshape(padded((), len(block))), block)
    elif math.prod(new.shape) == math.prod(block) and (
        len(block) == 1 or not math.prod(block) or _long(new.shape) == _long(block)
    ):
        new = reshape_columns(new, block)
    else:
        raise MatlabError(f"cannot put {describe(new)} into {'x'.join(map(str, block))} places.")
    grown = tuple(
        max(length, int(axis.max(initial=-1)) + 1)
        for length, axis in zip(seen, places, strict=True)
    )
    shape = old.shape if grown == seen else _grown_shape(old.shape, grown)
    old = reshape_columns(old, seen)
    if is_traced(old) or is_traced(new):
        return reshape_columns(_spliced(old, places, new, grown, 0), shape)
    result = np.zeros(grown, np.result_type(old, new))
    result[tuple(map(slice, seen))] = old
    runs = [_as_slice(axis) for axis in places]
    result[np.ix_(*places) if None in runs else tuple(runs)] = new
    return reshape_columns(result, shape)


def _as_slice(places: np.ndarray) -> slice | None:
    is_run = places.size == 1 or (places.size and (np.diff(places) == 1).all())
    return slice(places[0], places[-1] + 1) if is_run else None


def _long(shape: Shape) -> list[int]:
    return [length for length in shape if length != 1]


def _colon_lengths(subscripts: Sequence[Any], shape: Shape) -> Shape:
    """Return the lengths that colons take from the right side, when the left has no size yet."""
    if len(subscripts) == 1:
        return (0,)
    free = [k for k, s in enumerate(subscripts) if is_colon(s) or positions(s, 0).size != 1]
    if len(shape) == len(subscripts) and all(n == 1 or k in free for k, n in enumerate(shape)):
        return tuple(n * (k in free) for k, n in enumerate(shape))
    offered = list(shape) if len(free) >= len(shape) else _long(shape)
    lengths = dict(zip(free, padded(offered, len(free)), strict=False))
    return tuple(lengths.get(k, 0) for k in range(len(subscripts)))


def _grown_shape(shape: Shape, grown: Shape) -> Shape:
    if math.prod(grown) > MAX_ELEMENTS:
        raise MatlabError(f"an array of size {'x'.join(map(str, grown))} is too large.")
    if len(grown) >= len(shape):
        return grown
    if len(shape) == 2 and shape[0] <= 1:
        return (1, *grown)
    if len(shape) == 2 and shape[1] == 1:
        return (*grown, 1)
    raise MatlabError("an array can only grow when it has a subscript for each of its axes.")


def _spliced(old: Any, places: list[np.ndarray], new: Any, grown: Shape, axis: int) -> Any:
    """Build the result by concatenation alone, which can be traced."""
    if axis == len(places):
        return new
    length = grown[axis]
    if old.shape[axis] < length:
        gap = np.zeros((*old.shape[:axis], length - old.shape[axis], *old.shape[axis + 1 :]))
        old = (
            np.concatenate([old, gap], axis)
            if math.prod(old.shape)
            else np.zeros((*old.shape[:axis], length, *old.shape[axis + 1 :]))
        )
    if np.array_equal(places[axis], np.arange(length)):
        return _spliced(old, places, new, grown, axis + 1)
    source = {int(place): k for k, place in enumerate(places[axis])}
    pieces = []
    for place in range(length):
        piece = take(old, [place], axis)
        if place in source:
            piece = _spliced(piece, places, take(new, [source[place]], axis), grown, axis + 1)
        else:
            widths = [(0, n - piece.shape[k] if k > axis else 0) for k, n in enumerate(grown)]
            if any(width for _, width in widths):
                piece = np.pad(piece, widths)
        pieces.append(piece)
    return np.concatenate(pieces, axis)
