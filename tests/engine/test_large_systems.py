"""Large systems with the engine's features, against closed forms and the unrolled graphs."""

import numpy as np
import pytest
from scipy import linalg, sparse

import pyxspde as xs
from pyxspde.engine.checkpoint.fingerprint import differences, fingerprint_of
from pyxspde.engine.preparation.ensemble import Ensemble, Recipe
from pyxspde.kernels.tracing import layout, operands
from pyxspde.kernels.tracing.matrix_products import matrix_product

N = 30
RANDOM = np.random.default_rng(0)
MIXING = RANDOM.normal(size=(N, N)) / N
LINKS = sparse.csr_array(MIXING * (RANDOM.random((N, N)) < 0.08))
START = np.linspace(0.5, 1.5, N)[:, None]
SHORT = xs.Problem(
    fields=N,
    ensembles=[5, 2],
    ranges=0.2,
    points=3,
    initial=lambda v, p: START,
    observe=lambda a, p: a,
)


def means(problem, backend="compiled", **options):
    return xs.simulate(problem, backend=backend, **{"workers": 1} | options).outputs[0].mean


def unrolled_means(problem, monkeypatch, backend="numpy"):
    with monkeypatch.context() as patch:
        for module in (layout, operands):
            patch.setattr(module, "MOST_UNROLLED_COMPONENTS", 10**6)
        return means(problem, backend)


