"""What solve picks where the method and the sampling are left open, and what it must not pick."""

import copy
import pickle

import numpy as np
import pytest
from solvable_cases import decay, kubo

import pyxspde as xs
from pyxspde.complexity import plan
from pyxspde.complexity.pilots.richardson import Difference, bias_curve, shown_part
from pyxspde.complexity.pilots.sampler import Sampler
from pyxspde.complexity.planning import choice, method_choice
from pyxspde.complexity.planning.candidate import Candidate
from pyxspde.complexity.planning.planner import Planner
from pyxspde.complexity.reproduce.work_precision import true_error
from pyxspde.engine.methods.registry import find_method
from pyxspde.engine.runner import Runner
from pyxspde.options import RunOptions, read_goal


def method_of(result):
    return result.stages[0].parameters["method"]


def offer(monkeypatch, *methods):
    """Make these the registered methods, beside the two that checks rely on."""
    known = [find_method(method) for method in ("MP", "Euler", *methods)]
    monkeypatch.setattr(method_choice, "all_methods", lambda: known)


def test_a_tight_tolerance_gets_sobol_points_and_says_what_else_was_tried(tmp_path, monkeypatch):
    offer(monkeypatch, "RK4")
    problem, file = kubo(method=None), tmp_path / "kubo.h5"
    result = xs.solve(problem, 8e-4, file=file, workers=1)
    found = result.plan
    assert found.met and true_error(result) < 8e-4 and found.sampling == "sobol"
    assert found.runner_up_cost > 1 / 1.4 and found.runner_up != found.choice
    assert found.choice in str(result) and "Runner-up" in found._repr_html_()
    assert xs.load(file).plan == found
    pasted = eval(f"plan({found.choice}, tolerance=3e-3)")
    assert pasted.sampling == "sobol" and f"method={method_of(result)!r}" in pasted.choice


def test_a_budget_gets_sobol_points_and_is_kept(monkeypatch):
    monkeypatch.setattr(choice, "_LATE_SHARE", 100)
    found = plan(kubo(), budget=1e8)
    assert found.sampling == "sobol" and found.work <= 1.01e8


def test_a_chosen_solve_has_the_same_bits_on_two_workers_and_after_a_stop(tmp_path, monkeypatch):
    monkeypatch.setattr(choice, "_SEARCH_SHARE", 100)
    problem, file, sample, calls = kubo(), tmp_path / "run.h5", Runner.sample, []

    def stop_among_candidates(runner, ensemble, *counts):
        calls.append(ensemble.sampling.kind)
        if calls.count("sobol") == 3:
            raise KeyboardInterrupt
        return sample(runner, ensemble, *counts)

    whole = xs.solve(problem, 3e-3, workers=2)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Runner, "sample", stop_among_candidates)
        xs.solve(problem, 3e-3, file=file)
    resumed = xs.solve(problem, 3e-3, file=file, resume=True, workers=1)
    assert resumed.plan == whole.plan and whole.plan.runner_up
    assert np.array_equal(resumed.outputs[0].mean, whole.outputs[0].mean)


def test_a_sampling_that_was_given_is_kept_though_it_is_the_default(monkeypatch):
    monkeypatch.setattr(choice, "_SEARCH_SHARE", 100)
    assert plan(kubo(), 3e-3).runner_up
    assert not plan(kubo(sampling="random"), 3e-3).runner_up


@pytest.mark.parametrize(
    "carry", [xs.Problem.replace, copy.deepcopy, lambda p: pickle.loads(pickle.dumps(p))]
)
def test_whether_sampling_was_given_survives_copies(carry):
    unset, given = carry(xs.Problem()), carry(xs.Problem(sampling="random"))
    assert unset.sampling == given.sampling == "random" and repr(unset.sampling) == "'random'"
    assert unset.sampling is xs.Problem().sampling is not given.sampling


