"""Problems on which pilots with 2ⁿ steps, one method and few paths all agree, and are wrong."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import ndtr
from solvable_cases import barrier, decay, square_root

import pyxspde as xs
from pyxspde.complexity import plan
from pyxspde.complexity.planning import choice
from pyxspde.complexity.reproduce.work_precision import true_error


def notes_of(result):
    return " ".join(result.plan.notes)


@pytest.mark.parametrize("seed", [1, 3])
def test_a_barrier_is_planned_for_with_the_order_one_half(seed):
    found = plan(barrier(seed=seed, method="MP", sampling="random"), 0.02, multilevel=False)
    # A barrier that is watched at steps h acts as one exp(0.5826 σ √h) further away.
    shifted = 0.9 * math.exp(-0.5826 * 0.2 * math.sqrt(0.5 / found.levels[0].steps[0]))
    exact, biased = (xs.simulate(barrier(b)).outputs[0].compare[0] for b in (0.9, shifted))
    true_step_error = np.sqrt(np.mean((biased - exact) ** 2)) / exact.max()
    assert 0.8 * true_step_error < found.step_error < 3 * true_step_error


def test_the_fine_levels_of_a_barrier_get_enough_paths_to_see_it():
    result = xs.solve(barrier(seed=1, method="MP", sampling="random"), 0.02, multilevel=True)
    assert result.plan.multilevel and true_error(result) < 0.02


@pytest.mark.parametrize(("periods", "noise"), [(16, 0), (168, 0.1)])
def test_a_drive_that_every_pilot_aliases_is_seen(periods, noise):
    g = 0.64 / periods
    problem = xs.Problem(
        ranges=5 * periods,
        points=6,
        deriv=lambda x, w, p: np.cos(2 * np.pi * p.t) ** 2 - g * x + noise * w,
        compare=lambda p: -np.expm1(-g * p.t) * (0.5 / g + 0.5 * g / (g * g + 16 * np.pi**2)),
    )
    result = xs.solve(problem, 0.01)
    assert result.plan.met and true_error(result) < 0.01


def test_a_singular_conversion_gives_way_to_a_method_of_the_equations_calculus():
    result = xs.solve(square_root(), 0.1)
    assert result.plan.met and true_error(result) < 0.1
    assert result.stages[0].parameters["method"] == "Euler"
    assert "between MP and Euler" in notes_of(result)


def test_a_singular_conversion_is_seen_though_its_steps_are_small(monkeypatch):
    monkeypatch.setattr(choice, "_SEARCH_SHARE", 0)
    found = plan(square_root(sampling="random"), 0.03, multilevel=False)
    assert "method='MP'" not in found.choice and "between MP and Euler" in " ".join(found.notes)


def test_a_named_method_with_a_wrong_limit_is_kept_and_misses():
    with pytest.warns(xs.PyxspdeWarning, match="not met.*between MP and Euler"):
        result = xs.solve(square_root(method="MP"), 0.1)
    assert result.plan.met is False and result.stages[0].parameters["method"] == "MP"


def test_a_square_root_that_stays_clear_of_zero_keeps_its_method():
    problem = square_root(deriv=lambda x, w, p: 0.04 - x + 0.1 * np.sqrt(np.maximum(x, 0)) * w)
    result = xs.solve(problem, 0.01)
    assert true_error(result) < 0.01 and result.stages[0].parameters["method"] == "MP"


def beyond(level, **changes):
    return xs.Problem(
        ranges=2,
        points=2,
        deriv=lambda x, w, p: w - x,
        observe=lambda x, p: 1.0 * (x > level),
        compare=lambda p: (p.t > 0) * ndtr(-level / np.sqrt(-np.expm1(-4) / 2)),
    ).replace(**changes)


def test_a_rare_event_is_found_at_an_absolute_tolerance():
    output = xs.solve(beyond(2.8, relerr=False), 1.5e-5).outputs[0]
    assert np.sqrt(np.mean((output.mean - output.compare) ** 2)) < 1.5e-5


def test_a_few_hits_are_held_to_a_relative_tolerance():
    result = xs.solve(beyond(2.8), 0.5)
    assert true_error(result) < 0.5 and "cannot be told from zero" not in notes_of(result)


def test_an_event_that_no_path_meets_is_bounded_by_the_rule_of_three():
    result = xs.solve(beyond(9, relerr=False), 1e-3)
    assert not result.outputs[0].mean.any()
    assert 3 / result.paths <= result.plan.bound <= 1e-3


@pytest.mark.parametrize(
    ("changes", "chance"),
    [
        ({"jumps": [xs.Jump(rate=lambda a, p: 0.01, change=lambda a, v, p: 1)]}, [0, 0.01]),
        ({"initial": lambda v, p: 1.0 * (v > 2.5)}, [ndtr(-2.5)] * 2),
    ],
    ids=["a jump", "a start"],
)
def test_chance_that_two_paths_do_not_show_is_not_taken_for_none(changes, chance):
    still = xs.Problem(ranges=1, points=2, deriv=lambda a, w, p: 0 * a, **changes)
    assert xs.solve(still, 0.2).outputs[0].mean[0] == pytest.approx(chance, rel=0.3)


def test_a_wall_without_noise_hides_no_event():
    held = xs.Problem(ranges=2, points=3, deriv=lambda a, w, p: 2 - a, reflect=lambda a, p: 1 - a)
    result = xs.solve(held, 1e-4)
    assert result.plan.met and result.outputs[0].mean[0] == pytest.approx([0, 1, 1], abs=1e-4)


def test_a_mean_that_unseen_paths_carry_is_not_reported_as_met():
    martingale = decay(ranges=1, points=5, calculus="ito", deriv=lambda s, w, p: 6 * s * w)
    with pytest.warns(xs.PyxspdeWarning, match="heavy tails"):
        result = xs.solve(martingale, 0.3)
    assert result.plan.met is False


def test_oscillators_lock_though_no_size_of_sub_ensemble_is_given():
    n = np.arange(1, 41)

    def moments(t, c):
        return -n * n * c / 2 + 1.5 * n * c[0] * (np.r_[1, c[:-1]] - np.r_[c[1:], 0])

    def deriv(a, w, p):
        return 3 * (np.exp(1j * a).mean(axis=-1, keepdims=True) * np.exp(-1j * a)).imag + w

    exact = solve_ivp(moments, (0, 2), np.exp(-n * n * 1.125), "LSODA", [0, 1, 2], rtol=1e-8).y[0]
    problem = xs.Problem(
        ranges=2,
        points=3,
        initial=lambda v, p: 1.5 * v,
        deriv=deriv,
        observe=lambda a, p: np.cos(a),
        compare=lambda p: exact,
    )
    assert true_error(xs.solve(problem, 0.15, workers=1)) < 0.15


def mean_field(**changes):
    """The mean of N paths diffuses as t/N, so <(mean)²> is 1 + 20 t/N here."""
    return xs.Problem(
        ranges=1,
        points=2,
        method="Euler",
        initial=lambda v, p: 1,
        deriv=lambda a, w, p: np.sqrt(20) * w,
        observe=lambda a, p: a * a.mean(axis=-1, keepdims=True),
        compare=lambda p: 1 + 0 * p.t,
    ).replace(**changes)


@pytest.mark.parametrize("ensembles", [None, [10, 4]])
def test_the_bias_of_a_sub_ensembles_size_is_measured_and_made_small(ensembles):
    result = xs.solve(mean_field(ensembles=ensembles), 0.03, workers=1)
    bias = 20 / (result.paths / result.sub_ensembles) / math.sqrt(2)
    assert bias < 0.015 and true_error(result) < 0.03
    assert 0.5 * bias < result.plan.size_error < 4 * bias


@pytest.mark.filterwarnings("ignore:.*sum runs over the paths")
def test_a_sum_over_a_given_number_of_paths_keeps_that_number():
    problem = decay(ensembles=[50, 2], deriv=lambda a, w, p: w - a.sum(-1, keepdims=True) / 50)
    result = xs.solve(problem, 0.1, workers=1)
    assert result.paths == 50 * result.sub_ensembles and true_error(result) < 0.1
    assert "written for one number of paths" in notes_of(result)


def test_a_mean_that_may_be_over_components_keeps_one_path_and_warns():
    problem = decay(fields=3, deriv=lambda a, w, p: 0.1 * w - np.mean(a), observe=lambda a, p: a[0])
    with pytest.warns(xs.PyxspdeWarning, match="ensembles"):
        result = xs.solve(problem.replace(points=2, method="Euler"), 0.1, workers=1)
    assert result.paths == result.sub_ensembles and true_error(result) < 0.1
