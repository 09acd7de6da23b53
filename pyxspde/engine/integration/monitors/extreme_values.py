"""Single paths' values of the observables, from which heavy tails and rare events are told."""

import math
import weakref
from typing import NamedTuple

import numpy as np

from pyxspde.engine.integration.estimators import relative_weights
from pyxspde.engine.integration.monitors.monitor import Monitor, Snapshot, Visit
from pyxspde.engine.integration.stage_record import StageRecord
from pyxspde.engine.partition import Task
from pyxspde.engine.preparation.compilation import CompiledStage
from pyxspde.engine.tails import TailSample
from pyxspde.problem.callbacks import CallbackError

# Costs are in elements examined, of some 5 ns each. A run may spend this many, in so many tasks,
# however short it is.
_FREE_ELEMENTS, _FREE_TASKS = 1 << 18, 32
# What a stop costs besides, for each observable.
_STOP_ELEMENTS = 1 << 13
# What it costs to keep and sort a value.
_COLUMN_ELEMENTS = 6
# After that, an element is examined for so many that are stepped: 1 to 2% of the time.
_COMPILED_STEPS, _NUMPY_STEPS = 512, 96
_FEWEST_TIMES, _MOST_TIMES = 4, 16
_MOST_LINES, _MOST_SITES = 16, 4
# Fewer paths show nothing of a tail, and are enough to try an observable on.
_FEWEST_PATHS = 32
# An observable that may mix paths is called for each sub-ensemble, and so for only this many.
_MOST_CALLS = 16
# The paths' distances from one another are multiplied by these, to reach a far threshold.
_STRETCHES = (4.0, 64.0, 4096.0)


class _Budget(NamedTuple):
    """Examining these observables costs ``elements`` at each time. A path earns ``allowed``."""

    numbers: list[int]
    elements: int
    allowed: float
    times: int


_budgets: weakref.WeakKeyDictionary[CompiledStage, _Budget] = weakref.WeakKeyDictionary()


