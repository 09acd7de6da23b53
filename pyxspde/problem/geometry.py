"""Resolving ``points``, ``ranges``, ``origins``, ``steps`` and ``boundaries``."""

from collections.abc import Mapping
from functools import partial
from typing import Any, cast

import attrs

from pyxspde.errors import InputError
from pyxspde.kernels.arrays import Basis
from pyxspde.lattice.boundaries import Boundaries
from pyxspde.lattice.grid import Axis, Grid
from pyxspde.problem import validation
from pyxspde.problem.problem import Problem

# Even at 3 sites on each axis, one path of a lattice of more dimensions has over 4e7 sites.
_MOST_DIMENSIONS = 16
_END_KINDS = {1: "D", -1: "N", 0: "P", "dirichlet": "D", "neumann": "N", "periodic": "P"}
# Squares and reciprocals of step sizes must stay finite.
_SMALLEST_STEP, _LARGEST_STEP = 1e-150, 1e150


@attrs.frozen
class Geometry:
    """Vectors over time and space, and the lattice of each field cell."""

    points: tuple[int, ...]
    ranges: tuple[float, ...]
    origins: tuple[float, ...]
    steps: tuple[int, ...]
    grid: Grid
    grids: tuple[Grid, ...]


def read_geometry(problem: Problem, cells: int, start_time: float) -> Geometry:
    dimensions = validation.count("dimensions", problem.dimensions, most=_MOST_DIMENSIONS)
    vector = partial(validation.vector, why=f"dimensions={dimensions} (time and the space axes)")
    space = dimensions - 1

    is_by_cell = isinstance(problem.points, list) and any(
        map(validation.is_sequence, problem.points)
    )
    given = validation.by_cell("points", problem.points, cells) if is_by_cell else [problem.points]
    first = vector("points", given[0], [51, *[35] * space], validation.count)
    points = [first, *(vector("points", row, list(first), validation.count) for row in given[1:])]
    points += [first] * (cells - len(points))
    if any(row[0] != first[0] for row in points):
        raise InputError(f"All cells need the same number of times, but points is {given}.")

    ranges = vector(
        "ranges", problem.ranges, [10.0] * dimensions, partial(validation.number, above=0)
    )
    centred = [start_time, *(-extent / 2 for extent in ranges[1:])]
    origins = vector("origins", problem.origins, centred, validation.number)
    steps = vector("steps", problem.steps, [1] * dimensions, validation.count)

    def axis(d: int, count: int) -> Axis:
        sites = 1 + (count - 1) * steps[d]
        spacing = ranges[d] / (sites - 1) if sites > 1 else 1.0
        if not _SMALLEST_STEP < spacing < _LARGEST_STEP:
            raise InputError(f"ranges[{d}]={ranges[d]:g} gives a step of {spacing:g}: rescale it.")
        if sites > 1 and origins[d] + ranges[d] == origins[d]:
            raise InputError(
                f"ranges[{d}]={ranges[d]:g} is lost in rounding beside origins[{d}]={origins[d]:g}."
            )
        return Axis(sites, origins[d], spacing)

    axis(0, max(first[0], 2))
    grids = tuple(Grid(tuple(axis(d, row[d]) for d in range(1, dimensions))) for row in points)
    widest = (
        first[0],
        *(next((n for n in ns if n > 1), 1) for ns in list(zip(*points, strict=True))[1:]),
    )
    grid = Grid(tuple(axis(d, widest[d]) for d in range(1, dimensions)))
    return Geometry(widest, ranges, origins, steps, grid, grids)


def with_sites(
    geometry: Geometry, sites: tuple[int, ...], boundaries: tuple[Boundaries, ...]
) -> Geometry:
    """Change the number of sites and keep the box: the range, or the period on a periodic axis."""
    changed = {}
    for n, (old, count) in enumerate(zip(geometry.grid.axes, sites, strict=True)):
        if count == old.sites:
            continue
        spanning = [cell for cell, grid in enumerate(geometry.grids) if grid.sites[n] > 1]
        is_periodic = {row[n] == "periodic" for cell in spanning for row in boundaries[cell].bases}
        if len(is_periodic) != 1 or any(geometry.grids[cell].axes[n] != old for cell in spanning):
            raise InputError(
                f"The lattice cannot be refined along axis {n + 1}: the fields do not all have the "
                "same points and the same kind of ends (periodic or not) there."
            )
        fixed = 0 if True in is_periodic else 1
        validation.count(f"The number of sites on axis {n + 1}", count, least=2 + fixed)
        changed[n] = Axis(count, old.origin, old.spacing * (old.sites - fixed) / (count - fixed))

    def refined(grid: Grid) -> Grid:
        return Grid(tuple(changed.get(n, a) if a.sites > 1 else a for n, a in enumerate(grid.axes)))

    grids = tuple(map(refined, geometry.grids))
    points = (geometry.points[0], *sites) if changed else geometry.points
    return attrs.evolve(geometry, points=points, grid=refined(geometry.grid), grids=grids)


