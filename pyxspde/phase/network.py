"""The inputs and the network, checked, and the samples of the light that leaves it."""

import warnings
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from pyxspde.engine import limits
from pyxspde.errors import InputError, PyxspdeWarning
from pyxspde.kernels.arrays import Array
from pyxspde.problem import validation

# The vacuum's variance of a complex amplitude, by ordering.
_VACUUM = {"+p": 0.0, "wigner": 0.5, "q": 1.0}
# A unitary matrix that is typed to four or five digits may seem to amplify by this much.
_ROUNDED_GAIN = 1e-4
# Less than this share of the light is lost only by rounding.
_ROUNDED_LOSS = 1e-13
# sinh² r must stay finite when it is squared.
_MOST_SQUEEZING = 100.0


def unitary(modes: int, seed: int = 0) -> np.ndarray:
    """Return a random unitary matrix, drawn from the Haar measure.

    Parameters
    ----------
    modes : int
        The number of its rows and columns.
    seed : int
        The same seed gives the same matrix.

    Returns
    -------
    ndarray
        The factor Q of a complex Gaussian matrix QR, where R has a positive diagonal.
    """
    size = _mode_count(modes)
    generator = np.random.default_rng(validation.count("seed", seed, least=0, most=2**256))
    real, imaginary = generator.standard_normal((2, size, size))
    q, r = np.linalg.qr(real + 1j * imaginary)
    return q * (r.diagonal() / abs(r.diagonal()))


@attrs.frozen(kw_only=True, eq=False)
class Network:
    """Independent Gaussian inputs, and the matrix T that takes them to the outputs.

    Attributes:
        n, m: ⟨Δa†Δa⟩ and ⟨ΔaΔa⟩ of each input.
        alpha: The mean amplitude of each input.
        s: What the ordering adds to |α|²: 0 for positive P, 1/2 for Wigner, 1 for Q.
    """

    n: np.ndarray
    m: np.ndarray
    alpha: np.ndarray
    matrix: np.ndarray
    s: float

    @property
    def modes(self) -> int:
        return len(self.n)

    @property
    def fields(self) -> int:
        return self.modes if self.s else 2 * self.modes

    def sampler(self) -> tuple[Callable[[Array], Array], int]:
        """Return the function from unit normals to fields, and how many normals it reads.

        An input is alpha + √((n + m + s)/2) v + i √((n - m + s)/2) v'. Write the outputs as
        α = μ + P + Q, where Q has the terms whose root is imaginary. Then β = (μ + P - Q)*.
        """
        modes, matrix, is_doubled = self.modes, self.matrix, not self.s
        variances = np.concatenate([self.n + self.m + self.s, self.n - self.m + self.s]) / 2
        columns = np.hstack([matrix, 1j * matrix]) * np.sqrt(variances + 0j)
        is_used = columns.any(axis=0)
        ordinary, other = (columns[:, is_used & (sign * variances > 0)] for sign in (1, -1))
        if self.s:
            # Loss lets in vacuum, whose covariance is s (1 - T T†).
            lost, ports = np.linalg.eigh(np.eye(modes) - matrix @ matrix.conj().T)
            is_lossy = lost > _ROUNDED_LOSS
            vacuum = ports[:, is_lossy] * np.sqrt(self.s / 2 * lost[is_lossy])
            ordinary = np.hstack([ordinary, vacuum, 1j * vacuum])
        mean = (matrix @ self.alpha)[:, np.newaxis]
        first, count = ordinary.shape[1], ordinary.shape[1] + other.shape[1]
        # Normals are real, so real products do half the work of complex ones.
        for_p, for_q = (np.vstack([part.real, part.imag]) for part in (ordinary, other))

        def product(stacked: np.ndarray, v: Array) -> Array:
            parts = stacked @ v
            return parts[:modes] + 1j * parts[modes:]

        def sample(v: Array) -> Array:
            p = mean + (product(for_p, v[:first]) if first else 0 * v[:1])
            if not is_doubled:
                return p
            q = product(for_q, v[first:count]) if count > first else 0.0
            return np.concatenate([p + q, np.conj(p - q)])

        return sample, max(count, 1)


