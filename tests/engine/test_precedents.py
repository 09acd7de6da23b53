"""Ensembles of one problem share their preparation, which changes none of their numbers."""

import numpy as np
import pytest

import pyxspde as xs
from pyxspde.engine.checkpoint.fingerprint import fingerprint_of
from pyxspde.engine.runner import Runner
from pyxspde.kernels import jit
from pyxspde.options import RunOptions
from pyxspde.problem.resolve import Resolution

# Steps of the fine and the coarse track, and paths. Steps recur on either track.
PILOTS = [(1, None, 3), (2, 1, 8), (4, 2, 5), (2, None, 40), (8, 2, 8), (4, 1, 8)]


def sample(runner, problem, fine, coarse, paths):
    ensemble = runner.prepare(
        problem, fine=Resolution((fine,)), coarse=coarse and Resolution((coarse,)), paths=paths
    )
    return ensemble, np.array(runner.sample(ensemble, 0, 3).means)


def mixes_when_fine(a, w, p):
    return (a.mean(axis=-1, keepdims=True) if p.dtr < 0.3 else 0) - a + w


EQUATIONS = {
    "plain": {"deriv": lambda a, w, p: p.rate * np.sin(p.t) - a + w, "params": {"rate": 2.0}},
    "reads the step": {"deriv": lambda a, w, p: p.dtr - a + w},
    "reads the paths": {"deriv": lambda a, w, p: (p.t > 1.5) * p.ensembles[0] - a + w},
    "branches on the time": {"deriv": lambda a, w, p: (1 if p.t < 0.7 else -a) + w},
    "mixes paths at some steps": {"deriv": mixes_when_fine},
    "jumps": {
        "deriv": lambda a, w, p: w,
        "jumps": [xs.Jump(rate=lambda a, p: 2, change=lambda a, v, p: 1)],
    },
    "lattice": {
        "dimensions": 2,
        "points": [3, 4],
        "linear": lambda p: p.Dx**2,
        "deriv": lambda a, w, p: w - a**3,
    },
}


@pytest.mark.parametrize("name", EQUATIONS)
def test_a_pilot_is_the_same_after_others_as_alone(name):
    problem = xs.Problem(**{"ranges": 2, "points": 3, "method": "MP"} | EQUATIONS[name])
    options = RunOptions(workers=1, progress=False)
    with Runner(options) as runner:
        shared = [sample(runner, problem, *pilot) for pilot in PILOTS]
    for pilot, (ensemble, means) in zip(PILOTS, shared, strict=True):
        with Runner(options) as runner:
            alone, expected = sample(runner, problem, *pilot)
        np.testing.assert_array_equal(means, expected)
        assert fingerprint_of(ensemble) == fingerprint_of(alone)


def test_short_pilots_examine_a_problem_once_and_share_their_code():
    problem = xs.Problem(ranges=1.7, points=3, method="MP", deriv=lambda a, w, p: w - a**5)
    with Runner(RunOptions(workers=1, progress=False)) as runner:
        sample(runner, problem, 6, 3, 64)
        before = jit.compile_count()
        later = [sample(runner, problem, 2 * n, n, n)[0] for n in (3, 5, 12)]
    assert jit.compile_count() == before
    assert all(ensemble.prepared[0].traceability.precedent for ensemble in later)
