"""Inputs that once gave a wrong number, or a wrong record, with nothing said."""

import types

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import interp1d

import pyxspde as xs

pytestmark = pytest.mark.filterwarnings("error::pyxspde.PyxspdeWarning")


def assert_final_mean(result, exact, bias=0.0):
    output = result.outputs[0]
    assert abs(output.mean[0, -1] - exact) < 4 * output.sampling_error[0, -1] + bias


def wiener(**changes):
    return xs.Problem(ranges=1, points=11, deriv=lambda a, w, p: w).replace(**changes)


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({}, "Stratonovich"),
        ({"calculus": "ito"}, "Ito"),
        ({"method": "Euler"}, "Ito"),
        ({"method": "Implicit"}, "Backward-Ito"),
        ({"deriv": None, "derivB": lambda a, p: a}, "Ito"),
        ({"deriv": lambda a, w, p: np.where(p.t > 0.5, a * w, 0)}, "Stratonovich"),
        ({"deriv": lambda a, w, p: -a}, None),
    ],
)
def test_the_summary_names_the_calculus(changes, named, tmp_path):
    problem = wiener(ensembles=4, initial=lambda v, p: 1, deriv=lambda a, w, p: a * w)
    xs.simulate(problem.replace(**changes), file=tmp_path / "run.h5")
    text = str(xs.load(tmp_path / "run.h5"))
    assert f" {named} calculus" in text if named else "calculus" not in text


def test_no_seed_is_a_fresh_one_that_repeats_the_run(tmp_path):
    first, second = (xs.simulate(wiener(seed=None), file=tmp_path / "run.h5") for _ in range(2))
    assert not np.array_equal(first.outputs[0].mean, second.outputs[0].mean)
    again = xs.simulate(wiener(seed=first.stages[0].parameters["seed"]))
    np.testing.assert_array_equal(again.outputs[0].mean, first.outputs[0].mean)
    resumed = xs.simulate(wiener(seed=None), file=tmp_path / "run.h5", resume=True)
    np.testing.assert_array_equal(resumed.outputs[0].mean, second.outputs[0].mean)


def test_a_run_from_another_one_s_end_has_fresh_noise():
    problem = wiener(ensembles=4000, rawdata=True, observe=lambda a, p: a**2, seed=71)
    for time in (1, 2, 3):
        result = xs.simulate(problem)
        # The square of a normal of variance t has variance 2t².
        assert abs(result.outputs[0].mean[0, -1] - time) < 4 * time * np.sqrt(2 / 4000)
        ends = result.stages[0].raw[0][0][:, -1]
        problem = problem.replace(origins=time, initial=lambda v, p, ends=ends: ends)


def test_a_single_path_goes_on_with_fresh_noise_and_the_same_each_time():
    def increments():
        end, found = 0.0, []
        for _ in range(3):
            path = xs.simulate(wiener(seed=72, initial=lambda v, p, e=end: e)).outputs[0].mean[0]
            end = path[-1]
            found.append(end - path[0])
        return found

    first = increments()
    assert len(set(np.round(first, 9))) == 3
    assert increments() == first


def test_an_ensemble_from_one_path_s_end_keeps_its_seed():
    end = xs.simulate(wiener(seed=73)).outputs[0].mean[0, -1]
    result = xs.simulate(wiener(seed=73, ensembles=10, initial=lambda v, p: end))
    assert result.stages[0].parameters["seed"] == 73


def test_samples_that_every_sub_ensemble_reuses_are_named():
    samples = np.random.default_rng(0).normal(size=(1, 50))
    with pytest.warns(xs.PyxspdeWarning, match="same 50 values"):
        xs.simulate(wiener(ensembles=[50, 4], initial=lambda v, p: samples + 0.1 * v))
    assert "seed" in str(xs.simulate(wiener(ensembles=50, initial=lambda v, p: samples)).notes)
    xs.simulate(wiener(ensembles=[50, 4], initial=lambda v, p: np.linspace(0, 1, 50)))


