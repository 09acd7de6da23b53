"""What each output's errors are divided by."""

from collections.abc import Sequence

import attrs
import numpy as np

from pyxspde.complexity.pilots.jackknife import Estimate

# An output this small is rounding error, if halving the step changes it by this share of itself.
# All constants here are tuned.
_ROUNDING, _ROUNDING_CHANGE = 1e-12, 0.2
# An output tends to zero if each halving divides it by a factor in this range: orders of about
# 0.4 to 6.6. A faster fall is the end of an instability.
_LEAST_FALL, _MOST_FALL = 1.3, 100
# That factor must keep this share of its last value, up to order 2: near a nonzero limit it drops.
_KEPT_FALL, _SECOND_ORDER_FALL = 0.8, 4
# The change must also be this share of the output, and this many standard errors.
_LEAST_CHANGE, _LEAST_SIGNAL = 0.3, 10


@attrs.frozen(eq=False)
class EstimateSizes:
    """The properties of an ``Estimate`` with these names, each an array over the outputs.

    Attributes:
        unseen: What one path would add, to an output that may count an event which none showed.
    """

    sizes: np.ndarray
    signals: np.ndarray
    noises: np.ndarray
    peaks: np.ndarray
    nonzero: np.ndarray
    unseen: np.ndarray

    @classmethod
    def of(cls, estimate: Estimate, unseen: np.ndarray | None = None) -> "EstimateSizes":
        """Summarise an estimate."""
        sizes = estimate.sizes
        unseen = np.zeros_like(sizes) if unseen is None else unseen
        return cls(
            sizes, estimate.signals, estimate.noises, estimate.peaks, estimate.nonzero, unseen
        )


@attrs.frozen(eq=False)
class Scales:
    """The divisor of each output's errors: its largest value, unless it is ``zero``."""

    values: np.ndarray
    zero: np.ndarray

    def worst(self, errors: np.ndarray) -> float:
        """Return the largest relative error, given absolute ones."""
        return float(np.max(errors / self.values))


def choose_scales(
    candidates: Sequence[tuple[EstimateSizes, np.ndarray]],
    *,
    spreads: np.ndarray,
    vanishing: np.ndarray,
    relative: np.ndarray,
) -> Scales:
    """Take each output's scale from its most accurate estimate.

    No amount of work gives a small relative error in an average of zero. Such an output is held to
    an absolute error instead, or to one relative to the spread of its paths if that is smaller.

    Args:
        candidates: Estimates of the outputs, each with its discretisation errors.
        spreads: The standard deviation of one path.
        vanishing: Outputs that are nothing but numerical error.
        relative: Outputs for which ``relerr`` is on.
    """
    best = np.argmin([bias + 2 * (x.noises + x.unseen) for x, bias in candidates], axis=0)
    peaks = np.array([candidates[n][0].peaks[output] for output, n in enumerate(best)])
    nonzero = np.array([candidates[n][0].nonzero[output] for output, n in enumerate(best)])
    zero = (vanishing | ~nonzero | (peaks == 0)) & relative
    fallback = np.where(vanishing | (spreads == 0) | ~relative, 1.0, np.minimum(spreads, 1.0))
    return Scales(np.where(zero | ~relative, fallback, peaks), zero)


def find_vanishing(halvings: Sequence[tuple[EstimateSizes, EstimateSizes]]) -> np.ndarray:
    """Say which outputs tend to zero with the step, given each pilot's (fine, fine - coarse)."""
    fine, change = halvings[-1]
    rounding = (fine.peaks < _ROUNDING) & (change.sizes >= _ROUNDING_CHANGE * fine.sizes)
    if len(halvings) < 3:
        return rounding
    with np.errstate(all="ignore"):
        falls = [halvings[n - 1][0].sizes / halvings[n][0].sizes for n in (-2, -1)]
    steady = (
        (np.minimum(*falls) > _LEAST_FALL)
        & (np.maximum(*falls) < _MOST_FALL)
        & (falls[1] > _KEPT_FALL * np.minimum(falls[0], _SECOND_ORDER_FALL))
    )
    return rounding | (
        steady
        & (change.signals > _LEAST_CHANGE * fine.sizes)
        & change.nonzero
        & (change.signals > _LEAST_SIGNAL * change.noises)
    )
