"""A growing sample of paths on one mesh or a pair, and the summary of it that a pilot keeps."""

import math
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING

import attrs
import numpy as np

from pyxspde.complexity.pilots.jackknife import Arrays, Estimate, GroupMeans, difference, telescope
from pyxspde.complexity.pilots.meshes import Mesh
from pyxspde.complexity.pilots.normalisation import EstimateSizes
from pyxspde.engine.tails import Tails, TailSample, merge_tails

if TYPE_CHECKING:
    from pyxspde.complexity.pilots.sampler import Sampler

# The fewest sub-ensembles that give a useful error bar. With Sobol points each is a scrambling.
# Derived: n groups give an error bar within 1/√(2(n - 1)), which is 18% here and 6% for GROUPS.
SCRAMBLES = 16
# Independent paths are averaged in this many groups, if their averages fit in the elements below.
GROUPS = 128
_GROUP_ELEMENTS = 1 << 22
# Averages above this count as overflowed. Derived: sums of their squares must stay below 1e308.
_OVERFLOW = 1e140


@attrs.frozen(kw_only=True, eq=False)
class Pilot:
    """What a short run showed.

    Attributes:
        overflowed: The finest of its meshes on which paths became infinite or NaN.
        alone: The outputs on the fine mesh.
        level: Their difference from those on the coarse mesh, or ``alone`` if there is none.
        changes: The size of that difference at each point.
        iteration: The RMS change of each output in the last forward-backward iteration.
        is_heavy_tailed: Its tails discredit its sampling error.
        is_blind: It has too few paths to meet those that make the difference.
    """

    fine: Mesh
    coarse: Mesh | None
    paths: int
    overflowed: Mesh | None
    alone: EstimateSizes
    level: EstimateSizes
    changes: Arrays
    iteration: np.ndarray
    is_heavy_tailed: bool
    is_blind: bool = False


