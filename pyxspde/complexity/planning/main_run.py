"""The run that gives the answer: fresh samples on a design's levels, checked and topped up."""

import enum
import math
from collections.abc import Callable

import attrs
import numpy as np

from pyxspde.complexity.pilots.jackknife import Arrays, Estimate, merge, telescope
from pyxspde.complexity.pilots.meshes import Mesh
from pyxspde.complexity.pilots.normalisation import EstimateSizes, Scales
from pyxspde.complexity.pilots.sampler import SCRAMBLES, LevelSample
from pyxspde.complexity.planning.path_counts import (
    SamplingLaw,
    coverage,
    paths_for_error,
    paths_for_work,
)
from pyxspde.complexity.planning.planner import Planner
from pyxspde.complexity.planning.sampling_laws import kind_of
from pyxspde.complexity.planning.search import MARGIN, Design

# The share of the planned paths that is run before their error is first believed.
_FIRST_SHARE = 0.7
# A budget of seconds is spent in these stages, each timed before the next is sized.
_TIMED_SHARES = (0.3, 0.7, 1.0)


class Ending(enum.Enum):
    """Why a main run stopped."""

    MET = enum.auto()
    SPENT = enum.auto()
    OUT_OF_TIME = enum.auto()
    TOO_COARSE = enum.auto()
    OVERFLOWED = enum.auto()


@attrs.frozen(kw_only=True, eq=False)
class Assessment:
    """The outputs so far, and their absolute RMS errors as arrays over the outputs.

    Attributes:
        parts: The estimate once for each level, with that level's variance.
        iteration: The last forward-backward change at each point; its RMS is in ``time_bias``.
        coverage: How many standard errors make the sampling error's share of ``bound``.
    """

    estimate: Estimate
    parts: list[Estimate]
    time_bias: np.ndarray
    space_bias: np.ndarray
    iteration: Arrays
    scales: Scales
    coverage: float

    @property
    def bias(self) -> np.ndarray:
        return self.time_bias + self.space_bias

    @property
    def errors(self) -> np.ndarray:
        """The likely relative error of each output."""
        return np.hypot(self.bias, self.estimate.noises) / self.scales.values

    @property
    def bound(self) -> float:
        """A relative error that every output is within, about 95 times in 100."""
        return self.scales.worst(MARGIN * self.bias + self.coverage * self.estimate.noises)


