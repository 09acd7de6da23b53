"""Which pilots the model of the discretisation errors needs, and whether they can be afforded.

Each method runs at most one pilot, a few times larger than those before it, and says whether it
did. A caller loops, and can change its mind in between.
"""

import math
from collections.abc import Sequence
from typing import NoReturn

import numpy as np

from pyxspde.complexity.pilots.error_model import NEGLIGIBLE_SHARE, ErrorModel
from pyxspde.complexity.pilots.meshes import Mesh
from pyxspde.complexity.pilots.richardson import LEAST_RATIO
from pyxspde.complexity.pilots.sampler import Pilot, Sampler
from pyxspde.errors import InputError, RunError
from pyxspde.options import TIME_LIMIT, Goal

# All constants here are tuned, unless marked as derived.
# Effort that takes no longer than setting a pilot up, so that saving it gains nothing.
_NEGLIGIBLE_EFFORT = 1e6
# A first pilot needs only a rough variance. The search for rare events sees probabilities of 1e-5.
_MOST_FIRST_PATHS, _RARE_EVENT_PATHS = 256, 2**17
# Once a rare event is found, pilots get the paths that put it this many standard errors from zero.
_RARE_EVENT_SIGNAL = 6
# A pilot is repeated only with this many times the paths. Derived: that halves its noise.
LEAST_GROWTH = 4
# The shares of a budget that all pilots, and one first pilot, may take: most is for the main run.
_BUDGET_SHARE, _FIRST_PILOT_SHARE = 0.4, 1 / 50
# The share of a short run's effort for a pilot that is enlarged to see rare events, as many are.
_QUICK_SHARE = 1 / 8
# The relative error that is aimed at under a budget, until a design predicts one.
_FIRST_TARGET = 1e-3
# With fewer steps between outputs than this, differences may fall by chance.
_FEWEST_STEPS_TRIED = 8
# Steps are this multiple of any that overflowed. Derived: the coarse track then has twice as many.
_STABILITY_MARGIN = 4
# A lattice coarser than the user's is dropped if it needs this multiple of the user's steps.
_USELESS_LATTICE_STEPS = 32
# A time order above this is nearer to 1 than to the 1/2 of modes that the steps do not resolve.
_RESOLVED_ORDER = 0.85
# Multiples of the work of the user's own mesh. Up to the first, a first pilot counts as short;
# up to the second, the search for convergence is never given up.
_NEAR_USER_WORK, _FAR_FROM_USER_WORK = 4, 16
# While errors do not converge, a pilot may take this fraction of the time limit, in nominal
# seconds: 5 by default, so that a problem without a limit is refused while the user waits.
_PATIENCE = 1 / 4320
# Bounds that end the search even without a time limit: on the steps between outputs, or their
# multiple of the user's if that is more, and on the multiple of the user's lattice.
_MOST_STEPS, _MOST_STEP_FACTOR, _MOST_LATTICE = 2**26, 64, 2**12


class NoConvergence(RunError):
    """Finite differences between resolutions do not fall."""


