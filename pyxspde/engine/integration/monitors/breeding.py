"""Breeding of weighted paths. The log-weight Ω is the last field cell."""

import numpy as np

from pyxspde.engine.integration.monitors.monitor import Monitor, Visit
from pyxspde.engine.integration.routines.breeder import Breeder
from pyxspde.engine.integration.stage_record import StageRecord
from pyxspde.engine.partition import Task
from pyxspde.engine.preparation.compilation import CompiledStage


class Breeding(Monitor):
    """Breeds after every step, and tells observables the fraction replaced as ``p.breedw``.

    While the paths are recorded, the kernel calls the ``breeder`` itself.
    """

    reads_history = False

    def __init__(self, compiled: CompiledStage, task: Task, record: StageRecord) -> None:
        super().__init__(compiled, task, record)
        self.every = self.stage.output_every
        seeds = [(*self.stage.seeds, start) for start in task.starts.tolist()]
        threshold = self.setup.parameters["thresholdw"]
        self.breeder = Breeder(
            self.setup.sampling.paths, len(self.setup.fields) - 1, threshold, seeds
        )

    @staticmethod
    def is_needed(compiled: CompiledStage) -> bool:
        return compiled.stage.setup.is_weighted

    def next_stop(self, step: int) -> int | None:
        return step

    def visit(self, visit: Visit) -> None:
        if "breedw" in visit.names:
            return
        replaced = np.zeros(len(self.task.sizes))
        if visit.step:
            state, replaced = self.breeder.breed(visit.state, visit.step)
            visit.change_state(state)
        visit.names["breedw"] = (replaced / self.task.sizes)[np.newaxis]
