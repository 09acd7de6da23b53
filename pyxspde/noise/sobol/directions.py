"""Joe and Kuo's direction numbers, as SciPy ships them."""

import functools
import importlib.util
from pathlib import Path

import numpy as np

BITS = 32


def direction_numbers(dimensions: int, bits: int) -> np.ndarray:
    """Return v as uint32 (dimensions, bits): point n is the XOR of v[:, k] over its set bits k.

    A word's lowest bit is the fraction's first binary digit, which is the order that the
    scrambling works in.
    """
    try:
        numbers = _from_recurrence(dimensions, bits)
    except (OSError, KeyError):
        numbers = _from_scipy_points(dimensions, bits)
    reversed_numbers = np.zeros_like(numbers)
    for bit in range(BITS):
        reversed_numbers |= (numbers >> bit & 1) << (BITS - 1 - bit)
    return reversed_numbers.astype(np.uint32)


@functools.cache
def _scipy_tables() -> tuple[np.ndarray, np.ndarray]:
    """Read SciPy's data file, because importing ``scipy.stats`` takes about a second."""
    spec = importlib.util.find_spec("scipy")
    folder = Path(spec.origin if spec and spec.origin else "").parent
    with np.load(folder / "stats" / "_sobol_direction_numbers.npz") as tables:
        return tables["poly"], tables["vinit"]


def _from_recurrence(dimensions: int, bits: int) -> np.ndarray:
    """For x^s + a_1 x^(s-1) + ... + a_s: m_k = m_(k-s) XOR the 2^j a_j m_(k-j), for j = 1..s."""
    polynomials, starts = (table[:dimensions].astype(np.int64) for table in _scipy_tables())
    degrees = np.frexp(polynomials)[1] - 1
    m = np.zeros((dimensions, bits), np.int64)
    for k in range(bits):
        value = m[np.arange(dimensions), np.maximum(k - degrees, 0)]
        for j in range(1, min(k, degrees.max()) + 1):
            used = (j <= degrees) & (polynomials >> np.maximum(degrees - j, 0) & 1)
            value ^= used * (m[:, k - j] << j)
        m[:, k] = np.where(k < degrees, starts[:, min(k, starts.shape[1] - 1)], value)
    m[0] = 1
    return m << (BITS - 1 - np.arange(bits))


def _from_scipy_points(dimensions: int, bits: int) -> np.ndarray:
    """Use SciPy's public interface. In its Gray-code order, point 2^(k+1) - 1 is v[:, k]."""
    from scipy.stats import qmc

    engine = qmc.Sobol(dimensions, scramble=False, bits=BITS)
    numbers = np.zeros((dimensions, bits), np.int64)
    engine.random(1)
    for k in range(bits):
        if k:
            engine.fast_forward(2**k - 1)
        numbers[:, k] = engine.random(1)[0] * 2.0**BITS
    return numbers
