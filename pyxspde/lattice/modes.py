"""The operator L on the modes of a lattice: a number for each row and mode, or a matrix."""

from collections.abc import Callable

import attrs
import numpy as np

from pyxspde.errors import InputError
from pyxspde.kernels.arrays import Array, Basis, mode_filter
from pyxspde.kernels.tracing import is_traced
from pyxspde.lattice.boundaries import rows_of
from pyxspde.lattice.grid import Grid, real_part_of_filter
from pyxspde.lattice.phi_functions import (
    matrix_norm,
    matrix_product,
    phi_of_matrices,
    phi_of_numbers,
)
from pyxspde.lattice.reflection import filtered_by_reflection

# Gives L for a wave number vector on each axis: (rows or 1, space..., 1), or a matrix
# (rows, rows, space..., 1).
Symbol = Callable[[list[np.ndarray]], Array]

# Values of L that agree to this fraction are equal but for the rounding in ``linear``.
ROUNDING = 1e-12


@attrs.frozen
class Modes:
    """L on the modes of one combination of end conditions.

    Attributes:
        bases: The end conditions, or "skip" on an axis along which L has no derivative.
        is_real: L takes real fields to real ones.
        norm: A bound on the norm of a matrix L that is being traced.
    """

    grid: Grid
    bases: tuple[Basis, ...]
    rates: Array
    is_real: bool
    norm: float | None = None

    @property
    def is_matrix(self) -> bool:
        return self.rates.ndim == len(self.bases) + 3

    def is_bounded(self, axis: int) -> bool:
        return self.bases[axis] not in ("periodic", "skip")

    def of_rows(self, rows: slice) -> "Modes":
        if self.is_matrix:
            return attrs.evolve(self, rates=self.rates[rows, rows])
        return attrs.evolve(self, rates=rows_of(self.rates, rows))

    def in_turn(self, first: Array, second: Array) -> Array:
        """Return the multiplier that applies one and then the other."""
        return matrix_product(second, first) if self.is_matrix else first * second

    def exponent(self, duration: float) -> Array:
        return (self.rates if is_traced(self.rates) else _finite(self.rates)) * duration

    def phis(self, duration: float, highest: int) -> list[Array]:
        """Return φ₀ to φ_highest of L times the duration."""
        z = self.exponent(duration)
        if not self.is_matrix:
            return phi_of_numbers(z, highest)
        norm = np.max(matrix_norm(z)) if self.norm is None else self.norm * abs(duration)
        return phi_of_matrices(z, highest, float(norm))

    def for_real_fields(self, multiplier: Array) -> Array:
        """Return the multiplier that keeps a real field real, where L does."""
        if is_traced(multiplier) or self.is_matrix or not self.is_real:
            return multiplier
        return real_part_of_filter(multiplier, self.bases)

    def apply(self, multiplier: Array, rows: Array) -> Array:
        """Multiply each mode of ``rows``."""
        stays_real = self.is_real and not np.iscomplexobj(rows)
        multiply = _times_rows if self.is_matrix else np.multiply
        if set(self.bases) <= {"skip"}:
            moved = _times_rows(multiplier, rows) if self.is_matrix else rows * multiplier
        elif self.is_matrix or is_traced(multiplier):
            moved = filtered_by_reflection(rows, self.bases, multiplier, multiply)
        else:
            return mode_filter(rows, self.bases, multiplier, stays_real)
        return moved.real if stays_real and np.iscomplexobj(moved) else moved

    def along(self, axis: int) -> Array:
        """Return L - L0, where L0 is L at k = 0 on a bounded axis."""
        return self.rates - self._at_zero_wave_number(self.rates, axis)

    def diffusion(self, axis: int) -> Array:
        """Return C on an NN axis, by extrapolating (L0 - L)/k² from the lowest modes to k = 0."""
        squares = self.grid.axes[axis].wave_numbers("NN")[1:5] ** 2
        change = self._at_zero_wave_number(self.rates, axis) - self.rates
        total = np.zeros(())
        for n, square in enumerate(squares):
            others = np.delete(squares, n)
            weight = np.prod(others / (others - square)) / square
            total = total + weight * np.take(change, [1 + n], axis=self.grid.position(axis))
        return total

    def require_separable(self, driven_axes: list[int]) -> None:
        axes = list(filter(self.is_bounded, driven_axes))
        for n, axis in enumerate(axes):
            own_part = self.along(axis)
            if not np.all(np.isfinite(own_part)):
                raise InputError("linear must be finite at k = 0 if boundary values are not zero.")
            for other in axes[:n]:
                if not _same(own_part, self._at_zero_wave_number(own_part, other), self.rates):
                    raise InputError(
                        f"linear mixes derivatives along axes {other + 1} and {axis + 1}, and both "
                        "have boundary values other than zero. That is not supported: put the "
                        "mixed terms in deriv."
                    )

    def _at_zero_wave_number(self, rates: Array, axis: int) -> Array:
        position = self.grid.position(axis)
        index = rates.shape[position] - 1 if self.bases[axis] == "ND" else 0
        return np.take(rates, [index], axis=position)


