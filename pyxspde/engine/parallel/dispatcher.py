"""Handing out an ensemble's tasks, and merging their results in order."""

import heapq
import time
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from typing import Any

import attrs

from pyxspde.engine.averaging.collectors import Collector, MomentCollector
from pyxspde.engine.averaging.raw_paths import RawPaths
from pyxspde.engine.integration.task_run import TaskResult, TaskRun
from pyxspde.engine.parallel.remote import WorkDone
from pyxspde.engine.parallel.workers import Workers
from pyxspde.errors import InputError, RunError
from pyxspde.kernels import jit

# The release whose snapshots of unfinished tasks are still valid. Raise it only if they are not.
_SNAPSHOT_FORMAT = "0.1.0"
# How soon a stop signal or a due checkpoint is noticed.
_POLL_SECONDS = 0.1
# Results wait for the tasks before them. This bounds how many can, in submissions for each pool.
_LOOK_AHEAD = 4
_MOST_WAITING_BYTES = 1 << 28


@attrs.frozen
class _Submission:
    pool: Workers
    tasks: list[int]


class Dispatcher:
    """Runs the tasks of some sub-ensembles on one or more pools of workers.

    Every task is merged exactly once, and in order, whichever worker ran it and however often.
    """

    def __init__(
        self, collector: Collector, sub_ensembles: range, raw: RawPaths | None = None
    ) -> None:
        self.collector, self.raw = collector, raw
        self._ensemble = collector.ensemble
        self._sub_ensembles = sub_ensembles
        self._tasks = self._ensemble.partition.tasks(sub_ensembles)
        self._merged = self._issued = 0
        self._waiting: dict[int, TaskResult] = {}
        self._paused: list[int] = []
        self._progress: dict[int, TaskRun | dict[str, Any]] = {}
        self._snapshots: dict[int, tuple[float, dict[str, Any]]] = {}
        self._work_in_progress: dict[int, int] = {}
        self._submissions: dict[Future, _Submission] = {}
        self._began = time.monotonic()
        # How old a task's snapshot may get; none is taken unless the run is being saved.
        self.snapshot_age = float("inf")

    @property
    def tasks_left(self) -> int:
        return len(self._tasks) - self._merged

    @property
    def paths(self) -> int:
        return len(self._sub_ensembles) * self._ensemble.partition.paths

    @property
    def fraction_done(self) -> float:
        under_way = sum(self._work_in_progress.values()) / max(self._ensemble.work_per_path, 1)
        return min(1.0, (self.collector.paths + under_way) / self.paths)

    def run(
        self, pools: list[Workers], must_stop: Callable[[], bool], tick: Callable[[], None]
    ) -> None:
        """Work until done or ``must_stop``. ``tick`` is called often, and may add pools."""
        try:
            while self.tasks_left:
                if not must_stop():
                    for pool in pools:
                        self._keep_busy(pool, pools)
                    tick()
                elif not self._withdraw():
                    break
                for future in wait(self._submissions, _POLL_SECONDS, FIRST_COMPLETED).done:
                    self._receive(future, pools)
                self._merge()
        finally:
            for future in self._submissions:
                future.cancel()

    def with_first_task(self, collector: MomentCollector) -> MomentCollector:
        """Add to an empty collector what the first task has reached, for a partial result."""
        if 0 in self._snapshots:
            task = self._tasks[0]
            task_run = TaskRun(self._ensemble, task, self._snapshots[0][1])
            collector.add(task, task_run.finished(collector.reduces))
        return collector

    def snapshot_paused(self) -> None:
        for index in self._paused:
            if index in self._progress:
                self._take_snapshot(index, time.monotonic())

    def as_data(self) -> dict[str, Any]:
        return {
            "collector": self.collector.as_data(),
            "division": self._division(),
            "first": self._tasks.sub_ensembles.start,
            "merged": self._merged,
            "snapshots": [(index, saved) for index, (_, saved) in self._snapshots.items()],
        }

    def restore(self, data: dict[str, Any]) -> None:
        collector, wanted = self.collector, self._sub_ensembles
        collector.restore(data["collector"])
        first = wanted.start + collector.sub_ensembles
        if collector.sub_ensembles > len(wanted):
            raise InputError(
                f"Cannot resume: the file holds {collector.sub_ensembles} sub-ensembles, but "
                f"ensembles now asks for {len(wanted)}."
            )
        if data["division"] == self._division():
            first, self._merged = data["first"], data["merged"]
            self._issued = self._merged
            self._progress = dict(data["snapshots"])
            self._snapshots = {n: (time.monotonic(), saved) for n, saved in data["snapshots"]}
        else:
            # Unfinished work was divided for another size or machine; whole sub-ensembles stay.
            collector.drop_unfinished()
        self._tasks = self._ensemble.partition.tasks(range(first, wanted.stop))

    def _division(self) -> str:
        ensemble = self._ensemble
        backends = [stage.is_compiled for stage in ensemble.compiled]
        return repr(
            (
                ensemble.partition,
                self._sub_ensembles,
                backends,
                jit.vector_width(),
                _SNAPSHOT_FORMAT,
            )
        )

    def _keep_busy(self, pool: Workers, pools: list[Workers]) -> None:
        capacity = pool.capacity
        under_way = sum(submission.pool is pool for submission in self._submissions.values())
        per_task = self._ensemble.bytes_per_result(self.collector.reduces)
        most_waiting = max(capacity, _MOST_WAITING_BYTES // per_task)
        queued = sum(each.queue_length * each.bundle for each in pools)
        window = min(_LOOK_AHEAD * queued, most_waiting)
        for _ in range(pool.queue_length - under_way):
            if self._paused:
                tasks = [heapq.heappop(self._paused)]
                while (
                    self._paused
                    and len(tasks) < pool.bundle
                    and self._paused[0] not in self._progress
                ):
                    tasks.append(heapq.heappop(self._paused))
            else:
                # Bundles shrink towards the end, so that all workers finish together.
                count = min(pool.bundle, 1 + (len(self._tasks) - self._issued) // (2 * capacity))
                stop = min(self._issued + count, len(self._tasks), self._merged + window)
                tasks, self._issued = list(range(self._issued, stop)), max(stop, self._issued)
            if not tasks:
                return
            jobs = [(self._tasks[index], self._progress.get(index)) for index in tasks]
            submission = _Submission(pool, tasks)
            try:
                future = pool.submit(jobs)
            except RuntimeError as error:
                future = Future()
                future.set_exception(error)
            self._submissions[future] = submission

    def _withdraw(self) -> bool:
        """Withdraw submissions that are queued or remote; say whether any is left to wait for."""
        for future, submission in list(self._submissions.items()):
            if not future.done() and (future.cancel() or not submission.pool.is_local):
                self._pause(self._submissions.pop(future).tasks)
        return bool(self._submissions)

    def _receive(self, future: Future, pools: list[Workers]) -> None:
        submission = self._submissions.pop(future)
        pool, now = submission.pool, time.monotonic()
        try:
            done = future.result()
        except (Exception, CancelledError) as error:
            if not pool.is_optional:
                if pool.is_local or isinstance(error, InputError | RunError):
                    raise
                raise RunError(f"A worker failed: {type(error).__name__}: {error}") from error
            if pool in pools:
                pools.remove(pool)
                pool.close()
            done = WorkDone([], 0)
        if done is None:
            pool.was_asked_for_recipe()
        results, seconds = done or WorkDone([], 0)
        for index, result in zip(submission.tasks, results, strict=False):
            paths = self._tasks[index].paths
            if isinstance(result, TaskResult):
                self._waiting[index] = result
                self._progress.pop(index, None)
                self._work_in_progress[index] = paths * self._ensemble.work_per_path
                continue
            self._progress[index] = result
            self._pause([index])
            work = result.work_per_path if isinstance(result, TaskRun) else result["work_per_path"]
            self._work_in_progress[index] = paths * work
            last_taken = self._snapshots[index][0] if index in self._snapshots else self._began
            if now - last_taken >= self.snapshot_age or not pool.is_local:
                self._take_snapshot(index, now)
        self._pause(submission.tasks[len(results) :])
        if results:
            pool.learn(sum(isinstance(result, TaskResult) for result in results), seconds)

    def _pause(self, tasks: list[int]) -> None:
        for index in tasks:
            heapq.heappush(self._paused, index)

    def _take_snapshot(self, index: int, now: float) -> None:
        progress = self._progress[index]
        self._snapshots[index] = (
            now,
            progress.snapshot() if isinstance(progress, TaskRun) else progress,
        )

    def _merge(self) -> None:
        while self._merged in self._waiting:
            task, finished = self._tasks[self._merged], self._waiting.pop(self._merged)
            if self.raw:
                self.raw.write(int(task.starts[0]), finished.raw)
            self.collector.add(task, finished)
            self._snapshots.pop(self._merged, None)
            self._work_in_progress.pop(self._merged, None)
            self._merged += 1
