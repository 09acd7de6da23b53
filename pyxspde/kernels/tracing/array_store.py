"""The arrays that a callback makes at each stage time, kept without repeats."""

from collections import deque
from collections.abc import Hashable
from typing import Any

import numpy as np

from pyxspde.kernels.arrays import Untraceable
from pyxspde.kernels.tracing.layout import MOST_UNROLLED_COMPONENTS
from pyxspde.kernels.tracing.matrix_span import MatrixSpan

# The tables of one callback hold at most this many numbers (128 MB).
MOST_NUMBERS = 1 << 24
TOO_LARGE = f"its functions of the time would fill tables of more than {MOST_NUMBERS:,} numbers"
# Smaller arrays are quicker to keep than to compare.
_LEAST_SCALED = 32
# A few roundings of a product, and the values so small that they have lost digits.
_ROUNDING, _UNDERFLOW = 1e-15, 1e-300


class ArrayStore:
    """Holds an array as a number and a factor, so that a pulse times a profile takes one array.

    Large matrices that change otherwise go into a ``MatrixSpan`` for their place in the callback.
    """

    def __init__(self) -> None:
        # Each is an array, or a span and the number of some coefficients in it.
        self._arrays: list[Any] = []
        # By place: its first matrix, and a span once it has had another. That holds the first too.
        self._firsts: dict[Any, int] = {}
        self._spans: dict[Any, MatrixSpan] = {}
        self._aliases: dict[tuple[MatrixSpan, int], int] = {}
        self._numbers: dict[Any, int] = {}
        self._size = 0
        self._by_identity: dict[int, tuple[Any, tuple[int, Any]]] = {}
        # By shape and type: the last few arrays that were kept, and where each is largest.
        self._profiles: dict[Any, deque[tuple[int, int]]] = {}

    def add(self, array: np.ndarray, place: Hashable) -> tuple[int, Any]:
        """Return the number of a stored array, and the factor that makes it this one."""
        is_large_matrix = array.ndim == 2 and min(array.shape) > MOST_UNROLLED_COMPONENTS
        if not is_large_matrix or array.dtype not in (float, complex):
            return self._whole(array)
        key = place, array.shape, array.dtype
        if key not in self._spans:
            found = self._whole(array)
            if found[0] == self._firsts.setdefault(key, found[0]):
                return found
            self._spans[key] = span = MatrixSpan(array.shape, array.dtype)
            if (first := span.add(self._arrays[self._firsts[key]])) is not None:
                self._aliases[span, self._firsts[key]] = first
        if (number := self._spans[key].add(array)) is None:
            return self._whole(array)
        held = self._spans[key], number
        if self._numbers.setdefault(held, len(self._arrays)) == len(self._arrays):
            self._arrays.append(held)
        return self._numbers[held], 1

    def _whole(self, array: np.ndarray) -> tuple[int, Any]:
        contents = array.shape, array.dtype, array.tobytes()
        last = self._by_identity.get(id(array))
        if last and last[0] == contents:
            return last[1]
        found = self._as_multiple(array) or (self._number(contents), 1)
        if len(self._by_identity) > 64:
            self._by_identity.clear()
        self._by_identity[id(array)] = contents, found
        return found

    def array(self, number: int, factor: Any = 1) -> np.ndarray:
        if isinstance(held := self._arrays[number], tuple):
            return held[0].matrix(held[1]) * factor
        return held.copy() if factor == 1 else held * factor

    def combinations(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Return coefficients (numbers, k) and matrices (k, ...), if one span holds the arrays."""
        held = [self._arrays[n] for n in numbers]
        span = next((own[0] for own in held if isinstance(own, tuple)), None)
        found = []
        for n, own in zip(numbers.tolist(), held, strict=True):
            is_in_span = isinstance(own, tuple) and own[0] is span
            if span is None or not (is_in_span or (span, n) in self._aliases):
                return None
            found.append(own[1] if is_in_span else self._aliases[span, n])
        return span and (span.coefficients(found), span.members.reshape(-1, *span.shape))

    def _as_multiple(self, array: np.ndarray) -> tuple[int, Any] | None:
        for number, peak in self._profiles.get((array.shape, array.dtype), ()):
            profile = self._arrays[number]
            factor = (array.flat[peak] / profile.flat[peak]).item()
            beside = array.flat[peak - 1], factor * profile.flat[peak - 1]
            if _is_close(*beside) and _is_close(array, factor * profile).all():
                return number, factor
        return None

    def _number(self, contents: tuple[Any, Any, bytes]) -> int:
        number = self._numbers.setdefault(contents, len(self._arrays))
        if number == len(self._arrays):
            shape, dtype, data = contents
            array = np.frombuffer(data, dtype).reshape(shape)
            self._arrays.append(array)
            # Python's own records of an array take the room of about 40 numbers.
            self._size += len(data) // 8 + 40
            if self._size > MOST_NUMBERS:
                raise Untraceable(TOO_LARGE)
            if array.size >= _LEAST_SCALED and dtype.kind in "fc":
                peak = int(np.argmax(np.abs(array)))
                if 1e-100 < abs(array.flat[peak]) < np.inf:
                    profiles = self._profiles.setdefault((shape, dtype), deque(maxlen=4))
                    profiles.append((number, peak))
        return number


def _is_close(x: Any, y: Any) -> Any:
    return abs(x - y) < _ROUNDING * abs(x) + _UNDERFLOW
