"""Recording what a callback does to its fields, quickly enough to repeat it at every stage time.

A call leaves a list of operations and the numbers that they took. Calls with the same list are one
*branch*. Only the first of them is done on tracers; the others cost a look-up for each operation.
"""

import operator
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn

import numpy as np

from pyxspde.kernels.arrays import Untraceable
from pyxspde.kernels.tracing.array_store import ArrayStore
from pyxspde.kernels.tracing.known import Known
from pyxspde.kernels.tracing.masked import Masked
from pyxspde.kernels.tracing.thread_state import active
from pyxspde.kernels.tracing.tracer import ARITHMETIC, UNREFLECTED, Tracer, as_plain_array
from pyxspde.kernels.tracing.varying_sparse import SparseSplitter, sparse_matrix

_REALS = {float, np.float64}
_INTEGERS = {int, np.int64, np.int32}
_ANSWERS = (type(None), int, np.bool_, np.dtype, str)
_PROPERTIES = {"shape", "ndim", "size", "dtype", "T", "mT", "real", "imag", "is_python"}


def current_tape() -> "Tape | None":
    """Return the tape that this thread is recording on, if any."""
    return getattr(active, "tape", None)


class FixedArray(np.ndarray):
    """A subclass that a tape takes for a plain array."""


class Operation:
    """One operation, after those of ``parent``.

    Attributes:
        pattern: Its arguments, with the places of fields and of numbers marked.
        answer: What the callback was given for it.
        following: The operations that have come next, by function and pattern.
    """

    __slots__ = ("answer", "following", "function", "parent", "pattern")

    def __init__(self, parent: "Operation | None", function: Any, pattern: Any) -> None:
        self.parent, self.function, self.pattern = parent, function, pattern
        self.answer: Any = None
        self.following: dict[Any, Operation] = {}

    def history(self) -> list["Operation"]:
        found, operation = [], self
        while operation.parent:
            found.append(operation)
            operation = operation.parent
        return found[::-1]


