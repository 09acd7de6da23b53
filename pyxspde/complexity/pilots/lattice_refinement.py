"""The pilots that compare a lattice with half its size."""

import numpy as np

from pyxspde.complexity.pilots.allowance import Allowance, power_below
from pyxspde.complexity.pilots.error_model import NEGLIGIBLE_SHARE
from pyxspde.complexity.pilots.meshes import Mesh
from pyxspde.complexity.pilots.refusals import refuse_lattice
from pyxspde.complexity.pilots.step_refinement import STABILITY_MARGIN, StepRefiner

# A time order above this is nearer to 1 than to the 1/2 of modes that the steps do not resolve.
_RESOLVED_ORDER = 0.85


class LatticeRefiner:
    """Each method runs at most one pilot, and says whether it did.

    Args:
        step_sensitivity: The fraction by which the difference between two lattices may change as
            the steps double, and still count as a lattice error alone.

    Attributes:
        finest: The finest lattice that is to be measured.
        comparison_steps: By lattice, the steps at which it is compared with half its size.
    """

    def __init__(self, allowance: Allowance, steps: StepRefiner, step_sensitivity: float) -> None:
        self._allowance, self.error_model = allowance, allowance.error_model
        self._steps, self._step_sensitivity = steps, step_sensitivity
        self._meshes = allowance.sampler.meshes
        self.finest = 1.0
        self.comparison_steps: dict[float, int] = {}

    def finest_trusted(self) -> float:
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
            if self._allowance.run(Mesh(2 * steps, lattice), Mesh(2 * steps, lattice / 2)):
                self.comparison_steps[lattice] = 2 * steps
                return True
        return False

    def refine(self, most_steps: float, *, urgent: bool = False) -> bool:
        """Add a lattice twice as fine as any so far, for ``Refiner.establish`` to measure."""
        finest = self.finest
        if finest not in self.error_model.lattices_with_space_errors():
            self._allowance.unconfirmed = True
            return False
        steps = self.comparison_steps[finest]
        growth = min(max(steps // self.comparison_steps.get(finest / 2, steps), 1), 4)
        steps = max(min(steps * growth, 2 * power_below(most_steps)), 4)
        fine = Mesh(
            max(steps, STABILITY_MARGIN * power_below(self.error_model.unstable.get(finest, 0))),
            2 * finest,
        )
        curves = self.error_model.space_curves()
        has_evidence = urgent and len(curves[0].counts) > 2
        if has_evidence and (reason := self._allowance.reason_to_stop(fine, fine.halved)):
            refuse_lattice(self.error_model, [not curve.converging for curve in curves], reason)
        paths = self._allowance.first_paths(fine, fine.halved)
        if not self._allowance.allows(fine, fine.halved, paths, times=3, urgent=urgent):
            self._allowance.unconfirmed = True
            return False
        self.finest, self.comparison_steps[fine.lattice] = fine.lattice, fine.steps
        return True

    def extend(self, mesh: Mesh) -> bool:
        """Refine the lattice until it converges, up to the user's and that of ``mesh``."""
        converging = all(curve.converging for curve in self.error_model.space_curves())
        covers_user = self.finest >= self._meshes.user_lattice
        if converging and covers_user and self.finest_trusted() >= mesh.lattice:
            self._allowance.unconfirmed |= (
                self.finest not in self.error_model.lattices_with_space_errors()
            )
            return False
        return self.refine(mesh.steps, urgent=covers_user and not converging)

    def compare(self, lattice: float) -> bool:
        """Compare a lattice with half its size, at two step sizes that both can take."""
        error_model = self.error_model
        if lattice not in error_model.lattices_with_step_errors():
            return False
        if not error_model.space_pilots(lattice):
            # The finest pilot shows convergence, so both of its step sizes can be trusted.
            self.comparison_steps[lattice] = power_below(
                error_model.time_pilots(lattice)[-1].fine.steps
            )
        overflow = max(error_model.unstable.get(size, 0) for size in (lattice, lattice / 2))
        steps = self.comparison_steps[lattice] = max(
            self.comparison_steps[lattice], STABILITY_MARGIN * power_below(overflow)
        )
        for fine in (Mesh(steps // 2, lattice), Mesh(steps, lattice)):
            coarse = Mesh(fine.steps, lattice / 2)
            if not error_model.latest(fine, coarse):
                return self._allowance.run(
                    fine, coarse, essential=not error_model.lattices_with_space_errors()
                )
        return self._steps.refine_to(lattice, steps)
