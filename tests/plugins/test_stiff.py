"""Rosenbrock, ETD2, ETD4 and Tamed on the equations that they are for, and their operations."""

import signal

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import pyxspde as xs
from pyxspde.engine.integration import stage_run
from pyxspde.engine.parallel import workers
from pyxspde.engine.parallel.dispatcher import Dispatcher

NEW = ["Rosenbrock", "ETD2", "ETD4", "Tamed"]


def quiet(**changes):
    return xs.Problem(ranges=1, points=2, noises=0, checks=False, method="Rosenbrock").replace(
        **changes
    )


def last_fields(problem, backend="numpy"):
    result = xs.simulate(problem.replace(rawdata=True), backend=backend)
    return result.stages[0].raw[0][0][:, -1]


def untraceable(deriv):
    """Return the same function, behind a branch on the field."""
    return lambda a, w, p: deriv(a, w, p) if np.all(np.abs(a) < np.inf) else np.nan * a


def robertson(a, w=None, p=None):
    slow, fast = 0.04 * a[0] - 1e4 * a[1] * a[2], 3e7 * a[1] ** 2
    return [-slow, slow - fast, fast]


@pytest.mark.parametrize(("steps", "tolerance"), [(10, 0.2), (400, 1e-4)])
def test_robertson_from_any_step(backend, steps, tolerance):
    problem = quiet(fields=3, ranges=40, steps=steps, initial=lambda v, p: [1, 0, 0])
    exact = solve_ivp(lambda t, a: robertson(a), [0, 40], [1, 0, 0], "LSODA", rtol=1e-9, atol=1e-14)
    found = last_fields(problem.replace(deriv=robertson), backend)[:, 0]
    np.testing.assert_allclose(found, exact.y[:, -1], rtol=tolerance)
    assert found.sum() == pytest.approx(1, abs=1e-12)
    if backend == "numpy":
        by_differences = last_fields(problem.replace(deriv=untraceable(robertson)))[:, 0]
        np.testing.assert_allclose(by_differences, found, rtol=tolerance)


def test_van_der_pol_on_its_slow_branch_and_through_a_jump():
    def deriv(a, w=None, p=None):
        return [a[1], 1000 * (1 - a[0] ** 2) * a[1] - a[0]]

    problem = quiet(fields=2, deriv=deriv, initial=lambda v, p: [2, 0])
    exact = solve_ivp(
        lambda t, a: deriv(a), [0, 900], [2, 0], "LSODA", [700, 900], rtol=1e-10, atol=1e-12
    ).y[0]
    slow = last_fields(problem.replace(ranges=700, steps=200), "compiled")
    after = last_fields(problem.replace(ranges=900, steps=9_000_000), "compiled")
    assert slow[0, 0] == pytest.approx(exact[0], abs=1e-4)
    assert after[0, 0] == pytest.approx(exact[1], abs=0.02)


def test_rosenbrock_is_l_stable_and_follows_a_moving_equilibrium(backend):
    decay = quiet(initial=lambda v, p: 1, deriv=lambda a, w, p: -1e9 * a)
    assert abs(last_fields(decay, backend).item()) < 1e-8
    # Prothero and Robinson's equation, whose solution is cos t.
    led = decay.replace(deriv=lambda a, w, p: -1e7 * (a - np.cos(p.t)) - np.sin(p.t))
    coarse, fine = (last_fields(led.replace(steps=n), backend).item() - np.cos(1) for n in (8, 16))
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("wrap", [lambda f: f, untraceable], ids=["traced", "differences"])
def test_a_stiff_complex_field_that_is_not_analytic(wrap):
    problem = quiet(
        steps=200,
        initial=lambda v, p: 1,
        deriv=wrap(lambda a, w, p: 1j * a + 1e3 * (1 - abs(a) ** 2) * a),
    )
    assert last_fields(problem, "auto").item() == pytest.approx(np.exp(1j), abs=1e-3)


@pytest.mark.parametrize("wrap", [lambda f: f, untraceable], ids=["traced", "differences"])
def test_a_stiff_drift_that_couples_sites(wrap):
    problem = quiet(
        dimensions=2, origins=[0, 0], ranges=[1, 1], points=[2, 21], steps=10,
        boundaries={1: [1, -1]}, boundfun=lambda a, c, d, p: [p.t, 1],
        initial=lambda v, p: p.x**2 / 2, deriv=wrap(lambda a, w, p: xs.D2(a, p)),
    )  # fmt: skip
    exact = 1 + np.linspace(0, 1, 21) ** 2 / 2
    np.testing.assert_allclose(last_fields(problem, "auto")[0, :, 0], exact, atol=1e-7)
    with pytest.raises(xs.InputError, match=r"couples the sites.*into linear"):
        xs.simulate(problem.replace(points=[2, 2000]))


