"""Counting, accumulating and smoothing, as scripts do with the results of a simulation."""

import numpy as np

from pyxspde.matlab.runtime.registry import builtin
from pyxspde.matlab.runtime.shaping import axis_of, requested_shape, with_axis
from pyxspde.matlab.runtime.values import (
    MatlabError,
    MatlabValue,
    concrete,
    count_of,
    elements,
    simplest,
    whole,
    wholes,
)


@builtin
def histc(value: MatlabValue, edges: MatlabValue) -> MatlabValue:
    """Count the values in each [edge, next edge). The last count is of those on the last edge."""
    limits, axis = elements(edges), axis_of(value, None)

    def counts(x: np.ndarray) -> np.ndarray:
        inside = x[(x >= limits[0]) & (x <= limits[-1])]
        return np.bincount(np.searchsorted(limits, inside, "right") - 1, minlength=limits.size)

    if count_of(value) == 1:
        return simplest(counts(elements(value)).reshape(concrete(edges).shape))
    return simplest(np.apply_along_axis(counts, axis, concrete(value)))


@builtin
def accumarray(
    subscripts: MatlabValue, value: MatlabValue, size: MatlabValue = None
) -> MatlabValue:
    """Add each value to the element that its row of subscripts names."""
    places = np.reshape(wholes(subscripts), concrete(subscripts).shape, order="F") - 1
    if (places < 0).any():
        raise MatlabError("the subscripts of accumarray must be 1 or more.")
    lengths = size if size is not None and count_of(size) else places.max(axis=0) + 1.0
    shape, addends = requested_shape([lengths, 1]), elements(value)
    total = np.zeros(shape, addends.dtype)
    np.add.at(total.reshape(-1) if places.shape[1] == 1 else total, tuple(places.T), addends)
    return simplest(total)


@builtin
def movmean(value: MatlabValue, width: MatlabValue, dim: MatlabValue = None) -> MatlabValue:
    """Average over a centred window, which shrinks at the ends."""
    axis, count = axis_of(value, dim), whole(width)
    if count < 1:
        raise MatlabError("the window of movmean must hold 1 point or more.")
    x = np.moveaxis(with_axis(concrete(value), axis), axis, 0)
    means = [x[max(k - count // 2, 0) : k + (count + 1) // 2].mean(axis=0) for k in range(len(x))]
    return simplest(np.moveaxis(np.reshape(means, x.shape), 0, axis))
