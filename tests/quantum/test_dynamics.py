"""The equations, against QuTiP and closed forms."""

import math

import numpy as np
import pytest
import qutip

import pyxspde as xs
from pyxspde import quantum as xq

EXACTLY = {"atol": 1e-11, "rtol": 1e-11}


def pulse(t):
    return 0.4 * np.exp(-((t - 1) ** 2) + 0.5j * t)


@pytest.fixture(scope="module")
def cavity_and_atom():
    """A model in QuTiP's objects, with complex coefficients of time, and its means.

    With 18 states it runs as loops, which are quick to compile.
    """
    a, s = qutip.destroy(9) & qutip.qeye(2), qutip.qeye(9) & qutip.sigmam()
    H = [a.dag() * s + s.dag() * a, [s.dag(), pulse], [s, lambda t: np.conj(pulse(t))]]
    c_ops = [0.8 * a, [s, lambda t: 0.5j * t]]
    initial = (qutip.basis([9, 2], [1, 1]) + 1j * qutip.basis([9, 2], [0, 0])) * 0.6 + qutip.basis(
        [9, 2], [0, 1]
    )
    expect = [a.dag() * a, 1j * (s - s.dag()), a.dag() * s + s.dag() * a]
    times = np.linspace(0, 2, 5)
    exact = qutip.mesolve(H, initial.unit(), times, c_ops, e_ops=expect, options=EXACTLY).expect
    model = {"H": H, "c_ops": c_ops, "initial": initial, "expect": expect}
    return model | {"ranges": 2, "points": 5}, np.real(exact)


def means(result):
    return np.array([output.mean[0] for output in result.outputs])


def agrees(result, exact):
    errors = [4 * o.sampling_error[0] + 2 * o.step_error[0] + 1e-9 for o in result.outputs]
    return np.all(abs(means(result) - exact) < errors) and np.max(errors) < 0.08


@pytest.mark.parametrize("backend", ["compiled", "numpy"])
def test_master_equation(cavity_and_atom, backend):
    model, exact = cavity_and_atom
    result = xs.simulate(xq.master(**model, steps=10), backend=backend)
    assert abs(means(result) - exact).max() < 1e-6


def test_operators_as_functions_of_time(cavity_and_atom):
    model, exact = cavity_and_atom
    H, c = qutip.QobjEvo(model["H"]), qutip.QobjEvo(model["c_ops"][1])
    for own in ({"H": H, "c_ops": [model["c_ops"][0], c]}, {"H": lambda t: H(t).full()}):
        problem = xq.master(**model | own, steps=10, checks=False)
        assert abs(means(xs.simulate(problem, backend="numpy")) - exact).max() < 2e-5


@pytest.mark.parametrize(
    ("unravel", "method", "steps"),
    [
        ("jump", None, 4),
        ("homodyne", None, 6),
        ("heterodyne", "MP", 6),
        (["jump", "homodyne"], "RKWP21", 5),
        (["homodyne", "heterodyne"], "Euler", 60),
    ],
)
def test_trajectories_average_to_the_master_equation(cavity_and_atom, unravel, method, steps):
    model, exact = cavity_and_atom
    problem = xq.trajectories(**model, unravel=unravel, method=method, steps=steps, ensembles=2000)
    assert agrees(xs.simulate(problem), exact)


@pytest.mark.parametrize(("theta", "shares"), [(1, (1, 0)), (1j, (0, 1)), (0, (0.5, 0.5))])
def test_theta_chooses_the_quadrature(theta, shares):
    """From one photon, ⟨a⟩ of a path takes the direction of the measured quadrature."""
    (a,) = xq.bose([2])

    def squares(psi, p):
        field = np.sum(psi.conj() * (a @ psi), axis=0)
        return [field.real**2, field.imag**2]

    problem = xq.trajectories(
        L=a, gamma=0.5, theta=theta, initial=xq.number(1), observe=squares, ranges=0.5, points=6
    )
    spread = xs.simulate(problem.replace(ensembles=2000), backend="numpy").outputs[0].mean[:, -1]
    assert spread / spread.sum() == pytest.approx(shares, abs=0.04)


def test_normalising_keeps_the_fourth_order():
    (q,) = xq.spins(1)
    errors = []
    for steps in (5, 10, 20):
        problem = xq.trajectories(
            q.x, expect=[(1 - q.z) / 2, q.x**2], ranges=1, points=2, steps=steps, checks=False
        )
        excited, norm = means(xs.simulate(problem, backend="numpy"))[:, -1]
        assert norm == pytest.approx(1, abs=1e-14)
        errors.append(abs(excited - math.sin(1) ** 2))
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx([4, 4], abs=0.15)


def test_the_start_is_normalised_and_by_default_empty():
    (a,) = xq.bose([3])
    for build in (xq.master, xq.trajectories):
        for initial, mean in [(None, 0), ([0, 2, 0], 1), ([0.6, 0.8, 0], 0.64)]:
            for start in [initial] + [lambda v, p, given=initial: given] * bool(initial):
                problem = build(initial=start, expect=a.dag() * a, points=2)
                assert means(xs.simulate(problem, backend="numpy")) == pytest.approx(mean)


