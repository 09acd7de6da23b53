"""Discrete schemes against their closed forms, on both backends."""

import numpy as np
import pytest
from scipy import stats

import pyxspde as xs


def kubo(**changes):
    return xs.Problem(
        ranges=2,
        points=9,
        ensembles=[2000, 50],
        checks=False,
        initial=lambda w, p: 1,
        deriv=lambda a, w, p: 1j * w * a,
        observe=lambda a, p: a.real,
    ).replace(**changes)


def heat(sites, steps, **changes):
    return xs.Problem(
        dimensions=2,
        ranges=[1, 5],
        points=[steps + 1, sites],
        noises=2,
        ensembles=[32, 20],
        checks=False,
        method="MP",
        linear=lambda p: 0.5 * p.Dx**2,
        deriv=lambda a, w, p: (w[0] + 1j * w[1]) / np.sqrt(2),
        observe=lambda a, p: xs.Int(abs(a) ** 2, p),
    ).replace(**changes)


def discrete_heat(sites, steps):
    dt = 1 / steps
    q = np.exp(-((2 * np.pi * np.fft.fftfreq(sites, 5 / (sites - 1))) ** 2) * dt)
    v = np.zeros(sites)
    sums = [0.0]
    for _ in range(steps):
        v = v * q + dt * np.sqrt(q)
        sums.append(v.sum())
    return np.array(sums)


def assert_within_errors(output, exact, sigmas=4.5):
    difference = np.abs(output.mean.squeeze() - exact)
    assert np.all(difference <= sigmas * output.sampling_error.squeeze() + 1e-14)


@pytest.mark.parametrize(("method", "square"), [("MP", 3 / 8), ("RK4", 1 / 8), ("RKWP21", 1 / 8)])
def test_kubo_mean_is_a_power_of_the_step_factor(backend, method, square):
    problem = kubo(method=method, calculus="stratonovich", ensembles=[4000, 100])
    result = xs.simulate(problem, backend=backend)
    dt = 0.25
    assert result.backend == backend
    assert_within_errors(result.outputs[0], (1 - dt / 2 + square * dt**2) ** np.arange(9))
    # The two factors differ by far more than the bound.
    assert result.outputs[0].sampling_error.max() < 0.002


def test_heat_equation_follows_its_mode_recursion(backend):
    assert discrete_heat(128, 100)[-1] == pytest.approx(2.757818, abs=5e-7)
    output = xs.simulate(heat(32, 25), backend=backend).outputs[0]
    assert_within_errors(output, discrete_heat(32, 25))


def test_coarse_run_shares_the_noise_of_the_fine(backend):
    wiener = xs.Problem(ensembles=[50, 4], deriv=lambda a, w, p: w, observe=lambda a, p: a**2)
    output = xs.simulate(wiener, backend=backend).outputs[0]
    assert output.mean.max() > 5
    assert output.step_error.max() < 1e-12


def test_checks_report_the_fine_run_and_its_distance_from_the_coarse(backend):
    decay = xs.Problem(
        ranges=1, points=5, method="Euler", initial=lambda w, p: 1, deriv=lambda a, w, p: -a
    )
    fine, coarse = (1 - 1 / 8) ** (2 * np.arange(5)), (1 - 1 / 4) ** np.arange(5)
    plain = xs.simulate(decay, backend=backend).outputs[0]
    np.testing.assert_allclose(plain.mean[0], fine, rtol=1e-14)
    np.testing.assert_allclose(plain.step_error[0], fine - coarse, atol=1e-15)
    extrapolated = xs.simulate(decay.replace(order=2), backend=backend).outputs[0]
    np.testing.assert_allclose(extrapolated.mean[0], fine + (fine - coarse) / 3, rtol=1e-14)
    np.testing.assert_allclose(extrapolated.step_error[0], (fine - coarse) / 3, atol=1e-15)


@pytest.mark.parametrize("ensembles", [[50, 4], [200]])
def test_error_bars_cover_as_often_as_students_t_says(backend, ensembles):
    """Each component has its own noise, so it is a trial by itself."""
    trials, dt = 1000, 0.5
    exact = (1 - dt / 2 + 3 * dt**2 / 8) ** 4
    problem = kubo(fields=trials, points=2, steps=4, ensembles=ensembles)
    output = xs.simulate(problem, backend=backend).outputs[0]
    covered = np.sum(abs(output.mean[:, -1] - exact) < output.sampling_error[:, -1])
    chance = 2 * stats.t.cdf(1, ensembles[-1] - 1) - 1
    assert abs(covered - trials * chance) < 3 * np.sqrt(trials * chance * (1 - chance))


