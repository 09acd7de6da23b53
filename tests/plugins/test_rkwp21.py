"""RKWP21 against exact moments, by quadrature over the noise where that is possible."""

import numpy as np
import pytest
import scipy.integrate

import pyxspde as xs
from pyxspde.engine.discretisation.model import Model, Stepping
from pyxspde.engine.methods.registry import find_method
from pyxspde.problem.resolve import resolve

DRIFT = np.array([[-0.5, 1.0], [-1.0, 0.2]])
# No two of these commute.
COLUMNS = np.array([[[0, 0.6], [0, 0]], [[0, 0], [0.7, 0]], [[0.4, 0.1], [0, -0.3]]])


def drift_matrix(t):
    return DRIFT * np.cos(t)


def column_matrices(t):
    return [COLUMNS[0] * (1 + t), COLUMNS[1] * np.exp(-t), COLUMNS[2]]


def ito_deriv(a, w, p):
    return drift_matrix(p.t) @ a + sum(B @ a * w[j] for j, B in enumerate(column_matrices(p.t)))


def stratonovich_deriv(a, w, p):
    return ito_deriv(a, w, p) - sum(B @ B @ a for B in column_matrices(p.t)) / 2


def untraced(deriv):
    return lambda a, w, p: deriv(np.ascontiguousarray(a), w, p)


FORMS = {
    "parts": {
        "derivA": lambda a, p: drift_matrix(p.t) @ a,
        "derivB": lambda a, p: np.stack([B @ a for B in column_matrices(p.t)], axis=1),
    },
    "deriv": {"deriv": ito_deriv},
    "stratonovich": {"deriv": stratonovich_deriv, "calculus": "stratonovich"},
    "untraced": {"deriv": untraced(stratonovich_deriv), "calculus": "stratonovich"},
    "linear": {"deriv": lambda a, w, p: ito_deriv(a, w, p) + a, "linear": lambda p: -1},
}


def exact_second_moments():
    def rate(t, flat):
        M, A = flat.reshape(2, 2), drift_matrix(t)
        return (A @ M + M @ A.T + sum(B @ M @ B.T for B in column_matrices(t))).ravel()

    solution = scipy.integrate.solve_ivp(rate, (0, 1), np.ones(4), "DOP853", rtol=1e-11, atol=1e-12)
    return solution.y[:, -1].reshape(2, 2)


def discrete_second_moments(form, steps):
    """A step is a random matrix, of degree 2 in 5 normals, so 3 nodes for each are exact."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(3)
    index = np.indices((3,) * 5).reshape(5, -1)
    normals, weight = np.split(nodes[index], [3]), np.prod(weights[index] / weights.sum(), 0)
    setup = resolve(xs.Problem(fields=2, noises=3, ranges=1, points=2, **form))[0]
    model, moments = Model(setup, find_method("RKWP21"), Stepping(steps=steps)), np.ones((2, 2))
    for n in range(steps):
        starts = [np.repeat(unit[:, None], weight.size, 1) for unit in np.eye(2)]
        S = np.stack([model.step([a], normals, [], n / steps)[0] for a in starts], axis=1)
        moments = np.einsum("ijp,jk,lkp,p->il", S, moments, S, weight)
    return moments


@pytest.mark.parametrize("form", FORMS)
def test_weak_order_two_with_non_commuting_time_dependent_noises(form):
    exact = exact_second_moments()
    coarse, fine = (
        np.linalg.norm(discrete_second_moments(FORMS[form], n) - exact) for n in (8, 16)
    )
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.15)


def final(backend, **parameters):
    defaults = {"method": "RKWP21", "ranges": 1, "points": 11, "checks": False}
    result = xs.simulate(xs.Problem(**defaults | parameters), backend=backend, workers=1)
    return result.outputs[0]


def test_second_moments_from_sampling(backend):
    output = final(
        backend,
        fields=2,
        noises=3,
        ensembles=[2000, 20],
        initial=lambda w, p: 1,
        observe=lambda a, p: [a[0] ** 2, a[0] * a[1], a[1] ** 2],
        **FORMS["stratonovich"],
    )
    expected = discrete_second_moments(FORMS["parts"], 10)[np.triu_indices(2)]
    assert np.all(abs(output.mean[:, -1] - expected) < 4 * output.sampling_error[:, -1])


def test_discrete_kubo_mean(backend):
    output = final(
        backend,
        method="kpw2",
        ranges=5,
        points=6,
        ensembles=[4000, 20],
        initial=lambda w, p: 1,
        derivA=lambda a, p: -0.5 * a,
        derivB=lambda a, p: 1j * a,
        observe=lambda a, p: a.real,
    )
    expected = (1 - 1 / 2 + 1 / 8) ** np.arange(6)
    assert np.all(abs(output.mean[0] - expected) <= 4 * output.sampling_error[0] + 1e-14)


def test_time_advances_within_a_step(backend):
    assert final(backend, derivA=lambda a, p: p.t).mean[0, -1] == pytest.approx(0.5, abs=1e-14)


def test_linear_term_is_applied(backend):
    output = final(backend, initial=lambda w, p: 1, linear=lambda p: -1, derivA=lambda a, p: 0)
    assert output.mean[0, -1] == pytest.approx(np.exp(-1), abs=1e-14)


def test_quiet_path_matches_xspde(backend):
    output = final(
        backend,
        ranges=5,
        noises=0,
        checks=True,
        initial=lambda w, p: 0.15,
        derivA=lambda n, p: 1.4 * n * (1 - n),
        derivB=lambda n, p: 0.7 * n / (1 + n),
    )
    expected = [0.247833141923, 0.798036016535, 0.964526059369]
    np.testing.assert_allclose(output.mean[0, [1, 5, 10]], expected, rtol=1e-10)


def test_plain_deriv_without_noise_is_heuns_method(backend):
    output = final(backend, noises=0, initial=lambda w, p: 1, deriv=lambda a, w, p: -a + a * w)
    assert output.mean[0, -1] == pytest.approx((1 - 0.1 + 0.1**2 / 2) ** 10, abs=1e-14)
