"""Choosing between the calling thread, threads, processes and the user's executor."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from pyxspde.engine import limits
from pyxspde.engine.parallel.dispatcher import Dispatcher
from pyxspde.engine.parallel.workers import (
    DaskWorkers,
    ProcessWorkers,
    RemoteWorkers,
    ThreadWorkers,
    Workers,
    pool_size,
)
from pyxspde.errors import InputError

# NumPy work is shared with other processes once it has run this long, if it has long enough to go.
_SECONDS_BEFORE_PROCESSES = 0.1
_SECONDS_WORTH_PROCESSES = 1.5
# More threads than this for each core only get in each other's way.
_THREADS_PER_CORE = 4


class WorkerChoice:
    """A context manager for the ``pools`` of one dispatcher."""

    def __init__(self, dispatcher: Dispatcher, workers: int | None, executor: Any) -> None:
        self._dispatcher = dispatcher
        self._ensemble = ensemble = dispatcher.collector.ensemble
        self._reduces = reduces = dispatcher.collector.reduces
        usable = limits.usable_cores()
        cores = min(workers or usable, _THREADS_PER_CORE * usable)
        # Each worker has one task in hand and one in waiting.
        fitting = limits.copies_that_fit(2 * ensemble.bytes_per_task(), cores)
        self._at_once = 1 if ensemble.is_stateful else max(1, min(fitting, dispatcher.tasks_left))
        # Cores that have no task of their own share the loops of one large lattice.
        threads = cores // self._at_once
        self._may_grow = executor is None and ensemble.backend == "numpy" and self._at_once > 1
        self._began, self._done_before = time.monotonic(), dispatcher.fraction_done

        pool: Workers
        if isinstance(executor, ThreadPoolExecutor) and not ensemble.is_stateful:
            pool = ThreadWorkers(ensemble, reduces, workers or pool_size(executor), pool=executor)
        elif hasattr(executor, "get_executor"):
            pool = DaskWorkers(ensemble, reduces, executor, workers)
        elif executor is not None:
            pool = RemoteWorkers(ensemble, reduces, executor, workers)
        elif self._at_once == 1 or ensemble.backend == "numpy":
            pool = Workers(ensemble, reduces, threads)
        else:
            pool = ThreadWorkers(ensemble, reduces, self._at_once, threads)
        self.pools = [pool]

    def __enter__(self) -> "WorkerChoice":
        return self

    def __exit__(self, *_: object) -> None:
        for pool in self.pools:
            pool.close()

    def grow_if_worthwhile(self) -> None:
        """Start processes for NumPy work, which holds the GIL, if it will outlast their start."""
        elapsed, done = time.monotonic() - self._began, self._dispatcher.fraction_done
        if not self._may_grow or elapsed < _SECONDS_BEFORE_PROCESSES:
            return
        if elapsed * (1 - done) > _SECONDS_WORTH_PROCESSES * (done - self._done_before):
            self._may_grow = False
            # What cannot be pickled, or may not start processes, simply stays here.
            with suppress(InputError, OSError, AssertionError):
                self.pools.append(ProcessWorkers(self._ensemble, self._reduces, self._at_once - 1))
