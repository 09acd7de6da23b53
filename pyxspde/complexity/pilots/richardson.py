"""From differences between resolutions to the error that a resolution leaves.

Let d be the RMS difference between the averages at a count N and at N/2. If the error is
ε₀ N⁻ⁿ, the error at N is d/(2ⁿ - 1), and the error at half the count is d more.
"""

import math
from collections.abc import Sequence

import attrs
import numpy as np
from numpy.typing import ArrayLike

# A difference this many standard errors from zero is taken at its face value. Tuned.
SIGNIFICANT = 3.0
# Differences that fall more slowly than this order are not taken to converge. Tuned, to
# lie well below 1/2, the lowest order that the methods show.
LOWEST_ORDER = 0.3
# How far the order may be from the expected one, and how far it may move in one doubling. Tuned.
_PRIOR_SPREAD, _DRIFT = 0.5, 0.1
# Counts closer than this ratio, about √2, give too noisy an order. Tuned.
LEAST_RATIO = 1.4
# A difference that is lost in noise counts at this many standard errors above its value. Tuned.
_UPPER_LIMIT = 1.5
# An order is reported once its standard error is below the first, and has settled once it moves
# by less than the second. Tuned, to tell apart orders that differ by 1/2 or 1.
_KNOWN_SPREAD, _SETTLED_CHANGE = 0.3, 0.25
# Below this share of a negligible difference, even growth or a sudden fall is ignored. Tuned.
_IGNORED_SHARE = 1e-3


@attrs.frozen
class Difference:
    """The difference between ``count`` and ``count / 2`` for one output, and its standard error."""

    count: float
    size: float
    noise: float

    @property
    def significant(self) -> bool:
        """Whether the difference stands clear of its noise."""
        return self.size > SIGNIFICANT * self.noise


@attrs.frozen(eq=False)
class BiasCurve:
    """The discretisation error of one output, as a function of a count.

    Attributes:
        counts: Ascending counts at which ``biases`` were estimated.
        order: A cautious order, used beyond the last count.
        steepest: The highest order that is believed between counts.
        measured_order: The best estimate of the order, if the differences showed one.
        converging: The differences fall, or are too small to matter.
        settled: The order has stopped changing, so the curve can be extended.
    """

    counts: np.ndarray
    biases: np.ndarray
    order: float
    steepest: float
    measured_order: float | None
    converging: bool
    settled: bool

    def __call__(self, count: ArrayLike) -> np.ndarray:
        count = np.asarray(count, dtype=float)
        falls = -np.diff(np.log(np.maximum(self.biases, 1e-300))) / np.diff(np.log(self.counts))
        # A sudden fall, as at the edge of stability, may come anywhere between two counts.
        orders = np.append(np.minimum(falls, self.steepest), self.order)
        below = np.maximum(np.searchsorted(self.counts, count, side="right") - 1, 0)
        return self.biases[below] * (count / self.counts[below]) ** -orders[below]


def bias_curve(
    differences: Sequence[Difference],
    *,
    expected: float,
    steepest: float,
    negligible: float,
    guard: bool,
) -> BiasCurve:
    """Estimate the error at each count from differences in ascending order.

    Args:
        differences: At least one.
        expected: The order to assume until the differences show another.
        steepest: The highest order to believe.
        negligible: Differences below this need not show that they converge.
        guard: Distrust a last difference that is far smaller than the one before, since errors
            of opposite sign can cancel at one count, and learn no order from such a fall.
    """
    estimate, spread, history = _track_order(differences, expected, steepest, guard)
    caution = spread if history else _PRIOR_SPREAD / 2
    order = min(max(estimate - caution, LOWEST_ORDER), steepest)

    sizes: list[float] = []
    for index, difference in enumerate(differences):
        size = difference.size
        if not difference.significant:
            size = difference.size + _UPPER_LIMIT * difference.noise
            if index:
                trend = sizes[-1] * (difference.count / differences[index - 1].count) ** -order
                size = min(size, max(trend, difference.size - _UPPER_LIMIT * difference.noise))
        sizes.append(size)

    top, last = differences[-1], sizes[-1]
    if (
        guard
        and len(differences) > 1
        and differences[-2].significant
        and last > _IGNORED_SHARE * negligible
    ):
        last = max(last, sizes[-2] * (top.count / differences[-2].count) ** -(steepest + 1))
    knots = {top.count: last / (2**order - 1)}
    for difference, size in zip(reversed(differences), reversed(sizes), strict=True):
        known = sorted(knots)
        logs = np.log(np.maximum([knots[count] for count in known], 1e-300))
        here = math.exp(np.interp(math.log(difference.count), np.log(known), logs))
        knots[difference.count / 2] = (here if here > 1e-299 else 0.0) + size
    counts = np.array(sorted(knots))
    biases = np.maximum.accumulate([knots[count] for count in counts[::-1]])[::-1]

    shown = bool(history) and spread < _KNOWN_SPREAD
    growing = bool(history) and estimate < -LOWEST_ORDER
    unclear = not top.significant or top.size <= negligible * (_IGNORED_SHARE if growing else 1)
    return BiasCurve(
        counts=counts,
        biases=biases,
        order=order,
        steepest=steepest,
        measured_order=estimate if shown and estimate >= LOWEST_ORDER else None,
        converging=unclear or (bool(history) and estimate >= LOWEST_ORDER),
        settled=shown and len(history) > 1 and abs(history[-1] - history[-2]) < _SETTLED_CHANGE,
    )


def _track_order(
    differences: Sequence[Difference], expected: float, steepest: float, guard: bool
) -> tuple[float, float, list[float]]:
    """Follow the local order with a Kalman filter, weighting each difference by its precision."""
    estimate, variance = expected, _PRIOR_SPREAD**2
    history: list[float] = []
    clear = [difference for difference in differences if difference.significant]
    for index, difference in enumerate(clear):
        earlier = [
            other for other in clear[:index] if other.count <= difference.count / LEAST_RATIO
        ]
        if not earlier:
            continue
        before = earlier[-1]
        span = math.log(difference.count / before.count)
        local = (math.log(before.size) - math.log(difference.size)) / span
        noise = (
            (before.noise / before.size) ** 2 + (difference.noise / difference.size) ** 2
        ) / span**2
        if guard and local > steepest + 1 + 2 * math.sqrt(noise):
            # So steep a fall is the end of an instability, and says nothing of the order after it.
            estimate, variance = expected, _PRIOR_SPREAD**2
            history.append(estimate)
            continue
        local = min(max(local, -1), steepest + 2 * math.sqrt(noise))
        # A surprise of more than three standard errors means that the order has really moved.
        variance = max(variance + _DRIFT**2, (local - estimate) ** 2 - 9 * noise)
        gain = variance / (variance + noise)
        estimate += gain * (local - estimate)
        variance *= 1 - gain
        history.append(estimate)
    return estimate, math.sqrt(variance), history
