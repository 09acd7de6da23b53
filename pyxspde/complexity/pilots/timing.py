"""Predicting the time of a run from the runs before it."""

import itertools
import math
import time
from typing import NamedTuple

from pyxspde.engine.runner import Runner

# A run this long is timed well enough, whatever its fixed costs. Tuned, like those below.
_RELIABLE_SECONDS = 0.03
# Fixed costs distort small passes, so only those within these factors of the largest are used:
# any pass, one that is timed well, and one that enters the mean rate of work.
_LARGE, _LARGE_IF_RELIABLE, _LARGE_FOR_RATE = 2, 30, 8
# The share of the remaining seconds that is planned for, since timings scatter.
_PLANNED_SHARE = 0.95


class Timing(NamedTuple):
    """One pass over some paths. ``effort`` is its work with idle vector lanes counted."""

    work_per_path: int
    work: int
    effort: float
    seconds: float


class Clock:
    """Timings that a resumed run reads back from its checkpoint, instead of taking them again.

    Attributes:
        elapsed: Seconds from the start to the end of the last pass.
    """

    def __init__(self, runner: Runner, stored: int = 0) -> None:
        """``stored`` counts the timings of inherited passes, which keep their own numbers."""
        self._runner, self._numbers = runner, itertools.count(stored)
        self._timings: list[Timing] = []
        self._last = time.perf_counter()
        self.elapsed = 0.0

    def record(
        self, work_per_path: int, paths: int, effort: float, began: float, number: int | None = None
    ) -> None:
        """Note a pass that began at ``time.perf_counter()`` = ``began`` and has just ended."""
        now = time.perf_counter()
        number = next(self._numbers) if number is None else number
        seconds, interval = self._runner.remember(
            f"timing {number}", lambda: [now - began, now - self._last]
        )
        self._last = now
        self.elapsed += interval
        self._timings.append(Timing(work_per_path, work_per_path * paths, effort, seconds))

    @property
    def effort(self) -> float:
        """The effort of all passes so far."""
        return sum(timing.effort for timing in self._timings)

    def seconds_for(self, effort: float, work_per_path: int) -> float:
        """Predict the time of a pass from the well-timed one whose paths are most like its own."""
        if not self._timings:
            return 0.0
        largest = max(timing.effort for timing in self._timings)
        reliable = [
            timing
            for timing in self._timings
            if timing.effort >= largest / _LARGE
            or (
                timing.seconds > _RELIABLE_SECONDS and timing.effort >= largest / _LARGE_IF_RELIABLE
            )
        ]
        nearest = min(
            reliable,
            key=lambda t: 2 * abs(math.log(t.work_per_path / work_per_path)) - math.log(t.effort),
        )
        return effort * nearest.seconds / nearest.effort

    def work_within(self, seconds: float) -> float:
        """Return the work that can still be done before ``elapsed`` reaches ``seconds``."""
        largest = max(timing.work for timing in self._timings)
        recent = [timing for timing in self._timings if timing.work >= largest / _LARGE_FOR_RATE]
        rate = sum(timing.work for timing in recent) / sum(timing.seconds for timing in recent)
        return _PLANNED_SHARE * max(seconds - self.elapsed, 0) * rate
