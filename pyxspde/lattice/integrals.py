"""Integrals and averages over space."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pyxspde.errors import InputError
from pyxspde.kernels.arrays import Array
from pyxspde.lattice.frame import Frame, frame_of, spread_along, vector_at
from pyxspde.lattice.grid import Grid

if TYPE_CHECKING:
    from pyxspde.problem.context import Context

# A bound that rounding put just under a site still counts as that site.
_BOUND_SLACK = 1e-9


def Int(
    o: Array,
    p: "Context",
    *,
    dx: ArrayLike | None = None,
    bounds: Any = None,
    cell: int | None = None,
    rule: str = "sum",
) -> Array:
    """Integrate over space: the sum times ``dx[d]`` along each axis d with ``dx[d]`` > 0.

    Parameters
    ----------
    o : array
        The integrand, (lines, space..., paths), or (lines, time, space...) inside ``output``.
    p : Context
        The callback's last argument.
    dx : array_like, optional
        An entry for each axis, time first. The default is the lattice spacing; pass ``p.dk`` in
        k-space. Time is summed only inside ``output``, and only if ``dx`` is given.
    bounds : array_like, optional
        A row ``[lower, upper]`` for each axis, time first. If lower < upper, the sum runs from the
        last site at or below lower to the last at or below upper.
    cell : int, optional
        The field cell whose lattice is meant, where they differ.
    rule : {"sum", "trapezoid"}, default "sum"
        "sum" gives every site full weight, as xSPDE does. "trapezoid" halves it at a boundary or
        a bound.

    Returns
    -------
    array
        The integral. Summed axes keep length 1.

    Raises
    ------
    InputError
        If ``o`` or an option does not fit the lattice, or the bounds lie outside it.
    """
    frame = frame_of("Int", p)
    grid = frame.grid_of("Int", cell)
    if rule not in ("sum", "trapezoid"):
        raise InputError(f"Int was given rule={rule!r}, but it must be 'sum' or 'trapezoid'.")
    spacings = [0.0, *(axis.spacing for axis in grid.axes)]
    weights = spacings if dx is None else _for_each_axis("Int", "dx", dx, grid)
    limits = _limits(bounds, grid)
    bounded = {1 + axis for ends in frame.boundaries for axis in ends.bounded_axes}
    o = frame.on_lattice("Int", o, grid)

    summed, volume = [], 1.0
    for d, position, length in _chosen_axes(frame, grid, o, weights):
        o = spread_along(o, position, length)
        in_k_space = d > 0 and weights[d] != spacings[d] and weights[d] == grid.axes[d - 1].dk
        is_limited = limits[d][0] < limits[d][1]
        if is_limited:
            coordinates = np.ravel(p.t) if d == 0 else grid.axes[d - 1].positions()
            if in_k_space:
                coordinates = grid.axes[d - 1].wave_numbers()
            o = np.take(o, _sites_within(coordinates, *limits[d]), axis=position)
        if rule == "trapezoid" and (is_limited or d == 0 or (d in bounded and not in_k_space)):
            share = np.ones(o.shape[position])
            share[0] -= 0.5
            share[-1] -= 0.5
            o = o * vector_at(share, position)
        summed.append(position)
        volume *= weights[d]
    return np.sum(o, axis=tuple(summed), keepdims=True) * volume if summed else o


def Ave(o: Array, p: "Context", *, flags: ArrayLike | None = None) -> Array:
    """Average over space.

    Parameters
    ----------
    o : array
        The values, (lines, space..., paths), or (lines, time, space...) inside ``output``.
    p : Context
        The callback's last argument.
    flags : array_like, optional
        For each axis, time first, 1 to average over it; by default every space axis. Time is
        averaged only inside ``output``.

    Returns
    -------
    array
        The mean. Averaged axes keep length 1.

    Raises
    ------
    InputError
        If ``o`` or ``flags`` does not fit the lattice.
    """
    frame = frame_of("Ave", p)
    grid = frame.grid
    chosen = [0.0, *[1.0] * len(grid.axes)]
    if flags is not None:
        chosen = _for_each_axis("Ave", "flags", flags, grid)
    shape = getattr(o, "shape", ())
    grid = next((other for other in frame.grids if shape[1:-1] == other.sites), grid)
    o = frame.on_lattice("Ave", o, grid)
    positions = tuple(position for _, position, _ in _chosen_axes(frame, grid, o, chosen))
    return np.mean(o, axis=positions, keepdims=True) if positions else o


def _chosen_axes(
    frame: Frame, grid: Grid, values: Array, weights: list[float]
) -> list[tuple[int, int, int]]:
    """Return the number, the position in ``values`` and the length of each axis with a weight."""
    first = frame.first_space_position(values)
    axes = [(1 + n, first + n, sites) for n, sites in enumerate(grid.sites)]
    if frame.paths is None:
        axes.insert(0, (0, first - 1, values.shape[first - 1]))
    return [axis for axis in axes if weights[axis[0]] > 0]


def _for_each_axis(helper: str, name: str, given: ArrayLike, grid: Grid) -> list[float]:
    entries = [float(entry) for entry in np.ravel(given)]
    if len(entries) != 1 + len(grid.axes):
        raise InputError(
            f"{helper} was given {len(entries)} entries in {name}, but it needs "
            f"{1 + len(grid.axes)}: one for time, then one for each space axis."
        )
    return entries


def _limits(bounds: Any, grid: Grid) -> np.ndarray:
    limits = np.zeros((1 + len(grid.axes), 2))
    if bounds is not None:
        if isinstance(bounds, list | tuple):
            bounds = [(0, 0) if row is None else row for row in bounds]
        try:
            rows = np.asarray(bounds, dtype=float)
        except (TypeError, ValueError):
            rows = np.zeros(0)
        if (
            rows.ndim != 2
            or rows.shape[1] != 2
            or not min(2, len(limits)) <= len(rows) <= len(limits)
        ):
            raise InputError(
                f"Int was given bounds={bounds!r:.60}, but it needs a row [lower, upper] "
                "for time and then one for each space axis, such as [[0, 0], [-1, 1]]."
            )
        limits[: len(rows)] = rows
    return limits


def _sites_within(coordinates: np.ndarray, lower: float, upper: float) -> np.ndarray:
    order = np.argsort(coordinates)
    ascending = coordinates[order]
    slack = _BOUND_SLACK * (ascending[-1] - ascending[0]) / len(ascending)
    if upper + slack < ascending[0] or lower - slack > ascending[-1]:
        raise InputError(
            f"Int was given the bounds [{lower:g}, {upper:g}], which lie outside the axis "
            f"[{ascending[0]:g}, {ascending[-1]:g}]."
        )
    first, last = np.searchsorted(ascending, [lower + slack, upper + slack], side="right") - 1
    return order[max(first, 0) : last + 1]
