"""Slow convergence and stiffness are solved, and a refusal says what was seen and what ended it."""

import itertools

import numpy as np
import pytest
from scipy.linalg import expm, solve_continuous_lyapunov

import pyxspde as xs
from pyxspde.complexity import plan
from pyxspde.complexity.reproduce.work_precision import true_error


def test_a_stiff_equation_without_noise_gets_one_path():
    def deriv(y, w, p):
        slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [-slow, slow - fast, fast]

    robertson = xs.Problem(
        fields=3,
        ranges=400,
        points=11,
        initial=lambda v, p: [1.0, 0.0, 0.0],
        deriv=deriv,
        observe=lambda y, p: y[0],
    )
    result = xs.solve(robertson, 1e-5)
    assert result.paths == 1
    assert result.outputs[0].mean[0, -1] == pytest.approx(0.4505187, abs=1e-5)


def two_scales(e=1e-4):
    m = np.array([[-2, 1], [1 / e, -1 / e]])
    steady = solve_continuous_lyapunov(m, -np.diag([1, 1 / e]))
    flows = [expm(m * t) for t in np.linspace(0, 2, 5)]
    exact = np.array([(steady + flow @ (1 - steady) @ flow.T)[0, 0] for flow in flows])
    return xs.Problem(
        fields=2,
        ranges=2,
        points=5,
        initial=lambda v, p: [1, 1],
        deriv=lambda a, w, p: [a[1] - 2 * a[0] + w[0], (a[0] - a[1]) / e + w[1] / np.sqrt(e)],
        observe=lambda a, p: a[0] ** 2,
        compare=lambda p: exact,
    )


def test_a_time_limit_that_the_job_fits_in_does_not_cut_the_pilots_short():
    assert true_error(xs.solve(two_scales().replace(method="MP"), 0.1, time_limit=60)) < 0.1


def test_a_time_limit_that_ends_the_search_is_named():
    with pytest.raises(xs.RunError, match=r"infinite or NaN.*time_limit \(0.001 s\)"):
        xs.solve(two_scales().replace(method="MP"), 0.1, time_limit=1e-3)


def test_a_finely_tabulated_drive_is_followed_until_it_is_resolved():
    knots = np.linspace(0, 2, 2001)
    record = np.sin(knots) + np.random.default_rng(1).normal(size=knots.size)
    h, x = knots[1], [0.0]
    for left, right in itertools.pairwise(record):
        x.append(x[-1] * np.exp(-h) - left * np.expm1(-h) + (right - left) * (1 + np.expm1(-h) / h))
    problem = xs.Problem(
        ranges=2,
        points=5,
        deriv=lambda a, w, p: np.interp(p.t, knots, record) - a,
        compare=lambda p: np.array(x[::500]),
    )
    assert true_error(xs.solve(problem, 0.01)) < 0.01


def test_white_noise_under_a_fourth_derivative_converges_at_the_order_one_quarter():
    cook = xs.Problem(
        dimensions=2,
        ranges=[2, 20 * 31 / 32],
        points=[3, 32],
        linear=lambda p: -(p.Dx**2) - p.Dx**4,
        deriv=lambda a, w, p: xs.DS(w, p, order=1),
        observe=lambda a, p: xs.Ave(a * a, p),
    )
    cook.method, cook.sampling = "MP", "random"
    assert plan(cook, 0.1).orders["time"] == pytest.approx(0.25, abs=0.15)


def test_a_long_chaotic_path_is_refused_with_the_changes_that_were_seen():
    lorenz = xs.Problem(
        ranges=200,
        points=21,
        fields=3,
        initial=lambda v, p: [1, 1, 20],
        deriv=lambda a, w, p: [
            10 * (a[1] - a[0]),
            a[0] * (28 - a[2]) - a[1],
            a[0] * a[1] - 8 / 3 * a[2],
        ],
    )
    with pytest.raises(xs.RunError, match=r"does not converge.*changed it by 0\.\d+, .*time_limit"):
        xs.solve(lorenz.replace(method="RK4"), 1e-3, time_limit=0.1)