def read_network(
    modes: Any,
    sqz: Any,
    thermal: Any,
    alpha: Any,
    matrix: Any,
    tr: Any,
    permute: Any,
    ordering: Any,
) -> Network:
    """Check the arguments of ``gaussian`` that describe the light."""
    if not isinstance(ordering, str) or ordering.lower() not in _VACUUM:
        validation.refuse("ordering", ordering, "'+P', 'Wigner' or 'Q'")
    given = {"sqz": sqz, "thermal": thermal, "alpha": alpha, "tr": tr}
    vectors = {name: _numbers(name, value, name == "alpha") for name, value in given.items()}
    network = None if matrix is None else _numbers("matrix", matrix, True)
    if modes is None:
        lengths = [v.size for v in vectors.values()]
        modes = max(1, *lengths) if network is None else len(np.atleast_2d(network))
    modes = _mode_count(modes)
    if vectors["thermal"].size == 1:
        vectors["thermal"] = np.full(modes, vectors["thermal"].item())
    r, lost, amplitudes, transmissions = (
        _filled(name, vector, modes, float(name == "tr")) for name, vector in vectors.items()
    )
    if np.any((lost < 0) | (lost > 1)):
        validation.refuse("thermal", thermal, "between 0 (pure squeezing) and 1 (thermal light)")
    if np.any(abs(r) > _MOST_SQUEEZING):
        validation.refuse("sqz", sqz, f"at most {_MOST_SQUEEZING:g} in size")
    network = np.eye(modes) if network is None else np.atleast_2d(network)
    if network.shape != (modes, modes):
        raise InputError(
            f"matrix has shape {network.shape}, but {modes} modes need ({modes}, {modes}). Fill "
            "a network that has fewer inputs than outputs with columns of zeros."
        )
    transfer = (transmissions[:, np.newaxis] * network)[_order(permute, modes)]
    if (gain := np.linalg.norm(transfer, 2)) > 1 + _ROUNDED_GAIN:
        raise InputError(
            f"The network amplifies: diag(tr) times matrix has a singular value of {gain:.6g}. A "
            "passive network has none above 1."
        )
    return Network(
        n=np.sinh(r) ** 2,
        m=(1 - lost) * np.sinh(r) * np.cosh(r),
        alpha=amplitudes,
        matrix=transfer.astype(complex),
        s=_VACUUM[ordering.lower()],
    )


def _mode_count(modes: Any) -> int:
    count = validation.count("modes", modes)
    # The sampler and the exact values hold about ten complex matrices of this size.
    limits.require_memory(160 * count**2, f"A network of {count} modes", "Reduce modes.")
    return count


def _numbers(name: str, value: Any, may_be_complex: bool) -> np.ndarray:
    expected = f"finite {'' if may_be_complex else 'real '}numbers"
    value = value.toarray() if hasattr(value, "toarray") else value
    try:
        numbers = np.array(() if value is None else value)
    except ValueError:
        validation.refuse(name, value, f"an array of {expected}")
    if numbers.dtype.kind not in "biufc" or not np.isfinite(numbers).all():
        validation.refuse(name, value, expected)
    if not may_be_complex and numbers.imag.any():
        validation.refuse(name, value, f"{expected} (a phase goes in matrix)")
    return numbers.astype(complex) if may_be_complex else numbers.real.astype(float)


def _filled(name: str, given: np.ndarray, modes: int, default: float) -> np.ndarray:
    if given.size > modes or sum(length > 1 for length in given.shape) > 1:
        raise InputError(
            f"{name} has shape {given.shape}, but it takes at most one number for each of the "
            f"{modes} modes."
        )
    if not given.ndim and modes > 1 and given != default:
        warnings.warn(
            f"{name} is one number, so as in xSPDE it is for the first mode alone, and the other "
            f"{modes - 1} take {default:g}. Give a vector with an entry for each mode.",
            PyxspdeWarning,
            stacklevel=5,
        )
    return np.concatenate([given.ravel(), np.full(modes - given.size, default)])


def _order(permute: Any, modes: int) -> np.ndarray:
    if permute is None:
        return np.arange(modes)
    order = _numbers("permute", permute, False).ravel()
    if sorted(order) != list(range(modes)):
        validation.refuse("permute", permute, f"an order of all the modes, 0 to {modes - 1}")
    return order.astype(int)
