"""The places where tasks run: this thread, a pool of threads, other processes or a cluster."""

import math
import os
import signal
import sys
import threading
import time
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import attrs

from pyxspde.engine import limits
from pyxspde.engine.integration.task_run import Job, TaskRun, work_on
from pyxspde.engine.parallel.remote import WorkDone, pickled_recipe, work_remotely
from pyxspde.engine.preparation.ensemble import Ensemble

# A larger recipe is sent only to a worker that asks for it.
_SMALL_RECIPE = 1 << 15
# Submissions grow with the cluster, so that the client and scheduler do not get ever more of them.
_SECONDS_PER_WORKER = 0.05
_PARENT_POLL_SECONDS = 0.2
# Windows can wait for no more processes at once.
_MOST_WINDOWS_PROCESSES = 60


class Workers:
    """Runs tasks in the calling thread. Subclasses use threads, processes or Dask.

    A submission is a list of tasks. It returns after about ``seconds``, finished or not, so that
    the run can be saved or stopped.

    Attributes:
        capacity: Submissions that keep the workers busy.
        queue_length: Submissions that may be under way at once, if memory allows.
        is_optional: If it fails, its jobs go to the other workers.
        bundle: Jobs in a submission, chosen so that one takes about ``bundle_seconds``.
    """

    seconds = 0.1
    bundle_seconds = 0.06
    is_local, is_optional = True, False

    def __init__(self, ensemble: Ensemble, reduces: bool, threads: int = 1) -> None:
        self._ensemble, self._reduces, self._threads = ensemble, reduces, threads
        self.bundle = 1

    @property
    def capacity(self) -> int:
        return 1

    @property
    def queue_length(self) -> int:
        return self.capacity

    def submit(self, jobs: list[Job]) -> Future:
        future: Future = Future()
        future.set_result(self._work(jobs))
        return future

    def learn(self, finished_jobs: int, seconds: float) -> None:
        """Adjust the bundle, given how long a worker spent on a submission."""
        fitting = int(finished_jobs * self.bundle_seconds / max(seconds, 1e-6))
        self.bundle = max(1, min(fitting, 2 * self.bundle, 256))

    def was_asked_for_recipe(self) -> None:
        """Hear that a worker could not begin without the recipe."""

    def close(self) -> None:
        """Shut down what was started for these workers."""

    def _work(self, jobs: list[Job]) -> WorkDone:
        began = time.perf_counter()
        results = work_on(self._ensemble, jobs, self._reduces, self.seconds, self._threads)
        return WorkDone(results, time.perf_counter() - began)


class ThreadWorkers(Workers):
    """Compiled kernels release the GIL, so threads run them in parallel."""

    bundle_seconds = 0.03

    def __init__(
        self,
        ensemble: Ensemble,
        reduces: bool,
        workers: int,
        threads: int = 1,
        pool: Executor | None = None,
    ) -> None:
        super().__init__(ensemble, reduces, threads)
        self._workers, self._owns_pool = workers, pool is None
        self._pool = pool or ThreadPoolExecutor(workers, "pyxspde")

    @property
    def capacity(self) -> int:
        return 2 * self._workers

    def submit(self, jobs: list[Job]) -> Future:
        return self._pool.submit(self._work, jobs)

    def close(self) -> None:
        if self._owns_pool:
            self._pool.shutdown(cancel_futures=True)


class RemoteWorkers(Workers):
    """Any executor whose workers are other processes."""

    seconds = 5.0
    bundle_seconds = 0.25
    is_local = False

    def __init__(
        self, ensemble: Ensemble, reduces: bool, executor: Any, workers: int | None
    ) -> None:
        super().__init__(ensemble, reduces)
        self._recipe = pickled_recipe(ensemble)
        self._executor = executor
        self._given_workers = workers
        self._workers, self._counted_at = 1, -float("inf")
        self._asked = 0

    @property
    def capacity(self) -> int:
        # A cluster may grow while the run goes on.
        if time.monotonic() - self._counted_at > 2:
            self._workers = self._given_workers or max(self._count_workers(), 1)
            self._counted_at = time.monotonic()
            wanted = max(type(self).bundle_seconds, _SECONDS_PER_WORKER * self._workers)
            self.bundle_seconds = min(wanted, self.seconds / 2)
        return 2 * self._workers

    def submit(self, jobs: list[Job]) -> Future:
        recipe = self._recipe
        if self._asked:
            self._asked -= 1
        elif len(recipe.contents or b"") > _SMALL_RECIPE:
            recipe = attrs.evolve(recipe, contents=None)
        sendable = [
            (task, own.snapshot() if isinstance(own, TaskRun) else own) for task, own in jobs
        ]
        return self._executor.submit(work_remotely, recipe, sendable, self._reduces, self.seconds)

    def was_asked_for_recipe(self) -> None:
        self._asked += 1

    def _count_workers(self) -> int:
        return pool_size(self._executor)


class DaskWorkers(RemoteWorkers):
    """A Dask client.

    An adaptive cluster asks for as many threads as would clear its queue in a target time. So the
    queue holds twice that time for each thread, and the cluster doubles while there is such work.
    """

    bundle_seconds = 2.5

    def __init__(self, ensemble: Ensemble, reduces: bool, client: Any, workers: int | None) -> None:
        import dask.config
        from dask.utils import parse_timedelta

        super().__init__(ensemble, reduces, client.get_executor(pure=False), workers)
        self._client = client
        # Only a cluster that was made in this process can tell its own target.
        adaptive = getattr(getattr(client, "cluster", None), "_adaptive", None)
        target = getattr(adaptive, "target_duration", None) or dask.config.get(
            "distributed.adaptive.target-duration"
        )
        self._depth = 1 if workers else math.ceil(parse_timedelta(target) / self.bundle_seconds)

    @property
    def queue_length(self) -> int:
        return self._depth * self.capacity

    def _count_workers(self) -> int:
        return sum(self._client.nthreads().values())


class ProcessWorkers(RemoteWorkers):
    """Processes on this machine, for NumPy work that holds the GIL. They get work once ready."""

    seconds = 2.0
    bundle_seconds = 0.1
    is_optional = True

    def __init__(self, ensemble: Ensemble, reduces: bool, workers: int) -> None:
        # Unlike multiprocessing, loky does not run the user's main script again.
        import loky

        if sys.platform == "win32":
            workers = min(workers, _MOST_WINDOWS_PROCESSES)
        pool = loky.ProcessPoolExecutor(
            workers, timeout=10, initializer=_follow_parent, initargs=(os.getpid(),)
        )
        super().__init__(ensemble, reduces, pool, workers)
        self._starting = [
            pool.submit(work_remotely, self._recipe, [], reduces, 0) for _ in range(workers)
        ]

    @property
    def capacity(self) -> int:
        return 2 * sum(future.done() and not future.exception() for future in self._starting)

    def close(self) -> None:
        self._executor.shutdown(wait=False, kill_workers=True)


def pool_size(executor: Any) -> int:
    return getattr(executor, "_max_workers", None) or limits.usable_cores()


def _follow_parent(parent: int) -> None:
    """Leave Ctrl-C to the parent, and end with it: a killed one cannot shut its workers down."""

    def watch() -> None:
        if sys.platform == "win32":
            # There an orphan keeps the number of its dead parent.
            import psutil

            with suppress(psutil.NoSuchProcess):
                psutil.Process(parent).wait()
        else:
            while os.getppid() == parent:
                time.sleep(_PARENT_POLL_SECONDS)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
