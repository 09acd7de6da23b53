"""Fast Fourier transforms of lines whose lengths have only small prime factors.

A level of radix r splits a line of r m points into r lines of m, by decimation in frequency:

    y_q[j] = exp(-2πi q j / (r m)) Σ_p x[j + p m] exp(-2πi p q / r),    X[q + r k] = DFT(y_q)[k].

The lines y_q are finished one at a time, so every size of cache is used well. For real x those
with q > r/2 hold only the conjugates of the others' modes, and are left out. The inverse runs
the same levels backwards, so a convolution never has to put its modes in order.
"""

import functools
import math
from collections.abc import Callable, Sequence

import attrs
import numpy as np

from pyxspde.kernels.ir import Operand, Value
from pyxspde.kernels.transforms.butterflies import butterfly, kept_modes
from pyxspde.kernels.transforms.lines import Complex, StridedLine, Writer

# Arithmetic operations for each point of a complex butterfly, by radix.
_OPERATIONS = {
    **{2: 2.0, 3: 4.0, 4: 4.0, 5: 6.4, 6: 6.0, 7: 8.6, 8: 6.5, 9: 8.9, 10: 8.4, 11: 12.7},
    **{12: 8.0, 13: 14.8, 14: 10.6, 15: 10.4, 16: 9.0, 17: 18.8, 19: 20.8, 20: 10.4},
}
# The costs, in the same units, of a twiddle factor, of a trip through memory, and of a spill.
_TWIDDLE, _TRIP, _SPILL = 4.0, 4.0, 40.0
# Points a multiple of this many doubles apart fall in so few cache sets that they evict each other.
_CROWDED_STRIDE = 256


@attrs.frozen
class Machine:
    """The number of vector registers, and the lanes of each that a lone line may spread over."""

    registers: int
    spare_lanes: int = 1


