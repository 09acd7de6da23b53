"""What the pilots have shown: the step and lattice error of any mesh, and each output's scale.

The error of a mesh is split into two parts that add: the distance to the limit of small time steps
on its own lattice, and the distance from that limit to the continuum. Each lattice has its own
series of step halvings, since stability and the time order both depend on the lattice.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from pyxspde.complexity.pilots.level_sample import Pilot
from pyxspde.complexity.pilots.meshes import Mesh
from pyxspde.complexity.pilots.normalisation import (
    Scales,
    choose_scales,
    find_vanishing,
)
from pyxspde.complexity.pilots.pilot_record import ROUNDING_FLOOR, PilotRecord
from pyxspde.complexity.pilots.richardson import (
    LOWEST_ORDER,
    LOWEST_TIME_ORDER,
    BiasCurve,
    Difference,
    bias_curve,
    shown_part,
)
from pyxspde.complexity.pilots.sampler import Sampler

# All constants here are tuned, unless marked as derived.
# Errors below this share of the target cannot change a plan, so they need not converge.
NEGLIGIBLE_SHARE = 1 / 50
# Spectral errors fall faster than this order, but extrapolating a faster fall is unsafe.
_STEEPEST_IN_SPACE = 4.0
# Below this time order, 16 times the steps resolve at most about twice the modes.
_DAMPING_ORDER = 0.4
# A spread of paths that grows this much as the steps double has not begun to converge.
_GROWING = 2.5
# Steps are far too long if halving them changes an output by these multiples of its size: the
# first without the noise of the change, the second with it.
_GROSS_SIGNAL, _GROSS_SIZE = 0.5, 10
# A step error below this share of the target does not set the steps of a finer lattice.
_IRRELEVANT_SHARE = 1e-3
# A difference this many standard errors from zero is known within 20%, enough to use its size.
CLEAR_SIGNAL = 5
# Steps grow as this power of the sites. Derived: 2 for diffusion, 4 for a fourth derivative.
_DIFFUSIVE_GROWTH, _MOST_GROWTH = 2.0, 4
# Rounding errors need not cancel, so each step may add this much to a relative error: about a
# fifth of the unit roundoff.
_ROUNDING_PER_STEP = 2e-17
# So many differences, whose mean square is within this multiple of their variance, are just noise.
_PILOTS_TO_RULE_OUT, _NOISE_ALONE = 6, 1.5


class ErrorModel(PilotRecord):
    """The errors that follow from a record of pilots. They are arrays over the outputs.

    Attributes:
        target: The relative error that is being aimed at.
        size_bias: The error due to the size of a sub-ensemble, where paths interact.
        size_order: The order at which that falls, if it has been measured.
    """

    def __init__(self, sampler: Sampler, target: float) -> None:
        super().__init__()
        self.sampler, self.target = sampler, target
        self.size_bias = np.zeros(sampler.outputs)
        self.size_order: float | None = None
        self._measured: list[tuple[Mesh, np.ndarray, np.ndarray]] = []

    def record_step_error(self, mesh: Mesh, errors: np.ndarray, orders: np.ndarray) -> None:
        """Record step errors that were measured directly, and the orders at which they may fall."""
        self._measured.append((mesh, errors, orders))

    # Time

    def shows_convergence(self, lattice: float) -> bool:
        """Say whether the pilots on a lattice are past the unstable or far too long steps."""
        halvings = self.time_pilots(lattice)
        if len(halvings) < 2 or not all(curve.converging for curve in self.time_curves(lattice)):
            return False
        # Unstable noisy paths hide their differences in their own noise, but their spread grows.
        before, after = (self._spreads(halving) for halving in halvings[-2:])
        if np.any(
            (before > 0)
            & (after > _GROWING * before)
            & (after > ROUNDING_FLOOR * halvings[-1].alone.peaks)
        ):
            return False
        alone, change = halvings[-1].alone, halvings[-1].level
        gross = (change.nonzero & (change.signals > _GROSS_SIGNAL * alone.sizes)) | (
            change.sizes > _GROSS_SIZE * alone.sizes
        )
        return not np.any(
            gross & ~find_vanishing([(halving.alone, halving.level) for halving in halvings])
        )

    def time_curves(self, lattice: float) -> list[BiasCurve]:
        """Return the step error of each output on a lattice where pilots have measured it."""
        halvings = self.time_pilots(lattice)
        return self._cached(
            ("time", lattice),
            lambda: self._curves(
                [(x.fine.steps, x.level.signals, x.level.noises) for x in halvings],
                halvings[-1],
                expected=self.sampler.expected_order,
                lowest=LOWEST_TIME_ORDER,
                steepest=self.sampler.steepest_order,
                guard=True,
            ),
        )

    def _step_errors(self, lattice: float, shown: bool) -> list[Callable[[ArrayLike], np.ndarray]]:
        halvings, curves = self.time_pilots(lattice), self.time_curves(lattice)
        if not shown:
            return list(curves)
        return [
            shown_part(
                curve,
                [Difference(x.fine.steps, x.level.signals[n], x.level.noises[n]) for x in halvings],
            )
            for n, curve in enumerate(curves)
        ]

    def time_bias(self, steps: ArrayLike, lattice: float, *, shown: bool = False) -> np.ndarray:
        """Return step errors as (outputs, *steps.shape), scaled from a near lattice if need be.

        With ``shown``, differences that are lost in noise add nothing. That is no bound.
        """
        known, stretch = self._reference_lattice(lattice)
        shrink = 1.0 if known == lattice else (lattice / known) ** -self._space_order()
        scaled = np.asarray(steps) / stretch
        curves = self._step_errors(known, shown)
        rounding = _ROUNDING_PER_STEP * self.sampler.meshes.total_steps(1) * np.asarray(steps)
        peaks = self.time_pilots(known)[-1].alone.peaks
        errors = np.array([shrink * c(scaled) + rounding * peaks[n] for n, c in enumerate(curves)])
        if lattice > known:
            # More sites do not make the same time step any better.
            errors = np.maximum(errors, [curve(steps) for curve in curves])
        for mesh, measured, orders in self._measured:
            if mesh.lattice <= lattice:
                factors = np.maximum(np.asarray(steps) / mesh.steps, 1)[..., np.newaxis] ** -orders
                errors = np.maximum(errors, np.moveaxis(measured * factors, -1, 0))
        return errors

    def shows_step_error(self) -> np.ndarray:
        """Say of each output whether the pilots on all lattices together suggest a step error."""
        levels = [
            pilot.level
            for lattice in self.lattices_with_step_errors()
            for pilot in self.time_pilots(lattice)
        ]
        squares = [(x.signals / np.maximum(x.noises, 1e-100)) ** 2 for x in levels]
        has_few = len(levels) < _PILOTS_TO_RULE_OUT or bool(self.unstable or self._measured)
        return has_few | (np.mean(squares, axis=0) > _NOISE_ALONE)

    def least_steps(self, lattice: float) -> int:
        """Return the fewest steps whose error can be estimated on a lattice."""
        known, stretch = self._reference_lattice(lattice)
        lowest = self.time_pilots(known)[0].fine.steps // 2
        return max(
            math.ceil(lowest * stretch) if lowest > 1 else 1, self.unstable.get(lattice, 0) + 1
        )

    def step_growth(self) -> float:
        """Return ρ: doubling the lattice calls for 2^ρ times the steps.

        With these steps the step error falls as the lattice error does, and the method stays
        stable. For independent power laws, ρ is the space order over the time order.
        """
        return self._cached("growth", self._step_growth)

    def _step_growth(self) -> float:
        doubled = [
            size
            for size in self.lattices_with_step_errors()
            if size / 2 in self.lattices_with_step_errors()
        ]
        if not doubled:
            return 1.0
        lattice = doubled[-1]
        limits = [self.unstable.get(size, 0) for size in (lattice / 2, lattice)]
        for_stability = math.log2(limits[1] / limits[0]) if all(limits) else 0.0
        # Measured differences are matched, since the errors inferred from them are less certain.
        coarse, halvings = self.time_pilots(lattice / 2)[-1], self.time_pilots(lattice)
        output = int(np.argmax(coarse.level.signals / self.scales.values))
        wanted = coarse.level.signals[output] * 2 ** -self._space_order()
        sizes = np.array([halving.level.signals[output] for halving in halvings])
        if wanted < _IRRELEVANT_SHARE * self.target * self.scales.values[output] or not sizes.any():
            return max(for_stability, 0.0)
        if coarse.level.signals[output] < CLEAR_SIGNAL * coarse.level.noises[output]:
            return max(for_stability, _DIFFUSIVE_GROWTH)  # Too noisy to say, so assume diffusion.
        misses = np.log2(np.maximum(sizes, 1e-300) / wanted)
        nearest = int(np.argmin(np.abs(misses)))
        curve = self.time_curves(lattice)[output]
        growth = math.log2(halvings[nearest].fine.steps / coarse.fine.steps)
        growth += misses[nearest] / (curve.measured_order or curve.order)
        return float(min(max(growth, for_stability, 0), _MOST_GROWTH))

    def _reference_lattice(self, lattice: float) -> tuple[float, float]:
        """Return a lattice with step errors, and how many times its steps this one needs."""
        known = self.nearest_with_step_errors(lattice)
        return known, 1.0 if known == lattice else (lattice / known) ** self.step_growth()

    # Space

    def space_difference(self, lattice: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the change from half this lattice, in the limit of small steps, and its noise.

        Long steps damp the highest modes, which hides a part of the change. That part is
        estimated from how the change grew when the steps were last doubled.
        """
        before, after = (pilot.level for pilot in self.space_pilots(lattice))
        orders = np.array([curve.order for curve in self.time_curves(lattice)])
        growth = np.maximum(after.signals - before.signals - after.noises / 2, 0)
        return after.signals + growth / (2**orders - 1), after.noises * np.where(growth, 1.5, 1)

    def space_curves(self) -> list[BiasCurve]:
        """Return the lattice error of each output; none if the lattice is not being refined."""
        lattices = self.lattices_with_space_errors()
        if not lattices:
            return []
        return self._cached(
            "space",
            lambda: self._curves(
                [(size, *self.space_difference(size)) for size in lattices],
                self.space_pilots(lattices[-1])[-1],
                expected=1.0,
                lowest=LOWEST_ORDER,
                steepest=1.0 if self._damps_modes(lattices[-1]) else _STEEPEST_IN_SPACE,
                guard=False,
            ),
        )

    def _damps_modes(self, lattice: float) -> bool:
        """Say whether the steps hide so many noisy modes that lattices seem to agree.

        A fast fall of their differences is then not believed: white noise gives the order 1.
        """
        orders = (curve.measured_order or 1 for curve in self.time_curves(lattice))
        return self.sampler.stochastic and min(orders) < _DAMPING_ORDER

    def space_bias(self, lattice: float) -> np.ndarray:
        """Return the lattice error of each output."""
        curves = self.space_curves()
        return np.array([curve(lattice) for curve in curves] or np.zeros(self.sampler.outputs))

    def _space_order(self) -> float:
        curves = self.space_curves()
        if not curves:
            return 0.0
        errors = self.space_bias(self.lattices_with_space_errors()[-1]) / self.scales.values
        return curves[int(np.argmax(errors))].order

    # Both

    def bias(self, mesh: Mesh) -> np.ndarray:
        """Return the step and lattice errors of each output, added."""
        return self.time_bias(mesh.steps, mesh.lattice) + self.space_bias(mesh.lattice)

    @property
    def scales(self) -> Scales:
        """What each output's errors are divided by."""
        return self._cached("scales", self._scales)

    def _scales(self) -> Scales:
        lattices = self.lattices_with_step_errors()
        halvings = self.time_pilots(lattices[-1])
        estimates = [(fine, x[-1].alone) for (fine, coarse), x in self.pilots.items() if not coarse]
        candidates = []
        for mesh, summary in estimates + self._results:
            known = self.nearest_with_step_errors(mesh.lattice)
            in_time = np.array([curve(mesh.steps) for curve in self.time_curves(known)])
            candidates.append((summary, in_time + self.space_bias(mesh.lattice)))
        longest = max(map(self.time_pilots, lattices), key=len)
        return choose_scales(
            candidates,
            spreads=self._spreads(halvings[-1]),
            vanishing=find_vanishing([(pilot.alone, pilot.level) for pilot in longest]),
            relative=self.sampler.relative,
        )

    def _spreads(self, halving: Pilot) -> np.ndarray:
        """Return one path's deviation, from the smallest pilot, where Sobol points gain least."""
        smallest = self.pilots[halving.fine, halving.coarse][0]
        return smallest.alone.noises * math.sqrt(smallest.paths)

    def _curves(
        self,
        differences: list[tuple[float, np.ndarray, np.ndarray]],
        finest: Pilot,
        *,
        expected: float,
        lowest: float,
        steepest: float,
        guard: bool,
    ) -> list[BiasCurve]:
        peaks = finest.alone.peaks
        rounding = find_vanishing([(finest.alone, finest.level)])
        negligible = (
            self.target * NEGLIGIBLE_SHARE * np.where(rounding | ~self.sampler.relative, 1.0, peaks)
        )
        return [
            bias_curve(
                [Difference(count, sizes[n], noises[n]) for count, sizes, noises in differences],
                negligible=negligible[n],
                expected=expected,
                lowest=lowest,
                steepest=steepest,
                guard=guard,
            )
            for n in range(len(peaks))
        ]