def test_stiff_reactions_between_cells_on_a_lattice(backend):
    # The two species equalise at once, and then diffuse at their mean rate.
    problem = quiet(
        dimensions=2, fields=[1, 1], ranges=[1, 2 * np.pi * 7 / 8], points=[2, 8], steps=200,
        initial=[lambda v, p: 2 * np.cos(p.x), lambda v, p: 0],
        linear=[lambda p: 0.2 * p.Dx**2, None],
        deriv=[lambda a, b, w, p: 1e6 * (b - a), lambda a, b, w, p: 1e6 * (a - b)],
        observe=lambda a, b, p: b, compare=lambda p: np.cos(p.x) * np.exp(-0.1 * p.t),
    )  # fmt: skip
    output = xs.simulate(problem, backend=backend).outputs[0]
    assert abs(output.mean - output.compare)[0, -1].max() < 1e-3


def test_many_components_are_solved_too():
    matrix = np.random.default_rng(1).normal(size=(20, 20))
    matrix = -1e4 * matrix @ matrix.T - 1e3 * np.eye(20)
    problem = quiet(fields=20, steps=10, deriv=lambda a, w, p: matrix @ (a - 1))
    np.testing.assert_allclose(last_fields(problem, "auto"), 1, atol=1e-10)


@pytest.mark.parametrize("wrap", [lambda f: f, untraceable], ids=["traced", "differences"])
def test_products_and_solves_with_the_jacobian(wrap):
    def step(a, w, p):
        v = 1j * a + 2
        solve = p.resolvent(a, 0.7)
        return p.jvp(a, v) + (solve(v - 0.7 * p.jvp(a, v)) - v)

    a = np.array([0.3 + 1j, -2 + 0.5j])
    v = 1j * a + 2
    problem = quiet(
        fields=2, method=step, origins=[2], initial=lambda v, p: list(a),
        deriv=wrap(lambda a, w, p: [p.t * a[1] * a[0].conj(), np.sin(a[0])]),
    )  # fmt: skip
    exact = [2 * (v[1] * a[0].conj() + a[1] * v[0].conj()), np.cos(a[0]) * v[0]]
    np.testing.assert_allclose(last_fields(problem, "auto")[:, 0], exact, atol=1e-5)


def test_kuramoto_sivashinsky():
    problem = quiet(
        dimensions=2, origins=[0, 0], ranges=[10, 32 * np.pi * 63 / 64], points=[2, 64],
        initial=lambda v, p: np.cos(p.x / 16) * (1 + np.sin(p.x / 16)),
        linear=lambda p: -p.Dx**2 - p.Dx**4, deriv=lambda a, w, p: -0.5 * xs.DS(a * a, p),
    )  # fmt: skip
    best = last_fields(problem.replace(method="RK4", steps=4000), "compiled")
    for method, order in (("ETD2", 2), ("ETD4", 4)):
        coarse, fine = (
            abs(last_fields(problem.replace(method=method, steps=n)) - best).max()
            for n in (80, 160)
        )
        assert np.log2(coarse / fine) == pytest.approx(order, abs=0.3)


@pytest.mark.parametrize("method", ["ETD2", "ETD4"])
def test_additive_noise_has_the_exact_variance_in_every_mode(method, backend):
    problem = xs.Problem(
        dimensions=2, ranges=[1, 3], points=[2, 8], steps=1, ensembles=[400, 20], method=method,
        linear=lambda p: p.Dx**2 + np.where(abs(p.kx) < 7, p.Dx**3, 0) - 0.1,
        deriv=lambda a, w, p: w, observe=lambda a, p: abs(np.fft.fft(a, axis=1)) ** 2 * (p.dv / 8),
    )  # fmt: skip
    output = xs.simulate(problem, backend=backend).outputs[0]
    rate = 0.1 + (2 * np.pi * np.fft.fftfreq(8, 3 / 7)) ** 2
    exact = -np.expm1(-2 * rate) / (2 * rate)
    np.testing.assert_allclose(output.mean[0, -1], exact, rtol=4 * np.sqrt(2 / 8000))


def test_exact_variance_for_a_rate_that_changes_and_for_a_matrix():
    problem = xs.Problem(ranges=1, points=2, ensembles=[2000, 10], method="ETD2", checks=False)
    switched = problem.replace(
        steps=2, linear=lambda p: np.where(p.t < 0.5, -1, -3 + 9j), deriv=lambda a, w, p: w,
        observe=lambda a, p: abs(a) ** 2,
    )  # fmt: skip
    exact = -np.expm1(-1) / 2 * np.exp(-3) - np.expm1(-3) / 6
    assert xs.simulate(switched).outputs[0].mean[0, -1] == pytest.approx(exact, rel=0.04)
    # An oscillator that is kicked by noise gains energy at the rate 1, whatever its frequency.
    spring = problem.replace(
        fields=2, noises=1, steps=2, linear=lambda p: [[0, 1], [-400, 0]],
        deriv=lambda a, w, p: [0, w[0]], observe=lambda a, p: 400 * a[0] ** 2 + a[1] ** 2,
    )  # fmt: skip
    assert xs.simulate(spring).outputs[0].mean[0, -1] == pytest.approx(1, rel=0.04)


def test_the_coarse_track_shares_the_noise():
    problem = xs.Problem(
        ranges=1, points=2, steps=50, method="ETD2", linear=lambda p: -1, deriv=lambda a, w, p: w
    )
    assert 0 < xs.simulate(problem).outputs[0].step_error.max() < 0.01


