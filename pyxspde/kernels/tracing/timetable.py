"""Callbacks that need the time as a number: called once for each stage time, and looked up."""

import contextlib
import functools
import hashlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from pyxspde.kernels.arrays import Untraceable
from pyxspde.kernels.graph import Node, live_nodes, without_constant_axes
from pyxspde.kernels.interpreter import Interpreter
from pyxspde.kernels.tracing.array_store import MOST_NUMBERS, TOO_LARGE
from pyxspde.kernels.tracing.lookups import looked_up
from pyxspde.kernels.tracing.operands import as_tracer
from pyxspde.kernels.tracing.tape import Operation, Tape, fresh, perform
from pyxspde.kernels.tracing.thread_state import active, current_trace
from pyxspde.kernels.tracing.tracer import Tracer

# What can be traced is looked up instead only in runs of up to this many steps (8 MB a table).
_MOST_FOR_SPEED = 1 << 20
# Every branch is computed in every step, so more than these are slower than they are worth.
_MOST_BRANCHES = 32
# A few comparisons cost no more than a look-up.
_MOST_EDGES = 8
# The numbers of this many calls are kept as Python objects, before they go into arrays.
_BLOCK = 4096
# State is looked for at this many even intervals, and after as many changes of the result.
_STATE_CHECKS = 5


class Timetable:
    """The evenly spaced values that a trace's input ``t`` will take, if it has that input.

    Attributes:
        has_false_starts: The graph holds unused nodes from trials, which alter its signature.
        landmarks: The first time on each branch of the callbacks that were tabulated.
    """

    def __init__(self, t: Any, count: int, time: Callable[[np.ndarray], np.ndarray]) -> None:
        self.trace = current_trace()
        self.has_false_starts = False
        self.landmarks: set[float] = set()
        self.has_time = isinstance(t, Tracer)
        self._t, self.count, self._time = t, max(count, 1), time
        self._stage_times: dict[Node, tuple[np.ndarray, bytes]] = {}

    @property
    def first(self) -> float:
        return float(self._time(np.arange(1))[0])

    @functools.cached_property
    def times(self) -> np.ndarray:
        if self.count > MOST_NUMBERS:
            raise Untraceable(TOO_LARGE)
        return self._time(np.arange(self.count))

    @property
    def row(self) -> Tracer:
        """The place of ``t`` among the times."""
        known, times = self.trace.known, self.times
        rate = (len(times) - 1) / float(times[-1] - times[0] or 1)
        return np.rint((self._t - known("first time", float(times[0]))) * known("rate", rate))

    def stage_times(self, t: Tracer) -> tuple[np.ndarray, bytes]:
        """Return the values of a time that was computed from the input, and a digest of them."""
        node = t.parts()[0].flat[0]
        if node not in self._stage_times:
            inputs = {each.attr[0] for each in live_nodes([node]) if each.op == "input"}
            if t.shape or not inputs <= {"t"}:
                raise Untraceable("it needs the time as a number, and each path has its own")
            nodes = [node, self.row.parts()[0].flat[0]]
            values, rows = Interpreter(t.graph, nodes)({"t": self.times})
            if not np.all(rows == np.arange(self.count)):
                raise Untraceable("the times of its steps are too close to be told apart")
            values = np.ascontiguousarray(np.broadcast_to(values, self.count))
            self._stage_times[node] = values, hashlib.sha256(values.data).digest()
        return self._stage_times[node]


@contextlib.contextmanager
def timetable(
    t: Any = None, count: int = 1, time: Callable[[np.ndarray], np.ndarray] = np.asarray
) -> Iterator[Timetable]:
    """Declare that the present trace is for a run, in which ``t`` is ``time(n)`` for n < count."""
    outer = getattr(active, "timetable", None)
    active.timetable = Timetable(t, count, time)
    try:
        yield active.timetable
    finally:
        active.timetable = outer


def current_timetable() -> Timetable | None:
    found = getattr(active, "timetable", None)
    return found if found and found.trace is current_trace() else None


