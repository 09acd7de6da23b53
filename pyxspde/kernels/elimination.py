"""Gaussian elimination on a small matrix whose entries are arrays, or tracers.

Each site and path has a system of its own, and chooses its own pivots.
"""

from collections.abc import Sequence

import numpy as np

from pyxspde.kernels.arrays import Array

# The entries of one row that may be other than zero, by column.
Row = dict[int, Array]


def elimination_cost(rows: Sequence[Row]) -> int:
    """Return about how many products `Elimination` takes: the size times the band's area."""
    below = max((i - j for i, row in enumerate(rows) for j in row), default=0)
    above = max((j - i for i, row in enumerate(rows) for j in row), default=0)
    return len(rows) * (below + 1) * min(len(rows), below + above + 1)


class Elimination:
    """Factorises a real matrix, with partial pivoting. Call it to solve for a right-hand side."""

    def __init__(self, rows: Sequence[Row]) -> None:
        self._rows = rows = [dict(row) for row in rows]
        self._swaps: list[list[tuple[int, Array]]] = []
        self._factors: list[list[tuple[int, Array]]] = []
        self._reciprocals: list[Array] = []
        for j in range(len(rows)):
            below = [i for i in range(j + 1, len(rows)) if j in rows[i]]
            self._swaps.append([(i, self._swap_if_larger(j, i)) for i in below])
            reciprocal = 1 / rows[j].pop(j)
            factors = [(i, rows[i].pop(j) * reciprocal) for i in below]
            for i, factor in factors:
                for column, entry in rows[j].items():
                    rows[i][column] = rows[i].get(column, 0.0) - factor * entry
            self._factors.append(factors)
            self._reciprocals.append(reciprocal)

    def __call__(self, right: Sequence[Array]) -> list[Array]:
        x = list(right)
        for j, (swaps, factors) in enumerate(zip(self._swaps, self._factors, strict=True)):
            for i, swapped in swaps:
                x[j], x[i] = _swapped(swapped, x[j], x[i])
            for i, factor in factors:
                x[i] = x[i] - factor * x[j]
        for j in reversed(range(len(x))):
            known = sum(entry * x[column] for column, entry in self._rows[j].items())
            x[j] = (x[j] - known) * self._reciprocals[j]
        return x

    def _swap_if_larger(self, j: int, i: int) -> Array:
        upper, lower = self._rows[j], self._rows[i]
        swapped = np.abs(lower[j]) > np.abs(upper[j])
        for n in sorted(upper.keys() | lower.keys()):
            upper[n], lower[n] = _swapped(swapped, upper.get(n, 0.0), lower.get(n, 0.0))
        return swapped


def _swapped(where: Array, x: Array, y: Array) -> tuple[Array, Array]:
    return np.where(where, y, x), np.where(where, x, y)
