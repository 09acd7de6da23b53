"""Observables at the output times that the backend does not average itself."""

from pyxspde.engine.integration.estimators import relative_weights
from pyxspde.engine.integration.evaluation import Evaluator
from pyxspde.engine.integration.indexed_averages import averages_of_units
from pyxspde.engine.integration.monitors.monitor import Monitor, Visit
from pyxspde.engine.integration.stage_record import StageRecord
from pyxspde.engine.partition import Task
from pyxspde.engine.preparation.compilation import CompiledStage
from pyxspde.kernels.hooks import TiledBatch
from pyxspde.kernels.program import Batch
from pyxspde.problem.indexed import TiledLines, indexed_of


class NumpyObservables(Monitor):
    """Densities, scatters, weighted observables, and those that could not be traced.

    While the paths are recorded, the kernel itself adds up those that are ``tallied``.
    """

    def __init__(self, compiled: CompiledStage, task: Task, record: StageRecord) -> None:
        super().__init__(compiled, task, record)
        self.every, self._evaluator = self.stage.output_every, Evaluator(self.stage)
        self._numbers = [
            n for n in compiled.monitored_observables if not self.setup.observables[n].transforms[0]
        ]
        self.reads_history = any(n not in compiled.tallied for n in self._numbers)

    @staticmethod
    def is_needed(compiled: CompiledStage) -> bool:
        observables = compiled.stage.setup.observables
        return any(not observables[n].transforms[0] for n in compiled.monitored_observables)

    def next_stop(self, step: int) -> int | None:
        return self.stage.next_output(step)

    def visit(self, visit: Visit) -> None:
        for n, averages in visit.tallies.items():
            self.record.add(visit.track, n, averages)
        if visit.tallies and not self.reads_history:
            return
        places = range(len(visit.steps))[visit.outputs(self.stage)]
        count = self._evaluator.most_times(visit.state)
        for first in range(0, len(places), count):
            own = places[first : first + count]
            self._observe(visit, slice(own.start, own.stop, own.step))

    def visit_in_place(self, batch: Batch) -> bool:
        setup = self.setup
        indexed = [indexed_of(setup.observables[n]) for n in self._numbers]
        readers = [own for own in indexed if own and own.reads_tiles]
        if len(readers) < len(indexed) or setup.is_weighted or not isinstance(batch, TiledBatch):
            return False
        spec = self.compiled.program.tracks[0].state[0]
        tracks = [batch.rows_by_unit(track) for track in range(len(self.stage.observations))]
        if not spec.is_complex or not all(tracks):
            return False
        for track, units in enumerate(tracks):
            pairs = zip(units or (), self.task.sizes, strict=True)
            lines = [TiledLines(tiles[:, : 2 * spec.size], range(size)) for tiles, size in pairs]
            spread = self.compiled.spread and not track
            for n, own in zip(self._numbers, readers, strict=True):
                self.record.add(track, n, averages_of_units(own, lines, 1, spread))
        return True

    def _observe(self, visit: Visit, outputs: slice) -> None:
        weights = None
        steps, states = visit.steps[outputs], [values[outputs] for values in visit.history]
        times = [self.setup.origin + step * self.stage.models[0].step_size for step in steps]
        names = {name: values[outputs] for name, values in visit.names.items()}
        for n in (n for n in self._numbers if n not in visit.tallies):
            is_weighted = self.setup.observables[n].weighted
            if is_weighted and weights is None:
                weights = relative_weights(states[len(self.setup.fields) - 1], len(self.task.sizes))
            lines = self._evaluator.lines(visit.track, n, states, times, names)
            self.record.estimate(visit.track, n, lines, weights if is_weighted else None)
            if steps[-1] == visit.step:
                visit.lines[n] = lines[:, -1]
