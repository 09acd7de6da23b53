import numpy as np
import pytest

import pyxspde as xs

DECAY = xs.Problem(
    ranges=1,
    points=3,
    method="Euler",
    checks=False,
    initial=lambda v, p: 1,
    deriv=lambda a, w, p: -a,
    compare=lambda p: np.exp(-p.t),
    olabels="amplitude",
)


def test_check_doubles_the_steps_and_saves_the_last_run(tmp_path):
    problem = DECAY.replace(steps=3, file=tmp_path / "last.h5")
    convergence = xs.check(problem, 3, backend="numpy")
    steps = np.array([6, 12, 24])
    np.testing.assert_allclose(convergence.differences[:, 0], np.exp(-1) - (1 - 1 / steps) ** steps)
    assert np.isnan(convergence.step_errors).all()
    assert xs.load(problem.file).outputs[0].mean[0, -1] == pytest.approx((23 / 24) ** 24)
    assert problem.steps == 3
    table = str(convergence).splitlines()
    assert "amplitude" in table[0]
    assert [row.split()[0] for row in table[2:]] == ["3", "6", "12"]


def test_check_leaves_the_lattice_alone():
    problem = DECAY.replace(dimensions=2, points=[3, 4], steps=[1, 2])
    runs = xs.check(problem, backend="numpy").results
    assert [run.outputs[0].mean.shape for run in runs] == [(1, 3, 7)] * 2


@pytest.mark.parametrize("levels", [0, 1.5, "2", float("nan"), 1e9])
def test_bad_levels(levels):
    with pytest.raises(xs.InputError, match="levels"):
        xs.check(DECAY, levels)


@pytest.mark.parametrize("run", [xs.simulate, xs.check, lambda given: xs.solve(given, 0.1)])
@pytest.mark.parametrize("given", [None, [], {"points": 3}, [DECAY, "kubo"]])
def test_what_is_not_a_problem_is_refused(run, given):
    with pytest.raises(xs.InputError, match="a Problem, or a list"):
        run(given)


def test_solve_saves_to_the_problems_file(tmp_path):
    problem = DECAY.replace(method="RK4", compare=None, file=tmp_path / "solved.h5")
    xs.solve(problem, tolerance=1e-6, backend="numpy")
    assert xs.load(problem.file).outputs[0].mean[0, -1] == pytest.approx(np.exp(-1), abs=2e-6)
