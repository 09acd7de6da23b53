"""Ctrl-C and SIGTERM: a run stops at its next safe point, saves, and says how to go on."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyxspde.notebook import ShortTraceback
from pyxspde.results.result import Result


class Interrupted(KeyboardInterrupt, ShortTraceback):
    """A run was stopped by a signal. ``result`` holds what it had reached, if anything."""

    def __init__(self, message: str, result: Result | None, signal_number: int) -> None:
        super().__init__(message)
        self.result, self.signal_number = result, signal_number


class StopSignals:
    """While entered in the main thread, turns both signals into ``KeyboardInterrupt``.

    Inside ``deferred`` the first one only sets ``received``, so that sums are never left half
    merged. A handler that the program installed itself is left alone.
    """

    def __init__(self) -> None:
        self.received = 0
        self._defers = False
        self._replaced: dict[int, Any] = {}

    def __enter__(self) -> "StopSignals":
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
                    self._replaced[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._replaced.items():
            signal.signal(number, handler)

    @contextmanager
    def deferred(self) -> Iterator[None]:
        self._defers = True
        try:
            yield
        finally:
            self._defers = False

    def _handle(self, number: int, _: object) -> None:
        is_repeated, self.received = bool(self.received), number
        if is_repeated or not self._defers:
            raise KeyboardInterrupt
