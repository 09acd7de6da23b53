"""Which pilots the model of the discretisation errors needs.

Each method runs at most one pilot, a few times larger than those before it, and says whether it
did. A caller loops, and can change its mind in between.
"""

import numpy as np

from pyxspde.complexity.pilots.allowance import LEAST_GROWTH, Allowance, power_below
from pyxspde.complexity.pilots.error_model import ErrorModel
from pyxspde.complexity.pilots.lattice_refinement import LatticeRefiner
from pyxspde.complexity.pilots.meshes import Mesh
from pyxspde.complexity.pilots.sampler import Sampler
from pyxspde.complexity.pilots.step_refinement import StepRefiner
from pyxspde.complexity.pilots.unchanged_outputs import UnchangedOutputs
from pyxspde.options import Goal

# All constants here are tuned.
# The searches for rare events: the most paths, and the share of about a second that each may take.
# The second is only for an event that no path has shown, and sees probabilities of 1e-6.
_RARE_EVENT_SEARCHES = ((2**17, 1 / 8), (2**22, 1.0))
# Once a rare event is found, pilots get the paths that put it this many standard errors from zero.
_RARE_EVENT_SIGNAL = 6
# The relative error that is aimed at under a budget, until a design predicts one.
_FIRST_TARGET = 1e-3


class Refiner:
    """Chooses and runs the pilots that an ``ErrorModel`` records.

    ``step_sensitivity`` is that of ``LatticeRefiner``.
    """

    def __init__(self, sampler: Sampler, goal: Goal, step_sensitivity: float = 0.3) -> None:
        self.sampler = sampler
        self.error_model = ErrorModel(sampler, goal.tolerance or _FIRST_TARGET)
        self.allowance = Allowance(self.error_model, goal)
        self.steps = StepRefiner(self.allowance)
        self.lattices = LatticeRefiner(self.allowance, self.steps, step_sensitivity)
        self._unchanged = UnchangedOutputs(self.allowance)
        self._rare_event_searches = 0

    def establish(self) -> bool:
        """Run the next of the pilots that every model of the errors needs."""
        error_model, lattices = self.error_model, self.lattices
        least = error_model.coarsest * (2 if self.sampler.meshes.refines_lattice else 1)
        lattices.finest = max(lattices.finest, least)
        lattice = error_model.coarsest
        while lattice <= lattices.finest:
            if self._refine_steps(lattice) or (
                lattice > error_model.coarsest and lattices.compare(lattice)
            ):
                return True
            lattice *= 2
        return (
            any(self._refine_steps(size) for size in error_model.lattices_with_step_errors())
            or self._unchanged.refute()
            or self._search_for_rare_events()
        )

    def confirm(self, mesh: Mesh, *, checks_itself: bool) -> bool:
        """Run a pilot that the error of ``mesh`` relies on.

        A run that ``checks_itself``, by a pair with a coarser lattice, needs no step pilots there.
        """
        steps, lattice = mesh
        if self.sampler.meshes.refines_lattice and (
            self.lattices.refine_comparison_steps(steps) or self.lattices.extend(mesh)
        ):
            return True
        error_model = self.error_model
        if lattice > self.lattices.finest_trusted():
            self.allowance.unconfirmed = True
            return False
        if lattice not in error_model.lattices_with_step_errors():
            return not checks_itself and self.steps.refine(lattice, max(power_below(steps) // 2, 2))
        if steps <= error_model.time_pilots(lattice)[0].fine.steps and self.steps.coarsen(lattice):
            return True
        if error_model.time_pilots(lattice)[-1].is_blind:
            # A finer pilot would have fewer paths still, and see even less.
            self.allowance.unconfirmed |= (
                steps > 2 * error_model.time_pilots(lattice)[-1].fine.steps
            )
            return False
        settled = all(curve.settled for curve in error_model.time_curves(lattice))
        # Without noise the main run is a pair, and so its own check.
        # A settled order is extrapolated over one more doubling.
        slack = (2 if settled else 1) * (1 if self.sampler.stochastic else 3)
        return self.steps.refine_to(lattice, steps / slack)

    def _refine_steps(self, lattice: float) -> bool:
        return self.steps.refine(lattice, self.lattices.comparison_steps.get(lattice, 4) // 2)

    def _search_for_rare_events(self) -> bool:
        """Look with many paths at outputs that seem to be zero: they may be rare events."""
        error_model, sampler, allowance = self.error_model, self.sampler, self.allowance
        halvings = error_model.time_pilots(error_model.coarsest)
        if not (halvings and sampler.stochastic):
            return False
        halving = halvings[-1]
        fine, coarse, seems_zero = halving.fine, halving.coarse, ~halving.alone.nonzero
        is_worth = (seems_zero, seems_zero & (halving.alone.unseen > 0) & sampler.relative)
        while (search := self._rare_event_searches) < len(is_worth) and is_worth[search].any():
            self._rare_event_searches += 1
            paths = sampler.pilot_paths(
                fine, coarse, allowance.quick_paths(fine, coarse, *_RARE_EVENT_SEARCHES[search])
            )
            if paths < LEAST_GROWTH * halving.paths or not allowance.allows(
                fine, coarse, paths, times=4
            ):
                continue
            larger = sampler.pilot(fine, coarse, paths)
            found = larger.alone.nonzero & seems_zero
            if found.any() and not larger.overflowed:
                # A pilot too small to meet the event would show no step error in it either.
                worst_ratio = np.max(larger.alone.noises[found] / larger.alone.sizes[found])
                allowance.least_first_paths = min(
                    power_below(paths * (_RARE_EVENT_SIGNAL * worst_ratio) ** 2), paths
                )
                error_model.forget_smaller(allowance.least_first_paths)
            error_model.record(larger)
            return True
        return False
