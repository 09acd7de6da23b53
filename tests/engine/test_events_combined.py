"""``stop``, ``restart``, ``reflect`` and jumps with the other features, against exact answers."""

import math

import numpy as np
import pytest
from scipy.special import ndtr

import pyxspde as xs

pytestmark = pytest.mark.filterwarnings("error::pyxspde.PyxspdeWarning")

ROD = {"dimensions": 2, "points": [3, 5], "ranges": [1, 4], "boundaries": {1: [1, 1]}}
HALF_NORMAL = math.sqrt(2 / math.pi)


def walk(**changes):
    return xs.Problem(
        ranges=1,
        points=3,
        steps=10,
        checks=False,
        ensembles=20_000,
        deriv=lambda a, w, p: w,
        observe=lambda *cells: cells[-1].stopped,
    ).replace(**changes)


def below_one(a, p):
    return 1 - a


def first_component(a, p):
    return a[0]


def hits(level, deviation=1.0, drift=0.0):
    """Return the probability that a Wiener process has reached a level by t = 1."""
    mirrored = np.exp(2 * drift * level / deviation**2) * ndtr(-(level + drift) / deviation)
    return ndtr((drift - level) / deviation) + mirrored


def last(problem, **options):
    return [output.mean[0, -1] for output in xs.simulate(problem, **options).outputs]


def counter(rate):
    return xs.Jump(lambda a, p: rate, lambda a, v, p: 1)


