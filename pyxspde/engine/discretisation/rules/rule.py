"""What a per-step rule offers, and what it is told of a step."""

from typing import Any

import attrs

from pyxspde.engine.discretisation.state import Slots
from pyxspde.engine.discretisation.stepping import Stepping
from pyxspde.kernels.arrays import Array, ArraySpec
from pyxspde.problem.context import Context, Scope
from pyxspde.problem.setup import Setup


@attrs.frozen
class StepTaken:
    """A step of the method: the state ``before`` it, its ``noises``, and ``p`` at its start."""

    before: Slots
    noises: list[Array]
    p: Context


class StepRule:
    """Acts on each path after each step, and may keep slots of state of its own.

    It is traced with the step, so it is written as pure functions of arrays and runs on both
    backends. Its slots are saved in checkpoints and copied in breeding with the fields.
    """

    def __init__(self, scope: Scope, stepping: Stepping) -> None:
        self.scope, self.setup, self.stepping = scope, scope.setup, stepping
        self.step_size = scope.setup.dt / stepping.steps

    @staticmethod
    def is_needed(setup: Setup, stepping: Stepping) -> bool:
        raise NotImplementedError

    def slots(self) -> dict[str, list[ArraySpec]]:
        """Return the arrays that it adds to the state, by the name of their slot."""
        return {}

    def start(self, state: Slots, normals: list[Array], uniforms: list[Array], p: Context) -> Slots:
        """Return the slots that it makes or changes at the origin, given the raw randoms."""
        return {}

    def after_step(self, state: Slots, step: StepTaken) -> Slots:
        """Return the slots that it changes. ``state`` already has the fields after the step."""
        return {}

    def names(self, state: Slots) -> dict[str, Any]:
        """Return what callbacks can read from ``p`` because of it."""
        return {}
