"""Reading parts of values by MATLAB's rules. Subscripts count from 1, and ``":"`` is a colon."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from pyxspde.matlab.runtime.calling import call
from pyxspde.matlab.runtime.lazy_reshape import Folded, fold, reshape_columns
from pyxspde.matlab.runtime.sparse_matrices import held
from pyxspde.matlab.runtime.sparse_storage import SparseMatrix
from pyxspde.matlab.runtime.values import (
    Cell,
    Container,
    MatlabError,
    MatlabValue,
    Shape,
    Struct,
    StructArray,
    array,
    concrete,
    count_of,
    describe,
    is_logical,
    is_numeric,
    padded,
    shape_of,
    simplest,
    trimmed,
)


def is_colon(subscript: Any) -> bool:
    return isinstance(subscript, str) and subscript == ":"


def seen_shape(shape: Shape, subscripts: int) -> Shape:
    """Return the shape that so many subscripts see: the last one runs over all later axes."""
    return padded((*shape[: subscripts - 1], math.prod(shape[subscripts - 1 :])), subscripts)


def end(value: MatlabValue, place: int = 1, subscripts: int = 1) -> int:
    """Return what ``end`` means as subscript number ``place`` of so many."""
    return 0 if value is None else seen_shape(shape_of(value), subscripts)[place - 1]


def positions(subscript: Any, length: int) -> np.ndarray:
    """Return a subscript as 0-based positions, in the subscript's own shape."""
    if is_colon(subscript):
        return np.arange(length).reshape(-1, 1)
    if type(subscript) in (int, float, np.float64) and 1 <= subscript < 2**53 and not subscript % 1:
        return np.array([[int(subscript) - 1]])
    if is_logical(subscript):
        mask = np.asarray(array(subscript))
        found = np.flatnonzero(mask.ravel(order="F"))
        if mask.size == 1:
            return found.reshape(found.size, found.size)
        return found.reshape((1, -1) if mask.ndim == 2 and mask.shape[0] == 1 else (-1, 1))
    given = concrete(subscript)
    valid = (given.real >= 1) & (given.real < 2**53) & (given == np.floor(given.real))
    if not valid.all():
        raise MatlabError(
            f"a subscript must be a whole number from 1 up, not {given[~valid][0]:g}."
        )
    return given.astype(np.intp) - 1


def checked_positions(subscript: Any, length: int) -> np.ndarray:
    places = positions(subscript, length)
    if places.size and places.max() >= length:
        raise MatlabError(f"subscript {places.max() + 1} is past the end, which is {length}.")
    return places


def take(values: Any, places: Sequence[int] | np.ndarray, axis: int) -> Any:
    """Select positions along one axis, as a view where they are consecutive."""
    listed = np.asarray(places, np.intp)
    if listed.size == 1 or (listed.size and (np.diff(listed) == 1).all()):
        return values[(*[slice(None)] * axis, slice(int(listed[0]), int(listed[-1]) + 1))]
    return values[(*[slice(None)] * axis, listed)]


def rearranged(value: MatlabValue, move: Callable[[Any], Any]) -> Any:
    """Apply a function that only moves an array's elements to a value of any class."""
    if is_numeric(value):
        return simplest(move(array(value)))
    shape = shape_of(value)
    return gather(value, np.asarray(move(np.arange(count_of(value)).reshape(shape, order="F"))))


def gather(value: MatlabValue, places: np.ndarray) -> Any:
    """Return the elements of a cell, struct or text at 0-based positions, in their shape."""
    order, shape = places.ravel(order="F").astype(np.intp), trimmed(places.shape)
    if type(value) is str:
        if places.size > 1 and shape != (1, places.size):
            raise MatlabError("text with several rows is not supported. Use a cell of strings.")
        return "".join(value[k] for k in order)
    items = value.items if isinstance(value, Container) else (value,)
    if isinstance(value, Cell):
        return Cell((items[k] for k in order), shape)
    return items[order[0]] if order.size == 1 else StructArray((items[k] for k in order), shape)


def index(value: MatlabValue, *subscripts: Any) -> Any:
    """Return ``value(subscripts...)``: a part of an array, or what a function gives."""
    if callable(value):
        return call(value, *subscripts)
    if not subscripts:
        return value
    if len(subscripts) == 1 and type(value) is np.ndarray and value.ndim <= 2:
        place = subscripts[0]  # The usual case in a loop, which deserves a short cut.
        if type(place) is int and 0 < place <= value.size and value.dtype.kind in "fc":
            return value.T.flat[place - 1]
    if isinstance(value, SparseMatrix) and len(subscripts) == 2:
        rows, columns = (
            checked_positions(*own).ravel(order="F")
            for own in zip(subscripts, value.shape, strict=True)
        )
        return held(value.matrix[rows][:, columns])
    if is_numeric(value) and len(subscripts) == 2 and is_colon(subscripts[1]):
        if not isinstance(value, Folded) and len(shape_of(value)) > 2:
            value = fold(value)
        if isinstance(value, Folded):
            rows = checked_positions(subscripts[0], value.shape[0]).ravel(order="F")
            return value.holding(take(value.data, rows, 0))
    return rearranged(value, lambda values: _select(values, subscripts))


def _select(values: Any, subscripts: Sequence[Any]) -> Any:
    if len(subscripts) == 1:
        return _select_linear(values, subscripts[0])
    values = reshape_columns(values, seen_shape(values.shape, len(subscripts)))
    for axis, subscript in enumerate(subscripts):
        if not is_colon(subscript):
            places = checked_positions(subscript, values.shape[axis])
            values = take(values, places.ravel(order="F"), axis)
    return values


def _select_linear(values: Any, subscript: Any) -> Any:
    size = math.prod(values.shape)
    if is_colon(subscript):
        return reshape_columns(values, (size, 1))
    places = checked_positions(subscript, size)
    long_axes = [axis for axis, length in enumerate(values.shape) if length != 1]
    if len(long_axes) == 1 and sum(length != 1 for length in places.shape) <= 1:
        return take(values, places.ravel(), long_axes[0])  # A vector keeps its direction.
    return reshape_columns(values, (size,))[places]


def contents(cell: Any, *subscripts: Any) -> list[Any]:
    """Return the list of values ``cell{subscripts...}``."""
    if not isinstance(cell, Cell):
        raise MatlabError(f"braces need a cell array, but this is {describe(cell)}.")
    return list(index(cell, *subscripts))


def content(cell: Any, *subscripts: Any) -> Any:
    """Return the value ``cell{subscripts...}``."""
    found = contents(cell, *subscripts)
    if not found:
        raise MatlabError("the braces select nothing, but a value is needed.")
    return found[0]


def columns(value: MatlabValue) -> Iterator[Any]:
    """Yield what a ``for`` loop gives its variable: each column in turn."""
    if isinstance(value, Struct) or not count_of(value):
        yield from [value] * count_of(value)
        return
    for column in range(end(value, 2, 2)):
        yield index(value, ":", column + 1)


def matches(subject: Any, case: Any) -> bool:
    """Tell whether a ``switch`` on the subject takes this ``case``."""
    if isinstance(case, Cell):
        return any(matches(subject, option) for option in case)
    if isinstance(subject, str) or isinstance(case, str):
        return isinstance(subject, str) and isinstance(case, str) and subject == case
    return count_of(subject) == 1 == count_of(case) and bool(concrete(subject) == concrete(case))