class Refiner:
    """Chooses and runs the pilots that an ``ErrorModel`` records.

    Args:
        step_sensitivity: The fraction by which the difference between two lattices may change as
            the steps double, and still count as a lattice error alone.

    Attributes:
        short: Leave out pilots that would take more than about a second.
        unconfirmed: A pilot that was asked for has been left out.
    """

    def __init__(self, sampler: Sampler, goal: Goal, step_sensitivity: float = 0.3) -> None:
        self.sampler, self.goal = sampler, goal
        self.error_model = ErrorModel(sampler, goal.tolerance or _FIRST_TARGET)
        self.short, self.unconfirmed = True, False
        self._meshes = sampler.meshes
        self._step_sensitivity = step_sensitivity
        self._checked_rare_events, self._least_first_paths = False, 0
        self._finest_lattice = 1.0
        self._space_steps: dict[float, int] = {}

    def establish(self) -> bool:
        """Run the next of the pilots that every model of the errors needs."""
        error_model = self.error_model
        least = error_model.coarsest * (2 if self._meshes.refines_lattice else 1)
        self._finest_lattice = max(self._finest_lattice, least)
        lattice = error_model.coarsest
        while lattice <= self._finest_lattice:
            if self.refine_steps(lattice) or (
                lattice > error_model.coarsest and self._compare_lattices(lattice)
            ):
                return True
            lattice *= 2
        return (
            any(self.refine_steps(size) for size in error_model.lattices_with_step_errors())
            or self._check_rare_events()
        )

    def _check_rare_events(self) -> bool:
        """Look once, with many paths, at outputs that seem to be zero: they may be rare events."""
        error_model, sampler = self.error_model, self.sampler
        halving = (
            error_model.time_pilots(error_model.coarsest)[-1]
            if error_model.coarsest in error_model.lattices_with_step_errors()
            else None
        )
        if (
            self._checked_rare_events
            or halving is None
            or not sampler.stochastic
            or halving.alone.nonzero.all()
        ):
            return False
        self._checked_rare_events = True
        fine, coarse = halving.fine, halving.coarse
        paths = sampler.pilot_paths(
            fine, coarse, self._quick_paths(fine, coarse, _RARE_EVENT_PATHS)
        )
        if paths < LEAST_GROWTH * halving.paths or not self.allows(fine, coarse, paths, times=4):
            return False
        larger = sampler.pilot(fine, coarse, paths)
        found = larger.alone.nonzero & ~halving.alone.nonzero
        if found.any() and not larger.overflowed:
            # A pilot too small to meet the event would show no step error in it either.
            worst_ratio = np.max(larger.alone.noises[found] / larger.alone.sizes[found])
            self._least_first_paths = min(
                power_below(paths * (_RARE_EVENT_SIGNAL * worst_ratio) ** 2), paths
            )
            error_model.forget_smaller(self._least_first_paths)
        error_model.record(larger)
        return True

    def confirm(self, mesh: Mesh, *, checks_itself: bool) -> bool:
        """Run a pilot that the error of ``mesh`` relies on.

        A run that ``checks_itself``, by a pair with a coarser lattice, needs no step pilots there.
        """
        steps, lattice = mesh
        if self._meshes.refines_lattice and (
            self.refine_comparison_steps(steps) or self._extend_lattices(mesh)
        ):
            return True
        error_model = self.error_model
        if lattice > self.finest_trusted_lattice():
            self.unconfirmed = True
            return False
        if lattice not in error_model.lattices_with_step_errors():
            return not checks_itself and self.refine_steps(lattice, max(power_below(steps) // 2, 2))
        if steps <= error_model.time_pilots(lattice)[0].fine.steps and self.coarsen_steps(lattice):
            return True
        settled = all(curve.settled for curve in error_model.time_curves(lattice))
        # Without noise the main run is a pair, and so its own check.
        # A settled order is extrapolated over one more doubling.
        slack = (2 if settled else 1) * (1 if self.sampler.stochastic else 3)
        return self.refine_steps_to(lattice, steps / slack)

    # Time

    def refine_steps(self, lattice: float, start: int | None = None) -> bool:
        """Run a pilot with about twice the steps on a lattice, unless its errors converge."""
        error_model, user = self.error_model, self._meshes.user_mesh
        halvings, converging = (
            error_model.time_pilots(lattice),
            error_model.shows_convergence(lattice),
        )
        # Long steps can miss a brief event altogether, so the user's own steps are always tried.
        if converging and (
            lattice > error_model.coarsest
            or halvings[-1].fine.steps >= max(_FEWEST_STEPS_TRIED, user.steps)
        ):
            return False
        start = start or self._space_steps.get(lattice, 4) // 2
        steps = _above(halvings[-1].fine.steps) if halvings else start
        mesh = Mesh(
            max(steps, _STABILITY_MARGIN * power_below(error_model.unstable.get(lattice, 0))),
            lattice,
        )
        essential = not halvings and lattice <= 2 * error_model.coarsest
        if converging or (len(halvings) < 2 and lattice not in error_model.unstable):
            return self._run(mesh, mesh.halved, essential=essential)
        if (
            lattice < user.lattice
            and mesh.steps > _USELESS_LATTICE_STEPS * max(user.steps, 4)
            and not error_model.lattices_with_space_errors()
        ):
            error_model.drop_lattice(lattice)
            return True
        if self._out_of_patience(mesh, mesh.halved):
            self._refuse_steps(mesh)
        return self._run(mesh, mesh.halved, essential=essential, urgent=True)

    def refine_steps_to(self, lattice: float, steps: float) -> bool:
        """Run the next finer pilot on a lattice, if the finest so far has fewer than ``steps``."""
        top = self.error_model.time_pilots(lattice)[-1].fine.steps
        mesh = Mesh(_above(top), lattice)
        return top < steps and self._run(mesh, mesh.halved)

    def coarsen_steps(self, lattice: float) -> bool:
        """Run a pilot with half the fewest steps tried on a lattice, if that can be stable."""
        lowest = self.error_model.time_pilots(lattice)[0].fine.halved
        has_room = lowest.steps % 2 == 0 and self.error_model.is_stable(lowest.halved)
        return has_room and self._run(lowest, lowest.halved)

    def _refuse_steps(self, mesh: Mesh) -> NoReturn:
        reached = f"{self._meshes.steps(mesh)[0] // 2} steps between outputs"
        if len(self.error_model.time_pilots(mesh.lattice)) < 2:
            raise RunError(
                "The paths or observables become infinite or NaN with every step size tried, up to "
                f"{reached}. If the equation is only stiff, give more `steps` to start from."
            )
        failing = [not curve.converging for curve in self.error_model.time_curves(mesh.lattice)]
        subject = self.sampler.name_outputs(failing) if any(failing) else "The solution"
        raise NoConvergence(
            f"{subject} does not converge as the time step shrinks, up to {reached}: it may be "
            "chaotic or singular, or depend on the step itself. If it only needs more steps, give "
            "more `steps` to start from."
        )

    # Space

    def finest_trusted_lattice(self) -> float:
        """Return the finest lattice whose error can be trusted."""
        curves = self.error_model.space_curves()
        if not curves:
            return self.error_model.coarsest
        return self.error_model.lattices_with_space_errors()[-1] * (
            2 if all(c.settled for c in curves) else 1
        )

    def is_step_independent(self, lattice: float) -> bool:
        """Say whether the difference from half this lattice no longer depends on the time step."""
        error_model = self.error_model
        before, after = (pilot.level for pilot in error_model.space_pilots(lattice))
        noises = np.hypot(before.noises, after.noises)
        unchanged = (
            np.abs(after.signals - before.signals)
            <= self._step_sensitivity * after.signals + 2 * noises
        )
        negligible = error_model.target * NEGLIGIBLE_SHARE * error_model.scales.values
        small = np.maximum(after.signals, before.signals) < negligible
        # Modes that the steps do not resolve add nothing yet, which also looks converged. They
        # show as a step error that is still large, and of an order near 1/2.
        smooth = np.array(
            [
                (curve.measured_order or 0) > _RESOLVED_ORDER
                for curve in error_model.time_curves(lattice)
            ]
        )
        in_time = error_model.time_bias(*error_model.space_pilots(lattice)[-1].fine)
        resolved = smooth | (in_time <= np.maximum(after.signals, 5 * negligible))
        return bool(np.all(resolved & (unchanged | small)))

    def refine_comparison_steps(self, most_steps: float) -> bool:
        """Double the steps of a comparison of lattices that still depends on them."""
        for lattice in self.error_model.lattices_with_space_errors():
            steps = self.error_model.space_pilots(lattice)[-1].fine.steps
            if steps >= most_steps or self.is_step_independent(lattice):
                continue
            if self._run(Mesh(2 * steps, lattice), Mesh(2 * steps, lattice / 2)):
                self._space_steps[lattice] = 2 * steps
                return True
        return False

    def refine_lattice(self, most_steps: float, *, urgent: bool = False) -> bool:
        """Add a lattice twice as fine as any so far, for ``establish`` to measure."""
        finest = self._finest_lattice
        if finest not in self.error_model.lattices_with_space_errors():
            self.unconfirmed = True
            return False
        steps = self._space_steps[finest]
        growth = min(max(steps // self._space_steps.get(finest / 2, steps), 1), 4)
        steps = max(min(steps * growth, 2 * power_below(most_steps)), 4)
        fine = Mesh(
            max(steps, _STABILITY_MARGIN * power_below(self.error_model.unstable.get(finest, 0))),
            2 * finest,
        )
        curves = self.error_model.space_curves()
        if urgent and len(curves[0].counts) > 2 and self._out_of_patience(fine, fine.halved):
            self.refuse_lattice([not curve.converging for curve in curves])
        paths = self.first_paths(fine, fine.halved)
        if not self.allows(fine, fine.halved, paths, times=3, urgent=urgent):
            self.unconfirmed = True
            return False
        self._finest_lattice, self._space_steps[fine.lattice] = fine.lattice, fine.steps
        return True

    def refuse_lattice(self, outputs: Sequence[bool]) -> NoReturn:
        """Say that some outputs have no limit as the lattice is refined."""
        sites = self._meshes.sites(self.error_model.lattices_with_space_errors()[-1])[0]
        raise NoConvergence(
            f"{self.sampler.name_outputs(outputs)} does not converge as the lattice is refined, up "
            f"to {'×'.join(map(str, sites))} sites. With white noise it may have no continuum "
            "limit. Give fixed_lattice=True (--fixed-lattice) to keep your lattice, or more "
            "`points` to start from."
        )

    def _extend_lattices(self, mesh: Mesh) -> bool:
        """Refine the lattice until it converges, up to the user's and that of ``mesh``."""
        converging = all(curve.converging for curve in self.error_model.space_curves())
        covers_user = self._finest_lattice >= self._meshes.user_lattice
        if converging and covers_user and self.finest_trusted_lattice() >= mesh.lattice:
            self.unconfirmed |= (
                self._finest_lattice not in self.error_model.lattices_with_space_errors()
            )
            return False
        return self.refine_lattice(mesh.steps, urgent=covers_user and not converging)

    def _compare_lattices(self, lattice: float) -> bool:
        """Compare a lattice with half its size, at two step sizes that both can take."""
        error_model = self.error_model
        if lattice not in error_model.lattices_with_step_errors():
            return False
        if not error_model.space_pilots(lattice):
            # The finest pilot shows convergence, so both of its step sizes can be trusted.
            self._space_steps[lattice] = power_below(
                error_model.time_pilots(lattice)[-1].fine.steps
            )
        overflow = max(error_model.unstable.get(size, 0) for size in (lattice, lattice / 2))
        steps = self._space_steps[lattice] = max(
            self._space_steps[lattice], _STABILITY_MARGIN * power_below(overflow)
        )
        for fine in (Mesh(steps // 2, lattice), Mesh(steps, lattice)):
            coarse = Mesh(fine.steps, lattice / 2)
            if not error_model.latest(fine, coarse):
                return self._run(
                    fine, coarse, essential=not error_model.lattices_with_space_errors()
                )
        return self.refine_steps_to(lattice, steps)

    # Costs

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
        return _NEGLIGIBLE_EFFORT / padding

    def first_paths(self, fine: Mesh, coarse: Mesh | None) -> int:
        """Return the paths of the first pilot of a mesh or pair."""
        affordable = min(
            self.negligible_work(fine, coarse),
            self.work_left() * _FIRST_PILOT_SHARE if self.goal.budget else math.inf,
        )
        paths = min(power_below(affordable / self._meshes.work(fine, coarse)), _MOST_FIRST_PATHS)
        paths = max(paths, self._quick_paths(fine, coarse, self._least_first_paths))
        return self.sampler.pilot_paths(fine, coarse, paths)

    def _quick_paths(self, fine: Mesh, coarse: Mesh | None, most: int) -> int:
        """Return up to ``most`` paths, for a run of a small part of a second."""
        if not most:
            return 0
        share = self.sampler.short_effort * _QUICK_SHARE / self.sampler.effort(fine, coarse, most)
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
        if goal.seconds is not None:
            seconds = times * sampler.seconds_for(fine, coarse, paths)
            return sampler.clock.elapsed + seconds <= _BUDGET_SHARE * goal.seconds
        may_be_long = not (self.short or urgent)
        if may_be_long and times * self.limited_seconds(fine, coarse, paths) > goal.time_limit:
            return False
        work = times * paths * self._meshes.work(fine, coarse)
        return sampler.work + work <= _BUDGET_SHARE * (goal.budget or math.inf)

    def _out_of_patience(self, fine: Mesh, coarse: Mesh) -> bool:
        """Say, from counts of work alone, whether to give up on errors that do not converge."""
        sampler, meshes = self.sampler, self._meshes
        if (
            fine.steps > max(_MOST_STEPS, _MOST_STEP_FACTOR * meshes.user_steps)
            or fine.lattice > _MOST_LATTICE * meshes.user_lattice
        ):
            return True
        needed = sampler.nominal_seconds(fine, coarse, self.first_paths(fine, coarse))
        far = meshes.work(fine) > _FAR_FROM_USER_WORK * meshes.work(meshes.user_mesh)
        patience = _PATIENCE * self.goal.time_limit
        return far and needed > patience and sampler.nominal_elapsed > patience / 2

    def _run(
        self, fine: Mesh, coarse: Mesh, *, essential: bool = False, urgent: bool = False
    ) -> bool:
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


def _above(steps: int) -> int:
    """Return the next power of two that is far enough above ``steps`` to show an order."""
    return 2 ** math.ceil(math.log2(LEAST_RATIO * steps))
