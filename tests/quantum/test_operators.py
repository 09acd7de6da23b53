"""The algebra of operators, the gates and the states."""

import numpy as np
import pytest
import qutip
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import pyxspde as xs
from pyxspde import quantum as xq


def same(operator, other):
    other = other.full() if hasattr(other, "full") else other
    return np.allclose(operator.full(), other, atol=1e-12)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.lists(st.integers(2, 4), min_size=1, max_size=3))
def test_modes_are_in_the_order_of_qutip(levels):
    for n, a in enumerate(xq.bose(levels)):
        factors = [qutip.destroy(d) if m == n else qutip.qeye(d) for m, d in enumerate(levels)]
        assert same(a, qutip.tensor(factors))
    top = [d - 1 - n % 2 for n, d in enumerate(levels)]
    assert np.array_equal(xq.number(top).full(levels), qutip.basis(levels, top).full()[:, 0])


def test_algebra():
    (a,), b = xq.bose([5]), qutip.destroy(5)
    ours = 2 - (np.float64(0.5) * a.dag() ** 2 @ a - 1j) / 3 + a * b - sp.eye_array(5) * 2
    assert same(ours, 2 - (0.5 * b.dag() ** 2 * b - 1j) / 3 + b * b - 2)
    assert same(np.ones((5, 5)) - a, np.ones((5, 5)) - b.full())
    assert same(sum([a, a**0]), b + 1)
    assert same((a.dag() - a).expm(), qutip.displace(5, 1))
    assert np.allclose(
        (a.dag() * (xq.number(1) - 2j * xq.number(0))).full(), [0, -2j, 2**0.5, 0, 0]
    )


@pytest.mark.parametrize("j", [0.5, 1, 2.5])
def test_spins(j):
    _, spin = xq.spins(2, j)
    for name, ours in zip("xyz+-", (spin.jx, spin.jy, spin.jz, spin.plus, spin.minus), strict=True):
        assert same(ours, qutip.tensor(qutip.qeye(round(2 * j + 1)), qutip.jmat(j, name)))
    assert same(spin.y * j, spin.jy)


def test_gates():
    first, second = xq.spins(2)
    assert same(xq.cnot(first, second), qutip.gates.cnot())
    assert same(xq.swap(first, second), qutip.gates.swap())
    assert same(xq.hadamard(first), qutip.tensor(qutip.gates.snot(), qutip.qeye(2)))
    assert same(xq.phase_gate(second), np.diag([1, 1j, 1, 1j]))
    with pytest.raises(xs.InputError, match="two different"):
        xq.cnot(first, first)


def test_states_and_their_products():
    exact = qutip.coherent(20, 1 - 0.5j, method="analytic").full()[:, 0]
    assert np.allclose(xq.coherent(1 - 0.5j).full([20]), exact)
    mixed = xq.tensor(xq.thermal(0.1, [8]), [0, 1])
    assert same(mixed, qutip.tensor(qutip.thermal_dm(8, 0.1), qutip.fock_dm(2, 1)))
    assert mixed.dims == xq.tensor(8, xq.spins(1)[0].z).dims == (8, 2)
    with pytest.warns(xs.PyxspdeWarning, match="0.37 above the 5 levels"):
        xq.coherent(2).full([5])
