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

    A periodic axis keeps the modes that both lattices have. A bounded one sums neighbours.
    """
    for axis, coarse in enumerate(grid.sites):
        position = grid.position(axis)
        fine = normals.shape[position]
        if fine == coarse:
            continue
        if fine < coarse:
            raise InputError(f"The coarse lattice has more sites on axis {axis + 1} than the fine.")
        shared = np.fft.ifftshift(np.arange(coarse) - coarse // 2) % fine
        if in_k_space:
            normals = np.take(normals, shared, axis=position)
        elif axis in bounded_axes:
            normals = _neighbour_sums(normals, position, coarse)
        else:
            weights = np.full(coarse, np.sqrt(coarse / fine))
            if coarse % 2 == 0:
                # Only the real part of the unpaired mode survives, with half of its variance.
                weights[coarse // 2] *= np.sqrt(2)
            modes = np.take(fourier(normals, [position]), shared, axis=position)
            normals = fourier(modes * vector_at(weights, position), [position], inverse=True).real
    return normals


def _neighbour_sums(normals: Array, position: int, coarse: int) -> Array:
    fine = normals.shape[position]
    nearest = np.floor(np.arange(fine) * (coarse - 1) / (fine - 1) + 0.5).astype(int)
    counts = np.bincount(nearest)
    firsts = np.cumsum(counts) - counts
    return sum(
        np.take(normals, np.minimum(firsts + n, fine - 1), axis=position)
        * vector_at((n < counts) / np.sqrt(counts), position)
        for n in range(counts.max())
    )
