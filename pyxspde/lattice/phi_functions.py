"""The functions φ₀(z) = e^z and φₖ₊₁(z) = (φₖ(z) - 1/k!)/z, of numbers and of matrices.

Matrices are stacks (n, n, ...) with the two matrix axes first. All of it can be traced.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from pyxspde.kernels.arrays import Array
from pyxspde.kernels.tracing import is_traced

# Gives the multiplier that applies one multiplier and then another.
InTurn = Callable[[Array, Array], Array]

# A matrix is halved until its norm is below this, where nine terms of e^z are exact to rounding.
_SCALED_NORM, _MATRIX_TERMS = 1 / 16, 8


def phi_of_numbers(z: Array, highest: int) -> list[Array]:
    """Return φ₀(z) to φ_highest(z), element by element."""
    if not highest:
        return [np.exp(z)]
    # Below the limit, the closed form loses two digits or more to cancellation, while so many
    # terms of the series are exact to rounding.
    top = max(highest, 2)
    limit, terms = (0.02, 7) if top == 2 else (top / 3, 12 + 2 * top)
    is_small = np.abs(z) < limit
    small, safe = np.where(is_small, z, 0.0), np.where(is_small, 1.0, z)
    series: list[Array] = [0.0]
    for n in reversed(range(1, top + terms)):
        series.insert(0, 1 / math.factorial(n) + series[0] * small)
    phis, remainder = [np.exp(z)], np.expm1(safe)
    for k in range(1, highest + 1):
        phis.append(np.where(is_small, series[k - 1], remainder / safe**k))
        remainder = remainder - safe**k / math.factorial(k)
    return phis


def phi_of_matrices(z: Array, highest: int, norm: float) -> list[Array]:
    """Return φ₀(z) to φ_highest(z) by scaling and squaring. ``norm`` bounds `matrix_norm`."""
    halvings = max(0, math.ceil(math.log2(max(norm, _SCALED_NORM) / _SCALED_NORM)))
    z, one = z * 0.5**halvings, identity_like(z)
    top = max(highest, 1)
    phis: list[Array] = [one / math.factorial(top + _MATRIX_TERMS - 1)]
    for n in reversed(range(1, top + _MATRIX_TERMS - 1)):
        phis.insert(0, one / math.factorial(n) + matrix_product(z, phis[0]))
    # Squaring e^z - 1 in place of e^z loses nothing in the modes that needed no halving.
    growth, phis = matrix_product(z, phis[0]), phis[:highest]
    for _ in range(halvings):
        half = [one + growth, *phis]
        phis = [joined(half, half, k, matrix_product) for k in range(1, highest + 1)]
        growth = 2 * growth + matrix_product(growth, growth)
    return [one + growth, *phis]


def joined(first: Sequence[Array], second: Sequence[Array], k: int, in_turn: InTurn) -> Array:
    """Return φₖ of an interval, given the φ-functions of its two halves.

    It is 2⁻ᵏ (φ₀″ φₖ′ + Σ φⱼ″/(k - j)!), with j from 1 to k, ′ for the first half and ″ for the
    second.
    """
    later = (second[j] * (1 / math.factorial(k - j)) for j in range(1, k + 1))
    return sum(later, in_turn(first[k], second[0])) * 0.5**k


def noise_factor(z: Array) -> Array:
    """Return ψ(z) = e^(i Im z/2) √φ₁(2 Re z), whose |ψ|² is the mean of |e^(zθ)|² on 0 < θ < 1."""
    size = np.sqrt(phi_of_numbers(2 * z.real, 1)[1])
    return size * np.exp(0.5j * z.imag) if np.iscomplexobj(z) else size


def noise_factor_of_matrices(z: np.ndarray) -> np.ndarray:
    """Return the matrices with the eigenvectors of z, and `noise_factor` of its eigenvalues."""
    stack = np.moveaxis(z, (0, 1), (-2, -1))
    values, vectors = np.linalg.eig(stack)
    # Where eigenvectors coincide, a change of 1e-10 parts them, and costs about as many digits.
    is_defective = np.linalg.cond(vectors)[..., None, None] > 1e8
    nudge = np.sin(np.arange(1, 1 + len(z) ** 2) ** 2).reshape(z.shape[:2])
    size = np.maximum(matrix_norm(z), 1e-3)[..., None, None]
    values, vectors = np.linalg.eig(stack + is_defective * 1e-10 * size * nudge)
    factor = (vectors * noise_factor(values)[..., None, :]) @ np.linalg.inv(vectors)
    return np.moveaxis(factor if np.iscomplexobj(z) else factor.real, (-2, -1), (0, 1))


def matrix_product(x: Array, y: Array) -> Array:
    if is_traced(x) or is_traced(y) or len(x) < 8:
        return sum((x[:, j : j + 1] * y[j : j + 1] for j in range(1, len(x))), x[:, :1] * y[:1])
    return np.matmul(x, y, axes=[(0, 1)] * 3)


def matrix_norm(z: Array) -> Array:
    """Return a bound on the largest sum along a row, for each matrix."""
    return np.max(np.sum(np.abs(z.real) + np.abs(z.imag), axis=1), axis=0)


def identity_like(z: Array) -> np.ndarray:
    return np.eye(len(z)).reshape(len(z), len(z), *[1] * (z.ndim - 2))
