"""The pilots so far, and the meshes that they have ruled out."""

import math
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import attrs
import numpy as np

from pyxspde.complexity.pilots.level_sample import Pilot
from pyxspde.complexity.pilots.meshes import Mesh, Pair
from pyxspde.complexity.pilots.normalisation import EstimateSizes

T = TypeVar("T")
# All constants here are tuned.
# Outputs this many times those of a finer mesh are about to overflow.
_DIVERGED = 300
# Differences and spreads below this may be rounding, whose growth says nothing of stability.
ROUNDING_FLOOR = 1e-9
# The strong order at which the spread of differences falls: the least and the most believed.
_LEAST_DECAY, _MOST_DECAY = 0.25, 2.0
# A pilot is large if it has this many paths, and at least 1/this of those of the largest.
_LARGE_PILOT, _LARGE_SHARE = 512, 4
# A pilot with less than 1/this of its expected noise has missed the paths that matter.
_BLIND_FACTOR = 5
# A level of a multilevel run is given its expected noise if it shows less than 1/this of it.
_MISSED_FACTOR = 2
# Keeps the ratio of two spreads finite.
_LEAST_SPREAD = 1e-150


class PilotRecord:
    """Pilots by mesh, and by what they refine.

    Attributes:
        pilots: The pilots of each mesh or pair of meshes, with ever more paths.
        unstable: For each lattice, the most steps that have been ruled out, as by overflow.
        coarsest: The coarsest lattice that is still in use.
    """

    def __init__(self) -> None:
        self.pilots: dict[Pair, list[Pilot]] = {}
        self.unstable: dict[float, int] = {}
        self.coarsest = 1.0
        self._results: list[tuple[Mesh, EstimateSizes]] = []
        self._cache: dict[Hashable, Any] = {}

    def record(self, pilot: Pilot) -> None:
        """Record a pilot, or reject the mesh on which it overflowed or diverged."""
        if pilot.overflowed:
            self.reject(pilot.overflowed)
            return
        sizes = pilot.alone.sizes
        if pilot.coarse and np.any(
            (sizes > 0) & (pilot.level.sizes > np.maximum(_DIVERGED * sizes, ROUNDING_FLOOR))
        ):
            self.reject(pilot.coarse)
            return
        self.pilots.setdefault((pilot.fine, pilot.coarse), []).append(pilot)
        # The fine half of a pair is a pilot of its mesh alone, at no further cost.
        alone = self.latest(pilot.fine, None)
        if pilot.coarse and (alone is None or alone.paths < pilot.paths):
            half = attrs.evolve(pilot, coarse=None, level=pilot.alone, changes=[])
            self.pilots.setdefault((pilot.fine, None), []).append(half)
        self._cache.clear()

    def record_result(self, mesh: Mesh, summary: EstimateSizes) -> None:
        """Record a main run's latest estimate, which gives the most precise scales."""
        self._results = [(mesh, summary)]
        self._cache.pop("scales", None)

    def reject(self, mesh: Mesh) -> None:
        """Never use this mesh again, nor one with fewer steps on its lattice."""
        self.unstable[mesh.lattice] = max(mesh.steps, self.unstable.get(mesh.lattice, 0))
        self.pilots = {
            pair: pilots
            for pair, pilots in self.pilots.items()
            if all(self.is_stable(mesh) for mesh in pair if mesh)
        }
        self._results = []
        self._cache.clear()

    def adopt_limits(self, other: "PilotRecord") -> None:
        """Rule out the meshes that the same methods have ruled out with another sampling."""
        self.unstable, self.coarsest = dict(other.unstable), other.coarsest

    def forget_smaller(self, paths: int) -> None:
        """Drop the pilots that have fewer paths than this."""
        kept = {
            pair: [x for x in pilots if x.paths >= paths] for pair, pilots in self.pilots.items()
        }
        self.pilots = {pair: pilots for pair, pilots in kept.items() if pilots}
        self._cache.clear()

    def drop_lattice(self, lattice: float) -> None:
        """Leave out a lattice that is too coarse to be of use."""
        self.coarsest = 2 * lattice
        self.reject(Mesh(2**62, lattice))

    def is_stable(self, mesh: Mesh) -> bool:
        """Say whether a mesh is above all those that overflowed on its lattice."""
        return mesh.steps > self.unstable.get(mesh.lattice, 0)

    def latest(self, fine: Mesh, coarse: Mesh | None) -> Pilot | None:
        """Return the largest pilot of a mesh or pair."""
        return self.pilots[fine, coarse][-1] if (fine, coarse) in self.pilots else None

    def time_pilots(self, lattice: float) -> list[Pilot]:
        """Return the pilots that halve the steps on a lattice, coarsest first."""
        return self._cached(
            ("halvings", lattice),
            lambda: _with_missed_noise(
                [
                    self.pilots[fine, coarse][-1]
                    for fine, coarse in sorted(pair for pair in self.pilots if pair[1])
                    if fine.lattice == lattice and coarse == fine.halved
                ]
            ),
        )

    def credible_noises(
        self, fine: Mesh, coarse: Mesh | None, paths: int, noises: np.ndarray
    ) -> np.ndarray:
        """Return a level's sampling errors, raised where it has missed the paths that differ."""
        if coarse != fine.halved:
            return noises
        coarser = [x for x in self.time_pilots(fine.lattice) if x.fine.steps < fine.steps]
        expected = _expected_spread(coarser, fine.steps, paths) / math.sqrt(paths)
        return np.where(expected > _MISSED_FACTOR * noises, expected, noises)

    def lattices_with_step_errors(self) -> list[float]:
        """Return the lattices on which pilots have halved the time step."""
        return self._cached(
            "with step errors",
            lambda: sorted({fine.lattice for fine, coarse in self.pilots if coarse == fine.halved}),
        )

    def nearest_with_step_errors(self, lattice: float) -> float:
        """Return the first lattice from this one up with step errors, or else the finest."""
        lattices = self.lattices_with_step_errors()
        return next((size for size in lattices if size >= lattice), lattices[-1])

    def space_pilots(self, lattice: float) -> list[Pilot]:
        """Return the two pilots with the most steps that halve this lattice, coarser first."""
        pairs = [
            (fine, coarse)
            for fine, coarse in self.pilots
            if fine.lattice == lattice and coarse == Mesh(fine.steps, lattice / 2)
        ]
        return [self.pilots[pair][-1] for pair in sorted(pairs)[-2:]]

    def lattices_with_space_errors(self) -> list[float]:
        """Return the lattices whose difference from half their size has been measured."""
        return self._cached(
            "with space errors",
            lambda: [
                size
                for size in self.lattices_with_step_errors()
                if len(self.space_pilots(size)) == 2
            ],
        )

    def _cached(self, key: Hashable, compute: Callable[[], T]) -> T:
        if key not in self._cache:
            self._cache[key] = compute()
        return self._cache[key]


