"""The pilots that halve the time step on one lattice."""

import math

from pyxspde.complexity.pilots.allowance import Allowance, power_below
from pyxspde.complexity.pilots.meshes import Mesh
from pyxspde.complexity.pilots.refusals import refuse_steps
from pyxspde.complexity.pilots.richardson import LEAST_RATIO

# All constants here are tuned, unless marked as derived.
# With fewer steps between outputs than this, differences may fall by chance.
_FEWEST_STEPS_TRIED = 8
# Steps are this multiple of any that overflowed. Derived: the coarse track then has twice as many.
STABILITY_MARGIN = 4
# A lattice coarser than the user's is dropped if it needs this multiple of the user's steps.
_USELESS_LATTICE_STEPS = 32


class StepRefiner:
    """Each method runs at most one pilot, and says whether it did."""

    def __init__(self, allowance: Allowance) -> None:
        self._allowance, self.error_model = allowance, allowance.error_model
        self._meshes = allowance.sampler.meshes

    def refine(self, lattice: float, start: int = 2) -> bool:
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
        steps = _above(halvings[-1].fine.steps) if halvings else start
        mesh = Mesh(
            max(steps, STABILITY_MARGIN * power_below(error_model.unstable.get(lattice, 0))),
            lattice,
        )
        essential = not halvings and lattice <= 2 * error_model.coarsest
        if converging or (len(halvings) < 2 and lattice not in error_model.unstable):
            return self._allowance.run(mesh, mesh.halved, essential=essential)
        if (
            lattice < user.lattice
            and mesh.steps > _USELESS_LATTICE_STEPS * max(user.steps, 4)
            and not error_model.lattices_with_space_errors()
        ):
            error_model.drop_lattice(lattice)
            return True
        curves = error_model.time_curves(lattice) if len(halvings) > 1 else []
        falling = bool(curves) and all(c.falling or c.converging for c in curves)
        falling &= any(curve.falling for curve in curves)
        if reason := self._allowance.reason_to_stop(mesh, mesh.halved, falling=falling):
            refuse_steps(error_model, lattice, reason)
        return self._allowance.run(mesh, mesh.halved, essential=essential, urgent=True)

    def refine_to(self, lattice: float, steps: float) -> bool:
        """Run the next finer pilot on a lattice, if the finest so far has fewer than ``steps``."""
        top = self.error_model.time_pilots(lattice)[-1]
        mesh = Mesh(_above(top.fine.steps), lattice)
        return top.fine.steps < steps and self._allowance.run(mesh, mesh.halved)

    def coarsen(self, lattice: float) -> bool:
        """Run a pilot with half the fewest steps tried on a lattice, if that can be stable."""
        lowest = self.error_model.time_pilots(lattice)[0].fine.halved
        has_room = lowest.steps % 2 == 0 and self.error_model.is_stable(lowest.halved)
        return has_room and self._allowance.run(lowest, lowest.halved)


def _above(steps: int) -> int:
    """Return the next power of two that is far enough above ``steps`` to show an order."""
    return 2 ** math.ceil(math.log2(LEAST_RATIO * steps))
