"""What a monitor offers, and what it is shown."""

from typing import Any

import attrs
import numpy as np

from pyxspde.engine.integration.stage_record import StageRecord
from pyxspde.engine.partition import Task
from pyxspde.engine.preparation.compilation import CompiledStage
from pyxspde.engine.preparation.stage import PreparedStage
from pyxspde.kernels.program import Averages, Batch

# What checkpoints hold: arrays and plain data, by names that no two monitors share.
Snapshot = dict[str, Any]


@attrs.define
class Visit:
    """One track at the fine step ``step``, and at the ``steps`` that were recorded on its way.

    Attributes:
        history: The state at ``steps``, which are each array's first axis. Both it and
            ``state`` may be overwritten after the visit, so a monitor copies what it keeps.
        names: What observables may read from ``p``, as (``steps``, sub-ensembles).
        tallies: The averages that a hook has made, at the output times among ``steps``.
        spectra: The spectra in time, if a hook has made them.
        lines: The observables that have been evaluated at ``step``.
    """

    track: int
    step: int
    state: list[np.ndarray]
    steps: range
    history: list[np.ndarray]
    names: dict[str, np.ndarray] = attrs.Factory(dict)
    tallies: dict[int, Averages] = attrs.Factory(dict)
    spectra: dict[int, Averages] = attrs.Factory(dict)
    lines: dict[int, np.ndarray] = attrs.Factory(dict)

    @classmethod
    def of_one_step(cls, track: int, step: int, state: list[np.ndarray]) -> "Visit":
        return cls(track, step, state, range(step, step + 1), [a[np.newaxis] for a in state])

    def change_state(self, state: list[np.ndarray]) -> None:
        """Replace the state, in a visit of one step."""
        self.state, self.history = state, [a[np.newaxis] for a in state]

    def names_at(self, index: int) -> dict[str, float]:
        """Return the first sub-ensemble's ``names`` at one of ``steps``."""
        return {name: float(values[index, 0]) for name, values in self.names.items()}

    def outputs(self, stage: PreparedStage) -> slice:
        """Return where the output times lie among ``steps``."""
        steps = self.steps
        first = -steps.start % stage.output_every // steps.step
        stop = max(0, (stage.end_step - steps.start) // steps.step + 1)
        return slice(first, stop, max(1, stage.output_every // steps.step))


class Monitor:
    """Looks at a task's paths, on NumPy, at steps of its own choosing.

    Unlike a ``StepRule`` it sees all the task's paths at once and may keep any history, but each
    stop costs a call of the backend. One that needs the paths at regular steps says how often in
    ``every``, and reads ``Visit.history``: generated code then records them and does not stop.
    """

    # Fetching a track's state takes a copy, so one that needs only the fine track says so.
    reads_all_tracks = True
    every = 0
    # If no monitor with ``every`` reads ``Visit.history``, that is left empty.
    reads_history = True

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

    def visit_in_place(self, batch: Batch) -> bool:
        """Do the work of a visit on the batch's own memory, and say so, if that can be done."""
        return False

    def snapshot(self) -> Snapshot:
        return {}

    def restore(self, saved: Snapshot) -> None:
        """Go on from a snapshot, which also holds the entries of other monitors."""
