"""Working memory of the routines. Tasks hand it on, as fresh pages cost as much as their steps."""

import weakref
from collections import deque

import numpy as np

from pyxspde.kernels.ir import Value

# Doubles in the largest array that is kept. There are only as many as have been in use at once.
_LARGEST_KEPT = 1 << 20

_spare: deque[np.ndarray] = deque()


def borrow(size: int, owner: object) -> np.ndarray:
    """Return doubles of any value, aligned to the cache's lines, for use while ``owner`` lives."""
    try:
        memory = _spare.pop() if size <= _LARGEST_KEPT else np.empty(0)
    except IndexError:
        memory = np.empty(0)
    if len(memory) < size:
        memory = np.empty(size + 7)
        memory = memory[-memory.ctypes.data % 64 // 8 :]
    if size <= _LARGEST_KEPT:
        weakref.finalize(owner, _spare.append, memory)
    return memory[:size]


def prefetch(place: Value, count: int) -> None:
    """Emit a request for doubles that are needed soon. An address beyond an array does no harm."""
    f = place.function
    for line in range(0, count, 8):
        flags = (f.constant("i32", n) for n in (0, 2, 1))  # To be read, second-level cache, data.
        f.call("void", "llvm.prefetch.p0", f.offset(place, line), *flags)