class Tape:
    """Records calls of one function on ``inputs``, which are tracers or objects that hold some.

    Attributes:
        counts_paths: The function was told a length that may be that of the path axis.
    """

    def __init__(self, inputs: Sequence[Any], paths: int) -> None:
        self.arrays = ArrayStore()
        self.counts_paths = False
        self._inputs, self._paths = inputs, paths
        self._sparse = SparseSplitter()
        self._first = self._last = Operation(None, None, None)
        self._numbers: list[Any] = []
        self._tracers: list[Any] | None = None
        self._error: Exception | None = None

    def run(self, function: Callable[[float], Any], t: float) -> tuple[Operation, list[Any]]:
        """Return the branch that a call takes, as its last operation, and the numbers in it."""
        self._last, self._numbers, self._tracers = self._first, [], None
        active.tape = self
        try:
            self.record(_returned, (function(t),), True)
        finally:
            active.tape = None
        # NumPy would not have raised it, so a callback that caught it has gone astray.
        if self._error:
            raise self._error
        return self._last, self._numbers

    def record(self, function: Any, args: tuple[Any, ...], is_arithmetic: bool = False) -> Any:
        """Return the answer to an operation. Only in arithmetic may integers vary in a branch."""
        patterns = [function]
        for value in args:
            # The commonest two cases are repeated here, which halves the cost of a stage time.
            if type(value) is Taped:
                patterns.append(value._slot)
            elif type(value) is float:
                patterns.append(float)
                self._numbers.append(value)
            else:
                patterns.append(self._pattern(value, is_arithmetic))
        key = tuple(patterns)
        self._last = last = self._last.following.get(key) or self._learn(key)
        return last.answer

    def refuse(self, reason: str) -> NoReturn:
        self._error = self._error or Untraceable(reason)
        raise self._error

    def _pattern(self, value: Any, is_arithmetic: bool) -> Any:
        kind = type(value)
        if kind is Taped:
            return value._slot
        if issubclass(kind, FixedArray):
            value, kind = np.asarray(value), np.ndarray
        if kind in _REALS or (is_arithmetic and kind in _INTEGERS):
            self._numbers.append(value)
            return float
        if kind is np.ndarray and value.dtype.kind in ("biufc" if is_arithmetic else "fc"):
            self._numbers.append(value.item()) if not value.ndim else self._store(value)
            return np.ndarray, value.shape, value.dtype
        if kind is tuple or kind is list:
            return kind, *[self._pattern(item, is_arithmetic) for item in value]
        if kind in (complex, np.complex128) or (is_arithmetic and kind in (bool, np.bool_)):
            self._numbers.append(value)
            return bool if kind in (bool, np.bool_) else complex
        if kind is dict:
            return dict, *[self._pattern(item, False) for item in value.items()]
        if kind is slice:
            return slice, *[self._pattern(n, False) for n in (value.start, value.stop, value.step)]
        if kind is np.ndarray and value.dtype.kind in "biu":
            return bytes, value.shape, value.dtype, value.tobytes()
        if issubclass(kind, Tracer | Known | np.ndarray):
            self.refuse(f"a {kind.__name__} was combined with a function of the time")
        if is_arithmetic and kind.__module__.startswith("scipy.sparse") and value.ndim == 2:
            places, values = self._sparse.split(value)
            return sparse_matrix, places, self._pattern(values, True)
        is_value = issubclass(kind, int | str | range | np.generic | np.dtype)
        return (object, value, kind) if is_value else (id, _Same(value))

    def _store(self, array: np.ndarray) -> None:
        try:
            self._numbers += self.arrays.add(array, (self._last, len(self._numbers)))
        except Untraceable as error:
            self.refuse(str(error))

    def _learn(self, key: tuple[Any, ...]) -> Operation:
        """Do an operation on tracers, to find the form of its answer or its error."""
        operation = Operation(self._last, key[0], key[1:])
        active.tape = None
        try:
            if self._tracers is None:
                self._tracers, self._unread = fresh(self._inputs), 0
                for earlier in self._last.history():
                    self._perform(earlier)
            first = len(self._tracers)
            result = self._perform(operation)
            if operation.function is not _returned:
                operation.answer = self._answer(result, iter(range(first, len(self._tracers))))
        except Exception as error:
            self._error = self._error or error
            raise
        finally:
            active.tape = self
        self._last.following[key] = operation
        return operation

    def _perform(self, operation: Operation) -> Any:
        assert self._tracers is not None
        unread = iter(self._numbers[self._unread :])
        result = perform(operation, self._tracers, unread, _returned, self.arrays.array)
        self._unread = len(self._numbers) - operator.length_hint(unread)
        return result

    def _answer(self, result: Any, slots: Iterator[int]) -> Any:
        if isinstance(result, Tracer | Masked):
            return Taped(next(slots))
        if type(result) in (tuple, list):
            return tuple(self._answer(item, slots) for item in result)
        if not isinstance(result, _ANSWERS):
            raise Untraceable(f"an operation on a field gave a {type(result).__name__}")
        self.counts_paths |= isinstance(result, int) and result > 0 and not result % self._paths
        return result


def fresh(inputs: Sequence[Any]) -> list[Any]:
    """Return inputs that a branch may change in place."""
    return [value.copy() if isinstance(value, Tracer) else value for value in inputs]


def perform(
    operation: Operation,
    tracers: list[Any],
    numbers: Iterator[Any],
    number: Callable[[Any], Any],
    array: Callable[[Any, Any], Any],
) -> Any:
    """Do an operation, and add its results to ``tracers``.

    ``number`` makes an operand from one of ``numbers``, and ``array`` from two.
    """

    def value(pattern: Any) -> Any:
        if type(pattern) is int:
            return tracers[pattern]
        if type(pattern) is not tuple:
            return number(next(numbers))
        kind, *rest = pattern
        if kind is np.ndarray:
            return array(next(numbers), next(numbers)) if rest[0] else number(next(numbers))
        if kind is sparse_matrix:
            return sparse_matrix(rest[0], value(rest[1]))
        if kind is bytes:
            return np.frombuffer(rest[2], rest[1]).reshape(rest[0])
        if kind in (object, id):
            return rest[0].value if kind is id else rest[0]
        return slice(*map(value, rest)) if kind is slice else kind(map(value, rest))

    def keep(result: Any) -> None:
        if isinstance(result, Tracer | Masked):
            tracers.append(result)
        elif type(result) in (tuple, list):
            for item in result:
                keep(item)

    result = operation.function(*map(value, operation.pattern))
    keep(result)
    return result