@pytest.mark.parametrize(
    "coefficient",
    [
        lambda a: np.where(a < 0, 1, 2),
        lambda a: 1 + np.sin(a) ** 2 + (a > 0.3),
        lambda a: np.vectorize(lambda x: 1.0 if x < 0 else 2.0)(a),
    ],
)
def test_an_ito_coefficient_with_a_jump_leaves_a_martingale(coefficient):
    problem = wiener(calculus="ito", ensembles=[500, 8], deriv=lambda a, w, p: coefficient(a) * w)
    result = xs.simulate(problem)
    assert result.stages[0].parameters["method"] == "Euler"
    assert_final_mean(result, 0)


@pytest.mark.parametrize(
    "coefficient",
    [
        lambda a: np.where(a > 0, a, 0),
        lambda a: np.sqrt(np.where(a > 0, a, 0)),
        lambda a: np.where(a > 0, np.tanh(50 * a), a**3),
    ],
)
def test_a_continuous_coefficient_keeps_the_default_method(coefficient):
    problem = wiener(calculus="ito", ensembles=4, deriv=lambda a, w, p: coefficient(a) * w)
    result = xs.simulate(problem.replace(initial=lambda v, p: 1, ranges=0.1))
    assert result.stages[0].parameters["method"] == "MP"


@pytest.mark.parametrize(
    "deriv",
    [lambda n, u, p: -1.0 * (u < n) / p.dtr, lambda n, u, p: -0.5 * n * (u < 2) / p.dtr],
    ids=["rate", "size"],
)
def test_uniform_jumps_that_depend_on_the_fields(deriv):
    problem = wiener(unoises=1, steps=10, ensembles=[500, 16], initial=lambda v, p: 5, deriv=deriv)
    assert_final_mean(xs.simulate(problem), 5 * (1 - 1 / 200) ** 200)
    with pytest.warns(xs.PyxspdeWarning, match="Euler"):
        xs.simulate(problem.replace(method="RK4", ensembles=2))


@pytest.mark.parametrize(
    "deriv",
    [
        lambda a, u, p: (u < 2 + np.sin(p.t)) / p.dtr - a**3,
        lambda a, u, p: a * (u * p.dtr - 0.5) * np.sqrt(12 / p.dtr),
    ],
    ids=["shot noise", "uniform white noise"],
)
def test_other_uses_of_uniform_noise_keep_the_default_method(deriv):
    result = xs.simulate(wiener(unoises=1, ensembles=4, initial=lambda v, p: 1, deriv=deriv))
    assert result.stages[0].parameters["method"] == "MP"


def test_uniform_jumps_beside_stratonovich_noise_get_a_warning():
    problem = wiener(noises=1, unoises=1, ensembles=4, initial=lambda v, p: 1)
    with pytest.warns(xs.PyxspdeWarning, match="Ito's form"):
        xs.simulate(problem.replace(deriv=lambda a, w, u, p: a * w + (u < a) / p.dtr))


@settings(max_examples=15)
@given(st.integers(1, 40), st.integers(1, 7), st.floats(-20, 20), st.floats(0.01, 50))
def test_the_time_stays_in_the_range(intervals, steps, origin, length):
    inside = interp1d([origin, origin + length], [1, 1])
    problem = xs.Problem(
        origins=origin,
        ranges=length,
        points=intervals + 1,
        steps=steps,
        checks=False,
        deriv=lambda a, w, p: inside(p.t),
        observe=lambda a, p: a * inside(p.t),
    )
    assert xs.simulate(problem, backend="numpy").outputs[0].mean[0, -1] == pytest.approx(length)


def test_a_traced_time_stays_in_the_range():
    problem = xs.Problem(ranges=10, points=101, deriv=lambda a, w, p: (10 - p.t) ** 1.5)
    mean = xs.simulate(problem, backend="compiled").outputs[0].mean
    assert mean[0, -1] == pytest.approx(10**2.5 / 2.5)


def test_a_result_keeps_its_own_parameters():
    rates, model = np.ones(2), types.SimpleNamespace(table=[np.ones(1)])
    result = xs.simulate(wiener(params={"rates": rates, "model": model, "library": np}))
    rates[0] = model.table[0][0] = 2
    constants = result.stages[0].parameters["params"]
    assert constants["rates"][0] == constants["model"].table[0][0] == 1
