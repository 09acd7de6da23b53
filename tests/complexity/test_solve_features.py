"""Each feature of a problem works under solve, or solve says why not."""

import numpy as np
import pytest
from solvable_cases import decay, kubo

import pyxspde as xs
from pyxspde.complexity.reproduce.work_precision import true_error

SEQUENCE = [
    decay(),
    xs.Problem(
        ranges=1,
        points=4,
        steps=3,
        deriv=lambda a, w, p: 1 + w,
        compare=lambda p: np.exp(-2) + p.t - 2,
    ),
]
EDGES = np.linspace(-2, 2, 5)
DENSITY = xs.Problem(
    ranges=1,
    points=3,
    method="Euler",
    initial=lambda v, p: v,
    deriv=lambda a, w, p: -a + np.sqrt(2) * w,
    binranges=[[EDGES]],
    compare=lambda p: np.array([0.135905, 0.341345, 0.341345, 0.135905])[None, None],
)
SPECTRUM = xs.Problem(
    ranges=20,
    points=41,
    initial=lambda v, p: v / np.sqrt(2),
    deriv=lambda a, w, p: -a + w,
    transforms=[[1]],
    observe=lambda a, p: abs(a) ** 2,
    compare=lambda p: (20.5 / (1 + p.w**2) - (1 - p.w**2) / (1 + p.w**2) ** 2) / (2 * np.pi),
)
JUMPS = decay(method="Euler", unoises=1, deriv=lambda a, w, p: -a * (w < 1) / p.dtr)
ITO = xs.Problem(
    ranges=1,
    points=5,
    calculus="ito",
    initial=lambda v, p: 1,
    deriv=lambda a, w, p: a * (1 + w / 2),
    compare=lambda p: np.exp(p.t),
)
FORWARD_BACKWARD = xs.Problem(
    ranges=1,
    points=6,
    fieldsb=1,
    noises=1,
    iterfb=12,
    initial=[lambda b, v, p: 1, lambda a, v, p: a],
    deriv=[lambda a, b, w, p: -a + 0.3 * w, lambda a, b, w, p: -b],
    observe=lambda a, b, p: b,
    compare=lambda p: np.exp(p.t - 2),
)
WEIGHTS = xs.Problem(
    ranges=1,
    points=4,
    fields=[1, 1],
    noises=1,
    ensembles=[1000, 2],
    thresholdw=0.1,
    deriv=[lambda a, log_weight, w, p: w, lambda a, log_weight, w, p: a],
    expect=lambda a, log_weight, p: a,
    compare=lambda p: p.t**2 / 2,
)


@pytest.mark.parametrize("multilevel", [False, True])
@pytest.mark.parametrize(
    "problem",
    [SEQUENCE, DENSITY, SPECTRUM, JUMPS, ITO, FORWARD_BACKWARD],
    ids=["sequence", "density", "spectrum", "jumps", "calculus", "forward-backward"],
)
def test_the_tolerance_is_met(problem, multilevel):
    result = xs.solve(problem, 2e-2, multilevel=multilevel, workers=1)
    assert result.plan.met and true_error(result) < 2e-2


@pytest.mark.parametrize(
    "problem",
    [WEIGHTS, decay(ensembles=[1000, 2], deriv=lambda a, w, p: w - a.mean(-1, keepdims=True))],
    ids=["weights", "mean field"],
)
def test_paths_that_interact_start_from_the_users_sub_ensembles(problem):
    result = xs.solve(problem, 3e-2, multilevel=True, workers=1)
    assert result.paths == 1000 * result.sub_ensembles
    assert true_error(result) < 3e-2
    assert "Multilevel sampling is not used: the paths are not known" in str(result.plan)


def test_a_callback_that_cannot_be_traced_still_gets_large_sub_ensembles():
    result = xs.solve(decay(deriv=lambda a, w, p: w - np.asarray(a.tolist())), 2e-2, workers=1)
    assert result.backend == "numpy" and result.paths > 10 * result.sub_ensembles
    assert true_error(result) < 2e-2


def test_too_few_forward_backward_iterations_are_named():
    with pytest.raises(xs.InputError, match="Raise iterfb"):
        xs.solve(FORWARD_BACKWARD.replace(iterfb=2), 1e-2)


def test_scatters_are_kept_but_not_judged():
    problem = decay(ensembles=8, observe=[lambda a, p: a] * 2, scatters=[5, None], order=2)
    result = xs.solve(problem.replace(compare=[None, problem.compare]), 2e-2)
    assert result.outputs[0].mean.shape == (5, 6) and result.outputs[0].mean[:, -1].std() > 0.1
    assert true_error(result) < 2e-2
    assert "Scatters are single paths" in str(result.plan)
    assert "`order` is not used" in str(result.plan)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rawdata": True}, "rawdata"),
        ({"ensembles": 8, "scatters": 5}, "Every output is a scatter"),
    ],
)
def test_what_solve_cannot_do_is_named(changes, message):
    with pytest.raises(xs.InputError, match=message):
        xs.solve(decay(**changes), 1e-2, backend="numpy")


@pytest.mark.parametrize(
    "problem",
    [
        xs.Problem(points=6, deriv=lambda a, w, p: w),
        kubo(method="RK4", observe=lambda a, p: abs(a) ** 2 - 1),
    ],
    ids=["noise alone", "step error alone"],
)
def test_an_average_of_zero_is_held_to_an_absolute_error(problem):
    result = xs.solve(problem, 2e-2)
    assert np.sqrt(np.mean(result.outputs[0].mean ** 2)) < 2e-2
    assert "cannot be told from zero" in str(result.plan)


def test_units_do_not_matter():
    def error(unit):
        scaled = decay(observe=lambda a, p: unit * a, compare=lambda p: unit * np.exp(-p.t))
        return true_error(xs.solve(scaled, 1e-2))

    assert [error(1e-9), error(1e9)] == pytest.approx([error(2.0)] * 2)


def test_without_relerr_the_tolerance_is_absolute():
    result = xs.solve(decay(observe=lambda a, p: 100 * a, relerr=False), 1.0)
    assert result.plan.sampling_error == pytest.approx(result.errors.sampling)
    assert 0.2 < result.errors.sampling < 0.5


def test_a_rare_event_is_not_taken_for_no_noise():
    rare = xs.Problem(
        ranges=1,
        points=2,
        deriv=lambda a, w, p: w,
        observe=lambda a, p: a > 3.2,
        compare=lambda p: 6.871e-4 * p.t,
    )
    result = xs.solve(rare, 0.1)
    assert true_error(result) < 0.1
