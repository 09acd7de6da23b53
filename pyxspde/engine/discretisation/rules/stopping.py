"""Stopping a path where a line reaches zero, and restarting it."""

from typing import Any

import numpy as np

from pyxspde.engine.discretisation.equation import evaluate_by_cell
from pyxspde.engine.discretisation.method_step import MethodStep
from pyxspde.engine.discretisation.rules.lines import TINY, Lines, Spreading, Vector, chosen, moved
from pyxspde.engine.discretisation.rules.rule import (
    FirstStep,
    RuleUniforms,
    StepRule,
    StepTaken,
    per_path,
)
from pyxspde.engine.discretisation.state import Slots
from pyxspde.engine.discretisation.stepping import Stepping
from pyxspde.kernels.arrays import Array, ArraySpec
from pyxspde.problem.context import AtTime, Context, Scope
from pyxspde.problem.setup import Setup

# z (z + A)/(z (z + A) + B) is within 3% of z times Mills' ratio, and has its slope at 0.
_A, _B = 1.63, 1.3
# Newton steps onto a curved line. From a distance √h, two leave an error of order h².
_NEWTON_STEPS = 2
# A correction of more than five standard deviations of a step is not one that noise made.
_MOST_VARIANCES = 25


class Stopping(StepRule):
    """Stops with the probability that a Brownian bridge between the ends of a step meets a line.

    If a line has the values g₀ and g₁ and the variance v = σ²h over the step, that probability is
    exp(-2 g₀ g₁/v). A path keeps one uniform number u, and survives a step while u is below the
    probability q of doing so; u/q is then uniform again. The stop is at the bridge's mean time of
    meeting the line, which without noise is the fraction g₀/(g₀ - g₁) of the step.

    Its slot holds the count of stops, the time to the first, and u. A NaN in u marks a fault.
    """

    def __init__(self, scope: Scope, stepping: Stepping, method_step: MethodStep) -> None:
        super().__init__(scope, stepping, method_step)
        assert self.setup.stop is not None
        self._lines = Lines(self, self.setup.stop)
        self._restarts = any(self.setup.restart)

    @staticmethod
    def is_needed(setup: Setup, stepping: Stepping) -> bool:
        return setup.stop is not None

    @staticmethod
    def uniforms(setup: Setup) -> RuleUniforms:
        one = (per_path(setup),)
        return RuleUniforms(one * bool(setup.stop), one * any(setup.restart))

    def slots(self) -> dict[str, list[ArraySpec]]:
        return {"stops": [per_path(self.setup)] * 3}

    def start(self, state: Slots, first: FirstStep) -> Slots:
        self._lines.require_finite(state["fields"], first.p)
        (chance,) = first.own
        count = elapsed = np.zeros((1,) * chance.ndim)
        if self.setup.keeps_stops:
            count, elapsed = (values.real for values in first.carried)
        state = state | {"stops": [count + 0 * chance, elapsed + 0 * chance, chance]}
        return self.after_jump(state, True, first.p.t, first.p._adding(self.context_values(state)))

    def after_step(self, state: Slots, step: StepTaken) -> Slots:
        lines, h, before = self._lines, self.h(), step.before["fields"]
        after = lines.end_of_step(state["fields"], step)
        start, end = step.p, step.p.at(step.p.t + h)
        chance = state["stops"][2]
        columns = lines.noise_columns(before, start)
        ends = list(zip(lines.values(before, start), lines.values(after, end), strict=True))
        normals = zip(ends, lines.gradients(before, start), strict=True)
        spreadings = [lines.spreading(g0, normal, columns) for (g0, _), normal in normals]

        survival, fraction, is_beyond = 1.0, 1.0, False
        met: list[Array] = []
        for (g0, g1), spreading in zip(ends, spreadings, strict=True):
            own_survival, own_fraction, own_beyond, sites = _crossing(g0, g1, spreading.rate * h)
            # The line met is the first that uses up the path's chance, or is crossed earlier.
            is_first = (chance < survival) | (is_beyond & own_beyond & (own_fraction < fraction))
            if met:
                own_fraction = np.where(is_first, own_fraction, fraction)
                own_beyond = (is_first & own_beyond) | (~is_first & is_beyond)
                met = [*(own & ~is_first for own in met), sites & is_first]
            else:
                met = [sites]
            survival, fraction, is_beyond = survival * own_survival, own_fraction, own_beyond

        there = moved(before, fraction, [b - a for a, b in zip(before, after, strict=True)])
        if lines.are_flat(before):
            values = [g0 + fraction * (g1 - g0) for g0, g1 in ends]
            there = self._onto_lines(there, values, spreadings, met)
        else:
            there = self._onto_curves(there, fraction, columns, met, start, end)

        running = self.is_running(state)
        stops = (chance >= survival) & running
        if self._restarts:
            slack = abs(ends[0][1] - ends[0][0]) + np.sqrt(spreadings[0].rate * h)
            there, is_sound = self._restarted(there, end, slack)
            rest = (1 - fraction) * h
            there = moved(there, rest, self._drift(there, step, end))
            renewed = np.where(is_sound, step.own[0], np.nan)
            chance = np.where(stops, renewed, chance / survival)
            fields = chosen(stops, there, after)
        else:
            chance = np.where(running & ~stops, chance / survival, chance)
            fields = chosen(running, chosen(stops, there, after), before)
        return {
            "fields": fields,
            "stops": [*self._counted(state, stops, start.t + fraction * h), chance],
        }

    def after_jump(self, state: Slots, has_jumped: Array, time: Array, p: Context) -> Slots:
        fields, chance = state["fields"], state["stops"][2]
        stops: Array = False
        for line in self._lines.values(fields, p):
            stops = stops | (_over_sites(np.min, line) <= 0)
        stops = stops & has_jumped & self.is_running(state)
        if self._restarts:
            fields = chosen(stops, self._restarted(fields, p, np.inf)[0], fields)
        return {"fields": fields, "stops": [*self._counted(state, stops, time), chance]}

    def is_running(self, state: Slots) -> Array:
        return self._restarts or state["stops"][0] == 0

    def context_values(self, state: Slots) -> dict[str, Any]:
        if not state.get("stops"):
            return {}
        count, elapsed, _ = state["stops"]
        running = AtTime(lambda t: np.where(count > 0, elapsed, self._since_origin(t))[0])
        return {"stopped": count[0], "elapsed": running}

    def handed_on(self, state: Slots) -> list[Array]:
        return state["stops"][:2]

    def explain_failure(self, state: Slots, is_sound: np.ndarray, time: float) -> None:
        if np.any(np.isnan(state["stops"][2]).ravel() & is_sound):
            cause = ", or restart returned fields beyond a line" if self._restarts else ""
            raise self._lines.callback.fail(
                f"returned a line that is not finite{cause}, by t = {time:g}."
            )

    def _since_origin(self, time: Array) -> Array:
        return time - self.scope.lifted("origin", self.setup.stops_since)

    def _counted(self, state: Slots, stops: Array, time: Array) -> list[Array]:
        count, elapsed, _ = state["stops"]
        is_first = stops & (count == 0) if self._restarts else stops
        elapsed = np.where(is_first, self._since_origin(time), elapsed)
        return [np.where(stops, count + 1, count), elapsed]

    def _onto_lines(
        self, fields: Vector, values: list[Array], spreadings: list[Spreading], met: list[Array]
    ) -> Vector:
        """Move along the noise's direction onto the line that was met: the bridge's mean there."""
        for g, (rate, direction), sites in zip(values, spreadings, met, strict=True):
            is_near = sites & (g * g < _MOST_VARIANCES * self.h() * rate)
            fields = moved(fields, np.where(is_near, g * (-1 / (rate + TINY)), 0), direction)
        return fields

    def _onto_curves(
        self,
        fields: Vector,
        fraction: Array,
        columns: list[Vector],
        met: list[Array],
        start: Context,
        end: Context,
    ) -> Vector:
        lines = self._lines
        for _ in range(_NEWTON_STEPS if columns else 0):
            ends = zip(lines.values(fields, start), lines.values(fields, end), strict=True)
            values = [early + fraction * (late - early) for early, late in ends]
            normals = zip(values, lines.gradients(fields, start), strict=True)
            spreadings = [lines.spreading(g, normal, columns) for g, normal in normals]
            fields = self._onto_lines(fields, values, spreadings, met)
        return fields

    def _restarted(self, fields: Vector, p: Context, slack: Array) -> tuple[Vector, Array]:
        """Return ``restart``'s fields, and whether none is further than ``slack`` beyond a line."""
        setup = self.setup
        given = evaluate_by_cell(setup.restart, setup.fields, fields, [], p)
        cells = zip(setup.restart, given, fields, strict=True)
        fields = [new if callback else old for callback, new, old in cells]
        is_sound: Array = True
        for line in self._lines.values(fields, p):
            is_sound = is_sound & (_over_sites(np.min, line + slack) >= 0)
        return fields, is_sound

    def _drift(self, fields: Vector, step: StepTaken, p: Context) -> Vector:
        """Return the rate at which a restarted path moves for the rest of its step."""
        count = len(self.setup.noises.normal)
        still = [0 * w for w in step.noises[:count]] + step.noises[count:]
        return self.method_step.equation.deriv(fields, still, p)


