"""Stopping a path where a barrier reaches zero, and restarting it."""

from typing import Any, NamedTuple

import numpy as np

from pyxspde.engine.discretisation.equation import evaluate_by_cell
from pyxspde.engine.discretisation.method_step import MethodStep
from pyxspde.engine.discretisation.rules.barriers import (
    TINY,
    Barriers,
    Columns,
    Spreading,
    Vector,
    chosen,
    moved,
)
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
from pyxspde.kernels.keyed_uniforms import keyed_uniform
from pyxspde.problem.context import AtTime, Context, Scope
from pyxspde.problem.setup import Setup

# z (z + A)/(z (z + A) + B) is within 3% of z times Mills' ratio, and has its slope at 0.
_A, _B = 1.63, 1.3
# Newton steps onto a curved barrier. From a distance √h, two leave an error of order h².
_NEWTON_STEPS = 2
# A correction of more than five standard deviations of a step is not one that noise made.
_MOST_VARIANCES = 25
# A smaller probability is lost in rounding, and one that underflows is slow.
_LEAST_EXPONENT = -50


class Stopping(StepRule):
    """Stops with the probability that a Brownian bridge between the ends of a step meets a barrier.

    For a barrier with the values g₀ and g₁ and the variance v = σ²h over the step, that is
    exp(-2 g₀ g₁/v). A path keeps one uniform number u, and survives a step while u is below the
    probability q of doing so; u/q is then uniform again. The stop is at the bridge's mean time of
    meeting the barrier, which without noise is the fraction g₀/(g₀ - g₁) of the step.

    Its slot holds the count of stops, the time to the first, u, and with ``restart`` the key from
    which u is drawn after each stop. A NaN in u marks a fault.
    """

    def __init__(self, scope: Scope, stepping: Stepping, method_step: MethodStep) -> None:
        super().__init__(scope, stepping, method_step)
        assert self.setup.stop is not None
        self._barriers = Barriers(self, self.setup.stop)
        self._restarts = any(self.setup.restart)

    @staticmethod
    def is_needed(setup: Setup, stepping: Stepping) -> bool:
        return setup.stop is not None

    @staticmethod
    def uniforms(setup: Setup) -> RuleUniforms:
        return RuleUniforms(once=(per_path(setup),) * bool(setup.stop))

    def slots(self) -> dict[str, list[ArraySpec]]:
        return {"stops": [per_path(self.setup)] * (3 + self._restarts)}

    def before_start(self, first: FirstStep) -> Slots:
        (chance,) = first.own
        count = elapsed = np.zeros((1,) * chance.ndim)
        if self.setup.keeps_stops:
            count, elapsed = (values.real for values in first.carried)
        keys = [chance] * self._restarts
        return {"stops": [count + 0 * chance, elapsed + 0 * chance, chance, *keys]}

    def start(self, state: Slots, first: FirstStep) -> Slots:
        self._barriers.require_finite(state["fields"], first.p)
        return self.after_jump(state, True, first.p.t, first.p)

    def after_step(self, state: Slots, step: StepTaken) -> Slots:
        barriers, h, before = self._barriers, self.h(), step.before["fields"]
        after = barriers.end_of_step(state["fields"], step)
        start, end = step.p, step.p.at(step.p.t + h)
        chance, *keys = state["stops"][2:]
        columns = barriers.noise_columns(step)
        ends = list(zip(barriers.values(before, start), barriers.values(after, end), strict=True))
        normals = zip(ends, barriers.gradients(before, start), strict=True)
        spreadings = [barriers.spreading(g0, normal, columns) for (g0, _), normal in normals]

        crossings = [_crossing(*g, own.rate * h) for g, own in zip(ends, spreadings, strict=True)]
        survival, fraction, met = _first_crossing(crossings, chance)

        running = self.is_running(state)
        stops = (chance >= survival) & running
        there = moved(before, fraction, [b - a for a, b in zip(before, after, strict=True)])
        if barriers.are_flat(before):
            values = [g0 + fraction * (g1 - g0) for g0, g1 in ends]
            there = self._onto_barriers(there, values, spreadings, met)
        else:
            # The other paths stay where they are, for a barrier that reads a mean over the paths.
            there, met = chosen(stops, there, before), [sites & stops for sites in met]
            there = self._onto_curves(there, fraction, columns, met, start, end)
        there = barriers.on_surface(there, end)

        counted = self._counted(state, stops, start.t + fraction * h)
        if self._restarts:
            end = end._adding(self.context_values({"stops": counted}))
            there, is_sound = self._restarted(there, end), True
            # Where a barrier is met is known only to within what it moves in a step.
            for g, (g0, g1), own in zip(barriers.values(there, end), ends, spreadings, strict=True):
                slack = abs(g1 - g0) + np.sqrt(own.rate * h)
                is_sound = is_sound & (_over_sites(np.min, g + slack) >= 0)
            there = moved(there, (1 - fraction) * h, self._drift(there, end))
            there = self._settled(state, there, end)
            renewed = np.where(is_sound, 1 - keyed_uniform(keys[0], counted[0]), np.nan)
            chance = np.where(stops, renewed, chance / survival)
            fields = chosen(stops, there, after)
        else:
            chance = np.where(running & ~stops, chance / survival, chance)
            fields = chosen(running, chosen(stops, there, after), before)
        return {"fields": fields, "stops": [*counted, chance, *keys]}

    def after_jump(self, state: Slots, has_jumped: Array, time: Array, p: Context) -> Slots:
        fields = state["fields"]
        stops: Array = False
        for barrier in self._barriers.values(fields, p):
            stops = stops | (_over_sites(np.min, barrier) <= 0)
        stops = stops & has_jumped & self.is_running(state)
        counted = self._counted(state, stops, time)
        if self._restarts:
            p = p._adding(self.context_values({"stops": counted}))
            fields = chosen(stops, self._settled(state, self._restarted(fields, p), p), fields)
        return {"fields": fields, "stops": counted + state["stops"][2:]}

    def is_running(self, state: Slots) -> Array:
        return self._restarts or state["stops"][0] == 0

    def context_values(self, state: Slots) -> dict[str, Any]:
        count, elapsed = state["stops"][:2]
        running = AtTime(lambda t: np.where(count > 0, elapsed, self._since_origin(t))[0])
        return {"stopped": count[0], "elapsed": running}

    def handed_on(self, state: Slots) -> list[Array]:
        count, elapsed = state["stops"][:2]
        return [count, np.where(count > 0, elapsed, self.setup.end - self.setup.stops_since)]

    def explain_failure(self, state: Slots, is_sound: np.ndarray, time: float) -> None:
        if np.any(np.isnan(state["stops"][2]).ravel() & is_sound):
            cause = ", or restart returned fields beyond a barrier" if self._restarts else ""
            raise self._barriers.callback.fail(
                f"returned a barrier that is not finite{cause}, by t = {time:g}."
            )

    def _since_origin(self, time: Array) -> Array:
        return time - self.scope.lifted("origin", self.setup.stops_since)

    def _counted(self, state: Slots, stops: Array, time: Array) -> list[Array]:
        count, elapsed = state["stops"][:2]
        is_first = stops & (count == 0) if self._restarts else stops
        elapsed = np.where(is_first, self._since_origin(time), elapsed)
        return [np.where(stops, count + 1, count), elapsed]

    def _onto_barriers(
        self, fields: Vector, values: list[Array], spreadings: list[Spreading], met: list[Array]
    ) -> Vector:
        """Move along the noise's direction onto the barrier met: the bridge's mean there."""
        for g, (rate, direction), sites in zip(values, spreadings, met, strict=True):
            is_near = sites & (g * g < _MOST_VARIANCES * self.h() * rate)
            fields = moved(fields, np.where(is_near, g * (-1 / (rate + TINY)), 0), direction)
        return fields

    def _onto_curves(
        self,
        fields: Vector,
        fraction: Array,
        columns: Columns,
        met: list[Array],
        start: Context,
        end: Context,
    ) -> Vector:
        barriers = self._barriers
        for _ in range(_NEWTON_STEPS if columns else 0):
            ends = zip(barriers.values(fields, start), barriers.values(fields, end), strict=True)
            values = [early + fraction * (late - early) for early, late in ends]
            normals = zip(values, barriers.gradients(fields, start), strict=True)
            spreadings = [barriers.spreading(g, normal, columns) for g, normal in normals]
            fields = self._onto_barriers(fields, values, spreadings, met)
        return fields

    def _restarted(self, fields: Vector, p: Context) -> Vector:
        setup = self.setup
        given = evaluate_by_cell(setup.restart, setup.fields, fields, [], p)
        cells = zip(setup.restart, given, fields, strict=True)
        return [new if callback else old for callback, new, old in cells]

    def _settled(self, state: Slots, fields: Vector, p: Context) -> Vector:
        """Put restarted fields back on their Dirichlet values, and behind reflecting barriers."""
        state = state | {"fields": self.method_step.linear.with_fixed_ends(fields, p)}
        everywhere = np.ones((1,) * state["stops"][0].ndim, bool)
        for rule in self.others:
            state |= rule.after_jump(state, everywhere, p.t, p)
        return state["fields"]

    def _drift(self, fields: Vector, p: Context) -> Vector:
        """Return the rate at which a restarted path moves for the rest of its step.

        Uniform noise is at its top, where it makes no event: the step's own has been used.
        """
        noises, paths, h = self.setup.noises, fields[0].shape[-1], self.step_size
        still = [np.zeros(cell.spec.shape(paths)) for cell in noises.normal]
        still += [
            np.full(c.spec.shape(paths), (1 - 1e-9) / (h * c.grid.dv)) for c in noises.uniform
        ]
        return self._barriers.allowed(self.method_step.equation.deriv(fields, still, p), fields, p)


