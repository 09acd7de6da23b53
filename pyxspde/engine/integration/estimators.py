"""From the values of an observable on each path to its mean, density or scatter."""

import numpy as np

from pyxspde.engine.backends.numpy_backend import unit_averages
from pyxspde.engine.integration.indexed_averages import indexed_averages
from pyxspde.engine.integration.routines.histogram import count_in_bins
from pyxspde.kernels.program import Averages
from pyxspde.problem.indexed import indexed_of
from pyxspde.problem.setup import Observable


def estimate_by_unit(
    observable: Observable,
    lines: np.ndarray,
    weights: np.ndarray | None,
    sizes: np.ndarray,
    spread: bool,
) -> Averages:
    """Reduce (lines, times, sites..., paths) over each unit, as the observable asks.

    ``weights`` is (times, paths).
    """
    if indexed := indexed_of(observable):
        return indexed_averages(indexed, lines, sizes, spread)
    if observable.bin_edges:
        return Averages(_densities(observable, lines.real, weights, sizes))
    if weights is not None:
        lines = lines * np.expand_dims(weights, tuple(range(1, lines.ndim - 2)))
    if not observable.scatters:
        own = unit_averages(lines, sizes, spread)
        return Averages(own.mean[:, :, 0], None if own.spread is None else own.spread[:, :, 0])
    firsts = (np.cumsum(sizes) - sizes)[:, np.newaxis] + np.arange(observable.scatters)
    shown = np.moveaxis(lines.take(firsts, axis=-1, mode="clip"), (-2, -1), (0, 2))
    return Averages(shown.reshape(len(sizes), -1, *lines.shape[1:-1]))


def _densities(
    observable: Observable, lines: np.ndarray, weights: np.ndarray | None, sizes: np.ndarray
) -> np.ndarray:
    """Return the share of a unit's paths in each bin [lower, upper), over the bin's area."""
    by_site = lines.reshape(*lines.shape[:2], -1, lines.shape[-1])
    real = None if weights is None else weights.real
    counts = count_in_bins(by_site, observable.bin_edges, sizes, real)
    areas = observable.bin_areas
    densities = counts / (sizes.reshape(-1, 1, 1, 1) * areas.ravel())
    return densities.reshape(len(sizes), 1, *lines.shape[1:-1], *areas.shape)


def relative_weights(log_weights: np.ndarray, sub_ensembles: int) -> np.ndarray:
    """Return exp(Ω) / mean(exp(Ω)) within each sub-ensemble, as (times, paths)."""
    log_weights = log_weights.reshape(len(log_weights), sub_ensembles, -1)
    weights = log_weights - log_weights.real.max(axis=-1, keepdims=True)
    np.exp(weights, out=weights)
    weights *= 1 / weights.mean(axis=-1, keepdims=True)
    return weights.reshape(len(weights), -1)
