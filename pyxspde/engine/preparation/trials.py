"""Choosing the times at which a stage's parts are tried, and judging their graphs at those."""

from collections.abc import Callable, Mapping

import numpy as np

from pyxspde.engine.preparation.graph_check import TracedPart
from pyxspde.engine.preparation.probe import LARGE_STATE, Part, Probe
from pyxspde.kernels.tracing.execution import ExecutionRecord
from pyxspde.problem.callbacks import Callback
from pyxspde.problem.reach import Reach, may_notice_tracers

# Untraced code is tried at up to this many times, fewer where that would pass so many elements.
_MOST_TRIAL_TIMES, _TRIAL_ELEMENTS = 101, 1 << 15
# A graph is set beside NumPy at this many times.
_PLAIN_TRIALS, _TABULATED_TRIALS = 3, 12
# Code that could notice tracers is compared at every step, within limits that keep it to a second.
_MOST_COMPARED_STEPS, _MOST_COMPARED_ELEMENTS = 2000, 1 << 19


class Trials:
    """The trials of a probe's parts. What each callback reaches says how far to doubt its graph."""

    def __init__(self, probe: Probe, reaches: Mapping[Callback, Reach]) -> None:
        self._probe, self._model, self._reaches = probe, probe.model, reaches

    def difference(
        self, part: Part, traced: TracedPart, trace_again: Callable[[], object]
    ) -> str | None:
        """Say how a part's graph differs from NumPy. The more reason to look, the more trials."""
        culprit, paths = self.culprit(part), traced.trace.paths
        place, count = culprit.place(), _PLAIN_TRIALS * (self._probe.elements <= LARGE_STATE)
        samples = max(1, paths // self._probe.unusual_sizes[0]) if traced.trace.mixing else 1
        elements = self._probe.elements * samples
        most = max(1, min(_MOST_COMPARED_STEPS, _MOST_COMPARED_ELEMENTS // elements))
        tabulated = [c for c in part.callbacks if c.on_tracers.way.tabulates]
        if tabulated and count:
            # On a tape the time is a number, no error may be caught, and isinstance sees arrays.
            asks = any("type" in self._reaches[c].names for c in tabulated)
            count = most if asks else _TABULATED_TRIALS
        given_tracers = [c for c in part.callbacks if c not in tabulated and c.calls_out != "whole"]
        if any(self._reaches[c].may_notice_tracers for c in given_tracers):
            with ExecutionRecord() as plain:
                part.function(traced.inputs(), self._model.setup.origin, paths)
            with ExecutionRecord() as record:
                trace_again()
            if caught := record.error_absent_from(plain):
                return f"{culprit.name} ({caught[0]}): it catches an error of tracing: {caught[1]}"
            if parting := record.parting_from(plain):
                place, count = parting, self._steps + 1
                if count > most:
                    return f"{culprit.name} ({place}): it goes another way when it is traced"
            elif any(map(may_notice_tracers, record.lines)):
                count = min(most, self._steps + 1)
        if traced.landmarks:
            # Tables hold the part's own times only.
            rows = np.unique(np.linspace(0, max(part.times[0] - 1, 0), count).round())
            times = sorted({*part.times[1](rows).tolist(), *traced.landmarks}, reverse=True)
        elif count:
            times = self.times(count, to_end=part is not self._probe.step)[::-1]
        else:
            return None
        if part is self._probe.start:
            times = times[-1:]
        t = traced.first_difference(
            times, 0 if part is self._probe.start else len(self._probe.specs)
        )
        if t is None:
            return None
        return f"{culprit.name} ({place}): traced, it gives other values than NumPy at t = {t:.6g}"

    def culprit(self, part: Part) -> Callback:
        """Return the callback to name for a part, where no error says which it is."""
        own = part.callbacks[part is self._probe.step :] or part.callbacks or [self._model.stepper]
        return next((c for c in own if self._reaches[c].may_notice_tracers), own[0])

    @property
    def _steps(self) -> int:
        return (self._model.setup.points - 1) * self._model.stepping.steps

    def times(self, count: int | None = None, to_end: bool = False) -> list[float]:
        """Return the starts of steps across the range, by default as many as are cheap to try."""
        count = count or max(3, min(_MOST_TRIAL_TIMES, _TRIAL_ELEMENTS // self._probe.elements))
        chosen = np.unique(np.linspace(0, max(self._steps - 1 + to_end, 0), count).round())
        model = self._model
        latest = model.setup.end if to_end else model.latest_start
        return np.minimum(model.setup.origin + chosen * model.step_size, latest).tolist()
