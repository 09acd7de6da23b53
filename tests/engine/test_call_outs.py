"""Steps are compiled around what cannot be traced, which NumPy is called for."""

import traceback
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.stats
from agreement import assert_agree, resumed
from scipy import special

import pyxspde as xs
from pyxspde.engine.preparation import call_outs

BASE = xs.Problem(
    ranges=1, points=3, steps=3, ensembles=[37, 2], method="RK2", initial=lambda v, p: 1 + 0.3 * v
).replace(params={"k": 0.7}, checks=False)


@pytest.fixture
def always(monkeypatch):
    """Compile however short the run, and prefer single operations."""
    monkeypatch.setattr(call_outs, "_SET_UP", -np.inf)
    monkeypatch.setattr(call_outs, "_FEWEST_STEPS", 0)
    monkeypatch.setattr(call_outs, "_WHOLE_CALL", 1e9)


def called_out(result):
    assert result.backend == "numpy"
    assert result.notes[0].startswith("The steps ran on NumPy: ")
    notes = [note for note in result.notes if note.startswith("NumPy was called only for ")]
    return notes[0].split(" for ", 1)[1].split(". ")[0] if notes else None


def airy(a, w, p):
    return special.airy(p.k * a)[0] - a**3 + w


def eigenvalues(a, w, p):
    matrices = np.moveaxis(a, -1, 0)
    return w - a * np.linalg.eigh(matrices + matrices.swapaxes(1, 2)).eigenvalues.T / 9


def one_by_one(a, w, p):
    rates = [-path if path.sum().real > p.t else p.k + 0 * path for path in np.moveaxis(a, -1, 0)]
    return np.stack(rates, axis=-1) + w


def reuses_a_variable(a, w, p):
    for k in (1, 2):
        w = w - np.vectorize(lambda x: k * x)(a)  # noqa: B023
    return w


LATTICE = {"dimensions": 2, "ranges": [0.1, 9], "points": [3, 20], "ensembles": [3, 2]}
LATTICE |= {"linear": lambda p: 0.5j * p.Dx**2}
CASES = {
    "airy": {
        "deriv": airy,
        "checks": True,
        "ensembles": [300, 1],
        "output": lambda o, p: o[0] ** 2,
    },
    "numpy.argsort, numpy.take_along_axis": {
        "fields": 30,
        "deriv": lambda a, w, p: a.mean() - np.take_along_axis(a, np.argsort(a, axis=0), 0) + w,
    },
    "numpy.linalg.eigh": {"fields": (2, 2), "deriv": eigenvalues},
    "numpy.median, cdf": {
        "deriv": lambda a, w, p: scipy.stats.norm.cdf(np.median(a) - a, scale=p.k) + w,
        "sampling": "sobol",
        "ensembles": [32, 2],
        "transforms": [[1]],
    },
    "vectorize": {
        "deriv": lambda a, w, p: np.vectorize(lambda x, t: -x if x > t else 0.5)(a, p.t) + w,
    },
    "wofz": LATTICE | {"deriv": lambda a, w, p: special.wofz(a) + w},
    "deriv": LATTICE | {"deriv": one_by_one},
    "deriv, a check for NaN": {
        "deriv": lambda a, w, p: one_by_one(a, w, p) + p.elapsed,
        "stop": lambda a, p: 1.5 - a,
        "method": "Euler",
    },
    "numpy.sort": {
        "deriv": lambda a, w, p: w,
        "jumps": xs.Jump(lambda a, p: 9 * np.sort(a * a, axis=0), lambda a, v, p: -a / 2),
        "method": "Euler",
    },
}


@pytest.mark.parametrize("names", CASES)
def test_call_outs_give_what_numpy_gives(names, always):
    found, expected = (
        xs.simulate(BASE.replace(**CASES[names]), backend=b) for b in ("auto", "numpy")
    )
    assert called_out(found) == names
    assert "test_call_outs.py, line" in found.notes[0]
    assert_agree(found, expected)


