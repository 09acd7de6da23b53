"""The linear part of a stage: the propagators of its cells, and their Dirichlet values."""

from functools import partial

import numpy as np

from pyxspde.kernels.arrays import Array
from pyxspde.lattice.propagator import Propagator
from pyxspde.problem.callbacks import Callback
from pyxspde.problem.context import Context, Scope, derivative_names
from pyxspde.problem.shapes import as_symbol

_POSITION_NAMES = ("t", "r", "x", "y", "z")


class LinearFlow:
    def __init__(self, scope: Scope) -> None:
        self._scope = scope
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
        self._propagators = {
            n: Propagator(
                partial(self._symbol, linear, n),
                setup.fields[n].grid,
                setup.boundaries[n],
                self._driven_axes[n],
            )
            for n, linear in enumerate(setup.linear)
            if linear
        }

    @property
    def is_needed(self) -> bool:
        return bool(self._propagators)

    def propagate(self, fields: list[Array], p: Context, duration: float) -> list[Array]:
        """Carry the fields from the time ``p.t`` through ``duration`` by da/dt = L a."""
        now = p._seeing(fields)
        later = now.at(p.t + duration) if self._setup.boundfun else now
        moved = list(fields)
        for n, propagator in self._propagators.items():
            edges = [
                {axis: q._edges(n, axis) for axis in self._driven_axes[n]} for q in (now, later)
            ]
            moved[n] = _as_cell(propagator(self._as_rows(fields, n), duration, *edges), fields[n])
        return self.with_fixed_ends(moved, later)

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

    def _as_rows(self, fields: list[Array], n: int) -> Array:
        cell = self._setup.fields[n]
        return (
            fields[n].reshape(cell.rows, *cell.grid.sites, -1)
            if len(cell.components) > 1
            else fields[n]
        )

    def _symbol(self, linear: Callback, n: int, wave_numbers: list[np.ndarray]) -> np.ndarray:
        cell = self._setup.fields[n]
        names = derivative_names(cell.grid, wave_numbers)
        p = _WatchedContext(self._scope, self._setup.origin, 1, None, n, names)
        rates = as_symbol(linear, linear(p), cell)
        if p.read_position:
            moved = {name: p._moved(name) for name in _POSITION_NAMES[1 : 2 + len(wave_numbers)]}
            elsewhere = Context(self._scope, p._moved("t"), 1, None, n, names | moved)
            if not np.array_equal(
                rates, as_symbol(linear, linear(elsewhere), cell), equal_nan=True
            ):
                raise linear.fail(
                    "depends on time or position, but it is evaluated once, in k-space. "
                    "Put such terms in deriv."
                )
        return rates


class _WatchedContext(Context):
    """Notes whether a callback read the time or a position."""

    read_position = False

    def __getattribute__(self, name: str) -> object:
        if name in _POSITION_NAMES:
            self.read_position = True
        return super().__getattribute__(name)

    def _moved(self, name: str) -> object:
        shift = 0.37 * max(self._scope.setup.parameters["ranges"])
        if name == "t":
            return self.t + 0.37 * self._scope.setup.duration
        value = getattr(self, name)
        if name in self._scope.setup.constants:
            return value
        return tuple(v + shift for v in value) if name == "r" else value + shift


def _as_cell(rows: Array, like: Array) -> Array:
    return rows if rows.shape == like.shape else rows.reshape(like.shape)