def test_backends_agree_to_rounding():
    for problem in (kubo(checks=True, ensembles=[37, 3]), heat(12, 6, ensembles=[5, 2])):
        first, second = (xs.simulate(problem, backend=b).outputs[0] for b in ("numpy", "compiled"))
        np.testing.assert_allclose(first.mean, second.mean, rtol=1e-11)
        np.testing.assert_allclose(first.sampling_error, second.sampling_error, atol=1e-11)


@pytest.mark.parametrize("ensembles", [[3000, 12], [70000], [3, 5000]])
def test_bits_do_not_depend_on_the_workers(backend, ensembles):
    problem = kubo(ensembles=ensembles, points=6, steps=200 if backend == "compiled" else 2)
    one, *others = (xs.simulate(problem, backend=backend, workers=n).outputs[0] for n in (1, 2, 3))
    for other in others:
        np.testing.assert_array_equal(one.mean, other.mean)
        np.testing.assert_array_equal(one.sampling_error, other.sampling_error)


def test_paths_do_not_depend_on_how_they_are_grouped(backend):
    means = [
        xs.simulate(kubo(ensembles=ensembles), backend=backend).outputs[0].mean
        for ensembles in ([60], [5, 4, 3], [1, 60])
    ]
    np.testing.assert_allclose(means[1:], [means[0]] * 2, atol=1e-14)


def test_global_generator_is_neither_read_nor_changed(backend):
    results = []
    for seed in (1, 2):
        np.random.seed(seed)
        results.append(xs.simulate(kubo(ensembles=[10, 2]), backend=backend).outputs[0].mean)
        assert np.random.random() == np.random.RandomState(seed).random_sample()
    np.testing.assert_array_equal(*results)


def test_times_come_from_step_counts(backend):
    counter = xs.Problem(
        origins=0.1, ranges=0.7, points=8, steps=3, checks=False, method="Euler",
        deriv=lambda a, w, p: 1 / p.dtr,
    )  # fmt: skip
    result = xs.simulate(counter, backend=backend)
    np.testing.assert_allclose(result.outputs[0].mean[0], 3 * np.arange(8), rtol=1e-13)
    assert result.work == 21
    assert result.outputs[0].axes["t"][-1] == 0.1 + 0.7


def test_relative_errors_do_not_depend_on_scale(backend):
    def errors(time, size):
        problem = kubo(
            ranges=2 * time,
            checks=True,
            ensembles=[100, 8],
            initial=lambda w, p: size,
            deriv=lambda a, w, p: 1j * w * a / np.sqrt(time),
            compare=lambda p: size * np.exp(-p.t / time / 2),
        )
        e = xs.simulate(problem, backend=backend).errors
        return e.total, e.step, e.sampling, e.comparison, e.chi2

    assert min(errors(1, 1)) > 0
    assert errors(1e-9, 1e-15) == pytest.approx(errors(1, 1), rel=1e-9)


def _assigns_complex(a, w, p):
    rate = np.zeros_like(a)
    rate[0] = 1j
    return rate


@pytest.mark.parametrize(
    ("deriv", "final"),
    [
        (lambda a, w, p: 1j, 2),
        (_assigns_complex, 2),
        (lambda a, w, p: 1j if p.t > 0.99 else 0, 1),
        (lambda a, w, p: np.emath.sqrt(np.where(p.t > 0.99, -1.0, 0.0)), 1),
    ],
)
def test_imaginary_part_is_never_lost(deriv, final):
    problem = xs.Problem(
        ranges=2, points=5, method="Euler", initial=lambda w, p: 1, deriv=deriv,
        observe=lambda a, p: a.imag,
    )  # fmt: skip
    for backend in ("auto", "numpy"):
        assert xs.simulate(problem, backend=backend).outputs[0].mean[0, -1] == pytest.approx(final)


def test_white_noise_and_initial_randoms_have_their_variances(backend):
    problem = xs.Problem(
        dimensions=3,
        ranges=[0.3, 2, 7],
        points=[2, 5, 4],
        fields=2,
        ensembles=[200, 20],
        checks=False,
        method="Euler",
        initial=lambda v, p: [0, v[1]],
        deriv=lambda a, w, p: [w[0] / p.dtr, 0],
        observe=lambda a, p: xs.Ave(a**2, p),
        axes=[[-2]],
    )
    dv = 2 / 4 * 7 / 3
    assert_within_errors(xs.simulate(problem, backend=backend).outputs[0], [1 / (0.3 * dv), 1 / dv])


def test_steps_and_points_give_the_same_paths(backend):
    few, many = (
        xs.simulate(kubo(points=points, steps=steps, ensembles=[20, 3]), backend=backend)
        for points, steps in ((11, 10), (101, 1))
    )
    np.testing.assert_allclose(few.outputs[0].mean, many.outputs[0].mean[:, ::10], atol=1e-13)