def test_a_rate_that_is_switched_on():
    (a,) = xq.bose([3])
    model = {"L": [a], "gamma": [lambda t: 0.5 * (t > 0.5)], "expect": [a.dag() * a]}
    problem = xq.trajectories(**model, initial=xq.number(2), ranges=1, points=3, ensembles=4000)
    assert agrees(xs.simulate(problem), [2, 2, 2 * math.exp(-0.5)])


@pytest.mark.parametrize("method", ["Euler", "Implicit"])
def test_every_method_gets_its_own_calculus(method):
    (a,) = xq.bose([3])
    model = {"L": a, "gamma": 0.5, "theta": 1, "initial": xq.number(2), "expect": a.dag() * a}
    model |= {"ranges": 1, "points": 2, "steps": 40, "ensembles": 4000}
    for problem in (
        xq.trajectories(**model, method=method),
        xq.trajectories(**model).replace(method=method),
    ):
        assert agrees(xs.simulate(problem), [2, 2 / math.e])


def test_several_jumps_in_one_step():
    """Number states do not move between jumps, so one step is exact."""
    a, b = xq.bose([2, 2])
    problem = xq.trajectories(
        c_ops=[a, 2**0.5 * b], initial=xq.number(1), ranges=1, points=2, steps=1, ensembles=20_000
    )
    output = xs.simulate(problem).outputs[0]
    exact = np.kron(*([1 - math.exp(-rate), math.exp(-rate)] for rate in (1, 2)))
    assert np.all(abs(output.mean[:, 1] - exact) < 4 * output.sampling_error[:, 1])


def test_single_paths_with_jumps_converge_at_second_order():
    (q,) = xq.spins(1)
    model = {"ranges": 2, "points": 2, "ensembles": 100, "rawdata": True, "origins": 0.3}
    gaps = []
    for steps in (10, 40):
        problem = xq.trajectories(q.x + q.z / 2, [1.5 * q.minus, q.z / 2], **model, steps=steps)
        fine, coarse = xs.simulate(problem, backend="numpy").stages[0].raw
        gaps.append(np.median(abs(abs(fine[0][0, -1]) - abs(coarse[0][0, -1]))))
    assert math.log(gaps[0] / gaps[1], 4) == pytest.approx(2, abs=0.3)


def test_paths_draw_from_a_mixed_state():
    (q,) = xq.spins(1)
    rho = np.array([[0.7, 0.2 - 0.1j], [0.2 + 0.1j, 0.3]])
    problem = xq.trajectories(initial=rho, expect=[q.x, q.y, q.z], points=2, ensembles=8000)
    assert agrees(xs.simulate(problem), [[0.4], [0.2], [0.4]])


@pytest.mark.parametrize("build", [xq.master, xq.trajectories])
def test_gates_between_stages(build):
    first, second = xq.spins(2)
    common = {"expect": {"xx": first.x * second.x, "z": [first.z, second.z]}, "points": 2}
    plus = build(initial=xq.phase_gate(first, 1) * xq.hadamard(first) * xq.number(0), **common)
    bell = build(transfer=xq.cnot(first, second) * xq.phase_gate(first, -1), **common)
    outputs = xs.simulate([plus, bell], backend="numpy").outputs
    assert [o.label for o in outputs] == ["xx", "z"] * 2
    assert np.concatenate([o.mean[:, -1] for o in outputs]) == pytest.approx([0, 0, 1, 1, 0, 0])


@pytest.mark.parametrize("is_flipped", [False, True])
def test_a_wave_function_goes_on_as_a_density_matrix(is_flipped):
    (q,) = xq.spins(1)
    common = {"expect": q.y, "ranges": 1, "points": 2, "steps": 40}
    dephase = xq.master(c_ops=[q.z], transfer=q.x if is_flipped else None, **common)
    result = xs.simulate([xq.trajectories(q.x, **common), dephase], backend="numpy")
    exact = (1 if is_flipped else -1) * math.sin(2) * math.exp(-2)
    assert means(result)[1, -1] == pytest.approx(exact, rel=1e-5) and not result.notes


def test_solve_and_a_complex_mean():
    (a,) = xq.bose([16])
    problem = xq.master(
        2 * a.dag() * a,
        [a],
        xq.coherent(1),
        [a],
        output=lambda o, p: o[-1].imag,
        compare=lambda p: -np.exp(-p.t / 2) * np.sin(2 * p.t),
        ranges=2,
        points=5,
    )
    result = xs.solve(problem, tolerance=1e-7)
    assert result.plan.met and result.errors.comparison < 1e-7


@pytest.mark.parametrize("build", [xq.master, xq.trajectories])
def test_a_coefficient_with_a_branch_compiles(build):
    (q,) = xq.spins(1)
    ramp = [q.x, lambda t: t - 0.5 if t > 0.5 else 0]
    problem = build(ramp, expect=q.y, ranges=1.5, points=4, steps=10)
    assert means(xs.simulate(problem, backend="compiled"))[0, -1] == pytest.approx(-math.sin(1))
