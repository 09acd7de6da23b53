"""The arrays that a callback makes at each stage time, kept without repeats."""

from collections import deque
from typing import Any

import numpy as np

from pyxspde.kernels.arrays import Untraceable

# The tables of one callback hold at most this many numbers (128 MB).
MOST_NUMBERS = 1 << 24
TOO_LARGE = f"its functions of the time would fill tables of more than {MOST_NUMBERS:,} numbers"
# Smaller arrays are quicker to keep than to compare.
_LEAST_SCALED = 32
# A few roundings of a product, and the values so small that they have lost digits.
_ROUNDING, _UNDERFLOW = 1e-15, 1e-300


class ArrayStore:
    """Holds an array as a number and a factor, so that a pulse times a profile takes one array."""

    def __init__(self) -> None:
        self._arrays: list[np.ndarray] = []
        self._numbers: dict[Any, int] = {}
        self._size = 0
        self._by_identity: dict[int, tuple[Any, tuple[int, Any]]] = {}
        # By shape and type: the last few arrays that were kept, and where each is largest.
        self._profiles: dict[Any, deque[tuple[int, int]]] = {}

    def add(self, array: np.ndarray) -> tuple[int, Any]:
        """Return the number of a stored array, and the factor that makes it this one."""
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
        return self._arrays[number].copy() if factor == 1 else self._arrays[number] * factor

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
