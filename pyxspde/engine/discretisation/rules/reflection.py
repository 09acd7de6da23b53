"""Keeping barriers from going negative, by reflection along their gradients."""

from collections.abc import Sequence

import numpy as np

from pyxspde.engine.discretisation.method_step import MethodStep
from pyxspde.engine.discretisation.rules.barriers import TINY, Barriers, Vector, chosen, moved
from pyxspde.engine.discretisation.rules.rule import FirstStep, RuleUniforms, StepRule, StepTaken
from pyxspde.engine.discretisation.state import Slots
from pyxspde.engine.discretisation.stepping import Stepping
from pyxspde.kernels.arrays import Array, ArraySpec
from pyxspde.kernels.tracing import is_traced
from pyxspde.problem.context import Context, Scope
from pyxspde.problem.setup import Setup

# Newton steps back to a curved barrier or a corner: after a step, after a jump, and at the start.
# Far from a quadratic barrier each only halves the distance.
_NEAR_STEPS, _JUMP_STEPS, _FAR_STEPS = 2, 8, 24
# A gradient that falls below this share of its value within a step is not resolved by the step.
_LEAST_SLOPE = 0.7
# Noise carries a path no further than this many standard deviations of a step.
_MOST_DEVIATIONS = 3
# A barrier that is no further below zero at the start may be so by rounding.
_ROUNDING = 1e-9


class Reflection(StepRule):
    """Pushes a path along a barrier's gradient by the barrier's greatest depth below zero.

    A Brownian bridge from g₀ to g₁ with the variance v has the minimum
    (g₀ + g₁ - √((g₁ - g₀)² - 2 v ln u))/2, for a uniform u. This is Lépingle's scheme, which is
    exact for a flat barrier and constant coefficients.

    Its slot is zero, or NaN once a barrier has not been finite.
    """

    def __init__(self, scope: Scope, stepping: Stepping, method_step: MethodStep) -> None:
        super().__init__(scope, stepping, method_step)
        assert self.setup.reflect is not None
        self._barriers = Barriers(self, self.setup.reflect)

    @staticmethod
    def is_needed(setup: Setup, stepping: Stepping) -> bool:
        return setup.reflect is not None

    @staticmethod
    def uniforms(setup: Setup) -> RuleUniforms:
        return RuleUniforms(each_step=(ArraySpec((1,), setup.grid.sites),) * bool(setup.reflect))

    def slots(self) -> dict[str, list[ArraySpec]]:
        return {"reflections": [ArraySpec((1,), self.setup.grid.sites)]}

    def start(self, state: Slots, first: FirstStep) -> Slots:
        barriers, given, p = self._barriers, state["fields"], first.p
        barriers.require_finite(given, p)
        fields = self._inside(given, p, _FAR_STEPS)
        if not any(map(is_traced, [*fields, p.t])):
            self._require_inside(given, fields, p)
        (spec,) = self.slots()["reflections"]
        return {"fields": fields, "reflections": [np.zeros(spec.shape(given[0].shape[-1]))]}

    def after_step(self, state: Slots, step: StepTaken) -> Slots:
        barriers, h, before = self._barriers, self.h(), step.before["fields"]
        fields, (mark,) = barriers.end_of_step(state["fields"], step), state["reflections"]
        start, end = step.p, step.p.at(step.p.t + h)
        columns, is_flat = barriers.noise_columns(step), barriers.are_flat(before)
        normals = barriers.gradients(before, start)
        # Without noise no random number is read, so that the problem counts as having none.
        depth = -2 * np.log(1 - step.own[0]) if columns else np.zeros((1,) * mark.ndim)
        least: list[Array] = []
        for n, (g0, normal) in enumerate(zip(barriers.values(before, start), normals, strict=True)):
            g0, g1 = np.maximum(g0, 0), barriers.values(fields, end)[n]
            mark = np.where(abs(g1) < np.inf, mark, np.nan)
            rate, direction = barriers.spreading(g0, normal, columns)
            own_depth = depth[tuple(slice(length) for length in g0.shape[:-1])]
            lowest = (g0 + g1 - np.sqrt((g1 - g0) ** 2 + h * rate * own_depth)) / 2
            touched, bound = fields, None
            least.append(None if is_flat else _LEAST_SLOPE**2 * barriers.length_squared(g0, normal))
            if not is_flat:
                # Where a gradient nearly vanishes, a push would throw the path far away.
                own = barriers.length_squared(g0, barriers.gradients(fields, end)[n])
                bound = np.maximum(least[n], _LEAST_SLOPE**2 * own)
                # The push acts where the noise carries the path onto the barrier, on average when
                # half of it has been made. Anywhere else the normal differs by order √h, with a
                # bias of that order if the noise is not isotropic.
                middle = [(a + b) / 2 for a, b in zip(before, fields, strict=True)]
                most = _MOST_DEVIATIONS * np.sqrt(h * rate)
                height = np.clip((g0 + g1 - lowest) / 2, -most, most)
                touched = moved(middle, np.where(lowest < 0, height / -(rate + TINY), 0), direction)
                touched = self._pushed(touched, lowest / 2, n, before, start, bound)
            fields = self._pushed(fields, lowest, n, touched, end, bound)
        if not is_flat or len(normals) > 1 or barriers.projects:
            fields = self._inside(fields, end, _NEAR_STEPS, least)
        return {"fields": fields, "reflections": [mark]}

    def after_jump(self, state: Slots, has_jumped: Array, time: Array, p: Context) -> Slots:
        fields = state["fields"]
        return {"fields": chosen(has_jumped, self._inside(fields, p, _JUMP_STEPS), fields)}

    def explain_failure(self, state: Slots, is_sound: np.ndarray, time: float) -> None:
        if np.any(np.isnan(state["reflections"][0]) & is_sound):
            raise self._barriers.callback.fail(
                f"returned a barrier that is not finite, by t = {time:g}. A barrier must have a "
                "value a little beyond its zero too."
            )

    def _require_inside(self, given: Vector, fields: Vector, p: Context) -> None:
        before, after = (
            [np.min(g, initial=0, where=np.isfinite(g)) for g in self._barriers.values(a, p)]
            for a in (given, fields)
        )
        if min(after) < min(min(before) / 2, -_ROUNDING):
            raise self._barriers.callback.fail(
                "has a negative barrier at the start, and no push along the gradients mends that. "
                "Start where all the barriers are positive."
            )

    def _inside(
        self, fields: Vector, p: Context, steps: int, least: Sequence[Array] = ()
    ) -> Vector:
        """Return fields at which no barrier is negative, by Newton's method along the gradients."""
        barriers = self._barriers
        count = len(barriers.values(fields, p))
        for _ in range(1 if count == 1 and barriers.are_flat(fields) else steps):
            for n in range(count):
                barrier = barriers.values(fields, p)[n]
                fields = self._pushed(fields, barrier, n, fields, p, least[n] if least else None)
        return fields

    def _pushed(
        self, fields: Vector, lowest: Array, n: int, at: Vector, p: Context, least: Array
    ) -> Vector:
        """Raise barrier n by the depth of ``lowest`` below zero, along its gradient ``at``.

        The square of the gradient is taken to be at ``least`` so large, unless that is None.
        """
        barriers = self._barriers
        normal = barriers.allowed(barriers.gradients(at, p)[n], fields, p)
        length = barriers.length_squared(lowest, normal)
        length = length if least is None else np.maximum(length, least)
        scale = np.where(length > TINY, -1 / (length + TINY), 0)
        pushed = barriers.on_surface(moved(fields, lowest * scale, normal), p)
        return chosen(lowest < 0, pushed, fields)
