"""An operator L that changes with time, as constant ones on the halves of an interval."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import attrs
import numpy as np

from pyxspde.kernels.arrays import Array, Basis, Untraceable
from pyxspde.kernels.tracing import current_trace, is_traced
from pyxspde.kernels.tracing.thread_state import active
from pyxspde.lattice.grid import Grid
from pyxspde.lattice.modes import (
    ROUNDING,
    Modes,
    bases_used,
    checked_modes,
    holds_a_mode,
    wave_numbers,
)
from pyxspde.lattice.phi_functions import matrix_norm

# Gives L, as a ``Symbol`` does, from the time and the wave numbers.
TimedSymbol = Callable[[Array, list[np.ndarray]], Array]

_GAUSS_POINTS = (0.5 - math.sqrt(3) / 6, 0.5 + math.sqrt(3) / 6)
# A traced exponential has some 20 n³ products, and beyond this n takes too long to compile.
_LARGEST_TRACED_MATRIX = 4
# A matrix may be so many times larger between the times tried, and still be exact to 1e-11.
_NORM_MARGIN = 4


class VaryingModes:
    """With L₁ and L₂ at an interval's Gauss points, its halves take (L₁ + L₂)/2 ± (L₁ - L₂)/√3.

    That is the commutator-free Magnus method, of order 4. It never evaluates L at the ends, so a
    switch between two steps is exact.
    """

    def __init__(
        self,
        symbol: TimedSymbol,
        grid: Grid,
        bases: tuple[Basis, ...],
        check: Callable[[Modes], None],
        times: Sequence[float],
    ) -> None:
        """``check`` refuses an unusable L. What a trace must know of L is found at ``times``."""
        self._symbol, self._grid, self._bases = symbol, grid, bases
        self._check, self._times = check, times

    def halves(self, t: Array, duration: float) -> list[Modes]:
        first, second = (self._at(t + point * duration) for point in _GAUSS_POINTS)
        mean = (first.rates + second.rates) * 0.5
        change = (first.rates - second.rates) * (1 / math.sqrt(3))
        if not first.is_matrix:
            # After a switch within the interval, one half would amplify stiff modes, and rounding.
            decays = np.maximum(first.rates.real, second.rates.real) <= 0
            kept = np.minimum(np.maximum(change.real, mean.real), -mean.real)
            change = change + np.where(decays, kept - change.real, 0.0)
        both = attrs.evolve(
            first,
            bases=bases_used(self._grid, self._bases, mean),
            is_real=first.is_real and second.is_real,
        )
        return [attrs.evolve(both, rates=rates) for rates in (mean + change, mean - change)]

    def _at(self, t: Array) -> Modes:
        if is_traced(t):
            return self._traced(t)
        modes = checked_modes(partial(self._symbol, t), self._grid, self._bases)
        self._check(modes)
        return attrs.evolve(modes, rates=modes.exponent(1.0))

    @cached_property
    def _over_the_run(self) -> tuple[bool, float]:
        """Whether L is always real, and the largest norm of a matrix."""
        is_real, norm = True, 0.0
        # A trace is under way, and would make run-time inputs of the constants in ``linear``.
        trace, active.trace = current_trace(), None
        try:
            for modes in map(self._at, self._times):
                is_real &= modes.is_real
                norm = max(norm, float(np.max(matrix_norm(modes.rates))) if modes.is_matrix else 0)
        finally:
            active.trace = trace
        return is_real, norm

    def _traced(self, t: Array) -> Modes:
        """Where L breaks what was found of it, it is NaN, so that no wrong number comes out."""
        k = wave_numbers(self._grid, self._bases)
        rates = self._symbol(t, k)
        is_real, norm = self._over_the_run
        modes = Modes(self._grid, bases_used(self._grid, self._bases, rates), rates, is_real)
        if is_real and np.iscomplexobj(rates):
            error = rates - np.conj(self._symbol(t, [-v for v in k]))
            holds = _size(error) <= ROUNDING * _size(rates)
            rates = np.where(holds, rates if "periodic" in modes.bases else rates.real, np.nan)
        if not (mask := holds_a_mode(self._grid, modes.bases)).all():
            rates = np.where(mask | np.isfinite(rates), rates, 0.0)
        if not modes.is_matrix:
            return attrs.evolve(modes, rates=rates)
        if len(rates) > _LARGEST_TRACED_MATRIX:
            raise Untraceable(
                f"linear is a matrix of more than {_LARGEST_TRACED_MATRIX} rows that reads p.t"
            )
        rates = rates * np.where(matrix_norm(rates) <= _NORM_MARGIN**2 * norm, 1.0, np.nan)
        return attrs.evolve(modes, rates=rates, norm=_NORM_MARGIN * norm)


def _size(z: Array) -> Array:
    return np.abs(z.real) + np.abs(z.imag)
