"""Reading boundary values, from ``boundval`` and from ``boundfun``."""

from typing import Any

import numpy as np

from pyxspde.errors import InputError
from pyxspde.kernels.arrays import Array
from pyxspde.kernels.tracing import assemble, is_traced
from pyxspde.lattice.boundaries import Edges, join_rows
from pyxspde.problem.callbacks import Callback
from pyxspde.problem.geometry import end_rows
from pyxspde.problem.setup import Cell, Setup


def static_edges(setup: Setup) -> dict[tuple[int, int], Edges]:
    """Return the values of ``boundval``, zero by default, by cell and bounded axis."""
    table = {}
    for n, (cell, boundaries) in enumerate(zip(setup.fields, setup.boundaries, strict=True)):
        for axis in boundaries.bounded_axes:
            rows = setup.boundval.get((n, axis), (0.0, 0.0))
            lower, upper = _read("boundval", rows, cell, axis, 1)
            if not (np.all(np.isfinite(lower)) and np.all(np.isfinite(upper))):
                raise InputError("boundval holds NaN or infinity.")
            table[n, axis] = (_one_row_if_equal(lower), _one_row_if_equal(upper))
    return table


def as_edges(boundfun: Callback, rows: Any, cell: Cell, axis: int, paths: int) -> Edges:
    if type(rows) is np.ndarray and rows.dtype == object:
        rows = rows.tolist()
    try:
        return _read("its result", rows, cell, axis, paths)
    except InputError as error:
        raise boundfun.fail(f"for axis {axis + 1}: {error}") from None


def _read(name: str, rows: Any, cell: Cell, axis: int, paths: int) -> Edges:
    pairs = end_rows(name, rows, cell.rows)
    lower, upper = (
        join_rows([_end_value(name, pair[side], cell, axis, side, paths) for pair in pairs])
        for side in (0, 1)
    )
    return lower, upper


def _end_value(name: str, value: Any, cell: Cell, axis: int, side: int, paths: int) -> Array:
    """Return one value as (1, space..., paths), with length 1 along its axis."""
    if is_traced(value):
        value = assemble(value)
    else:
        try:
            value = np.asarray(value)
        except ValueError:
            value = np.asarray(None)
    if value.dtype.kind not in "biufc":
        raise InputError(f"{name} must hold numbers, or arrays over the other axes.")
    sites, given = cell.grid.sites, value.shape
    others = sites[:axis] + sites[axis + 1 :]
    shape = (*given, 1) if others and given == others else given
    if len(shape) == len(sites):
        shape = (*shape[:axis], 1, *shape[axis:])
    shape = (1,) * (len(sites) + 2 - len(shape)) + shape
    full = (1, *sites, paths)
    if len(shape) != len(full) or any(n not in (1, m) for n, m in zip(shape, full, strict=True)):
        raise InputError(
            f"{name} holds a value of shape {given}, which does not fit the end of a field of "
            f"shape {full}."
        )
    value = value.reshape(shape) * 1.0
    if shape[1 + axis] == 1:
        return value
    return np.take(value, [side * (sites[axis] - 1)], axis=1 + axis)


def _one_row_if_equal(values: np.ndarray) -> np.ndarray:
    return values[:1] if np.all(values == values[:1]) else values
