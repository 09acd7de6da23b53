"""Observables at the output times that the backend does not average itself."""

from typing import Any, NoReturn

import numpy as np

from pyxspde.engine.integration.estimators import relative_weights
from pyxspde.engine.integration.monitors.monitor import Monitor, Visit
from pyxspde.engine.integration.stage_record import StageRecord
from pyxspde.engine.partition import Task
from pyxspde.engine.preparation.compilation import CompiledStage
from pyxspde.problem.callbacks import CallbackError


class _Unusable:
    """Stands for a value of ``p`` that differs between the times of one call. Any use fails."""

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        raise TypeError("This value differs between the paths")

    __array__ = __bool__ = __eq__ = __hash__ = __repr__ = _refuse


class NumpyObservables(Monitor):
    """Densities, scatters, weighted observables, and those that could not be traced.

    One that takes each path by itself and ignores the time is called once for all the times of a
    visit, as if they were further paths.
    """

    def __init__(self, compiled: CompiledStage, task: Task, record: StageRecord) -> None:
        super().__init__(compiled, task, record)
        self.every, traceability = self.stage.output_every, self.stage.traceability
        self._numbers = [n for n in compiled.on_host if not self.setup.observables[n].transforms[0]]
        takes_any_paths = traceability.trace_paths != self.setup.sampling.paths
        self._joins_times = {
            n: (traceability.can_regroup or takes_any_paths)
            and not (part := traceability.observers[n]).obstacle
            and not any(op == "input" and attr[0] == "t" for op, _, attr, _ in part.signature[0])
            for n in self._numbers
        }

    @staticmethod
    def is_needed(compiled: CompiledStage) -> bool:
        observables = compiled.stage.setup.observables
        return any(not observables[n].transforms[0] for n in compiled.on_host)

    def next_stop(self, step: int) -> int | None:
        return self.stage.next_output(step)

    def visit(self, visit: Visit) -> None:
        outputs, weights = visit.outputs(self.stage), None
        indices = range(len(visit.steps))[outputs]
        for n in self._numbers:
            is_weighted = self.setup.observables[n].weighted
            if is_weighted and weights is None:
                weights = relative_weights(visit.history[len(self.setup.fields) - 1][outputs])
            lines = self._at_all_times(n, visit) if len(indices) > 1 else None
            if lines is None:
                each = [self._at_one_time(n, visit, index) for index in indices]
                lines = np.stack(each, axis=1) if len(each) > 1 else each[0][:, np.newaxis]
            self.record.estimate(visit.track, n, lines, weights if is_weighted else None)
            if visit.steps[indices[-1]] == visit.step:
                visit.lines[n] = lines[:, -1]
                visit.weights = None if weights is None else weights[-1]

    def _at_one_time(self, n: int, visit: Visit, index: int) -> np.ndarray:
        t = self.setup.origin + visit.steps[index] * self.stage.models[0].step_size
        state = [values[index] for values in visit.history]
        return self._lines(n, visit.track, state, t, visit.names_at(index))

    def _at_all_times(self, n: int, visit: Visit) -> np.ndarray | None:
        if not self._joins_times[n]:
            return None
        outputs = visit.outputs(self.stage)
        state = [np.moveaxis(a[outputs], 0, -2).reshape(*a.shape[1:-1], -1) for a in visit.history]
        try:
            names = dict.fromkeys(visit.names, _Unusable())
            lines = self._lines(n, visit.track, state, _Unusable(), names)
        except (CallbackError, TypeError):  # A true fault shows again at its own time.
            self._joins_times[n] = False
            return None
        return np.moveaxis(lines.reshape(*lines.shape[:-1], -1, self.task.paths), -2, 1)

    def _lines(
        self, n: int, track: int, state: list[np.ndarray], t: Any, names: dict[str, Any]
    ) -> np.ndarray:
        observation = self.stage.observations[track]
        p = observation.model.context(state, t, state[0].shape[-1], **names)
        return observation.lines(n, observation.model.layout.visible(state), p)