def wave_numbers(grid: Grid, bases: tuple[Basis, ...]) -> list[np.ndarray]:
    return [axis.wave_numbers(basis) for axis, basis in zip(grid.axes, bases, strict=True)]


def bases_used(grid: Grid, bases: tuple[Basis, ...], rates: Array) -> tuple[Basis, ...]:
    return tuple(b if rates.shape[grid.position(n)] > 1 else "skip" for n, b in enumerate(bases))


def holds_a_mode(grid: Grid, bases: tuple[Basis, ...]) -> np.ndarray:
    """Return a mask of the indices that hold a mode. At the others L is evaluated at k = 0."""
    mask = np.ones([1] * (len(bases) + 2), bool)
    for axis, basis in enumerate(bases):
        if "D" in basis:
            free = np.ones(grid.sites[axis], bool)
            free[[end for end, kind in zip((0, -1), basis, strict=True) if kind == "D"]] = False
            mask = mask & grid.along(axis, free)
    return mask


def checked_modes(symbol: Symbol, grid: Grid, bases: tuple[Basis, ...]) -> Modes:
    """Evaluate L, and refuse one that these modes cannot carry."""
    k = wave_numbers(grid, bases)
    rates = symbol(k)
    used = bases_used(grid, bases, rates)
    for axis, basis in enumerate(used):
        if basis in ("periodic", "skip"):
            continue
        if not _same(rates, symbol([-v if n == axis else v for n, v in enumerate(k)]), rates):
            raise InputError(
                f"linear has an odd derivative along axis {axis + 1}, which is not periodic. "
                "Only even ones can go there: put the others in deriv, with D1 or DS."
            )
    if not np.all(np.isfinite(rates) | ~holds_a_mode(grid, used)):
        raise InputError("linear returned NaN or infinity.")
    mirrored = symbol([-v for v in k]) if "periodic" in used else rates
    is_real = _same(rates, np.conj(mirrored), rates)
    return Modes(grid, used, rates if np.any(rates.imag) else rates.real, is_real)


def _times_rows(matrix: Array, rows: Array) -> Array:
    if matrix.ndim == 3 and not is_traced(matrix):
        return matrix[..., 0] @ rows
    terms = (matrix[:, j] * rows[j : j + 1] for j in range(1, len(matrix)))
    return sum(terms, matrix[:, 0] * rows[:1])


def _finite(rates: np.ndarray) -> np.ndarray:
    """Clear the indices that hold no mode, where L may diverge."""
    return np.where(np.isfinite(rates), rates, 0)


def _same(first: np.ndarray, second: np.ndarray, scale: np.ndarray) -> bool:
    difference = np.abs(_finite(first) - _finite(second))
    return bool(np.all(difference <= ROUNDING * np.abs(_finite(scale))))
