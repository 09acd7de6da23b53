"""Averages kept in a few independent groups, and error bars for any function of them."""

from collections.abc import Callable, Sequence

import attrs
import numpy as np

Arrays = list[np.ndarray]
# Takes the observables, each with a leading axis of samples, and gives the outputs likewise.
OutputFunction = Callable[[Arrays], Arrays]
# Standard errors at which an output is not zero: in its RMS, or at any one of its many points.
# Tuned, high enough that noise with an error bar from a few groups rarely reaches them.
_NONZERO_RMS, _NONZERO_POINT = 4, 10
# Below this share of an output's noise, a value without variance is rounding.
_ROUNDING = 1e-12
# A group whose value is below this share of the mean, as the jackknife rebuilds it, is empty.
_EMPTY = 1e-6
# Derived: the skewness of G normal values scatters by √(6/G). This many times that is ignored.
_CHANCE_SKEWNESS = 2


class GroupMeans:
    """Means of observables, with sub-ensembles assigned in turn to at most ``groups`` groups."""

    def __init__(self, groups: int) -> None:
        self.groups = groups
        self.sub_ensembles = 0
        self._paths = np.zeros(groups)
        self._means: Arrays = []

    @property
    def paths(self) -> np.ndarray:
        """The paths in each group that has any."""
        return self._paths[: self.sub_ensembles]

    def add(self, means: Arrays, paths: int) -> None:
        """Add sub-ensembles of ``paths`` paths each, given along the first axis."""
        if not self._means:
            self._means = [np.zeros((self.groups, *x.shape[1:]), x.dtype) for x in means]
        self._means = [
            kept.astype(np.result_type(kept, new), copy=False)
            for kept, new in zip(self._means, means, strict=True)
        ]
        done, count = 0, len(means[0])
        while done < count:
            first = self.sub_ensembles % self.groups
            taken = min(count - done, self.groups - first)
            rows = slice(first, first + taken)
            self._paths[rows] += paths
            for kept, new in zip(self._means, means, strict=True):
                share = _column(paths / self._paths[rows], kept)
                kept[rows] += share * (new[done : done + taken] - kept[rows])
            done += taken
            self.sub_ensembles += taken

    def mean(self) -> Arrays:
        """Return the means over all paths, with a leading axis of length 1."""
        shares = self.paths / self.paths.sum()
        # Measured from the first group, so that equal groups give their value to the last bit.
        return [
            x[:1] + (_column(shares, x) * (x[: len(shares)] - x[:1])).sum(axis=0, keepdims=True)
            for x in self._means
        ]

    def shifts(self) -> Arrays:
        """Return how far each mean moves when each group in turn is left out."""
        weights = self.paths / (self.paths.sum() - self.paths)
        return [
            _column(weights, x) * (mean - x[: len(weights)])
            for x, mean in zip(self._means, self.mean(), strict=True)
        ]

    def variance(self, replicates: np.ndarray) -> np.ndarray:
        """Return the jackknife variance of a function, given its values at the shifted means.

        Leaving out a group of n of the N paths moves the function by -δ n/(N - n), where δ is the
        group's own deviation to first order. With G groups the variance is Σ n δ²/((G - 1) N).
        """
        paths, total = self.paths, self.paths.sum()
        others = _column(total - paths, replicates)
        moves = replicates - replicates[:1]
        moves = moves - (others * moves).sum(axis=0) / others.sum()
        return (moves**2 * others**2 / _column(paths, moves)).sum(axis=0) / (
            (len(paths) - 1) * total
        )

    def skewed_variance(self, replicates: np.ndarray) -> np.ndarray:
        """Return the variance, enlarged so that two standard errors cover a skewed mean too.

        A mean that comes out low by chance has a low variance as well. If its skewness is γ, the
        score interval reaches γ + √(1 + γ²) times as far as the normal one. For k rare events
        γ = 1/√k, which gives about Poisson's limits.
        """
        groups = len(replicates)
        moves = replicates - replicates.mean(axis=0)
        with np.errstate(all="ignore"):
            moves /= np.sqrt((moves * moves).mean(axis=0))
        skewness = np.abs(np.nan_to_num((moves * moves * moves).mean(axis=0)))
        of_mean = np.maximum(skewness - _CHANCE_SKEWNESS * (6 / groups) ** 0.5, 0) / groups**0.5
        return self.variance(replicates) * (of_mean + np.hypot(1, of_mean)) ** 2

    def counts_events(self, value: np.ndarray, replicates: np.ndarray) -> bool:
        """Say whether some groups are zero where the mean is not, and none has the other sign."""
        own = value + (value - replicates) * _column(self.paths.sum() / self.paths - 1, replicates)
        shares = own[:, value != 0] / value[value != 0]
        is_one_signed = (value >= 0).all() or (value <= 0).all()
        return bool(is_one_signed and (shares > -_EMPTY).all() and (shares < _EMPTY).any())


