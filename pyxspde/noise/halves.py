"""64-bit words as their two halves, for x86 CPUs that multiply only 32-bit lanes.

A register then holds the same half of twice as many words, so a product takes 9 instructions for
two registers of words instead of 14, and a shift by 32 bits takes none.
"""

import attrs

from pyxspde.kernels.ir import Value, vector

_LOW = 2**32 - 1
# 32-bit lanes in the 128-bit blocks within which shuffles are cheap.
_BLOCK = 4


@attrs.frozen
class Halves:
    """A multiple of four words. They are in an order of their own, which ``words`` undoes."""

    low: Value
    high: Value

    @classmethod
    def of(cls, words: Value) -> "Halves":
        half = words.lanes // 2
        parts = (words.function.shuffle(words, words, range(n, n + half)) for n in (0, half))
        return cls._of_parts(*parts)

    @classmethod
    def _of_parts(cls, first: Value, second: Value) -> "Halves":
        n = 2 * first.lanes
        a, b = (_recast(x, vector("i32", n)) for x in (first, second))
        even = [block + k for block in range(0, n, _BLOCK) for k in (0, 2, n, n + 2)]
        return cls(*(a.function.shuffle(a, b, [k + odd for k in even]) for odd in (0, 1)))

    def _parts(self) -> list[Value]:
        """Return the first half of the words, and the second."""
        f, n = self.low.function, self.low.lanes
        first = [block + k for block in range(0, n, _BLOCK) for k in (0, n, 1, n + 1)]
        parts = (f.shuffle(self.low, self.high, [k + skip for k in first]) for skip in (0, 2))
        return [_recast(x, vector("i64", n // 2)) for x in parts]

    def words(self) -> Value:
        first, second = self._parts()
        return first.function.shuffle(first, second, range(self.low.lanes))

    def __xor__(self, other: "Halves") -> "Halves":
        return Halves(self.low ^ other.low, self.high ^ other.high)

    def folded(self) -> "Halves":
        """Return ``word ^ (word >> 32)``."""
        return Halves(self.low ^ self.high, self.high)

    def _cross_terms(self, factor: int) -> Value:
        return self.low * (factor >> 32) + self.high * (factor & _LOW)

    def __mul__(self, factor: int) -> "Halves":
        lows = Halves(self.low, self.low)._parts()
        product = self._of_parts(*((x & _LOW) * (factor & _LOW) for x in lows))
        return Halves(product.low, product.high + self._cross_terms(factor))

    def words_times(self, factor: int) -> Value:
        """Return ``(self * factor).words()``, in fewer instructions if ``words`` is also needed."""
        carried = Halves(self.low.function.constant(self.low.type, 0), self._cross_terms(factor))
        return (self.words() & _LOW) * (factor & _LOW) + carried.words()


def _recast(value: Value, kind: str) -> Value:
    return value.function.emit(kind, f"bitcast {value.typed} to {kind}")
