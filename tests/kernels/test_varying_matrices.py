"""Large dense matrices that the time chooses or changes, and a large matrix as ``linear``."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

import pyxspde as xs
from pyxspde.kernels.arrays import ArraySpec
from pyxspde.kernels.graph import live_nodes
from pyxspde.kernels.tracing import Trace, array_store, timetable
from pyxspde.kernels.tracing.matrix_span import MatrixSpan

N = 26
A, B, C = np.random.default_rng(0).normal(size=(3, N, N)) / N


def pulse(t):
    return np.exp(-60 * (t - 0.5) ** 2) if t < 0.8 else 0


SUMS = {
    "scaled": lambda t: (A + np.cos(t) * B - C * t / (1 + t)) * (A > 0),
    "complex": lambda t: -1j * (A + np.exp(2j * t) * B + (np.exp(2j * t) * B).conj().T),
    "where": lambda t: np.where(t < 0.5, A, np.log(t) * B + t),
    "rows": lambda t: (A + t * B[:1]).T,
    "blocks": lambda t: np.concatenate([t * A[:9], (B + np.sin(t))[9:][::-1]]),
}


@pytest.mark.parametrize("matrix", SUMS.values(), ids=SUMS)
def test_a_sum_of_matrices_makes_no_matrix_for_each_path(matrix):
    with Trace(0, 3, keeps_arrays=True) as trace:
        a = trace.array("a", ArraySpec((N,), ()))
        nodes = live_nodes(trace.lower(matrix(trace.scalar("t")) @ a).nodes)
    assert max(np.prod(node.sites) for node in nodes) == N


CHANGING = SUMS | {
    "chosen": lambda t: A if t < 0.3 or t > 0.7 else B,
    "pulsed": lambda t: (1 + t) * A + pulse(t) * B,
    "no sum": lambda t: np.cos(40 * A * (t if t < 0.2 else 0.2)) / N,
}


@pytest.mark.filterwarnings("ignore:divide by zero")
@pytest.mark.parametrize("name", CHANGING)
def test_euler_steps_multiply_by_the_matrix_of_their_time(name, monkeypatch):
    # There is room for the "no sum" matrices, but not for one at each step.
    for module in (array_store, timetable):
        monkeypatch.setattr(module, "MOST_NUMBERS", 20 * N * N)
    matrix, steps = CHANGING[name], 64
    problem = xs.Problem(
        fields=N,
        noises=0,
        ranges=1,
        points=2,
        steps=steps,
        checks=False,
        method="Euler",
        initial=lambda v, p: np.ones((N, 1)),
        deriv=lambda a, w, p: matrix(p.t) @ a,
        observe=lambda a, p: a.real + a.imag,
    )
    expected = np.ones(N)
    for n in range(steps):
        expected = expected + matrix(n / steps) @ expected / steps
    found = xs.simulate(problem, backend="compiled").outputs[0].mean[:, -1]
    np.testing.assert_allclose(found, expected.real + expected.imag, 1e-13)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(1, 200), st.floats(0, 30), st.integers(20, 200), st.sampled_from([0, 25]))
def test_a_span_gives_back_its_matrices_from_few_members(width, frequency, count, decades):
    scales = np.logspace(0, decades, N)
    matrices = [
        (A + np.exp(-width * t * t) * B + np.sin(frequency * t) * C) * scales
        for t in np.linspace(-1, 1, count)
    ]
    span = MatrixSpan((N, N), np.dtype(float))
    numbers = [span.add(matrix) for matrix in matrices]
    assert len(span.members) <= 3
    for number, matrix in zip(numbers, matrices, strict=True):
        np.testing.assert_allclose(span.matrix(number) / scales, matrix / scales, 0, 1e-10)


@pytest.mark.parametrize("form", [np.asarray, np.ndarray.tolist, list])
def test_a_matrix_as_linear_is_exponentiated(form):
    problem = xs.Problem(
        fields=N,
        noises=0,
        ranges=1,
        points=2,
        initial=lambda v, p: np.ones((N, 1)),
        linear=lambda p: form(A),
    )
    found = xs.simulate(problem, backend="numpy").outputs[0].mean[:, -1]
    np.testing.assert_allclose(found, expm(A).sum(axis=1), 1e-12)
