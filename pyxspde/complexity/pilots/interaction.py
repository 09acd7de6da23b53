"""Whether paths interact through means, so that large sub-ensembles have a limit."""

import enum
import itertools
from collections.abc import Callable, Iterator

import numpy as np

from pyxspde.engine.preparation.ensemble import Ensemble
from pyxspde.engine.preparation.thread_warnings import filtered
from pyxspde.errors import InputError

# The fewest paths of a trial: enough for a variance or a median.
_TRIAL_PATHS = 8
# The effect of doubling the paths halves each time for a mean with N - 1 in it, and doubles for a
# sum. This factor lies between.
_LEAST_FALL = 0.8
_ROUNDING = 1e-10
# Parts of the range at which callbacks are tried, since a coupling may be switched on late.
_TRIAL_TIMES = (0.0, 0.4, 0.8)


class Interaction(enum.Enum):
    """How paths depend on each other. The values finish a sentence of the plan's notes."""

    MEAN_FIELD = "they interact through means"
    STATEFUL = "a callback keeps state or draws its own random numbers"
    TIED_TO_SIZE = "a callback is written for one number of paths"
    AMBIGUOUS = "a callback reduces a whole array, which may or may not be meant to mix paths"


def find_interaction(prepare: Callable[[int], Ensemble], example: Ensemble) -> Interaction:
    """Classify by trial: copies of all paths leave a mean over them as it is, but not a sum.

    ``prepare`` makes the problem ready for sub-ensembles of a size, and ``example`` has the user's.
    """
    if example.is_stateful:
        return Interaction.STATEFUL
    paths = max(example.sampling.paths, _TRIAL_PATHS)
    try:
        with filtered("ignore"):
            ensembles = [prepare(copies * paths) for copies in (1, 2, 4)]
            results = [list(_results(ensemble, paths)) for ensemble in ensembles]
            if example.sampling.paths == 1 and _mixes_elements_alike(ensembles[0], paths):
                return Interaction.AMBIGUOUS
    except InputError:
        return Interaction.TIED_TO_SIZE
    for once, twice, four_times in zip(*results, strict=True):
        if _change(twice, four_times) > _LEAST_FALL * _change(once, twice):
            return Interaction.TIED_TO_SIZE
    return Interaction.MEAN_FIELD


def _results(
    ensemble: Ensemble, paths: int, vary: Callable[[np.ndarray], np.ndarray] = np.asarray
) -> Iterator[np.ndarray]:
    """Yield the steps and observables of some random paths, among as many copies as fit."""
    size = ensemble.sampling.paths
    for stage in ensemble.prepared:
        found, generator = stage.traceability, np.random.default_rng(3)
        for part in found.parts[1:]:
            shapes = [(*values.shape[:-1], paths) for values in part.inputs]
            inputs = [
                np.tile(vary(values[..., :1] + generator.random(shape)), size // paths)
                for values, shape in zip(part.inputs, shapes, strict=True)
            ]
            for share in _TRIAL_TIMES:
                t = float(np.quantile(stage.setup.times(), share))
                for result in part.function([x.copy() for x in inputs], t, size):
                    yield np.array(result[..., :paths])


def _mixes_elements_alike(ensemble: Ensemble, paths: int) -> bool:
    """Say whether the first path feels the others, but not the order of their elements.

    So it is with ``np.mean(a)``, which in a program for one path is a mean over its components.
    """

    def moved(values: np.ndarray) -> np.ndarray:
        return np.concatenate([values[..., :1], 1 + values[..., 1:] / 2], axis=-1)

    def reordered(values: np.ndarray) -> np.ndarray:
        rows = values.reshape(-1, paths)
        return np.hstack([rows[:, :1], np.roll(rows[:, 1:], 1, axis=0)]).reshape(values.shape)

    def is_felt(vary: Callable[[np.ndarray], np.ndarray]) -> bool:
        pairs = zip(_results(ensemble, paths), _results(ensemble, paths, vary), strict=True)
        return any(_change(first[..., 0], second[..., 0]) for first, second in pairs)

    specs = itertools.chain(*(stage.probes[0].specs for stage in ensemble.prepared))
    return any(spec.size > 1 for spec in specs) and is_felt(moved) and not is_felt(reordered)


def _change(first: np.ndarray, second: np.ndarray) -> float:
    """Return the largest finite difference, or 0 if it is rounding."""
    changes = np.abs(first - second)
    change, size = (np.max(x, where=np.isfinite(x), initial=0) for x in (changes, np.abs(first)))
    return float(change) if change > _ROUNDING * size else 0.0
