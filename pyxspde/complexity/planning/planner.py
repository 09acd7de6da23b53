"""Plan with what is known, measure whatever that plan relies on, and plan again.

Each round runs a few pilots that are at most a few times larger than the last, so a plan made from
poor knowledge never costs much. Every decision is made from work counts, or from timings that the
runner remembers, so a resumed solve retraces its steps.
"""

import math
from collections.abc import Iterator

import attrs

from pyxspde.complexity.pilots.meshes import Mesh
from pyxspde.complexity.pilots.refinement import Refiner, power_below
from pyxspde.complexity.pilots.sampler import GROUPS, SCRAMBLES, Sampler
from pyxspde.complexity.planning.path_counts import coverage
from pyxspde.complexity.planning.sampling_laws import SamplingLaws, kind_of
from pyxspde.complexity.planning.search import Aim, Design, Search
from pyxspde.errors import RunError
from pyxspde.options import Goal

# Shares of the main run's work for pilots that only improve the plan: by purpose, and for any one.
_SHARES = {"sampling": 0.11, "bias": 0.06}
_SINGLE_SHARE = 0.02
# A difference is known well enough within this fraction of itself, or of the target.
_PRECISION, _PRECISION_OF_TARGET = 0.05, 0.02

# A pilot that would improve the plan: its meshes, its paths and its purpose.
Offer = tuple[Mesh, Mesh | None, int, str]