class LevelSample:
    """A growing sample of one level: sub-ensembles of ``size`` paths, on one mesh or a pair.

    Args:
        stream: That of another sample, to share its noise. By default the noise is fresh.
        pooled: This many sub-ensembles in a row count as one, so that they can be compared with
            one larger sub-ensemble of the same paths.
    """

    def __init__(
        self,
        sampler: "Sampler",
        fine: Mesh,
        coarse: Mesh | None,
        size: int,
        *,
        stream: int | None = None,
        pooled: int = 1,
    ) -> None:
        self.fine, self.coarse, self.size = fine, coarse, size * pooled
        self._sampler, self._pooled = sampler, pooled
        self.stream = stream or sampler.account.new_stream()
        self.ensemble = sampler.runner.prepare(
            sampler.refinability.problems,
            fine=sampler.meshes.resolution(fine),
            coarse=sampler.meshes.resolution(coarse) if coarse else None,
            paths=size,
            stream=self.stream,
        )
        elements = sum(stage.averages_per_unit for stage in self.ensemble.prepared)
        self._chunk = max(_GROUP_ELEMENTS // elements, 1)
        groups = min(max(self._chunk, SCRAMBLES), GROUPS) if sampler.stochastic else 1
        self._tracks = [GroupMeans(groups) for _ in range(self.ensemble.tracks)]
        self.group_means = self._tracks[: 2 if coarse else 1]
        self.first: Arrays = []
        self._failed = False
        self._watched_sums: Arrays = [np.zeros(())] * self.ensemble.watched_count
        self._tails: list[Tails] = [[] for _ in self.ensemble.stages]

    @property
    def count(self) -> int:
        return self.group_means[0].sub_ensembles

    @property
    def paths(self) -> int:
        return self.size * self.count

    @property
    def work(self) -> int:
        return self.paths * self.ensemble.work_per_path

    @property
    def watched(self) -> Arrays:
        """The fine track's averages that the equation's safeguards review."""
        return [total / (self.count * self._pooled) for total in self._watched_sums]

    def add(self, count: int) -> None:
        """Run more sub-ensembles."""
        while count > 0:
            self.add_pass(taken := min(count, self._chunk))
            count -= taken

    def add_pass(self, count: int, number: int | None = None) -> None:
        """Run more sub-ensembles at once. A pass that a checkpoint holds has a ``number``."""
        sampler, account, pooled = self._sampler, self._sampler.account, self._pooled
        began, paths, cost = time.perf_counter(), count * self.size, self.ensemble.work_per_path
        sample = sampler.runner.sample(self.ensemble, self.count * pooled, count * pooled)
        effort = sampler.effort(self.fine, self.coarse, paths)
        account.clock.record(max(cost, 1), paths, effort, began, number)
        account.work += paths * cost
        account.nominal_elapsed += sampler.nominal_seconds(self.fine, self.coarse, paths)
        sampler.charge(self.ensemble, self.fine, self.coarse, paths)
        self._failed |= bool(sample.failures)
        watched = zip(self._watched_sums, self.ensemble.watched(sample.means[0]), strict=True)
        self._watched_sums = [total + means.sum(axis=0) for total, means in watched]
        self._tails = list(map(merge_tails, self._tails, sample.tails))
        tracks = [[values for stage in stages for values in stage] for stages in sample.means]
        self.first = self.first or [values[:1].copy() for values in tracks[0]]
        for means, track in zip(self._tracks, tracks, strict=True):
            if pooled > 1:
                track = [x.reshape(count, pooled, *x.shape[1:]).mean(axis=1) for x in track]
            means.add(track, self.size)

    def outputs(self, observables: Arrays, track: int = 0) -> Arrays:
        """Return the outputs that are judged, given a track's observables."""
        every = self.ensemble.outputs(self.ensemble.by_stage(observables), track)
        return [every[n] for n in self._sampler.judged]

    def overflowed(self) -> Mesh | None:
        """Return the finest mesh on which the averages are not finite, if there is one."""
        for mesh, means in zip((self.fine, self.coarse), self.group_means, strict=False):
            # An observable such as a phase may be undefined for the initial field alone.
            if not all((np.abs(mean[:, :, 1:]) < _OVERFLOW).all() for mean in means.mean()):
                return mesh
        return (self.coarse or self.fine) if self._failed else None

    def iteration_changes(self) -> Arrays:
        """Return the outputs' change in the last forward-backward iteration, or zeros."""
        last = self.outputs(self._tracks[0].mean())
        if len(self._tracks) == len(self.group_means):
            return [np.zeros(values.shape[1:]) for values in last]
        before = self.outputs(self._tracks[-1].mean(), len(self.group_means))
        return [np.abs(a - b)[0] for a, b in zip(last, before, strict=True)]

    def unseen(self, estimate: Estimate) -> np.ndarray:
        """Return what one more path could add to each output that was the same on all of them.

        An event that was never seen is taken to be as large as the output, or 1 if that is zero.
        """
        if not self._sampler.stochastic:
            return np.zeros(self._sampler.outputs)
        is_constant = estimate.noises == 0
        for n, tail in self._tails_of_outputs(plain=True):
            is_constant[n] |= any(not estimate.variances[n][k].any() for k in tail.event_lines)
        return is_constant * np.where(estimate.peaks > 0, estimate.peaks, 1) / self.paths

    def heavy_tail(self) -> str:
        """Describe a tail so heavy that an output's sampling error is not credible; or ""."""
        for n, tail in self._tails_of_outputs(plain=False):
            if found := tail.heavy_tail():
                subject = self._sampler.name_outputs(np.arange(self._sampler.outputs) == n)
                return f"{subject} has heavy tails: {found}."
        return ""

    def _tails_of_outputs(self, plain: bool) -> Iterator[tuple[int, TailSample]]:
        """Yield the tails of each output's observable, or all of its stage for a function."""
        templates = self.ensemble.describe()
        for n, place in enumerate(self._sampler.judged):
            stage, index = templates[place].stage, templates[place].index
            setup = self.ensemble.stages[stage]
            is_function = next(bool(x.function) for x in setup.outputs if x.index == index)
            for number, tail in zip(setup.observables, self._tails[stage], strict=False):
                if tail and (not plain if is_function else number == index):
                    yield n, tail

    def minus(self, other: "LevelSample") -> EstimateSizes:
        """Return the difference between the fine tracks of two samples of the same paths."""
        return EstimateSizes.of(
            difference(self.group_means[0], other.group_means[0], self.outputs, other.outputs)
        )

    def summarise(self) -> Pilot:
        """Return what this sample shows."""
        level = alone = telescope([self.group_means[:1]], self.outputs)[0]
        if self.coarse:
            level = difference(
                self.group_means[0], self.group_means[1], self.outputs, lambda x: self.outputs(x, 1)
            )
        iteration = self.iteration_changes()
        own, summary = EstimateSizes.of(alone, self.unseen(alone)), EstimateSizes.of(level)
        # Where no path differed at all, as with a rare jump, the next one still might.
        one_path = np.maximum(own.peaks, own.noises * math.sqrt(self.paths)) / self.paths
        noises = np.where((summary.noises == 0) & (own.noises > 0), one_path, summary.noises)
        if self.coarse:
            noises = np.where(noises + summary.sizes == 0, own.unseen, noises)
        return Pilot(
            fine=self.fine,
            coarse=self.coarse,
            paths=self.paths,
            overflowed=self.overflowed(),
            alone=own,
            level=attrs.evolve(summary, noises=noises),
            changes=[np.abs(values).astype(np.float32) for values in level.values if self.coarse],
            iteration=Estimate(iteration, []).sizes,
            is_heavy_tailed=bool(self.heavy_tail()),
        )
