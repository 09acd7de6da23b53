"""Plan with what is known, measure whatever that plan relies on, and plan again.

Each round runs a few pilots that are at most a few times larger than the last, so a plan made from
poor knowledge never costs much. Decisions are made from work counts. Timings enter only if the user
sets a limit in seconds, and the runner stores them, so a resumed solve makes the same decisions.
"""

import math
from collections.abc import Iterator
from typing import Any

import attrs

from pyxspde.complexity.pilots.allowance import LEAST_GROWTH, power_below
from pyxspde.complexity.pilots.level_sample import GROUPS, SCRAMBLES
from pyxspde.complexity.pilots.meshes import Mesh, Pair
from pyxspde.complexity.pilots.refinement import Refiner
from pyxspde.complexity.pilots.sampler import Sampler
from pyxspde.complexity.pilots.size_refinement import SizeRefiner
from pyxspde.complexity.planning.confirmation import Confirmation
from pyxspde.complexity.planning.method_choice import reference_for
from pyxspde.complexity.planning.path_counts import coverage
from pyxspde.complexity.planning.sampling_laws import SamplingLaws, kind_of
from pyxspde.complexity.planning.search import Aim, Design, Search
from pyxspde.errors import RunError
from pyxspde.options import Goal

# All constants here are tuned.
# Shares of the main run's work for pilots that only improve the plan: by purpose, and for any one.
_SHARES = {"sampling": 0.11, "bias": 0.06}
_SINGLE_SHARE = 0.02
# A difference is known well enough within this fraction of itself, or of the target.
_PRECISION, _PRECISION_OF_TARGET = 0.05, 0.02
# A pilot grows by at most this factor at once, so that a plan from noisy pilots wastes little.
_MOST_GROWTH = 16
# A sampling pilot grows to a level's paths divided by these. The order of Sobol points varies with
# their number, so they need a larger pilot than random points, whose order is 1/2.
_SOBOL_DIVISOR, _RANDOM_DIVISOR = 14, 64
# This many random paths give the variance of a difference well enough to share paths among levels.
_ENOUGH_FOR_VARIANCE = 1000
# The error of a design rests on the pilots up to this many halvings below its steps, and up to
# this factor below its lattice.
_RELEVANT_HALVINGS, _RELEVANT_LATTICE_FACTOR = 4, 8
# Better pilots are not expected to lower a design's cost by this factor.
_FAR_OVER_LIMIT = 1e4
# Other levels would have to be checked again, so they must promise this factor less work.
_WORTH_ANOTHER_CHECK = 1.15
# Unless the user has decided, levels are used where one would take these counted seconds, and this
# many times their cost.
_LONG_SECONDS, _WORTH_LEVELS = 1.5, 2
# Pilots and checks raise the cost of a design by this factor, and prepare so many runs of a level.
_WITH_PILOTS, _RUNS_PER_LEVEL = 1.3, 4
# A survey improves its pilots this many times. It stops sooner if its design costs this multiple
# of a rival's after the first time, and the square root of that after the second.
_SURVEY_ROUNDS, _HOPELESS = 3, 16
# It may go on three times as long while its design costs this multiple of its pilots.
_WORTH_REFINING = 20

# A pilot that would improve the plan: its meshes, its paths and its purpose.
PilotRequest = tuple[Mesh, Mesh | None, int, str]


