"""Bringing what a callback returns to the shape that the engine works with."""

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from pyxspde.kernels.arrays import Array, ArraySpec
from pyxspde.kernels.tracing import assemble, is_traced
from pyxspde.lattice.boundaries import join_rows
from pyxspde.problem.callbacks import Callback, Returned
from pyxspde.problem.setup import Cell

_WRONG_LAST_AXIS = (
    " The last axis holds the paths: give np.diff and its kin an axis, and write v[:, None] for a "
    "vector v over components."
)


def as_array(callback: Callback, value: Returned) -> Array:
    """Return an array or tracer of float64 or complex128."""
    if is_traced(value):
        value = assemble(value)
    elif not isinstance(value, np.ndarray):
        if not isinstance(value, int | float | complex | np.number | np.bool_):
            raise callback.fail(f"returned {value!r:.60}, which is not a number or an array.")
        value = np.asarray(value + 0.0)
    if value.dtype in (np.float64, np.complex128):
        return value
    if value.dtype.kind not in "biufc":
        raise callback.fail(f"returned an array of {value.dtype}, not of numbers.")
    return value.astype(np.complex128 if value.dtype.kind == "c" else np.float64)


def unwrapped(value: Returned) -> Any:
    """Return an object array as a nested list."""
    if type(value) is not np.ndarray or value.dtype != object:
        return value
    return value.tolist()


def as_field(
    callback: Callback, value: Returned, spec: ArraySpec, paths: int, *, repeat_rows: bool = False
) -> Array:
    """Return a result as (components..., sites..., paths).

    A number stands for every element. One row stands for all only with ``repeat_rows``.
    """
    shape = spec.shape(paths)
    value = unwrapped(value)
    rows = math.prod(spec.components)
    if isinstance(value, list | tuple):
        _require_matrix_rows(callback, value, spec.components)
        array = _stacked(callback, value, spec.sites, paths)
        if array.shape[0] == rows:
            array = array.reshape(*spec.components, *array.shape[1:])
        given = array.shape
    else:
        array = as_array(callback, value)
        given = array.shape
        array = _with_lattice_axes(callback, array, spec, paths)
    if array.shape == shape:
        return array
    padded = (1,) * (len(shape) - array.ndim) + array.shape
    has_rows = padded[: len(spec.components)] == spec.components or repeat_rows or array.ndim == 0
    if not (has_rows and _broadcasts(padded, shape)):
        names = ", ".join(["components", *["space"] * bool(spec.sites), "paths"])
        advice = "" if padded[-1] in (1, paths) else _WRONG_LAST_AXIS
        raise callback.fail(f"returned shape {given}, but {shape} is needed: ({names}).{advice}")
    return np.broadcast_to(array, shape)


def as_lines(
    callback: Callback,
    value: Returned,
    lattices: Sequence[tuple[int, ...]],
    paths: int,
    place: tuple[int, ...] = (),
) -> Array:
    """Return an observable as (lines, sites..., paths), keeping space axes of length 1.

    The elements of a matrix become lines column by column, as in xSPDE. ``place`` is where the
    value lies in a nested list.
    """
    value = unwrapped(value)
    sites = lattices[0]
    dims = len(sites)
    if isinstance(value, list | tuple):
        if not value:
            raise callback.fail("returned an empty list.")
        blocks = [
            as_lines(callback, item, lattices, paths, (*place, n)) for n, item in enumerate(value)
        ]
        return _joined(callback, blocks)
    array = as_array(callback, value)
    given = array.shape
    if array.ndim == 1 and _omits_paths(callback, place, given, (paths, math.prod(sites) * paths)):
        array = array.reshape(*((1, -1, 1) if given == sites else (-1, *[1] * (dims + 1))))
    elif dims > 1 and array.ndim == dims + 1:
        axes = {"lines": (), **dict(zip(space_names(dims), ((n,) for n in sites), strict=True))}
        array = array.reshape(*with_missing_axes(callback, given[:-1], axes), given[-1])
    elif array.ndim == 2 and dims and given[-1] in (1, paths) and given[:1] != sites:
        array = array.reshape(given[0], *[1] * dims, given[1])
    elif array.ndim > dims + 2:
        leading = array.ndim - dims - 1
        order = (*reversed(range(leading)), *range(leading, array.ndim))
        array = array.transpose(order).reshape(-1, *given[leading:])
    else:
        array = _as_rows(array, sites, paths)
    fits = any(_broadcasts(array.shape[1:], (*lattice, paths)) for lattice in lattices)
    if not fits or not array.shape[0]:
        raise callback.fail(
            f"returned shape {given}, but {('lines', *sites, paths)} is needed, where a space axis "
            "may also have length 1. To keep only some sites, use the parameter axes."
        )
    return array if array.shape[-1] == paths else np.broadcast_to(array, (*array.shape[:-1], paths))


