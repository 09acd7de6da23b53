"""``jumps`` against closed forms and a master equation, and ``increments``."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.special import ndtr
from scipy.stats import poisson

import pyxspde as xs

pytestmark = pytest.mark.filterwarnings("error::pyxspde.PyxspdeWarning")

birth = xs.Jump(rate=lambda a, p: p.k, change=lambda a, v, p: 1)
death = xs.Jump(rate=lambda a, p: a, change=lambda a, v, p: -1)


def counts(**changes):
    return xs.Problem(
        ranges=1, points=3, ensembles=40_000, params={"k": 20.0}, jumps=[birth, death]
    ).replace(**changes)


def assert_last(problem, *exact, bias=0.0):
    result = xs.simulate(problem, backend="compiled")
    for output, value in zip(result.outputs, exact, strict=True):
        assert np.all(abs(output.mean[0, -1] - value) < 4 * output.sampling_error[0, -1] + bias)
    return result


@pytest.mark.parametrize("method", ["MP", "Euler", "RK4"])
def test_birth_and_death_are_exact_with_many_jumps_in_a_step(method):
    mean = 20 * (1 - np.exp(-1))
    problem = counts(method=method, observe=[lambda a, p: a, lambda a, p: (a - mean) ** 2])
    result = assert_last(problem, mean, mean)
    assert result.outputs[0].step_error.max() < 1e-3


def test_mertons_call():
    def call(forward, deviation):
        d = np.log(forward) / deviation + deviation / 2
        return forward * ndtr(d) - ndtr(d - deviation)

    n = np.arange(30)
    exact = poisson.pmf(n, 2) @ call(np.exp(0.045 * n), np.sqrt(0.04 + 0.09 * n))
    crash = xs.Jump(rate=lambda a, p: 2, change=lambda a, v, p: a * np.expm1(0.3 * v[0]))
    problem = counts(
        jumps=crash,
        calculus="ito",
        steps=5,
        ensembles=200_000,
        initial=lambda v, p: 1,
        deriv=lambda a, w, p: 0.2 * a * w,
        observe=lambda a, p: np.maximum(a - 1, 0),
    )
    assert assert_last(problem, exact).outputs[0].step_error.max() < 1e-4


def test_dimerisation_follows_its_master_equation():
    """2A → B at the rate a(a - 1)/10, and B → 2A at the rate b, from 12 A."""
    b = np.arange(7)
    up, down = (12 - 2 * b) * (11 - 2 * b) / 10, 1.0 * b
    generator = np.diag(up[:-1], -1) + np.diag(down[1:], 1) - np.diag(up + down)
    law = expm(generator)[:, 0]
    problem = counts(
        fields=2,
        initial=lambda v, p: [12, 0],
        jumps=[
            xs.Jump(lambda a, p: a[0] * (a[0] - 1) / 10, lambda a, v, p: [-2, 1]),
            xs.Jump(lambda a, p: a[1], lambda a, v, p: [2, -1], normals=0),
        ],
        observe=[lambda a, p, n=n: a[1] == n for n in (2, 4)] + [lambda a, p: a[0] + 2 * a[1]],
    )
    assert_last(problem, law[2], law[4], 12, bias=1e-12)


def test_the_order_is_two_with_a_drift_and_a_rate_that_changes():
    """a' = -a with unit jumps at the rate 2000 t² has the mean 2000 (t² - 2t + 2 - 2e⁻ᵗ)."""
    kick = xs.Jump(lambda a, p: 2000 * p.t**2, lambda a, v, p: 1)
    problem = counts(jumps=kick, method="RK4", points=2, checks=False, deriv=lambda a, w, p: -a)
    errors = [
        xs.simulate(problem.replace(steps=n, ensembles=20_000)).outputs[0].mean[0, -1]
        - 2000 * (1 - 2 / np.e)
        for n in (2, 4)
    ]
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.25)


def test_sizes_are_fresh_unit_normals():
    kick = xs.Jump(lambda a, p: 3, lambda a, v, p: [v[0], v[1] ** 2, v[0] * v[1]], normals=2)
    observe = [lambda a, p: a[0] ** 2, lambda a, p: a[1], lambda a, p: a[2] ** 2, lambda a, p: a[2]]
    assert_last(counts(fields=3, jumps=kick, observe=observe), 3, 3, 3, 0)


def test_sites_jump_by_themselves():
    problem = counts(dimensions=2, points=[3, 4], ranges=[1, 3], origins=[0, 1], ensembles=10_000)
    problem.jumps = xs.Jump(lambda a, p: p.x, lambda a, v, p: 1)
    problem.observe = [lambda a, p: a, lambda a, p: (xs.Int(a, p) - 10) ** 2]
    assert_last(problem, [1, 2, 3, 4], 10)


def test_a_jump_can_stop_a_path():
    """The third of a Poisson process's jumps comes after a mean time 3/k."""
    problem = counts(jumps=birth, ranges=4, stop=lambda a, p: 2.5 - a)
    problem.observe = [lambda a, p: p.elapsed, lambda a, p: a]
    assert_last(problem, 3 / 20, 3, bias=1e-12)
    problem.restart, problem.observe = (lambda a, p: 0), lambda a, p: 3 * p.stopped + a
    assert_last(problem, 80)


