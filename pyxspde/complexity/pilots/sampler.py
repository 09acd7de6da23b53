"""Running a problem on any mesh, or pair of meshes, and counting the work."""

import math
import time
from collections.abc import Sequence

import attrs
import numpy as np

from pyxspde.complexity.pilots.jackknife import Arrays, Estimate, GroupMeans, difference, telescope
from pyxspde.complexity.pilots.meshes import Mesh
from pyxspde.complexity.pilots.normalisation import EstimateSizes
from pyxspde.complexity.pilots.refinability import find_refinability
from pyxspde.complexity.pilots.timing import Clock
from pyxspde.engine.runner import Runner
from pyxspde.errors import InputError
from pyxspde.problem.problem import Problem

# The fewest sub-ensembles that give a useful error bar. With Sobol points each is a scrambling.
# Derived: n groups give an error bar within 1/√(2(n - 1)), which is 18% here and 6% for GROUPS.
SCRAMBLES = 16
# Independent paths are averaged in this many groups, if their averages fit in the elements below.
GROUPS = 128
_GROUP_ELEMENTS = 1 << 22
# A large pilot without a lattice to refine has this many, for an error bar within 9%.
_PILOT_GROUPS = 64
# Sub-ensembles are multiples of this many paths, so that no vector lane is idle.
_LANES = 32
# A difference whose smallest sub-ensemble takes this much work has half as many of them. Tuned.
_COSTLY_WORK = 100_000
# By backend: elements that a step costs even if there are fewer, and the effort of about a second.
# Tuned to typical timings, and fixed so that plans do not depend on the machine.
_WIDTH = {"compiled": _LANES, "numpy": 2000}
_EFFORT_PER_SECOND = {"compiled": 1.5e8, "numpy": 2e7}
# The same width for nominal seconds, which decide when to give up. Tuned to the cheapest equation,
# since giving up too early refuses a problem that can be solved.
_NOMINAL_WIDTH = {"compiled": 2, "numpy": 500}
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
    """

    fine: Mesh
    coarse: Mesh | None
    paths: int
    overflowed: Mesh | None
    alone: EstimateSizes
    level: EstimateSizes
    changes: Arrays
    iteration: np.ndarray


class Sampler:
    """A problem that can be run at any resolution. Each ensemble has a noise stream of its own.

    Attributes:
        judged: Where the outputs that have an error lie among all outputs: scatters have none.
        work: The path-site-steps taken so far.
        nominal_elapsed: The ``nominal_seconds`` of the samples taken so far.
        quasi: Sobol points are in use, and their number can be raised.
        short_effort: The effort of about a second.
        multilevel_obstacle: Why multilevel sampling cannot be used, if it cannot.
    """

    def __init__(
        self,
        runner: Runner,
        problems: Problem | Sequence[Problem],
        fixed_lattice: bool,
        most_halvings: int = 4,
    ) -> None:
        self.runner, self.clock = runner, Clock(runner)
        self.refinability = refinability = find_refinability(
            runner, problems, fixed_lattice, most_halvings
        )
        self.meshes, self.stochastic, self.work = (
            refinability.meshes,
            refinability.stochastic,
            refinability.work,
        )
        self.backend = refinability.example.backend
        self.short_effort = _EFFORT_PER_SECOND[self.backend]
        self.streams, self.nominal_elapsed = 0, 0.0

        setups = self.meshes.setups
        templates = refinability.example.describe()
        self.judged = [n for n, output in enumerate(templates) if output.kind != "scatter"]
        if not self.judged:
            raise InputError(
                "Every output is a scatter of single paths, which has no error to control. Observe "
                "an average too, or use simulate."
            )
        self.labels = [templates[n].label for n in self.judged]
        self.relative = np.array(
            [setups[templates[n].stage].parameters["relerr"] for n in self.judged]
        )
        self.outputs = len(self.judged)

        self.resizable = refinability.sizes[0] < refinability.sizes[1]
        self.sobol = self.stochastic and setups[0].sampling.kind == "sobol"
        self.quasi = self.sobol and self.resizable
        self.multilevel_obstacle = ""
        if not self.stochastic:
            self.multilevel_obstacle = "the problem has no noise"
        elif not self.resizable:
            self.multilevel_obstacle = "the paths are not known to be independent"

        methods = refinability.example.methods
        if self.stochastic:
            self.expected_order = min(method.weak_order or 1 for method in methods)
            # Weak noise lets a method show its deterministic order, but only at long steps.
            without_noise = min(method.order or 2 for method in methods)
            self.steepest_order = max(self.expected_order, min(without_noise, 2))
        else:
            self.expected_order = min(method.order or 1 for method in methods)
            self.steepest_order = max(min(method.order or 4 for method in methods), 2)

    def name_outputs(self, chosen: Sequence[bool] | np.ndarray) -> str:
        """Name some outputs, as the subject of a sentence in the singular."""
        names = [repr(label) for label, flag in zip(self.labels, chosen, strict=True) if flag]
        return (
            f"Output {names[0]}" if len(names) == 1 else f"Each of the outputs {', '.join(names)}"
        )

    def least_count(self, fine: Mesh, coarse: Mesh | None) -> int:
        """Return the fewest sub-ensembles that a level can have."""
        if not self.stochastic:
            return 1
        is_costly = coarse and self.meshes.work(fine) * self.refinability.sizes[0] > _COSTLY_WORK
        return SCRAMBLES // 2 if is_costly else SCRAMBLES

    def least_paths(self, fine: Mesh, coarse: Mesh | None) -> int:
        """Return the fewest paths that a level can have."""
        return self.refinability.sizes[0] * self.least_count(fine, coarse)

    def divide(
        self, fine: Mesh, coarse: Mesh | None, paths: float, pilot: bool = False
    ) -> tuple[int, int]:
        """Return a size and a count of sub-ensembles that make about ``paths``."""
        sub_ensembles = SCRAMBLES if self.sobol else GROUPS
        if pilot and not self.sobol:
            sub_ensembles = (
                _PILOT_GROUPS
                if paths >= _PILOT_GROUPS * _LANES and not self.meshes.refines_lattice
                else SCRAMBLES
            )
        least, most = self.refinability.sizes
        if not self.stochastic:
            return least, 1
        size = min(max(int(paths / sub_ensembles), 1), most)
        if self.sobol:
            size = 1 << size.bit_length() - 1
        elif size > _LANES:
            size -= size % _LANES
        size = max(size, least)
        return size, max(round(paths / size), self.least_count(fine, coarse))

    def pilot_paths(self, fine: Mesh, coarse: Mesh | None, paths: float) -> int:
        """Return the number of paths that a pilot of about ``paths`` would have."""
        return math.prod(self.divide(fine, coarse, paths, pilot=True))

    def pilot(self, fine: Mesh, coarse: Mesh | None, paths: float) -> Pilot:
        """Run a pilot, and keep only its summary."""
        size, count = self.divide(fine, coarse, paths, pilot=True)
        sample = LevelSample(self, fine, coarse, size)
        sample.add(count)
        return sample.summarise()

    def effort(self, fine: Mesh, coarse: Mesh | None, paths: float) -> float:
        """Return the work of a run, with a step of few elements counted as a full vector."""
        return self._padded_work(fine, coarse, paths, _WIDTH[self.backend])

    def _padded_work(self, fine: Mesh, coarse: Mesh | None, paths: float, width: int) -> float:
        sites = self.meshes.work(fine) / max(self.meshes.total_steps(fine.steps), 1)
        batch = min(paths, self.refinability.sizes[1]) if self.refinability.whole else paths
        padding = max(width / (batch * sites), 1)
        return paths * self.meshes.work(fine, coarse) * padding

    def is_short(self, fine: Mesh, coarse: Mesh | None, paths: float) -> bool:
        """Say, without reading a clock, whether a run takes no more than about a second."""
        return self.effort(fine, coarse, paths) <= self.short_effort

    def nominal_seconds(self, fine: Mesh, coarse: Mesh | None, paths: float) -> float:
        """Return the time of a run at a fixed rate of work, whatever the machine and its load."""
        work = self._padded_work(fine, coarse, paths, _NOMINAL_WIDTH[self.backend])
        return work / _EFFORT_PER_SECOND[self.backend]

    def seconds_for(self, fine: Mesh, coarse: Mesh | None, paths: float) -> float:
        """Predict the time of a run from the timings of earlier ones."""
        effort = self.effort(fine, coarse, paths)
        return self.clock.seconds_for(effort, self.meshes.work(fine, coarse))


class LevelSample:
    """A growing sample of one level: sub-ensembles of ``size`` paths, on one mesh or a pair."""

    def __init__(self, sampler: Sampler, fine: Mesh, coarse: Mesh | None, size: int) -> None:
        self.fine, self.coarse, self.size = fine, coarse, size
        self._sampler = sampler
        sampler.streams += 1
        self.ensemble = sampler.runner.prepare(
            sampler.refinability.problems,
            fine=sampler.meshes.resolution(fine),
            coarse=sampler.meshes.resolution(coarse) if coarse else None,
            paths=size,
            stream=sampler.streams,
        )
        elements = sum(stage.averages_per_unit for stage in self.ensemble.prepared)
        self._chunk = max(_GROUP_ELEMENTS // elements, 1)
        groups = min(max(self._chunk, SCRAMBLES), GROUPS) if sampler.stochastic else 1
        self._tracks = [GroupMeans(groups) for _ in range(self.ensemble.tracks)]
        self.group_means = self._tracks[: 2 if coarse else 1]
        self.first: Arrays = []
        self._failed = False

    @property
    def count(self) -> int:
        return self.group_means[0].sub_ensembles

    @property
    def paths(self) -> int:
        return self.size * self.count

    @property
    def work(self) -> int:
        return self.paths * self.ensemble.work_per_path

    def add(self, count: int) -> None:
        """Run more sub-ensembles."""
        sampler, ensemble = self._sampler, self.ensemble
        while count > 0:
            taken, began = min(count, self._chunk), time.perf_counter()
            tracks, failures = sampler.runner.sample(ensemble, self.count, taken)
            paths = taken * self.size
            effort = sampler.effort(self.fine, self.coarse, paths)
            sampler.clock.record(max(ensemble.work_per_path, 1), paths, effort, began)
            sampler.work += paths * ensemble.work_per_path
            sampler.nominal_elapsed += sampler.nominal_seconds(self.fine, self.coarse, paths)
            self._failed |= bool(failures)
            self.first = self.first or [
                values[:1].copy() for stage in tracks[0] for values in stage
            ]
            for means, stages in zip(self._tracks, tracks, strict=True):
                means.add([values for stage in stages for values in stage], self.size)
            count -= taken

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

    def summarise(self) -> Pilot:
        """Return what this sample shows."""
        level = alone = telescope([self.group_means[:1]], self.outputs)[0]
        if self.coarse:
            level = difference(
                self.group_means[0], self.group_means[1], self.outputs, lambda x: self.outputs(x, 1)
            )
        iteration = self.iteration_changes()
        own, summary = EstimateSizes.of(alone), EstimateSizes.of(level)
        # Where no path differed at all, as with a rare jump, the next one still might.
        one_path = np.maximum(own.peaks, own.noises * math.sqrt(self.paths)) / self.paths
        unseen = (summary.noises == 0) & (own.noises > 0)
        return Pilot(
            fine=self.fine,
            coarse=self.coarse,
            paths=self.paths,
            overflowed=self.overflowed(),
            alone=own,
            level=attrs.evolve(summary, noises=np.where(unseen, one_path, summary.noises)),
            changes=[np.abs(values).astype(np.float32) for values in level.values if self.coarse],
            iteration=Estimate(iteration, []).sizes,
        )
