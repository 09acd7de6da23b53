"""Between Wiener increments, as users see them, and the unit normals of a stage."""

import math
from typing import Any

import numpy as np

from pyxspde.engine import limits
from pyxspde.errors import InputError
from pyxspde.kernels.program import Noise
from pyxspde.problem.setup import Setup


def increments_of(setup: Setup, noise: Noise, step_size: float) -> np.ndarray:
    """Return dW = √(h/dv) × the unit normals, as (noises, steps, space..., paths)."""
    shape = _shape(setup, noise.layout.steps)
    remedy = "Reduce ensembles, points or steps."
    limits.require_memory(16 * math.prod(shape), f"Increments of the shape {shape}", remedy)
    normals, _ = noise.steps(np.arange(shape[-1]), 0, shape[1])
    rows = [own.reshape(shape[1], -1, *shape[2:]) for own in normals[: len(setup.noises.gaussian)]]
    return np.moveaxis(np.concatenate(rows, axis=1), 1, 0) * _deviation(setup, step_size)


def normals_from(given: Any, setup: Setup, steps: int, step_size: float) -> list[np.ndarray]:
    """Check the parameter ``increments``, and return unit normals for each Gaussian cell."""
    shape = _shape(setup, steps)
    if setup.sampling.kind == "sobol":
        raise InputError("increments replaces the random numbers, so sampling cannot be 'sobol'.")
    if isinstance(given, range):
        raise InputError(f"increments must be an array of the shape {shape}.")
    try:
        increments = np.asarray(given)
    except ValueError:
        raise InputError(f"increments must be an array of the shape {shape}.") from None
    if increments.dtype.kind not in "biuf":
        raise InputError(f"increments must be real numbers, not of the type {increments.dtype}.")
    if increments.shape != shape:
        hint = " With checks, the finest run takes twice the steps." * setup.sampling.checks
        raise InputError(
            f"increments has the shape {increments.shape}, but {shape} is needed: (noises, steps, "
            f"{'space..., ' * bool(setup.space_dims)}paths).{hint}"
        )
    if not np.isfinite(increments).all():
        raise InputError("increments holds a number that is not finite.")
    unit = np.moveaxis(increments / _deviation(setup, step_size), 1, 0)
    cells = setup.noises.gaussian
    by_cell = np.split(unit, np.cumsum([cell.rows for cell in cells])[:-1], axis=1)
    return [
        own.reshape(steps, *cell.spec.shape(shape[-1]))
        for own, cell in zip(by_cell, cells, strict=True)
    ]


def _shape(setup: Setup, steps: int) -> tuple[int, ...]:
    cells, sampling = setup.noises.gaussian, setup.sampling
    if not cells:
        raise InputError("Increments are those of the Gaussian noises, but noises is 0.")
    if len({cell.grid.sites for cell in cells}) > 1:
        raise InputError("Increments are one array, so all noise cells must be on one lattice.")
    rows = sum(cell.rows for cell in cells)
    return (rows, steps, *cells[0].grid.sites, sampling.paths * sampling.sub_ensembles)


def _deviation(setup: Setup, step_size: float) -> float:
    return math.sqrt(step_size / setup.noises.gaussian[0].grid.dv)