@pytest.mark.parametrize("ensembles", [[7], [7, 3], [100000]])
def test_zero_noise_has_zero_sampling_error(backend, ensembles):
    result = xs.simulate(kubo(deriv=lambda a, w, p: -a / 3, ensembles=ensembles), backend=backend)
    assert not result.outputs[0].sampling_error.any()
    assert result.errors.sampling == 0


@pytest.mark.parametrize("ensembles", [[100, 100], [10000]])
def test_large_mean_keeps_its_error_bar(backend, ensembles):
    problem = xs.Problem(
        ranges=1,
        points=2,
        ensembles=ensembles,
        deriv=lambda a, w, p: w,
        observe=lambda a, p: 1e9 + a,
    )
    error = xs.simulate(problem, backend=backend).outputs[0].sampling_error[0, -1]
    assert error == pytest.approx(0.01, rel=4 / np.sqrt(2 * 99))


def test_one_sub_ensemble_takes_its_errors_from_the_paths(backend):
    problem = kubo(
        ensembles=3000,
        rawdata=True,
        observe=[lambda a, p: a.real, lambda a, p: a.real**2],
        output={1: lambda o, p: o[1] - o[0] ** 2},
    )
    result = xs.simulate(problem, backend=backend)
    x = result.stages[0].raw[0][0][0].real
    np.testing.assert_allclose(
        result.outputs[0].sampling_error[0], stats.sem(x, axis=1), atol=1e-13
    )
    # The jackknife's own relative error is 1/sqrt(2 * 63).
    linearised = stats.sem((x - x.mean(axis=1, keepdims=True)) ** 2, axis=1)
    np.testing.assert_allclose(
        result.outputs[1].sampling_error[0], linearised, rtol=0.36, atol=1e-13
    )


def test_seeds_share_no_paths_in_any_stage(backend):
    def increments(seed):
        first = xs.Problem(points=2, ensembles=[4, 4], seed=seed, rawdata=True, checks=False)
        second = xs.Problem(
            points=2, rawdata=True, deriv=lambda a, w, p: w, transfer=lambda a, v, p: 0
        )
        first.deriv = second.deriv
        stages = xs.simulate([first, second], backend=backend).stages
        return [value for stage in stages for value in stage.raw[0][0][0, -1]]

    assert len({*increments(0), *increments(1)}) == 64


def test_one_point_is_the_initial_state(backend):
    problem = xs.Problem(points=1, deriv=lambda a, w, p: 1, initial=lambda w, p: 3)
    assert xs.simulate(problem, backend=backend).outputs[0].mean.tolist() == [[3]]


def test_linear_needs_no_space_axis(backend):
    problem = xs.Problem(
        ranges=1, points=3, fields=2, initial=lambda w, p: 1, linear=lambda p: [-1, 1j]
    )
    mean = xs.simulate(problem, backend=backend).outputs[0].mean
    np.testing.assert_allclose(mean[:, -1], [np.exp(-1), np.cos(1)], rtol=1e-14)


def test_step_that_never_propagates_is_split_at_second_order(backend):
    def heun(a, w, p):
        slope = p.deriv(a, w, p)
        return a + (slope + p.deriv(a + slope * p.dtr, w, p.at(p.t + p.dtr))) * p.dtr / 2

    def error(steps):
        problem = xs.Problem(
            ranges=1, points=2, steps=steps, method=heun, checks=False,
            linear=lambda p: -2, deriv=lambda a, w, p: p.t,
        )  # fmt: skip
        return xs.simulate(problem, backend=backend).outputs[0].mean[0, -1] - (1 + np.exp(-2)) / 4

    assert np.log2(error(16) / error(32)) == pytest.approx(2, abs=0.05)


def test_overflow_is_reported_with_its_count_and_time(backend):
    problem = xs.Problem(
        ranges=8,
        points=9,
        steps=3,
        ensembles=[50, 2],
        method="Euler",
        rawdata=True,
        initial=lambda v, p: v,
        deriv=lambda a, w, p: np.where(a > 1, a**3, 0),
        checks=False,
    )
    with pytest.warns(xs.PyxspdeWarning, match="of 100 paths became NaN or infinite"):
        raw = xs.simulate(problem, backend=backend).stages[0].raw[0][0][0]
        result = xs.simulate(problem.replace(rawdata=False), backend=backend)
    (failure,) = result.failures
    assert 0 < failure.paths == np.sum(~np.isfinite(raw[-1])) < 100
    assert failure.time == np.argmax(~np.isfinite(raw).all(axis=1))
    assert not np.isfinite(result.outputs[0].mean[0, -1])
