"""Working memory of the routines. Tasks hand it on, as fresh pages cost as much as their steps."""

import math
import weakref
from collections import deque
from collections.abc import Callable

import numpy as np

from pyxspde.kernels.codegen.constant_pool import aligned
from pyxspde.kernels.ir import Value

# Doubles in the largest array that is kept. There are only as many as have been in use at once.
_LARGEST_KEPT = 1 << 22
# The allocator itself keeps smaller arrays than this.
_SMALLEST_KEPT = 1 << 14

# By the bit length of their size less one, so that small loans do not displace large arrays.
_spare: list[deque[np.ndarray]] = [deque() for _ in range(_LARGEST_KEPT.bit_length())]


def borrow(size: int, owner: object) -> np.ndarray:
    """Return doubles of any value, aligned to the cache's lines, for use while ``owner`` lives."""
    if size > _LARGEST_KEPT:
        return aligned(size)
    memory, give_back = _taken(size)
    weakref.finalize(owner, give_back, memory)
    return memory[:size]


def empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return ``np.empty`` for floats or complex numbers, in memory that is used again after it."""
    size = math.prod(shape) * dtype.itemsize // 8
    if not _SMALLEST_KEPT <= size <= _LARGEST_KEPT:
        return np.empty(shape, dtype)
    memory, give_back = _taken(size)
    # Views of this array keep it alive, as they would not keep a view of ``memory``.
    array = np.frombuffer(memory[:size].data, dtype)
    weakref.finalize(array, give_back, memory)
    return array.reshape(shape)


def _taken(size: int) -> tuple[np.ndarray, Callable[[np.ndarray], None]]:
    bits = max(int(size) - 1, 0).bit_length()
    try:
        memory = _spare[bits].pop()
    except IndexError:
        memory = aligned(1 << bits)
    return memory, _spare[bits].append


def prefetch(place: Value, count: int) -> None:
    """Emit a request for doubles that are needed soon. An address beyond an array does no harm."""
    f = place.function
    for line in range(0, count, 8):
        flags = (f.constant("i32", n) for n in (0, 2, 1))  # To be read, second-level cache, data.
        f.call("void", "llvm.prefetch.p0", f.offset(place, line), *flags)
