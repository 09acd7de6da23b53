"""Each path's fields at the output times, for ``rawdata``."""

import numpy as np

from pyxspde.engine.integration.monitors.monitor import Monitor, Snapshot, Visit
from pyxspde.engine.integration.routines import scratch
from pyxspde.engine.integration.stage_record import StageRecord
from pyxspde.engine.partition import Task
from pyxspde.engine.preparation.compilation import CompiledStage


class RawFields(Monitor):
    def __init__(self, compiled: CompiledStage, task: Task, record: StageRecord) -> None:
        super().__init__(compiled, task, record)
        self.every = self.stage.output_every

    @staticmethod
    def is_needed(compiled: CompiledStage) -> bool:
        return compiled.stage.setup.parameters["rawdata"]

    def next_stop(self, step: int) -> int | None:
        return self.stage.next_output(step)

    def visit(self, visit: Visit) -> None:
        if visit.track < len(self.stage.models):
            cells = self.stage.models[visit.track].layout.split(visit.history)["fields"]
            self._append(visit.track, [cell[visit.outputs(self.stage)] for cell in cells])

    def snapshot(self) -> Snapshot:
        by_track = zip(self.record.fields, self.record.field_times, strict=True)
        return {"_raw": [[cell[:times].copy() for cell in cells] for cells, times in by_track]}

    def restore(self, saved: Snapshot) -> None:
        for track, cells in enumerate(saved["_raw"]):
            self._append(track, cells)

    def _append(self, track: int, cells: list[np.ndarray]) -> None:
        kept, first = self.record.fields[track], self.record.field_times[track]
        for n, cell in enumerate(cells):
            if n == len(kept):
                kept.append(scratch.empty((self.setup.points, *cell.shape[1:]), cell.dtype))
            elif np.iscomplexobj(cell):
                kept[n] = kept[n].astype(complex, copy=False)
            kept[n][first : first + len(cell)] = cell
            self.record.field_times[track] = first + len(cell)
