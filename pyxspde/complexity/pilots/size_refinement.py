"""The size of a sub-ensemble as a resource, where paths interact through means or weights.

A pilot runs the same noise in sub-ensembles of N paths and in twice as many of N/2. Their sampling
errors cancel to first order, and the difference that is left gives the bias, as for a time step.
"""

from typing import NamedTuple, NoReturn

import numpy as np

from pyxspde.complexity.pilots.allowance import LEAST_GROWTH, Allowance, power_below
from pyxspde.complexity.pilots.error_model import NEGLIGIBLE_SHARE
from pyxspde.complexity.pilots.level_sample import SCRAMBLES, LevelSample
from pyxspde.complexity.pilots.meshes import Mesh
from pyxspde.complexity.pilots.normalisation import EstimateSizes
from pyxspde.complexity.pilots.refusals import NoConvergence, quote_changes
from pyxspde.complexity.pilots.richardson import SIGNIFICANT, BiasCurve, Difference, bias_curve

# All constants here are tuned, unless marked as derived.
# Each pilot has this many times the size of the last, and a bias is extrapolated as far.
_SPACING = 4
# The bias may take the first share of the target. It is lowered to the second while that costs
# nothing, because the run needs so many paths anyway.
_MOST_SHARE, _FREE_SHARE = 0.35, 0.1
# Derived: a smooth function of means has a bias of order 1, and one with a kink 1/2.
_EXPECTED_ORDER, _STEEPEST_ORDER = 0.75, 1.0
# A run's sampling error is about its target over this.
_TARGET_TO_NOISE = 3
# Step errors are measured again if the size has moved an output by this share of its scale.
_NOTABLE_SHIFT = 0.2
# Noisy differences are repeated with up to this many sub-ensembles. Below this size a step costs
# NumPy no less, so the next size is the better buy.
_MOST_COUNT, _LEAST_REPEATED_SIZE = 64, 512
# A relative step error this small changes the bias of the size little.
_FAIR_STEP_ERROR = 0.1


class _SizePilot(NamedTuple):
    sub_ensembles: int
    change: EstimateSizes


