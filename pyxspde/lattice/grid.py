"""Sites and wave numbers of a lattice."""

import math

import attrs
import numpy as np

from pyxspde.kernels.arrays import Basis


@attrs.frozen
class Axis:
    """Equally spaced sites. A single site has a spacing of 1."""

    sites: int
    origin: float
    spacing: float

    @property
    def dk(self) -> float:
        return 2 * math.pi / (self.sites * self.spacing)

    @property
    def extent(self) -> float:
        """The distance from the first site to the last."""
        return (self.sites - 1) * self.spacing

    def positions(self) -> np.ndarray:
        return self.origin + self.spacing * np.arange(self.sites)

    def ascending_wave_numbers(self) -> np.ndarray:
        return self.dk * (np.arange(self.sites) - self.sites // 2)

    def wave_numbers(self, basis: Basis = "periodic") -> np.ndarray:
        """Return k for each index of ``mode_filter``; an index that holds no mode gets 0."""
        if basis in ("periodic", "skip"):
            return np.fft.ifftshift(self.ascending_wave_numbers())
        half_waves = np.arange(self.sites) + {"DN": -0.5, "ND": 0.5}.get(basis, 0.0)
        half_waves[[end for end, kind in zip((0, -1), basis, strict=True) if kind == "D"]] = 0
        return half_waves * math.pi / self.extent


@attrs.frozen
class Grid:
    """The space axes of one field cell."""

    axes: tuple[Axis, ...]

    @property
    def sites(self) -> tuple[int, ...]:
        return tuple(axis.sites for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.sites)

    @property
    def dv(self) -> float:
        return math.prod((axis.spacing for axis in self.axes), start=1.0)

    @property
    def dkv(self) -> float:
        return math.prod((axis.dk for axis in self.axes), start=1.0)

    def along(self, axis: int, values: np.ndarray) -> np.ndarray:
        """Shape a vector over one space axis to broadcast against (rows, space..., paths)."""
        shape = [1] * (len(self.axes) + 2)
        shape[1 + axis] = -1
        return values.reshape(shape)

    def position(self, axis: int) -> int:
        """Return where a space axis lies in a field, counted from the end."""
        return axis - len(self.axes) - 1


def real_part_of_filter(multiplier: np.ndarray, bases: tuple[Basis, ...]) -> np.ndarray:
    """Return (m(k) + conj m(-k)) / 2, the filter that gives the real part of what m gives.

    For a real equation it differs from m only at the unpaired wave number of an even lattice.
    """
    mirrored = multiplier
    for position, basis in enumerate(bases, start=-1 - len(bases)):
        if basis == "periodic":
            mirrored = np.roll(np.flip(mirrored, position), 1, position)
    symmetric = (multiplier + np.conj(mirrored)) / 2
    return symmetric if np.any(symmetric.imag) else symmetric.real
