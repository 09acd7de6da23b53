"""What a monitor offers, and what it is shown."""

from typing import Any

import attrs
import numpy as np

from pyxspde.engine.integration.stage_record import StageRecord
from pyxspde.engine.partition import Task
from pyxspde.engine.preparation.compilation import CompiledStage

# What checkpoints hold: arrays and plain data, by names that no two monitors share.
Snapshot = dict[str, Any]


@attrs.define
class Visit:
    """One track at one fine step.

    A monitor may replace ``state``, and add to the ``names`` that observables read from ``p``.
    ``lines`` holds the observables that have been evaluated, and ``weights`` the paths' weights.
    """

    track: int
    step: int
    state: list[np.ndarray]
    names: dict[str, Any] = attrs.Factory(dict)
    lines: dict[int, np.ndarray] = attrs.Factory(dict)
    weights: np.ndarray | None = None


class Monitor:
    """Looks at a task's paths, on NumPy, at steps of its own choosing.

    Unlike a ``StepRule`` it sees all the task's paths at once and may keep any history, but each
    stop costs a call of the backend.
    """

    # Fetching a track's state takes a copy, so one that needs only the fine track says so.
    reads_all_tracks = True

    def __init__(self, compiled: CompiledStage, task: Task, record: StageRecord) -> None:
        self.compiled, self.stage, self.setup = compiled, compiled.stage, compiled.stage.setup
        self.task, self.record = task, record

    @staticmethod
    def is_needed(compiled: CompiledStage) -> bool:
        raise NotImplementedError

    def next_stop(self, step: int) -> int | None:
        """Return the first fine step, from ``step`` on, at which it must be shown the paths."""
        raise NotImplementedError

    def visit(self, visit: Visit) -> None:
        raise NotImplementedError

    def snapshot(self) -> Snapshot:
        return {}

    def restore(self, saved: Snapshot) -> None:
        """Go on from a snapshot, which also holds the entries of other monitors."""


def stacked_by_cell(by_track: list[list[list[np.ndarray]]]) -> list[list[np.ndarray]]:
    """Turn arrays by track, time and cell into one array for each track and cell, time first."""
    return [[np.stack(cell) for cell in zip(*by_time, strict=True)] for by_time in by_track]


def unstacked_by_time(by_track: list[list[np.ndarray]]) -> list[list[list[np.ndarray]]]:
    """Undo ``stacked_by_cell``."""
    return [list(map(list, zip(*cells, strict=True))) for cells in by_track]
