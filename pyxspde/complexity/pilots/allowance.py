"""How large a pilot is, and whether the goal leaves work and time for it."""

import math

import numpy as np

from pyxspde.complexity.pilots.error_model import ErrorModel
from pyxspde.complexity.pilots.level_sample import Pilot
from pyxspde.complexity.pilots.meshes import Mesh
from pyxspde.errors import InputError
from pyxspde.options import TIME_LIMIT, Goal
from pyxspde.results.plan import duration

# All constants here are tuned, unless marked as derived.
# Effort that takes no longer than setting a pilot up, so that saving it gains nothing.
_NEGLIGIBLE_EFFORT = 1e6
# A first pilot needs only a rough variance, but more paths may spare a second one where they cost
# next to nothing. Sobol points start from few, since their order is measured between pilots.
_FIRST_PATHS, _CHEAP_FIRST_PATHS = 256, 2048
# A pilot is repeated only with this many times the paths. Derived: that halves its noise.
LEAST_GROWTH = 4
# The shares of a budget that all pilots, and one first pilot, may take: most is for the main run.
_BUDGET_SHARE, _FIRST_PILOT_SHARE = 0.4, 1 / 50
# The share of a short run's effort for a pilot that is enlarged to see rare events, as many are.
_QUICK_SHARE = 1 / 8
# Multiples of the work of the user's own mesh. Up to the first, a first pilot counts as short;
# up to the second, the search for convergence is never given up.
_NEAR_USER_WORK, _FAR_FROM_USER_WORK = 4, 16
# While errors show no sign of converging, a pilot may take these nominal seconds, so that a problem
# without a limit is refused while the user waits. A time limit above the default raises them in
# proportion, and a short one lowers them only to this share of itself.
_PATIENCE, _PATIENCE_SHARE = 5.0, 1 / 8
# Bounds that end the search even without a time limit: on the steps between outputs, or their
# multiple of the user's if that is more, and on the multiple of the user's lattice.
_MOST_STEPS, _MOST_STEP_FACTOR, _MOST_LATTICE = 2**26, 64, 2**12


