"""Derivatives along a space axis, by central differences and spectrally."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from pyxspde.errors import InputError
from pyxspde.kernels.arrays import Array, Basis, mode_filter
from pyxspde.lattice.boundaries import Edges, by_row_groups, patch, rows_of
from pyxspde.lattice.frame import Frame, checked_index, frame_of, spread_along
from pyxspde.lattice.grid import Grid, real_part_of_filter

if TYPE_CHECKING:
    from pyxspde.problem.context import Context

# Differentiates rows that share a basis, given their slopes at any Neumann end.
_Rule = Callable[[Array, Grid, int, Basis, Edges], Array]


def D1(
    a: Array, p: "Context", *, axis: int = 1, cell: int = 0, components: ArrayLike | None = None
) -> Array:
    """Return the first derivative by central differences, (a[j+1] - a[j-1]) / 2dx.

    At a Neumann end it is the given slope, and at a Dirichlet end the one-sided difference of
    second order.

    Parameters
    ----------
    a : array
        The field, (components, space..., paths), or an average inside ``output``.
    p : Context
        The callback's last argument.
    axis : int, default 1
        The space axis; 1 is x.
    cell : int, default 0
        The field cell whose boundaries apply.
    components : int or list of int, optional
        The components to differentiate, if ``a`` holds the whole cell. If it holds fewer rows,
        the components whose boundaries they have.

    Returns
    -------
    array
        The derivative, with a row for each row that was differentiated.

    Raises
    ------
    InputError
        If an option is out of range, ``a`` does not fit the lattice, or it is unclear which
        boundaries its rows have.
    """
    return _differentiate("D1", _first_difference, a, p, axis, cell, components)


def D2(
    a: Array, p: "Context", *, axis: int = 1, cell: int = 0, components: ArrayLike | None = None
) -> Array:
    """Return the second derivative by central differences, (a[j+1] - 2a[j] + a[j-1]) / dx².

    A Neumann end uses the mirror point that has the given slope. A Dirichlet end repeats its
    neighbour's value.

    Parameters
    ----------
    a : array
        The field, (components, space..., paths), or an average inside ``output``.
    p : Context
        The callback's last argument.
    axis : int, default 1
        The space axis; 1 is x.
    cell : int, default 0
        The field cell whose boundaries apply.
    components : int or list of int, optional
        The components to differentiate, if ``a`` holds the whole cell. If it holds fewer rows,
        the components whose boundaries they have.

    Returns
    -------
    array
        The derivative, with a row for each row that was differentiated.

    Raises
    ------
    InputError
        If an option is out of range, ``a`` does not fit the lattice, or it is unclear which
        boundaries its rows have.
    """
    return _differentiate("D2", _second_difference, a, p, axis, cell, components)


def DS(
    a: Array,
    p: "Context",
    *,
    order: int = 2,
    axis: int = 1,
    cell: int = 0,
    components: ArrayLike | None = None,
) -> Array:
    """Return a spectral derivative: each mode is multiplied by (ik)^order.

    On a bounded axis, a polynomial that has the array's values at Dirichlet ends and the given
    slopes at Neumann ends is taken out and differentiated exactly.

    Parameters
    ----------
    a : array
        The field, (components, space..., paths), or an average inside ``output``.
    p : Context
        The callback's last argument.
    order : int, default 2
        The order of the derivative, from 1 to 64.
    axis : int, default 1
        The space axis; 1 is x.
    cell : int, default 0
        The field cell whose boundaries apply.
    components : int or list of int, optional
        The components to differentiate, if ``a`` holds the whole cell. If it holds fewer rows,
        the components whose boundaries they have.

    Returns
    -------
    array
        The derivative, with a row for each row that was differentiated.

    Raises
    ------
    InputError
        If an option is out of range, ``a`` does not fit the lattice, or it is unclear which
        boundaries its rows have.
    """
    order = checked_index("DS", "order", order, range(1, 65))
    return _differentiate("DS", partial(_spectral, order), a, p, axis, cell, components)


def _differentiate(
    helper: str,
    rule: _Rule,
    a: Array,
    p: "Context",
    axis: int,
    cell: int,
    components: ArrayLike | None,
) -> Array:
    frame = frame_of(helper, p)
    grid = frame.grid_of(helper, cell)
    axis = checked_index(helper, "axis", axis, range(1, 1 + len(grid.axes))) - 1
    a = frame.on_lattice(helper, a, grid)
    first = frame.first_space_position(a)
    a = spread_along(a, first + axis, grid.sites[axis])
    leading, space = a.shape[:first], a.shape[first:][: len(grid.axes)]
    trailing = a.shape[len(leading) + len(space) :]
    rows = a.reshape(int(np.prod(leading)), *space, int(np.prod(trailing)))

    chosen = None
    if components is not None:
        allowed = range(frame.components[cell])
        chosen = [checked_index(helper, "components", c, allowed) for c in np.ravel(components)]
        if rows.shape[0] == len(allowed) and frame.paths is not None:
            rows = rows[chosen]
            leading = (len(chosen),) if leading else ()
    bases, edges = _end_conditions(helper, frame, cell, axis, chosen, rows.shape[0])
    result = by_row_groups(
        bases,
        lambda basis, some: rule(
            rows[some], grid, axis, basis, (rows_of(edges[0], some), rows_of(edges[1], some))
        ),
    )
    if frame.paths is not None:
        trailing = result.shape[-1:]
    return result.reshape(*leading, *result.shape[1:-1], *trailing)


def _end_conditions(
    helper: str, frame: Frame, cell: int, axis: int, components: list[int] | None, rows: int
) -> tuple[list[Basis], Edges]:
    """Return the basis of each row, and the rows' boundary values."""
    count = frame.components[cell]
    bases = [frame.boundaries[cell].of(component)[axis] for component in components or range(count)]
    zero = np.zeros([1] * (len(frame.grid.axes) + 2))
    edges: Edges = (zero, zero)
    if frame.paths is None:
        # An average need not have the field's slopes, so only its own values are used.
        bases = [basis if basis == "periodic" else "DD" for basis in bases]
    elif any("N" in basis for basis in bases):
        lower, upper = frame.edges(cell, axis)
        picked = components or slice(None)
        edges = (rows_of(lower, picked), rows_of(upper, picked))
    if len(bases) == rows and frame.paths is not None:
        return bases, edges
    if len(set(bases)) > 1 or any(edge.shape[0] > 1 for edge in edges):
        raise InputError(
            f"{helper} was given {rows} rows, but the {len(bases)} components that they could "
            "stand for have different boundaries. Say which they are with components=."
        )
    return bases[:1] * rows, edges


