"""The exact flow of da/dt = L a, with the end conditions."""

from collections.abc import Callable, Mapping
from functools import cached_property

import attrs
import numpy as np

from pyxspde.errors import InputError
from pyxspde.kernels.arrays import Array, Basis, mode_filter
from pyxspde.lattice.boundaries import Boundaries, Edges, by_row_groups, patch, rows_of
from pyxspde.lattice.grid import Grid, real_part_of_filter

# Gives L, as (rows or 1, space..., 1), for a wave number vector on each axis.
Symbol = Callable[[list[np.ndarray]], np.ndarray]

# Values of L that agree to this fraction are equal but for the rounding in ``linear``.
_ROUNDING = 1e-12
# Below this |z|, the closed form of φ2 loses two digits or more to cancellation, while its series
# to z⁶ is exact to rounding.
_SERIES_LIMIT = 0.02


class Propagator:
    """Applies exp(L s) to the rows of one field cell.

    Boundary values act on the modes as a source. With q the patch that meets them on one axis,
    L0 the value of L at k = 0 on that axis and C its coefficient of the second derivative there,

        S = Σ over axes of C q'' - (L - L0) q,
        a(t + s) = exp(Ls) a(t) + s (φ1 - φ2)(Ls) S(t) + s φ2(Ls) S(t + s),

    where φ1(z) = (e^z - 1)/z and φ2(z) = (e^z - 1 - z)/z². This is exact for boundary values that
    are linear in time. Dirichlet sites are left for the caller to set.
    """

    def __init__(
        self, symbol: Symbol, grid: Grid, boundaries: Boundaries, driven_axes: list[int]
    ) -> None:
        """``driven_axes`` are the bounded axes whose boundary values may be other than zero."""
        self._keys = boundaries.bases
        self._modes = {bases: _modes(symbol, grid, bases) for bases in set(boundaries.bases)}
        self._flows: dict[tuple, _Flow] = {}
        for modes in self._modes.values():
            modes.require_separable(driven_axes)

    def __call__(
        self, rows: Array, duration: float, now: Mapping[int, Edges], later: Mapping[int, Edges]
    ) -> Array:
        """Propagate, given the boundary values of the driven axes at both ends of the interval."""

        def propagate(bases: tuple[Basis, ...], some: slice) -> Array:
            key = (bases, some.start, duration)
            if key not in self._flows:
                modes = self._modes[bases]
                own = attrs.evolve(modes, rates=rows_of(modes.rates, some))
                self._flows[key] = _Flow(own, duration)
            flow = self._flows[key]
            moved = flow.decay(rows if some.start is None else rows[some])
            drive = [
                flow.response(axis, end, (rows_of(edges[0], some), rows_of(edges[1], some)))
                for end, by_axis in enumerate((now, later))
                for axis, edges in by_axis.items()
                if flow.modes.bases[axis] not in ("periodic", "skip")
            ]
            return moved + sum(drive[1:], drive[0]) if drive else moved

        return by_row_groups(self._keys, propagate)


@attrs.frozen
class _Modes:
    """L on the modes of one combination of end conditions."""

    grid: Grid
    bases: tuple[Basis, ...]
    rates: np.ndarray
    is_real: bool

    def at_zero_wave_number(self, rates: np.ndarray, axis: int) -> np.ndarray:
        return rates.take([-1 if self.bases[axis] == "ND" else 0], axis=1 + axis)

    def diffusion(self, axis: int) -> np.ndarray:
        """Return C on an NN axis, by extrapolating (L0 - L)/k² from the lowest modes to k = 0."""
        squares = self.grid.axes[axis].wave_numbers("NN")[1:5] ** 2
        change = self.at_zero_wave_number(self.rates, axis) - self.rates
        total = np.zeros(())
        for n, square in enumerate(squares):
            others = np.delete(squares, n)
            weight = np.prod(others / (others - square)) / square
            total = total + weight * change.take([1 + n], axis=1 + axis)
        return total

    def require_separable(self, driven_axes: list[int]) -> None:
        axes = [axis for axis in driven_axes if self.bases[axis] not in ("periodic", "skip")]
        for n, axis in enumerate(axes):
            own_part = self.rates - self.at_zero_wave_number(self.rates, axis)
            if not np.all(np.isfinite(own_part)):
                raise InputError("linear must be finite at k = 0 if boundary values are not zero.")
            for other in axes[:n]:
                if not _same(own_part, self.at_zero_wave_number(own_part, other), self.rates):
                    raise InputError(
                        f"linear mixes derivatives along axes {other + 1} and {axis + 1}, and both "
                        "have boundary values other than zero. That is not supported: put the "
                        "mixed terms in deriv."
                    )


