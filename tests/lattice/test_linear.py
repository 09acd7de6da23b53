"""``linear`` as a matrix and as a function of time, against exact solutions."""

import math

import numpy as np
import pytest
from comparison import worst_error
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import pyxspde as xs
from pyxspde.lattice.phi_functions import matrix_norm, phi_of_matrices, phi_of_numbers

ORDERS = {"Euler": 1, "MP": 2, "RK4": 4, "RKWP21": 2, "Rosenbrock": 2, "ETD2": 2, "ETD4": 4}


def ring(**changes):
    return xs.Problem(
        dimensions=2, origins=[0, 0], ranges=[1, 2 * np.pi * 15 / 16], points=[3, 16], noises=0,
        checks=False,
    ).replace(**changes)  # fmt: skip


def last_fields(problem, backend="numpy"):
    return xs.simulate(problem.replace(rawdata=True), backend=backend).stages[0].raw[0][0][:, -1]


def phis_by_expm(z, highest):
    """The first block row of the exponential of [[z, 1, 0, ...], [0, 0, 1, ...], ...]."""
    n = len(z)
    block = np.eye(n * (highest + 1), k=n, dtype=complex)
    block[:n, :n] = z
    return np.split(expm(block)[:n], highest + 1, axis=1)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.floats(-6, 2), st.floats(0, 2 * math.pi), st.integers(0, 4), st.integers(0, 99))
def test_phi_functions(power, angle, highest, seed):
    z = 10**power * np.exp(1j * angle)
    numbers = phi_of_numbers(np.array(z), highest)
    np.testing.assert_allclose(numbers, np.ravel(phis_by_expm([[z]], highest)), rtol=1e-10)
    matrix = z * np.random.default_rng(seed).normal(size=(3, 3)) / 3
    found = phi_of_matrices(matrix, highest, matrix_norm(matrix))
    for phi, exact in zip(found, phis_by_expm(matrix, highest), strict=True):
        np.testing.assert_allclose(phi, exact, atol=1e-11 * max(1, abs(exact).max()))


def test_the_wave_equation_is_exact_and_stays_real(backend):
    problem = ring(
        fields=2,
        linear=lambda p: [[0, 1], [p.Dx**2, 0]],
        initial=lambda v, p: [np.sin(3 * p.x), 1 - 3 * np.cos(3 * p.x)],
        compare=lambda p: [np.sin(3 * (p.x - p.t)) + p.t, 1 - 3 * np.cos(3 * (p.x - p.t))],
    )
    assert worst_error(problem, backend) < 1e-13
    assert last_fields(problem, backend).dtype == float


@pytest.mark.parametrize("form", [list, np.array, lambda m: list(np.array(m))])
def test_a_matrix_without_a_lattice(backend, form):
    matrix = [[-1, 2j, 0], [0.5, 0, 1], [0, -3, -40]]
    problem = xs.Problem(
        fields=3, ranges=1, points=2, noises=0, linear=lambda p: form(matrix),
        initial=lambda v, p: [1, 0, 1],
    )  # fmt: skip
    exact = expm(np.array(matrix)) @ [1, 0, 1]
    np.testing.assert_allclose(last_fields(problem, backend)[:, 0], exact, atol=1e-13)


def test_released_forms_keep_their_meaning():
    rates = [[-1, -2], [-3, -4]]
    problem = xs.Problem(fields=(2, 2), ranges=1, points=2, initial=lambda v, p: 1)
    found = xs.simulate(problem.replace(linear=lambda p: rates)).outputs[0].mean[:, -1]
    np.testing.assert_allclose(found, np.exp([-1, -3, -2, -4]))
    found = xs.simulate(problem.replace(fields=2, linear=lambda p: [[-1], [-2]]))
    np.testing.assert_allclose(found.outputs[0].mean[:, -1], np.exp([-1, -2]))


