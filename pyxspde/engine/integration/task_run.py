"""One task on its way through all stages. It can pause, be saved and go on anywhere."""

import time
import weakref
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from pyxspde.engine.integration.stage_run import StageRun, Throughput
from pyxspde.engine.moments import Moments
from pyxspde.engine.partition import Task
from pyxspde.engine.preparation.compilation import CompiledStage
from pyxspde.engine.preparation.ensemble import Ensemble
from pyxspde.engine.tails import Tails, tails_as_data, tails_from_data
from pyxspde.kernels.call_outs import ResultChanged
from pyxspde.kernels.program import Averages

# The tasks of a stage share what they learn of its speed.
_throughputs: weakref.WeakKeyDictionary[CompiledStage, Throughput] = weakref.WeakKeyDictionary()


@attrs.frozen
class TaskResult:
    """What a task gives: ``averages`` by track and observable, or the ``moments`` of its outputs.

    ``failures`` holds, by stage, the paths that are not finite and the first fine step of that.
    ``raw`` is by stage, track and cell, and ``tails`` by observable.
    """

    averages: list[list[Averages]]
    moments: list[Moments] | None
    failures: list[tuple[int, int]]
    raw: list[list[list[np.ndarray]]]
    tails: Tails


class TaskRun:
    """Begins a task, or with ``saved`` goes on from a snapshot."""

    def __init__(self, ensemble: Ensemble, task: Task, saved: dict[str, Any] | None = None) -> None:
        self._ensemble, self._task = ensemble, task
        # The stages in which a call-out has failed this task, which therefore run on NumPy.
        self._fallbacks: list[int] = list(saved.get("fallbacks", ())) if saved else []
        self._start(saved)

    def _start(self, saved: dict[str, Any] | None) -> None:
        ensemble = self._ensemble
        self._averages: list[list[list[Averages]]] = []
        self._failures: list[tuple[int, int]] = []
        self._raw: list[list[list[np.ndarray]]] = []
        self._tails: Tails = [None for setup in ensemble.stages for _ in setup.observables]
        if saved is None:
            self._run = self._new_run(0)
            self._run.begin([[] for _ in range(ensemble.tracks)])
            return
        self._averages = [
            [[Averages(*pair) for pair in own] for own in by_track]
            for by_track in saved["averages"]
        ]
        self._failures, self._raw = list(saved["failures"]), list(saved["raw"])
        self._tails = tails_from_data(saved.get("tails", ())) or self._tails
        self._run = self._new_run(len(self._failures))
        self._run.restore(saved["run"])

    def go_on(self, deadline: float, threads: int) -> bool:
        """Work until the deadline, making some progress in any case; say whether all is done."""
        while True:
            try:
                return self._go_on(deadline, threads)
            except ResultChanged:
                # From the very start, so that no bit depends on where a call had ended.
                self._fallbacks.append(len(self._failures))
                self._start(None)

    def _go_on(self, deadline: float, threads: int) -> bool:
        while True:
            run = self._run
            if not run.is_finished:
                run.advance(threads)
            if run.is_finished:
                by_stage = self._ensemble.by_stage(self._tails)
                by_stage[len(self._failures)] = list(run.record.tails.values())
                self._tails = [tail for own in by_stage for tail in own]
                if len(self._failures) + 1 == len(self._ensemble.prepared):
                    return True
                self._averages.append(run.record.averages())
                self._failures.append((run.failed_paths, run.failed_step))
                self._raw.append(run.record.raw())
                self._run = self._new_run(len(self._failures))
                self._run.begin(run.record.handed_on)
            if time.perf_counter() > deadline:
                return False

    @property
    def work_per_path(self) -> int:
        """Site-steps taken so far."""
        *done, present = self._ensemble.prepared[: len(self._failures) + 1]
        share = self._run.step / max(present.last_step, 1)
        return sum(stage.work_per_path for stage in done) + int(share * present.work_per_path)

    def finished(self, reduces: bool) -> TaskResult:
        """Return the results so far. With ``reduces``, units are sub-ensembles and are reduced."""
        run = self._run
        later = range(len(self._failures) + 1, len(self._ensemble.prepared))
        by_stage = [
            *self._averages,
            run.record.averages(),
            *(self._new_run(n).record.averages() for n in later),
        ]
        averages = [[a for stage in own for a in stage] for own in zip(*by_stage, strict=True)]
        failures = [*self._failures, (run.failed_paths, run.failed_step), *((0, 0) for _ in later)]
        raw = [*self._raw, run.record.raw()]
        if not reduces:
            return TaskResult(averages, None, failures, raw, self._tails)
        means = [[a.mean for a in own] for own in averages]
        return TaskResult([], self._ensemble.moments(means), failures, raw, self._tails)

    def snapshot(self) -> dict[str, Any]:
        averages = [
            [[(a.mean, a.spread) for a in own] for own in by_track] for by_track in self._averages
        ]
        done: dict[str, Any] = {
            "averages": averages,
            "failures": list(self._failures),
            "raw": list(self._raw),
            "fallbacks": list(self._fallbacks),
        }
        done["tails"] = tails_as_data(self._tails)
        return done | {"run": self._run.snapshot(), "work_per_path": self.work_per_path}

    def _new_run(self, n: int) -> StageRun:
        stage = self._ensemble.compiled[n]
        if n in self._fallbacks and stage.fallback:
            stage = stage.fallback
        return StageRun(stage, self._task, _throughputs.setdefault(stage, Throughput()))


# A task and its progress: none, a run that is under way, or a snapshot of one.
Job = tuple[Task, TaskRun | dict[str, Any] | None]


def work_on(
    ensemble: Ensemble, jobs: Sequence[Job], reduces: bool, seconds: float, threads: int
) -> list[TaskResult | TaskRun]:
    """Run jobs in order until time is up. The last one begun may come back unfinished."""
    deadline = time.perf_counter() + seconds
    results: list[TaskResult | TaskRun] = []
    with np.errstate(all="ignore"):
        for task, progress in jobs:
            task_run = (
                progress if isinstance(progress, TaskRun) else TaskRun(ensemble, task, progress)
            )
            results.append(
                task_run.finished(reduces) if task_run.go_on(deadline, threads) else task_run
            )
            if time.perf_counter() > deadline:
                break
    return results
