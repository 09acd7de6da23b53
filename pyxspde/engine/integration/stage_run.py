"""One task's paths on their way through one stage."""

import time
from typing import Any

import numpy as np

from pyxspde.engine.backends.numpy_backend import path_indices
from pyxspde.engine.integration.indexed_averages import along_axes
from pyxspde.engine.integration.monitors import MONITORS
from pyxspde.engine.integration.monitors.monitor import Visit
from pyxspde.engine.integration.recording import Recording, Recordings
from pyxspde.engine.integration.stage_record import StageRecord
from pyxspde.engine.partition import Task
from pyxspde.engine.preparation.compilation import CompiledStage
from pyxspde.kernels.program import Averages, Batch
from pyxspde.problem.indexed import indexed_of

# A call of a backend aims to take this long, so that a run can stop or be saved in between.
_CALL_SECONDS = 0.1
# Elements times steps in the first call, before any is timed: about that long on NumPy.
_FIRST_CALL_WORK = 1 << 22
# The same in any call of generated code that records, which no timing may decide.
_RECORDING_CALL_WORK = 1 << 25


class Throughput:
    """The path-steps a second of one stage, as last measured.

    It decides only where calls of the backend end, which changes no result.
    """

    rate: float | None = None


class StageRun:
    """Advances a batch by the backend, and shows it to the monitors at their stops.

    Attributes:
        failed_paths: How many paths are NaN or infinite, first seen at ``failed_step``.
    """

    # These names are in checkpoints.
    _SAVED = ("step", "on_numpy", "failed_paths", "failed_step")

    def __init__(self, compiled: CompiledStage, task: Task, throughput: Throughput) -> None:
        self._compiled, self._stage = compiled, compiled.stage
        self._task, self._throughput = task, throughput
        self.step = self.failed_paths = self.failed_step = 0
        self.record = StageRecord(compiled, task)
        self._monitors = [
            monitor(compiled, task, self.record)
            for monitor in MONITORS
            if monitor.is_needed(compiled)
        ]
        self._is_finding_failure = False
        # Breeding hides failures, so each weighted sub-ensemble is counted by itself.
        self._failed_by_part = np.zeros(
            len(task.sizes) if self._stage.setup.is_weighted else 1, int
        )

    def begin(self, before: list[list[np.ndarray]]) -> None:
        """Start from the visible cells, by track, at the end of the stage before."""
        task, states = self._task, None
        if not self._compiled.starts_in_backend:
            states = self._stage.first_states(before, path_indices(task.starts, task.sizes))
        batch, self.on_numpy = self._compiled.begin(task.starts, task.sizes, states)
        self._use(batch)
        self._arrive(self._batch.advance(0), self._batch.all_finite())

    @property
    def is_finished(self) -> bool:
        return self.step == self._stage.last_step

    def advance(self, threads: int) -> None:
        """Go on to the next stop of a monitor, or for a short time."""
        stage = self._stage
        # Failed paths are counted at stops, before breeding can replace them.
        must_stop = self._is_finding_failure or (self.failed_paths and stage.setup.is_weighted)
        recordings = None if must_stop else self._recordings
        is_whole = recordings is not None and recordings.makes_spectra and self._needs_no_stop()
        target = stage.last_step if is_whole else self._next_stop(recordings)
        passes_outputs = (target - 1) // stage.output_every > self.step // stage.output_every
        passes_stops = passes_outputs or (recordings is not None and stage.setup.is_weighted)
        may_replay = (passes_stops or is_whole) and not self.failed_paths
        is_cheap_to_restart = not self.step and self._compiled.starts_in_backend
        before = self._batch.snapshot() if may_replay and not is_cheap_to_restart else None
        began = time.perf_counter()
        recording = recordings.begin(self.step, target, is_whole) if recordings else None
        averages = self._batch.advance(target, threads)
        if recordings:
            recordings.end()
        seconds = max(time.perf_counter() - began, 1e-6)
        self._throughput.rate = (target - self.step) * self._task.paths / seconds
        is_past_end = target > stage.end_step and not is_whole
        is_finite = bool(self.failed_paths) or is_past_end or self._batch.all_finite()
        if may_replay and (not is_finite or (recordings and recordings.hid_failure)):
            # Go over these steps again, one stop at a time, to find when the first path failed.
            self._is_finding_failure = True
            self._use(self._restored(before))
            return
        self.step = target
        self._arrive(averages, is_finite, recording)

    def snapshot(self) -> dict[str, Any]:
        saved = {name: getattr(self, name) for name in self._SAVED} | self.record.snapshot()
        for monitor in self._monitors:
            saved |= monitor.snapshot()
        return saved | {"batch": self._batch.snapshot(), "failed": self._failed_by_part.tolist()}

    def restore(self, saved: dict[str, Any]) -> None:
        for name in self._SAVED:
            setattr(self, name, saved[name])
        self._failed_by_part[:] = saved.get("failed", self.failed_paths)
        self.record.restore(saved)
        for monitor in self._monitors:
            monitor.restore(saved)
        self._use(self._restored(saved["batch"]))

    def _use(self, batch: Batch) -> None:
        self._batch = batch
        self._recordings = Recordings.of(batch, self._compiled, self._monitors)

    def _restored(self, snapshot: list[np.ndarray] | None) -> Batch:
        compiled, task = self._compiled, self._task
        if snapshot is None:
            batch, _ = compiled.begin(task.starts, task.sizes, None)
            batch.advance(0)
            return batch
        backend = compiled.numpy_backend if self.on_numpy else compiled.backend
        return backend.restore(self._stage.noise, task.starts, task.sizes, self.step, snapshot)

    def _needs_no_stop(self) -> bool:
        """Say whether the whole stage lies ahead, and no monitor asks to see it on the way.

        A task with spectra has few enough steps for one call, as its history is bounded.
        """
        if self.step or self.failed_paths:
            return False
        stops = (m.next_stop(self._stage.stride) for m in self._monitors if not m.every)
        return all(stop in (None, self._stage.last_step) for stop in stops)

    def _next_stop(self, recordings: Recordings | None) -> int:
        # An observable may see all of a recording at once, and NumPy's rounding can depend on an
        # array's size. So no timing decides where a recording ends.
        stage, rate = self._stage, None if recordings else self._throughput.rate
        work = _RECORDING_CALL_WORK if recordings else _FIRST_CALL_WORK
        path_steps = int(_CALL_SECONDS * rate) if rate else work // stage.state_per_path
        strides = max(1, path_steps // (self._task.paths * stage.stride))
        earliest = self.step + stage.stride
        stops = [m.next_stop(earliest) for m in self._monitors if not (recordings and m.every)]
        if recordings and (most_times := recordings.most_times):
            stops.append((self.step // recordings.every + most_times) * recordings.every)
        if recordings:
            # Failures are counted at the end of the range, which spectra go beyond.
            stops.append(stage.end_step if earliest <= stage.end_step else None)
        if self.on_numpy or self._is_finding_failure:
            stops.append(stage.next_output(earliest))
        return min(self.step + strides * stage.stride, stage.last_step, *filter(None, stops))

    def _arrive(
        self, averages: list[list[Averages]], is_finite: bool, recording: Recording | None = None
    ) -> None:
        stage = self._stage
        for track, by_number in enumerate(averages):
            for n, own in zip(self._compiled.in_backend, by_number, strict=False):
                indexed = indexed_of(stage.setup.observables[n])
                self.record.add(track, n, along_axes(indexed, own) if indexed else own)
        if not is_finite:
            self.failed_step, self._is_finding_failure = self.step, False
            time = stage.setup.origin + self.step * stage.models[0].step_size
            for track, model in enumerate(stage.models if stage.explains_failures else ()):
                model.explain_failure(self._batch.state(track), time)
        if not is_finite or self.failed_paths:
            self._count_failed()

        self._visit(recording)

    def _visit(self, recording: Recording | None) -> None:
        stage, step = self._stage, self.step
        steps = recording.steps if recording else range(step, step + 1)
        due = [
            m
            for m in self._monitors
            if (m.next_stop(steps.start) in steps if m.every else m.next_stop(step) == step)
        ]
        due = [m for m in due if recording or not m.visit_in_place(self._batch)]
        reads_all = any(monitor.reads_all_tracks for monitor in due)
        for track in range(len(stage.observations) if reads_all else bool(due)):
            if recording:
                visit = recording.visit(self._batch, track, step)
            else:
                visit = Visit.of_one_step(track, step, self._batch.state(track))
            state = visit.state
            for monitor in due:
                monitor.visit(visit)
            if visit.state is not state:
                self._batch.set_state(track, visit.state)

    def _count_failed(self) -> None:
        """Count a part's failed paths when it first has any, and at the end of the range."""
        known = self._failed_by_part
        is_counted = (known == 0) | (self.step == self._stage.end_step)
        if not is_counted.any():
            return
        failed = np.zeros(self._task.paths, dtype=bool)
        for track in range(len(self._stage.observations)):
            for values in self._batch.state(track):
                failed |= ~np.isfinite(values).reshape(-1, len(failed)).all(axis=0)
        np.maximum(known, is_counted * failed.reshape(len(known), -1).sum(axis=1), out=known)
        self.failed_paths = int(known.sum())
