import math

import numpy as np
import pytest
from solvable_cases import decay, heat, kubo, oscillator, rod, soliton, variance

import pyxspde as xs
from pyxspde.complexity import Resource, allocate, plan
from pyxspde.complexity.reproduce.work_precision import Strategy, error_against_work, true_error
from pyxspde.engine.runner import Runner


def notes_of(result):
    return " ".join(result.plan.notes)


@pytest.mark.parametrize(
    ("problem", "tolerance", "multilevel"),
    [
        (kubo(), 2e-2, False),
        (kubo(sampling="sobol"), 8e-3, True),
        (variance(), 1.5e-2, True),
    ],
    ids=["plain", "both switches", "a multilevel variance"],
)
def test_tolerances_are_met_and_error_bars_are_true(problem, tolerance, multilevel):
    results = [
        xs.solve(problem.replace(seed=seed), tolerance, multilevel=multilevel, workers=1)
        for seed in range(7)
    ]
    errors = np.array([true_error(result) for result in results])
    assert all(result.plan.met and result.plan.multilevel == multilevel for result in results)
    assert np.sum(errors > tolerance) <= 1
    assert np.median(errors) > tolerance / 5
    # The sampling errors of seven runs have at least seven degrees of freedom between them.
    claimed = np.array([result.plan.error for result in results])
    assert 0.4 < math.sqrt(np.mean((errors / claimed) ** 2)) < 1.8


def test_the_plan_is_the_papers_allocation():
    planned = plan(kubo(sampling="random"), 5e-4, multilevel=False)
    # Closed forms for the midpoint method, weighted as a bound of 1.25 biases and 2.07 spreads.
    laws = [Resource("time", 1, 1.25 * 0.72), Resource("samples", 0.5, 2.07 * 0.58)]
    best = allocate(laws, tolerance=5e-4, norm=1)
    (level,) = planned.levels
    assert 10 * level.steps[0] == pytest.approx(best.counts["time"], rel=0.3)
    assert level.paths == pytest.approx(best.counts["samples"], rel=0.5)
    assert (planned.outcome, planned.met) == ("planned", None)
    assert planned.pilot_work < 0.01 * planned.work


def test_the_result_keeps_the_users_outputs_and_tells_its_errors(tmp_path):
    result = xs.solve(kubo(), 5e-3, file=tmp_path / "kubo.h5")
    assert result.outputs[0].axes["t"] == pytest.approx(np.linspace(0, 5, 11))
    assert result.errors.step == pytest.approx(result.plan.step_error, rel=1e-3)
    assert result.errors.sampling == pytest.approx(result.plan.sampling_error, rel=1e-3)
    (level,) = result.plan.levels
    assert result.work == result.plan.pilot_work + level.paths * level.steps[0] * 10
    assert result.plan.pilot_work < 0.3 * result.work
    assert xs.load(tmp_path / "kubo.h5").plan == result.plan
    assert "was met" in str(result)


@pytest.mark.parametrize("multilevel", [False, True])
@pytest.mark.parametrize("sampling", ["random", "sobol"])
def test_a_budget_is_spent_and_not_exceeded(sampling, multilevel):
    result = xs.solve(kubo(sampling=sampling), budget=3e6, multilevel=multilevel)
    assert 0.9 * 3e6 < result.work <= 3e6
    assert (result.plan.outcome, result.plan.met) == ("spent", None)
    assert true_error(result) < 1.5 * result.plan.bound


def test_a_budget_of_seconds_gives_a_true_error():
    result = xs.solve(kubo(), seconds=0.6, workers=1)
    assert result.plan.outcome == ("spent" if result.seconds <= 1.1 * 0.6 else "exceeded")
    assert true_error(result) < 2 * result.plan.bound


@pytest.mark.parametrize(("method", "tolerance"), [(None, 1e-8), ("Euler", 1e-3)])
def test_a_problem_without_noise_gets_one_path(method, tolerance):
    result = xs.solve(oscillator(method=method), tolerance, multilevel=True)
    assert result.paths == 1 and result.outputs[0].sampling_error is None
    assert tolerance / 5 < true_error(result) < tolerance
    assert result.plan.error == pytest.approx(true_error(result), rel=0.1)
    assert "no noise" in notes_of(result)


def test_unstable_steps_are_passed_over():
    stiff = xs.Problem(
        ranges=1,
        points=11,
        initial=lambda v, p: 1,
        deriv=lambda a, w, p: -2000 * (a - np.cos(p.t)) - np.sin(p.t),
        compare=lambda p: np.cos(p.t),
    )
    assert true_error(xs.solve(stiff, 1e-6)) < 1e-6


