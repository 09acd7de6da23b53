"""Sparse products and reductions that are made within loops, set beside NumPy."""

import numpy as np
import pytest
from scipy import sparse

from pyxspde.kernels import jit
from pyxspde.kernels.arrays import ArraySpec
from pyxspde.kernels.tracing.layout import plane_count
from pyxspde.kernels.tracing.matrix_products import matrix_product

N = 43
RANDOM = np.random.default_rng(0)


def diagonals(offsets, shape=(N, N)):
    values = RANDOM.normal(size=(len(offsets), max(shape)))
    return sparse.dia_array((values, offsets), shape).tocsr()


def irregular(lengths):
    rows = [RANDOM.permutation(N) < n for n in lengths]
    return sparse.csr_array(np.array(rows) * RANDOM.normal(size=(len(rows), N)))


MATRICES = {
    "bands": diagonals([-17, -1, 0, 2, 30]) + 1j * diagonals([0, 9]),
    "one diagonal": diagonals([11]),
    "thin diagonals": diagonals(range(-20, 20, 3)).multiply(RANDOM.random((N, N)) < 0.4),
    "uneven rows": irregular([0, *RANDOM.integers(2, 6, N - 2), 0]),
    "one full row": irregular([N] + [1] * (N - 1)),
}


@pytest.mark.parametrize("paths", [1, 11])
@pytest.mark.parametrize("name", MATRICES)
def test_a_vector_with_its_reductions(case, name, paths):
    def step(state, normals, uniforms, t):
        (a,) = state
        moved = matrix_product(MATRICES[name], a)
        mean, spread = np.sum(np.conj(a) * moved, axis=0), np.max(-abs(moved) - 1, axis=0)
        return [(mean * moved + np.min(a.real + 9, axis=0) * a) / (N * spread)]

    case(step, state=[ArraySpec((N,), (), True)], steps=2).check([paths])


@pytest.mark.parametrize("target", ["host", "avx2"])
@pytest.mark.parametrize("name", ["bands", "one diagonal", "uneven rows"])
def test_a_matrix_from_both_sides(case, name, target):
    if not jit.can_run(jit.named_target(target)):
        pytest.skip("this CPU cannot run that code")

    def step(state, normals, uniforms, t):
        left = matrix_product(MATRICES[name], state[0])
        return [state[0] + left + matrix_product(MATRICES[name], left, 1)]

    with jit.use_target(target):
        state = [ArraySpec((N, N), (), True)]
        case(step, state=state, observe=lambda a, t: [a[0][0]], steps=2).check([1])


@pytest.mark.parametrize("paths", [1, 11])
def test_matrices_that_are_not_square(case, paths):
    wide, tall = diagonals([-3, 0, 12], (N - 13, N)), diagonals([-12, -1], (N, N - 13))

    def step(state, normals, uniforms, t):
        return [matrix_product(tall, np.sin(matrix_product(wide, state[0])))]

    case(step, state=[ArraySpec((N,), ())], steps=2).check([paths])


@pytest.mark.parametrize("paths", [1, 11])
def test_a_small_square_matrix_runs_as_loops(case, paths):
    def step(state, normals, uniforms, t):
        (a,), side = state, MATRICES["bands"][:6, :6]
        return [matrix_product(side, a, 1) - a.transpose(1, 0, 2) * a[2, 3] + np.trace(a) * a[0]]

    state = [ArraySpec((6, 6), (), True)]
    assert plane_count(state[0]) == 1
    case(step, state=state, observe=lambda a, t: [a[0][0]], steps=2).check([paths])