class Allowance:
    """Sizes pilots, and runs those that the goal can afford.

    Attributes:
        short: Leave out pilots that would take more than about a second.
        largest: The most counted seconds for a pilot that only improves a plan.
        unconfirmed: A pilot that was asked for has been left out.
        least_first_paths: The paths that a pilot needs to meet the rare events seen so far.
    """

    def __init__(self, error_model: ErrorModel, goal: Goal) -> None:
        self.error_model, self.sampler, self.goal = error_model, error_model.sampler, goal
        self.short, self.unconfirmed = True, False
        self.least_first_paths, self.largest = 0, math.inf
        self._meshes = self.sampler.meshes

    def shortfall(self, pilot: Pilot, precision: float, negligible: float) -> float:
        """Return how many times too noisy a difference is.

        It should be known within ``precision`` of itself, or to the relative error ``negligible``.
        """
        scales, level = self.error_model.scales.values, pilot.level
        if np.any(level.noises > scales):
            return 0.0  # Paths diverged, and more of them would show nothing.
        wanted = np.maximum(precision * level.signals, negligible * scales)
        return float(np.max(level.noises / np.maximum(wanted, 1e-300)))

    def work_left(self) -> float:
        """Return the work that the budget still allows."""
        if self.goal.seconds is not None:
            return self.sampler.clock.work_within(self.goal.seconds)
        return (self.goal.budget or math.inf) - self.sampler.work

    @property
    def uses_clock(self) -> bool:
        """Whether the user set a limit in seconds. If not, no choice may depend on a timing."""
        return self.goal.seconds is not None or self.goal.time_limit != TIME_LIMIT

    def limited_seconds(self, fine: Mesh, coarse: Mesh | None, paths: float) -> float:
        """Return what a run counts against the time limit: timed if ``uses_clock``, or nominal."""
        if self.uses_clock:
            return self.sampler.seconds_for(fine, coarse, paths)
        return self.sampler.nominal_seconds(fine, coarse, paths)

    def negligible_work(self, fine: Mesh, coarse: Mesh | None) -> float:
        """Return an amount of work that is too small to be worth saving."""
        many = 10**6
        padding = self.sampler.effort(fine, coarse, many) / (many * self._meshes.work(fine, coarse))
        return _NEGLIGIBLE_EFFORT / (padding * self.sampler.costs.weight)

    def first_paths(self, fine: Mesh, coarse: Mesh | None) -> int:
        """Return the paths of the first pilot of a mesh or pair."""
        affordable = min(
            self.negligible_work(fine, coarse),
            self.work_left() * _FIRST_PILOT_SHARE if self.goal.budget else math.inf,
        )
        sampler = self.sampler
        is_cheap = sampler.backend == "compiled" and not (
            sampler.sobol or sampler.meshes.refines_lattice
        )
        most = _CHEAP_FIRST_PATHS if is_cheap else _FIRST_PATHS
        paths = min(power_below(affordable / self._meshes.work(fine, coarse)), most)
        paths = max(paths, self.quick_paths(fine, coarse, self.least_first_paths))
        return self.sampler.pilot_paths(fine, coarse, paths)

    def quick_paths(
        self, fine: Mesh, coarse: Mesh | None, most: int, share: float = _QUICK_SHARE
    ) -> int:
        """Return up to ``most`` paths, for a run of this share of about a second."""
        if not most:
            return 0
        share *= self.sampler.short_effort / self.sampler.effort(fine, coarse, most)
        return power_below(most * min(share, 1))

    def allows(
        self, fine: Mesh, coarse: Mesh | None, paths: int, *, times: int = 1, urgent: bool = False
    ) -> bool:
        """Say whether the goal leaves work and time for ``times`` such pilots."""
        sampler, goal = self.sampler, self.goal
        # A first pilot at the user's own resolution cannot be too long for them.
        is_user_size = self._meshes.work(fine) <= _NEAR_USER_WORK * self._meshes.work(
            self._meshes.user_mesh
        )
        is_user_size &= paths <= self.first_paths(fine, coarse)
        if self.short and not (urgent or is_user_size or sampler.is_short(fine, coarse, paths)):
            return False
        is_first = is_user_size or urgent
        if not is_first and sampler.costs.seconds(fine, coarse, paths) > self.largest:
            return False
        if goal.seconds is not None:
            seconds = times * sampler.seconds_for(fine, coarse, paths)
            return sampler.clock.elapsed + seconds <= _BUDGET_SHARE * goal.seconds
        may_be_long = not (self.short or urgent)
        if may_be_long and times * self.limited_seconds(fine, coarse, paths) > goal.time_limit:
            return False
        work = times * paths * self._meshes.work(fine, coarse)
        return sampler.work + work <= _BUDGET_SHARE * (goal.budget or math.inf)

    @property
    def patience(self) -> float:
        """The nominal seconds of the longest run that is made without a sign of convergence."""
        limit = self.goal.time_limit
        return min(_PATIENCE * max(limit / TIME_LIMIT, 1), _PATIENCE_SHARE * limit)

    def reason_to_stop(
        self, fine: Mesh, coarse: Mesh | None, *, falling: bool = False, paths: int = 0
    ) -> str:
        """Say, from counts of work alone, why not to try this pilot for convergence; or "".

        Differences that are ``falling``, however slowly, are followed as far as the time limit.
        """
        sampler, meshes, limit = self.sampler, self._meshes, self.goal.time_limit
        if (
            fine.steps > max(_MOST_STEPS, _MOST_STEP_FACTOR * meshes.user_steps)
            or fine.lattice > _MOST_LATTICE * meshes.user_lattice
        ):
            return "No finer resolution is tried unless the problem starts nearer to it."
        needed = sampler.nominal_seconds(fine, coarse, paths or self.first_paths(fine, coarse))
        far = paths or meshes.work(fine) > _FAR_FROM_USER_WORK * meshes.work(meshes.user_mesh)
        most = max(self.patience, falling * _PATIENCE_SHARE * limit)
        if not (far and needed > most and sampler.account.nominal_elapsed > most / 2):
            return ""
        is_share = falling or needed <= _PATIENCE
        enough = needed * (1 / _PATIENCE_SHARE if is_share else TIME_LIMIT / _PATIENCE)
        return (
            f"The search stopped there because the next pilot counts as {duration(needed)}, and "
            f"time_limit ({duration(limit)}) allows it {duration(most)}. A time_limit "
            f"(--time-limit) above {duration(enough)} goes further."
        )

    def run(
        self, fine: Mesh, coarse: Mesh, *, essential: bool = False, urgent: bool = False
    ) -> bool:
        """Run and record a first pilot of a pair, and say whether the goal allowed it."""
        paths = self.first_paths(fine, coarse)
        work = paths * self._meshes.work(fine, coarse)
        if essential and self.goal.budget and work > self.work_left():
            raise InputError(
                f"budget={self.goal.budget:g} is too small: the first pilots alone take more than "
                f"{self.sampler.work + work:.3g} path-site-steps. Give more, or fewer points."
            )
        if not essential and not self.allows(fine, coarse, paths, urgent=urgent):
            self.unconfirmed = True
            return False
        self.error_model.record(self.sampler.pilot(fine, coarse, paths))
        return True


def power_below(value: float) -> int:
    """Return the largest power of two that is not above ``value``, or 0 below 1."""
    return 2 ** math.floor(math.log2(min(value, 2.0**100))) if value >= 1 else 0