class _Same:
    """An object in a pattern, which matches itself alone."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


def recorded(function: Any, args: tuple[Any, ...], is_arithmetic: bool = False) -> Any:
    """Record an operation on the present tape."""
    tape = getattr(active, "tape", None)
    if tape is None:
        raise Untraceable("a field was kept from an earlier call")
    return tape.record(function, args, is_arithmetic)


def recorded_call(function: Any, args: Any, options: Any, is_arithmetic: bool = False) -> Any:
    if not options:
        return recorded(function, args, is_arithmetic)
    return recorded(_with_options, (function, args, options), is_arithmetic)


def holds_taped(value: Any) -> bool:
    kind = type(value)
    return kind is Taped or ((kind is list or kind is tuple) and any(map(holds_taped, value)))


class Taped:
    """Stands for the tracer in one slot of a tape, and records what is done to it."""

    __slots__ = ("_slot",)
    __hash__ = None  # type: ignore[assignment]
    _slot: int

    def __init__(self, slot: int) -> None:
        object.__setattr__(self, "_slot", slot)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """Be an array to a callback that asks, and a tracer to the libraries."""
        package = str(sys._getframe(1).f_globals.get("__name__")).partition(".")[0]
        return Tracer if package in ("pyxspde", "numpy", "scipy") else np.ndarray

    def __getattr__(self, name: str) -> Any:
        if name in _PROPERTIES:
            return recorded(getattr, (self, name))
        is_public = not name.startswith("_")
        if name in ("_fourier", "_mode_filter") or (is_public and name in _ARRAY_METHODS):
            return lambda *args, **options: recorded(_method, (self, name, args, options))
        if is_public and (hasattr(Tracer, name) or hasattr(np.ndarray, name)):
            recorded(_refuse, (f"an array's .{name} cannot be traced",))
        raise AttributeError(f"'numpy.ndarray' object has no attribute {name!r}")

    def __setattr__(self, name: str, value: Any) -> None:
        recorded(setattr, (self, name, value))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__":
            return recorded(_method, (ufunc, method, inputs, options))
        return recorded_call(ufunc, inputs, options, True)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return recorded_call(function, args, options, function in (np.where, np.clip))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        try:
            return as_plain_array(sys._getframe(1))
        except Untraceable as error:
            return recorded(_refuse, (str(error),))

    def __getitem__(self, key: Any) -> Any:
        return recorded(operator.getitem, (self, key))

    def __setitem__(self, key: Any, value: Any) -> None:
        recorded(operator.setitem, (self, key, value + 0.0 if type(value) is int else value))

    def __len__(self) -> int:
        return recorded(len, (self,))

    def __iter__(self) -> Iterator[Any]:
        return (self[n] for n in range(len(self)))

    def __copy__(self, memo: Any = None) -> Any:
        return self.copy()

    __deepcopy__ = __copy__


_ARRAY_METHODS = {name for name in dir(np.ndarray) if callable(getattr(np.ndarray, name, None))}


def _returned(value: Any) -> Any:
    return value


def _with_options(function: Any, args: Any, options: Any) -> Any:
    return function(*args, **options)


def _method(owner: Any, name: str, args: Any, options: Any) -> Any:
    return getattr(owner, name)(*args, **options)


def _refuse(reason: str) -> NoReturn:
    raise Untraceable(reason)


def _operator(function: Any, reflected: bool = False) -> Callable[..., Any]:
    def method(*args: Any) -> Any:
        return recorded(function, args[::-1] if reflected else args, True)

    return method


for _name in ARITHMETIC:
    setattr(Taped, f"__{_name}__", _operator(getattr(operator, f"__{_name}__")))
    setattr(Taped, f"__r{_name}__", _operator(getattr(operator, f"__{_name}__"), reflected=True))
    setattr(Taped, f"__i{_name}__", _operator(getattr(operator, f"__i{_name}__")))
for _name in (*UNREFLECTED, "index", "contains"):
    setattr(Taped, f"__{_name}__", _operator(getattr(operator, f"__{_name}__")))
_function: Any
for _function in (bool, int, float, complex, round, str, format, divmod):
    setattr(Taped, f"__{_function.__name__}__", _operator(_function))
