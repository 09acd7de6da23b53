"""``Int``, ``Ave``, ``D1``, ``D2`` and ``DS``, and noise shared between lattices."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pyxspde as xs
from pyxspde.lattice.grid import Axis, Grid
from pyxspde.lattice.restriction import restricted


def observed(observe, initial, backend, **changes):
    problem = xs.Problem(
        dimensions=2, origins=[0, 0], ranges=[1, np.pi], points=[1, 9], ensembles=2,
        initial=lambda v, p: initial(p), observe=observe,
    ).replace(**changes)  # fmt: skip
    result = xs.simulate(problem, backend=backend)
    assert not result.notes
    return result.outputs[0].mean[:, 0].squeeze()


X = np.linspace(0, np.pi, 9)


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize(
    ("ends", "k", "phase"), [([1, 1], 1, 0), ([-1, -1], 2, 1), ([1, -1], 1.5, 0), ([-1, 1], 0.5, 1)]
)
def test_spectral_derivative_of_a_mode_and_a_slope(backend, ends, k, phase, order):
    def mode(x, n):
        return k**n * np.sin(k * x + (phase + n) * np.pi / 2)

    found = observed(
        lambda a, p: xs.DS(a, p, order=order),
        lambda p: mode(p.x, 0) + 3 * p.x,
        backend,
        boundaries={1: ends},
        boundval={1: [0 if ends[0] == 1 else 3, 3 * np.pi if ends[1] == 1 else 3]},
    )
    np.testing.assert_allclose(found, mode(X, order) + 3 * (order == 1), atol=1e-11)


@pytest.mark.parametrize("ends", [[1, 1], [-1, -1], [1, -1]])
def test_differences_are_exact_for_a_parabola_up_to_the_ends(backend, ends):
    found = observed(
        lambda a, p: [xs.D1(a, p), xs.D2(a[0], p)],
        lambda p: p.x**2 + p.x,
        backend,
        boundaries={1: ends},
        boundval={1: [1, 2 * np.pi + 1]},
    )
    np.testing.assert_allclose(found, [2 * X + 1, 2 + 0 * X], atol=1e-12)


def test_components_choose_their_own_boundaries(backend):
    options = {
        "fields": 2,
        "boundaries": {1: [[0, 0], [-1, -1]]},
        "boundval": {1: [[0, 0], [5, 6]]},
    }
    both = observed(lambda a, p: xs.D1(a, p, components=[1, 0]), lambda p: p.x, backend, **options)
    np.testing.assert_allclose(both[:, [0, 4, 8]], [[5, 1, 6], [-3.5, 1, -3.5]])
    one = observed(lambda a, p: xs.D1(a[1], p, components=1), lambda p: p.x, backend, **options)
    np.testing.assert_allclose(one, both[0])
    with pytest.raises(xs.InputError, match="components="):
        observed(lambda a, p: xs.D1(a[1], p), lambda p: p.x, backend, **options)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, 1.1),
        ({"rule": "trapezoid"}, 1.0),
        ({"bounds": [[0, 0], [0.3, 0.65]]}, 0.4),
        ({"bounds": [[0, 0], [0.75, 1]]}, 0.4),
        ({"bounds": [[0, 0], [-np.inf, 7]]}, 1.1),
        ({"bounds": [[0, 0], [0.3, 0.6]], "rule": "trapezoid"}, 0.3),
    ],
)
def test_integral_of_one(backend, options, expected):
    lattice = {"ranges": [1, 1], "points": [1, 11], "boundaries": {1: [-1, -1]}}
    found = observed(lambda a, p: xs.Int(a, p, **options), lambda p: 1, backend, **lattice)
    assert found == pytest.approx(expected)


def test_chosen_axes_and_uniform_integrands(backend):
    plane = {"dimensions": 3, "origins": [0, 0, 0], "ranges": [1, 2, 6], "points": [1, 3, 4]}

    def run(observe):
        return observed(observe, lambda p: p.x + 10 * p.y, backend, **plane)

    np.testing.assert_allclose(run(lambda a, p: xs.Int(a, p, dx=p.dx * [0, 0, 1])), [240, 248, 256])
    np.testing.assert_allclose(run(lambda a, p: xs.Ave(a, p, flags=[0, 1, 0])), [1, 21, 41, 61])
    assert run(lambda a, p: xs.Int(p.x, p)) == pytest.approx(3 * 8)
    assert run(lambda a, p: xs.Int(a.reshape(1, -1), p)) == pytest.approx(744)


def test_bounds_in_k_space_follow_the_wave_numbers(backend):
    found = observed(
        lambda a, p: [
            xs.Int(abs(a) ** 2, p, dx=p.dk, bounds=[[0, 0], limits])
            for limits in ([-3, -1], [-1, 3])
        ],
        lambda p: np.exp(-2j * p.x) + 2 * np.exp(1j * p.x),
        backend,
        ranges=[1, 2 * np.pi * 8 / 9],
        transforms=[0, 1],
    )
    np.testing.assert_allclose(found, [2 * np.pi, 8 * np.pi])


@given(st.integers(3, 12), st.integers(0, 20), st.booleans(), st.booleans())
def test_restricted_noise_is_exactly_white(coarse, more, is_bounded, in_k_space):
    grid = Grid((Axis(coarse, 0.0, 1.0),))
    identity = np.eye(coarse + more)[np.newaxis]
    matrix = restricted(identity, grid, [0] if is_bounded else [], in_k_space)[0]
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(coarse), atol=1e-13)
