"""Means of products over modes or groups, which are too many to hold for every path."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from pyxspde.phase.path_sums import add_real_products

# Complex numbers that are formed at once: 8 MB, which leaves a matrix product long enough rows.
_BLOCK = 1 << 19
# With no more paths than this at once, the distributions of small groups stay in the cache.
_MOST_PATHS = 480
# Blocks of whole tiles waste no lanes.
_TILE = 32

Averaged = tuple[np.ndarray, np.ndarray | None]


def outer(factors: Sequence[np.ndarray]) -> np.ndarray:
    """Return each path's outer product of factors (counts, paths), as rows in C order."""
    return functools.reduce(lambda a, b: (a[:, None] * b).reshape(-1, a.shape[-1]), factors)


def mean_of_outer(
    factors: Callable[[np.ndarray], list[np.ndarray]],
    shape: Sequence[int],
    lines: np.ndarray,
    spread: bool,
) -> Averaged:
    """Average the real part of an outer product, and sum its squared deviations if asked.

    ``factors`` gives an array (length, paths) for each length in ``shape``, from those paths of
    ``lines``. With A and B the outer products of the earlier and the later ones, the sum over
    paths is the matrix product Re(A Bᵀ). For the squares, (Re z)² = (|z|² + Re z²)/2.
    """
    split = min(range(len(shape), 0, -1), key=lambda n: math.prod(shape[:n]) + math.prod(shape[n:]))
    rows, columns, paths = math.prod(shape[:split]), math.prod(shape[split:]), lines.shape[-1]
    total, squares = np.zeros((rows, columns)), np.zeros((rows, columns) if spread else ())
    block = max(1, min(_MOST_PATHS, _BLOCK // (rows + columns)))
    block -= block % _TILE if block > _TILE else 0
    for first in range(0, paths, block):
        own = factors(lines[:, first : first + block])
        a, b = outer(own[:split]), outer(own[split:] or [np.ones_like(own[0][:1])])
        add_real_products(total, a, b)
        if spread:
            squares += abs(a) ** 2 @ (abs(b) ** 2).T
            add_real_products(squares, a * a, b * b)
    mean = total / paths
    return mean, np.maximum(squares / 2 - total * mean, 0) if spread else None


def mean_of_sum(mean: np.ndarray) -> np.ndarray:
    """Return the distribution of i + j, from the joint one of i and j."""
    return np.bincount(np.add.outer(*map(np.arange, mean.shape)).ravel(), mean.ravel())


def mean_of_products(weights: np.ndarray, sets: np.ndarray, spread: bool) -> Averaged:
    """Average the real part of the product of ``weights`` (modes, paths) over each row of modes.

    A short row is filled with -1.
    """
    weights = np.vstack([weights, np.ones(weights.shape[1])])
    block = max(1, _BLOCK // (sets.shape[1] * weights.shape[1]))
    parts = [
        _mean_of_rows(weights[own.T].prod(axis=0).real, spread)
        for own in np.split(sets, range(block, len(sets), block))
    ]
    means, squares = zip(*parts, strict=True)
    return np.concatenate(means), np.concatenate(squares) if spread else None


def _mean_of_rows(values: np.ndarray, spread: bool) -> Averaged:
    return values.mean(axis=1), values.var(axis=1) * values.shape[1] if spread else None
