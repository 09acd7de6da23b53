"""The extreme values of an observable over paths, and whether they discredit its sampling error.

A standard error can be trusted when many paths share the variance. It cannot when a few paths carry
the variance *and* the values fall off as slowly as a power with no second moment: then the paths
that matter most have probably not been drawn. docs/guide/error-bars.md gives the measured rates.
"""

import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from pyxspde.engine.moments import Moments

# Values kept at each end. They fix a shape to about 0.07.
_KEPT = 512
# A shape fitted to fewer values says nothing.
_SHORTEST_TAIL = 10
# If this many paths carry less than half of the variance, the mean is close to normal.
_FEW_PATHS = 10
# From this shape on, the variance is infinite. A fit to M values scatters about it by 1.5/√M.
_INFINITE_VARIANCE = 0.5
# A fit must pass that by so many times its scatter, as many columns are tried, and as high powers
# of a Gaussian look heavy in a small sample.
_SCATTERS = 4.3
# A spread below this share of the mean is the rounding or step error of a conserved quantity.
_CONSERVED = 1e-6
# A spread below this share of the line's largest is invisible, as far ahead of a front.
_INVISIBLE = 1e-2
# Values that span this share of their possible range have nothing much larger still to come.
_NEAR_BOUND = 1e-2
# The ten largest values of a power law give less than this share of its shape once in 1000 times.
_LEVELLED = 0.3
# Weights are degenerate if they leave a sub-ensemble fewer paths than this, and under a tenth.
_FEWEST_WEIGHTED_PATHS = 5


@attrs.frozen(kw_only=True)
class HeavyTail:
    """The evidence that the sampling error of one ``line`` at one ``time`` cannot be trusted.

    Attributes:
        shape: The generalised Pareto shape k: the chance to exceed x falls as x^(-1/k).
        share: The part of the variance that the most extreme path carries.
        paths: How many paths were examined.
    """

    line: int
    time: float
    shape: float
    share: float
    paths: int

    def __str__(self) -> str:
        return (
            f"at t = {self.time:g}, one of the {self.paths} paths examined carries "
            f"{self.share:.0%} of the variance, and the extreme values have the Pareto shape "
            f"{self.shape:.2f} (above 0.5 the variance is infinite, above 1 the mean too)"
        )


