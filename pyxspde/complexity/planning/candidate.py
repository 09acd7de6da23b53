"""One choice of methods and sampling, and the checks that it must pass to replace the default."""

import math

import attrs

from pyxspde.complexity.pilots.meshes import Mesh
from pyxspde.complexity.pilots.sampler import Sampler
from pyxspde.complexity.planning.damping import Need, steps_for_modes
from pyxspde.complexity.planning.linearisation import can_linearise
from pyxspde.complexity.planning.method_choice import has_fast_decay
from pyxspde.complexity.planning.planner import Planner
from pyxspde.complexity.planning.search import Design
from pyxspde.complexity.planning.stiffness import is_stable, steps_for_linear
from pyxspde.engine.methods.method import Method

# A method that overflows at this many steps may be stiff, and a conversion that needs as many may
# be singular. Tuned.
MANY_STEPS = 1024
# A stable method may be given this multiple of its steps, to resolve a mode that it would miss.
_MOST_REFINEMENT = 256
# A path that is examined for such modes may take these counted seconds, and has fewer steps than
# the design if it must. Tuned.
_EXAMINING_SECONDS = 0.1


@attrs.define(eq=False)
class Candidate:
    """A planner, and what its latest design is like.

    Attributes:
        cost: Its counted seconds.
        price: Those for the same error as the other candidates.
        checked: Steps from which its method is known to miss no mode.
        refinement: The factor by which its steps were raised to that end.
        need: What the last examination of its modes found.
    """

    planner: Planner
    cost: float = math.inf
    price: float = math.inf
    multilevel: bool = False
    steps: int = 0
    checked: float = math.inf
    refinement: float = 1.0
    need: Need | None = None
    _stake: float | None = None

    def rate(self, design: Design | None) -> None:
        if design is not None:
            self.cost, self.price = self.planner.cost(design), self.planner.price(design)
            if self.planner.unreachable:
                self.cost = self.price = math.inf
            self.multilevel, self.steps = len(design.levels) > 1, design.finest.steps
            self._stake = None

    @property
    def stake(self) -> float:
        """Its likely cost: between the bound and the hope, where noise hides the step error."""
        if self.cost == math.inf or not self.planner.goal.tolerance:
            return self.cost
        if self._stake is None:
            hope = self.planner.hoped_for()
            self._stake = math.sqrt(self.cost * self.planner.cost(hope)) if hope else self.cost
        return min(self._stake, self.cost)

    def compare_with(self, other: "Candidate") -> None:
        """Lower the price to what it is if the step error that noise hides is like the other's."""
        if max(self.price, other.price) < math.inf and self.planner.goal.tolerance:
            hope = self.planner.hoped_for(like=other.planner)
            if hope and self.planner.price(hope) < self.price:
                self.price, self.multilevel = self.planner.price(hope), len(hope.levels) > 1

    @property
    def methods(self) -> list[Method]:
        return self.planner.sampler.refinability.example.methods

    def __str__(self) -> str:
        """Return the arguments of ``solve`` that ask for this candidate."""
        sampler = self.planner.sampler
        changes = [
            ", ".join(f"{name}={value!r}" for name, value in settings.items())
            for settings in sampler.refinability.settings()
        ]
        stages = [f"stages[{n}].replace({own})" for n, own in enumerate(changes)]
        problem = f"[{', '.join(stages)}]" if stages[1:] else f"problem.replace({changes[0]})"
        return problem + f", multilevel={self.multilevel}" * sampler.stochastic

    def rival(self, sampler: Sampler) -> "Candidate":
        """Return a candidate that may replace this one, with checks from what this has shown."""
        planner, methods = Planner(sampler, self.planner.goal), sampler.refinability.example.methods
        planner.notes += self.planner.notes
        planner.usual_error = self.planner.usual_error
        confirmation = planner.confirmation
        if methods == self.methods:
            return Candidate(planner)
        if not _has_modes_checked(sampler):
            confirmation.resolved = self.planner.error_model
        elif has_fast_decay(sampler):
            confirmation.least_resolving = steps_for_linear(sampler)
        if _has_modes_checked(sampler) and self.overflowed >= MANY_STEPS:
            confirmation.reference_methods = []  # Any other method would overflow in the checks.
            return Candidate(planner)
        trusted = self.planner.confirmation.reference_methods or self.methods
        if not confirmation.reference_methods and trusted != methods:
            confirmation.reference_methods = trusted
        confirmation.default_steps = self.steps
        return Candidate(planner)

    def misses_no_mode(self, mesh: Mesh, default: "Candidate") -> bool:
        """Check a stable method that replaces the default. It may pass with more steps."""
        sampler, error_model = self.planner.sampler, self.planner.error_model
        is_default = self.methods == default.methods
        if is_default or mesh.steps >= self.checked or not _has_modes_checked(sampler):
            return True
        most = _EXAMINING_SECONDS / sampler.costs.seconds(Mesh(1, mesh.lattice), None, 1)
        examined = Mesh(min(mesh.steps, max(int(most), MANY_STEPS)), mesh.lattice)
        self.need = steps_for_modes(sampler, examined, error_model.target, default.overflowed)
        if (needed := self.need.steps) <= examined.steps:
            self.checked = examined.steps
            return True
        self.refinement *= needed / mesh.steps
        if self.refinement > _MOST_REFINEMENT or examined != mesh:
            return False
        for lattice in {*error_model.lattices_with_step_errors(), mesh.lattice}:
            error_model.reject(Mesh(int(needed), lattice))
        return True

    @property
    def overflowed(self) -> int:
        """The most steps that have been ruled out on the coarsest lattice."""
        error_model = self.planner.error_model
        return error_model.unstable.get(error_model.coarsest, 0)


def _has_modes_checked(sampler: Sampler) -> bool:
    """Say whether the Jacobian tells what a method damps, with no need for the default's steps."""
    return can_linearise(sampler) and all(map(is_stable, sampler.refinability.example.methods))