def test_the_users_steps_find_a_pulse_that_long_steps_miss():
    pulse = xs.Problem(
        ranges=1,
        points=2,
        steps=2000,
        deriv=lambda a, w, p: 1 + np.exp(-(((p.t - 0.337) / 1e-3) ** 2)) / 1e-3,
        compare=lambda p: p.t * (1 + math.sqrt(math.pi)),
    )
    assert true_error(xs.solve(pulse, 1e-5)) < 1e-5


def test_paths_that_overflow_only_in_the_main_run_cause_smaller_steps():
    def deriv(a, w, p):
        # A kick that a long step cannot follow, and that is too rare for the pilots to meet.
        return -a + w + np.where(w * np.sqrt(p.dtr) > 4.6, np.where(p.dtr > 0.02, np.inf, 0), 0)

    result = xs.solve(decay(deriv=deriv), 4e-3)
    assert result.plan.levels[0].steps[0] >= 20
    assert result.plan.met and true_error(result) < 4e-3


@pytest.mark.parametrize("multilevel", [False, True])
def test_the_heat_equation_reaches_its_continuum_limit(multilevel):
    result = xs.solve(heat(method="MP"), 0.1, multilevel=multilevel, workers=1)
    assert true_error(result) < 0.1
    assert result.plan.orders["space"] == pytest.approx(1, abs=0.15)
    if multilevel:
        coarser, finest = result.plan.levels[-2:]
        assert finest.steps[0] == 4 * coarser.steps[0]
        assert finest.sites[0][0] == 2 * coarser.sites[0][0]


@pytest.mark.parametrize(("problem", "tolerance"), [(soliton(), 1e-6), (rod(), 1e-4)])
def test_a_refined_lattice_keeps_the_users_coordinates(problem, tolerance):
    result = xs.solve(problem, tolerance, backend="numpy")
    given = xs.simulate(problem, backend="numpy")
    assert true_error(result) < tolerance < true_error(given)
    assert result.outputs[0].axes["x"] == pytest.approx(given.outputs[0].axes["x"])


def test_modes_that_long_steps_damp_are_not_taken_for_a_converged_lattice():
    n = np.arange(1, 2000)
    noisy = rod(
        ranges=[1, np.pi],
        linear=lambda p: p.Dx**2,
        initial=None,
        deriv=lambda a, w, p: w,
        observe=lambda a, p: xs.Int(a * a, p),
        compare=lambda p: (-np.expm1(-2 * n**2 * p.t[..., None]) / (2 * n**2)).sum(-1),
    )
    result = xs.solve(noisy.replace(method="MP"), 0.1, multilevel=True)
    assert result.plan.levels[-1].sites[0][0] > 9
    assert true_error(result) < min(0.1, result.plan.bound)


def test_a_budget_buys_no_steps_for_a_method_that_is_exact():
    result = xs.solve(heat(method="ETD2"), budget=3e6, workers=1)
    assert result.plan.levels[0].steps[0] <= 2 and true_error(result) < result.plan.bound


def test_a_lattice_can_be_kept():
    kept = xs.solve(rod(), 1e-6, fixed_lattice=True, backend="numpy")
    x, t = (kept.outputs[0].axes[name] for name in "xt")
    rate = (2 * np.sin(np.pi / 16) / (np.pi / 8)) ** 2
    assert kept.outputs[0].mean[0] == pytest.approx(
        np.outer(np.exp(-rate * t), np.sin(x)), abs=2e-6
    )

    tabulated = np.sin(np.linspace(0, np.pi, 9))[None, :, None]
    result = xs.solve(rod(initial=lambda v, p: tabulated), 1e-6, backend="numpy")
    assert "lattice is kept" in notes_of(result)


def test_a_lattice_without_a_limit_is_refused():
    white = xs.Problem(
        dimensions=2, points=[2, 8], deriv=lambda a, w, p: w, observe=lambda a, p: xs.Ave(a * a, p)
    )
    with pytest.raises(xs.RunError, match=r"does not converge as the lattice.*fixed_lattice"):
        xs.solve(white.replace(method="Euler"), 0.1, backend="numpy", time_limit=0.05)


def test_a_blow_up_is_refused():
    explosive = xs.Problem(ranges=2, initial=lambda v, p: 1, deriv=lambda a, w, p: a * a)
    with pytest.raises(xs.RunError, match="infinite or NaN with every step size"):
        xs.solve(explosive, 1e-3, time_limit=0.1)


def test_a_tolerance_that_takes_too_long_is_refused_with_the_estimate():
    with pytest.raises(xs.InputError, match=r"would take about .* years(.|\n)*Plan for"):
        xs.solve(kubo(sampling="random"), 1e-6, multilevel=False)
    with pytest.raises(xs.InputError, match=r"rounding errors .* would take about .* years"):
        xs.solve(kubo(sampling="random"), 1e-12, multilevel=False)