class ExtremeValues(Monitor):
    """Examines the first paths of a run and a share of its later tasks, at a few output times.

    Which paths and times depends on the problem and the task alone, never on workers or timing.
    """

    reads_all_tracks = False

    def __init__(self, compiled: CompiledStage, task: Task, record: StageRecord) -> None:
        super().__init__(compiled, task, record)
        if compiled not in _budgets:
            _budgets[compiled] = _budget(compiled)
        self._numbers, elements, allowed, times = _budgets[compiled]
        stage, intervals = self.stage, self.setup.points - 1
        cost = times * (elements * task.paths + _STOP_ELEMENTS * len(self._numbers))
        period = math.ceil(cost / (allowed * task.paths))
        place = int(task.starts[0]) // task.paths

        self._paths = task.paths
        if (place + 1) % period:
            free_paths = _FREE_ELEMENTS // (times * elements)
            self._paths = min(free_paths - int(task.starts[0]), task.paths)
            if self._paths <= 0 or free_paths < _FEWEST_PATHS or place >= _FREE_TASKS:
                times = 0
        if not all(stage.traceability.observers[n].takes_any_paths for n in self._numbers):
            self._paths = min(self._paths, _MOST_CALLS * self.setup.sampling.paths)
        self._steps = [-(-intervals * (n + 1) // times) * stage.output_every for n in range(times)]
        self._tries_other_fields = place < period and not self.setup.is_weighted
        # By observable and time, (columns, paths).
        self._values: list[list[np.ndarray]] = [[] for _ in self._numbers]
        self._weight_squares: list[float] = []

    @staticmethod
    def is_needed(compiled: CompiledStage) -> bool:
        sampling, layout = compiled.stage.setup.sampling, compiled.stage.layout
        is_random = (
            layout.normals
            or layout.uniforms
            or layout.initial_normals
            or layout.initial_uniforms
            or compiled.stage.setup.stage
            or compiled.stage.traceability.is_stateful
        )
        has_paths = sampling.paths * sampling.sub_ensembles >= _FEWEST_PATHS
        return bool(is_random and has_paths and _examined(compiled))

    def next_stop(self, step: int) -> int | None:
        return next((own for own in self._steps if own >= step), None)

    def visit(self, visit: Visit) -> None:
        if visit.track:
            return
        state = self._first_paths(visit.state, self._paths)
        weights = None
        if any(self.setup.observables[n].weighted for n in self._numbers):
            log_weights = visit.state[len(self.setup.fields) - 1][np.newaxis]
            weights = relative_weights(log_weights, len(self.task.sizes))[0]
            self._weight_squares.append(float(np.sum(np.abs(weights[: self._paths]) ** 2)))
        for n, by_time in zip(self._numbers, self._values, strict=True):
            lines = visit.lines[n] if n in visit.lines else self._lines(n, state, visit)
            by_site = lines.reshape(len(lines), -1, lines.shape[-1])
            rows, sites = _columns(*by_site.shape[:2])
            values = by_site[rows, sites, : self._paths]
            if weights is not None and self.setup.observables[n].weighted:
                values = values * weights[: self._paths]
            by_time.append(np.asarray(values.real, dtype=float))
            if visit.step == self._steps[-1]:
                self.record.tails[n] = self._sample(n, by_time, rows, visit)
                by_time.clear()

    def snapshot(self) -> Snapshot:
        values = [list(by_time) for by_time in self._values]
        return {"extreme_values": (values, list(self._weight_squares))}

    def restore(self, saved: Snapshot) -> None:
        if "extreme_values" not in saved:
            self._steps = []
            return
        values, weight_squares = saved["extreme_values"]
        self._values, self._weight_squares = list(map(list, values)), list(weight_squares)

    def _first_paths(self, state: list[np.ndarray], paths: int) -> list[np.ndarray]:
        if not self.stage.traceability.can_regroup:
            paths += -paths % self.setup.sampling.paths
        return [a[..., :paths] for a in state]

    def _time(self, step: int) -> float:
        return self.setup.origin + step * self.stage.models[0].step_size

    def _lines(self, n: int, state: list[np.ndarray], visit: Visit) -> np.ndarray:
        observation = self.stage.observations[0]
        model, size, paths = observation.model, self.setup.sampling.paths, state[0].shape[-1]
        if paths > size and not self.stage.traceability.observers[n].takes_any_paths:
            each = (
                [a[..., first : first + size] for a in state] for first in range(0, paths, size)
            )
            return np.concatenate([self._lines(n, own, visit) for own in each], axis=-1)
        p = model.context(state, self._time(visit.step), state[0].shape[-1], **visit.names_at(-1))
        return observation.lines(n, model.layout.visible(state), p)

    def _sample(
        self, n: int, by_time: list[np.ndarray], rows: np.ndarray, visit: Visit
    ) -> TailSample:
        values = np.concatenate(by_time)
        is_flat = (by_time[-1] == by_time[-1][:, :1]).all(axis=1).any()
        is_weighted = self.setup.observables[n].weighted
        tries = self._tries_other_fields and not self.stage.traceability.observers[n].is_stateful
        spans = self._spans(n, visit)[rows] if tries else np.inf
        return TailSample.of(
            values,
            lines=np.tile(rows, len(by_time)),
            times=np.repeat([self._time(step) for step in self._steps], len(rows)),
            spans=np.resize(spans, len(values)),
            weight_squares=np.repeat(self._weight_squares, len(rows)) if is_weighted else None,
            event_lines=self._event_lines(n, visit) if is_flat and tries else (),
        )

    def _stretched(self, n: int, visit: Visit, stretch: float) -> np.ndarray:
        """Return observable n of a few paths whose distances from their mean are multiplied."""
        state = self._first_paths(visit.state, _FEWEST_PATHS)
        centres = [a[..., :1] + (a - a[..., :1]).mean(axis=-1, keepdims=True) for a in state]
        moved = [c + stretch * (a - c) for a, c in zip(state, centres, strict=True)]
        try:
            return self._lines(n, moved, visit)
        except CallbackError:  # It may rightly refuse fields that the run never reaches.
            return np.full((*self.stage.observations[0].shapes[n], state[0].shape[-1]), np.nan)

    def _spans(self, n: int, visit: Visit) -> np.ndarray:
        """Return the range of each line that saturates at both ends, as a smoothed step does."""
        # A toolbox may know the range, as that of an operator's mean.
        if known := getattr(self.setup.observables[n].callback.function, "spans", None):
            return np.array(known)
        lines = self._stretched(n, visit, _STRETCHES[-1]).real
        ordered = np.sort(lines.reshape(len(lines), -1), axis=1).astype(float)
        low, high = ordered[:, :2], ordered[:, -2:]
        spans = high[:, -1] - low[:, 0]
        saturates = np.ptp(low, axis=1) + np.ptp(high, axis=1) < 1e-6 * spans
        return np.where(saturates, spans, np.inf)

    def _event_lines(self, n: int, visit: Visit) -> tuple[int, ...]:
        """Return the lines that stay as they are if paths are drawn together, but not if apart.

        A deterministic or linear conserved quantity changes in neither case, any other in both.
        """
        state = self._first_paths(visit.state, _FEWEST_PATHS)
        lines = self._lines(n, state, visit)
        may_jump = self.setup.noises.uniform or self.setup.jumps
        if may_jump and all((a == a[..., :1]).all() for a in state):
            # Uniform noise that has moved no path decides on jumps, and none has come.
            return tuple(range(len(lines)))

        rounding = 1e-12 * (np.abs(lines) + max(np.abs(a).max() for a in state))

        def changes(stretch: float) -> np.ndarray:
            change = np.abs(self._stretched(n, visit, stretch) - lines)
            return (change > abs(stretch) * rounding).reshape(len(lines), -1).any(1)

        is_event = ~changes(0.5) & np.any([changes(stretch) for stretch in _STRETCHES], axis=0)
        return tuple(np.flatnonzero(is_event).tolist())


def _budget(compiled: CompiledStage) -> _Budget:
    stage, numbers = compiled.stage, _examined(compiled)
    elements = state = sum(spec.size for spec in stage.probes[0].specs)
    for n in numbers:
        lines, *sites = stage.observations[0].shapes[n]
        rows, _ = _columns(lines, math.prod(sites))
        elements += lines * math.prod(sites) + _COLUMN_ELEMENTS * len(rows)
    ratio = _COMPILED_STEPS if compiled.is_compiled else _NUMPY_STEPS
    allowed = max(state * stage.last_step, 1) / ratio
    times = min(max(int(allowed / elements), _FEWEST_TIMES), _MOST_TIMES)
    return _Budget(numbers, elements, allowed, min(times, max(stage.setup.points - 1, 1)))


def _examined(compiled: CompiledStage) -> list[int]:
    """Return the observables that are means at output times, if their values can be had.

    Those on the host have been evaluated anyway. The others take a call, so must keep no state.
    """
    stage = compiled.stage
    return [
        n
        for n, observable in stage.setup.observables.items()
        if not (observable.bin_edges or observable.scatters or observable.transforms[0])
        and not observable.is_watched
        and not (n in compiled.in_backend and stage.traceability.observers[n].is_stateful)
    ]


def _columns(lines: int, sites: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the line and the site of each column, spread evenly."""
    rows = min(lines, _MOST_LINES)
    each = min(sites, _MOST_SITES, _MOST_LINES // rows)
    row, site = np.divmod(np.arange(rows * each), each)
    return row * lines // rows, (2 * site + 1) * sites // (2 * each)