class SizeRefiner:
    """Chooses the sampler's size of sub-ensembles, and gives the error model the bias of it."""

    def __init__(self, allowance: Allowance) -> None:
        self._allowance, self._error_model = allowance, allowance.error_model
        self._sampler = allowance.sampler
        self._pilots: dict[int, _SizePilot] = {}

    def refine(self) -> bool:
        """Run a pilot or raise the size, unless its bias is known to be small; say whether so."""
        sampler, error_model = self._sampler, self._error_model
        if not sampler.refinability.interacts:
            return False
        size, mesh = sampler.sizes[0], self._mesh()
        if not self._pilots:
            return self._run(mesh, max(power_below(size / _SPACING**2), 2), SCRAMBLES, True)
        top, curves = max(self._pilots), self._curves()
        self._record(curves, size)
        share = error_model.scales.worst(error_model.size_bias) / error_model.target
        converging = all(curve.converging for curve in curves)
        is_needed = (share > _MOST_SHARE or not converging) and bool(self._allowance.goal.tolerance)
        if len(self._pilots) < 2 or 2 * _SPACING * top <= size:
            if not converging:
                self._require_patience(mesh, _SPACING * top, curves)
            if self._run(mesh, _SPACING * top, SCRAMBLES, is_needed):
                return True
            self._allowance.unconfirmed = True
            return False
        if is_needed and self._reduce_noise(mesh, top):
            return True
        if is_needed or (share > _FREE_SHARE and 2 * SCRAMBLES * size <= self._paths_needed(mesh)):
            self._require_patience(mesh, 2 * size, curves)
            sampler.sizes = (2 * size, 2 * size)
            return True
        earlier = np.array([curve(sampler.pilot_size) for curve in curves])
        if error_model.scales.worst(earlier - error_model.size_bias) > _NOTABLE_SHIFT:
            sampler.pilot_size = size
            error_model.forget_smaller(2**62)
            return True
        return False

    def _mesh(self) -> Mesh:
        """Return the cheapest pilot's mesh on which the paths behave about as on any finer one."""
        error_model = self._error_model
        lattice = error_model.lattices_with_step_errors()[0]
        *coarser, finest = (pilot.fine for pilot in error_model.time_pilots(lattice))
        worst, bias = error_model.scales.worst, error_model.time_bias
        return next((mesh for mesh in coarser if worst(bias(*mesh)) < _FAIR_STEP_ERROR), finest)

    def _record(self, curves: list[BiasCurve], size: int) -> None:
        error_model = self._error_model
        error_model.size_bias = np.array([curve(size) for curve in curves])
        worst = int(np.argmax(error_model.size_bias / error_model.scales.values))
        error_model.size_order = curves[worst].measured_order

    def _curves(self) -> list[BiasCurve]:
        negligible = self._error_model.target * NEGLIGIBLE_SHARE * self._error_model.scales.values
        return [
            bias_curve(
                [
                    Difference(size, pilot.change.signals[n], pilot.change.noises[n])
                    for size, pilot in self._pilots.items()
                ],
                expected=_EXPECTED_ORDER,
                steepest=_STEEPEST_ORDER,
                negligible=negligible[n],
                guard=False,
            )
            for n in range(self._sampler.outputs)
        ]

    def _paths_needed(self, mesh: Mesh) -> float:
        """Return about the paths of the main run."""
        error_model, work = self._error_model, self._allowance.work_left()
        pilot = error_model.time_pilots(mesh.lattice)[-1]
        excess = (
            _TARGET_TO_NOISE * error_model.scales.worst(pilot.alone.noises) / error_model.target
        )
        return min(pilot.paths * excess**2, work / (_SPACING * self._sampler.meshes.work(mesh)))

    def _reduce_noise(self, mesh: Mesh, size: int) -> bool:
        """Repeat a pilot with more sub-ensembles, if its noise makes the bias look large."""
        count, change = self._pilots[size]
        worst = np.argmax((change.signals + change.noises) / self._error_model.scales.values)
        is_noisy = change.signals[worst] < SIGNIFICANT * change.noises[worst]
        more = LEAST_GROWTH * count
        is_short = self._sampler.is_short(mesh, None, 2 * more * size)
        is_worth = is_noisy and is_short and more <= _MOST_COUNT and size >= _LEAST_REPEATED_SIZE
        return is_worth and self._run(mesh, size, more, urgent=True)

    def _run(self, mesh: Mesh, size: int, count: int, urgent: bool) -> bool:
        sampler = self._sampler
        if not self._allowance.allows(mesh, None, size * count, times=2, urgent=urgent):
            return False
        whole = LevelSample(sampler, mesh, None, size)
        halves = LevelSample(sampler, mesh, None, size // 2, stream=whole.stream, pooled=2)
        for sample in (whole, halves):
            sample.add(count)
        if whole.overflowed() or halves.overflowed():
            # A few paths may have no variance to divide by; for more, the steps are to blame.
            if _SPACING * size <= sampler.sizes[0]:
                return self._run(mesh, _SPACING * size, count, urgent)
            self._error_model.reject(mesh)
            self._require_patience(Mesh(2 * mesh.steps, mesh.lattice), size, [])
            return True
        self._pilots[size] = _SizePilot(count, whole.minus(halves))
        if len(self._pilots) > 1:
            # The size was chosen by extrapolation, and a smaller one may now prove enough.
            sampler.sizes = (max(sampler.pilot_size, size),) * 2
        return True

    def _require_patience(self, mesh: Mesh, size: int, curves: list[BiasCurve]) -> None:
        falling = bool(curves) and all(curve.converging for curve in curves)
        paths = SCRAMBLES * size // (1 if falling else _SPACING)
        if reason := self._allowance.reason_to_stop(mesh, None, falling=falling, paths=paths):
            self._refuse(reason)

    def _refuse(self, reason: str) -> NoReturn:
        changes = quote_changes(
            (pilot.change.sizes for pilot in self._pilots.values()),
            self._error_model.scales.values,
            np.ones(self._sampler.outputs, bool),
        )
        raise NoConvergence(
            "The paths interact, and the outputs still depend on the size of a sub-ensemble "
            f"(ensembles[0]): doubling it, up to {max(self._pilots, default=1)} paths, changed "
            f"them by {changes or 'an infinite part'} of their size. {reason} If the number of "
            "paths is part of the model, use simulate."
        )