def test_an_operation_that_would_go_wrong_alone_is_called_with_its_callback(always):
    result = xs.simulate(BASE.replace(deriv=reuses_a_variable, noises=1, method="Euler"))
    assert called_out(result) == "deriv"
    plain = BASE.replace(deriv=lambda a, w, p: w - 3 * a, method="Euler")
    assert_agree(result, xs.simulate(plain, backend="numpy"))


def test_counted_work_decides():
    # With a drift of -median, all paths move together, by Euler's factor in each step.
    problem = BASE.replace(
        deriv=lambda a, w, p: 0 * a**3 - np.median(a), method="Euler", checks=False
    )
    problem = problem.replace(observe=lambda a, p: np.median(a) + 0 * a)
    assert called_out(xs.simulate(problem)) is None
    long = problem.replace(
        deriv=lambda a, w, p: 1e-30 * a**3 - np.median(a), steps=200, ensembles=[9001, 2]
    )
    result = xs.simulate(long)
    assert called_out(result) == "numpy.median"
    medians = result.outputs[0].mean[0]
    np.testing.assert_allclose(
        medians, medians[0] * (1 - 1 / 400) ** np.array([0, 200, 400]), 1e-12
    )
    with pytest.raises(xs.InputError, match="cannot be compiled: deriv"):
        xs.simulate(long, backend="compiled")


def test_a_callback_with_state_stays_on_numpy(always):
    times = []

    def deriv(a, w, p):
        times.append(p.t)
        return np.sort(a, axis=0)

    result = xs.simulate(BASE.replace(deriv=deriv, method="Euler", checks=False, ensembles=1))
    assert called_out(result) is None
    np.testing.assert_allclose(times, np.arange(6) / 6)


def refuses_late(error):
    """Return a drift of 1 that fails only at a value and a time that no trial has."""

    def rate(x, t):
        if abs(x - 50 * t) < 1e-6 and t > 0.6:
            raise error
        return 50.0

    return BASE.replace(initial=None, deriv=lambda a, w, p: np.vectorize(rate)(a, p.t))


def test_an_error_in_the_run_is_the_one_that_numpy_gives(always):
    messages = []
    for backend in ("auto", "numpy"):
        with pytest.raises(xs.InputError, match=r"line \d+\): ArithmeticError: too far") as caught:
            xs.simulate(refuses_late(ArithmeticError("too far")), backend=backend)
        messages.append(str(caught.value))
        assert isinstance(caught.value.__cause__, ArithmeticError)
    assert messages[0] == messages[1]


def test_an_interrupt_passes_through_the_kernel(always):
    interrupt = KeyboardInterrupt()
    with pytest.raises(KeyboardInterrupt):
        xs.simulate(refuses_late(interrupt))
    assert "answering.py" in "".join(traceback.format_tb(interrupt.__traceback__))


def test_a_result_that_turns_complex_sends_its_task_to_numpy(always, tmp_path):
    def deriv(a, w, p):
        return 50 + 1j if abs(a.real - 50 * p.t).max() < 1e-6 and p.t > 0.6 else 50

    problem = BASE.replace(initial=None, deriv=deriv, observe=lambda a, p: a.imag, method="Euler")
    result = xs.simulate(problem)
    assert called_out(result) == "deriv"
    assert result.outputs[0].mean[0, -1] == pytest.approx(1 / 3)
    assert_agree(resumed(problem, tmp_path / "run.h5", 5), result, 0)


def test_bits_depend_neither_on_threads_nor_on_a_resume(always, tmp_path):
    problem = BASE.replace(deriv=airy, ensembles=[37, 4])
    alone = xs.simulate(problem, workers=1)
    with ThreadPoolExecutor(2) as executor:
        assert_agree(xs.simulate(problem, executor=executor), alone, 0)
    assert_agree(resumed(problem, tmp_path / "run.h5", 10), alone, 0)
