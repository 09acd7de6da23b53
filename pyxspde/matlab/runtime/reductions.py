"""Sums, extremes, sorting and searching. By default each works along the first long axis."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pyxspde.matlab.runtime.indexing import gather, index, take
from pyxspde.matlab.runtime.lazy_reshape import Folded, reshape_columns
from pyxspde.matlab.runtime.operators import expand, operand, times
from pyxspde.matlab.runtime.registry import builtin, define, wanted
from pyxspde.matlab.runtime.shaping import axis_of, with_axis
from pyxspde.matlab.runtime.structs import is_struct
from pyxspde.matlab.runtime.values import (
    EMPTY,
    Cell,
    Container,
    MatlabError,
    MatlabValue,
    Struct,
    concrete,
    count_of,
    elements,
    fields_of,
    is_complex,
    is_traced,
    narrowed,
    numbers,
    scalar,
    shape_of,
    simplest,
    whole,
)

Function = Callable[..., Any]


def _reduce(function: Function, value: MatlabValue, dim: Any = None) -> Any:
    """Apply ``function(values, axis=, keepdims=True)`` along one dimension, several or "all"."""
    if isinstance(dim, str) and dim != "all":
        raise MatlabError(f"the option {dim!r} is not supported.")
    if isinstance(dim, str) or (dim is None and shape_of(value) == (0, 0)):
        axes = tuple(range(len(shape_of(value))))
    else:
        axes = tuple(axis_of(value, d) for d in ([None] if dim is None else elements(dim)))
    with np.errstate(all="ignore"):
        if isinstance(value, Folded) and axes == (0,):
            return value.holding(function(operand(value).data, axis=0, keepdims=True))
        values = with_axis(numbers(value), max(axes))
        return simplest(function(values, axis=axes if len(axes) > 1 else axes[0], keepdims=True))


def _reduction(function: Function, skipping_nan: Function | None = None) -> Function:
    def apply(value: MatlabValue, *options: Any) -> Any:
        if skipping_nan and options and isinstance(options[-1], str) and options[-1] == "omitnan":
            return _reduce(skipping_nan, value, *options[:-1])
        return _reduce(function, value, *options)

    return apply


def _count(values: Any, axis: Any) -> int:
    return math.prod(values.shape[k] for k in np.atleast_1d(axis))


def _mean(values: Any, axis: Any, keepdims: bool) -> Any:
    return np.sum(values, axis=axis, keepdims=keepdims) / _count(values, axis)


def _running(function: Function) -> Function:
    def apply(value: MatlabValue, dim: Any = None) -> Any:
        axis = axis_of(value, dim)
        return simplest(function(with_axis(numbers(value), axis), axis=axis))

    return apply


sum_ = define("sum", _reduction(np.sum, np.nansum))
define("prod", _reduction(np.prod, np.nanprod))
define("mean", _reduction(_mean, np.nanmean))
define("median", _reduction(np.median, np.nanmedian))
define("rms", _reduction(lambda x, **along: np.sqrt(_mean(np.abs(x) ** 2, **along))))
define("any", _reduction(lambda x, **along: np.sum((x != 0) & (x == x), **along) > 0))
define("all", _reduction(lambda x, **along: np.sum(x == 0, **along) == 0))
define("cumsum", _running(np.cumsum))
define("cumprod", _running(np.cumprod))
define("cummax", _running(np.fmax.accumulate))
define("cummin", _running(np.fmin.accumulate))


@builtin
def var(value: MatlabValue, weight: MatlabValue = 0, dim: MatlabValue = None) -> MatlabValue:
    biased = count_of(weight) > 0 and scalar(weight) == 1

    def variance(x: Any, axis: Any, keepdims: bool) -> Any:
        count = _count(x, axis)
        squares = np.abs(x - _mean(x, axis, keepdims)) ** 2
        return np.sum(squares, axis=axis, keepdims=keepdims) / (count - (count > 1 and not biased))

    return _reduce(variance, value, dim)


@builtin
def std(value: MatlabValue, weight: MatlabValue = 0, dim: MatlabValue = None) -> MatlabValue:
    return np.sqrt(var(value, weight, dim))


def _extreme(pick: Any, sign: int) -> Function:
    """Make ``max`` or ``min``: NaN is passed over, and complex numbers go by their size."""

    def of_two(left: MatlabValue, right: MatlabValue) -> Any:
        left, right = narrowed(left), narrowed(right)
        if not (is_complex(left) or is_complex(right)):
            return pick(left, right)
        further = (sign * np.abs(right) > sign * np.abs(left)) | (left != left)
        by_size = np.where(further, right, left)
        if not is_traced(by_size):
            return by_size
        # A traced value may be complex only in case a root or a logarithm needs it to be.
        return np.where((left.imag == 0) & (right.imag == 0), pick(left.real, right.real), by_size)

    def place(values: Any, axis: int, keepdims: bool) -> Any:
        values = concrete(values).reshape(values.shape)
        keys = sign * (np.abs(values) if is_complex(values) else values)
        return np.argmax(keys == np.fmax.reduce(keys, axis, keepdims=True), axis, keepdims=True)

    def along(values: Any, axis: Any, keepdims: bool) -> Any:
        values = narrowed(values)
        if is_complex(values):
            return np.take_along_axis(values, place(values, axis, keepdims), axis)
        return pick.reduce(values, axis=axis, keepdims=keepdims)

    def apply(value: MatlabValue, other: Any = None, dim: Any = None, *, nargout: int = 1) -> Any:
        if other is not None and dim is None:
            return expand(of_two, value, other)
        if not count_of(value):
            return wanted(nargout, EMPTY, EMPTY)
        if isinstance(dim, str) and dim == "all":
            value, dim = index(value, ":"), 1
        best = _reduce(along, value, dim)
        return (best, _reduce(place, value, dim) + 1) if nargout > 1 else best

    return apply


define("max", _extreme(np.fmax, 1))
define("min", _extreme(np.fmin, -1))


@builtin
def diff(value: MatlabValue, order: MatlabValue = 1, dim: MatlabValue = None) -> MatlabValue:
    if count_of(value) <= 1 and dim is None:
        return EMPTY
    for _ in range(whole(order) if count_of(order) else 1):
        axis = axis_of(value, dim)
        values = with_axis(numbers(value), axis)
        places = np.arange(values.shape[axis])
        value = simplest(take(values, places[1:], axis) - take(values, places[:-1], axis))
    return value


@builtin
def dot(left: MatlabValue, right: MatlabValue, dim: MatlabValue = None) -> MatlabValue:
    if dim is None and all(count_of(x) in shape_of(x) for x in (left, right)):
        left, right = index(left, ":"), index(right, ":")
    return sum_(times(expand(np.conj, left), right), dim)


@builtin
def cross(left: MatlabValue, right: MatlabValue, dim: MatlabValue = None) -> MatlabValue:
    if 3 not in shape_of(left):
        raise MatlabError("cross needs an axis of length 3.")
    axis = shape_of(left).index(3) if dim is None else axis_of(left, dim)
    u, v = numbers(left), reshape_columns(numbers(right), shape_of(left))
    after, before = [1, 2, 0], [2, 0, 1]
    return take(u, after, axis) * take(v, before, axis) - take(u, before, axis) * take(
        v, after, axis
    )


@builtin
def vecnorm(value: MatlabValue, order: MatlabValue = 2, dim: MatlabValue = None) -> MatlabValue:
    sizes, power = expand(np.abs, value), scalar(order)
    if power == np.inf:
        return _reduce(np.max, sizes, dim)
    return _reduce(np.sum, sizes**power, dim) ** (1 / power)


def _trapezoids(total: Function) -> Function:
    def apply(*arguments: Any) -> Any:
        spaced = len(arguments) == 3 or (len(arguments) == 2 and count_of(arguments[1]) > 1)
        spacing, value, dim = (*([] if spaced else [1]), *arguments, None)[:3]
        axis = axis_of(value, dim)
        values = with_axis(numbers(value), axis)
        places = np.arange(values.shape[axis])
        widths = concrete(spacing)
        if widths.size > 1 and widths.shape == values.shape:
            widths = np.diff(widths, axis=axis)
        elif widths.size > 1:
            widths = np.diff(widths.ravel()).reshape(-1, *[1] * (values.ndim - axis - 1))
        heights = take(values, places[1:], axis) + take(values, places[:-1], axis)
        return simplest(total(heights * widths / 2, axis))

    return apply


define("trapz", _trapezoids(lambda areas, axis: np.sum(areas, axis=axis, keepdims=True)))
define("cumtrapz", _trapezoids(lambda areas, axis: np.insert(np.cumsum(areas, axis), 0, 0, axis)))


@builtin
def sort(value: MatlabValue, *options: MatlabValue, nargout: int = 1) -> Any:
    descending = any(isinstance(option, str) and option == "descend" for option in options)
    if isinstance(value, Cell):
        ranks = sorted(range(len(value)), key=value.__getitem__)
        order = np.array(ranks).reshape(value.shape)
        return wanted(nargout, gather(value, order), simplest(order + 1))
    axis = axis_of(value, next((o for o in options if not isinstance(o, str)), None))
    values = with_axis(concrete(value), axis)
    keys = [np.angle(values), np.abs(values)] if is_complex(values) else [values]
    if descending:
        keys = [*(-key for key in keys), ~np.isnan(values)]
    order = np.lexsort(keys, axis)
    return wanted(nargout, simplest(np.take_along_axis(values, order, axis)), simplest(order + 1))


def _as_vector(values: np.ndarray, like: Any) -> Any:
    return simplest(values.reshape((1, -1) if shape_of(like) == (1, count_of(like)) else (-1, 1)))


@builtin
def find(
    value: MatlabValue, limit: MatlabValue = None, which: MatlabValue = "first", *, nargout: int = 1
) -> Any:
    values = elements(value)
    places = np.flatnonzero(values)
    if limit is not None:
        places = places[-whole(limit) :] if which == "last" else places[: whole(limit)]
    if not places.size and shape_of(value) in ((0, 0), (1, 1)):
        return wanted(nargout, EMPTY, EMPTY, EMPTY)
    column, row = np.divmod(places, max(shape_of(value)[0], 1))
    found = [row + 1, column + 1, values[places]] if nargout > 1 else [places + 1]
    return wanted(nargout, *(_as_vector(part, value) for part in found))


@builtin
def unique(value: MatlabValue, *, nargout: int = 1) -> Any:
    if isinstance(value, Cell):
        return Cell(sorted(set(value)))
    found, first, inverse = np.unique(elements(value), True, True, equal_nan=False)
    places = (simplest(part.reshape(-1, 1) + 1) for part in (first, inverse))
    return wanted(nargout, _as_vector(found, value), *places)


def _of_sets(function: Function) -> Function:
    return lambda left, right: _as_vector(function(elements(left), elements(right)), left)


define("union", _of_sets(np.union1d))
define("intersect", _of_sets(np.intersect1d))
define("setdiff", _of_sets(np.setdiff1d))


@builtin
def ismember(value: MatlabValue, pool: MatlabValue, *, nargout: int = 1) -> Any:
    if isinstance(pool, Cell):
        sought, shape = (list(value), value.shape) if isinstance(value, Cell) else ([value], (1, 1))
        known = list(pool)
    else:
        sought, shape, known = elements(value).tolist(), shape_of(value), elements(pool).tolist()
    first = {item: place for place, item in reversed(list(enumerate(known, 1)))}
    places = np.array([first.get(item, 0) for item in sought], float).reshape(shape, order="F")
    return wanted(nargout, simplest(places > 0), simplest(places))


@builtin
def isequal(first: MatlabValue, *others: MatlabValue) -> bool:
    return all(_same(first, other) for other in others)


def _same(left: MatlabValue, right: MatlabValue) -> bool:
    if isinstance(left, str) and isinstance(right, str):
        return left == right
    if isinstance(left, Struct) and isinstance(right, Struct):
        ours, theirs = fields_of(left), fields_of(right)
        return ours.keys() == theirs.keys() and all(_same(ours[k], theirs[k]) for k in ours)
    if isinstance(left, Container) and type(left) is type(right):
        return left.shape == right.shape and all(map(_same, left, right))
    if any(callable(x) or isinstance(x, Container) or is_struct(x) for x in (left, right)):
        return left is right
    return bool(np.array_equal(concrete(left), concrete(right)))


@builtin
def histcounts(value: MatlabValue, edges: MatlabValue, *, nargout: int = 1) -> Any:
    if count_of(edges) < 2:
        raise MatlabError("histcounts is supported only with a vector of edges.")
    return wanted(nargout, simplest(np.histogram(elements(value), elements(edges))[0]), edges)