def stops_handed_on(carried: list[Array]) -> dict[str, Array]:
    """Return what ``transfer`` can read from ``p`` of the stops in the stage before."""
    return {name: own.real[0] for name, own in zip(("stopped", "elapsed"), carried, strict=False)}


class _Crossing(NamedTuple):
    """One barrier in one step, for each path.

    Attributes:
        survival: The probability of not meeting the barrier.
        fraction: The share of the step after which it is met, if it is.
        end: Its lowest value at the end of the step.
        sites: Where on the lattice it is met.
    """

    survival: Array
    fraction: Array
    end: Array
    sites: Array


def _crossing(g0: Array, g1: Array, variance: Array) -> _Crossing:
    # A path that restarts on a barrier and moves away without noise has not met it again.
    g0 = np.maximum(g0, TINY**0.25)
    exponent = g0 * np.maximum(g1, 0) * (-2 / (variance + TINY))
    meets = np.exp(np.maximum(exponent, _LEAST_EXPONENT))
    span = g0 + abs(g1)
    weight = span + _A * np.sqrt(variance)
    fraction = g0 * weight / (span * weight + _B * variance)
    if all(length == 1 for length in meets.shape[:-1]):
        return _Crossing(1 - meets, fraction, g1, np.ones((1,) * meets.ndim, bool))
    likeliest = meets == _over_sites(np.max, meets)
    earliest = _over_sites(np.min, np.where(likeliest, fraction, 1))
    survival = np.exp(_over_sites(np.sum, np.log1p(-meets)))
    sites = likeliest & (fraction == earliest)
    return _Crossing(survival, earliest, _over_sites(np.min, g1), sites)


def _first_crossing(crossings: list[_Crossing], chance: Array) -> tuple[Array, Array, list[Array]]:
    """Return the survival past all barriers, the fraction at a stop, and where each barrier is met.

    Of the barriers that the step ends beyond, the earliest is met. If there is none, it is the
    first in the list that uses up the path's chance.
    """
    first, *others = crossings
    survival, fraction = first.survival, first.fraction
    chosen_barrier: Array = 0.0
    if not others:
        return survival, fraction, [first.sites]
    earliest = np.where(first.end <= 0, fraction, 2)
    for n, own in enumerate(others, start=1):
        when = np.where(own.end <= 0, own.fraction, 2)
        is_met = (chance < survival) | (when < earliest)
        fraction = np.where(is_met, own.fraction, fraction)
        chosen_barrier = np.where(is_met, n, chosen_barrier)
        survival, earliest = survival * own.survival, np.where(is_met, when, earliest)
    return (
        survival,
        fraction,
        [own.sites & (chosen_barrier == n) for n, own in enumerate(crossings)],
    )


def _over_sites(reduce: Any, values: Array) -> Array:
    axes = tuple(range(1, values.ndim - 1))
    return reduce(values, axis=axes, keepdims=True) if axes else values