def as_symbol(callback: Callback, value: Returned, cell: Cell) -> np.ndarray:
    """Return the result of ``linear`` as (rows or 1, sites..., 1), keeping axes of length 1."""
    full = as_field(callback, value, cell.spec, 1, repeat_rows=True)
    for axis in range(len(cell.components), full.ndim):
        if full.strides[axis] == 0 or np.all(full == full.take([0], axis=axis)):
            full = full.take([0], axis=axis)
    rows = full.reshape(cell.rows, *full.shape[len(cell.components) :])
    return np.array(rows[:1] if np.all(rows == rows[:1]) else rows)


def space_names(dims: int) -> list[str]:
    return ["xyz"[d] if d < 3 else f"x{d + 1}" for d in range(dims)]


def with_missing_axes(
    callback: Callback, given: tuple[int, ...], axes: Mapping[str, Collection[int]]
) -> tuple[int, ...]:
    """Return a shape with 1 for each of the ``axes`` that it leaves out.

    ``axes`` gives each axis's possible lengths, besides 1. Leading axes are taken to be the
    missing ones, as in NumPy, unless that does not fit and just one other choice does.
    """
    readings = []
    for chosen in itertools.combinations(axes, len(given)):
        lengths = dict(zip(chosen, given, strict=True))
        if all(length == 1 or length in axes[name] for name, length in lengths.items()):
            readings.append(tuple(lengths.get(name, 1) for name in axes))
    padded = (1,) * (len(axes) - len(given)) + given
    others = set(readings) - {padded}
    if others and padded in readings:
        callback.warn_once(
            f"returned an array that leaves out some of the axes ({', '.join(axes)}). It is read "
            f"as {padded}, but could also be {max(others)}. To choose, keep every axis: use "
            "keepdims=True, or index with a slice."
        )
    return others.pop() if len(others) == 1 and padded not in readings else padded


def _omits_paths(
    callback: Callback, place: tuple[int, ...], shape: tuple[int, ...], with_paths: Collection[int]
) -> bool:
    """Say whether a result has no path axis.

    If its last length could be the number of paths, the answer from an earlier call stands.
    """
    if shape[-1] not in with_paths:
        callback.omits_paths[place] = True
    return callback.omits_paths.setdefault(place, False)


def _require_matrix_rows(callback: Callback, rows: Returned, components: tuple[int, ...]) -> None:
    lengths = [len(row) for row in rows if isinstance(row, list | tuple)]
    is_nested = len(components) == 2 and len(lengths) == len(rows) > 1 and max(lengths) > 1
    if is_nested and lengths != [components[1]] * components[0]:
        raise callback.fail(
            f"returned rows of lengths {lengths} for a matrix of shape {components}."
        )


def _with_lattice_axes(callback: Callback, array: Array, spec: ArraySpec, paths: int) -> Array:
    """Restore the axes of a flat result, or of one that has no path axis."""
    shape = array.shape
    if not shape or shape == spec.shape(paths):
        return array
    if shape in (spec.components, (*spec.components, *spec.sites), spec.sites):
        if shape[-1] != paths:
            callback.omits_paths[()] = True
        if callback.omits_paths.get((), True):
            is_components = shape == spec.components
            return array.reshape(*shape, *[1] * (1 + is_components * len(spec.sites)))
    elif shape[-1] == paths:
        callback.omits_paths[()] = False
    rows = math.prod(spec.components)
    if shape in ((rows, math.prod(spec.sites) * paths), (spec.size * paths,)):
        return array.reshape(spec.shape(paths))
    if shape in ((*spec.components, 1), (*spec.components, paths)) and shape[:-1] != spec.sites:
        return array.reshape(*spec.components, *[1] * len(spec.sites), shape[-1])
    return array


def _stacked(
    callback: Callback,
    items: Returned,
    sites: tuple[int, ...],
    paths: int,
    place: tuple[int, ...] = (),
) -> Array:
    items = unwrapped(items)
    if not isinstance(items, list | tuple):
        array = as_array(callback, items)
        if not sites or array.shape != sites:
            callback.omits_paths[place] = False
        elif _omits_paths(callback, place, sites, (paths,) if paths > 1 else ()):
            array = array[..., np.newaxis]
        return _as_rows(array, sites, paths)
    if not items:
        raise callback.fail("returned an empty list.")
    blocks = [_stacked(callback, item, sites, paths, (*place, n)) for n, item in enumerate(items)]
    return _joined(callback, blocks)


def _as_rows(array: Array, sites: tuple[int, ...], paths: int) -> Array:
    shape, size = array.shape, math.prod(sites)
    if size > 1 and 0 < array.ndim <= 2 and shape[-1] == size * paths:
        return array.reshape(-1, *sites, paths)
    if array.ndim == len(sites) + 2:
        return array
    return array.reshape(-1, *((1,) * (len(sites) + 1) + shape)[-len(sites) - 1 :])


def _joined(callback: Callback, blocks: list[Array]) -> Array:
    try:
        return join_rows(blocks)
    except ValueError:
        shapes = [block.shape for block in blocks]
        raise callback.fail(f"returned a list whose items have the shapes {shapes}.") from None


def _broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    return len(shape) == len(target) and all(
        length in (1, full) for length, full in zip(shape, target, strict=True)
    )
