"""Stiff equations get a stiff method unasked, but only where it damps nothing that matters."""

import warnings

import numpy as np
import pytest

import pyxspde as xs
from pyxspde.complexity.pilots.meshes import Mesh
from pyxspde.complexity.pilots.sampler import Sampler
from pyxspde.complexity.planning import stiffness
from pyxspde.complexity.planning.damping import steps_for_modes
from pyxspde.complexity.planning.main_run import Ending, MainRun
from pyxspde.complexity.reproduce.work_precision import true_error
from pyxspde.engine.methods.registry import all_methods
from pyxspde.engine.runner import Runner
from pyxspde.options import RunOptions

RATE = 1e9
RING = {"dimensions": 2, "ranges": [2, 2 * np.pi * 7 / 8], "points": [5, 8]}


def problem(**parameters):
    return xs.Problem(**{"ranges": 2, "points": 5, "initial": lambda v, p: 1} | parameters)


def follower(**changes):
    """A fast variable that follows an Ornstein-Uhlenbeck process."""
    return problem(
        fields=2,
        noises=1,
        initial=lambda v, p: [1, 0],
        deriv=lambda a, w, p: [w[0] - a[0], RATE * (a[0] - a[1])],
        observe=lambda a, p: a[0] ** 2 + a[1] ** 2,
        compare=lambda p: (1 + (p.t > 0)) * (1 + np.exp(-2 * p.t)) / 2,
    ).replace(**changes)


def linear_follower(**changes):
    return follower(
        linear=lambda p: np.array([[-1], [-1e6]]), deriv=lambda a, w, p: [w[0], 1e6 * a[0]]
    ).replace(**changes)


CASES = {
    "no noise": (
        problem(
            deriv=lambda a, w, p: -1e12 * (a - np.cos(p.t)) - np.sin(p.t),
            compare=lambda p: np.cos(p.t),
        ),
        "Rosenbrock",
    ),
    "noise": (follower(), "Rosenbrock"),
    "noise on a lattice": (
        follower(
            **RING,
            initial=None,
            observe=lambda a, p: xs.Int(a[1] ** 2, p),
            compare=lambda p: -4 * np.expm1(-2 * p.t),
        ),
        "Rosenbrock",
    ),
    "a force on a fast decay in linear": (linear_follower(), "ETD2"),
    "noise that only a fast decay in linear gets": (
        problem(
            linear=lambda p: -1e6,
            deriv=lambda a, w, p: 1e3 * w,
            observe=lambda a, p: a * a,
            compare=lambda p: 1 - (p.t > 0) / 2,
        ),
        "ETD2",
    ),
}


@pytest.mark.parametrize(("stiff", "method"), CASES.values(), ids=CASES)
def test_a_stiff_equation_is_solved_with_no_method_named(stiff, method):
    result = xs.solve(stiff, 3e-2, fixed_lattice=True, workers=1)
    assert result.stages[0].parameters["method"] == method
    assert result.plan.met and true_error(result) < 3e-2


def test_a_named_method_that_loses_the_force_on_a_fast_decay_misses():
    with pytest.warns(xs.PyxspdeWarning, match="not met.*between MP and ETD2"):
        assert not xs.solve(linear_follower(method="MP"), 3e-2, workers=1).plan.met


def test_a_fast_oscillation_is_not_damped_away():
    spinning = problem(deriv=lambda a, w, p: 1e12j * a, observe=lambda a, p: abs(a) ** 2)
    with pytest.raises(xs.RunError, match=r"(?s)turns or grows at a rate of about 1e\+12.*RK4"):
        xs.solve(spinning, 1e-2, time_limit=0.2)


def test_a_long_run_for_a_fast_variance_is_announced_with_the_remedy(monkeypatch):
    monkeypatch.delattr(MainRun, "finish")  # It would take hours.
    noisy = problem(deriv=lambda a, w, p: -2e6 * a + 2e3 * w, observe=lambda a, p: a * a)
    with (
        warnings.catch_warnings(action="error", category=xs.PyxspdeWarning),
        pytest.raises(xs.PyxspdeWarning, match=r"(?s)will take.*variance.*2e\+06.*`linear`"),
    ):
        xs.solve(noisy, 1e-2, time_limit=np.inf, workers=1)


