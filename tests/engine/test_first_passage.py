"""``stop``, ``restart`` and ``reflect`` against exact answers."""

import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import erfcx, ndtr

import pyxspde as xs

pytestmark = pytest.mark.filterwarnings("error::pyxspde.PyxspdeWarning")


def walk(**changes):
    return xs.Problem(
        ranges=1,
        points=3,
        steps=10,
        checks=False,
        ensembles=100_000,
        deriv=lambda a, w, p: w,
        stop=lambda a, p: 1 - a,
        observe=lambda a, p: p.stopped,
    ).replace(**changes)


def assert_last(problem, *exact, bias=0.0):
    result = xs.simulate(problem, backend="compiled")
    for output, value in zip(result.outputs, exact, strict=True):
        mean, error = output.mean[0, -1].mean(), output.sampling_error[0, -1].max()
        assert abs(mean - value) < 4 * error + bias


def hitting_probability(level, drift, t):
    root = np.sqrt(t)
    mirrored = np.exp(2 * drift * level) * ndtr(-(level + drift * t) / root)
    return ndtr((drift * t - level) / root) + mirrored


@pytest.mark.parametrize("steps", [1, 10])
def test_a_drifting_wiener_process_hits_as_it_should_at_any_step(steps):
    problem = walk(steps=steps, deriv=lambda a, w, p: 0.5 + w, checks=True)
    output = xs.simulate(problem).outputs[0]
    assert abs(output.mean[0, -1] - hitting_probability(1, 0.5, 1)) < 4 * np.sqrt(0.25 / 1e5)
    assert output.step_error.max() < 4 * np.sqrt(0.25 / 1e5)


def test_a_moving_barrier_is_a_drift():
    assert_last(walk(stop=lambda a, p: 1 - 0.5 * p.t - a), hitting_probability(1, 0.5, 1))


def test_the_mean_exit_time_and_side_of_an_interval():
    problem = walk(
        ranges=12,
        steps=120,
        ensembles=40_000,
        initial=lambda v, p: 0.4,
        stop=lambda a, p: [1 - a[0], 1 + a[0]],
        observe=[lambda a, p: p.elapsed, lambda a, p: a > 0, lambda a, p: a * a],
    )
    assert_last(problem, 1 - 0.4**2, 0.7, 1, bias=2e-4)


@pytest.mark.parametrize(
    "changes",
    [
        {"fields": 2, "stop": lambda a, p: 1 - a[0] ** 2 - a[1] ** 2},
        {"noises": 2, "deriv": lambda a, w, p: w[0] + 1j * w[1], "stop": lambda a, p: 1 - abs(a)},
    ],
    ids=["real", "complex"],
)
def test_the_mean_exit_time_of_a_disc(changes):
    observe = [lambda a, p: p.elapsed, lambda a, p: np.sum(abs(a) ** 2, axis=0)]
    problem = walk(ranges=5, steps=250, ensembles=20_000, observe=observe, **changes)
    assert_last(problem, 0.5, 1, bias=0.005)


def test_the_error_for_a_curved_barrier_is_of_first_order():
    problem = walk(fields=2, ranges=5, ensembles=200_000, observe=lambda a, p: p.elapsed)
    problem.stop = lambda a, p: 1 - a[0] ** 2 - a[1] ** 2
    coarse, fine = (
        xs.simulate(problem.replace(steps=n)).outputs[0].mean[0, -1] - 0.5 for n in (15, 60)
    )
    # A quarter of the step: order 1/2 would leave half the error. The sampling error is 8e-4.
    assert abs(coarse) > 0.02
    assert abs(fine) < 0.3 * abs(coarse) + 0.002


@pytest.mark.parametrize("method", ["MP", "Euler", "RKWP21"])
def test_a_barrier_option(method):
    def call(spot):
        forward = spot * np.exp(0.05)
        d = np.log(forward) / 0.2 + 0.1
        return forward * ndtr(d) - ndtr(d - 0.2)

    problem = walk(
        method=method,
        calculus="ito",
        steps=25,
        initial=lambda v, p: 1,
        deriv=lambda a, w, p: a * (0.05 + 0.2 * w),
        stop=lambda a, p: a - 0.9,
        observe=lambda a, p: np.maximum(a - 1, 0) * (1 - p.stopped),
    )
    assert_last(problem, call(1) - 0.9**1.5 * call(0.81), bias=2e-4)


