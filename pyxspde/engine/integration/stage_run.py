"""One batch of paths on its way through one stage."""

import time
from typing import Any

import numpy as np

from pyxspde.engine.backends.numpy_backend import join_times, path_indices
from pyxspde.engine.integration.estimators import averaged, spectrum
from pyxspde.engine.integration.weights import breed, relative_weights
from pyxspde.engine.partition import Task
from pyxspde.engine.preparation.stage import PreparedStage
from pyxspde.kernels.program import Averages, Batch

# A call into a backend aims to take this long, so that a run can stop or be saved in between.
_CALL_SECONDS = 0.1
_FIRST_CALL_WORK = 1 << 22


class StageRun:
    """Lists are by track first.

    Attributes:
        handed_on: The visible cells at the end of the range, if a later stage needs them.
        failed_paths: How many paths are NaN or infinite, first seen at ``failed_step``.
    """

    # What a snapshot holds besides the batch and the averages.
    _SAVED = (
        "step",
        "on_numpy",
        "handed_on",
        "failed_paths",
        "failed_step",
        "_samples",
        "_raw",
        "_bred",
    )

    def __init__(self, stage: PreparedStage, task: Task, hands_on: bool) -> None:
        self._stage, self._task, self._hands_on = stage, task, hands_on
        self._paths = int(task.sizes.sum())
        tracks = range(len(stage.views))
        self.step = self.failed_paths = self.failed_step = 0
        self.handed_on: list[list[np.ndarray]] = []
        self._chunks: list[dict[int, list[Averages]]] = [
            {n: [] for n in stage.setup.observables} for _ in tracks
        ]
        self._samples: list[list[list[np.ndarray]]] = [[] for _ in tracks]
        self._raw: list[list[list[np.ndarray]]] = [[] for _ in stage.models]
        self._bred = [0.0 for _ in tracks]
        self._is_finding_failure = False

    def begin(self, before: list[list[np.ndarray]]) -> None:
        task = self._task
        paths = path_indices(task.starts, task.sizes) if not self._stage.starts_in_backend else None
        states = None if paths is None else self._stage.first_states(before, paths)
        self._batch, self.on_numpy = self._stage.begin(task.starts, task.sizes, states)
        self._arrive(self._batch.advance(0), self._batch.all_finite())

    @property
    def is_finished(self) -> bool:
        return self.step == self._stage.last_step

    def advance(self, threads: int) -> None:
        """Go on to the next step at which the engine must look, or for a short time."""
        stage = self._stage
        target = self._next_stop()
        passes_outputs = (target - 1) // stage.output_every > self.step // stage.output_every
        may_replay = passes_outputs and not self.failed_paths
        is_cheap_to_restart = not self.step and stage.starts_in_backend
        before = self._batch.snapshot() if may_replay and not is_cheap_to_restart else None
        began = time.perf_counter()
        averages = self._batch.advance(target, threads)
        rate = (target - self.step) * self._paths / max(time.perf_counter() - began, 1e-6)
        stage.path_steps_a_call = int(_CALL_SECONDS * rate)
        is_finite = bool(self.failed_paths) or target > stage.end_step or self._batch.all_finite()
        if may_replay and not is_finite:
            # Go over these steps again, one output at a time, to find when the first path failed.
            self._is_finding_failure = True
            self._batch = self._restored(before)
            return
        self.step = target
        self._arrive(averages, is_finite)

    def averages(self) -> list[list[Averages]]:
        """Return the averages by track and observable, with NaN at the times not yet reached."""
        stage, units = self._stage, len(self._task.sizes)
        by_track = []
        for track, chunks in enumerate(self._chunks):
            joined = []
            for n, own in chunks.items():
                lines, times, *rest = stage.views[track].plan.shapes[n]
                if missing := times - sum(chunk.mean.shape[2] for chunk in own):
                    unknown = np.full((units, lines, missing, *rest), np.nan)
                    has_spread = own[0].spread is not None if own else stage.spread and not track
                    own = [*own, Averages(unknown, unknown if has_spread else None)]
                joined.append(join_times(own))
            by_track.append(joined)
        return by_track

    def raw(self) -> list[list[np.ndarray]]:
        """Return the fields by track and cell, as (paths, components..., time, space...)."""
        time_axis = -2 - self._stage.setup.space_dims
        return [
            [
                np.moveaxis(np.stack(cell, axis=time_axis), -1, 0)
                for cell in zip(*by_time, strict=True)
            ]
            for by_time in self._raw
        ]

    def snapshot(self) -> dict[str, Any]:
        for chunks in self._chunks:
            chunks.update({n: [join_times(own)] for n, own in chunks.items() if own})
        saved = {name: getattr(self, name) for name in self._SAVED}
        for name in ("_samples", "_raw"):
            saved[name] = [
                [np.stack(cell) for cell in zip(*by_time, strict=True)] for by_time in saved[name]
            ]
        averages = [[[(a.mean, a.spread) for a in own] for own in c.values()] for c in self._chunks]
        return saved | {
            "_bred": list(self._bred),
            "averages": averages,
            "batch": self._batch.snapshot(),
        }

    def restore(self, saved: dict[str, Any]) -> None:
        for name in self._SAVED:
            setattr(self, name, saved[name])
        for name in ("_samples", "_raw"):
            setattr(
                self, name, [list(map(list, zip(*cells, strict=True))) for cells in saved[name]]
            )
        self._bred = list(self._bred)
        for chunks, by_number in zip(self._chunks, saved["averages"], strict=True):
            for n, own in zip(chunks, by_number, strict=True):
                chunks[n] = [Averages(*pair) for pair in own]
        self._batch = self._restored(saved["batch"])

    def _restored(self, snapshot: list[np.ndarray] | None) -> Batch:
        stage, task = self._stage, self._task
        if snapshot is None:
            batch, _ = stage.begin(task.starts, task.sizes, None)
            batch.advance(0)
            return batch
        backend = stage.numpy_backend if self.on_numpy else stage.backend
        return backend.restore(stage.noise, task.starts, task.sizes, self.step, snapshot)

    def _next_stop(self) -> int:
        stage, setup = self._stage, self._stage.setup
        if setup.is_weighted or setup.has_spectra:
            return self.step + stage.stride
        path_steps = stage.path_steps_a_call or _FIRST_CALL_WORK // stage.state_per_path
        target = self.step + max(1, path_steps // (self._paths * stage.stride)) * stage.stride
        watches_outputs = stage.on_host or setup.parameters["rawdata"]
        if watches_outputs or self.on_numpy or self._is_finding_failure:
            target = min(target, (self.step // stage.output_every + 1) * stage.output_every)
        return min(target, stage.last_step)

    def _arrive(self, averages: list[list[Averages]], is_finite: bool) -> None:
        stage, setup = self._stage, self._stage.setup
        for chunks, by_number in zip(self._chunks, averages, strict=True):
            for n, chunk in zip(stage.in_backend, by_number, strict=False):
                if chunk.mean.shape[2]:
                    chunks[n].append(chunk)
        if not is_finite:
            self.failed_step, self._is_finding_failure = self.step, False
        if not is_finite or (self.failed_paths and self.step == stage.end_step):
            self.failed_paths = max(self.failed_paths, self._count_failed())

        is_output = self.step % stage.output_every == 0 and self.step <= stage.end_step
        is_watched = is_output and (stage.on_host or setup.parameters["rawdata"])
        is_handed_on = self._hands_on and self.step == stage.end_step
        if not (is_watched or is_handed_on or setup.is_weighted or setup.has_spectra):
            return
        for track in range(len(stage.views)):
            state = self._batch.state(track)
            if setup.is_weighted and self.step:
                state = self._breed(track, state)
            if is_watched:
                self._watch(track, state)
            if is_handed_on:
                self.handed_on = [*self.handed_on, state[: stage.models[track].visible]]
            if setup.has_spectra:
                self._sample(track, state)

    def _count_failed(self) -> int:
        failed = np.zeros(self._paths, dtype=bool)
        for track in range(len(self._stage.views)):
            for values in self._batch.state(track):
                failed |= ~np.isfinite(values).reshape(-1, self._paths).all(axis=0)
        return int(failed.sum())

    def _breed(self, track: int, state: list[np.ndarray]) -> list[np.ndarray]:
        setup = self._stage.setup
        threshold = setup.parameters["thresholdw"]
        seed = (*self._stage.seeds, int(self._task.starts[0]), self.step)
        bred, self._bred[track] = breed(state, len(setup.fields) - 1, threshold, seed)
        if bred is not state:
            self._batch.set_state(track, bred)
        return bred

    def _watch(self, track: int, state: list[np.ndarray]) -> None:
        stage, setup = self._stage, self._stage.setup
        model = stage.views[track].model
        if setup.parameters["rawdata"] and track < len(self._raw):
            self._raw[track].append(state[: len(setup.fields)])
        t = setup.origin + self.step * stage.models[0].step_size
        p = model.context(state, t, self._paths, breedw=self._bred[track])
        for n in stage.on_host:
            if not setup.observables[n].transforms[0]:
                self._observe(track, n, state[: model.visible], p)

    def _observe(self, track: int, n: int, cells: list[np.ndarray], p: Any) -> None:
        stage, observable = self._stage, self._stage.setup.observables[n]
        log_weights = cells[len(stage.setup.fields) - 1]
        weights = relative_weights(log_weights) if observable.weighted else None
        lines = stage.views[track].lines(n, cells, p)
        spread = stage.spread and not track
        self._chunks[track][n].append(
            averaged(observable, lines, weights, self._task.sizes, spread)
        )

    def _sample(self, track: int, state: list[np.ndarray]) -> None:
        """Keep the fields after each step, and observe their spectra once all are there."""
        stage, setup = self._stage, self._stage.setup
        model, samples = stage.models[track], self._samples[track]
        count = model.visible
        recent = [state[n * count : (n + 1) * count] for n in range(model.pace.remembers, -1, -1)]
        is_paired = stage.pairs_samples and not track
        if is_paired:
            recent = [[(first + second) / 2 for first, second in zip(*recent, strict=True)]]
        samples.extend(recent if self.step else recent[:1])
        if not self.is_finished:
            return
        period = samples[: setup.points * model.pace.steps // (1 + is_paired)]
        spectra = [spectrum(cell, setup) for cell in zip(*period, strict=True)]
        samples.clear()
        for m, (t, frequency) in enumerate(zip(setup.times(), setup.frequencies(), strict=True)):
            p = model.context(state, t, self._paths, w=frequency)
            for n, observable in setup.observables.items():
                if observable.transforms[0]:
                    self._observe(track, n, [cell[m] for cell in spectra], p)
