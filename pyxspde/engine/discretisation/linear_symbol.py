"""Calling ``linear`` for the value of L at some wave numbers and a time."""

import math
from typing import Any

import numpy as np

from pyxspde.kernels.arrays import Array, ArraySpec
from pyxspde.kernels.tracing import holds_tracers, is_traced
from pyxspde.problem.callbacks import Callback, CallbackError, Returned
from pyxspde.problem.context import Context, Scope, derivative_names
from pyxspde.problem.shapes import as_array, as_field, as_symbol, unwrapped

_NUMBERS = {int, float, complex, np.float64, np.complex128}
_POSITION_NAMES = ("r", "x", "y", "z")
# L is tried in every half step, but at no more times than take about a fifth of a second.
_MOST_TIMES, _MOST_ELEMENTS, _FEWEST_TIMES = 1024, 1 << 21, 16


class LinearSymbol:
    """One cell's ``linear``, as a function of the time and a wave number vector for each axis.

    Attributes:
        times: The origin if L is constant, and otherwise times throughout the range.
    """

    def __init__(self, scope: Scope, linear: Callback, cell: int, step_size: float) -> None:
        self._scope, self._linear, self._number = scope, linear, cell
        setup = scope.setup
        self._cell = setup.fields[cell]
        bases = setup.boundaries[cell].of(0)
        k = [axis.wave_numbers(b) for axis, b in zip(self._cell.grid.axes, bases, strict=True)]
        p = self._context(setup.origin, k)
        self._is_matrix = self._reads_as_matrix(unwrapped(linear(p)))
        self.times = [setup.origin]
        if "t" in p.names_read and setup.duration:
            self._find_times(k, step_size)

    def __call__(self, t: Array, wave_numbers: list[np.ndarray]) -> Array:
        p = self._context(t, wave_numbers)
        rates = self._rates(p)
        if not is_traced(t) and p.names_read - {"t"}:
            moved = {name: p._moved(name) for name in _POSITION_NAMES[: 1 + len(wave_numbers)]}
            elsewhere = Context(self._scope, t, 1, None, self._number, dict(p._local) | moved)
            if not np.array_equal(rates, self._rates(elsewhere), equal_nan=True):
                raise self._linear.fail(
                    "depends on position, but it acts in k-space. Put such terms in deriv."
                )
        return rates

    def _find_times(self, k: list[np.ndarray], step_size: float) -> None:
        setup = self._scope.setup
        halves = max(round(2 * setup.duration / step_size), _FEWEST_TIMES)
        most = max(_FEWEST_TIMES, min(_MOST_TIMES, _MOST_ELEMENTS // self._cell.spec.size))
        count = min(halves, most)
        # Irregular places within the intervals, so that a periodic L is not always seen alike.
        places = np.arange(count) + (0.5 + np.arange(count) * (math.sqrt(5) - 1) / 2) % 1
        times = (setup.origin + setup.duration * places / count).tolist()
        first = self(setup.origin, k)
        if count < halves or not all(np.array_equal(first, self(t, k), True) for t in times):
            self.times = times

    def _context(self, t: Array, wave_numbers: list[np.ndarray]) -> "_WatchedContext":
        names = derivative_names(self._cell.grid, wave_numbers)
        return _WatchedContext(self._scope, t, 1, None, self._number, names)

    def _reads_as_matrix(self, value: Returned) -> bool:
        """Say whether a value is n × n for a vector of n, and cannot be read row by row."""
        rows = self._cell.rows
        if self._cell.components != (rows,) or rows == 1 or _length(value) != rows:
            return False
        if any(_length(row) != rows for row in value):
            return False
        try:
            as_symbol(self._linear, value, self._cell)
        except CallbackError:
            return True
        return False

    def _rates(self, p: Context) -> Array:
        value, cell = unwrapped(self._linear(p)), self._cell
        if self._is_matrix:
            if _length(value) != cell.rows or any(_length(row) != cell.rows for row in value):
                raise self._linear.fail("returned a matrix at some times, but not at others.")
            rates = self._matrix(value)
        elif holds_tracers(value):
            rates = as_field(self._linear, value, cell.spec, 1, repeat_rows=True)
            rates = rates.reshape(cell.rows, *cell.grid.sites, 1)
        else:
            return as_symbol(self._linear, value, cell)
        for axis in map(cell.grid.position, range(len(cell.grid.axes))):
            first = np.take(rates, [0], axis=axis)
            if _is_uniform(value, axis) if is_traced(rates) else np.all(rates == first):
                rates = first
        return rates

    def _matrix(self, value: Any) -> Array:
        """Return it as (rows, rows, space..., 1). Plain numbers need no check one by one."""
        rows, sites = self._cell.rows, self._cell.grid.sites
        if isinstance(value, list | tuple) and all(map(_is_row_of_numbers, value)):
            value = np.array(value)
        if not isinstance(value, list | tuple) and value.ndim == 2:
            return as_array(self._linear, value).reshape(rows, rows, *[1] * len(sites), 1)
        entry = ArraySpec((1,), sites)
        entries = [as_field(self._linear, x, entry, 1) for row in value for x in row]
        return np.concatenate(entries).reshape(rows, rows, *sites, 1)


class _WatchedContext(Context):
    """Notes whether a callback read the time or a position."""

    names_read: frozenset[str] = frozenset()

    def __getattribute__(self, name: str) -> object:
        if name == "t" or name in _POSITION_NAMES:
            self.names_read |= {name}
        return super().__getattribute__(name)

    def _moved(self, name: str) -> object:
        shift = 0.37 * max(self._scope.setup.parameters["ranges"])
        value = getattr(self, name)
        if name in self._scope.setup.constants:
            return value
        return (value[0], *(v + shift for v in value[1:])) if name == "r" else value + shift


def _length(value: Any) -> int | None:
    return len(value) if isinstance(value, list | tuple) or np.ndim(value) else None


def _is_row_of_numbers(row: Any) -> bool:
    if type(row) is np.ndarray:
        return row.ndim == 1 and row.dtype.kind in "iufc"
    return type(row) in (list, tuple) and set(map(type, row)) <= _NUMBERS


def _is_uniform(value: Returned, axis: int) -> bool:
    """Say whether the shapes in a nested list show that it has no derivative along an axis."""
    if isinstance(value, list | tuple):
        return all(_is_uniform(item, axis) for item in value)
    shape = np.shape(value)
    return math.prod(shape) == 1 or (len(shape) >= -axis and shape[axis] == shape[-1] == 1)