def _with_missed_noise(halvings: list[Pilot]) -> list[Pilot]:
    """Raise the noise of each small pilot to what the large ones before it predict.

    Where an observable jumps, as at a barrier, ever fewer paths make the whole difference. A small
    pilot may have none of them, and would then show a tiny difference with a tinier error bar.
    """
    raised = []
    for n, pilot in enumerate(halvings):
        expected = _expected_spread(halvings[:n], pilot.fine.steps, pilot.paths)
        noises = np.maximum(pilot.level.noises, expected / math.sqrt(pilot.paths))
        is_blind = np.any(noises > _BLIND_FACTOR * pilot.level.noises + _LEAST_SPREAD)
        level = attrs.evolve(pilot.level, noises=noises)
        raised.append(attrs.evolve(pilot, level=level, is_blind=bool(is_blind)))
    return raised


def _expected_spread(coarser: list[Pilot], steps: int, paths: int) -> np.ndarray | float:
    """Extrapolate the spread of differences from pilots of more than ``paths``, or give 0."""
    most = max((pilot.paths for pilot in coarser), default=0)
    large = [x for x in coarser if x.paths >= max(most / _LARGE_SHARE, _LARGE_PILOT)][-3:]
    if not large or paths >= large[-1].paths:
        return 0.0
    first, last = (
        np.maximum(x.level.noises * math.sqrt(x.paths), _LEAST_SPREAD)
        for x in (large[0], large[-1])
    )
    span = math.log(large[-1].fine.steps / large[0].fine.steps)
    decay = np.clip(np.log(first / last) / span, _LEAST_DECAY, _MOST_DECAY) if span else 1
    # Differences that spread more than two independent paths come from unstable steps.
    is_stable = last <= 2 * large[-1].alone.noises * math.sqrt(large[-1].paths)
    return is_stable * last * (steps / large[-1].fine.steps) ** -decay
