"""A few harmonics of a long series, summed by compiled code as its samples arrive."""

import functools
import math
from typing import Any

import numpy as np

from pyxspde.kernels import jit
from pyxspde.kernels.ir import Module, vector

# Columns that are summed side by side, and a number that the harmonics summed together divide.
# They shape the sums in checkpoints, so do not depend on the CPU.
_COLUMNS, _HARMONICS = 16, 6
# Samples that are staged at a time: they stay in the first-level cache for all the harmonics.
_STAGED = 128


def unit_roots(length: int, scale: float) -> np.ndarray:
    """Return scale × exp(2πi n/length), for n below ``length``."""
    return scale * np.exp(2j * math.pi / length * np.arange(length))


class FourierSums:
    """Holds Σ_j x_j roots[k j mod N] for |k| ≤ ``highest``, where each x_j is an array.

    Terms are added one at a time, so the bits do not depend on how the samples are grouped.

    Attributes:
        sums: Those with the cosines and with the sines, as (chunks, k, 2, columns). The columns
            are the doubles of an array, so a complex element has two.
    """

    def __init__(self, roots: np.ndarray, highest: int, shape: tuple[int, ...]) -> None:
        self._roots, self._shape = roots, shape
        self.is_complex = False
        chunks, harmonics = -(-math.prod(shape) // _COLUMNS), highest + 1
        self.sums = np.zeros((chunks, harmonics + -harmonics % _HARMONICS, 2, _COLUMNS))

    def add(self, j: int, first: np.ndarray, second: np.ndarray) -> None:
        """Add the samples (first + second)/2, along the first axis, from number j on."""
        if not self.is_complex and (np.iscomplexobj(first) or np.iscomplexobj(second)):
            halves = self.sums.reshape(*self.sums.shape[:3], 2, -1)
            widened = np.ascontiguousarray(np.moveaxis(halves, 3, 1), complex).view(float)
            self.sums, self.is_complex = widened.reshape(-1, *self.sums.shape[1:]), True
        kind = complex if self.is_complex else float
        first, second = (np.ascontiguousarray(x, kind) for x in (first, second))
        factors = np.empty((self.sums.shape[1], _STAGED), complex)
        _adder(jit.current_target())(
            *(x.ctypes.data for x in (first, second, self.sums, self._roots, factors)),
            *(j, len(first), math.prod(self._shape) * (1 + self.is_complex)),
            *(self.sums.shape[1], len(self._roots)),
        )

    def harmonic(self, k: int) -> np.ndarray:
        cosines, sines = (self.sums[:, abs(k), n] for n in range(2))
        if self.is_complex:
            total = cosines.view(complex) + math.copysign(1, k) * 1j * sines.view(complex)
        else:
            total = np.empty(cosines.shape, complex)
            total.real, total.imag = cosines, -sines if k < 0 else sines
        return total.ravel()[: math.prod(self._shape)].reshape(self._shape)


@functools.cache
def _adder(target: jit.Target) -> Any:
    module, kind = Module(), vector("double", _COLUMNS)
    f = module.function("add", ["ptr"] * 5 + ["i64"] * 5)
    first, second, sums, roots, factors, start, count, columns, harmonics, length = f.arguments
    # As many sums as fill three quarters of AVX-512's registers, or half of AVX2's.
    together = _HARMONICS if target.width == 8 else 1
    staged = f.stack(kind, _STAGED)
    with f.loop(0, count, _STAGED) as part:
        samples = f.intrinsic("smin", count - part.index, _STAGED)
        # Lay out the roots in the order in which they are used.
        with f.loop(0, harmonics) as k:
            stride = k.index % length
            out = f.offset(factors, 2 * (k.index // together * together * samples))
            with f.loop(0, samples, carry=[stride * (start + part.index) % length]) as j:
                root = f.load(vector("double", 2), roots, 2 * j.values[0])
                f.store(root, out, 2 * (j.index * together + k.index % together))
                phase = j.values[0] + stride
                j.next = [f.intrinsic("umin", phase, phase - length)]

        with f.loop(0, columns, _COLUMNS) as chunk:
            left = columns - chunk.index
            with f.loop(0, samples) as j:
                place = (part.index + j.index) * columns + chunk.index
                out = f.offset(staged, j.index * _COLUMNS)
                with f.when(left >= _COLUMNS):
                    f.store((f.load(kind, first, place) + f.load(kind, second, place)) * 0.5, out)
                with f.when(left < _COLUMNS):
                    f.store(f.constant(kind, 0.0), out)
                    with f.loop(0, left) as n:
                        a, b = (f.load("double", x, place + n.index) for x in (first, second))
                        f.store((a + b) * 0.5, out, n.index)
            with f.loop(0, harmonics, together) as group:
                own = f.offset(sums, 2 * (chunk.index * harmonics + group.index * _COLUMNS))
                totals = [f.load(kind, own, n * _COLUMNS) for n in range(2 * together)]
                with f.loop(0, samples, carry=totals) as j:
                    x = f.load(kind, staged, j.index * _COLUMNS)
                    row = f.offset(factors, 2 * (group.index * samples + j.index * together))
                    j.next = [
                        f.fma(x, f.load("double", row, n), total)
                        for n, total in enumerate(j.values)
                    ]
                for number, total in enumerate(j.values):
                    f.store(total, own, number * _COLUMNS)
    return jit.compile_ir(str(module)).function("add", "p" * 5 + "i" * 5)
