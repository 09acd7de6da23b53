"""Whether paths interact through means, so that large sub-ensembles have a limit."""

import enum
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
# For a mean, that effect is also at most this over N of the effect of moving the other paths.
_MOST_SHARE = 4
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

    ``prepare`` makes the problem ready for sub-ensembles of a size, with steps so short that a step
    is linear in the rates. ``example`` has the user's size.
    """
    if example.is_stateful:
        return Interaction.STATEFUL
    paths = max(example.sampling.paths, _TRIAL_PATHS)
    try:
        with filtered("ignore"):
            ensembles = [prepare(copies * paths) for copies in (1, 2, 4)]
            results = [list(_results(ensemble, paths)) for ensemble in ensembles]
            moved = list(_results(ensembles[0], paths, _others_moved))
            reordered = list(_results(ensembles[0], paths, _others_reordered))
    except InputError:
        return Interaction.TIED_TO_SIZE
    effects, effects_of_order = (
        [_change(a[..., 0], b[..., 0]) for a, b in zip(results[0], varied, strict=True)]
        for varied in (moved, reordered)
    )
    # In a program for one path, np.mean(a) is a mean over components, and ignores their order.
    has_elements = any(x.size > 1 for stage in example.prepared for x in stage.probes[0].specs)
    if example.sampling.paths == 1 and has_elements and any(effects) and not any(effects_of_order):
        return Interaction.AMBIGUOUS
    for once, twice, four_times, effect in zip(*results, effects, strict=True):
        change = _change(once, twice)
        is_small = _change(once[..., 0], twice[..., 0]) <= _MOST_SHARE / paths * effect
        if not is_small or _change(twice, four_times) > _LEAST_FALL * change:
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


def _others_moved(values: np.ndarray) -> np.ndarray:
    return np.concatenate([values[..., :1], 1 + 2 * values[..., 1:]], axis=-1)


def _others_reordered(values: np.ndarray) -> np.ndarray:
    """Roll the components and sites of all paths but the first."""
    rows = values.reshape(-1, values.shape[-1])
    return np.hstack([rows[:, :1], np.roll(rows[:, 1:], 1, axis=0)]).reshape(values.shape)


def _change(first: np.ndarray, second: np.ndarray) -> float:
    """Return the largest finite difference, or 0 if it is rounding."""
    changes = np.abs(first - second)
    change, size = (np.max(x, where=np.isfinite(x), initial=0) for x in (changes, np.abs(first)))
    return float(change) if change > _ROUNDING * size else 0.0