@attrs.frozen(kw_only=True, eq=False)
class TailSample:
    """An observable's values on some of the paths, in memory that does not grow.

    A column is one line at one site and time. Arrays have columns along their first axis.

    Attributes:
        lines, times: Which line and time each column is.
        moments: Those of all the paths examined.
        extremes: Each column's smallest and largest values in ascending order, or all if few.
        spans: The width of the range to which a column is known to be confined, or infinity.
        weight_squares: For weighted paths Σ w², where w has the mean 1 in each sub-ensemble.
        event_lines: Lines that were seen to be the same on all paths only because no path went far
            enough, as an indicator can be, and a deterministic or conserved quantity cannot.
    """

    lines: np.ndarray
    times: np.ndarray
    moments: Moments
    extremes: np.ndarray
    spans: np.ndarray | float = math.inf
    weight_squares: np.ndarray | None = None
    event_lines: tuple[int, ...] = ()

    @classmethod
    def of(cls, values: np.ndarray, **fields: Any) -> "TailSample":
        """Summarise real values of shape (columns, paths). ``fields`` are the other attributes."""
        ordered = np.sort(values, axis=1)
        # Measuring from one of the values makes equal values give exactly zero spread.
        median = ordered[:, ordered.shape[1] // 2]
        offsets = ordered - median[:, np.newaxis]
        mean = offsets.mean(axis=1)
        offsets -= mean[:, np.newaxis]
        squares = np.einsum("ij,ij->i", offsets, offsets)
        moments = Moments(values.shape[1], median + mean, squares)
        return cls(moments=moments, extremes=_ends(ordered), **fields)

    @property
    def paths(self) -> int:
        """How many paths were examined, which may be far fewer than were run."""
        return self.moments.count

    def merged(self, other: "TailSample") -> "TailSample":
        """Return the sample of both sets of paths, as if they had been examined together."""
        ordered = np.sort(np.concatenate([self.extremes, other.extremes], axis=1), axis=1)
        weights = self.weight_squares
        with np.errstate(all="ignore"):
            return attrs.evolve(
                self,
                moments=self.moments.merged(other.moments),
                extremes=_ends(ordered),
                spans=np.minimum(self.spans, other.spans),
                weight_squares=None if weights is None else weights + other.weight_squares,
                event_lines=tuple(sorted({*self.event_lines, *other.event_lines})),
            )

    def heavy_tail(self) -> HeavyTail | None:
        """Return the heaviest tail that discredits a sampling error, if there is one.

        Of n paths, the M = min(n/5, 3√n) most extreme are fitted, as in Pareto-smoothed importance
        sampling. A tail is heavy if ten paths carry half the variance and k > 1/2 + 6.45/√M,
        unless it shows signs of a bound.
        """
        length = int(min(self.paths / 5, 3 * math.sqrt(self.paths), _KEPT - 1))
        if length < _SHORTEST_TAIL:
            return None
        mean, squares = self.moments.mean, self.moments.squares
        with np.errstate(all="ignore"):
            shares = (_ends(self.extremes, _FEW_PATHS) - mean[:, np.newaxis]) ** 2
            shares = np.sort(shares / squares[:, np.newaxis], axis=1)[:, -_FEW_PATHS:]
            largest = np.zeros(self.lines.max() + 1)
            np.fmax.at(largest, self.lines, squares)
            is_suspect = (
                (shares.sum(axis=1) > 0.5)
                & (squares > self.paths * (_CONSERVED * mean) ** 2)
                & (squares >= _INVISIBLE**2 * largest[self.lines])
                & (self.extremes[:, -1] - self.extremes[:, 0] < _NEAR_BOUND * self.spans)
            )
        found = []
        for column in np.flatnonzero(is_suspect):
            values = self.extremes[column]
            # Only the end that carries the variance matters.
            if mean[column] - values[0] > values[-1] - mean[column]:
                values = -values[::-1]
            excesses = values[-length:] - values[-length - 1]
            # Paths that have settled at one value, as stopped ones do, are not part of a tail.
            excesses = excesses[excesses > _INVISIBLE**2 * abs(values[-length - 1])]
            # Counts and indicators repeat a few values, which no continuous law describes.
            if np.count_nonzero(np.diff(excesses)) < max(_SHORTEST_TAIL - 1, len(excesses) / 4):
                continue
            shape = pareto_shape(excesses)
            # Hill's estimate from the very largest values shows a tail that levels off at a bound.
            top = np.log(excesses[-_FEW_PATHS - 1 :])
            if np.mean(top[1:] - top[0]) < _LEVELLED * shape:
                continue
            if shape > _INFINITE_VARIANCE + _SCATTERS * 1.5 / math.sqrt(len(excesses)):
                found.append(
                    HeavyTail(
                        line=int(self.lines[column]),
                        time=float(self.times[column]),
                        shape=shape,
                        share=float(shares[column, -1]),
                        paths=self.paths,
                    )
                )
        return max(found, key=lambda tail: tail.shape, default=None)

    def degenerate_weights(self, paths: int) -> tuple[float, float] | None:
        """Return a time at which a few weights dominate sub-ensembles of ``paths``, and how many.

        That number is the effective sample size (Σ w)²/Σ w² of a sub-ensemble.
        """
        if self.weight_squares is None:
            return None
        worst = self.weight_squares.argmax()
        effective = float(paths * self.paths / self.weight_squares[worst])
        is_degenerate = effective < min(_FEWEST_WEIGHTED_PATHS, paths / 10)
        return (float(self.times[worst]), effective) if is_degenerate else None


# One entry for each observable: ``None`` if no path of it was examined.
Tails = list[TailSample | None]


def merge_tails(first: Sequence[TailSample | None], second: Sequence[TailSample | None]) -> Tails:
    """Merge two lists observable by observable. An empty list stands for no data."""
    if not (first and second):
        return list(first or second)
    return [a.merged(b) if a and b else a or b for a, b in zip(first, second, strict=True)]


def tails_as_data(tails: Sequence[TailSample | None]) -> list[dict[str, Any] | None]:
    """Return arrays and plain data, for a checkpoint."""
    return [attrs.asdict(tail) if tail else None for tail in tails]


def tails_from_data(data: Sequence[dict[str, Any] | None]) -> Tails:
    """Undo ``tails_as_data``."""

    def restored(moments: dict[str, Any], **fields: Any) -> TailSample:
        return TailSample(moments=Moments(**moments), **fields)

    return [restored(**own) if own else None for own in data]


def pareto_shape(excesses: np.ndarray) -> float:
    """Fit P(X > x) = (1 + θx)^(-1/k) to positive, ascending excesses over a threshold; return k.

    For a given θ the likelihood of M values is greatest at k = mean ln(1 + θx), where its logarithm
    is M (ln(θ/k) - k - 1). θ is averaged over a grid with that likelihood as the weight (Zhang and
    Stephens's estimator). k is 0 for an exponential tail, negative for a bounded one, and
    1 for Cauchy's. Ten imagined values of shape 1/2 steady the fit to a short tail.
    """
    count, points = len(excesses), 30
    with np.errstate(all="ignore"):
        scaled = excesses / excesses[count // 4]
        grid = (np.sqrt(points / (np.arange(points) + 0.5)) - 1) / 3 - 1 / scaled[-1]
        shapes = np.log1p(grid[:, np.newaxis] * scaled).mean(axis=1)
        likelihood = np.nan_to_num(count * (np.log(grid / shapes) - shapes), nan=-np.inf)
        weights = np.exp(likelihood - likelihood.max())
        shape = np.log1p(scaled * (grid @ weights / weights.sum())).mean()
    return float((count * shape + 10 * _INFINITE_VARIANCE) / (count + 10))


def _ends(ordered: np.ndarray, kept: int = _KEPT) -> np.ndarray:
    if ordered.shape[1] <= 2 * kept:
        return ordered
    return np.concatenate([ordered[:, :kept], ordered[:, -kept:]], axis=1)
