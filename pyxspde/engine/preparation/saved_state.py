"""Undoing what trial calls do to the state that callbacks keep.

Random generators are left as they are: their later numbers are as good as their first.
"""

import contextlib
import dis
import io
import operator
import types
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from pyxspde.problem.callbacks import Callback, names_in
from pyxspde.problem.libraries import is_library_file
from pyxspde.problem.reach import Reach, attributes_of
from pyxspde.problem.setup import Setup

# A larger array is taken to be a table, which is not worth the memory of a copy.
_LARGEST_SAVED_BYTES = 1 << 27
_ABSENT: Any = object()
_STORES = {
    dis.opmap[name] for name in ("STORE_ATTR", "STORE_GLOBAL", "STORE_DEREF", "STORE_SUBSCR")
}


class RecordedIterator:
    """Stands in for an iterator that cannot go back, and gives again what trial calls took."""

    def __init__(self, source: Iterator[Any]) -> None:
        self.source = source
        self.waiting: deque[Any] = deque()
        self.taken: list[Any] | None = None

    def __iter__(self) -> "RecordedIterator":
        return self

    def __next__(self) -> Any:
        item = self.waiting.popleft() if self.waiting else next(self.source)
        if self.taken is not None:
            self.taken.append(item)
        return item

    def __length_hint__(self) -> int:
        """Change with each item taken, which is how a digest sees that an iterator is used."""
        return len(self.taken or ())


def callbacks_of(setup: Setup) -> list[Callback]:
    return [*setup.equation_callbacks(), *(o.callback for o in setup.observables.values())]


def reach_of(callbacks: Sequence[Callback], setup: Setup) -> Reach:
    return Reach([c.function for c in callbacks], {**setup.parameters, **setup.constants})


def fill_cached_properties(reach: Reach) -> bool:
    """Compute the cached properties that calls would, lest that look like state. Say if any was.

    One that may draw random numbers is left alone: it would draw others after being put back.
    """
    if not any(isinstance(value, cached_property) for value in reach.objects):
        return False
    if reach.draws_unseen or any(hasattr(type(value), "random") for value in reach.objects):
        return False
    for value in filter(reach.is_own, reach.objects):
        for name in sorted(reach.names):
            if isinstance(getattr(type(value), name, None), cached_property):
                with contextlib.suppress(Exception):
                    getattr(value, name)
    return True


@contextlib.contextmanager
def undisturbed(setups: Sequence[Setup]) -> Iterator[None]:
    """Put back, at the end of a block, whatever the callbacks of some stages have changed."""
    with contextlib.ExitStack() as undo:
        for setup in setups:
            _SavedState(setup, undo)
        yield


