"""The run that gives the answer: fresh samples on a design's levels, checked and extended."""

import enum
import math
from collections.abc import Callable

import numpy as np

from pyxspde.complexity.pilots.jackknife import Estimate
from pyxspde.complexity.pilots.level_sample import SCRAMBLES, LevelSample
from pyxspde.complexity.pilots.meshes import Mesh
from pyxspde.complexity.planning.assessment import Assessment, Assessor
from pyxspde.complexity.planning.path_counts import (
    SamplingLaw,
    paths_for_error,
    paths_for_work,
)
from pyxspde.complexity.planning.planner import Planner
from pyxspde.complexity.planning.search import MARGIN, Design

# All constants here are tuned, unless marked as derived.
# The share of the planned paths that is run before the error is first checked: it may suffice.
_FIRST_SHARE = 0.7
# A budget of seconds is spent in these stages, each timed before the next is sized.
_TIMED_SHARES = (0.3, 0.7, 1.0)
# Beyond this multiple of the fewest scramblings, doubling their size costs about the same.
_MOST_SCRAMBLES_FACTOR = 1.8
# A level has diverged if its relative noise exceeds the first plus the second times the prediction.
_DIVERGED_NOISE, _DIVERGED_FACTOR = 10, 100
# The plan is made again if the bias leaves less than this share of the planned sampling error.
# Derived: going on would take over four times the paths.
_LEAST_ROOM = 0.5
# Added paths aim at this share of the allowed error, so that one more round is usually the last.
_AIM = 0.98
# A level grows by at most the first factor before its error is measured again. If it needs more
# than the second because an output's scale has fallen, the plan is made again.
_MOST_GROWTH, _REPLAN_GROWTH = 4.0, 8
# A run that is under way may take this multiple of the time limit, rather than be wasted.
_OVERRUN = 2
# Derived: path counts are solved for within 1e-6, and a budget must not be exceeded.
_BUDGET_MARGIN = 2e-6


class Ending(enum.Enum):
    """Why a main run stopped."""

    MET = enum.auto()
    SPENT = enum.auto()
    OUT_OF_TIME = enum.auto()
    TOO_COARSE = enum.auto()
    OVERFLOWED = enum.auto()
    HEAVY_TAILED = enum.auto()