@attrs.frozen(eq=False)
class Estimate:
    """Outputs, and the variance of each of their points.

    Attributes:
        skewed_variances: The variances that a bound needs, if they were asked for.
        events: Outputs that only some paths add to, all with one sign, so that they are not zero.
    """

    values: Arrays
    variances: Arrays
    skewed_variances: Arrays = attrs.field(factory=list, kw_only=True)
    events: np.ndarray = attrs.field(default=np.False_, kw_only=True)

    @property
    def widening(self) -> np.ndarray:
        """The factor by which skewness widens each output's sampling bound."""
        noises, skewed = self.noises, Estimate([], self.skewed_variances).noises
        return np.divide(skewed, noises, where=noises > 0, out=np.ones_like(noises))

    @property
    def sizes(self) -> np.ndarray:
        """The RMS of each output."""
        return np.sqrt([_mean(value**2) for value in self.values])

    @property
    def noises(self) -> np.ndarray:
        """The RMS standard error of each output."""
        return np.sqrt([_mean(variance) for variance in self.variances])

    @property
    def signals(self) -> np.ndarray:
        """The RMS that each output would have without its noise."""
        return np.sqrt(np.maximum(self.sizes**2 - self.noises**2, 0))

    @property
    def peaks(self) -> np.ndarray:
        """The largest size of each output, less the standard error that noise tends to add."""
        lowered = [
            _largest(np.abs(value) - np.sqrt(variance))
            for value, variance in zip(self.values, self.variances, strict=True)
        ]
        # A single event is as large as its own error bar.
        halves = [_largest(np.abs(value)) / 2 for value in self.values]
        return np.where(self.events, np.maximum(lowered, halves), lowered)

    @property
    def nonzero(self) -> np.ndarray:
        """Whether each output stands clear of its noise, as a whole or at some point."""
        somewhere = [
            np.any(value**2 > _NONZERO_POINT**2 * variance + (_ROUNDING * noise) ** 2)
            for value, variance, noise in zip(self.values, self.variances, self.noises, strict=True)
        ]
        return (self.sizes > _NONZERO_RMS * self.noises) | np.array(somewhere) | self.events


def difference(
    fine: GroupMeans, coarse: GroupMeans, of_fine: OutputFunction, of_coarse: OutputFunction
) -> Estimate:
    """Return F(fine) - F(coarse) for two tracks of the same paths, with its jackknife variance."""
    values = _minus(of_fine(fine.mean()), of_coarse(coarse.mean()))
    if len(fine.paths) < 2:
        return _without_noise(values)
    replicates = _minus(
        of_fine(_plus(fine.mean(), fine.shifts())),
        of_coarse(_plus(coarse.mean(), coarse.shifts())),
    )
    return Estimate([value[0] for value in values], [fine.variance(x) for x in replicates])


def telescope(
    levels: Sequence[Sequence[GroupMeans]], function: OutputFunction, *, skewed: bool = False
) -> list[Estimate]:
    """Return F(Σ levels) once for each level, with the variance that this level causes.

    A level is one track, or a fine and a coarse track whose difference is added. The function is
    applied to the sum over all paths, so a nonlinear one is biased only by O(1/paths).
    """

    def net(level: Sequence[GroupMeans], read: Callable[[GroupMeans], Arrays]) -> Arrays:
        return read(level[0]) if len(level) == 1 else _minus(read(level[0]), read(level[1]))

    total = net(levels[0], GroupMeans.mean)
    for level in levels[1:]:
        total = _plus(total, net(level, GroupMeans.mean))
    values = function(total)
    means = [value[0] for value in values]

    def estimate(level: Sequence[GroupMeans]) -> Estimate:
        groups = level[0]
        if len(groups.paths) < 2:
            return _without_noise(values)
        replicates = function(_plus(total, net(level, GroupMeans.shifts)))
        pairs = zip(means, replicates, strict=True)
        return Estimate(
            means,
            [groups.variance(x) for x in replicates],
            skewed_variances=[groups.skewed_variance(x) for x in replicates if skewed],
            events=np.array([groups.counts_events(*pair) for pair in pairs]),
        )

    return [estimate(level) for level in levels]


def merge(parts: Sequence[Estimate]) -> Estimate:
    """Return the estimate of ``telescope`` with the variances of all its levels added."""

    def added(by_level: list[Arrays]) -> Arrays:
        return [np.sum(variances, axis=0) for variances in zip(*by_level, strict=True)]

    return Estimate(
        parts[0].values,
        added([part.variances for part in parts]),
        skewed_variances=added([part.skewed_variances for part in parts]),
        events=parts[0].events,
    )


def _without_noise(values: Arrays) -> Estimate:
    zeros = [np.zeros(value.shape[1:]) for value in values]
    return Estimate([value[0] for value in values], zeros, skewed_variances=zeros)


def _plus(first: Arrays, second: Arrays) -> Arrays:
    return [a + b for a, b in zip(first, second, strict=True)]


def _minus(first: Arrays, second: Arrays) -> Arrays:
    return [a - b for a, b in zip(first, second, strict=True)]


def _column(values: np.ndarray, like: np.ndarray) -> np.ndarray:
    return values.reshape(-1, *[1] * (like.ndim - 1))


# An output may be undefined at some points, as a ratio is where both its parts vanish.
def _mean(values: np.ndarray) -> float:
    defined = values[~np.isnan(values)]
    return float(defined.mean()) if defined.size else 0.0


def _largest(values: np.ndarray) -> float:
    return float(values[np.isfinite(values)].max(initial=0))