def test_the_firing_rate_of_a_leaky_neuron():
    """Siegert's formula for v' = μ - v + σ w, with threshold 1 and reset 0."""
    mu, sigma = 1.2, 0.5
    interval = np.sqrt(np.pi) * quad(lambda x: erfcx(-x), -mu / sigma, (1 - mu) / sigma)[0]
    problem = walk(
        ranges=40,
        steps=500,
        ensembles=[500, 16],
        deriv=lambda v, w, p: mu - v + sigma * w,
        restart=lambda v, p: 0,
        output=lambda o, p: (o[0] - o[0][:, 1:2]) / 20,
    )
    assert_last(problem, 1 / interval, bias=0.002)


def test_a_barrier_without_noise_is_found_by_interpolation(backend):
    fall = walk(
        fields=2,
        noises=0,
        ranges=2,
        steps=50,
        ensembles=1,
        initial=lambda v, p: [1, 0],
        deriv=lambda a, w, p: [a[1], -1],
        stop=lambda a, p: a[0],
        observe=lambda a, p: [p.elapsed, a[0], a[1], p.stopped],
    )
    last = xs.simulate(fall, backend=backend).outputs[0].mean[:, -1]
    np.testing.assert_allclose(last, [2**0.5, 0, -(2**0.5), 1], atol=1e-4)
    # It bounces at √2, 2√2 and 2.5√2.
    ball = fall.replace(restart=lambda a, p: [a[0], -0.5 * a[1]], ranges=3, steps=500)
    last = xs.simulate(ball, backend=backend).outputs[0].mean[:, -1]
    rise = 3 - 2 * 2**0.5
    speed = 2**0.5 / 4 - rise
    np.testing.assert_allclose(last, [2**0.5, speed * rise + rise**2 / 2, speed, 2], atol=1e-4)


def test_a_path_that_starts_beyond_a_barrier_stops_at_once(backend):
    problem = walk(
        ensembles=8, initial=lambda v, p: 2, observe=lambda a, p: [p.stopped, p.elapsed, a]
    )
    mean = xs.simulate(problem, backend=backend).outputs[0].mean
    np.testing.assert_array_equal(mean, [[1] * 3, [0] * 3, [2] * 3])


def test_a_coefficient_that_is_undefined_beyond_the_barrier():
    """Feller's diffusion da = √a dW has died out with the probability exp(-2a/t)."""
    problem = walk(
        calculus="ito",
        steps=200,
        ensembles=10_000,
        initial=lambda v, p: 0.5,
        deriv=lambda a, w, p: np.sqrt(a) * w,
        stop=lambda a, p: a,
    )
    assert_last(problem, np.exp(-1), bias=0.01)


def test_stages_keep_their_stops():
    half = walk(ranges=0.5, observe=[lambda a, p: p.stopped, lambda a, p: p.elapsed])
    mean_time = quad(lambda t: 1 - hitting_probability(1, 0, t), 0, 1)[0]
    outputs = xs.simulate([half, half]).outputs
    np.testing.assert_array_equal(outputs[0].mean[0, -1], outputs[2].mean[0, 0])
    for output, exact in zip(outputs[2:], (hitting_probability(1, 0, 1), mean_time), strict=True):
        assert abs(output.mean[0, -1] - exact) < 4 * output.sampling_error[0, -1]


@pytest.mark.parametrize(
    ("stop", "exact"),
    [
        # The mean of 4 sites with dv = 1 has the variance t/4.
        (lambda a, p: 0.5 - xs.Ave(a, p), hitting_probability(1, 0, 1)),
        (lambda a, p: 2**0.5 - (a[:, 1:2] - a[:, 3:4]), hitting_probability(1, 0, 1)),
        (lambda a, p: 2 - a, 1 - (1 - hitting_probability(2, 0, 1)) ** 4),
    ],
    ids=["mean", "two sites", "any site"],
)
def test_barriers_on_a_lattice(stop, exact):
    assert_last(walk(dimensions=2, points=[3, 4], ranges=[1, 3], steps=2, stop=stop), exact)


@pytest.mark.parametrize("steps", [1, 10])
def test_reflected_wiener_motion_is_exact_at_any_step(steps):
    problem = walk(steps=steps, stop=None, reflect=lambda a, p: a, observe=lambda a, p: a)
    assert_last(problem, np.sqrt(2 / np.pi))
    assert xs.simulate(problem.replace(checks=True)).outputs[0].step_error.max() < 0.01