class _Flow:
    """The factors exp(Ls), φ1(Ls) and φ2(Ls) on the modes, for one duration s."""

    def __init__(self, modes: _Modes, duration: float) -> None:
        self.modes = modes
        self._duration = duration
        self._unit_responses: dict[tuple[int, int], list[np.ndarray]] = {}

    def decay(self, rows: Array) -> Array:
        if self.modes.is_real and not np.iscomplexobj(rows):
            return self._filter(rows, self._real_exponential)
        return self._filter(rows, self._exponential)

    def response(self, axis: int, end: int, edges: Edges) -> Array:
        """Return what one axis's boundary values at one end of the interval add to the field."""
        if any(length > 1 for edge in edges for length in edge.shape[1:-1]):
            return self._respond(axis, end, edges)
        if (axis, end) not in self._unit_responses:
            one = np.ones([1] * edges[0].ndim)
            units = [(one, 0 * one), (0 * one, one)]
            self._unit_responses[axis, end] = [self._respond(axis, end, unit) for unit in units]
        lower, upper = self._unit_responses[axis, end]
        return lower * edges[0] + upper * edges[1]

    @cached_property
    def _exponential(self) -> np.ndarray:
        return np.exp(_finite(self.modes.rates) * self._duration)

    @cached_property
    def _real_exponential(self) -> np.ndarray:
        return real_part_of_filter(self._exponential, self.modes.bases)

    @cached_property
    def _source_weights(self) -> tuple[np.ndarray, np.ndarray]:
        z = _finite(self.modes.rates) * self._duration
        is_small = np.abs(z) < _SERIES_LIMIT
        safe = np.where(is_small, 1.0, z)
        series = np.polynomial.polynomial.polyval(z, 1 / np.cumprod(np.arange(2.0, 9.0)))
        second = np.where(is_small, series, (np.expm1(safe) - safe) / safe**2)
        first = np.where(is_small, 1 + z * second, np.expm1(safe) / safe)
        return self._duration * (first - second), self._duration * second

    def _respond(self, axis: int, end: int, edges: Edges) -> Array:
        modes, basis = self.modes, self.modes.bases[axis]
        own_part = modes.rates - modes.at_zero_wave_number(modes.rates, axis)
        terms = [(0, -own_part), *([(2, modes.diffusion(axis))] if basis == "NN" else [])]
        total: Array = 0.0
        for derivative, factor in terms:
            shape = patch(modes.grid, axis, basis, edges, derivative)
            rows = max(shape.shape[0], len(modes.rates))
            shape = np.broadcast_to(shape, (rows, *modes.grid.sites, shape.shape[-1]))
            multiplier = factor * self._source_weights[end]
            if modes.is_real:
                multiplier = real_part_of_filter(multiplier, modes.bases)
            total = total + self._filter(shape, multiplier)
        return total

    def _filter(self, rows: Array, multiplier: np.ndarray) -> Array:
        if set(self.modes.bases) <= {"skip"}:
            return rows * multiplier
        is_real = self.modes.is_real and not np.iscomplexobj(rows)
        return mode_filter(rows, self.modes.bases, multiplier, is_real)


def _modes(symbol: Symbol, grid: Grid, bases: tuple[Basis, ...]) -> _Modes:
    k = [axis.wave_numbers(basis) for axis, basis in zip(grid.axes, bases, strict=True)]
    rates = symbol(k)
    used = tuple(b if rates.shape[1 + axis] > 1 else "skip" for axis, b in enumerate(bases))
    free = rates
    for axis, basis in enumerate(used):
        if basis in ("periodic", "skip"):
            continue
        sites = np.arange(basis[0] == "D", grid.sites[axis] - (basis[1] == "D"))
        free = free.take(sites, axis=1 + axis)
        if not _same(rates, symbol([-v if n == axis else v for n, v in enumerate(k)]), rates):
            raise InputError(
                f"linear has an odd derivative along axis {axis + 1}, which is not periodic. "
                "Only even ones can go there: put the others in deriv, with D1 or DS."
            )
    if not np.all(np.isfinite(free)):
        raise InputError("linear returned NaN or infinity.")
    mirrored = symbol([-v for v in k]) if "periodic" in used else rates
    is_real = _same(rates, np.conj(mirrored), rates)
    return _Modes(grid, used, rates if np.any(rates.imag) else rates.real, is_real)


def _finite(rates: np.ndarray) -> np.ndarray:
    """Clear the indices that hold no mode, where L is evaluated at k = 0 and may diverge."""
    return np.where(np.isfinite(rates), rates, 0)


def _same(first: np.ndarray, second: np.ndarray, scale: np.ndarray) -> bool:
    difference = np.abs(_finite(first) - _finite(second))
    return bool(np.all(difference <= _ROUNDING * np.abs(_finite(scale))))
