"""Each path's fields at the output times, for ``rawdata``."""

from pyxspde.engine.integration.monitors.monitor import (
    Monitor,
    Snapshot,
    Visit,
    stacked_by_cell,
    unstacked_by_time,
)
from pyxspde.engine.preparation.compilation import CompiledStage


class RawFields(Monitor):
    @staticmethod
    def is_needed(compiled: CompiledStage) -> bool:
        return compiled.stage.setup.parameters["rawdata"]

    def next_stop(self, step: int) -> int | None:
        return self.stage.next_output(step)

    def visit(self, visit: Visit) -> None:
        if visit.track < len(self.stage.models):
            slots = self.stage.models[visit.track].layout.split(visit.state)
            self.record.fields[visit.track].append(slots["fields"])

    def snapshot(self) -> Snapshot:
        return {"_raw": stacked_by_cell(self.record.fields)}

    def restore(self, saved: Snapshot) -> None:
        self.record.fields = unstacked_by_time(saved["_raw"])
