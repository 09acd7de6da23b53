"""The master equation and its unravellings, as callbacks.

With collapse operators c, K = -iH - ½ Σ c†c. The equations of a wave function are homogeneous in
it, so normalising it between steps changes no mean, and a method keeps its order.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pyxspde.kernels.arrays import Array
from pyxspde.problem.jumps import DELAY
from pyxspde.quantum.products import (
    Sum,
    act,
    act_from_right,
    adjoint,
    diagonal,
    folded,
    inner,
    product,
    real_inner,
    scaled,
)

NOISES = {"jump": 0, "homodyne": 1, "heterodyne": 2}
# Normalising would hide steps that are unstable, in both runs of a check alike. At twice the step
# where RK4 becomes unstable it multiplies a mode by over 20, which no useful step does.
_MOST_GROWTH = 10


class Collapse(NamedTuple):
    """A collapse operator, and how its emissions are detected: a key of ``NOISES``."""

    operator: Sum
    detection: str = "jump"


def decay_operator(channels: Sequence[Collapse]) -> Sum:
    """Return Σ c†c."""
    return folded(term for c, _ in channels for term in product(adjoint(c), c))


def generator(hamiltonian: Sum, channels: Sequence[Collapse], stratonovich: bool = False) -> Sum:
    """Return K. In Stratonovich's calculus, homodyne detection adds -c²/2."""
    terms = scaled(hamiltonian, -1j) + scaled(decay_operator(channels), -0.5)
    for c, detection in channels:
        if stratonovich and detection == "homodyne":
            terms += scaled(product(c, c), -0.5)
    return folded(terms)


def lindblad(k: Sum, channels: Sequence[Collapse], rho: Array, w: Array, p: Any) -> Array:
    """Return dρ/dt = Kρ + ρK† + Σ cρc†."""
    rate = act(k, rho, p) + act_from_right(k, rho, p)
    for c, _ in channels:
        rate = rate + act_from_right(c, act(c, rho, p), p)
    return rate


def schrodinger(k: Sum, psi: Array, w: Array, p: Any) -> Array:
    """Return dψ/dt = Kψ, which holds between jumps."""
    return act(k, psi, p)


def diffusion(
    k: Sum, channels: Sequence[Collapse], is_ito: bool, psi: Array, w: Array, p: Any
) -> Array:
    """Return dψ/dt under continuous measurement, with Δc = c - ⟨c⟩::

        Ito:           Kψ + Σ [(⟨c†⟩ + z) Δc + |⟨c⟩|²/2] ψ
        Stratonovich:  Kψ + Σ [(s + z) Δc + q] ψ

    For homodyne detection z = w and s = ⟨c + c†⟩. For heterodyne, z = (w₁ + iw₂)/√2 and s = ⟨c†⟩.
    The number q only rescales ψ. It is that which keeps the norm of a coherent state, (Re⟨c⟩)² or
    |⟨c⟩|²/2, which is as accurate as -Re⟨K⟩ and a quarter quicker.
    """
    rate, weight = act(k, psi, p), 1 / real_inner(psi, psi)
    shift, row = 0.0, 0
    for c, detection in channels:
        emitted = act(c, psi, p)
        mean = inner(psi, emitted) * weight
        if detection == "homodyne":
            current = (np.conj(mean) if is_ito else 2 * mean.real) + w[row]
        else:
            current = np.conj(mean) + (w[row] + 1j * w[row + 1]) * math.sqrt(0.5)
        row += NOISES[detection]
        rate = rate + current * emitted
        is_folded = detection == "homodyne" and not is_ito
        q = mean.real**2 if is_folded else (mean.real**2 + mean.imag**2) / 2
        shift = shift + q - current * mean
    return rate + shift * psi


def ito_drift(k: Sum, channels: Sequence[Collapse], psi: Array, p: Any) -> Array:
    return diffusion(k, channels, True, psi, np.zeros(2 * len(channels)), p)


def noise_columns(channels: Sequence[Collapse], psi: Array, p: Any) -> Array:
    """Return the coefficient of each noise, as (states, noises, paths)."""
    columns, weight = [], 1 / real_inner(psi, psi)
    for c, detection in channels:
        emitted = act(c, psi, p)
        column = emitted - inner(psi, emitted) * weight * psi
        factors = [1] if detection == "homodyne" else [math.sqrt(0.5), 1j * math.sqrt(0.5)]
        columns += [factor * column for factor in factors]
    return np.stack(columns, axis=1)


def jump_rate(decay: Sum, psi: Array, p: Any) -> Array:
    """Return Σ ⟨c†c⟩, the rate of jumps of all kinds."""
    return np.maximum(real_inner(psi, act(decay, psi, p)), 0)


def jump_change(channels: Sequence[Collapse], k: Sum, psi: Array, v: Array, p: Any) -> Array:
    """Return φ/|φ| - ψ, for a jump at a time τ after that of ψ, which may be negative.

    With D = K - ⟨K⟩, the state then is χ = (1 + τD)ψ. One c is chosen with a probability
    proportional to |cχ|², and φ = (1 - τD)cχ. Means would be of second order with τ = 0 too, but
    single paths of first order, and a step error is found from differences between paths.
    """
    from scipy.special import ndtr

    delay, slope = getattr(p, DELAY), act(k, psi, p)
    mean = inner(psi, slope)
    moved = (1 - delay * mean) * psi + delay * slope
    emitted = [act(c, moved, p) for c, _ in channels]
    rates = [real_inner(state, state) for state in emitted]
    left = ndtr(v[0]) * sum(rates) if len(rates) > 1 else 0
    chosen = emitted[0]
    for before, state, rate in zip(rates, emitted[1:], rates[1:], strict=False):
        left = left - before
        chosen = np.where((left >= 0) & (rate > 0), state, chosen)
    jumped = (1 + delay * mean) * chosen - delay * act(k, chosen, p)
    size = real_inner(jumped, jumped)
    scale = 1 / np.sqrt(np.where(size > 0, size, 1))
    return np.where(size > 0, scale * jumped - psi, 0)


def normalised(state: Array, is_start: bool) -> Array:
    """Divide ψ by its norm, or ρ by its trace. A step that blew ψ up gives NaN."""
    if state.ndim == 3:
        return state * (1 / np.sum(diagonal(state.real), axis=0))
    norm = np.sqrt(real_inner(state, state))
    return state * (1 / norm if is_start else np.where(norm < _MOST_GROWTH, 1 / norm, np.nan))


def populations(state: Array, p: Any = None) -> Array:
    """Return the probability of each state of the basis."""
    return diagonal(state.real) if state.ndim == 3 else state.real**2 + state.imag**2
