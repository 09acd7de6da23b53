"""Averaging an observable that has axes of its own."""

import numpy as np

from pyxspde.engine.backends.numpy_backend import unit_averages
from pyxspde.kernels.program import Averages
from pyxspde.problem.indexed import Indexed


def indexed_averages(
    indexed: Indexed, lines: np.ndarray, sizes: np.ndarray, spread: bool
) -> Averages:
    """Reduce (lines, times, paths) to (units, 1, times, the observable's axes...)."""
    times = lines.shape[1]
    shape = (len(sizes), 1, times, *indexed.shape)
    if indexed.average is None:
        own = unit_averages(lines, sizes, spread)
        mean = np.moveaxis(own.mean, 1, -1).reshape(shape)
        return Averages(
            mean, None if own.spread is None else np.moveaxis(own.spread, 1, -1).reshape(shape)
        )
    means, squares = zip(
        *(
            indexed.average(lines[:, time, end - size : end], spread)
            for size, end in zip(sizes, np.cumsum(sizes), strict=True)
            for time in range(times)
        ),
        strict=True,
    )
    return Averages(np.reshape(means, shape), np.reshape(squares, shape) if spread else None)
