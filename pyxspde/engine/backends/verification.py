"""Checking a compiled kernel against NumPy on a few steps, before it is trusted with a run."""

from collections.abc import Callable

import numpy as np

from pyxspde.kernels.program import Batch

# Far above the rounding of a few steps, and far below any error of the step that could matter.
_TOLERANCE = 1e-9
# A relative change of the state of some hundred roundings, to see how the steps magnify them.
_NUDGE = 1e-13
# How many times the effect of a nudge to the state is still put down to rounding.
_NUDGES_ALLOWED = 100
# Rounding within a step is measured on states this far apart: far enough to change the last digits
# of every term, and so near that the curvature of the step, its square, is itself rounding.
_ROUNDING_SPACING, _ROUNDING_TRIALS = 1e-8, 6
# A difference of some times the measured rounding is put down to it, but never one that could show.
_ROUNDINGS_ALLOWED, _MOST_ROUNDING = 10, 1e-4
# The square of a smaller value is finite.
_NEAR_OVERFLOW = 1e150


def agrees(
    compiled: Callable[[], Batch], reference: Callable[[], Batch], stops: list[int], tracks: int
) -> bool:
    """Say whether two ways to begin a batch give the same states and averages at some steps."""
    expected = _record(reference, stops, tracks)
    found = _record(compiled, stops, tracks)
    if _close(found, expected, [0.0] * len(expected)):
        return True
    # A value that is all cancellation, or an unstable step, magnifies rounding in both alike.
    slack = _sensitivity(_record(reference, stops, tracks, _NUDGE), expected)
    if _close(found, expected, slack):
        return True
    if [a.shape for a in found] != [a.shape for a in expected]:
        return False
    # A stiff step subtracts terms far larger than its result. Each side rounds those in its own
    # way, and no nudge to the state shows it, because the step damps the nudge.
    roundings = [_rounding(begin, stops, tracks) for begin in (reference, compiled)]
    slack = [
        least + min(_ROUNDINGS_ALLOWED * max(sizes), _MOST_ROUNDING * _largest(values))
        for least, values, *sizes in zip(slack, expected, *roundings, strict=True)
    ]
    return _close(found, expected, slack)


def gives_same_values(
    found: list[np.ndarray],
    function: Callable[[list[np.ndarray], float], list[np.ndarray]],
    inputs: list[np.ndarray],
    t: float,
) -> bool:
    """Say whether ``found`` is ``function(inputs, t)`` to rounding, wherever that is moderate."""
    expected = [np.array(values) for values in function(inputs, t)]
    # Near overflow, the order of operations decides which values are finite.
    masks = [np.abs(values) < _NEAR_OVERFLOW for values in expected]

    def moderate(arrays: list[np.ndarray]) -> list[np.ndarray]:
        return [np.where(mask, values, 0) for mask, values in zip(masks, arrays, strict=True)]

    found, expected = moderate(found), moderate(expected)
    if _close(found, expected, [0.0] * len(expected)):
        return True
    generator = np.random.default_rng(0)
    nudged = moderate(function([a + _NUDGE * _direction(a, generator) for a in inputs], t))
    return _close(found, expected, _sensitivity(nudged, expected))


def _sensitivity(nudged: list[np.ndarray], plain: list[np.ndarray]) -> list[float]:
    return [_NUDGES_ALLOWED * _largest(a - b) for a, b in zip(nudged, plain, strict=True)]


def _rounding(begin: Callable[[], Batch], stops: list[int], tracks: int) -> list[float]:
    """Return the rounding in each array of a record, from second differences along a line.

    They cancel whatever is smooth in the state, as a wrong formula is. The line lies to one side
    of the state itself, so that a wrong value at exactly that state is not taken for rounding.
    """
    records = [
        _record(begin, stops, tracks, n * _ROUNDING_SPACING) for n in range(1, _ROUNDING_TRIALS + 1)
    ]
    return [_largest(np.diff(arrays, 2, axis=0)) for arrays in zip(*records, strict=True)]


def _record(
    begin: Callable[[], Batch], stops: list[int], tracks: int, nudge: float = 0.0
) -> list[np.ndarray]:
    record, generator = [], np.random.default_rng(0)
    batch = begin()
    for visit, step in enumerate([*stops, 0]):
        if visit == len(stops):
            # The first state is often all zeros, so the observables also see the one reached.
            reached, batch = batch, begin()
            for track in range(tracks):
                batch.set_state(track, reached.state(track))
        if nudge:
            for track in range(tracks):
                state = batch.state(track)
                batch.set_state(track, [a + nudge * _direction(a, generator) for a in state])
        by_track = batch.advance(step)
        record += [a.mean for averages in by_track for a in averages if a.mean.size]
        record += [values for track in range(tracks) for values in batch.state(track)]
    return record


def _direction(values: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    real, imaginary = generator.standard_normal((2, *values.shape))
    return _largest(values) * (real + 1j * imaginary if np.iscomplexobj(values) else real)


def _close(found: list[np.ndarray], expected: list[np.ndarray], slack: list[float]) -> bool:
    return len(found) == len(expected) and all(
        a.shape == b.shape
        and np.array_equal(np.isfinite(a), np.isfinite(b))
        and _largest(a - b) <= _TOLERANCE * _largest(b) + allowed
        for a, b, allowed in zip(found, expected, slack, strict=True)
    )


def _largest(values: np.ndarray) -> float:
    return float(np.max(np.abs(values), where=np.isfinite(values), initial=0.0))
