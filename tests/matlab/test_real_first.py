"""Roots and logarithms run real until a value goes negative, and always give MATLAB's answer."""

import numpy as np
import pytest

import pyxspde as xs
from pyxspde import calls
from pyxspde.engine.checkpoint.file import CheckpointFile
from pyxspde.matlab.loading import load_script

pytestmark = pytest.mark.filterwarnings("error::pyxspde.PyxspdeWarning")


@pytest.fixture
def draining(script):
    """x falls from ``start`` at unit rate, and y gathers a function of it."""

    def make(rate, start, more=""):
        text = f"""p.fields = 2; p.ranges = 2; p.points = 3; p.steps = 200; p.checks = 0;
        p.initial = @(v,p) [{start};0]; p.deriv = @(a,w,p) [-1 + 0*w(1,:); {rate}];
        p.observe = @(a,p) [real(a(2,:)); imag(a(2,:))]; p.rawdata = 1; {more} xspde(p);"""
        return load_script(script(text)).problem()

    return make


def last(result):
    return complex(*result.outputs[0].mean[:, -1])


@pytest.mark.parametrize(
    ("rate", "integral"),
    [
        ("sqrt(a(1,:))", lambda x: x**1.5 / 1.5),
        ("a(1,:).^1.5", lambda x: x**2.5 / 2.5),
        ("a(1,:).*log(a(1,:))", lambda x: x**2 * (np.log(x) / 2 - 1 / 4)),
    ],
)
@pytest.mark.parametrize("start", [3, 1.001])
def test_fields_are_complex_only_if_a_value_goes_negative(rate, integral, start, draining):
    result = xs.simulate(draining(rate, start), backend="compiled")
    assert last(result) == pytest.approx(integral(start + 0j) - integral(start - 2 + 0j), abs=2e-4)
    assert np.iscomplexobj(result.stages[0].raw[0][0]) == (start < 2)


@pytest.mark.parametrize(
    ("rate", "expected"),
    [("max(abs(sqrt(a(1,:))),0)", 4 / 3), ("1.0*(abs(sqrt(a(1,:))) > 0.5)", 1.5)],
)
def test_a_function_that_would_hide_a_nan_does_not(rate, expected, draining):
    assert last(xs.simulate(draining(rate, 1.001))) == pytest.approx(expected, abs=0.01)


def test_noise_and_lattice_give_the_numbers_of_a_complex_run(script, monkeypatch):
    text = """p.dimensions = 2; p.points = [3,4]; p.ranges = [1,3]; p.steps = 5;
        p.ensembles = [6,3];
        p.Size = 0.05; p.initial = @(v,p) sqrt(9 + v); p.deriv = @(a,w,p) p.Size*sqrt(a).*w;
        xspde(p);"""
    problem = load_script(script(text)).problem()
    problems = [problem, problem.replace(params={"Size": 3.0})]
    ours = [xs.simulate(p).outputs[0].mean for p in problems]
    monkeypatch.setattr(calls, "wrappers", [])
    assert np.allclose(ours, [xs.simulate(p).outputs[0].mean for p in problems], rtol=1e-10)


@pytest.mark.parametrize("start", [3, 1.001])
def test_a_file_holds_the_right_run_and_resumes(start, draining, tmp_path, monkeypatch):
    monkeypatch.setattr(CheckpointFile, "is_due", True)
    problem, file = draining("sqrt(a(1,:))", start, "p.ensembles = [2,2];"), tmp_path / "kept.h5"
    first = xs.simulate(problem, file=file)
    assert last(xs.load(file)) == last(first)
    more = xs.simulate(problem.replace(ensembles=[2, 4]), file=file, resume=True)
    assert (more.paths, last(more)) == (8, pytest.approx(last(first)))
    assert [path.name for path in tmp_path.glob("*.h5")] == ["kept.h5"]
    with pytest.raises(xs.InputError, match="seed") as refusal:
        xs.simulate(problem.replace(seed=5), file=file, resume=True)
    assert "equation" not in str(refusal.value)


def test_solve_goes_complex_too(draining):
    result = xs.solve(draining("a(1,:).^2.5", 1).replace(rawdata=False), tolerance=1e-3)
    assert last(result) == pytest.approx((1 + 1j) / 3.5, abs=2e-3)


def test_the_command_line_reports_one_run(script, run):
    done = run(
        script("""p.ranges = 2; p.points = 3; p.steps = 50; p.initial = @(v,p) 1;
        p.deriv = @(a,w,p) -1 + 0*sqrt(a) + 1e-30*sqrt(a); xspde(p);""")
    )
    assert (done.status, len(done.records)) == (0, 1)
    assert "NaN" not in done.out + done.err
    assert done.records[0]["sequence"][0][0]["mean"] == pytest.approx([1, 0, -1])
