"""The fields that the next stage of a sequence starts from."""

from pyxspde.engine.integration.monitors.monitor import Monitor, Snapshot, Visit
from pyxspde.engine.preparation.compilation import CompiledStage


class NextStageFields(Monitor):
    @staticmethod
    def is_needed(compiled: CompiledStage) -> bool:
        return not compiled.stage.is_last

    def next_stop(self, step: int) -> int | None:
        return self.stage.end_step if step <= self.stage.end_step else None

    def visit(self, visit: Visit) -> None:
        # The state may lie in a recording, which is overwritten.
        cells = self.stage.models[visit.track].handed_on([a.copy() for a in visit.state])
        self.record.handed_on = [*self.record.handed_on, cells]

    def snapshot(self) -> Snapshot:
        return {"handed_on": self.record.handed_on}

    def restore(self, saved: Snapshot) -> None:
        self.record.handed_on = saved["handed_on"]
