"""How the sampling error of each kind of level falls with its paths, as the pilots show it."""

import math

import numpy as np

from pyxspde.complexity.pilots.error_model import ErrorModel
from pyxspde.complexity.pilots.level_sample import Pilot
from pyxspde.complexity.pilots.meshes import Mesh, Pair
from pyxspde.complexity.planning.path_counts import SamplingLaw

# Derived (the rule of three): an event unseen in N paths has a probability below 3/N, at 95%.
UNSEEN_EVENTS = 3
# All other constants here are tuned.
# The scatter of ln(error) between pilots of the same size.
_SCATTER = 0.15
# A pilot represents meshes whose work is within this factor of its own: under a doubling.
_NEAR = 1.9
# A sampling order is reported only from pilots whose paths span this factor.
_LEAST_SPAN = 16
# Refining the step as well as the lattice raises the noise by about √2, rounded up.
_BOTH_FACTOR = 1.5
# The spread of level differences falls as work to the minus this power, until pilots that span
# this much in ln(work) have measured it. It is half the strong order of Euler's method.
_DEFAULT_DECAY, _LEAST_LOG_SPAN = 0.25, 0.5
# No faster fall is extrapolated.
_STEEPEST_DECAY = 2
# Prior standard deviations of the sampling order: about 1/2 for random and for Sobol points, and
# of one Sobol level about the others of its kind.
_RANDOM_SPREAD, _SOBOL_SPREAD, _LEVEL_SPREAD = 0.01, 0.2, 0.1
# Heavy tails can lower the order of random points; Sobol points rarely do much better than 1.
_LOWEST_RANDOM_ORDER, _HIGHEST_ORDER = 0.4, 1.1
# The weights of the last two pilots in a law's constant: the larger is nearer to the main run.
_EARLIER_WEIGHT, _LATER_WEIGHT = 0.3, 0.7


def kind_of(fine: Mesh, coarse: Mesh | None) -> str:
    """Name what a level refines: nothing ("alone"), "time", "space" or "both"."""
    if coarse is None:
        return "alone"
    if coarse.lattice == fine.lattice:
        return "time"
    return "space" if coarse.steps == fine.steps else "both"


