"""The Python end of a kernel's call-outs."""

import ctypes
from collections.abc import Sequence

import numpy as np

from pyxspde.kernels.call_outs import CallOut
from pyxspde.kernels.codegen.job import Job
from pyxspde.kernels.codegen.phases import HeldCall

_ENTRY = ctypes.CFUNCTYPE(None, ctypes.c_int64)


class Answerer:
    """Makes one batch's calls, in the thread that runs its kernel.

    No exception can pass through generated code. So the kernel returns at once unless a call has
    set ``Job.ANSWERED``, and what was caught is raised as this context manager is left.
    """

    def __init__(
        self,
        calls: Sequence[HeldCall],
        job: np.ndarray,
        held: np.ndarray,
        columns: np.ndarray | slice,
        occupants: np.ndarray,
    ) -> None:
        """``held`` is (tiles, rows, lanes). The others say where paths are, as in the batch."""
        self._job, by_row = job, held.transpose(1, 0, 2)
        self._calls = [(x.call, by_row[x.arguments], by_row[x.results]) for x in calls]
        self._results = np.empty((max(x.call.rows[1] for x in calls), occupants.size))
        self._columns, self._occupants = columns, occupants
        self._error: BaseException | None = None

    def __enter__(self) -> None:
        self._entry = _ENTRY(self._answer)
        self._job[Job.CALL_OUT] = ctypes.cast(self._entry, ctypes.c_void_p).value
        self._job[Job.ANSWERED] = 1

    def __exit__(self, *_: object) -> None:
        error, self._error = self._error, None
        del self._entry
        if not self._job[Job.ANSWERED]:
            # Only a signal can strike outside the try, and then ctypes has dropped its exception.
            raise error or KeyboardInterrupt

    def _answer(self, number: int) -> None:
        try:
            self._call(*self._calls[number])
            self._job[Job.ANSWERED] = 1
        except BaseException as error:
            self._error = error

    def _call(self, call: CallOut, given: np.ndarray, target: np.ndarray) -> None:
        results, paths = self._results[: len(target)], call.paths
        call.function(given.copy().reshape(len(given), -1)[:, self._columns], results[:, :paths])
        if isinstance(self._columns, slice):
            results[:, paths:] = results[:, paths - 1 : paths]
            target[...] = results.reshape(target.shape)
        else:
            target[...] = results.take(self._occupants, axis=1)
