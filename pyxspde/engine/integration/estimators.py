"""Observables that need each path's own values: densities, scatters and spectra."""

import math
from collections.abc import Sequence

import numpy as np

from pyxspde.engine.backends.numpy_backend import unit_averages
from pyxspde.kernels.program import Averages
from pyxspde.problem.setup import Observable, Setup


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


def spectrum(samples: Sequence[np.ndarray], setup: Setup) -> np.ndarray:
    """Return s/√(2π) Σ a_j exp(iωjs) at the set-up's frequencies, along a new first axis.

    The samples are s apart and fill one period of the lowest frequency.
    """
    import scipy.fft

    period = setup.points * setup.dt
    harmonics = (np.arange(setup.points) - setup.points // 2) % len(samples)
    return scipy.fft.ifft(np.stack(samples), axis=0)[harmonics] * (period / math.sqrt(2 * math.pi))
