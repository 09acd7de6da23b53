"""The check of generated code against NumPy: it allows rounding, and nothing else."""

import numpy as np
import pytest

import pyxspde as xs
from pyxspde.engine.backends.verification import agrees

STATE = np.array([[0.0, 0.7, -1.3, 2.1]])


class Steps:
    """A batch of one track, with no observables."""

    def __init__(self, step):
        self._step, self._state = step, [STATE]

    def state(self, track):
        return self._state

    def set_state(self, track, state):
        self._state = state

    def advance(self, steps):
        for _ in range(steps):
            self._state = [self._step(self._state[0])]
        return []


def passes(step, reference=np.cos):
    return agrees(lambda: Steps(step), lambda: Steps(reference), [0, 1], 1)


def rounded(a, large=1e9):
    return (np.cos(a) + large) - large


def test_rounding_within_a_step_is_allowed_on_either_side():
    assert np.max(abs(rounded(STATE) - np.cos(STATE))) > 1e-8
    assert passes(rounded)
    assert passes(np.cos, rounded)


WRONG = {
    "slightly": lambda a: np.cos(a) * (1 + 1e-8),
    "at one value": lambda a: np.cos(a) + 1e-7 * (a == 0),
    "across an edge": lambda a: np.cos(a) + 1e-7 * (a >= 0),
    "by more than its rounding": lambda a: rounded(a) + 1e-5,
    "by rounding that would show": lambda a: rounded(a, 1e14),
    "at random": lambda a: np.cos(a) + 1e-2 * np.sin(1e12 * a),
    "in shape": lambda a: np.cos(a[:, :3]),
}


@pytest.mark.parametrize("step", WRONG.values(), ids=WRONG)
def test_a_wrong_step_is_found(step):
    assert not passes(step)


@pytest.mark.parametrize("rate", [1e9, 1e12])
def test_a_very_stiff_decay_stays_compiled(rate):
    decay = xs.Problem(
        ranges=1, points=5, steps=2, noises=0, ensembles=[33], method="Rosenbrock",
        params={"k": rate}, initial=lambda v, p: 1, deriv=lambda a, w, p: -p.k * a,
    )  # fmt: skip
    gamma, z = 1 - 0.5**0.5, -rate / 16
    factor = (1 + (1 - 2 * gamma) * z) / (1 - gamma * z) ** 2
    mean = xs.simulate(decay, backend="compiled").outputs[0].mean[0, 1]
    assert mean == pytest.approx(factor**4, rel=1e-3, abs=0)
