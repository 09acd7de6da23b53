"""The estimate that the levels of a main run give, and its errors."""

import math

import attrs
import numpy as np

from pyxspde.complexity.pilots.error_model import ErrorModel
from pyxspde.complexity.pilots.jackknife import Arrays, Estimate, merge, telescope
from pyxspde.complexity.pilots.level_sample import LevelSample
from pyxspde.complexity.pilots.normalisation import EstimateSizes, Scales
from pyxspde.complexity.planning.path_counts import coverage
from pyxspde.complexity.planning.sampling_laws import UNSEEN_EVENTS, kind_of
from pyxspde.complexity.planning.search import MARGIN


@attrs.frozen(kw_only=True, eq=False)
class Assessment:
    """The outputs so far, and their absolute RMS errors as arrays over the outputs.

    Attributes:
        parts: The estimate once for each level, with that level's variance.
        iteration: The last forward-backward change at each point; its RMS is in ``time_bias``.
        size_bias: The error due to the size of a sub-ensemble, where paths interact.
        unseen: The most that events which no path has shown may add.
        coverage: How many standard errors make the sampling error's share of ``bound``.
    """

    estimate: Estimate
    parts: list[Estimate]
    time_bias: np.ndarray
    space_bias: np.ndarray
    iteration: Arrays
    scales: Scales
    size_bias: np.ndarray
    unseen: np.ndarray
    coverage: np.ndarray

    @property
    def bias(self) -> np.ndarray:
        return self.time_bias + self.space_bias + self.size_bias

    @property
    def errors(self) -> np.ndarray:
        """The likely relative error of each output."""
        return np.hypot(self.bias, self.estimate.noises) / self.scales.values

    @property
    def bound(self) -> float:
        """A relative error that every output is within, about 95 times in 100."""
        return self.scales.worst(
            MARGIN * self.bias + self.coverage * self.estimate.noises + self.unseen
        )


class Assessor:
    """Judges the samples of a run, coarsest level first, with what the pilots showed."""

    def __init__(self, error_model: ErrorModel, samples: list[LevelSample]) -> None:
        self._error_model, self._sampler, self.samples = error_model, error_model.sampler, samples

    def parts(self) -> list[Estimate]:
        """Return the estimate once for each level, with that level's variance."""
        finest = self.samples[-1]
        if not self._sampler.stochastic:
            return telescope([finest.group_means[:1]], finest.outputs)
        levels = [sample.group_means for sample in self.samples]
        parts = telescope(levels, finest.outputs, skewed=True)
        return [self._credible(*pair) for pair in zip(self.samples, parts, strict=True)]

    def _credible(self, sample: LevelSample, part: Estimate) -> Estimate:
        """Add the variance that a level lacks because it has missed the paths that differ."""
        noises = part.noises
        level = (sample.fine, sample.coarse, sample.paths)
        lacking = self._error_model.credible_noises(*level, noises) ** 2 - noises**2

        def raised(variances: Arrays) -> Arrays:
            return [own + more for own, more in zip(variances, lacking, strict=True)]

        return attrs.evolve(
            part, variances=raised(part.variances), skewed_variances=raised(part.skewed_variances)
        )

    def assess(self, parts: list[Estimate], learn: bool) -> Assessment:
        """Return the errors. With ``learn``, the error model gains the samples as pilots."""
        error_model, finest = self._error_model, self.samples[-1]
        estimate = merge(parts)
        unseen = self.samples[0].unseen(estimate)
        if learn:
            for sample in self.samples[-3:]:
                halves_steps = kind_of(sample.fine, sample.coarse) == "time"
                if halves_steps and sample.fine.lattice in error_model.lattices_with_step_errors():
                    known = error_model.latest(sample.fine, sample.coarse)
                    if known is None or known.paths < sample.paths:
                        error_model.record(sample.summarise())
            error_model.record_result(finest.fine, EstimateSizes.of(estimate, unseen))
        correction = self._correction()
        iteration = finest.iteration_changes()
        return Assessment(
            estimate=estimate,
            parts=parts,
            time_bias=correction * error_model.time_bias(*finest.fine)
            + Estimate(iteration, []).sizes,
            space_bias=correction * error_model.space_bias(finest.fine.lattice),
            iteration=iteration,
            scales=error_model.scales,
            size_bias=error_model.size_bias,
            unseen=UNSEEN_EVENTS * unseen,
            coverage=estimate.widening
            * coverage(estimate.noises / error_model.scales.values, self._groups(parts)),
        )

    def _groups(self, parts: list[Estimate]) -> float:
        """Return the effective number of groups in the summed variance (Welch-Satterthwaite)."""
        variances = np.array([self._error_model.scales.worst(part.noises) ** 2 for part in parts])
        if not variances.any():
            return math.inf
        freedoms = np.array([len(sample.group_means[0].paths) - 1 for sample in self.samples])
        return float(1 + 1 / ((variances / variances.sum()) ** 2 / freedoms).sum())

    def _correction(self) -> np.ndarray | float:
        """Return how much larger the finest level's difference is than the pilots predicted."""
        finest = self.samples[-1]
        if finest.coarse is None or kind_of(finest.fine, finest.coarse) == "time":
            return 1.0
        level = finest.summarise().level
        expected = np.abs(
            self._error_model.bias(finest.coarse) - self._error_model.bias(finest.fine)
        )
        seen = level.signals - 2 * level.noises
        return np.maximum(np.divide(seen, expected, where=expected > 0, out=np.ones_like(seen)), 1)
