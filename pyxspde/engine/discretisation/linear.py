"""The linear part of a stage: the propagators of its cells, and their Dirichlet values."""

import functools
import math
from collections.abc import Callable

import numpy as np

from pyxspde.engine.discretisation.linear_symbol import LinearSymbol
from pyxspde.engine.discretisation.wall_source import (
    WallEdges,
    WallSource,
    boundary_values_seen,
    edges_of,
    patches,
    smoothed,
)
from pyxspde.errors import InputError
from pyxspde.kernels.arrays import Array
from pyxspde.lattice.propagator import Propagator
from pyxspde.problem.context import Context, Scope

# Gives da/dt by cell, without noise or the linear part, from the fields and p.
Drift = Callable[[list[Array], Context], list[Array]]


class LinearFlow:
    def __init__(self, scope: Scope, step_size: float, takes_wall_source: bool) -> None:
        """With ``takes_wall_source``, the drift at the walls may be moved into this flow."""
        self._scope, self._step_size = scope, step_size
        self._setup = setup = scope.setup
        self._driven_axes = [
            [
                axis
                for axis in ends.bounded_axes
                if setup.boundfun or any(map(np.any, scope.static_edges[n, axis]))
            ]
            for n, ends in enumerate(setup.boundaries)
        ]
        self._fixed_ends = [
            list(ends.fixed_ends(cell.grid))
            for ends, cell in zip(setup.boundaries, setup.fields, strict=True)
        ]
        self._propagators: dict[int, Propagator] = {}
        for n, linear in enumerate(setup.linear):
            if linear:
                symbol, grid = LinearSymbol(scope, linear, n, step_size), setup.fields[n].grid
                self._propagators[n] = Propagator(
                    symbol, grid, setup.boundaries[n], self._driven_axes[n], symbol.times
                )
        self._source_axes = {
            n: axes
            for n in self._propagators
            if takes_wall_source and (setup.deriv[n] or setup.derivA[n])
            if (axes := [a for a in self._driven_axes[n] if self._needs_wall_source(n, a)])
        }
        self._undamped = {
            (n, axis)
            for n, axes in self._source_axes.items()
            for axis in axes
            if self._propagators[n].may_oscillate_along(axis)
        }

    @property
    def is_needed(self) -> bool:
        return bool(self._propagators)

    def propagate(
        self, fields: list[Array], p: Context, duration: float, source: WallSource | None = None
    ) -> list[Array]:
        """Carry the fields from the time ``p.t`` through ``duration`` by da/dt = L a + source."""
        now = p._seeing(fields)
        later = now.at(p.t + duration) if self._setup.boundfun else now
        moved = list(fields)
        for n, propagator in self._propagators.items():
            times, has_source = [now, later], source and n in self._source_axes
            # A parabola through the values has a slope that is linear in time, as the source is.
            if self._setup.boundfun and (has_source or not propagator.is_plain):
                times.insert(1, now.at(p.t + duration / 2))
            values = [{axis: q._edges(n, axis) for axis in self._driven_axes[n]} for q in times]
            added = [source.at(t, n) for t in (p.t, p.t + duration)] if source else []
            rows = propagator(self._as_rows(fields, n), p.t, duration, values, added)
            moved[n] = _as_cell(rows, fields[n])
        return self.with_fixed_ends(moved, later)

    def phi(self, k: int, rates: list[Array], p: Context, duration: float) -> list[Array]:
        """Return φₖ(Ls) times some rates of change, for the interval s from ``p.t``."""
        if k == 0 and any(self._driven_axes[n] for n in self._propagators):
            raise InputError("p.phi(0, a) would leave out the boundary values. Use p.prop(a, 1).")
        moved = [rate * (1 / math.factorial(k)) for rate in rates]
        for n, propagator in self._propagators.items():
            moved[n] = _as_cell(propagator.phi(k, self._as_rows(rates, n), p.t, duration), rates[n])
        return moved

    def phi_noise(self, rates: list[Array], p: Context, duration: float) -> list[Array]:
        """Return a noise term scaled to the variance that L leaves of it in each mode."""
        moved = list(rates)
        for n, propagator in self._propagators.items() if self._setup.noises.cells else ():
            rows = propagator.phi_noise(self._as_rows(rates, n), p.t, duration)
            moved[n] = _as_cell(rows, rates[n])
        return moved

    def with_fixed_ends(self, fields: list[Array], p: Context) -> list[Array]:
        """Impose the Dirichlet values of the time ``p.t``."""
        if not any(self._fixed_ends):
            return fields
        p = p._seeing(fields)
        fixed = list(fields)
        for n, ends in enumerate(self._fixed_ends):
            rows = self._as_rows(fields, n)
            edges = {axis: p._edges(n, axis) for axis in {axis for axis, _, _ in ends}}
            for axis, side, mask in ends:
                rows = np.where(mask, edges[axis][side], rows)
            fixed[n] = _as_cell(rows, fields[n])
        return fixed

    def without_fixed_ends(self, rates: list[Array]) -> list[Array]:
        """Return rates of change with zeros at the Dirichlet sites, which do not follow them."""
        free = list(rates)
        for n, ends in enumerate(self._fixed_ends):
            for _, _, mask in ends:
                free[n] = _as_cell(np.where(mask, 0.0, self._as_rows(free, n)), rates[n])
        return free

    def wall_source(self, fields: list[Array], drift: Drift, p: Context) -> WallSource | None:
        """Return the source for the step from ``p.t``. An Euler step predicts its last value."""
        if not self._source_axes:
            return None
        h = self._step_size
        start = self.with_fixed_ends(fields, p)
        first = self._wall_edges(start, drift, p)
        steady = WallSource(p.t, h, first, first)
        pairs = zip(fields, self.without_source(drift(start, p), p, steady), strict=True)
        predicted = self.propagate([a + h * rate for a, rate in pairs], p, h, steady)
        return WallSource(p.t, h, first, self._wall_edges(predicted, drift, p.at(p.t + h)))

    def without_source(
        self, rates: list[Array], p: Context, source: WallSource | None
    ) -> list[Array]:
        """Return what is left of da/dt for a method, once this flow has taken the source."""
        rest = list(rates)
        for n in self._source_axes if source else ():
            assert source is not None
            taken = patches(
                self._setup.fields[n].grid, self._setup.boundaries[n], source.at(p.t, n)
            )
            rest[n] = _as_cell(self._as_rows(rates, n) - taken, rates[n])
        return rest

    def _needs_wall_source(self, n: int, axis: int) -> bool:
        """Fixed values with plain diffusion do without: it damps the kinks, as it does in xSPDE."""
        propagator = self._propagators[n]
        if self._setup.fields[n].grid.sites[axis] < 4 or not propagator.acts_along(axis):
            return False
        moves, is_nonzero = boundary_values_seen(self._scope, n, axis)
        return moves or (is_nonzero and propagator.may_oscillate_along(axis))

    def _wall_edges(self, fields: list[Array], drift: Drift, p: Context) -> WallEdges:
        """Read the drift at the walls, from smoothed fields unless L damps the short waves.

        Those would otherwise feed themselves through the source, and grow.
        """

        @functools.cache
        def rates(axis: int | None) -> list[Array]:
            if axis is None:
                return drift(fields, p)
            seen = p._seeing(fields)
            rows = (smoothed(self._as_rows(fields, n), n, axis, seen) for n in range(len(fields)))
            return drift(list(map(_as_cell, rows, fields)), p)

        edges, setup = {}, self._setup
        for n, axes in self._source_axes.items():
            by_axis = {
                axis: self._as_rows(rates(axis if (n, axis) in self._undamped else None), n)
                for axis in axes
            }
            edges[n] = edges_of(by_axis, setup.fields[n].grid, setup.boundaries[n])
        return edges

    def _as_rows(self, fields: list[Array], n: int) -> Array:
        cell = self._setup.fields[n]
        return (
            fields[n].reshape(cell.rows, *cell.grid.sites, -1)
            if len(cell.components) > 1
            else fields[n]
        )


def _as_cell(rows: Array, like: Array) -> Array:
    return rows if rows.shape == like.shape else rows.reshape(like.shape)
