"""What a per-step rule offers, and what it is told of the start and of a step."""

from typing import Any, NamedTuple

import attrs
import numpy as np

from pyxspde.engine.discretisation.method_step import MethodStep
from pyxspde.engine.discretisation.state import Slots
from pyxspde.engine.discretisation.stepping import Stepping
from pyxspde.kernels.arrays import Array, ArraySpec
from pyxspde.problem.context import Context, Scope
from pyxspde.problem.setup import Setup


class RuleUniforms(NamedTuple):
    """The arrays of uniform random numbers that a rule needs ``once``, and in ``each_step``.

    They are independent of all others, and a function of the seed and the path. Both tracks get
    the same ones at the start; a coarse step gets a uniform made from those of its fine steps.
    """

    once: tuple[ArraySpec, ...] = ()
    each_step: tuple[ArraySpec, ...] = ()


@attrs.frozen
class FirstStep:
    """The origin of a stage.

    Attributes:
        normals, uniforms: The problem's raw initial randoms.
        own: The rule's own uniforms.
        carried: What the rules handed on from the stage before.
    """

    normals: list[Array]
    uniforms: list[Array]
    own: list[Array]
    carried: list[Array]
    p: Context


@attrs.frozen
class StepTaken:
    """A step: the state ``before`` it, its ``noises``, the rule's ``own`` uniforms, and ``p``."""

    before: Slots
    noises: list[Array]
    own: list[Array]
    p: Context


class StepRule:
    """Acts on each path after each step, and may keep slots of state of its own.

    It is traced with the step, so it is written as pure functions of arrays and runs on both
    backends. Its slots are saved in checkpoints and copied in breeding with the fields.
    """

    def __init__(self, scope: Scope, stepping: Stepping, method_step: MethodStep) -> None:
        self.scope, self.setup, self.stepping = scope, scope.setup, stepping
        self.method_step = method_step
        self.others: list[StepRule] = []
        self.step_size = scope.setup.dt / stepping.steps

    @staticmethod
    def is_needed(setup: Setup, stepping: Stepping) -> bool:
        raise NotImplementedError

    @staticmethod
    def uniforms(setup: Setup) -> RuleUniforms:
        """Return the random numbers that it needs, which must be none if it is not needed."""
        return RuleUniforms()

    def slots(self) -> dict[str, list[ArraySpec]]:
        """Return the arrays that it adds to the state, by the name of their slot."""
        return {}

    def before_start(self, first: FirstStep) -> Slots:
        """Return first slots that do not need the fields, so that any rule's ``start`` has them."""
        return {}

    def start(self, state: Slots, first: FirstStep) -> Slots:
        """Return the slots that it makes or changes at the origin."""
        return {}

    def after_step(self, state: Slots, step: StepTaken) -> Slots:
        """Return the slots that it changes. ``state`` already has the fields after the step."""
        return {}

    def after_jump(self, state: Slots, has_jumped: Array, time: Array, p: Context) -> Slots:
        """Return the slots that it changes, when some paths have jumped, each at its ``time``."""
        return {}

    def is_running(self, state: Slots) -> Array:
        """Say, for each path, whether the rule lets it move."""
        return True

    def context_values(self, state: Slots) -> dict[str, Any]:
        """Return what callbacks can read from ``p`` because of it."""
        return {}

    def handed_on(self, state: Slots) -> list[Array]:
        """Return what the next stage is to get as ``FirstStep.carried``."""
        return []

    def explain_failure(self, state: Slots, is_sound: np.ndarray, time: float) -> None:
        """Raise an error if it is the cause of a NaN, in paths whose fields are sound."""

    def h(self) -> Array:
        """Return the step, in a form whose value does not shape a traced graph."""
        return self.scope.lifted("dtr", self.step_size)


def per_path(setup: Setup) -> ArraySpec:
    """Return the shape of one number for each path."""
    return ArraySpec((1,), (1,) * setup.space_dims)
