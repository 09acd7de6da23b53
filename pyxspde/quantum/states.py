"""The usual states of oscillators and spins."""

import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pyxspde.engine import limits
from pyxspde.errors import InputError, PyxspdeWarning
from pyxspde.problem import validation
from pyxspde.quantum.operators import Dims, State

# A state that loses less than this to truncation is as good as most runs are.
_NEGLIGIBLE_LOSS = 1e-6


def number(occupations: int | Sequence[int], dims: Sequence[int] | None = None) -> State:
    """Return the state in which each mode is in one level.

    Parameters
    ----------
    occupations : int or sequence of int
        The level of each mode, or one for all. Level 0 of a spin has the largest ``jz``.
    dims : sequence of int, optional
        The levels of each mode; by default those of the operators that the state is used with.

    Returns
    -------
    State
        A wave function.
    """
    return _product_state(_level, "number", occupations, dims)


def coherent(alpha: complex | Sequence[complex], dims: Sequence[int] | None = None) -> State:
    """Return a coherent state of each mode, with amplitudes proportional to αⁿ/√n!.

    Parameters
    ----------
    alpha : complex or sequence of complex
        The amplitude of each mode, or one for all.
    dims : sequence of int, optional
        The levels of each mode; by default those of the operators that the state is used with.

    Returns
    -------
    State
        A wave function, normalised on the levels that there are.
    """
    return _product_state(_coherent, "coherent", alpha, dims)


def thermal(mean: float | Sequence[float], dims: Sequence[int] | None = None) -> State:
    """Return a thermal state of each mode, with populations proportional to (n̄/(1 + n̄))ⁿ.

    Parameters
    ----------
    mean : float or sequence of float
        The mean occupation n̄ of each mode, or one for all.
    dims : sequence of int, optional
        The levels of each mode; by default those of the operators that the state is used with.

    Returns
    -------
    State
        A density matrix, normalised on the levels that there are.
    """
    return _product_state(_thermal, "thermal", mean, dims)


def _product_state(one_mode: Callable, name: str, values: Any, dims: Any) -> State:
    return State(functools.partial(_on_modes, one_mode, name, values), dims)


def _on_modes(one_mode: Callable, name: str, values: Any, dims: Dims) -> np.ndarray:
    by_mode = validation.entries(values) if validation.is_sequence(values) else [values] * len(dims)
    if len(by_mode) != len(dims):
        raise InputError(
            f"{name} was given {len(by_mode)} value(s), but there are {len(dims)} mode(s), of "
            f"{list(dims)} levels. Give one for each; for plain matrices, name the modes in dims."
        )
    factors = [one_mode(value, levels) for value, levels in zip(by_mode, dims, strict=True)]
    size = 16 * math.prod(dims) ** factors[0].ndim
    limits.require_memory(size, f"This {name} state", "Use fewer modes or levels.")
    return functools.reduce(np.kron, factors).astype(complex)


def _level(occupation: Any, levels: int) -> np.ndarray:
    name = f"An occupation of a mode with {levels} levels"
    return 1.0 * (np.arange(levels) == validation.count(name, occupation, least=0, most=levels - 1))


def _coherent(alpha: Any, levels: int) -> np.ndarray:
    from scipy.special import gammaln, xlogy

    if not isinstance(alpha, int | float | complex | np.number) or not np.isfinite(alpha):
        validation.refuse("alpha", alpha, "a number for each mode")
    n, mean = np.arange(levels), abs(complex(alpha)) ** 2
    populations = _kept(f"coherent({alpha:.4g})", np.exp(xlogy(n, mean) - gammaln(n + 1) - mean))
    return np.sqrt(populations) * np.exp(1j * np.angle(complex(alpha)) * n)


def _thermal(mean: Any, levels: int) -> np.ndarray:
    mean = validation.number("The mean occupation of a thermal state", mean, least=0)
    populations = (mean / (1 + mean)) ** np.arange(levels) / (1 + mean)
    return np.diag(_kept(f"thermal({mean:.4g})", populations))


def _kept(name: str, populations: np.ndarray) -> np.ndarray:
    """Return populations normalised on their levels, and warn if those miss much of them."""
    total, levels = populations.sum(), len(populations)
    if not total:
        raise InputError(f"{name} lies far above the {levels} levels of its mode.")
    if 1 - total > _NEGLIGIBLE_LOSS:
        message = f"{name} has a probability of {1 - total:.2g} above the {levels} levels that "
        warnings.warn(message + "are kept. Use more levels.", PyxspdeWarning, stacklevel=2)
    return populations / total
