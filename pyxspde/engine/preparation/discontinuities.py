"""Noise terms that only an Ito method steps rightly, because they jump with the fields.

Any other method evaluates the equation again at fields that the step's own noise has moved. For a
smooth coefficient a drift makes up for that; for a jump nothing does.
"""

import math
from collections.abc import Iterator

import numpy as np

from pyxspde.engine.discretisation.calculus import given_equation
from pyxspde.engine.discretisation.calculus.corrected import CorrectedEquation
from pyxspde.engine.preparation.stage import PreparedStage
from pyxspde.problem.callbacks import CallbackError

# Trial points along a line in the space of fields, or of one uniform noise.
_POINTS = 64
# The fields are moved by these multiples of their size, so that far thresholds are met too.
_SCALES = (0.1, 3.0, 100.0, 1e4)
# Each zoom shrinks a line 16 times. After six, a square root's steepest step is 4000 times less.
_ZOOMS = 6
# Differences under this share of the values may be rounding.
_ROUNDING = 1e-9
# Elements evaluated in one call.
_BLOCK = 1 << 18

Arrays = list[np.ndarray]


class _RateProbe:
    """The user's equation at ``_POINTS`` trial points, which lie along the last axis."""

    def __init__(self, stage: PreparedStage) -> None:
        self._model, probe = stage.models[0], stage.probes[0]
        self.setup = setup = stage.setup
        self._equation, _ = given_equation(setup, self._model.method)
        self._state = [np.nan_to_num(values[..., :1]) for values in probe.state]
        self.fields = self._model.layout.split(self._state)["fields"]
        fitting = min(_POINTS, max(1, _BLOCK // probe.elements))
        self._paths = fitting if stage.traceability.can_regroup else probe.paths
        self.times = [setup.origin + share * (setup.end - setup.origin) for share in (0, 0.37, 0.9)]
        self.random = np.random.default_rng(0)

    def rates(self, fields: Arrays, noises: Arrays, t: float) -> np.ndarray:
        """Return da/dt as (elements, points), or NaN where the callback refuses the fields."""
        blocks = []
        for first in range(0, _POINTS, self._paths):
            own = np.arange(first, first + self._paths)
            state, a, w = (
                [values.take(own, axis=-1, mode="wrap") for values in arrays]
                for arrays in (self._state, fields, noises)
            )
            try:
                rates = self._equation.deriv(a, w, self._model.context(state, t, self._paths))
            except CallbackError:
                rates = [np.full(values.shape, np.nan) for values in a]
            blocks.append(np.concatenate([rate.reshape(-1, self._paths) for rate in rates]))
        return np.concatenate(blocks, axis=-1)[:, :_POINTS]

    def normals(self, size: float) -> Arrays:
        h = self._model.step_size
        return [
            size * self.random.uniform(0.5, 1, cell.spec.shape(1)) / math.sqrt(h * cell.grid.dv)
            for cell in self.setup.noises.normal
        ]

    def uniforms(self, unit: list[np.ndarray]) -> Arrays:
        cells, h = self.setup.noises.uniform, self._model.step_size
        return [u / (h * cell.grid.dv) for u, cell in zip(unit, cells, strict=True)]

    def directions(self) -> Iterator[Arrays]:
        size = max(np.abs(field).max() for field in self.fields) or 1.0
        for scale in _SCALES:
            yield [
                self.random.uniform(0.2, 1, a.shape) * (scale * size) * _slant(a)
                for a in self.fields
            ]

    def other_fields(self) -> Iterator[Arrays]:
        for direction in self.directions():
            for sign in (1, -1):
                yield [a + sign * d for a, d in zip(self.fields, direction, strict=True)]


def _slant(field: np.ndarray) -> complex:
    """Return a factor that moves both parts of a complex field."""
    return 1 + 0.7j if np.iscomplexobj(field) else 1


def find_discontinuity(stage: PreparedStage) -> tuple[str, bool] | None:
    """Return what the method would get wrong, and whether an Ito method keeps the meaning."""
    setup, model = stage.setup, stage.models[0]
    if setup.backward_cells or stage.traceability.is_stateful:
        return None
    looks_ahead = model.method.calculus not in (None, "ito")
    if (
        looks_ahead
        and setup.noises.uniform
        and _jumps_depend_on_fields(trials := _RateProbe(stage))
    ):
        fault = "the rate or size of a jump made with uniform noise depends on the fields"
        return fault, not _is_multiplicative(trials)
    equation = model.equation
    may_jump = isinstance(equation, CorrectedEquation) and equation.may_jump
    if may_jump and _coefficient_jumps(_RateProbe(stage)):
        is_ito = given_equation(setup, model.method)[1] == "ito"
        return "the noise coefficient jumps as the fields change", is_ito
    return None


def _jumps_depend_on_fields(trials: _RateProbe) -> bool:
    """Look for a threshold in some uniform noise whose place or effect changes with the fields."""
    cells, still = trials.setup.noises.uniform, trials.normals(0)
    levels = np.geomspace(1e-9, 1 - 1e-9, _POINTS)
    for n, cell in enumerate(cells):
        for row in np.ndindex(cell.components):
            unit = [np.tile(trials.random.uniform(0.9, 1, c.spec.shape(1)), _POINTS) for c in cells]
            unit[n][row] = levels
            noises = still + trials.uniforms(unit)
            for t in trials.times:
                rates = [
                    trials.rates(a, noises, t) for a in (trials.fields, *trials.other_fields())
                ]
                if any(map(_is_staircase, rates)) and _vary(rates, [r[:, -1:] for r in rates]):
                    return True
    return False


def _is_staircase(rates: np.ndarray) -> bool:
    """Say whether some element changes, yet stays exactly the same between most points."""
    changes = np.count_nonzero(np.abs(np.diff(rates)) > 0, axis=-1)
    return bool(np.any((changes > 0) & (changes < _POINTS // 4)))


def _is_multiplicative(trials: _RateProbe) -> bool:
    quiet = trials.uniforms([np.ones(cell.spec.shape(1)) for cell in trials.setup.noises.uniform])
    points = [trials.fields, *trials.other_fields()]
    loud, still = trials.normals(1) + quiet, trials.normals(0) + quiet
    return bool(trials.setup.noises.normal) and any(
        _vary(*([trials.rates(a, w, t) for a in points] for w in (loud, still)))
        for t in trials.times
    )


def _vary(rates: Arrays, baselines: Arrays) -> bool:
    """Say whether rates - baselines differs between the first fields and any others."""
    terms = [rate - baseline for rate, baseline in zip(rates, baselines, strict=True)]
    return any(
        np.any(abs(term - terms[0]) > _ROUNDING * (abs(rate) + abs(rates[0]) + abs(term)))
        for term, rate in zip(terms[1:], rates[1:], strict=True)
    )


def _coefficient_jumps(trials: _RateProbe) -> bool:
    """Zoom in on the roughest point of the noise term along lines, and see if its step stays."""
    loud, still = trials.normals(1), trials.normals(0)
    for t in trials.times:
        for direction in trials.directions():
            places, steps = np.linspace(-1, 1, _POINTS), []
            for _ in range(_ZOOMS + 1):
                fields = [a + places * d for a, d in zip(trials.fields, direction, strict=True)]
                rates = trials.rates(fields, loud, t)
                term = rates - trials.rates(fields, still, t)
                # A third difference is blind to the smooth part of the coefficient.
                roughness = np.nan_to_num(abs(np.diff(term, 3)) - _ROUNDING * abs(rates[:, 3:]))
                steps.append(roughness.max())
                if steps[-1] <= 0:
                    break
                first = roughness.max(axis=0).argmax()
                places = np.linspace(places[first], places[first + 3], _POINTS)
            else:
                # A pole grows as it is approached, and a cusp shrinks.
                if 0.4 * steps[-3] < steps[-1] < 2.5 * steps[-3]:
                    return True
    return False