# By name: what differs from a plain walk, the exact last mean, and the step's bias.
CASES = {
    "cells with a common noise": (
        {
            "fields": [1, 2],
            "noises": 2,
            "deriv": [lambda a, b, w, p: w[0], lambda a, b, w, p: w],
            "stop": lambda a, b, p: 2 - a[0] - b[0] - b[1],
        },
        hits(2, math.sqrt(5)),
        0,
    ),
    "complex": (
        {
            "noises": 2,
            "deriv": lambda a, w, p: w[0] + 2j * w[1],
            "reflect": lambda a, p: a.imag,
            "observe": lambda a, p: a.imag,
        },
        2 * HALF_NORMAL,
        0,
    ),
    "matrix": ({"fields": (2, 2), "stop": lambda a, p: 1 - a[0, 0] - a[1, 1]}, hits(1, 2**0.5), 0),
    "linear": (
        {
            "method": "ETD2",
            "initial": lambda v, p: 1,
            "linear": lambda p: -1,
            "stop": first_component,
        },
        hits(1, math.sqrt((math.e**2 - 1) / 2)),
        0,
    ),
    "Dirichlet ends do not diffuse": (
        {**ROD, "boundval": {1: [0.95, 0.95]}, "stop": below_one},
        1 - (1 - hits(1)) ** 3,
        0,
    ),
    "Dirichlet ends are not pushed": (
        {**ROD, "reflect": lambda a, p: xs.Int(a, p), "observe": lambda a, p: xs.Int(a, p)},
        math.sqrt(3) * HALF_NORMAL,
        0,
    ),
    "filtered noise": (
        {
            "noises": 0,
            "knoises": 1,
            "nfilter": lambda w, p: 3 * w,
            "deriv": lambda a, w, p: w.real,
            "stop": lambda a, p: 1 - a.real,
        },
        hits(1, 3),
        0,
    ),
    "noise that uniform noise switches": (
        {
            "noises": 1,
            "unoises": 1,
            "method": "Euler",
            "deriv": lambda a, w, u, p: w * (u < 0.5 / p.dtr),
            "stop": below_one,
        },
        hits(1, math.sqrt(0.5)),
        0.003,
    ),
    "a threshold that rises at each stop": (
        {"steps": 50, "stop": lambda a, p: (1 + p.stopped) / 2 - a, "restart": lambda a, p: a},
        sum(hits(n / 2) for n in range(1, 20)),
        0.01,
    ),
    "a line that reads the mean over paths": (
        {"ensembles": [1000, 20], "stop": lambda a, p: 1 - a + a.mean(axis=-1, keepdims=True)},
        hits(1),
        0,
    ),
    "weights": (
        {
            "fields": [1, 1],
            "noises": 1,
            "thresholdw": 0.3,
            "ensembles": [500, 20],
            "deriv": [lambda a, b, w, p: w, lambda a, b, w, p: w - 0.5],
            "stop": lambda a, b, p: 1 - a,
            "observe": None,
            "expect": lambda a, b, p: p.stopped,
        },
        hits(1, drift=1),
        0.003,
    ),
    "Sobol points": ({"sampling": "sobol", "ensembles": [1024, 16], "stop": below_one}, hits(1), 0),
    "the time to extinction": (
        {
            "ranges": 20,
            "initial": lambda v, p: 3,
            "deriv": None,
            "jumps": xs.Jump(first_component, lambda a, v, p: -1),
            "stop": first_component,
            "observe": lambda a, p: p.elapsed,
        },
        1 + 1 / 2 + 1 / 3,
        0,
    ),
    "a queue": (
        {
            "ranges": 40,
            "deriv": None,
            "jumps": [counter(1), xs.Jump(lambda a, p: 2, lambda a, v, p: -1)],
            "reflect": first_component,
            "observe": first_component,
        },
        1,
        0,
    ),
    "jumps of phase": (
        {
            "initial": lambda v, p: 1,
            "deriv": None,
            "jumps": xs.Jump(lambda a, p: 2, lambda a, v, p: a * (np.exp(1j * v[0]) - 1)),
            "observe": first_component,
        },
        math.exp(2 * math.expm1(-0.5)),
        0,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_last_mean_is_exact(name):
    changes, exact, bias = CASES[name]
    (output,) = xs.simulate(walk(**changes)).outputs
    assert abs(output.mean[0, -1].mean() - exact) < 4 * output.sampling_error[0, -1].max() + bias


@pytest.mark.parametrize("method", ["MPproj", "MPnproj"])
def test_reflection_fills_a_cap_of_the_sphere_evenly(method):
    problem = walk(
        fields=3,
        ranges=2,
        steps=60,
        ensembles=5000,
        method=method,
        project=xs.Quadproj,
        qc=np.eye(3),
        initial=lambda v, p: [0, 0, 1],
        reflect=lambda a, p: a[2] - 0.7,
        observe=[lambda a, p: a[2], lambda a, p: (a * a).sum(axis=0)],
    )
    assert last(problem) == pytest.approx([0.85, 1], abs=0.006)


@pytest.mark.parametrize("steps", [16, 256])
def test_reflection_in_a_disc_is_of_first_order_with_unequal_noises(steps):
    """f = x²(2 - r²) has no normal slope at r = 1, so pushes add nothing to Ito's formula."""

    def deriv(a, w, p):
        x, y, u, v = a[0], a[1], w[0], 0.4 * w[1]
        drift = 2 - 6.16 * x * x - y * y
        return [u, v, drift + x * (4 - 4 * x * x - 2 * y * y) * u - 2 * x * x * y * v]

    problem = walk(
        fields=3,
        noises=2,
        points=2,
        steps=steps,
        ensembles=50_000,
        method="Euler",
        initial=lambda v, p: [0.5, 0.5, 0.375],
        deriv=deriv,
        reflect=lambda a, p: 1 - a[0] ** 2 - a[1] ** 2,
        observe=lambda a, p: a[0] ** 2 * (2 - a[0] ** 2 - a[1] ** 2) - a[2],
    )
    (output,) = xs.simulate(problem).outputs
    assert abs(output.mean[0, -1]) < 0.6 / steps + 4 * output.sampling_error[0, -1]


def test_reflection_at_a_curved_line_does_not_depend_on_the_unit_of_time():
    def disc(unit):
        return walk(
            fields=2,
            ranges=unit,
            ensembles=200,
            deriv=lambda a, w, p: [w[0] / unit**0.5, 0.4 * w[1] / unit**0.5],
            reflect=lambda a, p: 1 - a[0] ** 2 - a[1] ** 2,
            observe=lambda a, p: a[1] ** 2,
        )

    assert last(disc(1e6)) == pytest.approx(last(disc(1)), rel=1e-9)


def test_long_steps_throw_no_path_far_from_an_ellipse():
    problem = walk(
        fields=2,
        ranges=6,
        steps=15,
        reflect=lambda a, p: 1 - a[0] ** 2 - 4 * a[1] ** 2,
        observe=lambda a, p: a[0] ** 2 + 4 * a[1] ** 2 > 9,
    )
    assert last(problem) == [0]


def test_a_start_far_beyond_a_curved_line_is_moved_onto_it():
    problem = walk(
        ensembles=2, initial=lambda v, p: 1000, reflect=lambda a, p: 1 - a * a, observe=None
    )
    assert xs.simulate(problem).outputs[0].mean[0, 0] == pytest.approx(1)


@pytest.mark.parametrize("backend", ["compiled", "numpy"])
class TestRestart:
    def test_it_keeps_dirichlet_values(self, backend):
        problem = walk(**ROD, ensembles=100, stop=below_one, restart=lambda a, p: -1, observe=None)
        assert list(last(problem, backend=backend)[0][[0, -1]]) == [0, 0]

    def test_it_stays_above_a_floor(self, backend):
        problem = walk(
            ensembles=500,
            deriv=lambda a, w, p: 3 * w - 5,
            stop=below_one,
            restart=lambda a, p: 0,
            reflect=first_component,
            observe=lambda a, p: a < -1e-12,
        )
        assert last(problem, backend=backend) == [0]

    def test_it_does_not_repeat_a_kick_of_uniform_noise(self, backend):
        problem = walk(
            ensembles=100,
            noises=0,
            unoises=1,
            method="Euler",
            deriv=lambda a, u, p: 1.5 * (u < 3) / p.dtr,
            stop=below_one,
            restart=lambda a, p: 0,
            observe=[lambda a, p: p.stopped, first_component],
        )
        spikes, voltage = last(problem, backend=backend)
        assert spikes > 2
        assert voltage == 0

    def test_it_sees_the_stop_that_it_follows(self, backend):
        problem = walk(
            ranges=3.3,
            ensembles=1,
            deriv=lambda a, w, p: 1,
            stop=below_one,
            restart=lambda a, p: -p.stopped * p.elapsed,
            observe=None,
        )
        # It stops at t = 1 and 3, and goes on from -1 and -2.
        assert last(problem, backend=backend) == pytest.approx([-1.7])

    def test_a_ball_bounces_on_the_second_of_two_lines(self, backend):
        problem = walk(
            fields=2,
            ranges=6,
            steps=101,
            ensembles=1,
            initial=lambda v, p: [1, 0],
            deriv=lambda a, w, p: [a[1], -2],
            stop=lambda a, p: [100 - p.t / 1e30, a[0]],
            restart=lambda a, p: [a[0], -a[1]],
            observe=[lambda a, p: p.stopped, first_component],
        )
        assert last(problem, backend=backend) == pytest.approx([3, 1], abs=0.01)


def test_transfer_reads_the_stops_of_the_stage_before():
    first = walk(ensembles=200, stop=below_one, observe=lambda a, p: p.stopped + 10 * p.elapsed)
    second = walk(deriv=None, transfer=lambda a, v, p: p.stopped + 10 * p.elapsed, observe=None)
    before, after = last([first, second])
    assert after == pytest.approx(before)


def test_without_noise_solve_meets_a_fine_tolerance_with_restarts():
    problem = xs.Problem(
        ranges=2, points=3, deriv=lambda a, w, p: 2 - a, stop=below_one, restart=lambda a, p: 0
    )
    (output,) = xs.solve(problem, tolerance=1e-4).outputs
    assert output.mean[0, -1] == pytest.approx(2 - 8 * math.exp(-2), abs=1e-4)


@pytest.mark.parametrize(
    ("reflect", "message"),
    [
        (lambda a, p: [a[0] - 2, -a[0]], "no push along the gradients"),
        (lambda a, p: (a - 1) ** 2 - 1, "no push along the gradients"),
        (lambda a, p: np.sqrt(a) - 0.01, "reflect .* not finite, by t"),
    ],
)
def test_a_reflection_without_meaning_is_refused(reflect, message):
    with pytest.raises(xs.InputError, match=message):
        xs.simulate(walk(ensembles=100, initial=lambda v, p: 1, reflect=reflect, observe=None))
