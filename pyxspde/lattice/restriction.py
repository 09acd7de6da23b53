"""Unit white noise on a coarse lattice, made from that on a fine one so that the two share it."""

from collections.abc import Collection

import numpy as np

from pyxspde.errors import InputError
from pyxspde.kernels.arrays import Array, fourier
from pyxspde.lattice.frame import vector_at
from pyxspde.lattice.grid import Grid


def restricted(
    normals: Array, grid: Grid, bounded_axes: Collection[int], in_k_space: bool
) -> Array:
    """Return independent unit normals on ``grid``, given ones on a finer lattice of the same box.

    Each axis keeps the modes that both lattices have: waves if it is periodic, else cosines.
    """
    for axis, coarse in enumerate(grid.sites):
        position = grid.position(axis)
        fine = normals.shape[position]
        if fine == coarse:
            continue
        if fine < coarse:
            raise InputError(f"The coarse lattice has more sites on axis {axis + 1} than the fine.")
        if in_k_space:
            normals = _shared_modes(normals, position, coarse)
        elif axis in bounded_axes:
            normals = _lowest_cosines(normals, position, coarse)
        else:
            normals = _lowest_waves(normals, position, coarse)
    return normals


def _shared_modes(modes: Array, position: int, coarse: int) -> Array:
    shared = np.fft.ifftshift(np.arange(coarse) - coarse // 2) % modes.shape[position]
    return np.take(modes, shared, axis=position)


def _lowest_waves(normals: Array, position: int, coarse: int) -> Array:
    weights = np.full(coarse, np.sqrt(coarse / normals.shape[position]))
    if coarse % 2 == 0:
        # Only the real part of the unpaired mode survives, with half of its variance.
        weights[coarse // 2] *= np.sqrt(2)
    modes = _shared_modes(fourier(normals, [position]), position, coarse)
    return fourier(modes * vector_at(weights, position), [position], inverse=True).real


def _lowest_cosines(normals: Array, position: int, coarse: int) -> Array:
    """Restrict the axis by its even periodic extension. Weights of √2 at the ends keep norms."""

    def end_weights(sites: int) -> Array:
        return vector_at(np.r_[np.sqrt(2), np.ones(sites - 2), np.sqrt(2)], position)

    fine = normals.shape[position]
    ring = np.take(normals * end_weights(fine), np.r_[:fine, fine - 2 : 0 : -1], axis=position)
    ring = _lowest_waves(ring, position, 2 * (coarse - 1))
    return np.take(ring, np.arange(coarse), axis=position) * (1 / end_weights(coarse))
