from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pyxspde as xs

QC = np.array([[1.0, 0.4, 0.0], [0.0, 2.0, 0.0], [0.1, 0.0, 0.5]])
P = SimpleNamespace(qc=[QC, None], vc=[[1, 3, 2], None], orderpol=[4, None], iterations=30)
CONSTRAINTS = {
    xs.Quadproj: lambda a: np.einsum("i...,ij,j...->...", a, QC, a) - 1,
    xs.Polproj: lambda a: a[0] ** 4 + 3 * a[1] ** 4 + 2 * a[2] ** 4 - 1,
    xs.Catproj: lambda a: a[0] ** 2 + a[1] ** 2 - np.sinh(a[2]) ** 2 - 1,
}


@pytest.mark.parametrize("project", CONSTRAINTS)
@given(seed=st.integers(0, 2**32), shape=st.sampled_from([(3, 1), (3, 3), (3, 4, 2)]))
def test_the_four_results_agree_with_the_constraint(project, seed, shape):
    constraint = CONSTRAINTS[project]
    random = np.random.default_rng(seed)
    a, d = random.uniform(0.4, 0.9, shape), random.normal(size=shape)

    def slope_along(direction):
        return constraint(a + 1e-30j * direction).imag / 1e-30

    gradient, tangent, normal, value = (project(d, [a], n, 0, P) for n in range(4))
    np.testing.assert_allclose(value[0], constraint(a), atol=1e-13)
    np.testing.assert_allclose(np.sum(gradient * d, axis=0), slope_along(d), atol=1e-12)
    np.testing.assert_allclose(slope_along(tangent), 0, atol=1e-12)
    np.testing.assert_allclose(np.cross(d - tangent, gradient, axis=0), 0, atol=1e-12)
    np.testing.assert_allclose(constraint(normal), 0, atol=1e-12)
    np.testing.assert_array_equal(project(d, a, 1, P), tangent)


@pytest.mark.parametrize("project", [xs.Quadproj, xs.Polproj])
def test_a_cell_without_coefficients_is_free(project):
    cells, d = [np.ones((3, 2)), np.full((1, 2), 5.0)], np.full((1, 2), 7.0)
    assert project(d, cells, 1, 1, P).tolist() == [[7, 7]]
    assert project(d, cells, 2, 1, P).tolist() == [[5, 5]]


@pytest.mark.parametrize(
    ("project", "p", "message"),
    [
        (xs.Quadproj, SimpleNamespace(qc=[None]), "needs the parameter qc"),
        (xs.Quadproj, P, r"\(3, 3\), but 2 components"),
        (xs.Polproj, P, "vc has 3 entries"),
        (xs.Catproj, P, "3 components, not 2"),
    ],
)
def test_coefficients_that_do_not_fit_are_refused(project, p, message):
    with pytest.raises(xs.InputError, match=message):
        project(0, np.ones((2, 4)), 2, p)