def test_rare_paths_that_overflow_in_the_main_run_get_a_stable_method(monkeypatch):
    """Under da/dt = -a³, 1/a² grows by 2t. Only the main run meets the largest starts."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(150)
    rare = problem(
        noises=0,
        inrandoms=1,
        initial=lambda v, p: np.exp(v),
        deriv=lambda a, w, p: -(a**3),
        observe=lambda a, p: 1 / (1 + a * a),
        compare=lambda p: np.average(
            1 / (1 + 1 / (np.exp(-2 * nodes) + 2 * p.t[..., None])), -1, weights
        ),
    )
    endings, finish = [], MainRun.finish
    monkeypatch.setattr(MainRun, "finish", lambda run: endings.append(finish(run)) or endings[-1])
    result = xs.solve(rare, 1e-3, workers=1)
    assert endings == [Ending.OVERFLOWED, Ending.OVERFLOWED, Ending.MET]
    assert result.stages[0].parameters["method"] == "Rosenbrock"
    assert result.plan.met and true_error(result) < 1e-3


def need_of(stiff, method="Rosenbrock", overflowed=1000):
    with Runner(RunOptions(workers=1, backend="numpy")) as runner, np.errstate(all="ignore"):
        sampler = Sampler.of(runner, stiff.replace(method=method), True)
        return steps_for_modes(sampler, Mesh(8, 1.0), 1e-2, overflowed)


def steps_needed(*arguments):
    return need_of(*arguments).steps


def test_a_sudden_nonlinear_start_is_named_with_its_rate():
    need = need_of(problem(initial=lambda v, p: 1e5, deriv=lambda a, w, p: w - a**3))
    assert need.steps > 8 and need.is_avoidable
    assert "start is sudden" in need.cause and "3e+10" in need.cause


def relaxing(noise, slow=lambda y: 0 * y, **changes):
    """y relaxes to 1, and has the variance noise²/2 RATE."""
    return follower(
        initial=lambda v, p: [1, 1],
        deriv=lambda a, w, p: [slow(a[1]) - a[0], RATE * (1 - a[1]) + noise * w[0]],
    ).replace(**changes)


@pytest.mark.parametrize(
    "stiff",
    [
        relaxing(0.3 * RATE**0.5),
        relaxing(1, slow=lambda y: RATE * (y - 1) ** 2),
        relaxing(1, observe=lambda a, p: a[0] + RATE * (a[1] - 1) ** 2),
        problem(deriv=lambda a, w, p: (1e6j - 1) * a + w),
        problem(
            fields=2,
            initial=lambda v, p: [1, 0],
            deriv=lambda a, w, p: [-RATE * a[0], RATE * a[0] ** 3],
        ),
    ],
    ids=["a variance", "its drift", "its observable", "an oscillation", "a nonlinear start"],
)
def test_what_long_steps_would_miss_is_seen(stiff):
    assert steps_needed(stiff) > 8


def test_a_fast_mode_with_little_noise_may_be_damped():
    assert steps_needed(relaxing(1)) <= 8
    assert steps_needed(relaxing(1), "Tamed") > 1e6


@pytest.mark.parametrize(("sign", "is_trusted"), [(-1, True), (1, False)])
def test_overflow_of_rare_paths_is_passed_over_only_if_the_drift_restores(sign, is_trusted):
    rare = problem(initial=None, deriv=lambda a, w, p: sign * a**3 - a + 0.1 * w)
    assert (steps_needed(rare, "Tamed") <= 8) == is_trusted


def test_methods_are_told_apart_by_what_they_do():
    def those(test):
        return {method.name for method in all_methods() if test(method)}

    assert those(stiffness.is_implicit) == {"Rosenbrock"}
    assert those(stiffness.is_stable) == {"Rosenbrock", "Tamed"}
    assert those(stiffness.is_exponential) == {"ETD2", "ETD4"}
    assert {"MP", "Euler"} <= those(stiffness.drops_force) - {"RK4"} == those(stiffness.drops_force)
