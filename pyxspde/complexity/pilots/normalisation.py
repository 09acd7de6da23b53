"""What each output's errors are divided by."""

from collections.abc import Sequence

import attrs
import numpy as np

from pyxspde.complexity.pilots.jackknife import Estimate

# An output this small that changes wholly with the step is rounding error.
_ROUNDING = 1e-12


@attrs.frozen(eq=False)
class EstimateSizes:
    """The few numbers that are kept of an estimate, each an array over the outputs."""

    sizes: np.ndarray
    signals: np.ndarray
    noises: np.ndarray
    peaks: np.ndarray
    nonzero: np.ndarray

    @classmethod
    def of(cls, estimate: Estimate) -> "EstimateSizes":
        """Summarise an estimate."""
        return cls(*(getattr(estimate, field.name) for field in attrs.fields(cls)))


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
    """Take each output's scale from the estimate that knows it best.

    No amount of work gives a small relative error in an average of zero. Such an output is held to
    an absolute error instead, or to one relative to the spread of its paths if that is smaller.

    Args:
        candidates: Estimates of the outputs, each with its discretisation errors.
        spreads: The standard deviation of one path.
        vanishing: Outputs that are nothing but numerical error.
        relative: Outputs for which ``relerr`` is on.
    """
    best = np.argmin([bias + 2 * summary.noises for summary, bias in candidates], axis=0)
    peaks = np.array([candidates[n][0].peaks[output] for output, n in enumerate(best)])
    nonzero = np.array([candidates[n][0].nonzero[output] for output, n in enumerate(best)])
    zero = (vanishing | ~nonzero | (peaks == 0)) & relative
    fallback = np.where(vanishing | (spreads == 0) | ~relative, 1.0, np.minimum(spreads, 1.0))
    return Scales(np.where(zero | ~relative, fallback, peaks), zero)


def find_vanishing(halvings: Sequence[tuple[EstimateSizes, EstimateSizes]]) -> np.ndarray:
    """Say which outputs tend to zero with the step, given each pilot's (fine, fine - coarse)."""
    fine, change = halvings[-1]
    rounding = (fine.peaks < _ROUNDING) & (change.sizes >= 0.2 * fine.sizes)
    if len(halvings) < 3:
        return rounding
    with np.errstate(all="ignore"):
        falls = [halvings[n - 1][0].sizes / halvings[n][0].sizes for n in (-2, -1)]
    steady = (
        (np.minimum(*falls) > 1.3)
        & (np.maximum(*falls) < 100)
        & (falls[1] > 0.8 * np.minimum(falls[0], 4))
    )
    return rounding | (
        steady
        & (change.signals > 0.3 * fine.sizes)
        & change.nonzero
        & (change.signals > 10 * change.noises)
    )
