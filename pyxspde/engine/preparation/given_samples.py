"""Initial fields that the user supplies as data, which may repeat or omit randomness.

A run that goes on from the end of another, with the same seed, would give each path the same noise
again. So the last values of recent runs are remembered, and such a run gets another seed.
"""

import hashlib
import warnings
from collections import deque
from typing import NamedTuple

import numpy as np

from pyxspde.engine.preparation.stage import PreparedStage
from pyxspde.errors import PyxspdeWarning
from pyxspde.problem.callbacks import CallbackError
from pyxspde.results.result import Result

# Runs that are remembered, and the paths and values kept of each: some megabytes in all.
_RUNS, _PATHS, _VALUES = 64, 16, 1 << 12


class _RunEnd(NamedTuple):
    """Last values of a run, with its seed and those of the runs that it went on from."""

    values: np.ndarray
    seeds: frozenset[int]


_ends: deque[_RunEnd] = deque(maxlen=_RUNS)


def remember_end(result: Result) -> None:
    """Keep some last values of a noisy run's paths, if the result shows any single path."""
    if (
        not any(stage.calculus or stage.parameters["jumps"] for stage in result.stages)
        or result.partial
    ):
        return
    histories = _histories(result, len(result.stages) - 1)
    moving = [last[last != before] for _, before, last in histories]
    values = _generic(np.concatenate([[], *moving]))
    if values.size:
        parent = _ended_with(np.concatenate([[], *(h[0] for h in _histories(result, 0))]))
        seed = result.stages[0].parameters["seed"]
        _ends.append(_RunEnd(np.unique(values), (parent.seeds if parent else frozenset()) | {seed}))


def seed_to_go_on(stage: PreparedStage) -> int | None:
    """Return a new seed, if the first stage starts where a run that used its own seed ended."""
    sampling = stage.setup.sampling
    is_single = sampling.paths * sampling.sub_ensembles == 1
    if not _ends or (stage.traceability.can_regroup and not is_single) or not stage.reads_noise:
        return None
    fields = _given_fields(stage)
    if not (is_single or _samples(fields)):
        return None
    values = np.concatenate([[], *(_real_numbers(a[..., :_PATHS]) for a in fields)])
    parent = _ended_with(values)
    if parent is None or sampling.seed not in parent.seeds:
        return None
    digest = hashlib.blake2b(repr(sorted(parent.seeds)).encode(), digest_size=6).digest()
    return int.from_bytes(digest)


def review_samples(stage: PreparedStage) -> list[str]:
    """Return notes on a start that differs from path to path without using its randoms."""
    sampling = stage.setup.sampling
    if stage.traceability.can_regroup or not (samples := _samples(_given_fields(stage))):
        return []
    notes = []
    if stage.reads_noise:
        notes.append(
            "initial gives each path a value of its own. If those came from an earlier run, this "
            "one needs another seed, or each path gets the same noise again."
        )
    # A sorted list is a deliberate grid of starting points, and not a random sample.
    is_sorted = all(
        np.all(np.diff(row) >= 0) or np.all(np.diff(row) <= 0) for row in np.concatenate(samples)
    )
    if sampling.sub_ensembles > 1:
        reuse = (
            f"Every sub-ensemble starts from the same {sampling.paths} values that initial gives, "
            "so the sampling error leaves out theirs. Draw them from initial's first argument, or "
            "use one sub-ensemble."
        )
        notes.append(reuse)
        if not is_sorted:
            warnings.warn(reuse, PyxspdeWarning, stacklevel=2)
    return notes


def _given_fields(stage: PreparedStage) -> list[np.ndarray]:
    """Return the first fields that do not come from random numbers."""
    if stage.traceability.start.is_stateful or stage.setup.backward_cells:
        return []
    model, layout, paths = stage.models[0], stage.layout, stage.probes[0].paths
    normals = [np.full(spec.shape(paths), 1e-200) for spec in layout.initial_normals]
    uniforms = [np.full(spec.shape(paths), 0.5) for spec in layout.initial_uniforms]
    try:
        return model.layout.split(model.initial([], normals, uniforms, paths))["fields"]
    except CallbackError:  # It may need randoms that differ, and then it has no given fields.
        return []


def _samples(fields: list[np.ndarray]) -> list[np.ndarray]:
    """Return the real rows, as (rows, paths), that are not the same for all paths."""
    parts = [part.reshape(-1, part.shape[-1]) for a in fields for part in (a.real, a.imag)]
    varying = [part[np.ptp(part, axis=-1) > 0] for part in parts]
    return [rows for rows in varying if len(rows)]


def _histories(result: Result, stage: int) -> list[list[np.ndarray]]:
    """Return, for each array that shows single paths, its first, last but one and last values."""
    record = result.stages[stage]
    time_axis = -1 - record.parameters["dimensions"]
    if record.raw:
        arrays = [np.moveaxis(cell[..., :_PATHS], time_axis, 0) for cell in record.raw[0]]
    elif result.paths == 1:
        arrays = [np.moveaxis(o.mean, 1, 0) for o in result.outputs if o.stage == stage]
    else:
        return []
    return [[_real_numbers(a[n]) for n in (0, -2, -1)] for a in arrays if len(a) > 1]


def _real_numbers(values: np.ndarray) -> np.ndarray:
    values = np.asarray(values.flat[:_VALUES])
    return np.concatenate([values.real, values.imag])


def _generic(values: np.ndarray) -> np.ndarray:
    """Leave out round numbers, such as 0 or 3, which any two runs may share."""
    return values[np.isfinite(values) & (np.round(values, 6) != values)]


def _ended_with(values: np.ndarray) -> _RunEnd | None:
    values = _generic(values)
    return next((end for end in reversed(tuple(_ends)) if np.isin(values, end.values).any()), None)