@functools.cache
def _best_radices(length: int, real: bool, registers: int) -> tuple[float, tuple[int, ...]]:
    """Return the least cost for each point, infinite if a prime is too large, and its radices."""
    if length == 1:
        return 0.0, ()
    best: tuple[float, tuple[int, ...]] = (math.inf, ())
    for radix, operations in reversed(_OPERATIONS.items()):
        if length % radix == 0:
            rest, radices = _best_radices(length // radix, False, registers)
            spilt = max(0.0, 1 - (registers - 6) / (radix if real else 2 * radix))
            # However little arithmetic a level has, it must wait for its loads and stores.
            arithmetic = max(operations + _TWIDDLE, 2 * _TRIP) if radices else operations
            cost = arithmetic + _TRIP + _SPILL * spilt
            share = kept_modes(radix, real) / radix
            if (cost + rest) * share < best[0] - 1e-9:
                best = (cost + rest) * share, (radix, *radices)
    return best


def is_smooth(length: int) -> bool:
    """Say whether ``Fft`` takes this length."""
    return _best_radices(length, False, 32)[0] < math.inf


def fast_length(least: int, real: bool, machine: Machine) -> int:
    """Return the length, from ``least`` up, that is the cheapest to transform."""
    least = max(-(-least // machine.spare_lanes), 2)
    lengths = [1]
    for prime in (2, 3, 5, 7):
        powers = [prime**k for k in range(int(math.log(2 * least, prime)) + 1)]
        lengths = [n * power for n in lengths for power in powers if n * power < 2 * least]
    return machine.spare_lanes * min(
        (n for n in lengths if n >= least),
        key=lambda n: n * (_best_radices(n, real, machine.registers)[0] + _TRIP),
    )


def _butterfly(read: Callable[[int], Complex], radix: int, real: bool, back: bool) -> list[Complex]:
    point = functools.cache(read)

    def part(index: int) -> Value:
        value = point(index // 2)[index % 2]
        if value is None:
            known = point(index // 2)[0]
            assert known is not None
            return known.function.constant(known.type, 0.0)
        return value

    parts = butterfly(radix, real, back).emit(part)
    return list(zip(parts[::2], parts[1::2], strict=True))


class Fft:
    """Transforms of ``length`` points, at least two. None divides by the length.

    In every method the target may be the same line as the source.

    Attributes:
        frequencies: The k of each mode that ``forward`` writes. If ``real``, only a little over
            half are kept, among them one of each pair ±k. Otherwise they are in order.
        scrambled: The same, in the order of the table of ``convolve``.
    """

    def __init__(self, length: int, real: bool, machine: Machine) -> None:
        self.length, self.real = length, real
        self.radices = _best_radices(length, real, machine.registers)[1]
        first = self.radices[0]
        self.frequencies = np.flatnonzero(np.arange(length) % first < kept_modes(first, real))
        digits = (*self.radices[:0:-1], kept_modes(first, real))
        self.scrambled = self.frequencies.reshape(digits).T.ravel()

    def forward(self, w: Writer, source: StridedLine, modes: StridedLine, scale: float = 1) -> None:
        """Write X_k = scale Σ_j x_j exp(-2πi j k / length)."""

        def visit(
            level: _RadixStep, source: StridedLine, work: StridedLine, modes: StridedLine
        ) -> None:
            if level.inner is None:
                with w.pointwise(1):
                    for k, (re, im) in enumerate(level.analysed(source)):
                        value = (re, im) if scale == 1 else (re and re * scale, im and im * scale)
                        w.store(value, modes, k)
                return
            level.split(source, work)
            with w.repeat(level.kept) as q:
                part = work.at(q * level.span)
                visit(level.inner, part, part, modes.at(q).every(level.kept))

        visit(_RadixStep(w, self.radices, self.real), source, self._work(w), modes)

    def backward(self, w: Writer, modes: StridedLine, target: StridedLine) -> None:
        """Write x_j = Σ_k X_k exp(2πi j k / length)."""

        def visit(
            level: _RadixStep, modes: StridedLine, work: StridedLine, target: StridedLine
        ) -> None:
            if level.inner is None:
                with w.pointwise(1):
                    level.synthesise(lambda k: w.load(modes, k), target)
                return
            with w.repeat(level.kept) as q:
                part = work.at(q * level.span)
                visit(level.inner, modes.at(q).every(level.kept), part, part)
            level.join(work, target)

        visit(_RadixStep(w, self.radices, self.real), modes, self._work(w), target)

    def convolve(
        self, w: Writer, source: StridedLine, target: StridedLine, table: StridedLine
    ) -> None:
        """Go forward, multiply by ``table`` and come back."""

        def multiply(modes: list[Complex], first: Operand) -> list[Complex]:
            entries = table.at(first)
            return [w.product(mode, w.load(entries, k)) for k, mode in enumerate(modes)]

        self.filter(w, source, target, multiply)

    def filter(
        self,
        w: Writer,
        source: StridedLine,
        target: StridedLine,
        change: Callable[[list[Complex], Operand], list[Complex]],
    ) -> None:
        """Replace each run of modes, from ``scrambled[first]`` on, by ``change(modes, first)``."""

        def visit(
            level: _RadixStep,
            source: StridedLine,
            work: StridedLine,
            target: StridedLine,
            first: Operand,
        ) -> None:
            if level.inner is None:
                with w.pointwise(1):
                    level.synthesise(change(level.analysed(source), first).__getitem__, target)
                return
            level.split(source, work)
            with w.repeat(level.kept) as q:
                part = work.at(q * level.span)
                visit(level.inner, part, part, part, first + q * level.span)
            level.join(work, target)

        # Working in the target leaves more of the cache to the caller, unless it is crowded.
        is_crowded = target.stride % _CROWDED_STRIDE == 0
        work = self._work(w) if self.real or is_crowded else attrs.evolve(target, ahead=0)
        visit(_RadixStep(w, self.radices, self.real), source, work, target, 0)

    def _work(self, w: Writer) -> StridedLine:
        return w.buffer(len(self.frequencies))


class _RadixStep:
    """The butterflies of the first of some radices; ``inner`` has those of the rest."""

    def __init__(self, w: Writer, radices: Sequence[int], real: bool) -> None:
        self.w, self.radix, self.real = w, radices[0], real
        self.kept = kept_modes(self.radix, real)
        self.span = math.prod(radices[1:])
        self.inner = _RadixStep(w, radices[1:], False) if len(radices) > 1 else None
        if self.inner:
            turns = np.outer(np.arange(self.span), np.arange(1, self.kept))
            factors = np.exp(-2j * np.pi * turns / (self.radix * self.span))
            self.twiddles = w.table(factors.ravel())

    def analysed(self, source: StridedLine) -> list[Complex]:
        return _butterfly(lambda p: self.w.load(source, p), self.radix, self.real, False)

    def synthesise(self, read: Callable[[int], Complex], target: StridedLine) -> None:
        for p, value in enumerate(_butterfly(read, self.radix, self.real, True)):
            self.w.store(value, target, p)

    def split(self, source: StridedLine, work: StridedLine) -> None:
        w = self.w
        with w.pointwise(self.span) as j:
            twiddles, column = self.twiddles.at(j * (self.kept - 1)), work.at(j).every(self.span)
            for q, value in enumerate(self.analysed(source.at(j).every(self.span))):
                w.store(w.product(value, w.load(twiddles, q - 1)) if q else value, column, q)

    def join(self, work: StridedLine, target: StridedLine) -> None:
        w = self.w
        with w.pointwise(self.span) as j:
            twiddles, column = self.twiddles.at(j * (self.kept - 1)), work.at(j).every(self.span)

            def untwiddled(q: int) -> Complex:
                value = w.load(column, q)
                return w.product(value, w.load(twiddles, q - 1), conjugate=True) if q else value

            self.synthesise(untwiddled, target.at(j).every(self.span))
