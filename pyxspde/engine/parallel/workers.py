"""The places where tasks run: this thread, a pool of threads, other processes or a cluster."""

import os
import signal
import threading
import time
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any

import attrs

from pyxspde.engine.integration.task_run import Job, TaskRun, work_on
from pyxspde.engine.parallel.remote import pickled_recipe, work_remotely
from pyxspde.engine.preparation.ensemble import Ensemble

# A larger recipe is sent only to a worker that asks for it.
_SMALL_RECIPE = 1 << 15
# Submissions grow with the cluster, so that the client and scheduler do not get ever more of them.
_SECONDS_PER_WORKER = 0.05
_PARENT_POLL_SECONDS = 0.2


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Workers:
    """Runs tasks in the calling thread. Subclasses use threads, processes or Dask.

    A submission is a list of tasks. It returns after about ``seconds``, finished or not, so that
    the run can be saved or stopped.

    Attributes:
        capacity: Submissions that may be under way at once.
        is_optional: If it fails, its jobs go to the other workers.
        bundle: Jobs in an submission, chosen so that one takes about ``bundle_seconds``.
    """

    seconds = 0.1
    bundle_seconds = 0.03
    is_local, is_optional = True, False

    def __init__(self, ensemble: Ensemble, reduces: bool, threads: int = 1) -> None:
        self._ensemble, self._reduces, self._threads = ensemble, reduces, threads
        self.bundle = 1

    @property
    def capacity(self) -> int:
        return 1

    def submit(self, jobs: list[Job]) -> Future:
        future: Future = Future()
        future.set_result(self._work(jobs))
        return future

    def learn(self, finished_jobs: int, seconds: float) -> None:
        """Adjust the bundle, given how long an submission took from being sent."""
        fitting = int(finished_jobs * self.bundle_seconds * 2 / max(seconds, 1e-6))
        self.bundle = max(1, min(fitting, 2 * self.bundle, 256))

    def was_asked_for_recipe(self) -> None:
        """Hear that a worker could not begin without the recipe."""

    def close(self) -> None:
        """Shut down what was started for these workers."""

    def _work(self, jobs: list[Job]) -> list:
        return work_on(self._ensemble, jobs, self._reduces, self.seconds, self._threads)


class ThreadWorkers(Workers):
    """Compiled kernels release the GIL, so threads run them in parallel."""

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
    """A Dask client, or any executor whose workers are other processes."""

    seconds = 5.0
    bundle_seconds = 0.25
    is_local = False

    def __init__(
        self, ensemble: Ensemble, reduces: bool, executor: Any, workers: int | None
    ) -> None:
        super().__init__(ensemble, reduces)
        self._recipe = pickled_recipe(ensemble)
        self._client = executor if hasattr(executor, "get_executor") else None
        self._executor = executor.get_executor(pure=False) if self._client else executor
        self._given_workers = workers
        self._workers, self._counted_at = 1, -float("inf")
        self._asked = 0

    @property
    def capacity(self) -> int:
        # A cluster may grow while the run goes on.
        if time.monotonic() - self._counted_at > 2:
            found = (
                sum(self._client.nthreads().values()) if self._client else pool_size(self._executor)
            )
            self._workers, self._counted_at = self._given_workers or max(found, 1), time.monotonic()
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


class ProcessWorkers(RemoteWorkers):
    """Processes on this machine, for NumPy work that holds the GIL. They get work once ready."""

    seconds = 2.0
    bundle_seconds = 0.1
    is_optional = True

    def __init__(self, ensemble: Ensemble, reduces: bool, workers: int) -> None:
        # Unlike multiprocessing, loky does not run the user's main script again.
        import loky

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
    return getattr(executor, "_max_workers", None) or usable_cores()


def _follow_parent(parent: int) -> None:
    """Leave Ctrl-C to the parent, and end with it: a killed one cannot shut its workers down."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_PARENT_POLL_SECONDS)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