class _SavedState:
    """Gives ``undo`` a function for each variable and container that the callbacks can change."""

    def __init__(self, setup: Setup, undo: contextlib.ExitStack) -> None:
        callbacks = callbacks_of(setup)
        self._undo, self._reach = undo, reach_of(callbacks, setup)
        self._recorders: dict[int, RecordedIterator] = {}
        # The run reuses the trial's result of these, so it needs what they stored meanwhile.
        once = [c for c in callbacks if c.name.startswith(("linear", "nfilter", "rfilter"))]
        stored = reach_of(once, setup).objects
        codes = (code for code in stored if isinstance(code, types.CodeType))
        if any(_STORES.intersection(code.co_code[::2]) for code in codes):
            return
        for name in self._reach.names & setup.constants.keys():
            self._item(setup.constants, name)
        for value in self._reach.objects:
            self._save(value)
        for array in self._reach.arrays:
            if array.flags.writeable and array.nbytes <= _LARGEST_SAVED_BYTES:
                plain = np.asarray(array)
                undo.callback(_refill_array, plain, plain.copy())

    def _save(self, value: Any) -> None:
        if isinstance(value, types.FunctionType):
            if not is_library_file(value.__code__.co_filename):
                for name in names_in(value.__code__):
                    self._item(value.__globals__, name)
            for cell in value.__closure__ or ():
                self._attribute(cell, "cell_contents", partial(_cell_contents, cell))
        elif isinstance(value, dict | list | set | deque):
            if isinstance(value, dict):
                for key in [key for key, item in value.items() if self._is_one_way(item)]:
                    self._item(value, key)
            self._undo.callback(_refill, value, _flat(value))
        elif isinstance(value, type | types.ModuleType):
            if value in self._reach.user_modules or _is_own_class(value, self._reach):
                for name in self._reach.names:
                    self._attribute(value, name, partial(vars(value).get, name, _ABSENT))
        elif self._reach.is_own(value):
            for name in self._reach.names.union(filter(self._reach.may_use, attributes_of(value))):
                self._attribute(value, name, partial(_held, value, name))

    def _item(self, holder: Any, key: Any) -> None:
        self._variable(
            partial(holder.get, key, _ABSENT),
            partial(operator.setitem, holder, key),
            partial(holder.pop, key),
        )

    def _attribute(self, holder: Any, name: str, read: Callable[[], Any]) -> None:
        base: Any = type if isinstance(holder, type) else object
        write, delete = base.__setattr__, base.__delattr__
        self._variable(read, partial(write, holder, name), partial(delete, holder, name))

    def _variable(
        self, read: Callable[[], Any], write: Callable[[Any], Any], delete: Callable[[], Any]
    ) -> None:
        saved = read()
        recorder = self._recorder(saved) if self._is_one_way(saved) else None
        if recorder:
            write(recorder)

        def restore() -> None:
            wanted = recorder if recorder and (recorder.taken or recorder.waiting) else saved
            if read() is not wanted:
                delete() if wanted is _ABSENT else write(wanted)

        self._undo.callback(restore)

    def _is_one_way(self, value: Any) -> bool:
        """Say whether a value is an iterator that is used through ``next`` or ``for`` alone."""
        if not hasattr(type(value), "__next__") or isinstance(value, io.IOBase):
            return False
        if isinstance(value, RecordedIterator):
            return True
        others = {name for name in dir(value) if name[0] != "_"}
        return not self._reach.is_own(value) and self._reach.names.isdisjoint(others)

    def _recorder(self, iterator: Any) -> RecordedIterator:
        is_recorder = isinstance(iterator, RecordedIterator)
        recorder = self._recorders.setdefault(
            id(iterator), iterator if is_recorder else RecordedIterator(iterator)
        )
        if recorder.taken is None:
            recorder.taken = []
            self._undo.callback(_rewind, recorder)
        return recorder


def _is_own_class(value: Any, reach: Reach) -> bool:
    return isinstance(value, type) and reach.is_own_module(value.__module__)


def _rewind(recorder: RecordedIterator) -> None:
    recorder.waiting.extendleft(reversed(recorder.taken or ()))
    recorder.taken = None


def _held(value: Any, name: str) -> Any:
    if isinstance(getattr(type(value), name, None), types.MemberDescriptorType):
        return getattr(value, name, _ABSENT)
    return getattr(value, "__dict__", {}).get(name, _ABSENT)


def _cell_contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return _ABSENT


def _flat(container: Any) -> list[Any]:
    return [*container, *container.values()] if isinstance(container, dict) else list(container)


def _refill(container: Any, saved: list[Any]) -> None:
    now = _flat(container)
    if len(now) == len(saved) and all(map(operator.is_, now, saved)):
        return
    container.clear()
    if isinstance(container, dict):
        half = len(saved) // 2
        for key, item in zip(saved[:half], saved[half:], strict=True):
            container[key] = item
    else:
        container.update(saved) if isinstance(container, set) else container.extend(saved)


def _refill_array(array: np.ndarray, saved: np.ndarray) -> None:
    if array.flags.writeable and array.tobytes() != saved.tobytes():
        array[...] = saved
