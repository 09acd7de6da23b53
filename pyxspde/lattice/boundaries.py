"""Boundary conditions, and the polynomials ("patches") that satisfy them."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import attrs
import numpy as np

from pyxspde.kernels.arrays import Array, Basis
from pyxspde.lattice.grid import Grid

# The lower and upper values (Dirichlet) or slopes (Neumann) on one axis. Each is
# (components, space..., paths), with length 1 along that axis and wherever it is uniform.
Edges = tuple[Array, Array]


@attrs.frozen
class Boundaries:
    """The end conditions of one field cell: ``bases[component][axis]``, or one row for all."""

    bases: tuple[tuple[Basis, ...], ...]

    def of(self, component: int) -> tuple[Basis, ...]:
        return self.bases[component if len(self.bases) > 1 else 0]

    @property
    def bounded_axes(self) -> list[int]:
        by_axis = zip(*self.bases, strict=True)
        return [axis for axis, bases in enumerate(by_axis) if set(bases) != {"periodic"}]

    def fixed_ends(self, grid: Grid) -> Iterator[tuple[int, int, np.ndarray]]:
        """Yield the axis, the side and a mask of the sites for each end with Dirichlet values."""
        for axis in self.bounded_axes:
            for side in (0, 1):
                rows = np.array([row[axis][side] == "D" for row in self.bases])
                if rows.any():
                    sites = np.arange(grid.sites[axis]) == side * (grid.sites[axis] - 1)
                    yield axis, side, grid.along(axis, sites) & _as_rows(rows, grid)


def patch(grid: Grid, axis: int, basis: Basis, edges: Edges, derivative: int = 0) -> Array:
    """Return the polynomial in y = x - origin that meets the end conditions, or its derivative.

    With R the range: b1 + (b2 - b1) y/R (DD), b1 y + (b2 - b1) y²/2R (NN), b1 + b2 y (DN) and
    b2 + b1 (y - R) (ND).
    """
    extent = grid.axes[axis].extent
    by_basis: dict[str, tuple[list[float], list[float]]] = {
        "DD": ([1, -1 / extent], [0, 1 / extent]),
        "NN": ([0, 1, -0.5 / extent], [0, 0, 0.5 / extent]),
        "DN": ([1], [0, 1]),
        "ND": ([-extent, 1], [1]),
    }
    return _polynomials(grid, axis, by_basis[basis], edges, derivative)


def low_patch(grid: Grid, axis: int, basis: Basis, edges: Edges) -> Array:
    """Return a `patch` in which each slope's polynomial is zero at both ends, and so is small."""
    r = 1 / grid.axes[axis].extent
    by_basis: dict[str, tuple[list[float], list[float]]] = {
        "DD": ([1, -r], [0, r]),
        "NN": ([0, 1, -2 * r, r * r], [0, 0, -r, r * r]),
        "DN": ([1], [0, -1, r]),
        "ND": ([0, 1, -r], [1]),
    }
    return _polynomials(grid, axis, by_basis[basis], edges, 0)


def _polynomials(
    grid: Grid, axis: int, by_end: Sequence[list[float]], edges: Edges, derivative: int
) -> Array:
    y = grid.axes[axis].spacing * np.arange(grid.sites[axis])
    lower, upper = (np.polynomial.Polynomial(c).deriv(derivative)(y) for c in by_end)
    return grid.along(axis, lower) * edges[0] + grid.along(axis, upper) * edges[1]


def by_row_groups(keys: Sequence[Any], compute: Callable[[Any, slice], Array]) -> Array:
    """Call ``compute(key, rows)`` for each run of rows with equal keys, and join the results."""
    starts = [row for row in range(len(keys)) if row == 0 or keys[row] != keys[row - 1]]
    if len(starts) == 1:
        return compute(keys[0], slice(None))
    ends = [*starts[1:], len(keys)]
    parts = [
        compute(keys[start], slice(start, end)) for start, end in zip(starts, ends, strict=True)
    ]
    return join_rows(parts)


def join_rows(blocks: Sequence[Array]) -> Array:
    """Concatenate arrays along their first axis, broadcasting the other axes."""
    rest = np.broadcast_shapes(*(block.shape[1:] for block in blocks))
    return np.concatenate(
        [b if b.shape[1:] == rest else np.broadcast_to(b, (b.shape[0], *rest)) for b in blocks]
    )


def rows_of(values: Array, rows: slice | list[int]) -> Array:
    """Pick rows of an array whose first axis may have length 1, to stand for all rows."""
    return values if values.shape[0] == 1 else values[rows]


def _as_rows(values: np.ndarray, grid: Grid) -> np.ndarray:
    return values.reshape(-1, *[1] * (len(grid.axes) + 1))
