"""The lowest harmonics of a long real series, for several series side by side in the lanes.

A series of m L samples is split into m lines of L, line r holding every m-th sample from r on.
With Y_r the transform of line r,

    X[k] = Σ_j x_j exp(2πi k j / (m L)) = Σ_r exp(2πi k r / (m L)) Y_r[k mod L].

L is the number of frequencies, or a factor of it, so the code does not depend on m.
"""

import functools
from typing import NamedTuple

import numpy as np

from pyxspde.kernels import jit
from pyxspde.kernels.ir import Module, Value, vector
from pyxspde.kernels.transforms.axes import periodic_axis
from pyxspde.kernels.transforms.butterflies import smallest_factor
from pyxspde.kernels.transforms.convolution import Convolution
from pyxspde.kernels.transforms.fft import Machine, is_smooth
from pyxspde.kernels.transforms.lines import Picks, StridedLine, Writer
from pyxspde.kernels.transforms.plans import CACHED_PLANS, machine_of

# The sum over lines grows with the frequencies for each point of a line. Beyond this many, it
# costs more than Bluestein's chirp on a line as long as all the frequencies.
_MOST_FREQUENCIES_PER_POINT = 12


class _ModePlanes(NamedTuple):
    """Two planes of real numbers, ``stride`` doubles apart, to which ``shift`` is still to add."""

    planes: tuple[Value, Value]
    stride: int
    shift: Value | None = None


class _FourierLine:
    """The transform of a real line of any length.

    Attributes:
        places: Where each sample must lie in the line.
        picks: By k, a place in each plane of the modes. Y[k] sums these two times ``factors[k]``.
    """

    def __init__(self, length: int, machine: Machine) -> None:
        self._axis, self.places = periodic_axis(length, True, machine), np.arange(length)
        kept = self._axis.modes
        where, signs = np.empty(length, int), np.ones(length)
        where[-kept] = range(len(kept))
        where[kept], signs[kept] = range(len(kept)), -1
        self.picks = np.stack([where, where], axis=1)
        self.factors = np.stack([np.ones(length), 1j * signs], axis=1)

    def write(self, w: Writer, line: StridedLine) -> _ModePlanes:
        modes = w.buffer(len(self._axis.modes))
        self._axis.forward(w, line, modes)
        assert modes.im is not None
        return _ModePlanes((modes.re, modes.im), modes.stride)


class _PrimeLine:
    """The same for an odd prime length L, by Rader's method in real arithmetic.

    With g a primitive root of L and cas = cos + sin, the Hartley transform is a convolution,

        H[g^m] = x_0 + Σ_q x[g^-q] cas(2π g^(m-q) / L),

    and Y[k] = ((1 + i) H[k] + (1 - i) H[-k]) / 2.
    """

    def __init__(self, length: int, machine: Machine) -> None:
        self._period = period = length - 1
        powers = _powers_of_root(length)
        self._convolution = Convolution.cyclic(period, period, True, machine)
        angles = 2 * np.pi * powers / length
        kernel = np.cos(angles) + np.sin(angles)
        self._table = self._convolution.table(lambda lags: kernel[lags])
        # Sample 0 and mode 0 come last.
        self.places, where = np.full(length, period), np.full(length, period)
        where[powers], self.places[powers] = np.arange(period), -np.arange(period) % period
        self.picks = np.stack([where, where[-np.arange(length)]], axis=1)
        self.factors = np.tile([0.5 + 0.5j, 0.5 - 0.5j], (length, 1))

    def write(self, w: Writer, line: StridedLine) -> _ModePlanes:
        f, kind, period = w.function, vector("double", w.lanes), self._period
        modes, table = w.buffer(period + 1, real=True), w.table(self._table)
        with f.loop(0, period, 2, carry=[f.constant(kind, 0.0)] * 2) as q:
            points = line.at(q.index)
            q.next = [x + f.load(kind, points.at(n).re) for n, x in enumerate(q.values)]
        f.store(q.values[0] + q.values[1], modes.at(period).re)
        if self._convolution.fft.length == period:
            self._convolution.fft.convolve(w, line, modes, table)
        else:
            self._convolution.run(w, line, modes, Picks.first(period), Picks.first(period), table)
        return _ModePlanes((modes.re, modes.re), modes.stride, f.load(kind, line.at(period).re))


