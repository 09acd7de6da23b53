"""What one task has produced in one stage so far."""

from typing import Any

import numpy as np

from pyxspde.engine.backends.numpy_backend import join_times
from pyxspde.engine.integration.estimators import estimate_by_unit
from pyxspde.engine.partition import Task
from pyxspde.engine.preparation.compilation import CompiledStage
from pyxspde.engine.tails import TailSample, tails_as_data, tails_from_data
from pyxspde.kernels.program import Averages


class StageRecord:
    """Lists are by track first.

    Attributes:
        fields: With ``rawdata``, the field cells, with the output times as a first axis.
        field_times: How many of those times have been reached.
        handed_on: The visible cells at the end of the range, if a later stage needs them.
        tails: By observable, the fine track's extreme values, if this task's were examined.
    """

    def __init__(self, compiled: CompiledStage, task: Task) -> None:
        self._stage, self._spread, self._task = compiled.stage, compiled.spread, task
        self.fields: list[list[np.ndarray]] = [[] for _ in self._stage.models]
        self.field_times = [0] * len(self.fields)
        self.handed_on: list[list[np.ndarray]] = []
        self.tails: dict[int, TailSample | None] = dict.fromkeys(self._stage.setup.observables)
        self._chunks: list[dict[int, list[Averages]]] = [
            {n: [] for n in self._stage.setup.observables} for _ in self._stage.observations
        ]

    def add(self, track: int, n: int, averages: Averages) -> None:
        """Append the averages of observable n at its next output times."""
        if averages.mean.shape[2]:
            self._chunks[track][n].append(averages)

    def estimate(
        self, track: int, n: int, lines: np.ndarray, weights: np.ndarray | None = None
    ) -> None:
        """Append the averages of observable n, given as (lines, times, sites..., paths)."""
        observable, spread = self._stage.setup.observables[n], self._spread and not track
        self.add(track, n, estimate_by_unit(observable, lines, weights, self._task.sizes, spread))

    def averages(self) -> list[list[Averages]]:
        """Return the averages by track and observable, with NaN at the times not yet reached."""
        stage, units = self._stage, len(self._task.sizes)
        by_track = []
        for track, chunks in enumerate(self._chunks):
            joined = []
            for n, own in chunks.items():
                lines, times, *rest = stage.observations[track].plan.shapes[n]
                if missing := times - sum(chunk.mean.shape[2] for chunk in own):
                    unknown = np.full((units, lines, missing, *rest), np.nan)
                    has_spread = own[0].spread is not None if own else self._spread and not track
                    own = [*own, Averages(unknown, unknown if has_spread else None)]
                joined.append(join_times(own))
            by_track.append(joined)
        return by_track

    def raw(self) -> list[list[np.ndarray]]:
        """Return the fields by track and cell, as (paths, components..., time, space...)."""
        time_axis = -1 - self._stage.setup.space_dims
        return [
            [np.moveaxis(cell[: self.field_times[track]], (0, -1), (time_axis, 0)) for cell in own]
            for track, own in enumerate(self.fields)
        ]

    def snapshot(self) -> dict[str, Any]:
        for chunks in self._chunks:
            chunks.update({n: [join_times(own)] for n, own in chunks.items() if own})
        averages = [[[(a.mean, a.spread) for a in own] for own in c.values()] for c in self._chunks]
        return {"averages": averages, "tails": tails_as_data(list(self.tails.values()))}

    def restore(self, saved: dict[str, Any]) -> None:
        self.tails.update(zip(self.tails, tails_from_data(saved.get("tails", ())), strict=False))
        for chunks, by_number in zip(self._chunks, saved["averages"], strict=True):
            for n, own in zip(chunks, by_number, strict=True):
                chunks[n] = [Averages(*pair) for pair in own]
