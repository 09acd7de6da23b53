"""Without a limit in seconds, no choice depends on how fast the clock runs."""

import time

import attrs
import numpy as np
import pytest
from solvable_cases import kubo, rod

import pyxspde as xs
from pyxspde.complexity import measure
from pyxspde.complexity.pilots.timing import Clock

pytestmark = pytest.mark.filterwarnings("ignore:This will take about")


def slow_down(monkeypatch, factor=1000):
    """Make everything seem to take ``factor`` times as long."""
    real, start = time.perf_counter, time.perf_counter()
    monkeypatch.setattr(time, "perf_counter", lambda: start + factor * (real() - start))


def stiff():
    """Euler's method overflows until it has hundreds of times the steps that are given."""
    return xs.Problem(
        ranges=1,
        points=3,
        method="Euler",
        initial=lambda v, p: 1,
        deriv=lambda a, w, p: -1000 * (a - np.cos(p.t)),
    )


@pytest.mark.parametrize(
    ("problem", "goal"),
    [
        (stiff, {"tolerance": 1e-3}),
        (rod, {"tolerance": 1e-3}),
        (kubo, {"tolerance": 5e-2, "multilevel": True}),
        (kubo, {"budget": 5e5}),
    ],
)
def test_a_slow_machine_gives_the_same_plan_and_bits(problem, goal, monkeypatch):
    idle = xs.solve(problem(), backend="numpy", **goal)
    slow_down(monkeypatch)
    busy = xs.solve(problem(), backend="numpy", **goal)
    assert attrs.evolve(busy.plan, predicted_seconds=idle.plan.predicted_seconds) == idle.plan
    for first, second in zip(idle.outputs, busy.outputs, strict=True):
        np.testing.assert_array_equal(first.mean, second.mean)
        np.testing.assert_array_equal(first.step_error, second.step_error)


def test_a_slow_machine_measures_the_same_orders(monkeypatch):
    idle = measure(stiff(), backend="numpy", effort=0.3)
    slow_down(monkeypatch)
    busy = measure(stiff(), backend="numpy", effort=0.3)
    assert busy.work == idle.work
    np.testing.assert_array_equal(busy.scalings["time"].errors, idle.scalings["time"].errors)


def test_only_a_limit_of_the_users_own_is_held_against_timings(monkeypatch):
    monkeypatch.setattr(Clock, "seconds_for", lambda *_: 1e6)
    assert xs.solve(kubo(), 5e-2, backend="numpy").plan.met
    with pytest.raises(xs.InputError, match="over the time limit"):
        xs.solve(kubo(), 5e-2, backend="numpy", time_limit=3600)


def test_millions_of_cheap_steps_are_within_the_patience():
    rate = 4e6
    problem = stiff().replace(deriv=lambda a, w, p: -rate * (a - np.cos(p.t)))
    output = xs.solve(problem, 1e-3, backend="compiled").outputs[0]
    assert output.mean[0] == pytest.approx(np.cos([0, 0.5, 1]), abs=1e-3)
