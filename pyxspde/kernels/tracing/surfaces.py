"""SciPy's interpolators in several variables, as a polynomial for each cell of their grid."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyxspde.kernels.arrays import Untraceable
from pyxspde.kernels.tracing.lookups import ascending, interval_of, looked_up
from pyxspde.kernels.tracing.operands import as_tracer, operand

# Each coefficient is a look-up. A quintic spline in two variables has so many.
_MOST_COEFFICIENTS = 36


def _polynomials(knots: Sequence[np.ndarray], powers: np.ndarray, point: Sequence[Any]) -> Any:
    """Return Σ powers[j, k..., m, n...] (x - x_m)ʲ (y - y_n)ᵏ... in the nearest cell (m, n...)."""
    if math.prod(powers.shape[: len(knots)]) > _MOST_COEFFICIENTS or not np.isfinite(powers).all():
        raise Untraceable("a table has too many dimensions, or is not finite")
    cell, offsets = 0.0, []
    for own, x in zip(map(ascending, knots), point, strict=True):
        interval, offset = interval_of(own, as_tracer(x))
        cell = cell * (len(own) - 1) + interval
        offsets.append(offset)

    def summed(part: np.ndarray, axis: int) -> Any:
        if axis == len(offsets):
            return looked_up(part.ravel(), cell)
        terms = (summed(row, axis + 1) for row in part[::-1])
        return functools.reduce(lambda total, term: total * offsets[axis] + term, terms)

    return summed(powers, 0)


def on_regular_grid(table: Any, xi: Any) -> Any:
    """Return what a linear ``RegularGridInterpolator`` does."""
    grid, values = table.grid, np.asarray(table.values) * 1.0
    if table.method != "linear" or values.ndim != len(grid) or min(values.shape) < 2:
        raise Untraceable("a grid's interpolator of a field can be traced only if it is linear")
    point = xi if isinstance(xi, tuple) else list(np.moveaxis(operand(xi), -1, 0))
    if len(point) != len(grid) or len(grid) == 1:
        raise Untraceable("the points do not fit the grid, or it has one axis")
    for axis, knots in enumerate(grid):
        along = 2 * axis
        widths = np.diff(knots).reshape(-1, *[1] * (len(grid) - 1 - axis))
        pair = np.delete(values, -1, along), np.diff(values, axis=along) / widths
        values = np.stack(pair, axis)
    result = _polynomials(grid, values, point)
    fill = np.nan if table.bounds_error else table.fill_value
    if fill is None:
        return result
    outside = ((x < knots[0]) | (x > knots[-1]) for x, knots in zip(point, grid, strict=True))
    return np.where(functools.reduce(np.logical_or, outside), fill, result)


def bivariate_spline(
    spline: Any, x: Any, y: Any, dx: int = 0, dy: int = 0, grid: bool = True
) -> Any:
    """Return what a ``BivariateSpline`` does at points. It holds them within its knots."""
    from scipy.interpolate import BSpline

    if grid:
        raise Untraceable("a spline of two variables can be traced only with grid=False, or by ev")
    *all_knots, values = spline.tck
    values = values.reshape(
        [len(t) - k - 1 for t, k in zip(all_knots, spline.degrees, strict=True)]
    )
    knots, point = [], []
    for axis, own in enumerate(zip(all_knots, spline.degrees, (dx, dy), (x, y), strict=True)):
        t, degree, order, place = own
        knots.append(np.unique(t))
        curves = BSpline(t, values, degree, axis=2 * axis)
        starts, powers = knots[-1][:-1], range(degree + 1 - order)
        values = np.stack([curves(starts, order + n) / math.factorial(n) for n in powers], axis)
        point.append(np.clip(place, t[0], t[-1]))
    return _polynomials(knots, values, point)
