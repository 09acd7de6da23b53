"""Taking over the samples in a checkpoint that another version of ``solve`` left."""

from typing import TYPE_CHECKING

from pyxspde.complexity.pilots.level_sample import LevelSample
from pyxspde.complexity.pilots.meshes import Mesh, Pair
from pyxspde.engine.checkpoint.passes import StoredSample

if TYPE_CHECKING:
    from pyxspde.complexity.pilots.sampler import Sampler


class Inheritance:
    """Gives each stored sample, once, to the pilot or main run that would have run its like."""

    def __init__(self, sampler: "Sampler") -> None:
        self._sampler = sampler

    def require_same_problem(self) -> None:
        """Replay one pass, which is refused for another problem, whatever is taken over later."""
        runner, problems = self._sampler.runner, self._sampler.refinability.problems
        for stored in self._sampler.account.inherited[:1]:
            ensemble = runner.prepare(
                problems,
                fine=stored.fine,
                coarse=stored.coarse,
                paths=stored.size,
                stream=stored.stream,
            )
            runner.sample(ensemble, 0, stored.passes[0][1])

    def main_run(self) -> dict[Pair, StoredSample]:
        """Return the levels of the stored main run, coarsest first, if there is one.

        It is the last in its file, with its levels in a row. Without noise it is one pair.
        """
        is_stochastic = self._sampler.stochastic
        levels: list[tuple[Pair, StoredSample]] = []
        for (fine, coarse), stored in reversed(self._usable()):
            if levels and levels[0][0][1] != fine:
                break
            levels.insert(0, ((fine, coarse), stored))
            if bool(coarse) != is_stochastic:
                return dict(levels)
        return {}

    def pilot(self, fine: Mesh, coarse: Mesh | None, least: int) -> LevelSample | None:
        """Take over a sample of at least so many paths, but not one that the main run may want."""
        kept = self.main_run().get((fine, coarse)) if self._sampler.stochastic else None
        own = [x for pair, x in self._usable() if pair == (fine, coarse) and x is not kept]
        largest = max(own, key=lambda stored: stored.paths, default=None)
        return self._take(fine, coarse, largest) if largest and largest.paths >= least else None

    def take_main_run(self, levels: list[Pair]) -> dict[Pair, LevelSample]:
        """Take over whichever of these levels the stored main run has."""
        stored = self.main_run()
        return {level: self._take(*level, stored[level]) for level in levels if level in stored}

    def _usable(self) -> list[tuple[Pair, StoredSample]]:
        sampler, found = self._sampler, []
        methods = tuple(method.name for method in sampler.refinability.example.methods)
        for stored in sampler.account.inherited:
            fine = sampler.meshes.mesh_of(stored.fine)
            coarse = sampler.meshes.mesh_of(stored.coarse) if stored.coarse else None
            fits = sampler.sizes[0] <= stored.size <= sampler.sizes[1] and stored.methods == methods
            if fine and fits and bool(coarse) == bool(stored.coarse):
                found.append(((fine, coarse), stored))
        return found

    def _take(self, fine: Mesh, coarse: Mesh | None, stored: StoredSample) -> LevelSample:
        self._sampler.account.inherited.remove(stored)
        sample = LevelSample(self._sampler, fine, coarse, stored.size, stream=stored.stream)
        for number, count in stored.passes:
            sample.add_pass(count, number)
        return sample
