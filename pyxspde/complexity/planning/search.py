"""The search for the best meshes and paths, given what the pilots have shown.

This is the paper's allocation, done over the counts that can really be run and on the measured
error curves. Where those are power laws the result is that of ``allocate``; unlike the formula it
also copes with unstable steps, spectral convergence and several outputs.
"""

import math
from collections.abc import Callable, Iterator

import attrs
import numpy as np

from pyxspde.complexity.pilots.error_model import ErrorModel
from pyxspde.complexity.pilots.meshes import Mesh, Pair, step_choices
from pyxspde.complexity.planning.path_counts import (
    SamplingLaw,
    paths_for_error,
    paths_for_work,
    total_noise,
    total_work,
)
from pyxspde.complexity.planning.sampling_laws import SamplingLaws

# All constants here are tuned, unless marked as derived.
# A discretisation error is itself an estimate, so this multiple of it must fit in a tolerance.
MARGIN = 1.25
# Below this, a smaller relative error is lost in rounding.
_ROUNDING = 1e-14
# A choice that needs more pilots must promise this factor less work.
_WORTH_CHANGING = 1.25
# Each level needs pilots, so it must save this fraction of the work.
_LEVEL_PENALTY = 0.04
# Derived for a first-order SDE, whose error falls as the cube root of the work.
WORK_EXPONENT = 3
# Work over the budget by more than rounding gets a score above that of any design within it.
_OVER_BUDGET, _OVER_BUDGET_SCORE = 1e-4, 1e3
# Derived: a run that is checked against half its steps costs this many times as much.
_PAIR_COST = 1.5


@attrs.frozen
class Aim:
    """A tolerance, or else the work that is left.

    Attributes:
        coverage: How many standard errors of sampling must fit in the tolerance.
        level_seconds: The counted seconds to set up a level, where those are to be weighed.
    """

    tolerance: float | None
    work: float
    coverage: float
    level_seconds: float = 0.0

    def paths(self, laws: list[SamplingLaw], bias: float) -> list[float] | None:
        """Return the best paths for each level, or ``None`` if the bias leaves no room."""
        if self.tolerance is None:
            return paths_for_work(laws, self.work)
        room = self.tolerance - MARGIN * bias
        return paths_for_error(laws, room / self.coverage) if room > 0 else None

    def score(self, work: np.ndarray | float, error: np.ndarray | float) -> np.ndarray:
        """Return what is to be minimised, on the scale of the logarithm of work."""
        if self.tolerance is not None:
            return np.log(work)
        # Designs that are over budget rank last.
        excess = np.log(np.divide(work, max(self.work, 1)))
        return np.where(
            excess > _OVER_BUDGET,
            _OVER_BUDGET_SCORE + excess,
            WORK_EXPONENT * np.log(np.maximum(error, _ROUNDING)),
        )


@attrs.frozen
class Design:
    """Levels, coarsest first, with the paths and the relative errors predicted for them."""

    levels: list[Pair]
    laws: list[SamplingLaw]
    paths: list[float]
    bias: float
    score: float

    @property
    def finest(self) -> Mesh:
        return self.levels[-1][0]

    @property
    def work(self) -> float:
        return total_work(self.laws, self.paths)

    @property
    def noise(self) -> float:
        return total_noise(self.laws, self.paths)

    @property
    def error(self) -> float:
        return math.hypot(self.bias, self.noise)