class Planner:
    """Runs pilots until the best design rests on measurements, for one choice of methods.

    Attributes:
        unreachable: No mesh is predicted to reach the tolerance.
        notes: Remarks for the plan, such as why these methods are in use.
        choice: The fields of the plan that say what was chosen, and in preference to what.
    """

    def __init__(self, sampler: Sampler, goal: Goal) -> None:
        self.sampler, self.goal = sampler, goal
        self.refiner = Refiner(sampler, goal)
        self.error_model, self.allowance = self.refiner.error_model, self.refiner.allowance
        self.confirmation = Confirmation(self.allowance, reference_for(sampler))
        self.notes: list[str] = []
        self.choice: dict[str, Any] = {}
        self._sizes = SizeRefiner(self.allowance)
        self.unreachable = False
        self._has_tried_tails = False
        self._checked_levels: list[Pair] = []
        self._work = sampler.meshes.work
        self._spent = dict.fromkeys(_SHARES, 0)

    def survey(self, largest: float, patience: float, rival: float = math.inf) -> Design | None:
        """Return a rough design from small pilots, or ``None`` if they show no convergence.

        Args:
            largest: The counted seconds of a pilot that only improves the design.
            patience: The counted seconds after which the search for convergence is left off.
            rival: The cost of a design that this one has to beat.
        """
        rounds = 0
        try:
            while True:
                self.allowance.largest = math.inf
                if self.refiner.establish():
                    if self.sampler.cost > patience and not rounds:
                        return None
                    continue
                self.allowance.largest = largest
                laws = SamplingLaws(self.error_model, self.goal.tolerance)
                design = self._design(laws)
                cost = self.cost(design)
                is_costly = min(cost, rival) > _WORTH_REFINING * self.sampler.cost
                is_hopeless = rounds and cost > rival * _HOPELESS ** (1 / rounds)
                if is_hopeless or rounds >= _SURVEY_ROUNDS * (3 if is_costly else 1):
                    return design
                rejected = dict(self.error_model.unstable)
                requests = [*self._for_sampling(design, laws), *self._for_bias(design, laws)]
                improved = [self._accept(design, *self._within(*x)) for x in requests]
                if self.error_model.unstable != rejected:
                    continue
                checks_itself = kind_of(*design.levels[-1]) == "both"
                # A costly design lies far beyond the pilots, where a finer one says most about it.
                if not any(improved) or (rounds and is_costly):
                    finer = self.refiner.confirm(design.finest, checks_itself=checks_itself)
                    improved.append(finer)
                if not any(improved):
                    return design
                rounds += 1
        finally:
            self.allowance.largest = math.inf

    def _within(self, fine: Mesh, coarse: Mesh | None, paths: int, purpose: str) -> PilotRequest:
        """Cut a request down to the largest pilot that is allowed."""
        share = self.allowance.largest / self.sampler.costs.seconds(fine, coarse, paths)
        paths = min(paths, power_below(share * paths))
        known = self.error_model.latest(fine, coarse)
        return fine, coarse, 0 if known and paths < LEAST_GROWTH * known.paths else paths, purpose

    def cost(self, design: Design) -> float:
        """Return the counted seconds of a design, with the pilots and checks that it needs."""
        costs, levels = self.sampler.costs, zip(design.levels, design.paths, strict=True)
        run = sum(costs.seconds(*level, paths) for level, paths in levels)
        return _WITH_PILOTS * run + _RUNS_PER_LEVEL * costs.preparing * len(design.levels)

    @property
    def has_heavy_tails(self) -> bool:
        """Whether the tails of the largest of the finest pilots discredit its sampling error."""
        error_model = self.error_model
        finest = error_model.time_pilots(error_model.lattices_with_step_errors()[-1])[-3:]
        return max(reversed(finest), key=lambda pilot: pilot.paths).is_heavy_tailed

    def settle(self, *, short: bool) -> Design:
        """Return the best design. With ``short``, leave out pilots of more than about a second."""
        refiner = self.refiner
        self.allowance.short = short
        while True:
            self.allowance.unconfirmed = False
            if refiner.establish() or self._sizes.refine():
                continue
            laws = SamplingLaws(self.error_model, self.goal.tolerance)
            design = self._design(laws)
            self.error_model.target = self.goal.tolerance or design.error
            if trial := self._trial_of_heavy_tails(design, laws):
                return trial
            if short and self._is_far_over_limit(design):
                self.allowance.unconfirmed = True
                return design
            rejected = dict(self.error_model.unstable)
            # Cheap pilots go first: they often show that a costly one is not needed.
            requests = [*self._for_sampling(design, laws), *self._for_bias(design, laws)]
            improved = [self._accept(design, *request) for request in requests]
            if self.error_model.unstable != rejected or any(improved):
                continue
            checks_itself = kind_of(*design.levels[-1]) == "both"
            if refiner.confirm(design.finest, checks_itself=checks_itself):
                continue
            design = self._with_earlier_levels(design, laws)
            if self.unreachable or not self.confirmation.contradicts(design):
                return design

    def seconds_for(self, design: Design) -> float:
        """Return the time that a design is expected to take."""
        levels = zip(design.levels, design.paths, strict=True)
        return sum(self.sampler.seconds_for(*level, paths) for level, paths in levels)

    def limited_seconds(self, design: Design) -> float:
        """Return what a design counts against the time limit."""
        levels = zip(design.levels, design.paths, strict=True)
        return sum(self.allowance.limited_seconds(*level, paths) for level, paths in levels)

    def _is_far_over_limit(self, design: Design) -> bool:
        """Say whether a design is so far over the time limit that more pilots cannot save it."""
        tried = self.sampler.clock.effort > 2 * self.sampler.short_effort
        far_over = self.limited_seconds(design) > _FAR_OVER_LIMIT * self.goal.time_limit
        return tried and self.goal.seconds is None and far_over

    def _trial_of_heavy_tails(self, design: Design, laws: SamplingLaws) -> Design | None:
        """Return a short design instead of a long one, if the pilots' tails make any bound void.

        That is done once. If the run has lighter tails than the pilots, the next plan is in full.
        """
        if self._has_tried_tails or not (self.goal.tolerance and self.has_heavy_tails):
            return None
        seconds = self._nominal_seconds(design)
        if seconds <= self.allowance.patience:
            return None
        self._has_tried_tails, self.unreachable = not self.allowance.short, False
        work = design.work * self.allowance.patience / seconds
        aim = attrs.evolve(self._aim(), tolerance=None, work=work)
        return Search(self.error_model, laws, aim).best(multilevel=False)

    def _with_earlier_levels(self, design: Design, laws: SamplingLaws) -> Design:
        """Return the levels of an inherited run, or ones already checked, if they cost no more."""
        search = Search(self.error_model, laws, self._aim())
        stored = self.sampler.inheritance.main_run()
        if stored and (inherited := search.on_levels(list(stored))):
            levels = zip(inherited.laws, inherited.paths, stored.values(), strict=True)
            if sum(law.cost * max(paths - x.paths, 0) for law, paths, x in levels) <= design.work:
                return inherited
        checked = search.on_levels(self._checked_levels) if self._checked_levels else None
        if checked and checked.score <= design.score + math.log(_WORTH_ANOTHER_CHECK):
            return checked
        self._checked_levels = design.levels
        return design

    def _aim(self) -> Aim:
        error_model = self.error_model
        halving = error_model.time_pilots(error_model.lattices_with_step_errors()[-1])[-1]
        groups = SCRAMBLES if self.sampler.quasi else GROUPS
        factor = coverage(halving.alone.noises / error_model.scales.values, groups)
        return Aim(self.goal.tolerance, self.allowance.work_left(), factor)

    def _design(self, laws: SamplingLaws) -> Design:
        error_model, aim = self.error_model, self._aim()
        self.unreachable = False
        while (design := self._best(Search(error_model, laws, aim))) is None:
            if aim.tolerance is None or aim.tolerance == math.inf:
                raise RunError("The pilots gave no finite estimate of the error at any step size.")
            # A looser tolerance still shows which pilots to run next.
            self.unreachable, aim = True, attrs.evolve(aim, tolerance=10 * aim.tolerance)
        return design

    def _best(self, search: Search) -> Design | None:
        """Return the best design, with several levels if they are asked for or much needed."""
        goal, can_use = self.goal, not self.sampler.multilevel_obstacle
        design = search.best(bool(goal.multilevel) and can_use)
        is_open = goal.multilevel is None and can_use and goal.tolerance
        if design and is_open and self.cost(design) > _LONG_SECONDS:
            several = search.best(multilevel=True)
            if several and _WORTH_LEVELS * self.cost(several) < self.cost(design):
                return several
        return design

    def _nominal_seconds(self, design: Design) -> float:
        levels = zip(design.levels, design.paths, strict=True)
        return sum(self.sampler.nominal_seconds(*level, paths) for level, paths in levels)

    def _for_sampling(self, design: Design, laws: SamplingLaws) -> Iterator[PilotRequest]:
        """Grow each level's pilot towards a small fraction of that level."""
        error_model, sampler = self.error_model, self.sampler
        for (fine, coarse), wanted in zip(design.levels, design.paths, strict=True):
            top = error_model.time_pilots(error_model.nearest_with_step_errors(fine.lattice))[
                -1
            ].fine
            beyond = (
                fine.lattice > self.refiner.lattices.finest_trusted() or fine.steps > 2 * top.steps
            )
            if beyond or not sampler.stochastic:
                return
            pilot, is_near = laws.nearest(fine, coarse)
            if pilot and is_near:
                # The order of Sobol points has to be measured close to where it will be used.
                paths = min(
                    _MOST_GROWTH * pilot.paths,
                    power_below(wanted / (_SOBOL_DIVISOR if sampler.quasi else _RANDOM_DIVISOR)),
                )
                useful = sampler.quasi or not coarse or pilot.paths < _ENOUGH_FOR_VARIANCE
                needed = sampler.quasi and wanted > _RANDOM_DIVISOR * pilot.paths
                if (
                    paths >= LEAST_GROWTH * pilot.paths
                    and useful
                    and (needed or sampler.is_short(pilot.fine, pilot.coarse, paths))
                ):
                    yield pilot.fine, pilot.coarse, paths, "sampling"
            elif wanted >= 4 * sampler.least_paths(fine, coarse):
                paths = min(self.allowance.first_paths(fine, coarse), power_below(wanted / 4))
                yield fine, coarse, paths, "sampling"

    def _for_bias(self, design: Design, laws: SamplingLaws) -> Iterator[PilotRequest]:
        """Run again, with more paths, the differences whose noise obscures the design's error."""
        error_model, quasi, (steps, lattice) = self.error_model, self.sampler.quasi, design.finest
        halvings = error_model.time_pilots(error_model.nearest_with_step_errors(lattice))
        pilots = halvings[
            max(sum(halving.fine.steps < steps for halving in halvings) - _RELEVANT_HALVINGS, 0) :
        ]
        for size in error_model.lattices_with_space_errors():
            if (
                size
                >= min(lattice, error_model.lattices_with_space_errors()[-1])
                / _RELEVANT_LATTICE_FACTOR
            ):
                pilots += error_model.space_pilots(size)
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
            shortfall = self.allowance.shortfall(
                pilot, _PRECISION, _PRECISION_OF_TARGET * error_model.target
            )
            # Noise falls as paths^(-1/2), or about paths^(-2/3) with Sobol points.
            growth = min(2 * min(shortfall, _MOST_GROWTH) ** (1.5 if quasi else 2), _MOST_GROWTH)
            affordable = (allowance + self._negligible_work(pilot.fine, pilot.coarse)) / self._work(
                pilot.fine, pilot.coarse
            )
            paths = power_below(min(growth * pilot.paths, affordable))
            if paths >= LEAST_GROWTH * pilot.paths:
                yield pilot.fine, pilot.coarse, paths, "bias"

    def _required_work(self) -> float:
        return self.sampler.work - sum(self._spent.values()) - self.confirmation.work

    def _negligible_work(self, fine: Mesh, coarse: Mesh | None) -> float:
        return self.allowance.negligible_work(fine, coarse) if self.goal.tolerance else 0.0

    def _accept(
        self, design: Design, fine: Mesh, coarse: Mesh | None, paths: int, purpose: str
    ) -> bool:
        paths = self.sampler.pilot_paths(fine, coarse, paths)
        work = paths * self._work(fine, coarse)
        known = self.error_model.latest(fine, coarse)
        allowed = _SHARES[purpose] * design.work + 2 * self._negligible_work(fine, coarse)
        if purpose == "bias":
            allowed = max(allowed, self._required_work())
        if (
            self._spent[purpose] + work > allowed
            or (known is not None and known.paths >= paths)
            or not self.allowance.allows(fine, coarse, paths)
            or not all(self.error_model.is_stable(mesh) for mesh in (fine, coarse) if mesh)
        ):
            return False
        self._spent[purpose] += work
        self.error_model.record(self.sampler.pilot(fine, coarse, paths))
        return True
