"""A few harmonics of a long series, summed by compiled code as its samples arrive.

Samples are taken in blocks. About a block's centre c, those at c ± u contribute
exp(iωc) ((x₊ + x₋) cos ωu + i (x₊ - x₋) sin ωu), which halves the multiplications.
"""

import functools
import math
from typing import Any

import numpy as np

from pyxspde.engine.integration.routines.scratch import borrow, empty, prefetch
from pyxspde.kernels import jit
from pyxspde.kernels.ir import Function, Module, Value, vector

# Samples in a block, columns that are summed side by side, and a number that the harmonics summed
# together divide. They shape what checkpoints hold, so do not depend on the CPU.
_BLOCK, _COLUMNS, _HARMONICS = 32, 16, 6
_ROW = vector("double", _COLUMNS)


class FourierSums:
    """Holds scale × Σ_j x_j exp(2πi kj/length) for |k| ≤ ``highest``, where each x_j is an array.

    Blocks begin at fixed j, so the bits do not depend on how many samples come at a time.
    """

    def __init__(self, length: int, highest: int, scale: float, shape: tuple[int, ...]) -> None:
        self._length, self._scale, self._shape = length, scale, shape
        self._count, self._is_complex = 0, False
        self._harmonics = highest + 1 + -(highest + 1) % _HARMONICS
        self._within_block = _phases(range(1, _BLOCK, 2), length, self._harmonics)
        # For each chunk of columns: the samples of the present block, then the sums with the
        # cosine and the sine of each harmonic. A complex element has two columns.
        layout = -(-math.prod(shape) // _COLUMNS), _BLOCK + 2 * self._harmonics, _COLUMNS
        self._rows = borrow(math.prod(layout), self).reshape(layout)
        # The first block sets the sums, so only the columns that hold no element need clearing.
        self._rows[-1] = 0

    def add(self, first: np.ndarray, second: np.ndarray | None = None) -> None:
        """Add samples along the first axis, or the means of two sets. Any past the end are left."""
        second = first if second is None else second
        count = min(len(first), self._length - self._count)
        if not self._is_complex and (np.iscomplexobj(first) or np.iscomplexobj(second)):
            self._clear_unused()
            halves = self._rows.reshape(len(self._rows), -1, 2, _COLUMNS // 2).swapaxes(1, 2)
            widened = np.ascontiguousarray(halves, complex).view(float)
            self._rows, self._is_complex = widened.reshape(-1, *self._rows.shape[1:]), True
        kind = complex if self._is_complex else float
        first, second = (_with_whole_samples(np.asarray(x, kind)) for x in (first, second))
        start, stop = self._count // _BLOCK, (self._count + count) // _BLOCK + 1
        half_steps = range(_BLOCK * (2 * start + 1) - 1, 2 * _BLOCK * stop, 2 * _BLOCK)
        centres = self._scale * _phases(half_steps, self._length, self._harmonics)
        _functions(jit.current_target())[0](
            *(x.ctypes.data for x in (first, second, self._rows, self._within_block, centres)),
            *(self._count, count, self._length, self._harmonics),
            math.prod(self._shape) * (1 + self._is_complex),
            *(x.strides[0] // 8 for x in (first, second)),
        )
        self._count += count

    def harmonics(self, numbers: range) -> np.ndarray:
        """Return the sums for consecutive k along a first axis, once all samples are added."""
        out = empty(
            (len(numbers), len(self._rows) * _COLUMNS >> self._is_complex), np.dtype(complex)
        )
        _functions(jit.current_target())[1 + self._is_complex](
            *(self._rows.ctypes.data, out.ctypes.data, len(self._rows), self._harmonics),
            *(numbers.start, len(numbers)),
        )
        return out[:, : math.prod(self._shape)].reshape(-1, *self._shape)

    def snapshot(self) -> tuple[int, bool, np.ndarray]:
        self._clear_unused()
        return self._count, self._is_complex, self._rows.copy()

    def restore(self, saved: tuple[int, bool, np.ndarray]) -> None:
        self._count, self._is_complex, self._rows = int(saved[0]), bool(saved[1]), saved[2].copy()

    def _clear_unused(self) -> None:
        if self._count < min(_BLOCK, self._length):
            self._rows[:, self._count :] = 0


@functools.lru_cache(maxsize=64)
def _phases(half_steps: range, length: int, harmonics: int) -> np.ndarray:
    """Return exp(2πi kj/length) as (j, k), given 2j. Each task of a run asks for the same."""
    turns = np.outer(half_steps, np.arange(harmonics)) % (2 * length)
    return np.exp(1j * math.pi / length * turns)


def _with_whole_samples(samples: np.ndarray) -> np.ndarray:
    """Return samples that are each contiguous, though there may be gaps between them."""
    return samples if samples[:1].flags.c_contiguous else np.ascontiguousarray(samples)


@functools.cache
def _functions(target: jit.Target) -> list[Any]:
    module = Module()
    # As many sums as fill three quarters of AVX-512's registers, or half of AVX2's.
    together = _HARMONICS if target.width == 8 else 1
    _write_add(module.function("add", ["ptr"] * 5 + ["i64"] * 7), together)
    for name in ("of_real", "of_complex"):
        _write_harmonics(module.function(name, ["ptr"] * 2 + ["i64"] * 4), name == "of_complex")
    library = jit.compile_ir(str(module))
    readers = [library.function(name, "ppiiii") for name in ("of_real", "of_complex")]
    return [library.function("add", "p" * 5 + "i" * 7), *readers]


def _write_add(f: Function, together: int) -> None:
    first, second, rows, within_block, centres = f.arguments[:5]
    start, count, length, harmonics, columns, *strides = f.arguments[5:]
    height, folded = _BLOCK + 2 * harmonics, f.stack(_ROW, _BLOCK)
    with f.loop(0, columns, _COLUMNS) as chunk, f.loop(0, count) as sample:
        own, left = f.offset(rows, chunk.index * height), columns - chunk.index
        j = start + sample.index
        slot = f.offset(own, j % _BLOCK * _COLUMNS)
        sources = [
            f.offset(x, sample.index * stride + chunk.index)
            for x, stride in zip((first, second), strides, strict=True)
        ]
        with f.when(left >= _COLUMNS):
            a, b = (f.load(_ROW, x) for x in sources)
            f.store((a + b) * 0.5, slot)
            for x in sources:
                prefetch(f.offset(x, _COLUMNS), _COLUMNS)
            prefetch(f.offset(slot, height * _COLUMNS), _COLUMNS)
        with f.when(left < _COLUMNS), f.loop(0, left) as column:
            a, b = (f.load("double", x, column.index) for x in sources)
            f.store((a + b) * 0.5, slot, column.index)

        with f.when((j % _BLOCK >= _BLOCK - 1) | (j >= length - 1)):
            with f.loop(j % _BLOCK + 1, _BLOCK) as unused:
                f.store(f.constant(_ROW, 0.0), own, unused.index * _COLUMNS)
            with f.loop(0, _BLOCK // 2) as u:
                later = f.load(_ROW, own, (_BLOCK // 2 + u.index) * _COLUMNS)
                earlier = f.load(_ROW, own, (_BLOCK // 2 - 1 - u.index) * _COLUMNS)
                f.store(later + earlier, folded, 2 * u.index * _COLUMNS)
                f.store(later - earlier, folded, (2 * u.index + 1) * _COLUMNS)
            centre = f.offset(centres, 2 * harmonics * (j // _BLOCK - start // _BLOCK))
            # The pairs nearest the centre of a short last block are zero.
            nearest = f.intrinsic("smax", _BLOCK // 2 - 1 - j % _BLOCK, 0)
            with f.loop(0, harmonics, together) as k:
                sums = f.offset(own, (_BLOCK + 2 * k.index) * _COLUMNS)
                with f.when(j < _BLOCK):
                    for n in range(2 * together):
                        f.store(f.constant(_ROW, 0.0), sums, n * _COLUMNS)
                with f.loop(
                    nearest, _BLOCK // 2, carry=[f.constant(_ROW, 0.0)] * 2 * together
                ) as u:
                    factors = f.offset(within_block, 2 * (u.index * harmonics + k.index))
                    prefetch(f.offset(sums, (height + u.index) * _COLUMNS), _COLUMNS)
                    for odd in range(2):
                        x = f.load(_ROW, folded, (2 * u.index + odd) * _COLUMNS)
                        for n in range(odd, 2 * together, 2):
                            u.next[n] = f.fma(x, f.load("double", factors, n), u.values[n])
                _add_rotated(u.values, f.offset(centre, 2 * k.index), sums)


def _add_rotated(values: list[Value], phases: Value, sums: Value) -> None:
    """Multiply pairs of rows, as real and imaginary parts, by phases, and add them to the sums."""
    f = sums.function
    for n in range(0, len(values), 2):
        cosine, sine = (f.load("double", phases, n + part) for part in range(2))
        for part, factors in enumerate([(cosine, -sine), (sine, cosine)]):
            total = f.load(_ROW, sums, (n + part) * _COLUMNS)
            total = f.fma(values[n + 1], factors[1], f.fma(values[n], factors[0], total))
            f.store(total, sums, (n + part) * _COLUMNS)


def _write_harmonics(f: Function, is_complex: bool) -> None:
    """Write C + iS for k ≥ 0 and C - iS for k < 0, from the sums C and S for |k|."""
    rows, out, chunks, harmonics, first, count = f.arguments
    with f.loop(0, chunks) as chunk, f.loop(0, count) as n:
        k = first + n.index
        row = chunk.index * (_BLOCK + 2 * harmonics) + _BLOCK + 2 * f.intrinsic("smax", k, -k)
        cosines, sines = (f.load(_ROW, rows, (row + part) * _COLUMNS) for part in range(2))
        prefetch(f.offset(rows, (row + 2 * (_BLOCK + 2 * harmonics)) * _COLUMNS), _COLUMNS)
        sines = sines * f.select(k < 0, -1.0, 1.0)
        if is_complex:
            times_i = [(m ^ 1) + _COLUMNS * (m % 2) for m in range(_COLUMNS)]
            total = cosines + f.shuffle(-sines, sines, times_i)
        else:
            paired = [m // 2 + _COLUMNS * (m % 2) for m in range(2 * _COLUMNS)]
            total = f.shuffle(cosines, sines, paired)
        f.store(total, out, (n.index * chunks + chunk.index) * total.lanes)
