"""Plan with what is known, measure whatever that plan relies on, and plan again.

Each round runs a few pilots that are at most a few times larger than the last, so a plan made from
poor knowledge never costs much. Decisions are made from work counts. Timings enter only if the user
sets a limit in seconds, and the runner stores them, so a resumed solve makes the same decisions.
"""

import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from pyxspde.complexity.pilots.level_sample import GROUPS, SCRAMBLES
from pyxspde.complexity.pilots.meshes import Pair
from pyxspde.complexity.pilots.refinement import Refiner
from pyxspde.complexity.pilots.sampler import Sampler
from pyxspde.complexity.pilots.size_refinement import SizeRefiner
from pyxspde.complexity.planning.confirmation import Confirmation
from pyxspde.complexity.planning.improvement import Improver
from pyxspde.complexity.planning.path_counts import coverage
from pyxspde.complexity.planning.sampling_laws import SamplingLaws, kind_of
from pyxspde.complexity.planning.search import WORK_EXPONENT, Aim, Design, Search
from pyxspde.errors import RunError
from pyxspde.options import Goal

# All constants here are tuned.
# Better pilots are not expected to lower a design's cost by this factor.
_FAR_OVER_LIMIT = 1e4
# Errors below this are rounding, and tell no designs apart.
_ROUNDING = 1e-14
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
# With a rival it may go on three times as long, while its design costs the first multiple of its
# pilots, or gets cheaper by the second factor each time.
_WORTH_REFINING, _FALLING = 20, 1.3


class Planner:
    """Runs pilots until the best design rests on measurements, for one choice of methods.

    Attributes:
        unreachable: No mesh is predicted to reach the tolerance.
        usual_error: Under a budget, the error for which designs are priced.
        notes: Remarks for the plan, such as why these methods are in use.
        choice: The fields of the plan that say what was chosen, and in preference to what.
    """

    def __init__(self, sampler: Sampler, goal: Goal) -> None:
        self.sampler, self.goal = sampler, goal
        self.refiner = Refiner(sampler, goal)
        self.error_model, self.allowance = self.refiner.error_model, self.refiner.allowance
        self.confirmation = Confirmation(self.allowance)
        self.notes: list[str] = []
        self.choice: dict[str, Any] = {}
        self._sizes = SizeRefiner(self.allowance)
        self.unreachable, self.usual_error = False, 1.0
        self._has_tried_tails = False
        self._checked_levels: list[Pair] = []
        self._improver = Improver(self.refiner, self.confirmation)

    def survey(
        self, largest: float, gives_up: Callable[["Planner"], bool], rival: float = math.inf
    ) -> Design | None:
        """Return a rough design from small pilots, or ``None`` if they show no convergence.

        Args:
            largest: The counted seconds of a pilot that only improves the design.
            gives_up: Says whether to leave off the search for convergence.
            rival: The cost of a design that this one has to beat.
        """
        rounds, before = 0, math.inf
        try:
            while True:
                self.allowance.largest = math.inf
                if self.refiner.establish():
                    if not rounds and gives_up(self):
                        return None
                    continue
                self.allowance.largest = largest
                laws = SamplingLaws(self.error_model, self.goal.tolerance)
                design = self._design(laws)
                self.error_model.target = self.goal.tolerance or design.error
                cost = self.price(design)
                is_costly = min(self.cost(design), rival) > _WORTH_REFINING * self.sampler.cost
                is_hopeless = rounds and cost > rival * _HOPELESS ** (1 / rounds)
                goes_on = rival < math.inf and (is_costly or _FALLING * cost < before)
                if is_hopeless or rounds >= _SURVEY_ROUNDS * (3 if goes_on else 1):
                    return design
                if self._improver.uncover(design):
                    continue
                before = cost
                rejected = dict(self.error_model.unstable)
                improved = self._improver.improve(design, laws)
                if self.error_model.unstable != rejected:
                    continue
                checks_itself = kind_of(*design.levels[-1]) == "both"
                # A costly design lies far beyond the pilots, where a finer one says most about it.
                if not improved or (rounds and is_costly):
                    improved |= self.refiner.confirm(design.finest, checks_itself=checks_itself)
                if not improved:
                    return design
                rounds += 1
        finally:
            self.allowance.largest = math.inf

    def cost(self, design: Design) -> float:
        """Return the counted seconds of a design, with the pilots and checks that it needs."""
        costs, levels = self.sampler.costs, zip(design.levels, design.paths, strict=True)
        run = sum(costs.seconds(*level, paths) for level, paths in levels)
        return _WITH_PILOTS * run + _RUNS_PER_LEVEL * costs.preparing * len(design.levels)

    def price(self, design: Design) -> float:
        """Return what designs are compared by: their cost, for one and the same error."""
        if self.goal.tolerance:
            return self.cost(design)
        return (
            self.cost(design) * (max(design.error, _ROUNDING) / self.usual_error) ** WORK_EXPONENT
        )

    def hoped_for(self, like: "Planner | None" = None) -> Design | None:
        """Return the design if larger pilots find no more step error than these have shown.

        Where noise hides it, it is taken to be that of ``like``, or else nothing. Such a design
        says what a solve may cost, and is never run.
        """
        own = self.error_model

        def time_bias(steps: np.ndarray, lattice: float) -> np.ndarray:
            least, most = own.time_bias(steps, lattice, shown=True), own.time_bias(steps, lattice)
            return np.clip(like.error_model.time_bias(steps, lattice) if like else 0, least, most)

        if not own.shows_convergence(own.coarsest) or (like and not like.error_model.pilots):
            return None
        laws = SamplingLaws(own, self.goal.tolerance)
        return self._best(Search(own, laws, self._aim(), time_bias))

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
            # Cheap pilots go first: they often show that a costly one is not needed.
            if self._improver.uncover(design) or self._improver.improve(design, laws):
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
        goal, costs = self.goal, self.sampler.costs
        is_timed = goal.tolerance and goal.multilevel is None
        set_up = _RUNS_PER_LEVEL * costs.preparing + costs.compiling if is_timed else 0.0
        return Aim(goal.tolerance, self.allowance.work_left(), factor, set_up)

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
        is_open = goal.multilevel is None and can_use
        if design and is_open and self.cost(design) > _LONG_SECONDS:
            several = search.best(multilevel=True)
            if several and _WORTH_LEVELS * self.price(several) < self.price(design):
                return several
        return design

    def _nominal_seconds(self, design: Design) -> float:
        levels = zip(design.levels, design.paths, strict=True)
        return sum(self.sampler.nominal_seconds(*level, paths) for level, paths in levels)
