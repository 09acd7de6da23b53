"""The transform along one axis, for any basis and any length, in terms of ``Fft``.

A bounded axis is mirrored into a periodic one. A period with a large prime factor is handled by
a longer convolution: directly for a filter, and by Bluestein's chirp for a transform.
"""

from typing import Protocol

import numpy as np

from pyxspde.kernels.arrays import Basis
from pyxspde.kernels.transforms.convolution import Convolution, chirp_sums, convolver
from pyxspde.kernels.transforms.fft import Fft, Machine, is_smooth
from pyxspde.kernels.transforms.lines import Picks, StridedLine, Writer


class AxisTransform(Protocol):
    """Operations on lines along an axis. In each, the target may be the same line as the source.

    Attributes:
        modes: For each mode that ``forward`` writes, its index in a multiplier. They increase.
        real_modes: Whether those modes are real.
        gain: The factor by which ``backward`` after ``forward`` multiplies a line.
    """

    sites: int
    modes: np.ndarray
    real_modes: bool
    gain: int

    def forward(self, w: Writer, source: StridedLine, modes: StridedLine) -> None: ...

    def backward(self, w: Writer, modes: StridedLine, target: StridedLine) -> None: ...

    def filter(
        self, w: Writer, source: StridedLine, target: StridedLine, table: StridedLine
    ) -> None:
        """Multiply each mode by its entry in a multiplier, given as its ``table``."""

    def table(self, multiplier: np.ndarray) -> np.ndarray:
        """Turn the last axis of a multiplier into the table that ``filter`` reads."""


def make_axis(basis: Basis, sites: int, real: bool, machine: Machine) -> AxisTransform:
    if is_plain(basis, sites):
        return Plain(sites, real)
    if basis != "periodic":
        return Bounded(basis, sites, real, machine)
    return periodic_axis(sites, real, machine)


def periodic_axis(sites: int, real: bool, machine: Machine) -> "Periodic | RoughPeriodic":
    return (Periodic if is_smooth(sites) else RoughPeriodic)(sites, real, machine)


def is_plain(basis: Basis, sites: int) -> bool:
    """Say whether the modes of an axis are just its sites."""
    return basis == "skip" or (basis == "periodic" and sites == 1)


class Plain:
    """An axis that is not transformed."""

    def __init__(self, sites: int, real: bool) -> None:
        self.sites, self.modes, self.real_modes, self.gain = sites, np.arange(sites), real, 1

    def forward(self, w: Writer, source: StridedLine, modes: StridedLine) -> None:
        w.copy(source, modes, self.sites)

    def backward(self, w: Writer, modes: StridedLine, target: StridedLine) -> None:
        w.copy(modes, target, self.sites)

    def filter(
        self, w: Writer, source: StridedLine, target: StridedLine, table: StridedLine
    ) -> None:
        w.copy(source, target, self.sites, table)

    def table(self, multiplier: np.ndarray) -> np.ndarray:
        return multiplier


class Periodic:
    """A periodic axis whose length has only small prime factors."""

    def __init__(self, sites: int, real: bool, machine: Machine) -> None:
        self._fft, self._convolver = Fft(sites, real, machine), convolver(sites, real, machine)
        self.sites, self.gain = sites, sites
        self.modes, self.real_modes = self._fft.frequencies, False

    def forward(self, w: Writer, source: StridedLine, modes: StridedLine, scale: float = 1) -> None:
        self._fft.forward(w, source, modes, scale)

    def backward(self, w: Writer, modes: StridedLine, target: StridedLine) -> None:
        self._fft.backward(w, modes, target)

    def filter(
        self, w: Writer, source: StridedLine, target: StridedLine, table: StridedLine
    ) -> None:
        self._convolver.convolve(w, source, target, table)

    def table(self, multiplier: np.ndarray) -> np.ndarray:
        return multiplier[..., self._convolver.scrambled] / self.sites