def test_tamed_converges_where_euler_diverges(backend):
    # da = (σ²/2 - a²) a dt + σ a dW has a = exp(σW)/√(1 + 2∫exp(2σW)), with σ = 4.
    generator = np.random.default_rng(0)
    growth = np.exp(8 * np.cumsum(generator.normal(size=(1000, 4000)) / 1000**0.5, axis=0))
    exact = np.mean(growth[-1] / (1 + 2 * growth.mean(axis=0)))
    problem = xs.Problem(
        ranges=1, points=2, steps=16, ensembles=[1000, 4], checks=False, initial=lambda v, p: 1,
        deriv=lambda a, w, p: (8 - a * a) * a + 4 * a * w, observe=lambda a, p: a * a,
    )  # fmt: skip
    with pytest.warns(xs.PyxspdeWarning, match="NaN or infinite"), np.errstate(all="ignore"):
        xs.simulate(problem.replace(method="Euler"), backend=backend)
    rough, fine = (
        xs.simulate(problem.replace(method="Tamed", steps=n), backend=backend).outputs[0].mean
        for n in (16, 1024)
    )
    assert rough[0, -1] < 100
    assert fine[0, -1] == pytest.approx(exact, abs=0.5)


@pytest.mark.parametrize("method", NEW)
def test_a_stratonovich_equation_is_converted(method):
    problem = xs.Problem(
        ranges=1, points=2, steps=100, ensembles=[1000, 10], method=method, checks=False,
        calculus="stratonovich", initial=lambda v, p: 1, deriv=lambda a, w, p: 0.5 * a * w,
    )  # fmt: skip
    assert xs.simulate(problem).outputs[0].mean[0, -1] == pytest.approx(np.exp(1 / 8), abs=0.025)


@pytest.mark.parametrize("method", NEW)
def test_constants_keep_their_meaning(method, backend):
    names = ["phi", "phi_noise", "jvp", "resolvent", "inner"]
    problem = quiet(
        method=method, steps=50, params=dict.fromkeys(names, 0.3), linear=lambda p: -p.phi,
        deriv=lambda a, w, p: p.phi * p.jvp / p.resolvent,
    )  # fmt: skip
    assert last_fields(problem, backend).item() == pytest.approx(-np.expm1(-0.3), abs=2e-3)


def test_a_step_still_reads_a_constant_named_phi():
    problem = quiet(method=lambda a, w, p: a + p.phi + p.at(1).phi, params={"phi": 0.25})
    assert last_fields(problem).item() == 0.5


@pytest.mark.parametrize("method", NEW)
def test_uniform_noise_is_refused(method):
    with pytest.raises(xs.InputError, match="uniform noise"):
        xs.simulate(quiet(method=method, unoises=1, deriv=lambda a, w, p: (w < 1) / p.dtr))


@pytest.mark.parametrize("statistic", [np.mean, np.var, np.max])
def test_a_drift_that_couples_paths_has_no_jacobian_for_one_path(statistic):
    problem = quiet(ensembles=[7, 2], deriv=lambda a, w, p: 1000 * (statistic(a) - a))
    with pytest.raises(xs.InputError, match="couples the paths"):
        xs.simulate(problem)


def test_a_drift_with_its_own_random_numbers_has_no_jacobian():
    generator = np.random.default_rng(0)
    with pytest.raises(xs.InputError, match="random numbers"):
        xs.simulate(quiet(deriv=lambda a, w, p: generator.normal(size=a.shape) - a))


@pytest.mark.parametrize(("method", "backend"), [("Rosenbrock", "numpy"), ("ETD2", "compiled")])
def test_the_same_bits_on_two_workers_and_after_a_resume(method, backend, tmp_path, monkeypatch):
    problem = xs.Problem(
        dimensions=2, ranges=[0.1, 3], points=[4, 9], ensembles=[100, 4], method=method,
        boundaries={1: [1, -1]}, boundfun=lambda a, c, d, p: [np.sin(p.t), p.t], checks=False,
        linear=lambda p: (1 + p.t) * p.Dx**2, deriv=lambda a, w, p: 1 - a**3 + w,
    )  # fmt: skip
    whole = xs.simulate(problem, backend=backend, workers=2)
    options = {"backend": backend, "workers": 1, "file": tmp_path / "run.h5", "resume": True}
    merge = Dispatcher._merge
    with monkeypatch.context() as patch:
        # Stop after one short call of the backend, in the middle of a task.
        patch.setattr(workers.Workers, "seconds", -1.0)
        patch.setattr(stage_run, "_CALL_SECONDS", 0.0)
        patch.setattr(stage_run, "_FIRST_CALL_WORK", 1)
        patch.setattr(
            Dispatcher, "_merge", lambda d: (merge(d), signal.raise_signal(signal.SIGTERM))
        )
        with pytest.raises(KeyboardInterrupt):
            xs.simulate(problem, **options)
    resumed = xs.simulate(problem, **options)
    np.testing.assert_array_equal(resumed.outputs[0].mean, whole.outputs[0].mean)
