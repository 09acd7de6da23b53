"""Breeding of weighted paths. The log-weight Ω is the last field cell."""

import math
from collections.abc import Sequence

import numpy as np

from pyxspde.engine.integration.monitors.monitor import Monitor, Visit
from pyxspde.engine.preparation.compilation import CompiledStage


class Breeding(Monitor):
    """Breeds after every step, and tells observables the fraction replaced as ``p.breedw``."""

    @staticmethod
    def is_needed(compiled: CompiledStage) -> bool:
        return compiled.stage.setup.is_weighted

    def next_stop(self, step: int) -> int | None:
        return step

    def visit(self, visit: Visit) -> None:
        setup, replaced = self.setup, 0.0
        if visit.step:
            seed = (*self.stage.seeds, int(self.task.starts[0]), visit.step)
            threshold = setup.parameters["thresholdw"]
            visit.state, replaced = breed(visit.state, len(setup.fields) - 1, threshold, seed)
        visit.names["breedw"] = replaced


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