class RoughPeriodic:
    """A periodic axis whose length has a large prime factor."""

    def __init__(self, sites: int, real: bool, machine: Machine) -> None:
        self.sites, self.gain, self.real_modes = sites, sites, False
        self.modes = np.arange(sites // 2 + 1 if real else sites)
        self._real, self._machine = real, machine
        self._all = Picks.first(sites)
        self._convolution = Convolution.cyclic(sites, sites, real, machine)

    def forward(self, w: Writer, source: StridedLine, modes: StridedLine, scale: float = 1) -> None:
        kept = Picks.first(len(self.modes)).times(scale)
        chirp_sums(w, source, modes, self._all, kept, self.sites, -1, self._machine)

    def backward(self, w: Writer, modes: StridedLine, target: StridedLine) -> None:
        kept = Picks.first(len(self.modes))
        if self._real:
            kept = kept.times(np.where(2 * self.modes % self.sites == 0, 1, 2))
        chirp_sums(w, modes, target, kept, self._all, self.sites, 1, self._machine)

    def filter(
        self, w: Writer, source: StridedLine, target: StridedLine, table: StridedLine
    ) -> None:
        self._convolution.run(w, source, target, self._all, self._all, table)

    def table(self, multiplier: np.ndarray) -> np.ndarray:
        return self._convolution.table_of_multiplier(multiplier)


class Bounded:
    """An axis of sines or cosines: odd about a Dirichlet end and even about a Neumann end.

    With M intervals, the mirrored line has period P = 2M for like ends and 4M for unlike ends,
    and mode n is the sine or cosine of 2π f_n j / P, with f_n = n for like ends, 2n - 1 for DN
    and 2n + 1 for ND.
    """

    def __init__(self, basis: Basis, sites: int, real: bool, machine: Machine) -> None:
        lower, upper = (-1 if end == "D" else 1 for end in basis)
        last = sites - 1
        self.sites, self.real_modes, self._machine = sites, real, machine
        self.modes = np.arange(lower < 0, sites - (upper < 0))
        if last < 1 or not len(self.modes):
            raise ValueError(f"An axis with ends {basis} needs more than {sites} sites")
        self.gain = period = (2 if lower == upper else 4) * last
        self._frequencies = self.modes if lower == upper else 2 * self.modes + lower
        # The transform of an odd line is -i times a sum of sines.
        self._phase = 1j if lower < 0 else 1.0
        free = np.isin(np.arange(sites), self.modes)
        self._free_sites = Picks(np.arange(sites), free.astype(float))

        turns, place = np.divmod(np.arange(period), 2 * last)
        origins = np.minimum(place, 2 * last - place)
        signs = np.where(place > last, upper, 1) * (lower * upper) ** turns * free[origins]
        self._mirrored_sites = Picks(np.where(signs, origins, self.modes[0]), signs.astype(float))

        origins, signs = np.zeros(period, int), np.zeros(period)
        for frequencies, sign in ((-self._frequencies, lower), (self._frequencies, 1)):
            origins[frequencies], signs[frequencies] = np.arange(len(self.modes)), sign
        self._mirrored_modes = Picks(origins, signs)
        self._convolution = Convolution.cyclic(period, sites, real, machine)

    def forward(self, w: Writer, source: StridedLine, modes: StridedLine) -> None:
        wanted = Picks(self._frequencies, np.full(len(self.modes), self._phase))
        self._sums(w, source, modes, self._mirrored_sites, wanted)

    def backward(self, w: Writer, modes: StridedLine, target: StridedLine) -> None:
        self._sums(w, modes, target, self._mirrored_modes, self._free_sites.times(self._phase))

    def filter(
        self, w: Writer, source: StridedLine, target: StridedLine, table: StridedLine
    ) -> None:
        self._convolution.run(w, source, target, self._mirrored_sites, self._free_sites, table)

    def table(self, multiplier: np.ndarray) -> np.ndarray:
        mirror = self._mirrored_modes
        even = multiplier[..., self.modes[mirror.indices]] * abs(mirror.weights)
        return self._convolution.table_of_multiplier(even)

    def _sums(
        self, w: Writer, source: StridedLine, target: StridedLine, given: Picks, wanted: Picks
    ) -> None:
        """Write the ``wanted`` picks of the DFT of the ``given`` picks of a line."""
        period, real = len(given), self.real_modes
        if not is_smooth(period):
            chirp_sums(w, source, target, given, wanted, period, -1, self._machine)
            return
        fft = Fft(period, real, self._machine)
        line, spectrum = w.buffer(period, real), w.buffer(len(fft.frequencies))
        w.gather(source, line, given)
        fft.forward(w, line, spectrum)
        # A mode that a real transform leaves out is the conjugate of its opposite.
        kept = np.isin(wanted.indices, fft.frequencies)
        places = np.searchsorted(fft.frequencies, np.where(kept, 1, -1) * wanted.indices % period)
        weights = np.where(kept, wanted.weights, wanted.weights.conj())
        w.gather(spectrum, target, Picks(places, weights))