def _neighbours(sites: int, basis: Basis) -> np.ndarray:
    """Return the left, centre and right site of each site's stencil."""
    stencil = np.arange(sites) + np.array([[-1], [0], [1]])
    if basis == "periodic":
        return stencil % sites
    stencil[:, 0] = (0, 1, 2) if basis[0] == "D" else (1, 0, 1)
    stencil[:, -1] = sites - np.array((3, 2, 1) if basis[1] == "D" else (2, 1, 2))
    return stencil


def _at_ends(grid: Grid, axis: int, basis: Basis, kind: str) -> list[np.ndarray]:
    """Return, for each side, a table that is 1 at that end if the end is of this kind."""
    tables = np.zeros((2, grid.sites[axis]))
    tables[0, 0], tables[1, -1] = basis[0] == kind, basis[1] == kind
    return [grid.along(axis, table) for table in tables]


def _stencil_values(rows: Array, grid: Grid, axis: int, basis: Basis) -> list[Array]:
    sites = grid.sites[axis]
    return [
        rows if np.array_equal(at, np.arange(sites)) else np.take(rows, at, axis=1 + axis)
        for at in _neighbours(sites, basis)
    ]


def _first_difference(rows: Array, grid: Grid, axis: int, basis: Basis, edges: Edges) -> Array:
    left, centre, right = _stencil_values(rows, grid, axis, basis)
    per_length = 1 / grid.axes[axis].spacing
    slope = (right - left) * (0.5 * per_length)
    if "D" in basis:
        # The stencil is centred one site in, so the curvature carries its slope out to the end.
        lower, upper = _at_ends(grid, axis, basis, "D")
        slope = slope + (upper - lower) * per_length * (left + right - 2 * centre)
    if "N" in basis:
        lower, upper = _at_ends(grid, axis, basis, "N")
        slope = slope + (lower * edges[0] + upper * edges[1])
    return slope


def _second_difference(rows: Array, grid: Grid, axis: int, basis: Basis, edges: Edges) -> Array:
    left, centre, right = _stencil_values(rows, grid, axis, basis)
    per_length = 1 / grid.axes[axis].spacing
    curvature = (left + right - 2 * centre) * per_length**2
    if "N" in basis:
        lower, upper = _at_ends(grid, axis, basis, "N")
        curvature = curvature + (upper * edges[1] - lower * edges[0]) * (2 * per_length)
    return curvature


def _spectral(order: int, rows: Array, grid: Grid, axis: int, basis: Basis, edges: Edges) -> Array:
    line = grid.axes[axis]
    if basis == "periodic":
        return _scale_modes(rows, grid, axis, basis, line.wave_numbers(), order)
    lower, upper = (
        np.take(rows, [site], axis=1 + axis) if kind == "D" else slope
        for kind, site, slope in zip(basis, (0, line.sites - 1), edges, strict=True)
    )
    rest = rows - patch(grid, axis, basis, (lower, upper))
    if order % 2 == 0:
        derivative = _scale_modes(rest, grid, axis, basis, line.wave_numbers(basis), order)
    else:
        # An odd derivative swaps sines and cosines, so it is taken on the periodic extension.
        source, sign = _periodic_extension(line.sites, basis)
        extended = np.take(rest, source, axis=1 + axis) * grid.along(axis, sign)
        k = 2 * np.pi * np.fft.fftfreq(len(source), line.spacing)
        k[len(source) // 2] = 0
        derivative = _scale_modes(extended, grid, axis, "periodic", k, order)
        derivative = np.take(derivative, np.arange(line.sites), axis=1 + axis)
    return derivative + patch(grid, axis, basis, (lower, upper), order)


def _scale_modes(
    rows: Array, grid: Grid, axis: int, basis: Basis, k: np.ndarray, order: int
) -> Array:
    bases: tuple[Basis, ...] = tuple(basis if n == axis else "skip" for n in range(len(grid.axes)))
    multiplier = grid.along(axis, (1, 1j, -1, -1j)[order % 4] * k**order)
    is_real = not np.iscomplexobj(rows)
    if is_real:
        multiplier = real_part_of_filter(multiplier, bases)
    return mode_filter(rows, bases, multiplier, is_real)


def _periodic_extension(sites: int, basis: Basis) -> tuple[np.ndarray, np.ndarray]:
    """Return the source site and sign for one period: odd about a D end, even about an N end."""
    lower, upper = (-1.0 if kind == "D" else 1.0 for kind in basis)
    intervals = sites - 1
    source = np.concatenate([np.arange(intervals), np.arange(intervals, 0, -1)])
    sign = np.repeat([1.0, upper], intervals)
    if lower == upper:
        return source, sign
    return np.tile(source, 2), np.concatenate([sign, -sign])
