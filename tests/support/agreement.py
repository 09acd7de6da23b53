"""Comparing two results, and stopping a run in the middle of its tasks."""

import signal

import numpy as np
import pytest

import pyxspde as xs
from pyxspde.engine.integration import stage_run
from pyxspde.engine.parallel import workers
from pyxspde.engine.parallel.dispatcher import Dispatcher


def assert_agree(found, expected, rounding=1e-10):
    """With ``rounding=0``, every bit must be the same."""
    for own, other in zip(found.outputs, expected.outputs, strict=True):
        bound = rounding * np.abs(other.mean[np.isfinite(other.mean)]).max()
        for name in ("mean", "step_error", "sampling_error"):
            assert (getattr(own, name) is None) == (getattr(other, name) is None)
            if getattr(other, name) is not None:
                np.testing.assert_allclose(getattr(own, name), getattr(other, name), 0, bound)


def resumed(problem, path, calls):
    """Run a stride at a time, stop after some calls of the backend, and go on from the file."""
    merge, left = Dispatcher._merge, [calls]

    def merge_then_signal(self):
        merge(self)
        left[0] -= 1
        if not left[0]:
            signal.raise_signal(signal.SIGTERM)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Dispatcher, "_merge", merge_then_signal)
        patch.setattr(workers.Workers, "seconds", 0.0)
        patch.setattr(stage_run, "_CALL_SECONDS", 0.0)
        patch.setattr(stage_run, "_FIRST_CALL_WORK", 1)
        with pytest.raises(KeyboardInterrupt):
            xs.simulate(problem, file=path, workers=1)
    return xs.simulate(problem, file=path, resume=True)
