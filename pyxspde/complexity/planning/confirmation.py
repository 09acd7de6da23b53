"""Checking a design against runs that do not share the pilots' blind spots.

The pilots all have 2ⁿ steps and one method, and their errors are extrapolated. So the chosen mesh
is run once beside one with a prime multiple of its steps, on the same noise. That measures most of
its step error directly, whatever the order, and meets a periodic drive at other phases. An equation
that is converted between calculi is also run, on that noise, by a method that takes it as it is,
and one with a fast decay in ``linear`` by an exponential method.

A method that replaces the default may be stable at steps that resolve less than the default needed.
It then damps a fast mode at all of them alike, so its finer mesh is one that the default resolved.
"""

import math
from functools import cached_property

import attrs
import numpy as np

from pyxspde.complexity.pilots.allowance import LEAST_GROWTH, Allowance, power_below
from pyxspde.complexity.pilots.error_model import ErrorModel
from pyxspde.complexity.pilots.level_sample import LevelSample, Pilot
from pyxspde.complexity.pilots.meshes import Mesh
from pyxspde.complexity.pilots.normalisation import EstimateSizes
from pyxspde.complexity.pilots.richardson import SIGNIFICANT
from pyxspde.complexity.pilots.sampler import Sampler
from pyxspde.complexity.pilots.step_refinement import STABILITY_MARGIN
from pyxspde.complexity.planning.method_choice import may_lose_force, reference_methods
from pyxspde.complexity.planning.search import Design
from pyxspde.errors import InputError, RunError

# All constants here are tuned, unless marked as derived.
# The factors on the steps, by preference: primes that calendars and round numbers seldom hold.
_FACTORS = (11, 5)
# From this many steps on the smaller factor serves, since a drive would need so many periods.
_MANY_STEPS = 64
# The engine verifies a whole coarse step on NumPy, so no check has a larger factor. A mode that the
# finer mesh just resolves is still almost wholly damped on the coarser.
_LARGEST_FACTOR = 65
# Checks may take this share of a solve's effort, or else this share of about a second.
_SHARE, _SHORT_SHARE = 0.12, 0.4
# A mesh that is chosen after that is spent still gets this share of a second.
_LEAST_SHORT_SHARE = 0.1
# With a budget they take only this share, since it is lost to the main run.
_BUDGET_SHARE = 0.04
# The noise that a check aims at, and the excess that it overlooks, as shares of the target.
_PRECISION, _OVERLOOKED = 0.1, 0.05
# Derived (the rule of three): with this many paths over the target, what none of them shows adds
# less than a third of it.
_PATHS_BY_TARGET = 9
# So many paths say well enough how many more are needed.
_FIRST_PATHS = 1024
# A change of this multiple of the prediction means that the pilots were blind, not just inexact.
_BLIND = 5
# The order of what is left of each method's error, when two are compared: the lowest usual one.
_CAUTIOUS_ORDER = 0.5
# At small steps two methods differ little on the same noise, so these paths and counted seconds
# compare their limits.
_LIMIT_PATHS, _LIMIT_SECONDS = 256, 0.15
# If their gap is noisier than this share of the target, they are compared again at these steps,
# with up to this many paths.
_OVERLOOKED_NOISE, _FEW_STEPS, _MOST_COMPARED_PATHS = 0.3, 32, 2**16


@attrs.frozen(eq=False)
class _Check:
    """A mesh against a finer one, and the same with the reference method if there is one.

    Attributes:
        gap: The difference between the two methods on the finer mesh.
    """

    own: Pilot
    reference: Pilot | None = None
    gap: EstimateSizes | None = None


