"""From the values of an observable on each path to its mean, density or scatter."""

import math

import numpy as np

from pyxspde.engine.backends.numpy_backend import unit_averages
from pyxspde.kernels.program import Averages
from pyxspde.problem.setup import Observable


def averaged(
    observable: Observable,
    lines: np.ndarray,
    weights: np.ndarray | None,
    sizes: np.ndarray,
    spread: bool,
) -> Averages:
    """Reduce (lines, sites..., paths) at one time over each unit, as the observable asks."""
    if observable.bin_edges:
        return Averages(_densities(observable, lines.real, weights, sizes))
    if weights is not None:
        lines = lines * weights
    if not observable.scatters:
        return unit_averages(lines, sizes, spread)
    firsts = (np.cumsum(sizes) - sizes)[:, np.newaxis] + np.arange(observable.scatters)
    shown = np.moveaxis(lines.take(firsts, axis=-1, mode="clip"), (-2, -1), (0, 2))
    return Averages(shown.reshape(len(sizes), -1, 1, *lines.shape[1:-1]))


def _densities(
    observable: Observable, lines: np.ndarray, weights: np.ndarray | None, sizes: np.ndarray
) -> np.ndarray:
    """Return the share of a unit's paths in each bin [lower, upper), over the bin's area."""
    sites = lines.shape[1:-1]
    units = np.repeat(np.arange(len(sizes)), sizes)
    slot = units * math.prod(sites) + np.arange(math.prod(sites)).reshape(*sites, 1)
    inside = np.ones(slot.shape, dtype=bool)
    for values, edges in zip(lines, observable.bin_edges, strict=False):
        index = np.searchsorted(edges, values, side="right") - 1
        inside &= (index >= 0) & (index < len(edges) - 1)
        slot = slot * (len(edges) - 1) + index
    areas = observable.bin_areas
    shape = (len(sizes), 1, 1, *sites, *areas.shape)
    own = None if weights is None else np.broadcast_to(weights.real, slot.shape)[inside]
    counts = np.bincount(slot[inside], own, math.prod(shape)).reshape(shape)
    densities = counts / (sizes.reshape(-1, *[1] * (len(shape) - 1)) * areas)
    # A NaN falls in no bin, and must not pass for a path that is merely outside them all.
    is_nan = np.isnan(lines[: areas.ndim]).any(axis=0)
    has_nan = np.logical_or.reduceat(is_nan, np.cumsum(sizes) - sizes, axis=-1)
    densities[:, 0, 0][np.moveaxis(has_nan, -1, 0)] = np.nan
    return densities


def relative_weights(log_weights: np.ndarray) -> np.ndarray:
    """Return exp(Ω) / mean(exp(Ω)) over one sub-ensemble, as a vector."""
    log_weights = log_weights.ravel()
    weights = np.exp(log_weights - log_weights.real.max())
    return weights / weights.mean()
