"""Setting a result beside another run's, or beside its exact answer."""

import numpy as np

import pyxspde as xs


def assert_same_bits(first, second):
    assert (first.paths, first.work, first.partial) == (second.paths, second.work, second.partial)
    for a, b in zip(first.outputs, second.outputs, strict=True):
        for name in ("mean", "step_error", "sampling_error"):
            np.testing.assert_array_equal(getattr(a, name), getattr(b, name))
    for a, b in zip(first.stages, second.stages, strict=True):
        np.testing.assert_array_equal(a.raw, b.raw)


def worst_error(problem, backend="numpy"):
    """Return the largest distance of the first output from its ``compare``."""
    result = xs.simulate(problem, backend=backend)
    assert result.backend == backend
    return np.abs(result.outputs[0].mean - result.outputs[0].compare).max()
