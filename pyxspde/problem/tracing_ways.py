"""The ways to trace a user's function, which are tried from the plainest on."""

from collections.abc import Callable, Hashable
from contextlib import nullcontext, suppress
from functools import partial
from typing import Any, NamedTuple

from pyxspde.errors import InputError
from pyxspde.kernels.arrays import Untraceable
from pyxspde.kernels.tracing import Caller, Tracer, traceable
from pyxspde.kernels.tracing.calling_out import calling_out
from pyxspde.kernels.tracing.copies import ComparesIdentity, copying
from pyxspde.kernels.tracing.tape import Tape, Taped, current_tape
from pyxspde.kernels.tracing.thread_state import differentiated
from pyxspde.kernels.tracing.timetable import Tabulation, Timetable, current_timetable


class Way(NamedTuple):
    """How a function is traced.

    Attributes:
        enters_objects: The methods of the user's objects are made traceable too.
        tabulates: It is called with each stage time as a number.
    """

    enters_objects: bool
    tabulates: bool


_WAYS = (Way(False, False), Way(True, False), Way(False, True), Way(True, True))


class TracedFunction:
    """Calls a function on tracers, in the first way that works. Its last argument is ``p``.

    A graph that is to be differentiated has no timetable, and is made in the plainest way only.
    Without one the derivative is estimated, so a change of way would change a seed's numbers.
    """

    def __init__(self, function: Any, plain: Any) -> None:
        """``plain`` is applied to each result."""
        self._function, self._plain = function, plain
        self.way = _WAYS[0]
        # Encloses each tabulation, and gives a function that raises if state has changed.
        self.watching_state: Callable[[], Any] = partial(nullcontext, lambda: None)
        self._must_tabulate = False
        self._tabulations: dict[Hashable, Tabulation | Exception] = {}

    def require_tabulation(self) -> None:
        """Never give the function a traced time again: it has acted otherwise with one."""
        self._must_tabulate = True
        self.way = self.way if self.way.tabulates else _WAYS[2]

    def __call__(self, arguments: list[Any]) -> Any:
        times = current_timetable()
        if current_tape():
            return traceable(self._function)(*arguments)
        if times is None:
            if self._must_tabulate:
                raise Untraceable("it goes another way when the time is traced")
            with copying(enters_objects=False), differentiated():
                return traceable(self._function)(*arguments)
        p, failure = arguments[-1], None
        can_tabulate = isinstance(getattr(p, "t", None), Tracer) and not hasattr(p, "_tools")
        ways = [way for way in _WAYS[_WAYS.index(self.way) :] if can_tabulate or not way.tabulates]
        for way in ways or _WAYS[:2]:
            try:
                with copying(way.enters_objects):
                    if way.tabulates:
                        result = self._tabulated(arguments, times, way)
                    else:
                        result = traceable(self._function)(*_each(arguments, Tracer.copy))
            except (InputError, MemoryError):
                raise
            except Exception as error:
                failure = failure if failure and isinstance(error, ComparesIdentity) else error
                continue
            times.has_false_starts |= bool(ways) and way != self.way
            self.way = way if ways else self.way
            return result
        assert failure is not None
        raise failure

    def around_operations(self, arguments: list[Any], caller: Caller) -> Any:
        """Trace what can be traced, and call out for each other operation."""
        for enters_objects in (False, True):
            with calling_out(caller), copying(enters_objects), suppress(Exception):
                return traceable(self._function)(*_each(arguments, Tracer.copy))
        raise Untraceable("not all that fails is a single operation")

    def _tabulated(self, arguments: list[Any], times: Timetable, way: Way) -> Any:
        *given, p = arguments
        inputs: list[Any] = [p]

        def stand_in(value: Tracer) -> Taped:
            inputs.append(value)
            return Taped(len(inputs) - 1)

        given, fields = _each(given, stand_in), _each(p._fields, stand_in)
        values, digest = times.stage_times(p.t)
        forms = _each(arguments[:-1], lambda x: (x.shape[:-1], x.dtype))
        key = (
            way,
            times.trace.mixing,
            digest,
            p._scope,
            p._cell,
            len(inputs),
            tuple(p._local),
            repr(forms),
        )
        paths = times.trace.paths
        found = self._tabulations.get(key) or self._tabulations.get((key, paths))
        if found is None:
            times.has_false_starts = True
            function, taped_p = traceable(self._function), p._on_tape(Taped(0), fields)
            given.append(taped_p)

            def at(t: float) -> Any:
                taped_p.t = t
                return self._plain(function(*given))

            try:
                with self.watching_state() as require_no_state:
                    found = Tabulation(Tape(inputs, paths), at, values, require_no_state)
            except Exception as error:
                found = error
            is_general = isinstance(found, Tabulation) and not found.counts_paths
            self._tabulations[key if is_general else (key, paths)] = found
        if isinstance(found, Exception):
            raise found
        return found.traced(inputs, times)


def _each(value: Any, change: Any) -> Any:
    """Change each tracer in a nest of lists."""
    if isinstance(value, Tracer):
        return change(value)
    return type(value)(_each(x, change) for x in value) if type(value) in (list, tuple) else value