class SamplingLaws:
    """Sampling laws for the worst output, relative to its scale, from the pilots so far."""

    def __init__(self, error_model: ErrorModel, tolerance: float | None = None) -> None:
        """With a ``tolerance``, an event that no path shows must be bounded by half of it."""
        self._unseen_paths = 2 * UNSEEN_EVENTS / tolerance if tolerance else 0.0
        self._error_model = error_model
        self._sampler = error_model.sampler
        self._known: dict[Pair, SamplingLaw] = {}
        self._fits: dict[Pair, tuple[float, float]] = {}
        self._by_kind: dict[str, list[Pair]] = {}
        for pair in sorted(error_model.pilots, key=lambda pair: self._sampler.meshes.work(*pair)):
            self._by_kind.setdefault(kind_of(*pair), []).append(pair)

    def __call__(self, fine: Mesh, coarse: Mesh | None) -> SamplingLaw:
        """Return a level's law: measured, or else carried over from the nearest like it."""
        if (fine, coarse) not in self._known:
            self._known[fine, coarse] = self._predict(fine, coarse)
        return self._known[fine, coarse]

    def nearest(self, fine: Mesh, coarse: Mesh | None) -> tuple[Pilot | None, bool]:
        """Return the pilot that says most about a level, and whether it is near enough to use."""
        pilots = self._error_model.pilots
        if coarse and (fine, coarse) in pilots:
            return pilots[fine, coarse][-1], True
        work = self._sampler.meshes.work
        like = [pilots[pair][-1] for pair in self._like(fine, coarse)]
        factors = [max(ratio := work(pilot.fine) / work(fine), 1 / ratio) for pilot in like]
        near = [pilot for pilot, factor in zip(like, factors, strict=True) if factor <= _NEAR]
        if near and not coarse:
            return max(near, key=lambda pilot: pilot.paths), True
        if not like:
            return None, False
        # Far from all of them, a large pilot is worth more than one that is a little nearer.
        merits = [
            pilot.paths ** (0 if coarse else 1) / factor**2
            for pilot, factor in zip(like, factors, strict=True)
        ]
        return like[int(np.argmax(merits))], False

    def measured_order(self, fine: Mesh) -> float | None:
        """Return the sampling order near a mesh, if pilots of different enough sizes showed it."""
        law = self(fine, None)
        return law.order if law.constant and self._span("alone") >= _LEAST_SPAN else None

    def _like(self, fine: Mesh, coarse: Mesh | None) -> list[Pair]:
        kind = kind_of(fine, coarse)
        pairs = self._by_kind.get(kind, [])
        same_lattice = [pair for pair in pairs if pair[0].lattice == fine.lattice]
        return same_lattice if coarse and same_lattice else pairs

    def _span(self, kind: str) -> float:
        histories = [self._error_model.pilots[pair] for pair in self._by_kind.get(kind, [])]
        return max((pilots[-1].paths / pilots[0].paths for pilots in histories), default=1)

    def _predict(self, fine: Mesh, coarse: Mesh | None) -> SamplingLaw:
        work, least = self._sampler.meshes.work, self._sampler.least_paths(fine, coarse)
        pilot, _ = self.nearest(fine, coarse)
        if pilot is None:
            # Before any pilot refines both: the lattice and the step add about the same variance.
            assert coarse is not None
            in_space = kind_of(fine, coarse) == "both"
            law = self(fine, Mesh(fine.steps, coarse.lattice) if in_space else None)
            return SamplingLaw(_BOTH_FACTOR * law.constant, law.order, work(fine, coarse), least)
        if not coarse:
            unseen = self._error_model.scales.worst(pilot.alone.unseen) * pilot.paths
            least = max(least, math.ceil(self._unseen_paths * unseen))
        pair = (pilot.fine, pilot.coarse)
        if pair not in self._fits:
            self._fits[pair] = self._fit(pair)
        constant, order = self._fits[pair]
        # More steps do not bring two given lattices any closer.
        same_lattices = coarse and coarse.lattice < fine.lattice == pilot.fine.lattice
        if coarse and pair != (fine, coarse) and not same_lattices:
            constant *= (work(fine) / work(pilot.fine)) ** -self._decay(self._like(fine, coarse))
        noise = constant * pilot.paths**-order * self._error_model.scales.values
        credible = self._error_model.credible_noises(fine, coarse, pilot.paths, noise)
        if np.any(credible > noise):
            constant, order = self._error_model.scales.worst(credible) * pilot.paths**0.5, 0.5
        return SamplingLaw(constant, order, work(fine, coarse), least)

    def _decay(self, pairs: list[Pair]) -> float:
        """Return how fast the spread of level differences falls with their work."""
        histories = [self._error_model.pilots[pair] for pair in pairs[-3:]]
        works = np.log([float(self._sampler.meshes.work(pair[0])) for pair in pairs[-3:]])
        spreads = [self._noise(pilots[0]) * math.sqrt(pilots[0].paths) for pilots in histories]
        if np.ptp(works) < _LEAST_LOG_SPAN or not all(spreads):
            return _DEFAULT_DECAY
        return float(np.clip(-np.polyfit(works, np.log(spreads), 1)[0], 0, _STEEPEST_DECAY))

    def _fit(self, pair: Pair) -> tuple[float, float]:
        """Fit the last pilots of a level, with the order of its kind of level as a prior."""
        pilots = [pilot for pilot in self._error_model.pilots[pair][-4:] if self._noise(pilot)]
        if not pilots:
            return 0.0, 0.5
        quasi = self._sampler.quasi
        # Independent samples of finite variance have the order 1/2: only strong evidence moves it.
        order, spread = 0.5, _SOBOL_SPREAD if quasi else _RANDOM_SPREAD
        others = [self._error_model.pilots[other][-4:] for other in self._by_kind[kind_of(*pair)]]
        order = self._slope(others, order, spread)
        if quasi:
            order = self._slope([pilots], order, _LEVEL_SPREAD)
        order = min(max(order, 0.5 if quasi else _LOWEST_RANDOM_ORDER), _HIGHEST_ORDER)
        logs = [math.log(self._noise(pilot) * pilot.paths**order) for pilot in pilots[-2:]]
        return math.exp(_EARLIER_WEIGHT * logs[0] + _LATER_WEIGHT * logs[-1]), order

    def _slope(self, histories: list[list[Pilot]], prior: float, spread: float) -> float:
        """Return the order that several runs of pilots share, by least squares with a prior."""
        weight = (_SCATTER / spread) ** 2
        total = prior * weight
        for pilots in histories:
            points = [(pilot.paths, self._noise(pilot)) for pilot in pilots if self._noise(pilot)]
            if len(points) > 1:
                x, y = (np.log(points) - np.log(points).mean(axis=0)).T
                total, weight = total - x @ y, weight + x @ x
        return float(total / weight)

    def _noise(self, pilot: Pilot) -> float:
        return self._error_model.scales.worst(pilot.level.noises)
