"""Finding by trial whether an untraced part's result for one path depends on the other paths."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from pyxspde.engine.preparation.probe import Part
from pyxspde.engine.preparation.thread_warnings import filtered
from pyxspde.problem.callbacks import CallbackError

# Paths may interact only once the fields have grown, shrunk or changed sign.
_TRIAL_SCALES = (1.0, 30.0, -30.0, 1e-3, 1e4)


def ignores_other_paths(part: Part, times: Sequence[float], cells: int, paths: int) -> bool:
    """Try a part at some times, and with its first ``cells`` inputs, the fields, at other sizes."""
    if not all(_is_unmoved_by_others(part, part.inputs, t, paths) for t in times):
        return False
    generator = np.random.default_rng(2)
    for scale in _TRIAL_SCALES if cells and (part.obstacle or not part.takes_any_paths) else ():
        state = [scale * (a + generator.random(a.shape)) for a in part.inputs[:cells]]
        # A callback may rightly refuse fields that the run never reaches.
        with suppress(CallbackError), filtered("ignore"):
            if not _is_unmoved_by_others(part, state + part.inputs[cells:], times[-1], paths):
                return False
    return True


def _is_unmoved_by_others(part: Part, inputs: list[np.ndarray], t: float, paths: int) -> bool:
    """Move the first path to the last place among changed companions, and compare."""
    generator = np.random.default_rng(1)
    mixed = [values * generator.uniform(0.5, 1, values.shape) for values in inputs]
    for changed, values in zip(mixed, inputs, strict=True):
        changed[..., -1] = values[..., 0]
    results = (part.function(arrays, t, paths) for arrays in (inputs, mixed))
    for alone, moved in zip(*results, strict=True):
        slack = 1e-10 * np.max(np.abs(alone), where=np.isfinite(alone), initial=0)
        if not np.allclose(alone[..., 0], moved[..., -1], 0, slack, equal_nan=True):
            return False
    return True
