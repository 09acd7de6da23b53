"""How many paths each level of an estimate gets."""

import math
from collections.abc import Callable, Sequence
from statistics import NormalDist

import attrs
import numpy as np

# Derived: each tail of a two-sided interval of 96%, which leaves a margin on the promised 95%.
_TAIL = 0.02
# An output counts towards the chance of a miss as this power of its share of the worst noise.
# Tuned: one with half the noise then counts for 1/64.
_OUTPUT_WEIGHT_POWER = 6
# Regula falsi stalls at one end of its bracket unless the value there is scaled down. Tuned.
_DAMPING = 0.9


@attrs.frozen
class SamplingLaw:
    """The sampling error of one level: ``constant * paths**-order``.

    Attributes:
        cost: The work of one path.
        least: The fewest paths that give an error bar.
    """

    constant: float
    order: float
    cost: float
    least: float

    def error(self, paths: float) -> float:
        """Return the sampling error with this many paths."""
        return self.constant * paths**-self.order


def total_noise(laws: Sequence[SamplingLaw], paths: Sequence[float]) -> float:
    """Return the sampling errors of the levels, added in quadrature."""
    return math.hypot(*(law.error(n) for law, n in zip(laws, paths, strict=True)))


def total_work(laws: Sequence[SamplingLaw], paths: Sequence[float]) -> float:
    """Return the work of all levels."""
    return sum(law.cost * n for law, n in zip(laws, paths, strict=True))


def paths_for_error(laws: Sequence[SamplingLaw], error: float) -> list[float]:
    """Return the cheapest paths for each level whose total sampling error is at most ``error``."""
    least = [law.least for law in laws]
    if total_noise(laws, least) <= error:
        return least
    return _balance(laws, lambda paths: math.log(error / total_noise(laws, paths)))


def paths_for_work(laws: Sequence[SamplingLaw], work: float) -> list[float]:
    """Return the paths for each level with the least error for ``work``, or else the fewest."""
    least = [law.least for law in laws]
    if total_work(laws, least) >= work or not any(law.constant for law in laws):
        return least
    return _balance(laws, lambda paths: math.log(total_work(laws, paths) / work))


def _balance(laws: Sequence[SamplingLaw], surplus: Callable[[list[float]], float]) -> list[float]:
    """Find the optimum at which ``surplus``, an increasing function of the paths, is zero.

    Minimising Σ C_l N_l with Σ a_l² N_l^(-2 s_l) fixed gives N_l^(2 s_l + 1) = μ s_l a_l²/C_l.
    For s = 1/2 that is Giles's rule, N_l ∝ √(V_l/C_l). The multiplier μ is found by regula falsi.
    """
    offsets = [
        math.log(law.order / law.cost) + 2 * math.log(law.constant) if law.constant else -math.inf
        for law in laws
    ]

    def paths(log_multiplier: float) -> list[float]:
        return [
            max(law.least, math.exp(min((log_multiplier + offset) / (2 * law.order + 1), 300)))
            for law, offset in zip(laws, offsets, strict=True)
        ]

    low = min(
        (2 * law.order + 1) * math.log(law.least) - offset
        for law, offset in zip(laws, offsets, strict=True)
    )
    high = low + 500
    at_low, at_high = surplus(paths(low)), surplus(paths(high))
    guess = high
    for _ in range(60 if at_high > 0 else 0):
        guess = low - at_low * (high - low) / (at_high - at_low)
        found = surplus(paths(guess))
        if abs(found) < 1e-6:
            break
        if found < 0:
            low, at_low, at_high = guess, found, at_high * _DAMPING
        else:
            high, at_high, at_low = guess, found, at_low * _DAMPING
    return paths(guess)


def coverage(noises: np.ndarray, groups: float) -> float:
    """Return how many standard errors cover the sampling error of every output, 96 times in 100.

    It assumes the worst: that all points of an output move together, and that outputs do not.
    Outputs with smaller relative ``noises`` count for less. The normal quantile z is widened to
    Student's t ≈ z (1 + (z² + 1)/(4 (groups - 1))), since the error bars are themselves estimates.
    """
    worst = noises.max(initial=0)
    effective_outputs = (
        float(((noises / worst) ** _OUTPUT_WEIGHT_POWER).sum()) if 0 < worst < math.inf else 1.0
    )
    z = NormalDist().inv_cdf(1 - _TAIL / effective_outputs)
    return z * (1 + (z * z + 1) / (4 * max(groups - 1, 1)))
