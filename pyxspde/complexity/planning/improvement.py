"""Pilots that no plan needs, but that make it cheaper or more exact.

They are sized by the work of the design that they improve.
"""

from collections.abc import Iterator

import numpy as np

from pyxspde.complexity.pilots.allowance import LEAST_GROWTH, power_below
from pyxspde.complexity.pilots.meshes import Mesh
from pyxspde.complexity.pilots.refinement import Refiner
from pyxspde.complexity.pilots.richardson import SIGNIFICANT
from pyxspde.complexity.planning.confirmation import Confirmation
from pyxspde.complexity.planning.sampling_laws import SamplingLaws
from pyxspde.complexity.planning.search import Design

# All constants here are tuned.
# Shares of the main run's work for pilots that only improve the plan: by purpose, and for any one.
_SHARES = {"sampling": 0.11, "bias": 0.06, "hidden": 0.3}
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
# A pilot whose noise alone may set the design's steps can take this share of the design's work, and
# this multiple of all the work so far. Its error must be above this share of the target.
_HIDDEN_SHARE, _HIDDEN_FACTOR, _HIDDEN_ERROR = 0.15, 8, 0.2

# A pilot that would improve the plan: its meshes, its paths and its purpose.
PilotRequest = tuple[Mesh, Mesh | None, int, str]


class Improver:
    """Runs the pilots that are worth their work for a design."""

    def __init__(self, refiner: Refiner, confirmation: Confirmation) -> None:
        self._refiner, self._confirmation = refiner, confirmation
        self.sampler, self.allowance = refiner.sampler, refiner.allowance
        self.error_model, self._work = refiner.error_model, refiner.sampler.meshes.work
        self._spent = dict.fromkeys(_SHARES, 0)

    def uncover(self, design: Design) -> bool:
        """Run a pilot whose noise alone may set the design's steps, and say whether so."""
        requests = self._for_hidden_error(design)
        return any(self._accept(design, *self._within(*request)) for request in requests)

    def improve(self, design: Design, laws: SamplingLaws) -> bool:
        """Run a round of other pilots, and say whether there were any."""
        requests = [*self._for_sampling(design, laws), *self._for_bias(design, laws)]
        accepted = [self._accept(design, *self._within(*request)) for request in requests]
        return any(accepted)

    def _for_hidden_error(self, design: Design) -> Iterator[PilotRequest]:
        """Enlarge the coarsest difference that is lost in noise, if the design's steps rest on it.

        Its upper limit is extrapolated at the order 1/2, so four times its paths may save three
        quarters of the steps. Finer pilots have fewer paths for their work, and show even less.
        """
        error_model, (steps, lattice) = self.error_model, design.finest
        if not (self.sampler.stochastic and self.allowance.goal.tolerance):
            return
        known, scales = error_model.nearest_with_step_errors(lattice), error_model.scales.values
        worst = int(np.argmax(error_model.time_bias(steps, lattice) / scales))
        pilots = error_model.time_pilots(known)
        is_clear = [x.level.signals[worst] > SIGNIFICANT * x.level.noises[worst] for x in pilots]
        after = max((n + 1 for n, clear in enumerate(is_clear) if clear), default=0)
        for pilot in pilots[after : after + 1]:
            error = error_model.time_bias(*pilot.fine)[worst] / scales[worst]
            if steps >= 2 * pilot.fine.steps and error > _HIDDEN_ERROR * error_model.target:
                work = min(_HIDDEN_SHARE * design.work, _HIDDEN_FACTOR * self.sampler.work)
                most = min(work / self._work(pilot.fine, pilot.coarse), _MOST_GROWTH * pilot.paths)
                if (paths := power_below(most)) >= LEAST_GROWTH * pilot.paths:
                    yield pilot.fine, pilot.coarse, paths, "hidden"

    def _within(self, fine: Mesh, coarse: Mesh | None, paths: int, purpose: str) -> PilotRequest:
        """Cut a request down to the largest pilot that is allowed."""
        share = self.allowance.largest / self.sampler.costs.seconds(fine, coarse, paths)
        if share >= 1:
            return fine, coarse, paths, purpose
        paths = min(paths, power_below(share * paths))
        known = self.error_model.latest(fine, coarse)
        return fine, coarse, 0 if known and paths < LEAST_GROWTH * known.paths else paths, purpose

    def _for_sampling(self, design: Design, laws: SamplingLaws) -> Iterator[PilotRequest]:
        """Grow each level's pilot towards a small fraction of that level."""
        error_model, sampler = self.error_model, self.sampler
        for (fine, coarse), wanted in zip(design.levels, design.paths, strict=True):
            top = error_model.time_pilots(error_model.nearest_with_step_errors(fine.lattice))[
                -1
            ].fine
            beyond = (
                fine.lattice > self._refiner.lattices.finest_trusted() or fine.steps > 2 * top.steps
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
        return self.sampler.work - sum(self._spent.values()) - self._confirmation.work

    def _negligible_work(self, fine: Mesh, coarse: Mesh | None) -> float:
        return (
            self.allowance.negligible_work(fine, coarse) if self.allowance.goal.tolerance else 0.0
        )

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
