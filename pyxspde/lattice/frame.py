"""What the helpers ``Int``, ``Ave``, ``D1``, ``D2`` and ``DS`` learn from ``p``."""

import operator
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from pyxspde.errors import InputError
from pyxspde.kernels.arrays import Array
from pyxspde.lattice.boundaries import Boundaries, Edges
from pyxspde.lattice.grid import Grid


@attrs.frozen
class Frame:
    """The lattice as one callback sees it.

    Attributes
    ----------
    grid
        The grid of ``p.x``.
    grids, boundaries, components
        Those of each field cell.
    edges
        ``edges(cell, axis)`` gives the boundary values now.
    paths
        The length of the path axis. ``None`` inside ``output``, where arrays are
        (lines, time, space..., bins...).
    """

    grid: Grid
    grids: tuple[Grid, ...]
    boundaries: tuple[Boundaries, ...]
    components: tuple[int, ...]
    edges: Callable[[int, int], Edges]
    paths: int | None

    def first_space_position(self, values: Array) -> int:
        """Return where the first space axis lies in ``values``, counted from the end."""
        dims = len(self.grid.axes)
        trailing = 1 if self.paths is not None else max(0, values.ndim - 2 - dims)
        return -dims - trailing

    def grid_of(self, helper: str, cell: int | None) -> Grid:
        if cell is None:
            return self.grid
        return self.grids[checked_index(helper, "cell", cell, range(len(self.grids)))]

    def on_lattice(self, helper: str, values: Array, grid: Grid) -> Array:
        """Return ``values`` with all space axes, each of length 1 or that of ``grid``."""
        if isinstance(values, list | tuple):
            values = np.stack(np.broadcast_arrays(*values))
        if not hasattr(values, "shape"):
            values = np.asarray(values)
        given = values.shape
        dims = len(grid.axes)
        if self.paths and grid.size > 1 and 0 < values.ndim <= 2:
            is_flat = given[-1] == grid.size * self.paths and given != (*grid.sites, 1)
            if is_flat:
                return values.reshape(-1, *grid.sites, self.paths)
        if values.ndim < dims + 1:
            values = values.reshape((1,) * (dims + 1 - values.ndim) + given)
        lengths = values.shape[self.first_space_position(values) :][:dims]
        if any(length not in (1, sites) for length, sites in zip(lengths, grid.sites, strict=True)):
            raise InputError(
                f"{helper} was given shape {given}, which does not fit the lattice {grid.sites}."
            )
        return values


def frame_of(helper: str, p: Any) -> Frame:
    if not hasattr(type(p), "_frame"):
        raise InputError(f"{helper} takes the callback's p as its second argument.")
    return p._frame()


def checked_index(helper: str, name: str, value: Any, allowed: range) -> int:
    try:
        if operator.index(value) in allowed:
            return operator.index(value)
    except TypeError:
        pass
    known = f"from {allowed[0]} to {allowed[-1]}" if allowed else "a space axis, and there is none"
    raise InputError(f"{helper} was given {name}={value!r}, but it must be {known}.")


def spread_along(values: Array, position: int, length: int) -> Array:
    """Give an axis of length 1 its full length."""
    if values.shape[position] == length:
        return values
    shape = list(values.shape)
    shape[position] = length
    return np.broadcast_to(values, tuple(shape))


def vector_at(vector: np.ndarray, position: int) -> np.ndarray:
    """Shape a vector to lie along an axis counted from the end."""
    return vector.reshape(-1, *[1] * (-1 - position))