@pytest.mark.parametrize(
    "sign", [lambda t: np.where(t < 1, 1, -1), lambda t: 1 if t < 1 else -1], ids=["where", "if"]
)
@pytest.mark.parametrize("method", ["MP", "ETD4"])
def test_a_switch_between_steps_is_exact(sign, method):
    problem = ring(
        ranges=[2, 6], points=[2, 16], steps=4, method=method,
        initial=lambda v, p: np.exp(np.sin(p.x)), linear=lambda p: 0.5j * sign(p.t) * p.Dx**2,
    )  # fmt: skip
    start = np.exp(np.sin(np.linspace(0, 6, 16)))
    np.testing.assert_allclose(last_fields(problem, "auto")[0, :, 0], start, atol=1e-13)


def test_a_real_field_turns_complex_when_linear_does(backend):
    problem = xs.Problem(
        ranges=2, points=3, steps=2, initial=lambda v, p: 1, observe=lambda a, p: a.imag,
        linear=lambda p: np.where(p.t < 1, 0, 1j), compare=lambda p: np.sin(np.maximum(p.t - 1, 0)),
    )  # fmt: skip
    assert worst_error(problem, backend) < 1e-14


def test_a_pulse_that_reads_constants(backend):
    flip = np.array([[0, 1], [1, 0]])
    problem = xs.Problem(
        fields=2, noises=0, ranges=2, points=5, steps=10, params={"rabi": 2.0},
        initial=lambda v, p: [1, 0], linear=lambda p: -1j * p.rabi * np.cos(p.t) * flip,
        observe=lambda a, p: abs(a[0]) ** 2, compare=lambda p: np.cos(p.rabi * np.sin(p.t)) ** 2,
    )  # fmt: skip
    assert worst_error(problem, backend) < 1e-9


def driven(is_matrix, varies):
    """Two components with one wave each, which a drift that is uniform in space keeps so."""

    def symbol(t, d):
        t = t if varies else 0.3
        coupling = (1 + np.sin(2 * t)) * is_matrix
        return [[0.1 * (1 + t * t) * d**2, coupling], [-coupling * t, 0.2j * np.cos(t) * d**2]]

    def linear(p):
        matrix = symbol(p.t if varies else 0, p.Dx)
        return matrix if is_matrix else [matrix[0][0], matrix[1][1]]

    def drift(a, t):
        return [1j * abs(a[1]) ** 2 * a[0] + t * a[1], -a[0] * abs(a[0]) ** 2]

    exact = solve_ivp(
        lambda t, a: np.array(symbol(t, 2j)) @ a + drift(a, t),
        [0, 1], [1 + 0j, 0.5], "DOP853", rtol=1e-13, atol=1e-14,
    ).y[:, -1]  # fmt: skip
    problem = ring(
        fields=2, ranges=[1, 2 * np.pi * 5 / 6], points=[2, 6], linear=linear,
        initial=lambda v, p: [np.exp(2j * p.x), 0.5 * np.exp(2j * p.x)],
        deriv=lambda a, w, p: drift(a, p.t),
    )  # fmt: skip
    return problem, exact


KINDS = pytest.mark.parametrize(("is_matrix", "varies"), [(1, 0), (0, 1), (1, 1)])


@KINDS
@pytest.mark.parametrize("method", ORDERS)
def test_each_method_keeps_its_order(method, is_matrix, varies):
    problem, exact = driven(is_matrix, varies)
    coarse, fine = (
        np.linalg.norm(last_fields(problem.replace(method=method, steps=n))[:, 0, 0] - exact)
        for n in (12, 24)
    )
    assert np.log2(coarse / fine) == pytest.approx(ORDERS[method], abs=0.25)


@KINDS
@pytest.mark.parametrize("method", ["MP", "ETD2"])
def test_both_backends_agree(method, is_matrix, varies):
    problem = driven(is_matrix, varies)[0].replace(method=method, steps=5)
    np.testing.assert_allclose(last_fields(problem, "compiled"), last_fields(problem), atol=1e-12)


