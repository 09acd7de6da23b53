"""Callbacks that need the time as a number compile, and give NumPy's results."""

import bisect
import functools
import math

import numpy as np
import pytest
import scipy.integrate
import scipy.interpolate
import scipy.linalg
import scipy.sparse
import scipy.special
from hypothesis import given, settings
from hypothesis import strategies as st

import pyxspde as xs
from pyxspde.kernels import jit
from pyxspde.kernels.tracing import array_store, timetable

KNOTS = np.linspace(0, 2, 201)
VALUES = np.sin(5 * KNOTS)
SPLINE = scipy.interpolate.CubicSpline(KNOTS, VALUES)
SMALL = xs.Problem(ranges=2, points=11, steps=2, ensembles=6)
PAIR = SMALL.replace(fields=2, initial=lambda v, p: [1.0, 0.5])
LINE = xs.Problem(
    dimensions=2, points=[6, 40], ranges=[1, 8], ensembles=3, linear=lambda p: 0.1 * p.Dx**2
)


def assert_compiles_to_numpy(problem):
    compiled, numpy = (xs.simulate(problem, backend=b, workers=1) for b in ("compiled", "numpy"))
    assert not any("NumPy" in note for note in compiled.notes), compiled.notes
    for found, expected in zip(compiled.outputs, numpy.outputs, strict=True):
        np.testing.assert_allclose(found.mean, expected.mean, rtol=1e-8, atol=1e-10)
        if expected.step_error is not None:
            np.testing.assert_allclose(found.step_error, expected.step_error, 1e-6, 1e-10)
    return compiled


class Schedule:
    def __init__(self):
        self.edges, self.levels = [0.5, 1.0, 1.3], [0, 2.5, -1, 0.25]

    def __call__(self, t):
        return self.levels[bisect.bisect(self.edges, t)]


def with_fallback(t):
    try:
        return VALUES[:50][int(t / 0.02)]
    except Exception:
        return 0.0


DRIVES = {
    "if": lambda t: 2.5 if 0.4 < t < 1.2 else 0,
    "list": lambda t: VALUES.tolist()[int(t / 0.01)],
    "interp": lambda t: np.interp(t, KNOTS, VALUES),
    "spline": SPLINE,
    "interp1d": scipy.interpolate.interp1d(KNOTS, VALUES),
    "airy": lambda t: scipy.special.airy(-t)[0],
    "bessel": lambda t: scipy.special.j0(3 * t) + scipy.special.jv(2.5, t),
    "math": lambda t: math.gamma(1 + t) + round(t),
    "quad": lambda t: scipy.integrate.quad(math.cos, 0, t)[0],
    "class": Schedule(),
    "cached": functools.lru_cache(lambda t: float(t) ** 2),
    "complex": lambda t: 1j * t if t > 1 else 0.5,
    "truth": lambda t: bool(t > 1),
    "try": with_fallback,
    "isscalar": lambda t: t if np.isscalar(t) else 0 * t,
}


@pytest.mark.parametrize("drive", DRIVES.values(), ids=DRIVES)
def test_a_drive_compiles_however_it_is_written(drive):
    assert_compiles_to_numpy(SMALL.replace(deriv=lambda a, w, p: drive(p.t) - a * a * a + w))


def in_place(a, w, p):
    d = np.zeros(a.shape)
    d[0], d[1] = a[1], -a[0]
    if p.t > 1:
        d[1] += int(3 * p.t) * w[1]
        d[d > 1] = 1
    return d


def three_forms(a, w, p):
    x, v = a
    if p.t < 0.5:
        return 0
    return [v, -np.sin(x) + w[1]] if p.t < 1.5 else np.array([-x, p.t * v]) + w


def rotation(a, w, p):
    return scipy.linalg.expm(p.t * np.array([[0, 1], [-1, 0]])) @ a + w


def vector(a, w, p):
    return np.array([float(SPLINE(p.t)), 0])[:, None] - a ** (1 if p.t < 1 else 3) + w


def sparse(a, w, p):
    fixed, drive = map(scipy.sparse.csr_array, ([[0, 1], [0, -1.0]], [[0, 0], [1j, 0]]))
    return (fixed + np.cos(p.t) * drive) @ a + fixed @ w


@pytest.mark.parametrize("deriv", [in_place, three_forms, rotation, vector, sparse])
def test_the_time_may_choose_expressions_vectors_and_matrices(deriv):
    assert_compiles_to_numpy(PAIR.replace(deriv=deriv))


def pulse(a, w, p):
    return (w * a if 0.3 <= p.t < 1.1 else 1.0 - a) + SPLINE(p.t)


@pytest.mark.parametrize("method", ["Euler", "RK4", "Implicit", "RKWP21", "Rosenbrock", "ETD4"])
def test_each_method_reads_its_own_stage_times(method):
    assert_compiles_to_numpy(SMALL.replace(deriv=pulse, method=method, calculus="ito"))


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(1, 29), st.sampled_from([0.0, -0.7, 1e3]), st.booleans())
def test_an_edge_on_a_stage_time_falls_as_on_numpy(edge, origin, checks):
    problem = xs.Problem(
        ranges=3,
        origins=[origin],
        points=31,
        checks=checks,
        method="RK4",
        deriv=lambda a, w, p: 1 if p.t < origin + edge / 10 else -1,
    )
    assert_compiles_to_numpy(problem)


