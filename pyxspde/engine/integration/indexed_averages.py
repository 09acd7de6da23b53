"""Averaging an observable that has axes of its own."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyxspde.engine.backends.numpy_backend import unit_averages
from pyxspde.kernels.program import Averages
from pyxspde.problem.indexed import Indexed


def indexed_averages(
    indexed: Indexed, lines: np.ndarray, sizes: np.ndarray, spread: bool
) -> Averages:
    """Reduce (lines, times, paths) to (units, 1, times, the observable's axes...)."""
    times = lines.shape[1]
    if indexed.average is None:
        return along_axes(indexed, unit_averages(lines, sizes, spread))
    by_unit = [
        lines[:, time, end - size : end]
        for size, end in zip(sizes, np.cumsum(sizes), strict=True)
        for time in range(times)
    ]
    return averages_of_units(indexed, by_unit, times, spread)


def along_axes(indexed: Indexed, own: Averages) -> Averages:
    """Turn the averages (units, lines, times) into points of the observable's axes."""

    def turned(values: np.ndarray) -> np.ndarray:
        return np.moveaxis(values, 1, -1).reshape(len(values), 1, values.shape[2], *indexed.shape)

    return Averages(turned(own.mean), None if own.spread is None else turned(own.spread))


def averages_of_units(indexed: Indexed, lines: Sequence[Any], times: int, spread: bool) -> Averages:
    """Apply an observable's own average to the lines of each unit, at each of its times."""
    assert indexed.average is not None
    means, squares = zip(*(indexed.average(own, spread) for own in lines), strict=True)
    shape = (-1, 1, times, *indexed.shape)
    return Averages(np.reshape(means, shape), np.reshape(squares, shape) if spread else None)