def _powers_of_root(prime: int) -> np.ndarray:
    """Return 1, g, g², ... modulo a prime, for the least g whose powers are all the residues."""
    factors = _prime_factors(prime - 1)
    root = next(
        g for g in range(2, prime) if all(pow(g, (prime - 1) // p, prime) > 1 for p in factors)
    )
    return np.array([pow(root, n, prime) for n in range(prime - 1)])


def _prime_factors(n: int) -> list[int]:
    factor = smallest_factor(n)
    return [factor, *_prime_factors(n // factor)] if n > 1 else []


class HarmonicsPlan:
    """Code for X[0] to X[points // 2], of series whose lengths are multiples of ``points``.

    ``address`` is that of a function, whose code lives as long as this object::

        void f(double *samples, double *harmonics, double *weights, double *scratch, int64 lines)

    A sample is ``lanes`` doubles. A harmonic is as many real parts, and then the imaginary ones.

    Attributes:
        line_length: L. A series has ``lines`` times as many samples.
        scratch_size: Doubles of scratch that a call needs.
    """

    def __init__(self, points: int, lanes: int, target: jit.Target) -> None:
        machine, prime = machine_of(target), _prime_factors(points)[-1]
        by_rader = not is_smooth(points) and points <= prime * _MOST_FREQUENCIES_PER_POINT
        self._line = _PrimeLine(prime, machine) if by_rader else _FourierLine(points, machine)
        self.line_length, self._numbers = len(self._line.places), np.arange(points // 2 + 1)

        module, kind = Module(), vector("double", lanes)
        f = module.function("harmonics", ["ptr"] * 4 + ["i64"])
        samples, harmonics, weights, scratch, lines = f.arguments
        w, count = Writer(f, scratch, lanes, target.width), len(self._numbers)
        with f.loop(0, 2 * count) as part:
            f.store(f.constant(kind, 0.0), harmonics, part.index * lanes)
        with f.loop(0, lines) as r:
            line = StridedLine.packed(samples, lanes, real=True).at(r.index * self.line_length)
            modes = self._line.write(w, line)
            picks = self._line.picks[self._numbers % self.line_length]
            offsets = w.address(picks.astype(np.int64) * modes.stride)
            with f.loop(0, count) as k:
                terms = [
                    f.load(kind, plane, f.load("i64", offsets, 2 * k.index + n))
                    for n, plane in enumerate(modes.planes)
                ]
                terms = [x + modes.shift for x in terms] if modes.shift else terms
                own = f.offset(weights, 4 * (r.index * count + k.index))
                for n in range(2):
                    place = f.offset(harmonics, (2 * k.index + n) * lanes)
                    total = f.load(kind, place)
                    for m, x in enumerate(terms):
                        total = f.fma(x, f.load("double", own, 2 * m + n), total)
                    f.store(total, place)
        self._library, self._constants = jit.compile_ir(str(module)), w.constants
        self.address, self.scratch_size = self._library.address("harmonics"), w.scratch_used

    def places(self, length: int) -> np.ndarray:
        """Return where each sample of a series must lie among ``samples``."""
        point, line = np.divmod(np.arange(length), length // self.line_length)
        return line * self.line_length + self._line.places[point]

    def weights(self, length: int, scale: float) -> np.ndarray:
        """Return the ``weights`` that give ``scale`` times the harmonics of a series."""
        turns = np.outer(np.arange(length // self.line_length), self._numbers) % length
        phases = scale * np.exp(2j * np.pi / length * turns)
        return phases[..., np.newaxis] * self._line.factors[self._numbers % self.line_length]


def harmonics_plan(points: int, lanes: int) -> HarmonicsPlan:
    """Return the code for at least two frequencies, and up to eight lanes."""
    return _harmonics_plan(points, lanes, jit.current_target())


_harmonics_plan = functools.lru_cache(CACHED_PLANS)(HarmonicsPlan)