class Confirmation:
    """Runs the checks of a design, and corrects the error model where they contradict it.

    Attributes:
        reference_methods: More credible methods to compare with, if there are any.
        disagreement: By output, how far the limits of the two methods lie apart, if they do.
        resolved: The pilots of the default method, if these methods replace it.
        least_resolving: Steps that a check must reach, whatever the default showed.
        default_steps: The steps that the default method would take, until they have been tried.
        work: The path-site-steps that checks have taken.
    """

    def __init__(self, allowance: Allowance) -> None:
        self._allowance, self._error_model = allowance, allowance.error_model
        self._sampler = allowance.sampler
        self.reference_methods = reference_methods(self._sampler)
        self.disagreement = np.zeros(self._sampler.outputs)
        self._checks: dict[Mesh, _Check] = {}
        self.work, self._spent = 0, 0.0
        self.resolved: ErrorModel | None = None
        self.least_resolving, self.default_steps, self._has_compared = 0.0, 0, False

    @cached_property
    def reference(self) -> Sampler | None:
        """The problem with the reference methods, if the engine accepts that."""
        try:
            methods = self.reference_methods
            return self._sampler.with_methods(methods) if methods else None
        except InputError:
            return None

    def contradicts(self, design: Design) -> bool:
        """Check a design, and say whether the plan has to be made again."""
        spent = self._spent
        self._compare_limits()
        while not self.disagreement.any() and (
            request := self._resolving_request(design) or self._next_request(design)
        ):
            check = self._checks[request[1]] = self._run(*request)
            self._compare_methods(check)
            if not self.disagreement.any() and self._corrects_step_error(check.own, design.finest):
                if request[1].steps < self._resolving_steps(request[1].lattice):
                    raise RunError("The method damps what the default resolves.")
                return True
        self._compare_with_more_paths(design)
        return self._spent > spent and not self._allowance.goal.tolerance

    def _compare_limits(self) -> None:
        """Run a method beside the default that it replaces, at steps that suit the default.

        At the method's own steps, the error of the default would hide a wrong limit.
        """
        sampler, lattice = self._sampler, self._error_model.coarsest
        wanted, self.default_steps = self.default_steps, 0
        if not (wanted and self.reference):
            return
        paths = sampler.pilot_paths(Mesh(2, lattice), Mesh(1, lattice), _LIMIT_PATHS)
        each = sampler.costs.seconds(Mesh(2, lattice), Mesh(1, lattice), paths) / 2
        fine = Mesh(max(power_below(min(2 * wanted, _LIMIT_SECONDS / each)), 2), lattice)
        is_stable = fine.steps >= self._resolving_steps(lattice)
        if is_stable and self._error_model.is_stable(fine.halved):
            self._compare_methods(self._run(fine, fine.halved, paths))

    def _compare_with_more_paths(self, design: Design) -> None:
        """Compare the methods at longer steps, once, if small ones left too few paths for it."""
        sampler, error_model = self._sampler, self._error_model
        noises = [error_model.scales.worst(x.gap.noises) for x in self._checks.values() if x.gap]
        is_precise = min(noises, default=math.inf) <= _OVERLOOKED_NOISE * error_model.target
        is_done = self._has_compared or is_precise or self.disagreement.any()
        if is_done or not (
            self.reference and sampler.stochastic and self._allowance.goal.tolerance
        ):
            return
        lattice = error_model.coarsest
        stable = STABILITY_MARGIN * error_model.unstable.get(lattice, 0)
        mesh = Mesh(math.ceil(max(_FEW_STEPS, stable, self._resolving_steps(lattice))), lattice)
        if design.finest.steps <= 2 * mesh.steps:
            return
        self._has_compared = True
        fine, most = Mesh(_FACTORS[0] * mesh.steps, lattice), _MOST_COMPARED_PATHS
        share = _SHORT_SHARE * sampler.short_effort / (2 * sampler.effort(fine, mesh, most))
        paths = sampler.pilot_paths(fine, mesh, most * min(share, 1))
        if self._allowance.allows(fine, mesh, paths, times=2):
            self._compare_methods(self._run(fine, mesh, paths))

    def _factors(self, mesh: Mesh) -> tuple[int, ...]:
        """Return the factors on the steps of a mesh for its check, by preference."""
        usual = _FACTORS[mesh.steps >= _MANY_STEPS :]
        needed = math.ceil(self._resolving_steps(mesh.lattice) / mesh.steps)
        return (needed | 1,) if usual[-1] < needed <= _LARGEST_FACTOR else usual

    def _resolving_steps(self, lattice: float) -> float:
        """Return steps at which the default method is stable, if it is not at all of them."""
        known = self.resolved
        if known is None or not known.unstable:
            return self.least_resolving
        nearest = known.nearest_with_step_errors(lattice)
        steps = STABILITY_MARGIN * known.unstable.get(nearest, 0)
        return max(steps * max(lattice / nearest, 1) ** known.step_growth(), self.least_resolving)

    def _resolving_request(self, design: Design) -> tuple[Mesh, Mesh, int] | None:
        """Return the check of steps that the default could not take. It cannot be left out."""
        steps, lattice = design.finest
        resolving = self._resolving_steps(lattice)
        mesh = Mesh(max(steps, math.ceil(resolving / _LARGEST_FACTOR)), lattice)
        if mesh in self._checks or steps >= resolving:
            return None
        fine = Mesh(self._factors(mesh)[-1] * mesh.steps, mesh.lattice)
        paths = self._sampler.pilot_paths(fine, mesh, self._paths_wanted(design, None))
        if self.least_resolving and self._allowance.reason_to_stop(fine, mesh, paths=paths):
            raise RunError("The method may damp what no affordable step resolves.")
        return fine, mesh, paths

    def _next_request(self, design: Design) -> tuple[Mesh, Mesh, int] | None:
        """Return the finest check that is affordable and not yet precise enough."""
        sampler, error_model = self._sampler, self._error_model
        effort, runs = self._effort_left(design), 2 if self.reference else 1
        # A pilot's mesh shows a blind spot too, if the design's own costs too much.
        coarser = [
            pilot.fine
            for lattice in error_model.lattices_with_step_errors()
            for pilot in error_model.time_pilots(lattice)
            if pilot.fine.steps <= design.finest.steps and lattice <= design.finest.lattice
        ]
        for mesh in [design.finest, *sorted(coarser, key=sampler.meshes.work, reverse=True)]:
            known = self._checks.get(mesh)
            if known is None and self._checks and mesh != design.finest:
                continue
            wanted = self._paths_wanted(design, known)
            for factor in self._factors(mesh):
                fine = Mesh(factor * mesh.steps, mesh.lattice)
                paths = sampler.pilot_paths(fine, mesh, wanted)
                least = sampler.pilot_paths(fine, mesh, 0)
                while paths > least and not self._fits(fine, mesh, paths, runs, effort):
                    paths = min(sampler.pilot_paths(fine, mesh, paths * 0.7), paths - 1)
                paths = sampler.pilot_paths(fine, mesh, paths)
                if known and paths < LEAST_GROWTH * known.own.paths:
                    return None
                if self._fits(fine, mesh, paths, runs, effort):
                    return fine, mesh, paths
        return None

    def _effort_left(self, design: Design) -> float:
        sampler = self._sampler
        levels = zip(design.levels, design.paths, strict=True)
        whole = sampler.clock.effort + sum(sampler.effort(*level, n) for level, n in levels)
        if not self._allowance.goal.tolerance:
            return _BUDGET_SHARE * whole - self._spent
        long = 0.0 if self._allowance.short else _SHARE * whole - self._spent
        short = sampler.short_effort
        return max(long, _SHORT_SHARE * short - self._spent, _LEAST_SHORT_SHARE * short)

    def _fits(self, fine: Mesh, coarse: Mesh, paths: int, runs: int, effort: float) -> bool:
        return runs * self._sampler.effort(fine, coarse, paths) <= effort and (
            self._allowance.allows(fine, coarse, paths, times=runs)
        )

    def _paths_wanted(self, design: Design, known: _Check | None) -> float:
        error_model, most = self._error_model, design.paths[0]
        if known is None:
            wanted = max(_PATHS_BY_TARGET / max(error_model.target, 1e-300), _FIRST_PATHS)
            return min(wanted, most / LEAST_GROWTH)
        noises = np.maximum(known.own.level.noises, known.gap.noises if known.gap else 0)
        excess = error_model.scales.worst(noises) / (_PRECISION * error_model.target)
        if known.own.overflowed or not excess > 1:
            return 0
        return min(known.own.paths * max(min(excess, 1e3) ** 2, LEAST_GROWTH), LEAST_GROWTH * most)

    def _run(self, fine: Mesh, coarse: Mesh, paths: int) -> _Check:
        sampler = self._sampler
        work, before = sampler.work, sampler.clock.effort
        size, count = sampler.divide(fine, coarse, paths, pilot=True)
        sample = LevelSample(sampler, fine, coarse, size)
        sample.add(count)
        check = _Check(sample.summarise())
        if self.reference and not check.own.overflowed:
            other = LevelSample(self.reference, fine, coarse, size, stream=sample.stream)
            other.add(count)
            if self.resolved and other.overflowed() == fine:
                raise RunError("The method may step over a blow-up that the default meets.")
            if not other.overflowed():
                check = _Check(check.own, other.summarise(), sample.minus(other))
        self.work += sampler.work - work
        self._spent += sampler.clock.effort - before
        return check

    def _corrects_step_error(self, pilot: Pilot, chosen: Mesh) -> bool:
        """Compare the change to the finer mesh with what the pilots predicted."""
        error_model, mesh, change = self._error_model, pilot.coarse, pilot.level
        assert mesh is not None
        if pilot.overflowed:
            error_model.reject(pilot.overflowed)
            return True
        predicted = error_model.time_bias(*mesh)
        allowed = error_model.target * error_model.scales.values
        surely = change.signals - SIGNIFICANT * change.noises
        is_unresolved = chosen.steps < mesh.steps < self._resolving_steps(mesh.lattice)
        limit = error_model.time_bias(*chosen) + _OVERLOOKED * allowed
        if is_unresolved and np.any(surely > limit):
            return True
        if np.any(surely > _BLIND * predicted + allowed):
            # All the pilots agreed with this mesh, so they are as wrong as it is.
            steps = max(error_model.time_pilots(error_model.coarsest)[-1].fine.steps, chosen.steps)
            for lattice in {*error_model.lattices_with_step_errors(), chosen.lattice}:
                error_model.reject(Mesh(steps, lattice))
            self._checks.clear()
            return True
        curves = error_model.time_curves(error_model.nearest_with_step_errors(mesh.lattice))
        orders = np.array([curve.order for curve in curves])
        # If the error is c N⁻ⁿ, a factor f on the steps removes the part 1 - f⁻ⁿ of it.
        removed = 1 - (pilot.fine.steps / mesh.steps) ** -orders
        is_larger = (surely > 0) & (change.signals / removed > predicted + _OVERLOOKED * allowed)
        if mesh != chosen or not is_larger.any():
            return False
        errors = is_larger * change.signals / removed
        error_model.record_step_error(mesh, errors, np.minimum(orders, 1))
        return True

    def _compare_methods(self, check: _Check) -> None:
        """Look for a gap between the methods that their remaining step errors cannot explain."""
        if not (check.reference and check.gap and check.own.coarse):
            return
        factor = check.own.fine.steps / check.own.coarse.steps
        changes = check.own.level.sizes + check.reference.level.sizes
        explained = changes / (factor**_CAUTIOUS_ORDER - 1)
        if may_lose_force(self._sampler):
            # Noise in the modes that are lost gives orders below 1/2, which the pilots do see.
            explained = explained + 2 * self._error_model.time_bias(*check.own.fine)
        allowed = self._error_model.target * self._error_model.scales.values
        surely = check.gap.signals - SIGNIFICANT * check.gap.noises
        differs = surely > explained + _OVERLOOKED * allowed
        self.disagreement = differs * check.gap.signals
