"""Generated code for the uniforms of ``np.random.default_rng([*prefix, n])``, to the bit.

Breeding draws them afresh at each step n, where making NumPy's generator would cost more than the
step. The constants are those of NumPy's ``SeedSequence`` and ``PCG64``, whose streams are fixed.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from pyxspde.kernels.ir import Value

_POOL = 4
_ABSORB_START, _ABSORB_FACTOR = 0x43B0D7E5, 0x931E8875
_EMIT_START, _EMIT_FACTOR = 0x8B51F9DD, 0x58F38DED
_MIX_LEFT, _MIX_RIGHT = 0xCA01F9DD, 0x4973F715
_MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645


def seed_pool(prefix: Sequence[int]) -> np.ndarray:
    """Return the state of the seed's hash after a prefix of four or more numbers."""
    if len(prefix) < _POOL:
        raise ValueError(f"A prefix needs {_POOL} numbers to fill the pool")
    words = sum(max(1, -(-int(number).bit_length() // 32)) for number in prefix)
    factor = _ABSORB_START * pow(_ABSORB_FACTOR, _POOL * words, 2**32) % 2**32
    return np.array([*np.random.SeedSequence(list(prefix)).pool, factor], np.uint32)


class Pcg64:
    """Emits the seeding of a generator, given the address of a ``seed_pool`` and the i64 n."""

    def __init__(self, pool: Value, n: Value) -> None:
        self._f = f = pool.function
        hashed = [f.load("i32", pool, place) for place in range(_POOL + 1)]
        low = _absorbed(hashed, n.cast("trunc", "i32"))
        both = _absorbed(low, (n >> 32).cast("trunc", "i32"))
        words = [f.select(n >> 32 > 0, a, b) for a, b in zip(both[:_POOL], low, strict=False)]

        factor, wide = _EMIT_START, [f.constant("i128", 0)] * 2
        for place, word in zip(range(8), itertools.cycle(words)):
            word, factor = word ^ factor, factor * _EMIT_FACTOR % 2**32
            # Each half of a wide number has its low word first, but the high half comes first.
            shift = 32 * (place % 4 ^ 2)
            wide[place // 4] |= _folded(word * factor).cast("zext", "i128") << shift
        self._increment, self._state = wide[1] << 1 | 1, f.stack("i128")
        f.store((self._increment + wide[0]) * _MULTIPLIER + self._increment, self._state)

    def uniform(self) -> Value:
        """Emit the drawing of the next number on [0, 1)."""
        f = self._f
        state = f.load("i128", self._state) * _MULTIPLIER + self._increment
        f.store(state, self._state)
        word = (state >> 64 ^ state).cast("trunc", "i64")
        word = f.intrinsic("fshr", word, word, (state >> 122).cast("trunc", "i64"))
        return (word >> 11).cast("sitofp", "double") * 2.0**-53


def _folded(word: Value) -> Value:
    return word ^ word >> 16


def _absorbed(hashed: list[Value], word: Value) -> list[Value]:
    *pool, factor = hashed
    mixed = []
    for entry in pool:
        own, factor = word ^ factor, factor * _ABSORB_FACTOR
        mixed.append(_folded(entry * _MIX_LEFT - _folded(own * factor) * _MIX_RIGHT))
    return [*mixed, factor]
