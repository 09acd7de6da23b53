"""Finding where an oscillator's ladder was cut off, and warning if the state gets there."""

import math
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyxspde.kernels.arrays import Array
from pyxspde.kernels.tracing.matrix_products import matrix_product
from pyxspde.quantum.equations import populations
from pyxspde.quantum.operators import Dims

# An operator that skips more levels than this is no low power of a†, but a function such as cos x.
_LONGEST_RAISE = 4
# Rounding leaves this much of a probability that should vanish.
_ROUNDING = 1e-12


def edge_states(
    moving: Sequence[sp.csr_array], observed: Sequence[sp.csr_array], dims: Dims, bosons: Collection
) -> dict[int, np.ndarray]:
    """Return, by oscillator, the states that the ``moving`` operators would raise past the top.

    So a top level counts only if something leads on from it: decay alone, or hopping with all the
    particles in one mode, is exact. A mode is an oscillator if it is among ``bosons``, or if some
    operator has the elements of a or a² on it.
    """
    entries = [matrix.tocoo() for matrix in (*moving, *observed)]
    edges = {}
    for mode, levels in enumerate(dims):
        stride = math.prod(dims[mode + 1 :])
        if levels < 3 or not (
            mode in bosons or any(_has_ladder(e, stride, levels) for e in entries)
        ):
            continue
        found = []
        for own in entries[: len(moving)]:
            row, column = own.row // stride % levels, own.col // stride % levels
            rise = np.where(row == levels - 1, row - column, 0)
            if rise.max(initial=0) > _LONGEST_RAISE:
                rise = np.where(rise == 1, 1, 0)
            found += [own.col[rise >= n] + n * stride for n in range(1, rise.max(initial=0) + 1)]
        if found:
            edges[mode] = np.unique(np.concatenate(found))
    return edges


def selector(edges: dict[int, np.ndarray], size: int) -> sp.csr_array:
    """Return the matrix that adds up the populations of each mode's edge states."""
    columns = np.concatenate(list(edges.values()))
    rows = np.repeat(np.arange(len(edges)), [len(states) for states in edges.values()])
    return sp.csr_array((np.ones(len(rows)), (rows, columns)), shape=(len(edges), size))


def edge_probabilities(summing: sp.csr_array, state: Array, p: Any) -> Array:
    return matrix_product(summing, populations(state))


def warnings_of(modes: Sequence[tuple[str, int]], means: np.ndarray, error: float) -> list[str]:
    """``modes`` has the name and the levels of each line of ``means``."""
    return [
        f"The top of {name}, which is cut off at {levels} levels, is occupied with a probability "
        f"of up to {peak:.2g}. That matters at a relative accuracy of {error:.2g}, and no "
        "error bar includes its effect. Use more levels."
        for (name, levels), peak in zip(modes, means.max(axis=1), strict=True)
        if peak > max(error, _ROUNDING)
    ]


def _has_ladder(entries: sp.coo_array, stride: int, levels: int) -> bool:
    """Say whether, for some states of the other modes, a matrix has a diagonal of a^k or a†^k."""
    row, column = entries.row // stride % levels, entries.col // stride % levels
    rest = (entries.row - row * stride).astype(np.int64) * entries.shape[0]
    rest += entries.col - column * stride
    top = np.maximum(row, column).astype(float)
    for rise in (1, -1, 2, -2):
        own, length = row - column == rise, levels - abs(rise)
        if length < 2 or not own.any():
            continue
        ratios = entries.data[own] / np.sqrt(top[own] * (top[own] - 1 if abs(rise) == 2 else 1))
        _, first, group = np.unique(rest[own], return_index=True, return_inverse=True)
        is_equal = np.isclose(ratios, ratios[first][group], rtol=1e-9, atol=0)
        if np.bincount(group, is_equal).max() == length:
            return True
    return False