def test_the_steady_state_above_a_floor():
    problem = walk(
        ranges=20,
        steps=20,
        deriv=lambda a, w, p: w - 1,
        stop=None,
        reflect=lambda a, p: a,
        observe=[lambda a, p: a, lambda a, p: a * a, lambda a, p: a < 0],
    )
    assert_last(problem, 0.5, 0.5, 0, bias=1e-9)


def test_reflection_fills_a_disc_evenly():
    problem = walk(fields=2, ranges=3, steps=100, ensembles=40_000, stop=None)
    problem.reflect = lambda a, p: 1 - a[0] ** 2 - a[1] ** 2
    problem.observe = [lambda a, p: np.sum(a * a, 0), lambda a, p: np.sum(a * a, 0) > 1 + 1e-6]
    assert_last(problem, 0.5, 0, bias=0.004)


def test_a_wall_and_an_exit():
    problem = walk(ranges=12, steps=120, reflect=lambda a, p: a, observe=lambda a, p: p.elapsed)
    assert_last(problem.replace(ensembles=40_000), 1, bias=1e-3)


def test_reflection_site_by_site():
    problem = walk(dimensions=2, points=[3, 4], ranges=[1, 6], steps=2, stop=None)
    assert_last(problem.replace(reflect=lambda a, p: a, observe=lambda a, p: a), np.pi**-0.5)


@pytest.mark.parametrize(
    ("level", "restarts", "method"), [(0.2, True, "MP"), (0.7, False, "RK4"), (2.0, True, "Euler")]
)
def test_backends_and_workers_agree(level, restarts, method):
    problem = walk(
        fields=2,
        method=method,
        checks=True,
        ensembles=[50, 4],
        params={"level": level},
        deriv=lambda a, w, p: [w[0] * (1 + 0.2 * a[1]), w[1] - a[1]],
        stop=lambda a, p: [p.level - a[0] - 0.1 * a[1] ** 2, 2 + a[1] - p.t],
        restart=(lambda a, p: 0 * a) if restarts else None,
        reflect=lambda a, p: 1 + a[0],
        observe=lambda a, p: [p.stopped, p.elapsed, a[0], a[1]],
    )
    one, two = (xs.simulate(problem, backend="compiled", workers=n).outputs[0] for n in (1, 2))
    numpy = xs.simulate(problem, backend="numpy").outputs[0]
    np.testing.assert_array_equal(one.mean, two.mean)
    np.testing.assert_allclose(
        [one.mean, one.step_error], [numpy.mean, numpy.step_error], atol=1e-9
    )


def test_callbacks_that_cannot_be_traced_give_the_same_paths():
    traced = walk(
        ensembles=200, deriv=lambda a, w, p: np.cos(a) * w, stop=lambda a, p: np.cos(a) - 0.5
    )
    cos = np.vectorize(math.cos)
    untraced = traced.replace(deriv=lambda a, w, p: cos(a) * w, stop=lambda a, p: cos(a) - 0.5)
    first, second = (
        xs.simulate(problem.replace(observe=lambda a, p: [a, p.elapsed])).outputs[0].mean
        for problem in (traced, untraced)
    )
    np.testing.assert_allclose(first, second, atol=1e-7)


def test_constants_keep_the_new_names():
    names = ("stop", "restart", "reflect", "jumps", "increments", "stopped", "elapsed")
    problem = walk(ensembles=2, params=dict.fromkeys(names, 2))
    problem.observe = lambda a, p: sum(getattr(p, name) for name in names)
    assert xs.simulate(problem).outputs[0].mean[0, -1] == 14


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"stop": lambda a, p: a < 1}, "for a < 1, return 1 - a"),
        ({"stop": lambda a, p: 1 / (0 * a)}, "stop .* not finite"),
        ({"stop": lambda a, p: 1 + np.sqrt(0.5 - a)}, "stop .* not finite, by t ="),
        ({"stop": lambda a, p: 1 + 1j + a}, "complex barrier"),
        ({"reflect": lambda a, p: np.log(a)}, "reflect .* not finite"),
        ({"restart": lambda a, p: 5}, "restart returned fields beyond a barrier"),
        ({"stop": None, "restart": lambda a, p: 0}, "stop is not set"),
        ({"stop": None}, "needs the parameter stop"),
        ({"fieldsb": 1, "deriv": None, "stop": lambda a, b, p: a, "observe": None}, "fieldsb"),
    ],
)
def test_what_has_no_meaning_is_refused(changes, message, backend):
    with pytest.raises(xs.InputError, match=message):
        xs.simulate(walk(ensembles=100).replace(**changes), backend=backend)
