"""Filters on bounded axes as Fourier transforms of the field and its mirror images.

`mode_filter` is quicker, but takes only fixed multipliers that act on each component alone.
"""

from collections.abc import Callable, Sequence

import numpy as np

from pyxspde.kernels.arrays import Array, Basis, fourier
from pyxspde.lattice.frame import vector_at

# The sign of each stretch of one period, which runs to and fro along the axis.
_SIGNS = {"DD": (1, -1), "NN": (1, 1), "DN": (1, 1, -1, -1), "ND": (1, -1, -1, 1)}


def filtered_by_reflection(
    values: Array,
    bases: Sequence[Basis],
    multiplier: Array,
    multiply: Callable[[Array, Array], Array],
) -> Array:
    """Return the complex field whose modes are ``multiply(multiplier, modes of values)``.

    The modes, and the Dirichlet ends, are those of `mode_filter`.
    """
    by_position = dict(enumerate(bases, start=-1 - len(bases)))
    sites = {n: values.shape[n] for n, basis in by_position.items() if basis in _SIGNS}
    for position, count in sites.items():
        source, sign, mode = _one_period(by_position[position], count - 1)
        values = np.take(values, source, axis=position)
        if "D" in by_position[position]:
            sign = vector_at(sign, position)
            values = np.where(sign == 0, 0.0, values) * sign
        if multiplier.shape[position] > 1:
            multiplier = np.take(multiplier, mode, axis=position)
    axes = [position for position, basis in by_position.items() if basis != "skip"]
    values = fourier(multiply(multiplier, fourier(values, axes)), axes, inverse=True)
    for position, count in sites.items():
        values = np.take(values, np.arange(count), axis=position)
    return values


def _one_period(basis: Basis, last: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the site and the sign at each place of the period, and the mode of each wave."""
    sign = np.repeat(np.array(_SIGNS[basis], float), last)
    place = np.arange(len(sign))
    source = last - np.abs(place % (2 * last) - last)
    for end, kind in zip((0, last), basis, strict=True):
        sign[(source == end) & (kind == "D")] = 0
    waves = np.minimum(place, len(place) - place)
    return source, sign, {"DN": (waves + 1) // 2, "ND": waves // 2}.get(basis, waves)
