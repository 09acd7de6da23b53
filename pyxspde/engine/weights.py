"""Weighted paths and breeding. The log-weight Ω is the last field cell."""

import math

import numpy as np


def relative_weights(log_weights: np.ndarray) -> np.ndarray:
    """Return exp(Ω) / mean(exp(Ω)) over one sub-ensemble, as a vector."""
    log_weights = log_weights.ravel()
    weights = np.exp(log_weights - log_weights.real.max())
    return weights / weights.mean()


def breed(state: list[np.ndarray], cell: int, threshold: float) -> tuple[list[np.ndarray], float]:
    """Replace light paths by copies of heavy ones; return the state and the fraction replaced.

    While the smallest weight exp(Re Ω) is below ``threshold`` times the mean, that path becomes a
    copy of the heaviest, and ln 2 is taken from the log-weight of both.
    """
    log_weights = state[cell].ravel().copy()
    weights = np.exp(log_weights.real - log_weights.real.max())
    parents = np.arange(len(weights))
    replaced = 0
    while weights[lightest := weights.argmin()] < threshold * weights.mean():
        heaviest = weights.argmax()
        if weights[heaviest] / 2 <= weights[lightest]:
            break
        pair = [lightest, heaviest]
        parents[lightest] = parents[heaviest]
        weights[pair] = weights[heaviest] / 2
        log_weights[pair] = log_weights[heaviest] - math.log(2)
        replaced += 1
    if not replaced:
        return state, 0.0
    bred = [values[..., parents] for values in state]
    bred[cell] = log_weights.reshape(state[cell].shape)
    return bred, replaced / len(weights)