@pytest.mark.parametrize("lattice", [{}, {"dimensions": 2, "points": [3, 40], "ensembles": 1}])
def test_backends_and_workers_agree(lattice):
    spin = xs.Jump(lambda a, b, p: 3 + np.sin(abs(a)) + p.t, [lambda a, b, v, p: 1j * v, None])
    count = xs.Jump(lambda a, b, p: 2, [None, lambda a, b, v, p: 1 + 0.1 * a.real])
    problem = counts(fields=[1, 1], noises=1, steps=3, ensembles=[50, 4], jumps=[spin, count])
    problem = problem.replace(
        deriv=[lambda a, b, w, p: w - a, None], observe=lambda a, b, p: [a.imag, b], **lattice
    )
    one, two = (xs.simulate(problem, backend="compiled", workers=n).outputs[0] for n in (1, 2))
    numpy = xs.simulate(problem, backend="numpy").outputs[0]
    np.testing.assert_array_equal(one.mean, two.mean)
    np.testing.assert_allclose(
        [one.mean, one.step_error], [numpy.mean, numpy.step_error], atol=1e-9
    )


@pytest.mark.parametrize(
    ("jumps", "message"),
    [
        (xs.Jump(lambda a, p: -1, birth.change), r"jumps\[0\].rate .* negative"),
        ([birth, xs.Jump(lambda a, p: 5 - a, birth.change)], r"jumps\[1\].rate .* by t ="),
        (xs.Jump(lambda a, p: 10 * np.exp(a), birth.change), "jumps in a step"),
        (xs.Jump(lambda a, p: 1j, birth.change), "complex rate"),
        (xs.Jump(birth.rate, lambda a, p: 1), r"called with \(a, v, p\)"),
        (xs.Jump(2, birth.change), "must be a function"),
        ([(birth.rate, birth.change)], "must be an xs.Jump"),
    ],
)
def test_a_jump_without_meaning_is_refused(jumps, message, backend):
    with pytest.raises(xs.InputError, match=message):
        xs.simulate(counts(jumps=jumps, ensembles=10), backend=backend)


@pytest.mark.parametrize("method", ["Euler", "MP"])
def test_a_change_may_draw_its_own_sizes(method):
    """At the rate 3, sizes uniform in (0, 1) add 3/2 to the mean and 1 to the variance."""
    generator = np.random.default_rng(0)
    kick = xs.Jump(lambda a, p: 3, lambda a, v, p: generator.random(a.shape))
    problem = counts(jumps=kick, method=method, ensembles=4000, checks=False)
    assert xs.simulate(problem).outputs[0].mean[0, -1] == pytest.approx(1.5, abs=4 / 4000**0.5)


def test_a_warning_of_state_blames_no_method_for_the_calls_of_a_jump():
    generator, seen = np.random.default_rng(0), []
    fickle = xs.Jump(lambda a, p: 3 + 0.01 * generator.random(a.shape), birth.change)
    with pytest.raises(xs.InputError, match=r"\.rate .* must give the same value"):
        xs.simulate(counts(jumps=fickle, ensembles=4))
    growing = xs.Jump(birth.rate, lambda a, v, p: seen.append(1) or len(seen))
    with pytest.raises(xs.PyxspdeWarning, match=r"\.change .* they have an event\. Compute"):
        xs.simulate(counts(jumps=growing, ensembles=4, checks=False))


def driven(**changes):
    return xs.Problem(
        fields=2, ranges=1, points=5, steps=3, ensembles=[5, 3], deriv=lambda a, w, p: w
    ).replace(**changes)


@pytest.mark.parametrize("lattice", [{}, {"dimensions": 2, "points": [5, 6]}])
def test_increments_are_those_of_the_run_and_replay_it(lattice, backend, tmp_path):
    problem = driven(rawdata=True, **lattice)
    increments = xs.increments(problem)
    fine = xs.simulate(problem, backend=backend).stages[0].raw[0][0]
    np.testing.assert_allclose(fine[:, 1:], increments.cumsum(axis=1)[:, 5::6], atol=1e-12)

    other = problem.replace(seed=9, increments=2 * increments)
    xs.simulate(other, backend=backend, file=tmp_path / "run.h5")
    stage = xs.load(tmp_path / "run.h5").stages[0]
    np.testing.assert_allclose([stage.raw[0][0], stage.raw[1][0]], [2 * fine] * 2, atol=1e-12)
    np.testing.assert_array_equal(stage.parameters["increments"], 2 * increments)
    with pytest.raises(xs.InputError, match="increments changed"):
        xs.simulate(other.replace(increments=increments), file=tmp_path / "run.h5", resume=True)


def test_increments_leave_the_other_random_numbers(backend):
    problem = driven(noises=2, unoises=1, initial=lambda v, p: v, method="Euler")
    problem.deriv = lambda a, w, u, p: w + (u < 2)
    given = problem.replace(increments=xs.increments(problem))
    first, second = (xs.simulate(p, backend=backend).outputs[0].mean for p in (problem, given))
    np.testing.assert_allclose(first, second, atol=1e-12)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"increments": np.zeros((2, 12, 15))}, r"\(2, 24, 15\) is needed.*twice the steps"),
        ({"increments": np.full((2, 24, 15), np.nan)}, "not finite"),
        ({"increments": np.zeros((2, 24, 15), complex)}, "real numbers"),
        ({"increments": np.zeros((2, 24, 15)), "sampling": "sobol"}, "sobol"),
        ({"increments": np.zeros((2, 24, 15)), "noises": 0}, "noises is 0"),
    ],
)
def test_wrong_increments_are_refused(changes, message):
    with pytest.raises(xs.InputError, match=message):
        xs.simulate(driven(**changes))


def test_solve_refuses_increments():
    with pytest.raises(xs.InputError, match="fixes the steps and the paths"):
        xs.solve(driven(increments=np.zeros((2, 24, 15))), 0.1)