def test_a_pulse_has_its_area():
    problem = SMALL.replace(deriv=lambda a, w, p: 3.0 if 0.4 < p.t < 1.2 else 0)
    assert xs.simulate(problem, backend="compiled").outputs[0].mean[0, -1] == pytest.approx(2.4)


OTHERS = {
    "observe": SMALL.replace(
        deriv=lambda a, w, p: w, observe=lambda a, p: a * SPLINE(p.t) if p.t > 1 else a**2
    ),
    "stop": SMALL.replace(
        deriv=lambda a, w, p: w + (p.elapsed if p.t > 1 else 0),
        stop=lambda a, p: a - (1.5 if p.t < 1 else 0.7),
    ),
    "jumps": SMALL.replace(
        deriv=lambda a, w, p: -a,
        jumps=[xs.Jump(lambda a, p: 3 + 2 * SPLINE(p.t), lambda a, v, p: int(10 * p.t))],
    ),
    "linear": SMALL.replace(deriv=lambda a, w, p: w, linear=lambda p: -1 if p.t < 1 else -3),
    "profile": LINE.replace(deriv=lambda a, w, p: math.erf(p.t) * np.exp(-(p.x**2)) + w),
    "moving": LINE.replace(deriv=lambda a, w, p: scipy.special.yv(2, 20 + p.x - p.t) * a + w),
    "stencil": LINE.replace(deriv=lambda a, w, p: w + (xs.D1(a, p) if p.t > 0.5 else -a)),
    "boundfun": LINE.replace(
        boundaries={1: [1, 1]},
        deriv=lambda a, w, p: w + (0.1 * xs.D2(a, p) if p.t > 0.5 else 0),
        boundfun=lambda a, cell, axis, p: [[float(SPLINE(p.t)), 1 if p.t > 0.3 else 0]],
    ),
    "one path": LINE.replace(
        ensembles=1, deriv=lambda a, w, p: np.interp(p.x + 4 - p.t, KNOTS, VALUES) - a
    ),
}


@pytest.mark.parametrize("problem", OTHERS.values(), ids=OTHERS)
def test_other_callbacks_and_lattices(problem):
    assert_compiles_to_numpy(problem)


def notes_of(deriv, **changes):
    result = xs.simulate(SMALL.replace(deriv=deriv, **changes), workers=1)
    assert result.backend == "numpy"
    return " ".join(result.notes)


def test_a_late_branch_that_cannot_be_traced_is_named():
    assert "sort" in notes_of(lambda a, w, p: np.sort(a, axis=0) if 1.5 < p.t < 1.54 else w)


def test_a_branch_of_the_coarse_track_alone_keeps_the_paths_together():
    def deriv(a, w, p):
        return w + (np.median(a, axis=-1, keepdims=True) if abs(p.t - 0.05) < 1e-9 else 0)

    assert "median" in notes_of(deriv)


def test_a_caught_error_of_tracing_is_not_a_branch():
    def deriv(a, w, p):
        try:
            return np.sort(a, axis=0) if 1.5 < p.t < 1.54 else w
        except Exception:
            return 0

    assert "NumPy" in notes_of(deriv)


def test_state_that_changes_only_late_is_found():
    calls = []

    def deriv(a, w, p):
        if 1.5 < p.t < 1.7:
            calls.append(p.t)
        return len(calls)

    assert "changes between calls" in notes_of(deriv, method="Euler", checks=False)
    assert len(calls) == 1 + (1.5 < 15 * 0.1) + (17 * 0.1 < 1.7)


def test_state_that_is_set_and_reset_is_found():
    switch = {"on": False}

    def deriv(a, w, p):
        rate = float(switch["on"])
        if p.t > 0.5:
            switch["on"] = p.t < 0.7
        return rate

    assert "changes between calls" in notes_of(deriv, method="Euler", checks=False)


def test_a_scan_over_a_pulse_compiles_once():
    def area(height, end):
        problem = SMALL.replace(deriv=lambda a, w, p: height if p.t < end else 0, method="MP")
        return xs.simulate(problem).outputs[0].mean[0, -1]

    area(2.0, 0.3)
    compiled = jit.compile_count()
    assert [area(1, 0.5), area(-3.0, 1.2)] == pytest.approx([0.5, -3.6])
    assert jit.compile_count() == compiled


def test_tables_too_large_leave_the_steps_to_numpy(monkeypatch):
    monkeypatch.setattr(timetable, "MOST_NUMBERS", 10)
    assert "tables" in notes_of(lambda a, w, p: int(p.t) + w)


def test_a_pulse_times_a_profile_is_stored_once():
    store, profile = array_store.ArrayStore(), np.exp(-(np.linspace(-30, 30, 99) ** 2))
    for factor in VALUES[1:]:
        number, scale = store.add(factor * profile, "line")
        assert number == 0
        np.testing.assert_allclose(store.array(number, scale), factor * profile, 2e-15, 1e-300)
    assert store.add(profile + 1e-20, "line")[0] == 1
