"""Bad input, truncation, and the toolbox with files and clusters."""

import pickle

import numpy as np
import pytest
import qutip

import pyxspde as xs
from pyxspde import quantum as xq

(a,) = xq.bose([4])
n = a.dag() * a


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"H": a}, "not Hermitian"),
        ({"H": n, "c_ops": qutip.basis(4, 1), "initial": np.arange(9.0)}, "QuTiP's order"),
        ({"H": n, "c_ops": qutip.fock_dm(4, 1), "initial": np.arange(9.0)}, "QuTiP's order"),
        ({"H": n, "sc_ops": [a]}, "c_ops with unravel"),
        ({"H": n + 1e-6j}, "not Hermitian"),
        ({"H": [n, [a, lambda t: t > 5]]}, "not Hermitian at t = 5.1"),
        ({"H": [n, [n, lambda t, w: t]]}, "a function of t alone"),
        ({"H": n, "args": {"w": 1}}, "QobjEvo"),
        ({"H": [n, [n, "cos(t)"]]}, "a function of t"),
        ({"H": n.full() * np.nan}, "not finite"),
        ({"L": [a, n], "gamma": [1, -1]}, r"gamma\[1\] is negative"),
        ({"L": a, "gamma": lambda t: 9 - t}, "is negative at t = 9.1"),
        ({"L": [a, n], "gamma": [1, 2, 3]}, "3 entries, but needs 2"),
        ({"L": a}, "go together"),
        ({"c_ops": [a], "theta": np.pi / 2}, "not the angle"),
        ({"c_ops": [a], "theta": 0.5}, "modulus 1"),
        ({"c_ops": [a], "theta": 1, "unravel": "jump"}, "means homodyne"),
        ({"c_ops": [a], "unravel": "homodine"}, "homodyne"),
        ({"H": n, "c_ops": [np.eye(3)]}, r"c_ops\[0\] has 3 states, but H has 4"),
        ({"H": xq.bose([2, 3])[0] * 0, "expect": xq.bose([3, 2])}, r"modes of \[3, 2\] levels"),
        ({"H": np.ones((2, 3))}, "square"),
        ({"H": n, "initial": [1, 0]}, "initial has 2 states"),
        ({"H": n, "initial": xq.number(4)}, "mode with 4 levels"),
        ({"H": n, "initial": xq.number([0, 0])}, "2 value"),
        ({"H": n, "initial": a * xq.number(0)}, "zero"),
        ({"H": n, "initial": np.diag([2, -1, 0, 0])}, "negative eigenvalue"),
        ({"H": n, "rangse": 2}, "ranges"),
        ({"H": n, "deriv": print}, "follows from the operators"),
        ({}, "how many states"),
        ({"dims": [2] * 50}, "memory"),
    ],
)
def test_bad_input_is_named(model, message):
    with pytest.raises(xs.InputError, match=message):
        xs.simulate(xq.trajectories(**model))


def test_spaces_too_large_for_the_memory():
    for build in (lambda: xq.spins(60), lambda: xq.bose([100] * 8), lambda: xq.master(dims=10**6)):
        with pytest.raises(xs.InputError, match="memory"):
            build()


def test_a_method_that_needs_a_large_jacobian_is_refused():
    with pytest.raises(xs.InputError, match=r"288 rows.*explicit method"):
        xs.simulate(xq.master(c_ops=xq.bose([12])).replace(method="Rosenbrock"))


def test_the_tail_of_a_pulse_is_hermitian():
    pulse = [a + a.dag(), lambda t, args: np.exp(-(((t - 1.03) / 0.01) ** 2))]
    result = xs.simulate(xq.master(pulse, ranges=2, points=3, steps=1), backend="numpy")
    assert result.outputs[0].mean[0, 0] == 1


def test_a_later_stage_is_checked_at_its_own_times():
    first = xq.master(n, ranges=2, points=2)
    later = xq.master(L=a, gamma=lambda t: t - 2, ranges=1, points=2, steps=4)
    result = xs.simulate([first, later], backend="numpy")
    assert len(result.outputs) == 2 and not result.notes


def driven(b, drive, build=xq.master, **more):
    return build(drive * (b + b.dag()), [b], expect=[b.dag() * b], ranges=3, points=4, **more)


@pytest.mark.parametrize("b", [xq.bose([9])[0], qutip.qeye(2) & qutip.destroy(6)])
def test_a_full_top_level_is_warned_of(b):
    with pytest.warns(xs.PyxspdeWarning, match=f"top of mode {b.full().shape[0] // 12}, which"):
        result = xs.simulate(driven(b, 2), backend="numpy")
    assert len(result.outputs) == 1 and "Use more levels" in result.notes[-1]


def test_the_warning_depends_on_the_accuracy():
    problem = driven(xq.bose([9])[0], 0.55)
    assert not xs.solve(problem, tolerance=1e-2, backend="numpy").notes
    with pytest.warns(xs.PyxspdeWarning, match="cut off at 9 levels"):
        xs.solve(problem, tolerance=1e-7, backend="numpy")


def test_an_exact_top_level_is_not_warned_of():
    left, right = xq.bose([3, 3])
    hopping = left.dag() * right + right.dag() * left
    spin = qutip.jmat(4)
    for problem in (
        xq.master(hopping, [left], xq.number([2, 0])),
        xq.master(spin[0], [spin[2]], qutip.basis(9, 8)),
    ):
        assert not xs.simulate(problem, backend="numpy").notes


def test_normalising_does_not_hide_unstable_steps():
    problem = xq.trajectories(40 * n, initial=[1, 1, 1, 1], expect=[n], ranges=10, points=11)
    with pytest.warns(xs.PyxspdeWarning, match="NaN"):
        xs.simulate(problem.replace(steps=10), backend="numpy")


def test_files_plots_resuming_and_clusters(tmp_path):
    from distributed import Client

    problem = driven(a, 1, xq.trajectories, ensembles=[50, 4], rawdata=True)
    problem, file = pickle.loads(pickle.dumps(problem)), tmp_path / "cavity.h5"
    cluster = {
        "n_workers": 1,
        "threads_per_worker": 1,
        "dashboard_address": None,
        "host": "127.0.0.1",
    }
    with pytest.warns(xs.PyxspdeWarning, match="Use more levels") as caught:
        results = [xs.simulate(problem, file=file), xs.simulate(problem, file=file, resume=True)]
        with Client(**cluster) as client:
            results.append(xs.simulate(problem, executor=client))
    assert sum("Use more levels" in str(warning.message) for warning in caught) == 3
    for result in (*results, xs.load(file)):
        assert np.array_equal(result.outputs[0].mean, results[0].outputs[0].mean)
        assert np.linalg.norm(result.stages[0].raw[0][0][...], axis=0) == pytest.approx(1)
    assert len(xs.load(file).plot()) == 1
    with pytest.raises(xs.InputError, match="equation changed"):
        other = driven(a, 1.01, xq.trajectories, ensembles=[50, 4], rawdata=True)
        xs.simulate(other, file=file, resume=True)
