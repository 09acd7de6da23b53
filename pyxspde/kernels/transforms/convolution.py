"""Convolutions of any length, and transforms of any length by way of them."""

import math
from collections.abc import Callable

import attrs
import numpy as np

from pyxspde.kernels.ir import Operand, vector
from pyxspde.kernels.transforms.fft import Fft, Machine, fast_length, is_smooth
from pyxspde.kernels.transforms.lines import Complex, Picks, StridedLine, Writer


class SpreadFft:
    """``Fft.convolve`` for a lone line, whose consecutive points are spread over n lanes.

    With Y_l the transform of the m points in lane l, the modes come from one across the lanes:

        X[k + m s] = Σ_l exp(-2πi l s / n) exp(-2πi l k / (n m)) Y_l[k].
    """

    def __init__(self, length: int, real: bool, lanes: int, machine: Machine) -> None:
        self.length, self.real, self._lanes = length, real, lanes
        # The work across the lanes needs half of the registers for itself.
        self._along = Fft(length // lanes, real, Machine(machine.registers // 2))
        self._distances = [lanes >> n for n in range(1, lanes.bit_length())]
        reversed_bits = np.arange(lanes).reshape([2] * len(self._distances)).T.ravel()
        self.scrambled = np.add.outer(
            self._along.scrambled, length // lanes * reversed_bits
        ).ravel()

    def convolve(
        self, w: Writer, source: StridedLine, target: StridedLine, table: StridedLine
    ) -> None:
        f, n = w.function, self._lanes
        factors = np.exp(-2j * np.pi * np.outer(self._along.scrambled, range(n)) / self.length)
        twiddles = StridedLine.packed(w.address(np.stack([factors.real, factors.imag], axis=1)), n)

        def entry(first: Operand, k: int) -> Complex:
            start = table.every(n).at(first).at(k).re
            low, high = (f.load(vector("double", n), start, half) for half in (0, n))
            re, im = (f.shuffle(low, high, list(range(part, 2 * n, 2))) for part in (0, 1))
            return re, im

        def multiply(modes: list[Complex], first: Operand) -> list[Complex]:
            # The modes take each stage together, since one alone is a long chain of latencies.
            here = twiddles.at(first)
            modes = [w.product(x, w.load(here, k)) for k, x in enumerate(modes)]
            for distance in self._distances:
                modes = [self._paired(w, x, distance) for x in modes]
                modes = [self._turned(w, x, distance, -1) for x in modes]
            modes = [w.product(x, entry(first, k)) for k, x in enumerate(modes)]
            for distance in reversed(self._distances):
                modes = [self._turned(w, x, distance, 1) for x in modes]
                modes = [self._paired(w, x, distance) for x in modes]
            return [w.product(x, w.load(here, k), conjugate=True) for k, x in enumerate(modes)]

        with w.widened(n):
            source, target = (attrs.evolve(x, stride=n, lanes=n) for x in (source, target))
            self._along.filter(w, source, target, multiply)

    def _paired(self, w: Writer, value: Complex, distance: int) -> Complex:
        """Replace each pair of lanes a distance apart by their sum and their difference."""
        f, lanes = w.function, range(self._lanes)
        signs = [-1.0 if lane & distance else 1.0 for lane in lanes]
        partners = [lane ^ distance for lane in lanes]
        re, im = (x and f.fma(x, signs, f.shuffle(x, x, partners)) for x in value)
        return re, im

    def _turned(self, w: Writer, value: Complex, distance: int, sign: int) -> Complex:
        if distance == 1:
            return value
        turns = [lane % distance if lane & distance else 0 for lane in range(self._lanes)]
        factors = np.exp(sign * 1j * np.pi * np.array(turns) / distance)
        kind = vector("double", self._lanes)
        re, im = (w.function.constant(kind, x.tolist()) for x in (factors.real, factors.imag))
        return w.product(value, (re, im))


def convolver(length: int, real: bool, machine: Machine) -> Fft | SpreadFft:
    lanes = math.gcd(length, machine.spare_lanes)
    if 1 < lanes < length:
        return SpreadFft(length, real, lanes, machine)
    return Fft(length, real, machine)


@attrs.frozen
class Convolution:
    """y_k = Σ_j h(k - j) x_j for j < inputs and k < outputs, by an FFT of any suitable length."""

    inputs: int
    outputs: int
    fft: Fft | SpreadFft

    @classmethod
    def padded(cls, inputs: int, outputs: int, real: bool, machine: Machine) -> "Convolution":
        length = fast_length(inputs + outputs - 1, real, machine)
        return cls(inputs, outputs, convolver(length, real, machine))

    @classmethod
    def cyclic(cls, period: int, outputs: int, real: bool, machine: Machine) -> "Convolution":
        if is_smooth(period):
            return cls(period, outputs, convolver(period, real, machine))
        return cls.padded(period, outputs, real, machine)

    def table(self, kernel: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return the table for the kernel h, a function of the lags along its last axis."""
        lags = np.arange(1 - self.inputs, self.outputs)
        values = kernel(lags)
        wrapped = np.zeros((*values.shape[:-1], self.fft.length), complex)
        wrapped[..., lags] = values
        return np.fft.fft(wrapped, norm="forward")[..., self.fft.scrambled]

    def table_of_multiplier(self, multiplier: np.ndarray) -> np.ndarray:
        """Return the table that multiplies the modes of a line whose period is ``inputs``."""
        if self.fft.length == self.inputs:
            return multiplier[..., self.fft.scrambled] / self.inputs
        return self.table(lambda lags: np.fft.ifft(multiplier)[..., lags])

    def run(
        self,
        w: Writer,
        source: StridedLine,
        target: StridedLine,
        given: Picks,
        wanted: Picks,
        table: StridedLine,
    ) -> None:
        line = w.buffer(self.fft.length, self.fft.real)
        w.gather(source, line, given)
        w.clear(line.at(self.inputs), self.fft.length - self.inputs)
        self.fft.convolve(w, line, line, table)
        w.gather(line, target, wanted)


def chirp_sums(
    w: Writer,
    source: StridedLine,
    target: StridedLine,
    given: Picks,
    wanted: Picks,
    period: int,
    sign: int,
    machine: Machine,
) -> None:
    """Write the ``wanted`` picks of X_k = Σ_j x_j exp(sign 2πi j k / period), x being ``given``.

    By Bluestein's identity X_k = c_k Σ_j conj(c_{k-j}) c_j x_j, with c_j = exp(sign πi j²/period).
    """

    def chirp(j: np.ndarray) -> np.ndarray:
        return np.exp(sign * 1j * np.pi * (j.astype(np.int64) ** 2 % (2 * period)) / period)

    convolution = Convolution.padded(len(given), int(wanted.indices.max()) + 1, False, machine)
    table = w.table(convolution.table(lambda lags: chirp(lags).conj()))
    given, wanted = given.times(chirp(np.arange(len(given)))), wanted.times(chirp(wanted.indices))
    convolution.run(w, source, target, given, wanted, table)
