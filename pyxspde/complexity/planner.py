"""Which pilots to run: plan with what is known, then measure whatever that plan relies on.

Each round runs a few pilots that are at most a few times larger than the last, so a plan made from
poor knowledge never costs much. Every decision is made from work counts, or from timings that the
runner remembers, so a resumed solve retraces its steps.
"""

import math

import attrs
import numpy as np

from pyxspde.complexity.design import Aim, Design, Search
from pyxspde.complexity.goal import Goal
from pyxspde.complexity.laws import Laws, kind_of
from pyxspde.complexity.meshes import Mesh
from pyxspde.complexity.sampler import SCRAMBLES, Pilot, Sampler
from pyxspde.complexity.shares import coverage
from pyxspde.complexity.survey import Survey
from pyxspde.errors import InputError, RunError

# Shares of the main run's work for pilots that only improve the plan: by purpose, and for any one.
_SHARES = {"sampling": 0.11, "bias": 0.06}
_SINGLE_SHARE = 0.02
# Work too small to be worth saving.
_TRIFLE = 1e6
# The most of a budget that pilots may take.
_BUDGET_SHARE = 0.4
# A difference is known well enough within this fraction of itself, or of the target.
_PRECISION, _PRECISION_OF_TARGET = 0.05, 0.02
# While errors do not converge, a pilot may take this fraction of the time limit: 5 s by default.
_PATIENCE = 1 / 4320
_MOST_STEPS, _MOST_LATTICE = 2**26, 2**12


