"""Finding the callbacks that keep state between calls, or draw random numbers of their own."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import numpy as np

from pyxspde.engine.preparation.probe import Part, Probe
from pyxspde.engine.preparation.saved_state import fill_cached_properties, reach_of, undisturbed
from pyxspde.kernels.arrays import Untraceable
from pyxspde.problem.callbacks import Callback
from pyxspde.problem.setup import Setup


class StateSearch:
    """Calls ``found`` with each such callback.

    Attributes:
        reaches: What each callback could use before any was called.
    """

    def __init__(
        self, setup: Setup, callbacks: Sequence[Callback], found: Callable[[Callback], None]
    ) -> None:
        self._setup, self._found = setup, found
        self.reaches = {callback: reach_of([callback], setup) for callback in callbacks}
        for callback, reach in self.reaches.items():
            if fill_cached_properties(reach):
                self.reaches = {each: reach_of([each], setup) for each in callbacks}
            callback.on_tracers.watching_state = partial(self._watching_state, callback)
            # A graph would hold one result of compiled code, which may give another at each call.
            for name in reach.foreign:
                where = f"{callback.name} ({callback.place()})"
                callback.obstacle = f"{where}: it calls compiled code, {name}"

    def find_changes(self, callbacks: Sequence[Callback] = ()) -> None:
        """Report each of some callbacks, or of all, whose reach is no longer what it was."""
        for callback, before in self.reaches.items():
            if callback in callbacks or not callbacks:
                found = reach_of([callback], self._setup)
                if found.digest != before.digest or found.draws_unseen:
                    self._found(callback)

    @contextmanager
    def _watching_state(self, callback: Callback) -> Iterator[Callable[[], None]]:
        """Undo what calls at every stage time change, so that later trials start afresh."""
        setup = self._setup

        def require_no_state() -> None:
            if reach_of([callback], setup).digest != before:
                self._found(callback)
                raise Untraceable("it uses something that changes between calls")

        with undisturbed([setup]):
            before = reach_of([callback], setup).digest
            yield require_no_state

    def try_at_other_times(self, part: Part, probe: Probe, times: list[float]) -> None:
        """Code that branches on time may fail, turn complex or draw random numbers only later."""
        paths, reach = probe.paths, reach_of(part.callbacks, self._setup)
        times = times[: 1 if part is probe.start else None]
        earliest, seeds, varies = None, None, False
        for t in times:
            first = list(map(np.array, probe.call_keeping_imaginary_parts(part, t)))
            seeds = seeds or reach.generator_states()
            earliest = earliest or first
            before = {callback: callback.calls for callback in part.callbacks}
            second = part.function(part.inputs, t, paths)
            part.calls = {callback: callback.calls - count for callback, count in before.items()}
            varies |= not _are_equal(first, second)
        self.find_changes(part.callbacks)
        if varies and not part.is_stateful:
            named = [c for c in part.callbacks if c.name in str(part.obstacle)]
            self._found((named or part.callbacks)[-1])
        if part is probe.start or not part.is_stateful:
            return
        if reach.has_hidden_generator or reach.generator_states() != seeds:
            part.state_use = "draws"
        elif varies:
            part.state_use = "draws" if reach.draws_unseen or reach.foreign else "counts"
        elif not _are_equal(earliest or [], part.function(part.inputs, times[0], paths)):
            part.state_use = "remembers"


def _are_equal(first: list[np.ndarray], second: list[np.ndarray]) -> bool:
    return all(np.array_equal(a, b, equal_nan=True) for a, b in zip(first, second, strict=True))