def by_cell_and_axis(name: str, value: Any, cells: int, space: int) -> dict[tuple[int, int], Any]:
    """Read ``{axis: rows}`` or ``{(cell, axis): rows}``, and return it by cell and space axis.

    Lists as in xSPDE are read too: ``[None, rows]`` by axis, and a list of those by cell. So are
    bare rows, where there is only one axis that they can mean.
    """
    if value is None:
        return {}
    if _starts_with_gap(value):
        value = [value]
    if isinstance(value, list) and all(map(_starts_with_gap, value)):
        value = {
            (cell, axis): rows
            for cell, by_axis in enumerate(value)
            for axis, rows in enumerate(by_axis)
            if not _is_gap(rows)
        }
    elif validation.is_sequence(value) and space == cells == 1:
        value = {1: value}
    if not isinstance(value, Mapping):
        validation.refuse(
            name, value, "a dict such as {1: [[lower, upper]]}, where 1 is the x axis"
        )
    table = {}
    for key, rows in value.items():
        cell, axis = key if isinstance(key, tuple) and len(key) == 2 else (0, key)
        cell = validation.count(f"A cell in {name}", cell, least=0, most=cells - 1)
        axis = validation.count(f"An axis in {name} (0 is time, 1 is x)", axis)
        if axis > space:
            raise InputError(f"{name} names axis {axis} (1 is x), but dimensions={space + 1}.")
        if rows is not None:
            table[cell, axis - 1] = rows
    return table


def _is_gap(value: Any) -> bool:
    return value is None or (validation.is_sequence(value) and not len(value))


def _starts_with_gap(value: Any) -> bool:
    return isinstance(value, list | tuple) and bool(value) and _is_gap(value[0])


def end_rows(name: str, rows: Any, components: int) -> list[Any]:
    """Read rows ``[lower, upper]``: one for each component, or one for all."""

    def is_pair(row: Any) -> bool:
        return _has_items(row) and len(row) == 2

    def is_row(item: Any) -> bool:
        # In a list, an array is one end's values, even if it happens to hold two of them.
        is_listed = isinstance(item, list | tuple) or not isinstance(rows, list | tuple)
        return is_listed and is_pair(item)

    if is_pair(rows) and not all(map(is_row, rows)):
        return [rows]
    if not (_has_items(rows) and len(rows) in (1, components) and all(map(is_pair, rows))):
        validation.refuse(
            name, rows, f"[lower, upper], or such a row for each of {components} components"
        )
    return list(rows)


def _has_items(value: Any) -> bool:
    return validation.is_sequence(value) or getattr(value, "ndim", 0) > 0


def read_boundaries(value: Any, rows: list[int], grids: tuple[Grid, ...]) -> tuple[Boundaries, ...]:
    space = len(grids[0].axes)
    table = by_cell_and_axis("boundaries", value, len(grids), space)
    by_cell = []
    for cell, grid in enumerate(grids):
        by_axis = []
        for axis in range(space):
            given = end_rows("boundaries", table.get((cell, axis), (0, 0)), rows[cell])
            by_axis.append([_basis(row, axis, grid.sites[axis]) for row in given])
        count = max(map(len, by_axis), default=1)
        bases = [tuple(column[row % len(column)] for column in by_axis) for row in range(count)]
        by_cell.append(Boundaries(tuple(bases if len(set(bases)) > 1 else bases[:1])))
    return tuple(by_cell)


def _basis(row: Any, axis: int, sites: int) -> Basis:
    keys = [end.lower() if isinstance(end, str) else end for end in row]
    if not all(isinstance(k, str) or validation.is_flat([k]) for k in keys) or {*keys} - {
        *_END_KINDS
    }:
        validation.refuse(
            "An end in boundaries", row, "1 (Dirichlet), -1 (Neumann) or 0 (periodic)"
        )
    kinds = "".join(_END_KINDS[key] for key in keys)
    if kinds == "PP":
        return "periodic"
    if "P" in kinds:
        raise InputError(f"boundaries makes only one end of axis {axis + 1} periodic: {list(row)}.")
    if sites < 3:
        raise InputError(f"Axis {axis + 1} has boundaries, so points must give it 3 sites or more.")
    return cast(Basis, kinds)