@pytest.mark.parametrize(
    ("ends", "mode"),
    [
        ([1, 1], lambda x: np.sin(2 * x)),
        ([-1, -1], lambda x: np.cos(2 * x)),
        ([1, -1], lambda x: np.sin(1.5 * x)),
        ([-1, 1], lambda x: np.cos(1.5 * x)),
    ],
)
def test_bounded_axes(backend, ends, mode):
    k = 2 if ends[0] == ends[1] else 1.5
    rod = ring(ranges=[1, np.pi], points=[3, 9], boundaries={1: ends})
    string = rod.replace(
        fields=2,
        linear=lambda p: [[0, 1], [p.Dx**2, 0]],
        initial=lambda v, p: [mode(p.x), 0],
        compare=lambda p: [mode(p.x) * np.cos(k * p.t), -k * mode(p.x) * np.sin(k * p.t)],
    )
    cooling = rod.replace(
        linear=lambda p: p.t**2 * p.Dx**2,
        initial=lambda v, p: mode(p.x),
        compare=lambda p: mode(p.x) * np.exp(-(k**2) * p.t**3 / 3),
    )
    assert max(worst_error(string, backend), worst_error(cooling, backend)) < 1e-13


def test_moving_boundary_values(backend):
    rod = ring(ranges=[1, 1], points=[3, 33], steps=8)
    # u = x t and v = x have no curvature, so they solve the wave equation on the lattice too.
    string = rod.replace(
        fields=2,
        boundaries={1: [1, 1]},
        boundfun=lambda a, c, d, p: [[0, p.t], [0, 1]],
        linear=lambda p: [[0, 1], [p.Dx**2, 0]],
        initial=lambda v, p: [0, p.x],
        compare=lambda p: [p.x * p.t, p.x],
    )
    assert worst_error(string, backend) < 1e-12
    heated = rod.replace(
        boundaries={1: [-1, -1]},
        boundval={1: [0, 1]},
        linear=lambda p: 2 * p.t * p.Dx**2,
        initial=lambda v, p: p.x**2 / 2,
        compare=lambda p: p.t**2 + p.x**2 / 2,
    )
    assert worst_error(heated, backend) < 1e-12


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"linear": lambda p: -p.t * p.x**2}, "depends on position"),
        ({"linear": lambda p: [[0, p.r[1]], [1, 0]]}, "depends on position"),
        ({"linear": lambda p: [[0, 1, 2], [1, 0, 2]]}, "returned shape"),
        ({"linear": lambda p: [[0, p.Dx], [p.Dx, 0]], "boundaries": {1: [1, 1]}}, "odd derivative"),
        ({"linear": lambda p: p.t * p.Dx, "boundaries": {1: [1, 1]}}, "odd derivative"),
        ({"linear": lambda p: np.nan if p.t > 0.5 else 1}, "NaN or infinity"),
        (
            {"linear": lambda p: [[p.Dx**2, 1], [1, 0]], "boundaries": {1: [[1, 1], [-1, -1]]}},
            "different boundaries",
        ),
    ],
)
def test_refusals(changes, complaint):
    with pytest.raises(xs.InputError, match=complaint):
        xs.simulate(ring(fields=2, **changes))


@pytest.mark.parametrize("method", ["MP", "ETD2"])
def test_stiff_diffusion_that_switches_on_within_a_step(method, backend):
    problem = ring(
        ranges=[1, 1], points=[2, 257], steps=4, method=method, boundaries={1: [1, 1]},
        boundval={1: [0, 1]}, linear=lambda p: np.where(p.t < 0.34, 0, 5) * p.Dx**2,
        deriv=lambda a, w, p: 0 * a,
    )  # fmt: skip
    found = last_fields(problem, backend)[0, :, 0]
    np.testing.assert_allclose(found, np.linspace(0, 1, 257), atol=1e-9)
