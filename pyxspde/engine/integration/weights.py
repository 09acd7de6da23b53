"""Weighted paths and breeding. The log-weight Ω is the last field cell."""

import math
from collections.abc import Sequence

import numpy as np


def relative_weights(log_weights: np.ndarray) -> np.ndarray:
    """Return exp(Ω) / mean(exp(Ω)) over one sub-ensemble, as a vector."""
    log_weights = log_weights.ravel()
    weights = np.exp(log_weights - log_weights.real.max())
    return weights / weights.mean()


def breed(
    state: list[np.ndarray], cell: int, threshold: float, seed: Sequence[int]
) -> tuple[list[np.ndarray], float]:
    """Replace light paths by copies of heavy ones; return the state and the fraction replaced.

    While the smallest weight w = exp(Re Ω) is below ``threshold`` times the mean, that path becomes
    a copy of the heaviest, and ln 2 is taken from the log-weight of both. Always dropping w would
    bias the averages, so with probability w/W the light path instead stays and takes the weight W,
    which is twice the limit or half the heaviest, whichever is less.
    """
    log_weights = state[cell].ravel().copy()
    weights = np.exp(log_weights.real - log_weights.real.max())
    if not weights.min() < threshold * weights.mean():
        return state, 0.0
    generator = np.random.default_rng(list(seed))
    parents = np.arange(len(weights))
    replaced = 0
    while weights[lightest := weights.argmin()] < (limit := threshold * weights.mean()):
        heaviest = weights.argmax()
        raised = min(2 * limit, weights[heaviest] / 2)
        if raised <= weights[lightest]:
            break
        if generator.random() * raised < weights[lightest]:
            log_weights[lightest] += math.log(raised / weights[lightest])
            weights[lightest] = raised
            continue
        pair = [lightest, heaviest]
        parents[lightest] = parents[heaviest]
        weights[pair] = weights[heaviest] / 2
        log_weights[pair] = log_weights[heaviest] - math.log(2)
        replaced += 1
    bred = [values[..., parents] for values in state]
    bred[cell] = log_weights.reshape(state[cell].shape)
    return bred, replaced / len(weights)