class Planner:
    """Runs pilots until the best design rests on measurements.

    Attributes:
        unreachable: No mesh is predicted to reach the tolerance.
    """

    def __init__(self, sampler: Sampler, goal: Goal) -> None:
        self.sampler, self.goal = sampler, goal
        self.explorer = Refiner(sampler, goal)
        self.survey = self.explorer.survey
        self.unreachable = False
        self._work = sampler.meshes.work
        self._spent = dict.fromkeys(_SHARES, 0)

    def settle(self, *, short: bool) -> Design:
        """Return the best design. With ``short``, leave out pilots of more than about a second."""
        explorer = self.explorer
        explorer.short = short
        while True:
            explorer.unconfirmed = False
            if explorer.establish():
                continue
            laws = SamplingLaws(self.survey)
            design = self._design(laws)
            self.survey.target = self.goal.tolerance or design.error
            if short and self._is_hopeless(design):
                explorer.unconfirmed = True
                return design
            rejected = dict(self.survey.unstable)
            # Cheap pilots go first: they often show that a dear one is not needed.
            offers = [*self._for_sampling(design, laws), *self._for_bias(design, laws)]
            improved = [self._accept(design, *offer) for offer in offers]
            if self.survey.unstable != rejected:
                continue
            checks_itself = kind_of(*design.levels[-1]) == "both"
            if not (explorer.confirm(design.finest, checks_itself=checks_itself) or any(improved)):
                return design

    def seconds_for(self, design: Design) -> float:
        """Return the time that a design is expected to take."""
        levels = zip(design.levels, design.paths, strict=True)
        return sum(self.sampler.seconds_for(*level, paths) for level, paths in levels)

    def _is_hopeless(self, design: Design) -> bool:
        """Say whether a design is so far over the time limit that more pilots cannot save it."""
        tried = self.sampler.clock.effort > 2 * self.sampler.short_effort
        return (
            tried
            and self.goal.seconds is None
            and self.seconds_for(design) > 1e4 * self.goal.time_limit
        )

    def _design(self, laws: SamplingLaws) -> Design:
        survey = self.survey
        rung = survey.time_rungs(survey.timed_lattices()[-1])[-1]
        groups = SCRAMBLES if self.sampler.quasi else GROUPS
        factor = coverage(rung.alone.noises / survey.scales.values, groups)
        aim = Aim(self.goal.tolerance, self.explorer.work_left(), factor)
        self.unreachable = False
        multilevel = self.goal.multilevel and not self.sampler.bar_to_levels
        while (design := Search(survey, laws, aim).best(multilevel)) is None:
            if aim.tolerance is None or aim.tolerance == math.inf:
                raise RunError("The pilots gave no finite estimate of the error at any step size.")
            # A looser tolerance still shows which pilots to run next.
            self.unreachable, aim = True, attrs.evolve(aim, tolerance=10 * aim.tolerance)
        return design

    def _for_sampling(self, design: Design, laws: SamplingLaws) -> Iterator[Offer]:
        """Grow each level's pilot towards a small fraction of that level."""
        survey, sampler = self.survey, self.sampler
        for (fine, coarse), wanted in zip(design.levels, design.paths, strict=True):
            top = survey.time_rungs(survey.nearest_timed(fine.lattice))[-1].fine
            beyond = fine.lattice > self.explorer.lattice_reach() or fine.steps > 2 * top.steps
            if beyond or not sampler.stochastic:
                return
            pilot, stands_in = laws.nearest(fine, coarse)
            if pilot and stands_in:
                # The order of Sobol points has to be measured close to where it will be used.
                paths = min(16 * pilot.paths, power_below(wanted / (14 if sampler.quasi else 64)))
                useful = sampler.quasi or not coarse or pilot.paths < 1000
                needed = sampler.quasi and wanted > 64 * pilot.paths
                if (
                    paths >= 4 * pilot.paths
                    and useful
                    and (needed or sampler.is_short(pilot.fine, pilot.coarse, paths))
                ):
                    yield pilot.fine, pilot.coarse, paths, "sampling"
            elif wanted >= 4 * sampler.least_paths(fine, coarse):
                paths = min(self.explorer.first_paths(fine, coarse), power_below(wanted / 4))
                yield fine, coarse, paths, "sampling"

    def _for_bias(self, design: Design, laws: SamplingLaws) -> Iterator[Offer]:
        """Run again, with more paths, the differences whose noise blurs the design's error."""
        survey, quasi, (steps, lattice) = self.survey, self.sampler.quasi, design.finest
        rungs = survey.time_rungs(survey.nearest_timed(lattice))
        pilots = rungs[max(sum(rung.fine.steps < steps for rung in rungs) - 4, 0) :]
        for size in survey.spaced_lattices():
            if size >= min(lattice, survey.spaced_lattices()[-1]) / 8:
                pilots += survey.space_pilots(size)
        allowance = _SINGLE_SHARE * design.work
        if quasi:
            # Until its order is known, the work of a Sobol run is much overestimated.
            known = [laws.nearest(*level)[0] for level in design.levels]
            allowance = min(
                allowance, sum(x.paths * self._work(x.fine, x.coarse) for x in known if x)
            )
        # Noise makes errors look larger, and so calls for finer pilots, which may cost far more.
        allowance = max(allowance, self._required_work() / 2)
        for pilot in pilots:
            shortfall = self.explorer.shortfall(
                pilot, _PRECISION, _PRECISION_OF_TARGET * survey.target
            )
            growth = min(2 * min(shortfall, 16) ** (1.5 if quasi else 2), 16)
            affordable = (allowance + self._trifle(pilot.fine, pilot.coarse)) / self._work(
                pilot.fine, pilot.coarse
            )
            paths = power_below(min(growth * pilot.paths, affordable))
            if paths >= 4 * pilot.paths:
                yield pilot.fine, pilot.coarse, paths, "bias"

    def _required_work(self) -> float:
        return self.sampler.work - sum(self._spent.values())

    def _trifle(self, fine: Mesh, coarse: Mesh | None) -> float:
        return self.explorer.trifle(fine, coarse) if self.goal.tolerance else 0.0

    def _accept(
        self, design: Design, fine: Mesh, coarse: Mesh | None, paths: int, purpose: str
    ) -> bool:
        paths = self.sampler.pilot_paths(fine, coarse, paths)
        work = paths * self._work(fine, coarse)
        known = self.survey.latest(fine, coarse)
        allowed = _SHARES[purpose] * design.work + 2 * self._trifle(fine, coarse)
        if purpose == "bias":
            allowed = max(allowed, self._required_work())
        if (
            self._spent[purpose] + work > allowed
            or (known is not None and known.paths >= paths)
            or not self.explorer.allows(fine, coarse, paths)
            or not all(self.survey.is_stable(mesh) for mesh in (fine, coarse) if mesh)
        ):
            return False
        self._spent[purpose] += work
        self.survey.run(fine, coarse, paths)
        return True