def function_of_time(ufunc: np.ufunc, values: Sequence[Any]) -> Any:
    """Return a costly ufunc of the time from a table, or ``None`` if that cannot be done."""
    times = current_timetable()
    if not times or times.count > _MOST_FOR_SPEED or any(map(np.ndim, values)):
        return None
    traced = [x for x in values if isinstance(x, Tracer)]
    if not times.has_time or any(x.dtype != float or x.parts()[0].item().per_path for x in traced):
        return None
    table = ufunc(*(times.stage_times(x)[0] if isinstance(x, Tracer) else x for x in values))
    times.landmarks.add(float(times.times[0]))
    return looked_up(table, times.row)


class _Column:
    """A number for each time. One that seldom changes, as in a pulse, is kept by its changes."""

    def __init__(self, values: np.ndarray) -> None:
        edges = np.flatnonzero(values[1:] != values[:-1]) + 1
        self._edges = edges.tolist() if 0 < len(edges) <= _MOST_EDGES else []
        self.values = values[[0, *self._edges]] if self._edges else values

    def place(self, row: Any) -> Any:
        """Return the index of ``values`` for a row of the timetable."""
        known = row.trace.known
        passed = [1.0 * (row > known(f"edge {n}", x - 0.5)) for n, x in enumerate(self._edges)]
        return sum(passed) if passed else row


class _BranchNumbers:
    """The numbers that one list of operations took, at the times when it was followed."""

    def __init__(self, number: int, first_row: int, numbers: list[Any]) -> None:
        self.number, self.first_row, self.first_numbers = number, first_row, numbers
        self.waiting: list[list[Any]] = []
        self.size = 0
        self._blocks: list[list[np.ndarray]] = [[] for _ in numbers]

    def pack(self) -> None:
        for blocks, column in zip(self._blocks, zip(*self.waiting, strict=True), strict=False):
            values = np.array(column)
            values = values.astype(float) if values.dtype.kind in "Ou" else values
            kept = without_constant_axes(values).copy()
            self.size += kept.size
            blocks.append(np.broadcast_to(kept, values.shape))
        self.waiting = []

    def columns(self, rows: np.ndarray) -> Iterator[Any]:
        """Yield each number, or a table of it if it varies. ``rows`` marks the branch's times."""
        for first, blocks in zip(self.first_numbers, self._blocks, strict=True):
            if all((block == first).all() for block in blocks):
                yield first
            else:
                values = np.concatenate(blocks)
                table = np.full(len(rows), values[0])
                table[rows] = values
                yield _Column(table)


