"""Keeping lines from going negative, by reflection along their gradients."""

import numpy as np

from pyxspde.engine.discretisation.method_step import MethodStep
from pyxspde.engine.discretisation.rules.lines import TINY, Lines, Vector, chosen, moved
from pyxspde.engine.discretisation.rules.rule import FirstStep, RuleUniforms, StepRule, StepTaken
from pyxspde.engine.discretisation.state import Slots
from pyxspde.engine.discretisation.stepping import Stepping
from pyxspde.kernels.arrays import Array, ArraySpec
from pyxspde.problem.context import Context, Scope
from pyxspde.problem.setup import Setup

# Newton steps back to a curved line or a corner: after a step, and from anywhere.
_NEAR_STEPS, _FAR_STEPS = 2, 8


class Reflection(StepRule):
    """Pushes a path along a line's gradient by as much as the line went below zero in the step.

    A Brownian bridge from g₀ to g₁ with the variance v has the minimum
    (g₀ + g₁ - √((g₁ - g₀)² - 2 v ln u))/2, for a uniform u. This is Lépingle's scheme, which is
    exact for a flat line and constant coefficients.
    """

    def __init__(self, scope: Scope, stepping: Stepping, method_step: MethodStep) -> None:
        super().__init__(scope, stepping, method_step)
        assert self.setup.reflect is not None
        self._lines = Lines(self, self.setup.reflect)

    @staticmethod
    def is_needed(setup: Setup, stepping: Stepping) -> bool:
        return setup.reflect is not None

    @staticmethod
    def uniforms(setup: Setup) -> RuleUniforms:
        return RuleUniforms(each_step=(ArraySpec((1,), setup.grid.sites),) * bool(setup.reflect))

    def start(self, state: Slots, first: FirstStep) -> Slots:
        self._lines.require_finite(state["fields"], first.p)
        return {"fields": self._inside(state["fields"], first.p, _FAR_STEPS)}

    def after_step(self, state: Slots, step: StepTaken) -> Slots:
        lines, h, before = self._lines, self.h(), step.before["fields"]
        fields = lines.end_of_step(state["fields"], step)
        start, end = step.p, step.p.at(step.p.t + h)
        columns, is_flat = lines.noise_columns(before, start), lines.are_flat(before)
        normals = lines.gradients(before, start)
        depth = -2 * np.log(1 - step.own[0])
        for n, (g0, normal) in enumerate(zip(lines.values(before, start), normals, strict=True)):
            g0, g1 = np.maximum(g0, 0), lines.values(fields, end)[n]
            rate, direction = lines.spreading(g0, normal, columns)
            own_depth = depth[tuple(slice(length) for length in g0.shape[:-1])]
            lowest = (g0 + g1 - np.sqrt((g1 - g0) ** 2 + h * rate * own_depth)) / 2
            touched = fields
            if not is_flat:
                # The push acts where the noise carries the path onto the line. Anywhere else the
                # normal differs by order √h, with a bias if the noise is not isotropic.
                middle = [(a + b) / 2 for a, b in zip(before, fields, strict=True)]
                height = np.where(lowest < 0, (g0 + g1) / 2, 0)
                touched = moved(middle, -height * rate / (rate**2 + height**4 + TINY), direction)
            fields = self._pushed(fields, lowest, lines.gradients(touched, end)[n])
        if not is_flat or len(normals) > 1:
            fields = self._inside(fields, end, _NEAR_STEPS)
        return {"fields": fields}

    def after_jump(self, state: Slots, has_jumped: Array, time: Array, p: Context) -> Slots:
        fields = state["fields"]
        return {"fields": chosen(has_jumped, self._inside(fields, p, _FAR_STEPS), fields)}

    def _inside(self, fields: Vector, p: Context, steps: int) -> Vector:
        """Return fields at which no line is negative, by Newton's method along the gradients."""
        lines = self._lines
        count = len(lines.values(fields, p))
        for _ in range(1 if count == 1 and lines.are_flat(fields) else steps):
            for n in range(count):
                line, normal = lines.values(fields, p)[n], lines.gradients(fields, p)[n]
                fields = self._pushed(fields, line, normal)
        return fields

    def _pushed(self, fields: Vector, lowest: Array, normal: Vector) -> Vector:
        """Raise a line by as much as ``lowest`` is below zero."""
        length = self._lines.length_squared(lowest, normal)
        return moved(fields, np.minimum(lowest, 0) * (-1 / (length + TINY)), normal)