class Search:
    """Finds the best design for an aim. ``time_bias`` replaces that of the error model."""

    def __init__(
        self,
        error_model: ErrorModel,
        laws: SamplingLaws,
        aim: Aim,
        time_bias: Callable[[np.ndarray, float], np.ndarray] | None = None,
    ) -> None:
        self._time_bias = time_bias or error_model.time_bias
        self._error_model, self._laws, self._aim = error_model, laws, aim
        self._sampler = error_model.sampler
        self._meshes = error_model.sampler.meshes

    def best(self, multilevel: bool) -> Design | None:
        """Return the best design, or ``None`` if no mesh at all reaches the tolerance."""
        plain = self._best_over_lattices(self._single_level, doubling=False)
        if not multilevel or plain is None or not any(law.constant for law in plain.laws):
            return plain
        several = self._best_over_lattices(
            lambda size: self._multilevel(size, plain), doubling=True
        )
        return several if several and several.score < plain.score else plain

    def on_levels(self, levels: list[Pair]) -> Design | None:
        """Return the best design with these levels, or ``None`` if they cannot reach the aim."""
        error_model, finest = self._error_model, levels[-1][0]
        is_stable = all(error_model.is_stable(mesh) for level in levels for mesh in level if mesh)
        if not is_stable or finest.steps < error_model.least_steps(finest.lattice):
            return None
        bias = float(self._biases(np.array([finest.steps]), finest.lattice)[0])
        return self._design(levels, [self._laws(*level) for level in levels], bias)

    def _best_over_lattices(
        self, on_lattice: Callable[[float], Design | None], doubling: bool
    ) -> Design | None:
        error_model, tolerance = self._error_model, self._aim.tolerance or math.inf
        best, lowest, worse = None, math.inf, 0
        # Scores are uneven, so the search goes on for over a doubling past the best lattice.
        most_worse = 1 if doubling else 4
        for lattice in self._meshes.lattices(doubling):
            in_space = error_model.scales.worst(error_model.space_bias(lattice))
            if lattice < error_model.coarsest or MARGIN * in_space >= tolerance:
                continue
            design = on_lattice(lattice)
            if design is None:
                continue
            untried = lattice not in error_model.lattices_with_step_errors()
            score = design.score + untried * math.log(_WORTH_CHANGING)
            if score < lowest:
                best, lowest, worse = design, score, 0
            elif (
                worse := worse + 1
            ) > most_worse and lattice >= error_model.lattices_with_step_errors()[-1]:
                break
        return best

    def _biases(self, steps: np.ndarray, lattice: float) -> np.ndarray:
        error_model = self._error_model
        others = error_model.space_bias(lattice) + error_model.size_bias
        # A budget aims at the likely error, so it buys no steps against the noise of the pilots.
        counts = error_model.shows_step_error() if self._aim.tolerance is None else True
        errors = counts * self._time_bias(steps, lattice).T + others
        return (errors / error_model.scales.values).max(axis=1)

    def _single_level(self, lattice: float) -> Design | None:
        """Return the best single ensemble on a lattice. Without noise, it is checked by a pair."""
        aim, paired = self._aim, not self._sampler.stochastic
        steps = step_choices(self._error_model.least_steps(lattice) * (1 + paired), even=paired)
        biases = self._biases(steps, lattice)
        if aim.tolerance is not None:
            steps, biases = (x[MARGIN * biases < aim.tolerance] for x in (steps, biases))
        if not steps.size:
            return None
        costs = steps * float(self._meshes.work(Mesh(1, lattice))) * (_PAIR_COST if paired else 1)
        law = self._laws(Mesh(int(steps[0]), lattice), None)
        for _ in range(2):  # The second pass takes the variance from near the mesh of the first.
            with np.errstate(over="ignore"):
                if aim.tolerance is None:
                    paths = aim.work / costs * bool(law.constant)
                else:
                    room = (aim.tolerance - MARGIN * biases) / aim.coverage
                    paths = (law.constant / room) ** (1 / law.order)
                paths = np.maximum(paths, law.least)
                scores = aim.score(
                    paths * costs, np.hypot(biases, law.constant * paths**-law.order)
                )
            choice = int(np.argmin(scores))
            mesh = Mesh(int(steps[choice]), lattice)
            law = self._laws(mesh, None)
        law = attrs.evolve(law, cost=float(costs[choice]))
        return self._design([(mesh, mesh.halved if paired else None)], [law], float(biases[choice]))

    def _multilevel(self, lattice: float, plain: Design) -> Design | None:
        """Return the best multilevel design whose finest level is on a lattice."""
        steps = 2.0 ** np.arange(50)
        steps = steps[steps >= self._error_model.least_steps(lattice)]
        most = self._aim.tolerance / MARGIN if self._aim.tolerance else plain.error
        best: Design | None = None
        worse = 0
        for count, bias in zip(steps, self._biases(steps, lattice), strict=True):
            if bias >= most:
                continue
            designs = [
                design
                for chain in self._chains(Mesh(int(count), lattice))
                if (design := self._best_start(chain, float(bias)))
            ]
            design = min(designs, key=lambda design: design.score, default=None)
            if design and (best is None or design.score < best.score):
                best, worse = design, 0
            elif (worse := worse + 1) > 1:
                break
        return best

    def _chains(self, finest: Mesh) -> Iterator[list[Mesh]]:
        """Yield meshes from the finest down: in time alone, and with the lattice too."""
        error_model = self._error_model
        factor = 2 ** min(max(round(error_model.step_growth()), 1), 2)
        choices = (False, True) if finest.lattice > error_model.coarsest else (False,)
        for shrinks_lattice in choices:
            chain = [finest]
            while shrinks_lattice and chain[-1].lattice > error_model.coarsest:
                steps, lattice = chain[-1]
                coarser = Mesh(max(steps // factor, 1), lattice / 2)
                while not error_model.is_stable(coarser) and coarser.steps < steps:
                    coarser = Mesh(2 * coarser.steps, coarser.lattice)
                if not error_model.is_stable(coarser):
                    break
                chain.append(coarser)
            while chain[-1].steps > 1 and error_model.is_stable(chain[-1].halved):
                chain.append(chain[-1].halved)
            yield chain

    def _best_start(self, chain: list[Mesh], bias: float) -> Design | None:
        """Add ever coarser levels to the finest one, for as long as they save work."""
        best: Design | None = None
        worse = 0
        for length in range(2, len(chain) + 1):
            meshes = chain[:length][::-1]
            levels: list[Pair] = list(zip(meshes, [None, *meshes], strict=False))
            design = self._design(levels, [self._laws(*level) for level in levels], bias)
            if design and (best is None or design.score < best.score):
                best, worse = design, 0
            elif (worse := worse + 1) > 2:
                break
        return best

    def _design(self, levels: list[Pair], laws: list[SamplingLaw], bias: float) -> Design | None:
        paths = self._aim.paths(laws, bias)
        if paths is None:
            return None
        score = self._aim.score(total_work(laws, paths), math.hypot(bias, total_noise(laws, paths)))
        added = len(levels) - 1
        penalty = _LEVEL_PENALTY * added
        if added and self._aim.level_seconds:
            runs = zip(levels, paths, strict=True)
            seconds = sum(self._sampler.costs.seconds(*level, count) for level, count in runs)
            penalty += math.log1p(added * self._aim.level_seconds / seconds)
        return Design(levels, laws, paths, bias, float(score) + penalty)