def test_another_method_keeps_the_meaning_of_an_undeclared_equation(monkeypatch):
    def step(a, w, p):
        return a * np.exp(p.dtr * (p.deriv(1 + 0 * a, w, p) + 0.5))

    offer(monkeypatch, xs.Method(name="Exact", step=step, calculus="ito", order=8, weak_order=2))
    # Read as Ito, this equation would have the constant mean 1.
    result = xs.solve(kubo(method=None, sampling="random"), 2e-3, multilevel=False, workers=1)
    assert method_of(result) == "Exact" and true_error(result) < 2e-3
    assert "calculus='stratonovich'" in result.plan.choice


@pytest.mark.parametrize(("rate", "is_chosen"), [(1.0, True), (1.01, False)])
def test_a_plugin_is_chosen_unless_its_limit_is_wrong(rate, is_chosen, monkeypatch):
    def step(a, w, p):
        return a * np.exp(rate * p.dtr * p.deriv(1 + 0 * a, w, p))

    exact = xs.Method(name="Exact", step=step, calculus="stratonovich", order=8, weak_order=2)
    offer(monkeypatch, exact)
    found = plan(kubo(method=None, sampling="random"), 2e-3, multilevel=False)
    assert ("Exact" in found.choice) == is_chosen


def test_jumps_that_depend_on_the_state_keep_an_ito_method():
    death = decay(
        unoises=1,
        initial=lambda v, p: 5,
        deriv=lambda n, u, p: -1.0 * (u < n) / p.dtr,
        compare=lambda p: 5 * np.exp(-p.t),
    )
    result = xs.solve(death, 2e-3, workers=1)
    assert method_of(result) == "Euler" and true_error(result) < 2e-3


def test_a_fast_mode_is_not_damped_away_where_no_jacobian_is_taken():
    rate = 5e3
    two_rates = decay(
        fields=2,
        points=3,
        initial=lambda v, p: [1, 0],
        deriv=lambda a, w, p: [w[0] - a[0], np.sqrt(2 * rate) * w[1] - rate * a[1]],
        observe=lambda a, b, p: a[0] + 0.2 * a[1] ** 2,
        auxfields=1,
        define=lambda a, w, p: a[0],
    )
    with Runner(RunOptions(workers=1)) as runner, np.errstate(all="ignore"):
        default = Planner(Sampler.of(runner, two_rates, False), read_goal(0.1))
        while default.refiner.establish():
            pass
        stiff = default.sampler.with_methods([find_method("Rosenbrock")])
        with pytest.raises(xs.RunError, match="damps"):
            Candidate(default).rival(stiff).planner.settle(short=True)


def test_methods_that_would_read_another_equation_are_not_offered():
    def names(problem):
        with Runner(RunOptions(backend="numpy")) as runner:
            sampler = Sampler.of(runner, problem, False)
            return [method.name for method in method_choice.other_methods(sampler, True)]

    plain = names(decay())
    assert plain[0] == "Rosenbrock" and "RKWP21" in plain and "MPproj" not in plain
    assert "RKWP21" not in names(decay(derivA=lambda a, p: a, derivB=lambda a, p: 1))
    assert "Euler" not in names(decay(auxfields=1, define=lambda a, w, p: a * w))


def test_a_step_error_that_noise_hides_is_not_counted_as_shown():
    differences = [Difference(2, 0.1, 0.001), Difference(4, 0.0, 0.1), Difference(8, 0.0, 0.1)]
    curve = bias_curve(differences, expected=0.5, steepest=2, negligible=0, guard=True)
    assert shown_part(curve, differences)(200) == pytest.approx(0.1 / 100)
    assert curve(200) > 10 * shown_part(curve, differences)(200)
    assert shown_part(curve, differences[1:])(200) == 0


def test_both_samplings_are_priced_with_the_same_step_error_of_a_density(monkeypatch):
    """Sobol points gain little on a density, so the runner-up cannot cost much more or less."""
    monkeypatch.setattr(choice, "_SEARCH_SHARE", 100)
    density = xs.Problem(
        ranges=2,
        points=11,
        method="MP",
        sampling=None,
        initial=lambda v, p: v / 2,
        deriv=lambda a, w, p: w - a,
        observe=lambda a, p: a,
        binranges=[[np.linspace(-2, 2, 41)]],
    )
    assert 0.5 < plan(density, 5e-3, multilevel=False, workers=1).runner_up_cost < 3