class MainRun:
    """One attempt at a design.

    Args:
        show: Called with this run whenever a long one has an estimate worth keeping.
    """

    def __init__(self, planner: Planner, design: Design, show: Callable[["MainRun"], None]) -> None:
        self.design, self._planner, self._show = design, planner, show
        self._sampler, self._error_model, self._goal = (
            planner.sampler,
            planner.error_model,
            planner.goal,
        )
        self._scales_before = self._error_model.scales.values
        divisions = [
            self._divide(*level, law, paths)
            for level, law, paths in zip(design.levels, design.laws, design.paths, strict=True)
        ]
        inherited = self._sampler.inheritance.take_main_run(design.levels)
        self.samples = [
            inherited.get((fine, coarse)) or LevelSample(self._sampler, fine, coarse, size)
            for (fine, coarse), (size, _) in zip(design.levels, divisions, strict=True)
        ]
        self._planned = [
            max(size * count // sample.size, self._sampler.least_count(sample.fine, sample.coarse))
            if sample.size != size
            else count
            for sample, (size, count) in zip(self.samples, divisions, strict=True)
        ]
        self._assessor = Assessor(self._error_model, self.samples)
        self.assessment: Assessment

    @property
    def heavy_tail(self) -> str:
        """The evidence that the sampling error is not credible, or "" if there is none."""
        return next(filter(None, (sample.heavy_tail() for sample in self.samples)), "")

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
        if count > _MOST_SCRAMBLES_FACTOR * SCRAMBLES and 2 * size <= sampler.sizes[1]:
            return 2 * size, SCRAMBLES
        return size, max(count, SCRAMBLES)

    def _advance(self, counts: list[int]) -> bool:
        """Bring the levels to these counts, and say whether all paths stayed finite.

        A long run goes in doublings, so that overflow shows early and a stopped run has a result.
        """
        is_long = not all(
            self._sampler.is_short(sample.fine, sample.coarse, sample.size * count / 4)
            for sample, count in zip(self.samples, counts, strict=True)
        )
        while True:
            for sample, count in zip(self.samples, counts, strict=True):
                step = max(sample.count, 4, count // 16) if is_long else count
                sample.add(min(step, count - sample.count))
                if mesh := sample.overflowed():
                    self._error_model.reject(mesh)
                    return False
            parts = self._assessor.parts()
            if mesh := self._diverged_mesh(parts):
                self._error_model.reject(mesh)
                return False
            done = all(sample.count >= n for sample, n in zip(self.samples, counts, strict=True))
            self.assessment = self._assessor.assess(parts, learn=done)
            if is_long:
                self._show(self)
            if done:
                return True

    def _diverged_mesh(self, parts: list[Estimate]) -> Mesh | None:
        """Return a mesh on which some path nearly overflowed, and so dominates the others."""
        for sample, law, part in zip(self.samples, self.design.laws, parts, strict=True):
            if np.max(
                part.noises / self._scales_before
            ) > _DIVERGED_NOISE + _DIVERGED_FACTOR * law.error(sample.paths):
                return sample.coarse or sample.fine
        return None

    def _counts_for_tolerance(self, tolerance: float) -> list[int] | Ending:
        now, sampler = self.assessment, self._sampler
        counts = [sample.count for sample in self.samples]
        if self.heavy_tail:
            return self._counts_for_heavy_tail()
        curves = self._error_model.time_curves(
            self._error_model.nearest_with_step_errors(self.design.finest.lattice)
        )
        if now.bound <= tolerance and (sampler.stochastic or all(c.converging for c in curves)):
            return Ending.MET
        room = tolerance * now.scales.values - MARGIN * now.bias
        planned_room = (tolerance - MARGIN * self.design.bias) * now.scales.values
        if not sampler.stochastic or np.any(room <= np.maximum(_LEAST_ROOM * planned_room, 0)):
            return Ending.TOO_COARSE
        if (excess := float(np.max(now.unseen / room))) > 1:
            return self._within_time([math.ceil(counts[0] * excess / _AIM), *counts[1:]], 1.0)
        laws = self._laws(room / now.coverage)
        wanted = paths_for_error(laws, _AIM)
        return self._within_time(
            [math.ceil(n / sample.size) for n, sample in zip(wanted, self.samples, strict=True)],
            _MOST_GROWTH,
        )

    def _counts_for_heavy_tail(self) -> list[int] | Ending:
        """Ask for more paths while that is quick: a tail may prove lighter further out."""
        seconds = sum(
            self._sampler.nominal_seconds(sample.fine, sample.coarse, _MOST_GROWTH * sample.paths)
            for sample in self.samples
        )
        if seconds > self._planner.allowance.patience:
            return Ending.HEAVY_TAILED
        return [int(_MOST_GROWTH * sample.count) for sample in self.samples]

    def _within_time(self, counts: list[int], most_growth: float) -> list[int] | Ending:
        """Return the next counts on the way to ``counts``, or why not to go on."""
        sampler, allowance = self._sampler, self._planner.allowance
        seconds = sum(
            allowance.limited_seconds(
                sample.fine, sample.coarse, (count - sample.count) * sample.size
            )
            for sample, count in zip(self.samples, counts, strict=True)
            if count > sample.count
        )
        spent, limit = sampler.clock.elapsed, self._goal.time_limit
        if not allowance.uses_clock:
            spent = sampler.account.nominal_elapsed
            # A fast machine may have accepted a design that is nominally over the limit.
            limit = max(limit, self._planner.limited_seconds(self.design))
        if spent + seconds > _OVERRUN * limit:
            return Ending.OUT_OF_TIME
        growth = max(
            count / sample.count for sample, count in zip(self.samples, counts, strict=True)
        )
        if (
            growth > _REPLAN_GROWTH
            and most_growth > 1
            and sampler.resizable
            and self._scale_moved()
        ):
            return Ending.TOO_COARSE
        return [
            min(count, int(most_growth * sample.count)) if most_growth > 1 else count
            for sample, count in zip(self.samples, counts, strict=True)
        ]

    def _scale_moved(self) -> bool:
        return bool(np.any(self.assessment.scales.values < self._scales_before / 2))

    def _counts_for_budget(self, share: float | None) -> list[int] | Ending:
        if share is None or not self._sampler.stochastic:
            return Ending.SPENT
        total = self._planner.allowance.work_left() + sum(sample.work for sample in self.samples)
        wanted = paths_for_work(self._laws(self.assessment.scales.values), share * total)
        return [
            max(int(paths / sample.size * (1 - _BUDGET_MARGIN)), sample.count)
            for paths, sample in zip(wanted, self.samples, strict=True)
        ]

    def _laws(self, units: np.ndarray) -> list[SamplingLaw]:
        """Return how more sub-ensembles would lower each level's error, measured in ``units``."""
        parts = [part.noises / units for part in self.assessment.parts]
        worst = np.max(parts, axis=1)
        # No one output need be the worst on every level.
        overlap = np.max(self.assessment.estimate.noises / units) / (math.hypot(*worst) or 1)
        return [
            SamplingLaw(
                overlap * noise * math.sqrt(sample.paths),
                0.5,
                max(sample.ensemble.work_per_path, 1),
                sample.paths,
            )
            for noise, sample in zip(worst, self.samples, strict=True)
        ]
