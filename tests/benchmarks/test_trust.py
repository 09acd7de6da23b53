"""The trust benchmark's problems build, and its scoring tells right from wrong."""

import dataclasses
import json
import sys
from pathlib import Path

import numpy as np
import pytest

import pyxspde as xs

if sys.platform == "win32":
    pytest.skip("The CPU limit needs setitimer", allow_module_level=True)

with pytest.MonkeyPatch.context() as patch:
    patch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    from trust import load_cases, references, run, scoring, trial

CASES = load_cases()


def record(**changes):
    right = {"name": "hires", "seed": 0, "limit": 60, "end": "returned", "seconds": 2.0}
    return right | {"met": True, "ratio": 0.4, "warnings": [], "method": "RK4"} | changes


@pytest.mark.parametrize("name", CASES)
def test_a_problem_builds_with_an_answer_for_each_output(name):
    case = CASES[name]
    problem, default = case.problem(), xs.Problem()
    for parameter in ("compare", "sampling"):
        assert getattr(problem, parameter) == getattr(default, parameter)
    # A moment of the run shows the shapes, and that the answers start where the paths do.
    ranges = [1e-4, *np.atleast_1d(problem.ranges)[1:]]
    points = [2, *np.atleast_1d(problem.points)[1:]]
    brief = problem.replace(ranges=ranges, points=points, steps=1, ensembles=[200, 2], verbose=-1)
    result = xs.simulate(brief, backend="numpy", workers=1)
    for output, exact in zip(result.outputs, case.exact(result), strict=True):
        assert np.isfinite(exact).all()
        assert output.mean[:, 0] == pytest.approx(exact[:, 0], rel=0.05, abs=0.15)


def test_cases_are_chosen_by_name_and_set():
    assert [len(load_cases(set=name)) for name in ("first", "held-out")] == [30, 15]
    assert list(load_cases(["hires"])) == ["hires"]
    assert load_cases(["hires"], "held-out") == {}
    with pytest.raises(ValueError, match="No problem is named hirse"):
        load_cases(["hirse"])


def test_the_fokker_planck_reference_gives_a_known_moment():
    t = np.linspace(0, 1, 3)
    found = references.fokker_planck(lambda x, _: -x, lambda x: 1, 1, (-5, 5), np.square, t)
    assert found == pytest.approx((1 + np.exp(-2 * t)) / 2, rel=1e-5)


def test_the_error_is_the_worst_outputs_rms_over_its_largest_value():
    exact = [np.array([[1.0, -10.0]]), np.array([[100.0, 0.0]])]
    means = [np.array([[2.0, -3.0]]), np.array([[110.0, 10.0]])]
    assert scoring.true_error(means, exact) == pytest.approx(0.5)
    assert scoring.true_error(means, exact, relative=False) == pytest.approx(10)
    assert scoring.true_error([means[0], means[1] * np.nan], exact) == np.inf


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, "solved"),
        ({"ratio": 1.01}, "falsely met"),
        ({"ratio": np.inf}, "falsely met"),
        ({"ratio": 3, "warnings": ["slow"]}, "falsely met"),
        ({"warnings": ["slow"]}, "warned"),
        ({"met": False, "ratio": 3}, "warned"),
        ({"met": False}, "warned"),
        ({"seconds": 61}, "too slow"),
        ({"end": "refused"}, "refused"),
    ],
)
def test_outcomes(changes, expected):
    assert scoring.outcome(record(**changes)) == expected


def test_the_table_counts_outcomes_and_gives_the_worst_factor():
    records = [record(), record(), record(ratio=2.5), {"name": "hires", "end": "crashed"}]
    lines = scoring.table(CASES, records).splitlines()
    assert lines[2] == (
        "| hires | stiff | 1e-05 | 2 solved, 1 crashed, 1 falsely met | 0.40, 2.50 | 2.0 | RK4 |"
    )
    assert (
        lines[-1] == "| all | 4 | 2 (50%) | 0 (0%) | 0 (0%) | 0 (0%) | 1 (25%) | 1 (25%) | 2.50 |"
    )


@pytest.mark.parametrize(
    ("fields", "factor", "expected"),
    [(1, 1, "solved"), (1, 1.01, "falsely met"), (-1, 1, "refused")],
)
def test_a_real_solve_is_scored_against_the_answer(fields, factor, expected):
    def build():
        problem = xs.Problem(
            fields=fields, noises=0, ranges=1, initial=lambda v, p: 1, deriv=lambda a, w, p: -a
        )
        return problem, [lambda t: factor * np.exp(-t)]

    case = dataclasses.replace(CASES["brusselator"], build=build, tolerance=1e-4)
    # A limit of 0 sets no timer, which would end the tests' own process.
    assert scoring.outcome(trial.attempt(case, 0, 0) | {"limit": np.inf}) == expected


def test_a_run_is_ended_at_its_limit_and_not_repeated(tmp_path, capsys):
    file = tmp_path / "runs.jsonl"
    earlier = record(limit=0.001, seconds=0.0)
    file.write_text(json.dumps(earlier) + "\n")
    run.main(["hires", "--seeds=2", "--limit=0.001", f"--results={file}"])
    first, second = map(json.loads, file.read_text().splitlines())
    assert first == earlier
    assert (second["seed"], second["end"]) == (1, "too slow")
    assert "1 solved, 1 too slow" in capsys.readouterr().out