def halves(a, w, p):
    return np.concatenate([a[N // 2 :], a[: N // 2] * w[: N // 2]])


# The noise term, and C = Σⱼ (Bⱼ·∇) Bⱼ.
NOISES = {
    "own": (lambda a, w, p: np.sin(a) * w, lambda a: np.sin(a) * np.cos(a)),
    "neighbour's field": (
        lambda a, w, p: a * np.roll(a, 1, 0) * w,
        lambda a: a * np.roll(a, 1, 0) ** 2,
    ),
    "shared by neighbours": (lambda a, w, p: a * (w + np.roll(w, 1, 0)), lambda a: 2 * a),
    "mean field": (lambda a, w, p: a.mean(0) * w, lambda a: a.mean(0) / N + 0 * a),
    "nested sums": (
        lambda a, w, p: a * np.sum((a - a.mean(0)) ** 2, 0) * w,
        lambda a: N * a.var(0) * a * (N * a.var(0) + 2 * a * (a - a.mean(0))),
    ),
    "mixed": (lambda a, w, p: a * (MIXING @ w), lambda a: a * np.sum(MIXING**2, 1)[:, None]),
    "sparse": (
        lambda a, w, p: matrix_product(LINKS, a * w),
        lambda a: (LINKS * LINKS.diagonal()) @ a,
    ),
    "one for all": (lambda a, w, p: matrix_product(LINKS, a) * w[0], lambda a: LINKS @ (LINKS @ a)),
    "on what it does not move": (halves, lambda a: 0 * a),
}


@pytest.mark.parametrize("backend", ["numpy", "compiled"])
@pytest.mark.parametrize("name", NOISES)
def test_a_change_of_calculus_adds_the_exact_drift(name, backend):
    term, correction = NOISES[name]
    problem = SHORT.replace(method="Euler", checks=False)
    by_hand = problem.replace(deriv=lambda a, w, p: term(a, w, p) + correction(a) / 2)
    found = means(problem.replace(deriv=term, calculus="stratonovich"), backend)
    np.testing.assert_allclose(found, means(by_hand, "numpy"), atol=1e-13)


FEATURES = {
    "derivB like the field": {"derivA": lambda a, p: -a, "derivB": lambda a, p: a, "method": "MP"},
    "derivB as a matrix": {
        "derivA": lambda a, p: -a,
        "derivB": lambda a, p: MIXING,
        "method": "MP",
    },
    "split noise": {
        "derivA": lambda a, p: LINKS @ a,
        "derivB": lambda a, p: a / 2,
        "noises": 1,
        "method": "RKWP21",
    },
    "Rosenbrock": {"deriv": lambda a, w, p: w - a**3, "method": "Rosenbrock"},
    "linear": {"deriv": lambda a, w, p: w, "linear": lambda p: -START},
    "stop": {"deriv": lambda a, w, p: a * w, "stop": lambda a, p: 1.2 - np.mean(a * a, axis=0)},
    "reflect": {"deriv": lambda a, w, p: w, "reflect": lambda a, p: a[0] + a[1] - 0.9},
    "jumps": {
        "deriv": lambda a, w, p: LINKS @ a,
        "jumps": xs.Jump(lambda a, p: 9 * np.mean(a * a, axis=0), lambda a, v, p: MIXING @ a),
    },
}


@pytest.mark.parametrize("name", FEATURES)
def test_features_keep_a_seeds_numbers(name, monkeypatch):
    problem = SHORT.replace(**FEATURES[name])
    expected = unrolled_means(problem, monkeypatch)
    for backend in ("numpy", "compiled"):
        np.testing.assert_allclose(means(problem, backend), expected, atol=1e-11)


def test_thousands_of_components_compile_and_decay_as_their_modes_do():
    size = 5000
    mode = np.cos(2 * np.pi * 700 * np.arange(size) / size)[:, None]
    problem = xs.Problem(
        fields=size,
        noises=0,
        points=2,
        ranges=1,
        steps=50,
        method="RK4",
        initial=lambda v, p: mode,
        deriv=lambda a, w, p: np.roll(a, 1, 0) - 2 * a + np.roll(a, -1, 0),
    )
    rate = 4 * np.sin(np.pi * 700 / size) ** 2
    np.testing.assert_allclose(means(problem)[:, -1], np.exp(-rate) * mode[:, 0], atol=1e-9)


def test_a_line_among_thousands_of_noises_stops_paths_as_among_few():
    def stopped(size):
        problem = xs.Problem(
            fields=size,
            ensembles=[16],
            ranges=1,
            points=2,
            checks=False,
            deriv=lambda a, w, p: w[::-1],
            stop=lambda a, p: 0.5 - a[-1],
            observe=lambda a, p: [p.stopped, a[-1]],
        )
        return means(problem)

    few = stopped(1)
    assert 0 < few[0, -1] < 1
    np.testing.assert_allclose(stopped(2500), few, atol=1e-12)


def test_a_sparse_product_keeps_the_drift_that_is_estimated_without_a_graph():
    def problem(convert):
        return SHORT.replace(
            calculus="ito", method="MP", deriv=lambda a, w, p: LINKS @ convert(a) + np.sin(a) * w
        )

    untraced = xs.simulate(problem(np.ascontiguousarray))
    assert untraced.backend == "numpy"
    np.testing.assert_allclose(means(problem(lambda a: a)), untraced.outputs[0].mean, atol=1e-12)


def test_a_loop_over_thousands_of_components_is_left_to_numpy():
    problem = xs.Problem(
        fields=2500, noises=0, points=2, method="Euler", deriv=lambda a, w, p: [1 + x for x in a]
    )
    result = xs.simulate(problem.replace(ranges=1, checks=False))
    assert "one by one" in result.notes[0]
    np.testing.assert_allclose(result.outputs[0].mean[:, -1], 1)


def test_the_code_decides_on_a_checkpoint_from_before_arrays_were_kept():
    def fingerprint(rate):
        problem = SHORT.replace(deriv=lambda a, w, p: rate * a + w)
        return fingerprint_of(Ensemble(Recipe(problems=problem, backend="numpy")))

    saved = fingerprint(2.0) | {"machine": "an earlier release"}
    saved["functions"] = {
        name: (graph and "unrolled", code) for name, (graph, code) in saved["functions"].items()
    }
    assert differences(saved, fingerprint(2.0)) == []
    assert differences(saved, fingerprint(3.0)) == ["the equation changed"]


def density_matrix(size):
    lowering = sparse.diags_array(np.sqrt(np.arange(1, size)), offsets=1).tocsr()
    hamiltonian = (lowering + lowering.T).tocsr()

    def left(matrix, rho):
        return (matrix @ rho.reshape(size, -1)).reshape(rho.shape)

    def deriv(rho, w, p):
        turned = left(hamiltonian.T, rho.swapaxes(0, 1)).swapaxes(0, 1)
        return -1j * (left(hamiltonian, rho) - turned)

    vacuum = np.zeros((size, size, 1), complex)
    vacuum[0, 0] = 1
    problem = xs.Problem(
        fields=(size, size),
        noises=0,
        points=2,
        ranges=0.5,
        steps=50,
        method="RK4",
        initial=lambda v, p: vacuum,
        deriv=deriv,
        observe=lambda rho, p: np.einsum("iip->ip", rho).real,
    )
    return problem, hamiltonian


def test_a_density_matrix_follows_its_unitary_whatever_the_threads():
    problem, hamiltonian = density_matrix(100)
    found = means(problem)
    expected = abs(linalg.expm(-0.5j * hamiltonian.toarray())[:, 0]) ** 2
    np.testing.assert_allclose(found[:, -1], expected, atol=1e-8)
    np.testing.assert_array_equal(means(problem, workers=2), found)


@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.csc_matrix, sparse.dia_array])
@pytest.mark.parametrize("size", [4, N])
def test_sparse_matrices_compile_as_their_dense_copies(size, kind):
    dense = np.triu(np.tril(MIXING[:size, :size] * (1 + 1j), 2), -1)
    problem = SHORT.replace(fields=size, initial=lambda v, p: v + 0j)

    def with_matrix(matrix):
        return problem.replace(deriv=lambda a, w, p: matrix @ a + (a.T @ matrix).T + w)

    expected = means(with_matrix(dense), "numpy")
    np.testing.assert_allclose(means(with_matrix(kind(dense))), expected, atol=1e-13)


def test_a_sparse_matrix_acts_along_space():
    problem = xs.Problem(
        dimensions=2,
        points=[3, N],
        ensembles=[9],
        deriv=lambda a, w, p: (LINKS @ a[0])[None] + w,
    )
    np.testing.assert_allclose(means(problem), means(problem, "numpy"), atol=1e-12)
