"""The part of the drift that belongs with the boundary values, and so with ``linear``.

A method takes turns between da/dt = L a, with the boundary values, and da/dt = f, which knows
nothing of them. Where f is not zero at a wall, each turn leaves a kink there. The kinks lower the
order, and add up in any mode that turns by whole cycles in a step. So a smooth c(x, t), with the
value (Dirichlet) or slope (Neumann) of f at the walls, is moved over: da/dt = (L a + c) + (f - c).
"""

from collections.abc import Mapping
from functools import partial

import attrs
import numpy as np

from pyxspde.kernels.arrays import Array, Basis
from pyxspde.lattice.boundaries import Boundaries, Edges, by_row_groups, low_patch, rows_of
from pyxspde.lattice.grid import Grid
from pyxspde.problem.callbacks import CallbackError
from pyxspde.problem.context import Context, Scope, boundval_table

# Edges by field cell and axis.
WallEdges = Mapping[int, Mapping[int, Edges]]

# Values that move only between so many times are taken as fixed, which costs accuracy only.
_TRIAL_TIMES = 40
# A smooth drift is not so many times larger at a wall than at the next two sites together.
_SINGULAR_RATIO = 4


@attrs.frozen
class WallSource:
    """The edges of c over one step, between those at its start and at its end."""

    t: Array
    step_size: float
    first: WallEdges
    last: WallEdges

    def at(self, t: Array, cell: int) -> dict[int, Edges]:
        first, last = self.first.get(cell, {}), self.last.get(cell, {})
        if self.first is self.last:
            return dict(first)
        passed = (t - self.t) * (1 / self.step_size)
        return {
            axis: (a + passed * (last[axis][0] - a), b + passed * (last[axis][1] - b))
            for axis, (a, b) in first.items()
        }


def edges_of(rates: Mapping[int, Array], grid: Grid, ends: Boundaries) -> dict[int, Edges]:
    """Return edges whose patches together have the values or slopes of each axis's ``rates``."""
    edges: dict[int, Edges] = {}
    for axis, rows in rates.items():
        rest = rows - patches(grid, ends, edges) if edges else rows
        keys = [bases[axis] for bases in ends.bases]
        lower, upper = (by_row_groups(keys, partial(_edge, rest, grid, axis, s)) for s in (0, 1))
        edges[axis] = _finite(lower), _finite(upper)
    return edges


def smoothed(rows: Array, cell: int, axis: int, p: Context) -> Array:
    """Return the cubic along an axis with the field's end values, and its Neumann slopes."""
    setup = p._scope.setup
    grid, ends = setup.fields[cell].grid, setup.boundaries[cell]
    if grid.sites[axis] == 1:
        return rows
    lower, upper = (np.take(rows, [n], axis=grid.position(axis)) for n in (0, grid.sites[axis] - 1))
    line = low_patch(grid, axis, "DD", (lower, upper))
    is_neumann = np.array([[kind == "N" for kind in b[axis][:2]] for b in ends.bases])
    if not is_neumann.any():
        return line
    secant = (upper - lower) * (1 / grid.axes[axis].extent)
    first, last = (
        np.where(mask.reshape(-1, *[1] * (rows.ndim - 1)), slope - secant, 0.0)
        for mask, slope in zip(is_neumann.T, p._edges(cell, axis), strict=True)
    )
    return line + low_patch(grid, axis, "NN", (first, last))


def patches(grid: Grid, ends: Boundaries, edges: Mapping[int, Edges]) -> Array:
    """Return the sum of the patches that meet some edges."""

    def one(axis: int, basis: Basis, some: slice) -> Array:
        lower, upper = (rows_of(edge, some) for edge in edges[axis])
        return 0 * lower if basis == "periodic" else low_patch(grid, axis, basis, (lower, upper))

    return sum(by_row_groups([b[axis] for b in ends.bases], partial(one, axis)) for axis in edges)


def boundary_values_seen(scope: Scope, cell: int, axis: int) -> tuple[bool, bool]:
    """Say whether an axis's boundary values move with the time or the fields, and are not zero."""
    setup = scope.setup
    count = _TRIAL_TIMES if setup.boundfun else 1
    # Ones stand for the values that each path draws at the start, and reads as ``p.boundval``.
    drawn = {
        key: [(np.ones_like(lower[0]),) * 2] * setup.fields[key[0]].rows
        for key, (lower, _) in scope.static_edges.items()
    }
    local, seen = {"boundval": boundval_table(drawn)}, []
    for n in range(count):
        fields = [np.broadcast_to(1.0 + n % 2, c.spec.shape(1)) for c in setup.fields]
        t = setup.origin + setup.duration * (n * (np.sqrt(5) - 1) / 2 % 1)
        try:
            with np.errstate(all="ignore"):
                seen.append(Context(scope, float(t), 1, fields, 0, local)._edges(cell, axis))
        except CallbackError:
            # It needs true fields, so it depends on them.
            return True, True
    moves = not all(np.array_equal(e[side], seen[0][side]) for e in seen for side in (0, 1))
    return moves, any(map(np.any, seen[0]))


def _edge(rows: Array, grid: Grid, axis: int, side: int, basis: Basis, some: slice) -> Array:
    line, position = grid.axes[axis], grid.position(axis)
    wall, near, far = (
        np.take(rows[some], [line.sites - 1 - n if side else n], axis=position) for n in range(3)
    )
    if basis[side] == "N":
        return (4 * near - 3 * wall - far) * ((0.5 - side) / line.spacing)
    # The drift at a Dirichlet site moves nothing, so it may be singular, as 1/r is.
    is_smooth = np.abs(wall) <= _SINGULAR_RATIO * (np.abs(near) + np.abs(far))
    return np.where(is_smooth, wall, 2 * near - far)


def _finite(edge: Array) -> Array:
    return np.where(np.isfinite(edge), edge, 0.0)
