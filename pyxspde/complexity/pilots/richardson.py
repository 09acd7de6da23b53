"""From differences between resolutions to the error that a resolution leaves.

Let d be the RMS difference between the averages at a count N and at N/2. If the error is
ε₀ N⁻ⁿ, the error at N is d/(2ⁿ - 1), and the error at half the count is d more.
"""

import itertools
import math
from collections.abc import Callable, Sequence

import attrs
import numpy as np
from numpy.typing import ArrayLike

# A difference this many standard errors from zero is taken at its face value. Tuned.
SIGNIFICANT = 3.0
# Differences that fall more slowly than these orders are not taken to converge. Tuned: the first
# lies well below 1/2, and the second below the 1/4 of white noise under a fourth derivative.
LOWEST_ORDER, LOWEST_TIME_ORDER = 0.3, 0.2
# A cautious value for the order 1/2 of barriers, square roots and white noise in space. Tuned.
_HALF_ORDER = 0.45
# Differences are falling, if slowly, when the last few together show this order. Tuned.
_FALLING_ORDER, _FALLING_SPAN = 0.1, 5
# Local orders that go up and down by this much are erratic, as with a rough drive. Tuned.
_ERRATIC = 0.5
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
        falling: The last few differences fall overall, even if too slowly to be ``converging``.
        settled: The order has stopped changing, so the curve can be extended.
    """

    counts: np.ndarray
    biases: np.ndarray
    order: float
    steepest: float
    measured_order: float | None
    converging: bool
    falling: bool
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
    lowest: float = LOWEST_ORDER,
) -> BiasCurve:
    """Estimate the error at each count from differences in ascending order.

    Args:
        differences: At least one.
        expected: The order to assume until the differences show another.
        steepest: The highest order to believe.
        negligible: Differences below this need not show that they converge.
        guard: Distrust a last difference that is far smaller than the one before, since errors
            of opposite sign can cancel at one count, and learn no order from such a fall.
        lowest: The lowest order that counts as convergence.
    """
    estimate, spread, history = _track_order(differences, expected, steepest, guard)
    caution = spread if history else _PRIOR_SPREAD / 2
    clear = [difference for difference in differences if difference.significant]
    mean_order = _mean_order_if_erratic(clear, steepest) if guard else None
    if mean_order is not None:
        # One steep fall among erratic ones is chance, so it may not raise the order above 1.
        estimate = min(mean_order, max(estimate, 1))
    order = estimate - caution
    if guard and order < _HALF_ORDER:
        # The work grows too steeply at such orders to lower them further out of caution.
        order = _HALF_ORDER if estimate + _UPPER_LIMIT * caution >= _HALF_ORDER else estimate
    order = min(max(order, lowest), steepest)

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
        fastest = steepest + 1 if mean_order is None else order
        last = max(last, sizes[-2] * (top.count / differences[-2].count) ** -fastest)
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
        measured_order=estimate if shown and estimate >= lowest else None,
        converging=unclear or (bool(history) and estimate >= lowest),
        falling=_is_falling(clear),
        settled=shown
        and mean_order is None
        and len(history) > 1
        and abs(history[-1] - history[-2]) < _SETTLED_CHANGE,
    )


def shown_part(
    curve: BiasCurve, differences: Sequence[Difference]
) -> Callable[[ArrayLike], np.ndarray]:
    """Return the errors if the last clear difference goes on falling at its order, or else at 1."""
    if differences[-1].significant:
        return curve
    last = next((x for x in reversed(differences) if x.significant), Difference(1, 0, 0))
    order = curve.measured_order or 1
    error = last.size / (2**order - 1)
    return lambda count: np.minimum(curve(count), error * np.divide(last.count, count) ** order)


def _local_order(before: Difference, after: Difference) -> tuple[float, float]:
    """Return the order that two differences show, and its variance."""
    span = math.log(after.count / before.count)
    noise = (before.noise / before.size) ** 2 + (after.noise / after.size) ** 2
    return (math.log(before.size) - math.log(after.size)) / span, noise / span**2


def _is_falling(clear: Sequence[Difference]) -> bool:
    """Say whether each of the last two differences lies well below those a few counts before."""
    if len(clear) < _FALLING_SPAN:
        return False
    pairs = itertools.product(clear[-_FALLING_SPAN:][:2], clear[-2:])
    orders = (_local_order(before, after) for before, after in pairs)
    return all(order - math.sqrt(variance) > _FALLING_ORDER for order, variance in orders)


def _mean_order_if_erratic(clear: Sequence[Difference], steepest: float) -> float | None:
    """Return the mean of the last few local orders, if the last three zigzag beyond their noise."""
    recent = [
        _local_order(before, after)
        for before, after in itertools.pairwise(clear[-_FALLING_SPAN:])
        if after.count >= LEAST_RATIO * before.count
    ]
    if len(recent) < 3:
        return None
    orders, variances = np.array(recent).T
    orders = np.minimum(orders, steepest)
    first, second = np.diff(orders[-3:])
    least = _ERRATIC + SIGNIFICANT * math.sqrt(variances[-3:].max())
    is_erratic = first * second < 0 and min(abs(first), abs(second)) > least
    return float(orders.mean()) if is_erratic else None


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
        local, noise = _local_order(earlier[-1], difference)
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