def test_sobol_points_raise_the_order_or_say_that_they_do_not():
    assert plan(kubo(sampling="sobol", method="RK4"), 2e-4).orders["samples"] > 0.7
    rough = xs.Problem(
        points=3,
        fields=30,
        sampling="sobol",
        deriv=lambda a, w, p: w,
        observe=lambda a, p: 1 + np.cos(30 * a.sum(axis=0)),
    )
    result = xs.solve(rough, 2e-3)
    assert "Sobol points hardly raise" in notes_of(result)
    assert result.outputs[0].mean[0, 1:] == pytest.approx(1, abs=8e-3)


def test_chaotic_paths_get_one_level_and_a_reason():
    lorenz = xs.Problem(
        ranges=15,
        points=4,
        fields=3,
        noises=1,
        method="RK4",
        initial=lambda v, p: [1 + v[0], 1, 20],
        deriv=lambda a, w, p: [
            10 * (a[1] - a[0]) + 5 * w[0],
            a[0] * (28 - a[2]) - a[1],
            a[0] * a[1] - 8 / 3 * a[2],
        ],
        observe=lambda a, p: a[2],
    )
    result = xs.solve(lorenz, 3e-2, multilevel=True)
    assert result.plan.met and not result.plan.multilevel
    assert "drift apart" in notes_of(result)


def test_multilevel_sobol_beats_the_papers_limit():
    both = Strategy("both", {"sampling": "sobol", "method": "RK4"}, multilevel=True)
    ratio = Strategy("fixed ratio", step_growth=0.5)
    best, rigid = error_against_work(kubo(), [3e4, 5e5, 1e7], strategies=[both, ratio], seeds=2)
    assert best.fit.order - 2 * best.fit.order_error > 0.5
    assert rigid.fit.order == pytest.approx(0.25, abs=3 * rigid.fit.order_error)


def test_a_solve_stopped_in_its_main_run_resumes_to_the_same_bits(tmp_path, monkeypatch):
    problem, options = kubo(sampling="sobol"), {"tolerance": 8e-3, "multilevel": True}
    sample, calls, last = Runner.sample, [], [math.inf]

    def counted(*arguments):
        if len(calls) == last[0]:
            raise KeyboardInterrupt
        calls.append(None)
        return sample(*arguments)

    monkeypatch.setattr(Runner, "sample", counted)
    whole = xs.solve(problem, **options, workers=2)
    last[0] = 2 * len(calls) - 1
    with pytest.raises(KeyboardInterrupt):
        xs.solve(problem, **options, file=tmp_path / "run.h5")
    assert xs.load(tmp_path / "run.h5").partial
    last[0] = math.inf
    resumed = xs.solve(problem, **options, file=tmp_path / "run.h5", resume=True, workers=1)
    assert resumed.plan == whole.plan
    assert np.array_equal(resumed.outputs[0].mean, whole.outputs[0].mean)
    with pytest.raises(xs.InputError, match=r"tolerance=0\.008, not 0\.002"):
        xs.solve(problem, 2e-3, multilevel=True, file=tmp_path / "run.h5", resume=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Give a goal"),
        ({"tolerance": 1e-2, "budget": 1e6}, "not both"),
        ({"tolerance": 0}, "positive"),
        ({"tolerance": math.nan}, "positive"),
        ({"tolerance": "small"}, "positive number"),
        ({"tolerance": 1e-17}, "rounding"),
        ({"seconds": -1}, "seconds must be positive"),
        ({"budget": 100}, "too small"),
        ({"tolerance": 0.1, "multilevel": "yes"}, "True or False"),
    ],
)
def test_bad_goals_are_named(options, message):
    with pytest.raises(xs.InputError, match=message):
        xs.solve(kubo(), **options, backend="numpy")


def test_unstable_steps_are_passed_over_when_noise_hides_their_differences():
    stiff = xs.Problem(
        ranges=2,
        points=5,
        method="Euler",
        initial=lambda v, p: 1,
        deriv=lambda a, w, p: -200 * (a - np.cos(p.t)) - np.sin(p.t) + w,
        compare=lambda p: np.cos(p.t),
    )
    assert true_error(xs.solve(stiff, 3e-3)) < 3e-3


def test_the_fall_after_an_instability_is_not_taken_for_the_order():
    # Euler's differences fall 30-fold from 4 to 8 steps, and only twofold from then on.
    relaxing = xs.Problem(
        ranges=2,
        points=3,
        method="Euler",
        initial=lambda v, p: 1,
        deriv=lambda a, w, p: -6 * (a - np.cos(p.t)) + w,
    )
    found = plan(relaxing, 3e-3)
    true_step_error = 0.0362 / found.levels[-1].steps[0]
    assert found.step_error > 0.8 * true_step_error