class Planner:
    """Runs pilots until the best design rests on measurements.

    Attributes:
        unconfirmed: A pilot that the last design needed was too long, or beyond the budget.
        unreachable: No mesh is predicted to reach the tolerance.
    """

    def __init__(self, sampler: Sampler, goal: Goal) -> None:
        self.sampler, self.goal = sampler, goal
        self.survey = Survey(sampler, goal.tolerance or 1e-3)
        self.unconfirmed = self.unreachable = False
        self._meshes = sampler.meshes
        self._short = True
        self._spent = dict.fromkeys(_SHARES, 0)
        self._finest_lattice = 2.0 if self._meshes.refines_lattice else 1.0
        self._space_steps: dict[float, int] = {}

    def settle(self, *, short: bool) -> Design:
        """Return the best design. With ``short``, leave out pilots of more than about a second."""
        self._short = short
        while True:
            self.unconfirmed = False
            if self._establish():
                continue
            laws = Laws(self.survey)
            design = self._design(laws)
            self.survey.target = self.goal.tolerance or design.error
            # Cheap pilots go first: they often show that a dear one is not needed.
            improved = self._measure_sampling(design, laws)
            improved |= self._sharpen(design, laws)
            if not (self._confirm(design) or improved):
                return design

    def work_left(self) -> float:
        """Return the work that the budget still allows."""
        if self.goal.seconds is not None:
            return self.sampler.clock.work_within(self.goal.seconds)
        return (self.goal.budget or math.inf) - self.sampler.work

    def seconds_for(self, design: Design) -> float:
        """Return the time that a design is expected to take."""
        if self.unreachable:
            return math.inf
        return sum(
            self.sampler.seconds_for(
                fine, coarse, paths * law.cost / self._meshes.work(fine, coarse)
            )
            for (fine, coarse), law, paths in zip(
                design.levels, design.laws, design.paths, strict=True
            )
        )

    def _design(self, laws: Laws) -> Design:
        survey = self.survey
        rung = survey.time_rungs(survey.timed_lattices()[-1])[-1]
        groups = SCRAMBLES if self.sampler.quasi else 8 * SCRAMBLES
        factor = coverage(rung.alone.noises / survey.scales.values, groups)
        aim = Aim(self.goal.tolerance, self.work_left(), factor)
        self.unreachable = False
        multilevel = self.goal.multilevel and not self.sampler.bar_to_levels
        while (design := Search(survey, laws, aim).best(multilevel)) is None:
            if aim.tolerance is None or aim.tolerance == math.inf:
                raise RunError("The pilots gave no finite estimate of the error at any step size.")
            # A looser tolerance still shows which pilots to run next.
            self.unreachable, aim = True, attrs.evolve(aim, tolerance=1e3 * aim.tolerance)
        return design

    # Pilots without which there is no error model

    def _establish(self) -> bool:
        lattice = self.survey.coarsest
        self._finest_lattice = max(
            self._finest_lattice, lattice * (1 + self._meshes.refines_lattice)
        )
        while lattice <= self._finest_lattice:
            if self._climb(lattice) or (lattice > self.survey.coarsest and self._halve(lattice)):
                return True
            lattice *= 2
        return any(self._climb(size) for size in self.survey.timed_lattices())

    def _climb(self, lattice: float, start: int | None = None) -> bool:
        """Add a rung to a lattice's ladder of steps, unless it already shows convergence."""
        survey, user = self.survey, self._meshes.user_mesh
        rungs = survey.time_rungs(lattice)
        converging = len(rungs) > 1 and all(c.converging for c in survey.time_curves(lattice))
        # Long steps can miss a brief event altogether, so the user's own steps are always tried.
        if converging and (lattice > survey.coarsest or rungs[-1].fine.steps >= max(8, user.steps)):
            return False
        steps = (
            2 * rungs[-1].fine.steps if rungs else start or self._space_steps.get(lattice, 4) // 2
        )
        mesh = Mesh(max(steps, 4 * survey.unstable.get(lattice, 0)), lattice)
        if converging or (len(rungs) < 2 and lattice not in survey.unstable):
            return self._require(
                mesh, mesh.halved, essential=not rungs and lattice <= 2 * survey.coarsest
            )
        if lattice < user.lattice and mesh.steps > 32 * max(user.steps, 4):
            survey.drop_lattice(lattice)
            return True
        if self._out_of_patience(mesh, mesh.halved):
            raise RunError(self._why_not_in_time(mesh, has_rungs=len(rungs) > 1))
        return self._require(
            mesh, mesh.halved, essential=not rungs and lattice <= 2 * survey.coarsest, urgent=True
        )

    def _halve(self, lattice: float) -> bool:
        """Compare a lattice with half its size, at two step sizes that both can take."""
        survey = self.survey
        if lattice not in survey.timed_lattices():
            return False
        overflow = max(survey.unstable.get(size, 0) for size in (lattice, lattice / 2))
        steps = self._space_steps[lattice] = max(self._space_steps.get(lattice, 4), 4 * overflow)
        for fine in (Mesh(steps // 2, lattice), Mesh(steps, lattice)):
            coarse = Mesh(fine.steps, lattice / 2)
            if not survey.latest(fine, coarse):
                return self._require(fine, coarse, essential=not survey.spaced_lattices())
        return self._reach(lattice, steps)

    def _out_of_patience(self, fine: Mesh, coarse: Mesh) -> bool:
        seconds = self.sampler.seconds_for(fine, coarse, self._first_paths(fine, coarse))
        far = self._meshes.work(fine) > 16 * self._meshes.work(self._meshes.user_mesh)
        endless = (
            fine.steps > _MOST_STEPS or fine.lattice > _MOST_LATTICE * self._meshes.user_lattice
        )
        return endless or (far and seconds > _PATIENCE * self.goal.time_limit)

    def _why_not_in_time(self, mesh: Mesh, has_rungs: bool) -> str:
        reached = f"{self._meshes.steps(mesh)[0] // 2} steps between outputs"
        if not has_rungs:
            return (
                f"The paths or observables become infinite or NaN with every step size tried, up to "
                f"{reached}. If the equation is only stiff, give more `steps` to start from."
            )
        curves = self.survey.time_curves(mesh.lattice)
        labels = self.sampler.name_outputs([not curve.converging for curve in curves])
        return (
            f"{labels} does not converge as the time step shrinks, up to {reached}: the solution "
            "may be chaotic or singular, or depend on the step itself. If it only needs more steps, "
            "give more `steps` to start from."
        )

    # Pilots that check the errors on which a design relies

    def _confirm(self, design: Design) -> bool:
        steps, lattice = design.finest
        if self._meshes.refines_lattice and (self._steady(design) or self._widen(design)):
            return True
        survey = self.survey
        if lattice > self._lattice_reach():
            self.unconfirmed = True
            return False
        if lattice not in survey.timed_lattices():
            # The finest level of a multilevel run is its own check.
            if kind_of(*design.levels[-1]) == "both":
                return False
            return self._climb(lattice, start=max(2 ** math.floor(math.log2(steps)) // 2, 2))
        lowest = survey.time_rungs(lattice)[0].coarse
        assert lowest is not None
        wants_fewer = steps <= 2 * lowest.steps and lowest.steps > 1
        if wants_fewer and survey.is_stable(lowest.halved):
            return self._require(lowest, lowest.halved)
        settled = all(curve.settled for curve in survey.time_curves(lattice))
        # Without noise the main run is a pair, and so its own check.
        slack = (2 if settled else 1) * (1 if self.sampler.stochastic else 3)
        return self._reach(lattice, steps / slack)

    def _reach(self, lattice: float, steps: float) -> bool:
        top = self.survey.time_rungs(lattice)[-1].fine
        doubled = 2 ** math.ceil(math.log2(1.4 * top.steps))
        return top.steps < steps and self._require(
            Mesh(doubled, lattice), Mesh(doubled // 2, lattice)
        )

    def _steady(self, design: Design) -> bool:
        """Double the steps of a lattice comparison that still depends on them."""
        survey = self.survey
        for lattice in survey.spaced_lattices():
            before, after = survey.space_pilots(lattice)
            sizes, noises = after.level.signals, np.hypot(before.level.noises, after.level.noises)
            steady = np.abs(sizes - before.level.signals) <= 0.3 * sizes + 2 * noises
            # A time order near 1/2 is the sign of modes that the steps do not resolve.
            smooth = [(c.measured_order or 1) > 0.85 for c in survey.time_curves(lattice)]
            small = (
                np.maximum(sizes, before.level.signals) < survey.target / 50 * survey.scales.values
            )
            if after.fine.steps >= design.finest.steps or np.all(np.where(small, smooth, steady)):
                continue
            fine = Mesh(2 * after.fine.steps, lattice)
            if self._require(fine, Mesh(fine.steps, lattice / 2)):
                self._space_steps[lattice] = fine.steps
                return True
        return False

    def _widen(self, design: Design) -> bool:
        """Double the finest lattice, until it covers the user's and the design's, and converges."""
        survey, finest = self.survey, self._finest_lattice
        curves = survey.space_curves()
        converging = all(curve.converging for curve in curves)
        covered = (
            finest >= self._meshes.user_lattice and self._lattice_reach() >= design.finest.lattice
        )
        if (converging and covered) or finest not in survey.spaced_lattices():
            self.unconfirmed |= finest not in survey.spaced_lattices()
            return False
        steps = self._space_steps[finest]
        growth = min(steps // self._space_steps.get(finest / 2, steps) or 1, 4)
        steps = max(min(steps * growth, 2 ** math.ceil(math.log2(design.finest.steps))), 4)
        fine = Mesh(max(steps, 4 * survey.unstable.get(finest, 0)), 2 * finest)
        in_doubt = not converging and finest >= self._meshes.user_lattice
        if (
            in_doubt
            and len(survey.spaced_lattices()) > 1
            and self._out_of_patience(fine, fine.halved)
        ):
            labels = self.sampler.name_outputs([not curve.converging for curve in curves])
            raise RunError(
                f"{labels} does not converge as the lattice is refined, up to "
                f"{'×'.join(map(str, self._meshes.sites(finest)[0]))} sites. With white noise it may "
                "have no continuum limit. Give fixed_lattice=True (--fixed-lattice) to keep your "
                "lattice, or more `points` to start from."
            )
        if not self._allows(fine, fine.halved, self._first_paths(fine, fine.halved), 3, in_doubt):
            self.unconfirmed = True
            return False
        self._finest_lattice, self._space_steps[fine.lattice] = fine.lattice, fine.steps
        return True

    def _lattice_reach(self) -> float:
        curves = self.survey.space_curves()
        if not curves:
            return self.survey.coarsest
        return self.survey.spaced_lattices()[-1] * (2 if all(c.settled for c in curves) else 1)

    # Pilots that only make the plan better

    def _measure_sampling(self, design: Design, laws: Laws) -> bool:
        """Grow each level's pilot towards a small fraction of that level."""
        survey, quasi, ran = self.survey, self.sampler.quasi, False
        for (fine, coarse), wanted in zip(design.levels, design.paths, strict=True):
            top = survey.time_rungs(survey.nearest_timed(fine.lattice))[-1].fine
            if not self.sampler.stochastic or fine.lattice > self._lattice_reach():
                break
            if fine.steps > 2 * top.steps:
                break
            pilot, stands_in = laws.nearest(fine, coarse)
            if pilot and stands_in:
                # The order of Sobol points has to be measured close to where it will be used.
                paths = min(16 * pilot.paths, _power_below(wanted / (14 if quasi else 64)))
                if paths >= 4 * pilot.paths and (quasi or not coarse or pilot.paths < 1000):
                    long = quasi and wanted > 64 * pilot.paths
                    ran |= self._offer(design, pilot.fine, pilot.coarse, paths, "sampling", long)
            elif wanted >= 4 * self.sampler.least_paths(fine, coarse):
                paths = min(self._first_paths(fine, coarse), _power_below(wanted / 4))
                ran |= self._offer(design, fine, coarse, paths, "sampling", long=True)
        return ran

    def _sharpen(self, design: Design, laws: Laws) -> bool:
        """Run again, with more paths, the differences whose noise blurs the design's error."""
        survey, (steps, lattice) = self.survey, design.finest
        rungs = survey.time_rungs(survey.nearest_timed(lattice))
        pilots = rungs[max(sum(rung.fine.steps < steps for rung in rungs) - 4, 0) :]
        for size in survey.spaced_lattices():
            if size >= min(lattice, survey.spaced_lattices()[-1]) / 4:
                pilots += survey.space_pilots(size)
        allowance = _SINGLE_SHARE * design.work
        if self.sampler.quasi:
            # Until its order is known, the work of a Sobol run is much overestimated.
            known = [laws.nearest(*level)[0] for level in design.levels]
            allowance = min(
                allowance, sum(x.paths * self._meshes.work(x.fine, x.coarse) for x in known if x)
            )
        ran = False
        for pilot in pilots:
            affordable = (allowance + self._trifle()) / self._meshes.work(pilot.fine, pilot.coarse)
            growth = min(2 * self._shortfall(pilot) ** (1.5 if self.sampler.quasi else 2), 16)
            paths = _power_below(min(growth * pilot.paths, affordable))
            if paths >= 4 * pilot.paths:
                ran |= self._offer(design, pilot.fine, pilot.coarse, paths, "bias", long=True)
        return ran

    def _shortfall(self, pilot: Pilot) -> float:
        scales, level = self.survey.scales.values, pilot.level
        if np.any(level.noises > scales):
            return 0.0  # Paths ran wild, and more of them would show nothing.
        wanted = np.maximum(
            _PRECISION * level.signals, _PRECISION_OF_TARGET * self.survey.target * scales
        )
        return float(np.max(level.noises / np.maximum(wanted, 1e-300)))

    # Running

    def _first_paths(self, fine: Mesh, coarse: Mesh | None) -> int:
        affordable = min(_TRIFLE, self.work_left() / 50) if self.goal.budget else _TRIFLE
        paths = min(_power_below(affordable / self._meshes.work(fine, coarse)), 256)
        return self.sampler.pilot_paths(fine, coarse, paths)

    def _trifle(self) -> float:
        return _TRIFLE if self.goal.tolerance else 0.0

    def _require(
        self, fine: Mesh, coarse: Mesh, essential: bool = False, urgent: bool = False
    ) -> bool:
        paths = self._first_paths(fine, coarse)
        work = paths * self._meshes.work(fine, coarse)
        if essential and self.goal.budget and work > self.work_left():
            raise InputError(
                f"budget={self.goal.budget:g} is too small: the first pilots alone take more than "
                f"{self.sampler.work + work:.3g} path-site-steps. Give a larger one, or fewer points."
            )
        if not essential and not self._allows(fine, coarse, paths, urgent=urgent):
            self.unconfirmed = True
            return False
        self.survey.run(fine, coarse, paths)
        return True

    def _offer(
        self, design: Design, fine: Mesh, coarse: Mesh | None, paths: int, purpose: str, long: bool
    ) -> bool:
        paths = self.sampler.pilot_paths(fine, coarse, paths)
        work = paths * self._meshes.work(fine, coarse)
        if (
            self._spent[purpose] + work > _SHARES[purpose] * design.work + 2 * self._trifle()
            or not (long or self.sampler.is_short(fine, coarse, paths))
            or not self._allows(fine, coarse, paths)
            or not all(self.survey.is_stable(mesh) for mesh in (fine, coarse) if mesh)
        ):
            return False
        self._spent[purpose] += work
        self.survey.run(fine, coarse, paths)
        return True

    def _allows(
        self, fine: Mesh, coarse: Mesh | None, paths: int, times: int = 1, urgent: bool = False
    ) -> bool:
        # A pilot of the user's own size cannot be too long for them.
        familiar = self._meshes.work(fine) <= 4 * self._meshes.work(self._meshes.user_mesh)
        familiar &= paths <= self._first_paths(fine, coarse)
        if self._short and not (urgent or familiar or self.sampler.is_short(fine, coarse, paths)):
            return False
        if self.goal.seconds is not None:
            seconds = times * self.sampler.seconds_for(fine, coarse, paths)
            return self.sampler.clock.elapsed + seconds <= _BUDGET_SHARE * self.goal.seconds
        if not urgent and self.sampler.seconds_for(fine, coarse, paths) > self.goal.time_limit / 2:
            return False
        work = times * paths * self._meshes.work(fine, coarse)
        return self.sampler.work + work <= _BUDGET_SHARE * (self.goal.budget or math.inf)


def _power_below(value: float) -> int:
    return 2 ** math.floor(math.log2(min(value, 2.0**100))) if value >= 1 else 1
