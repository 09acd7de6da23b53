"""The first state of a stage: an initial state, or a gate on the state before."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyxspde.errors import InputError
from pyxspde.kernels.arrays import Array
from pyxspde.kernels.tracing import current_trace, traceable
from pyxspde.kernels.tracing.matrix_products import matrix_product
from pyxspde.quantum.products import tidy

# Departures from a Hermitian, positive matrix up to this relative size are put down to rounding.
_ROUNDING = 1e-8


def initial_parameters(state: np.ndarray, is_mixed: bool) -> dict[str, Any]:
    """Return ``initial`` and ``inrandoms``. Each trajectory draws an eigenstate of a mixture."""
    if not state.any():
        raise InputError("initial is zero, so it cannot be normalised.")
    if state.ndim == 2 and abs(state - state.conj().T).max() > _ROUNDING * abs(state).max():
        raise InputError("initial is a matrix, but not a Hermitian one, so it is no state.")
    if state.ndim == 1:
        state = state / abs(state).max()
        state = np.outer(state, state.conj()) if is_mixed else state
        return {"initial": partial(_fixed, state[..., np.newaxis]), "inrandoms": 0}
    is_diagonal = np.count_nonzero(state) == np.count_nonzero(state.diagonal())
    if is_diagonal:
        weights, vectors = state.diagonal().real, sp.eye_array(len(state), format="csc")
    else:
        weights, vectors = (np.linalg.eigvalsh(state), None) if is_mixed else np.linalg.eigh(state)
    if weights.min() < -_ROUNDING * abs(weights).max():
        raise InputError(
            f"initial has the negative eigenvalue {weights.min():.3g}: it is no state."
        )
    if is_mixed:
        return {"initial": partial(_fixed, state[..., np.newaxis]), "inrandoms": 0}
    (kept,) = np.nonzero(weights > np.finfo(float).eps * len(weights) * weights.max())
    edges = np.cumsum(weights[kept])[:-1] / weights[kept].sum()
    bounds = np.concatenate([[-1], edges, [2]])[:, np.newaxis]
    return {"initial": partial(_drawn, tidy(vectors[:, kept]), bounds), "inrandoms": 1}


def as_density_matrix(state: Array, *others: Any) -> Array:
    """Return ρ, or the projector on the ψ of a stage of trajectories."""
    return state if state.ndim == 3 else state[:, np.newaxis] * np.conj(state)


vars(as_density_matrix)["is_default"] = True


def gate(matrix: sp.csr_array, is_mixed: bool, state: Array, v: Array, p: Any) -> Array:
    """Return Uψ or UρU†."""
    moved = matrix_product(matrix, as_density_matrix(state) if is_mixed else state)
    return matrix_product(matrix.conj(), moved, 1) if moved.ndim == 3 else moved


def from_function(function: Callable, size: int, is_mixed: bool, v: Array, p: Any) -> Array:
    """Call ``initial(v, p)``. A density matrix starts as the projector on a wave function."""
    value = (traceable(function) if current_trace() else function)(v, p)
    if isinstance(value, list | tuple):
        if is_mixed and isinstance(value[0], list | tuple):
            return value
        value = np.stack(np.broadcast_arrays(*value))
    if np.shape(value)[:1] != (size,):
        raise InputError(f"It returned the shape {np.shape(value)}, but there are {size} states.")
    value = (value[:, np.newaxis] if value.ndim == 1 else value) + 0j
    if not is_mixed or value.ndim == 3:
        return value
    if value.shape[1] == size != p._paths:
        return value[..., np.newaxis]
    return value[:, np.newaxis] * np.conj(value)


def _fixed(state: np.ndarray, v: Array, p: Any) -> np.ndarray:
    return state


def _drawn(vectors: sp.csr_array, bounds: np.ndarray, v: Array, p: Any) -> Array:
    from scipy.special import ndtr

    uniform = ndtr(v[0])
    return matrix_product(vectors, 1.0 * ((bounds[:-1] <= uniform) & (uniform < bounds[1:]))) + 0j
