"""In a notebook, an interrupted run returns what it had reached.

An exception would leave ``result = simulate(...)`` with nothing assigned.
"""

import signal
import sys
import traceback
import warnings
from typing import Any, ClassVar

import numpy as np

from pyxspde.calls import is_intercepted
from pyxspde.engine.parallel.signals import Interrupted
from pyxspde.errors import PyxspdeWarning
from pyxspde.notebook import kernel_shell, package_of
from pyxspde.results.result import Result


class KeepingPartialResult:
    """Catches an interrupt of the public function that makes it, and keeps its ``result``.

    It does so only for the user's own call in a notebook, and only if a number was reached. If the
    same call comes again while the cell runs, it is a loop, which the interrupt was meant to end.
    """

    result: Result
    _interrupted_place: ClassVar[Any] = None

    def __init__(self) -> None:
        self._place = None
        caller, shell = sys._getframe(2), kernel_shell()
        if shell and package_of(caller) != "pyxspde" and not is_intercepted():
            request = getattr(shell, "parent_header", {}).get("header", {}).get("msg_id")
            stack = [(frame.f_code, frame.f_lasti) for frame, _ in traceback.walk_stack(caller)]
            self._place = request, stack

    def __enter__(self) -> "KeepingPartialResult":
        if self._place and self._place == KeepingPartialResult._interrupted_place:
            KeepingPartialResult._interrupted_place = None
            message = "Stopped, as the last run of this loop was interrupted."
            raise Interrupted(message, None, signal.SIGINT)
        return self

    def __exit__(self, _: object, stop: BaseException | None, __: object) -> bool:
        if not (self._place and isinstance(stop, Interrupted)):
            return False
        if stop.result is None or stop.signal_number != signal.SIGINT:
            return False
        if not any(np.isfinite(output.mean).any() for output in stop.result.outputs):
            return False
        self.result, KeepingPartialResult._interrupted_place = stop.result, self._place
        warnings.warn(f"The result is partial. {stop}", PyxspdeWarning, stacklevel=3)
        return True