class Tabulation:
    """What a function does at each of some times."""

    def __init__(
        self,
        tape: Tape,
        function: Callable[[float], Any],
        times: np.ndarray,
        require_no_state: Callable[[], None],
    ) -> None:
        branches: dict[Operation, _BranchNumbers] = {}
        before, changes, spacing = None, 0, len(times) // _STATE_CHECKS + 1
        taken = np.empty(len(times), np.int8)
        for start in range(0, len(times), _BLOCK):
            for row, t in enumerate(times[start : start + _BLOCK].tolist(), start):
                last, numbers = call = tape.run(function, t)
                # State may be set and reset on the way, as by a switch with hysteresis.
                is_early_change = changes < _STATE_CHECKS and call != before
                if is_early_change or (len(times) - 1 - row) % spacing == 0:
                    require_no_state()
                before, changes = call, changes + is_early_change
                branch = branches.get(last)
                if branch is None:
                    if len(branches) == _MOST_BRANCHES:
                        raise Untraceable(
                            f"it treats the fields in more than {_MOST_BRANCHES} ways over time"
                        )
                    branch = branches[last] = _BranchNumbers(len(branches), row, numbers)
                branch.waiting.append(numbers)
                taken[row] = branch.number
            for branch in branches.values():
                branch.pack()
            if sum(branch.size for branch in branches.values()) > MOST_NUMBERS:
                raise Untraceable(TOO_LARGE)
        self.counts_paths, self._arrays = tape.counts_paths, tape.arrays
        self._first_rows = [branch.first_row for branch in branches.values()]
        self._taken, self._branches, size = _Column(taken), [], 0
        for last, branch in branches.items():
            columns = list(branch.columns(taken == branch.number))
            self._branches.append((last.history(), columns))
            size += sum(column.values.size for column in columns if isinstance(column, _Column))
            if size > 2 * MOST_NUMBERS:
                raise Untraceable(TOO_LARGE)

    def traced(self, inputs: Sequence[Any], times: Timetable) -> Any:
        """Return the function's result at the time of the present trace."""
        row = times.row
        times.landmarks.update(times.times[self._first_rows].tolist())
        result = None
        operands = functools.partial(_at, row), functools.partial(self._array, row)
        for number, (operations, columns) in enumerate(self._branches):
            tracers, numbers = fresh(inputs), iter(columns)
            for operation in operations:
                own = perform(operation, tracers, numbers, *operands)
            result = _either(_at(row, self._taken) == number, own, result) if number else own
        return result

    def _array(self, row: Tracer, number: Any, factor: Any) -> Any:
        """Return an array of the store, whose number and factor may depend on the time."""
        factor = _at(row, factor)
        if not isinstance(number, _Column):
            if not isinstance(factor, Tracer):
                return self._arrays.array(number, factor)
            return factor * self._arrays.array(number)
        used, places = np.unique(number.values, return_inverse=True)
        if combinations := self._arrays.combinations(used):
            place = number.place(row)
            terms = zip(combinations[0].T, combinations[1], strict=True)
            return sum(factor * looked_up(c[places], place) * matrix for c, matrix in terms)
        if len(used) * self._arrays.array(int(used[0])).size > 2 * MOST_NUMBERS:
            raise Untraceable(TOO_LARGE)
        arrays = np.stack([self._arrays.array(int(n)) for n in used])
        shape, arrays = arrays.shape[1:], without_constant_axes(arrays)
        places %= len(arrays)
        size = arrays[0].size
        offsets = as_tracer(np.arange(size, dtype=float).reshape(arrays.shape[1:]))
        values = looked_up(arrays.ravel(), looked_up(places * size, number.place(row)) + offsets)
        # Elements that never change, as the zeros of a matrix, stay constants of the graph.
        values = np.where((arrays == arrays[0]).all(axis=0), arrays[0], values)
        values = values if type(factor) is int else factor * values
        return np.broadcast_to(values, shape)


def _at(row: Tracer, column: Any) -> Any:
    return looked_up(column.values, column.place(row)) if isinstance(column, _Column) else column


def _either(condition: Tracer, x: Any, y: Any) -> Any:
    """Choose between two results of a callback, each a number, an array or a list of them."""
    lists = [value for value in (x, y) if isinstance(value, list | tuple)]
    if lists:
        pairs = zip(_items(x, len(lists[0])), _items(y, len(lists[0])), strict=True)
        return [_either(condition, *pair) for pair in pairs]
    shapes = np.shape(x), np.shape(y)
    is_alike = len(shapes[0]) == len(shapes[1]) or 1 in (np.size(x), np.size(y))
    # A vector of components beside fields, or the row of a field beside the whole of it.
    if not is_alike and np.ndim(x) == 1 and np.shape(x) == np.shape(y)[:1]:
        x = np.reshape(x, (-1, *[1] * (np.ndim(y) - 1)))
    elif not is_alike and np.ndim(y) == 1 and np.shape(y) == np.shape(x)[:1]:
        y = np.reshape(y, (-1, *[1] * (np.ndim(x) - 1)))
    return np.where(condition, x, y)


def _items(value: Any, count: int) -> Any:
    is_sequence = isinstance(value, list | tuple) or np.ndim(value)
    if is_sequence and len(value) != count:
        raise Untraceable("it returns its components in different forms at different times")
    return value if is_sequence else [value] * count