class MainRun:
    """One attempt at a design.

    Args:
        show: Called with this run whenever a long one has an estimate worth keeping.
    """

    def __init__(self, planner: Planner, design: Design, show: Callable[["MainRun"], None]) -> None:
        self.design, self._planner, self._show = design, planner, show
        self._sampler, self._survey, self._goal = planner.sampler, planner.survey, planner.goal
        self._scales_before = self._survey.scales.values
        divisions = [
            self._divide(*level, law, paths)
            for level, law, paths in zip(design.levels, design.laws, design.paths, strict=True)
        ]
        self.draws = [
            LevelSample(self._sampler, fine, coarse, size)
            for (fine, coarse), (size, _) in zip(design.levels, divisions, strict=True)
        ]
        self._planned = [count for _, count in divisions]
        self.assessment: Assessment

    def finish(self) -> Ending:
        """Sample until the goal is reached, or cannot be with this design."""
        goal = self._goal
        share, least = (_TIMED_SHARES[0], 8) if goal.seconds else (_FIRST_SHARE, SCRAMBLES)
        counts = [max(int(share * count), min(least, count)) for count in self._planned]
        shares = iter(_TIMED_SHARES[1:] if goal.seconds else [1.0])
        while self._advance(counts):
            if goal.tolerance is not None:
                next_counts = self._counts_for_tolerance(goal.tolerance)
            else:
                next_counts = self._counts_for_budget(next(shares, None))
            if isinstance(next_counts, Ending):
                return next_counts
            counts = next_counts
        return Ending.OVERFLOWED

    def _divide(
        self, fine: Mesh, coarse: Mesh | None, law: SamplingLaw, paths: float
    ) -> tuple[int, int]:
        sampler = self._sampler
        size, count = sampler.divide(fine, coarse, paths)
        if self._goal.tolerance is None or not sampler.quasi or count < SCRAMBLES:
            return size, count
        # More scramblings gain only at the order 1/2, so doubling their size may be cheaper.
        count = math.ceil(SCRAMBLES * (paths / (SCRAMBLES * size)) ** (2 * law.order))
        if count > 1.8 * SCRAMBLES and 2 * size <= sampler.traits.sizes[1]:
            return 2 * size, SCRAMBLES
        return size, max(count, SCRAMBLES)

    def _advance(self, counts: list[int]) -> bool:
        """Bring the levels to these counts, and say whether all paths stayed finite.

        A long run goes in doublings, so that overflow shows early and a stopped run has a result.
        """
        is_long = not all(
            self._sampler.is_short(draw.fine, draw.coarse, draw.size * count / 4)
            for draw, count in zip(self.draws, counts, strict=True)
        )
        while True:
            for draw, count in zip(self.draws, counts, strict=True):
                step = max(draw.count, 4, count // 16) if is_long else count
                draw.add(min(step, count - draw.count))
                if mesh := draw.overflowed():
                    self._survey.reject(mesh)
                    return False
            parts = self._estimate()
            if mesh := self._ran_wild(parts):
                self._survey.reject(mesh)
                return False
            done = all(draw.count >= n for draw, n in zip(self.draws, counts, strict=True))
            self.assessment = self._assess(parts, learn=done)
            if is_long:
                self._show(self)
            if done:
                return True

    def _estimate(self) -> list[Estimate]:
        finest = self.draws[-1]
        if not self._sampler.stochastic:
            return telescope([finest.pools[:1]], finest.outputs)
        return telescope([draw.pools for draw in self.draws], finest.outputs)

    def _ran_wild(self, parts: list[Estimate]) -> Mesh | None:
        """Return a mesh on which some path nearly overflowed, and so swamps the others."""
        for draw, law, part in zip(self.draws, self.design.laws, parts, strict=True):
            if np.max(part.noises / self._scales_before) > 10 + 100 * law.error(draw.paths):
                return draw.coarse or draw.fine
        return None

    def _assess(self, parts: list[Estimate], learn: bool) -> Assessment:
        survey, finest = self._survey, self.draws[-1]
        estimate = merge(parts)
        if learn:
            for draw in self.draws[-3:]:
                is_rung = kind_of(draw.fine, draw.coarse) == "time"
                if is_rung and draw.fine.lattice in survey.timed_lattices():
                    known = survey.latest(draw.fine, draw.coarse)
                    if known is None or known.paths < draw.paths:
                        survey.record(draw.summarise())
            survey.record_result(finest.fine, EstimateSizes.of(estimate))
        correction = self._correction()
        iteration = finest.iteration_changes()
        return Assessment(
            estimate=estimate,
            parts=parts,
            time_bias=correction * survey.time_bias(*finest.fine) + Estimate(iteration, []).sizes,
            space_bias=correction * survey.space_bias(finest.fine.lattice),
            iteration=iteration,
            scales=survey.scales,
            coverage=coverage(estimate.noises / survey.scales.values, self._groups(parts)),
        )

    def _groups(self, parts: list[Estimate]) -> float:
        """Return the groups that one error bar as good as the levels' sum would have (Welch)."""
        variances = np.array([self._survey.scales.worst(part.noises) ** 2 for part in parts])
        if not variances.any():
            return math.inf
        freedoms = np.array([len(draw.pools[0].paths) - 1 for draw in self.draws])
        return float(1 + 1 / ((variances / variances.sum()) ** 2 / freedoms).sum())

    def _correction(self) -> np.ndarray | float:
        """Return how much larger the finest level's difference is than the pilots foretold."""
        finest = self.draws[-1]
        if finest.coarse is None or kind_of(finest.fine, finest.coarse) == "time":
            return 1.0
        level = finest.summarise().level
        expected = np.abs(self._survey.bias(finest.coarse) - self._survey.bias(finest.fine))
        seen = level.signals - 2 * level.noises
        return np.maximum(np.divide(seen, expected, where=expected > 0, out=np.ones_like(seen)), 1)

    def _counts_for_tolerance(self, tolerance: float) -> list[int] | Ending:
        now, sampler = self.assessment, self._sampler
        counts = [draw.count for draw in self.draws]
        # Something that no path has shown yet may still have a probability of 3/paths.
        unseen = math.ceil(3 / tolerance / self.draws[0].size)
        if sampler.stochastic and counts[0] < unseen and not now.estimate.noises.all():
            return self._within_time([unseen, *counts[1:]], 1.0)
        curves = self._survey.time_curves(self._survey.nearest_timed(self.design.finest.lattice))
        if now.bound <= tolerance and (sampler.stochastic or all(c.converging for c in curves)):
            return Ending.MET
        room = tolerance * now.scales.values - MARGIN * now.bias
        planned_room = (tolerance - MARGIN * self.design.bias) * now.scales.values
        if not sampler.stochastic or np.any(room < 0.5 * planned_room):
            return Ending.TOO_COARSE
        laws = self._laws(room / now.coverage)
        wanted = paths_for_error(laws, 0.98)
        return self._within_time(
            [math.ceil(n / draw.size) for n, draw in zip(wanted, self.draws, strict=True)], 4.0
        )

    def _within_time(self, counts: list[int], most_growth: float) -> list[int] | Ending:
        sampler = self._sampler
        seconds = sum(
            sampler.seconds_for(draw.fine, draw.coarse, (count - draw.count) * draw.size)
            for draw, count in zip(self.draws, counts, strict=True)
            if count > draw.count
        )
        if sampler.clock.elapsed + seconds > 2 * self._goal.time_limit:
            return Ending.OUT_OF_TIME
        growth = max(count / draw.count for draw, count in zip(self.draws, counts, strict=True))
        if growth > 8 and most_growth > 1 and sampler.resizable and self._scale_moved():
            return Ending.TOO_COARSE
        return [
            min(count, int(most_growth * draw.count)) if most_growth > 1 else count
            for draw, count in zip(self.draws, counts, strict=True)
        ]

    def _scale_moved(self) -> bool:
        return bool(np.any(self.assessment.scales.values < self._scales_before / 2))

    def _counts_for_budget(self, share: float | None) -> list[int] | Ending:
        if share is None or not self._sampler.stochastic:
            return Ending.SPENT
        total = self._planner.explorer.work_left() + sum(draw.work for draw in self.draws)
        wanted = paths_for_work(self._laws(self.assessment.scales.values), share * total)
        return [
            max(int(paths / draw.size * (1 - 2e-6)), draw.count)
            for paths, draw in zip(wanted, self.draws, strict=True)
        ]

    def _laws(self, units: np.ndarray) -> list[SamplingLaw]:
        """Return how more sub-ensembles would lower each level's error, measured in ``units``."""
        parts = [part.noises / units for part in self.assessment.parts]
        worst = np.max(parts, axis=1)
        # No one output need be the worst on every level.
        overlap = np.max(self.assessment.estimate.noises / units) / (math.hypot(*worst) or 1)
        return [
            SamplingLaw(
                overlap * noise * math.sqrt(draw.paths),
                0.5,
                max(draw.ensemble.work_per_path, 1),
                draw.paths,
            )
            for noise, draw in zip(worst, self.draws, strict=True)
        ]