def _crossing(g0: Array, g1: Array, variance: Array) -> tuple[Array, Array, Array, Array]:
    """Return, for one line in one step, four things about each path.

    They are the probability of not meeting the line, the fraction of the step at which it is met,
    whether the step ends beyond it, and the sites at which it is met.
    """
    # A path that restarts on a line and moves away without noise has not met it again.
    g0 = np.maximum(g0, TINY**0.25)
    meets = np.exp(g0 * np.maximum(g1, 0) * (-2 / (variance + TINY)))
    span = g0 + abs(g1)
    weight = span + _A * np.sqrt(variance)
    fraction = g0 * weight / (span * weight + _B * variance)
    if all(length == 1 for length in meets.shape[:-1]):
        return 1 - meets, fraction, g1 <= 0, np.ones((1,) * meets.ndim, bool)
    likeliest = meets == _over_sites(np.max, meets)
    earliest = _over_sites(np.min, np.where(likeliest, fraction, 1))
    survival = np.exp(_over_sites(np.sum, np.log1p(-meets)))
    return survival, earliest, _over_sites(np.min, g1) <= 0, likeliest & (fraction == earliest)


def _over_sites(reduce: Any, values: Array) -> Array:
    axes = tuple(range(1, values.ndim - 1))
    return reduce(values, axis=axes, keepdims=True) if axes else values
