"""Results and settings whose meaning could change when two axes have the same length."""

import numpy as np
import pytest

import pyxspde as xs
from pyxspde.errors import InputError, PyxspdeWarning


def first_output(backend="numpy", **parameters):
    return xs.simulate(xs.Problem(**parameters), backend=backend).outputs[0]


@pytest.mark.parametrize("paths", [1, 3, 7])
def test_vectors_over_sites_or_lines_never_run_along_the_paths(backend, paths):
    problem = xs.Problem(
        dimensions=2, points=[2, 7], ranges=[1, 6], fields=2, ensembles=paths,
        initial=lambda v, p: [p.xc[1], 0],
        observe=[lambda a, p: [a[0], p.xc[1]], lambda a, p: np.array([1, 2, 3])],
    )  # fmt: skip
    by_site, by_line = xs.simulate(problem, backend=backend).outputs
    np.testing.assert_allclose(by_site.mean[:, -1], [np.arange(-3, 4)] * 2, atol=1e-14)
    np.testing.assert_allclose(by_line.mean[:, -1, 0], [1, 2, 3])


def test_a_vector_that_fits_the_paths_by_chance_is_warned_of():
    with pytest.warns(PyxspdeWarning, match=r"only because ensembles\[0\] is 3"):
        first_output(fields=3, ensembles=3, deriv=lambda a, w, p: np.array([1, 2, 3]) * a)


def test_a_missing_axis_is_restored_where_the_lengths_show_it(backend):
    plane = {"dimensions": 3, "points": [3, 5, 7], "deriv": lambda a, w, p: p.x}
    cut = first_output(backend, **plane, observe=lambda a, p: a[:, :, 2])
    np.testing.assert_allclose(cut.mean[0, -1, :, 0], 10 * np.linspace(-5, 5, 5))
    point = first_output(backend, **plane, output=lambda o, p: o[0][:, :, -1, 0])
    np.testing.assert_allclose(point.mean[0, :, 0, 0], [0, 25, 50])


@pytest.mark.parametrize(
    "callback",
    [
        {"observe": lambda a, p: a[:, :, 2]},
        {"output": lambda o, p: o[0].sum(axis=-1)},
        {"compare": lambda p: p.xc[0]},
    ],
)
def test_a_missing_axis_is_warned_of_where_they_do_not(callback):
    with pytest.warns(PyxspdeWarning, match="could also be"):
        first_output(dimensions=3, points=[5, 5, 5], **callback)


def test_a_transposed_matrix_is_refused():
    with pytest.raises(InputError, match=r"matrix of shape \(2, 3\)"):
        first_output(fields=(2, 3), initial=lambda v, p: [[1, 2], [3, 4], [5, 6]])


def test_one_output_takes_its_edges_and_axes_bare():
    joint = first_output(fields=2, points=4, binranges=[[0, 1, 2], [0, 1]])
    assert joint.mean.shape == (1, 4, 2, 1)
    assert first_output(dimensions=2, axes=[[0], [1, 2]]).mean.shape == (1, 1, 2)
    with pytest.raises(InputError, match="by axis or by output"):
        first_output(dimensions=2, axes=[0, -1], observe=[lambda a, p: a] * 2)


def test_a_start_without_effect_is_noted():
    first = xs.Problem(points=2, initial=lambda v, p: 1)
    assert not xs.simulate([first, first], backend="numpy").notes
    result = xs.simulate([first, first.replace(initial=lambda v, p: 5)], backend="numpy")
    assert "initial has no effect" in result.notes[0]


@pytest.mark.parametrize(
    ("parameters", "advice"),
    [
        ({"fields": [2, 2], "deriv": lambda a, w, p: a}, "a tuple is one matrix"),
        ({"dimensions": 2, "observe": lambda a, p: xs.DS(a, 1, p)}, r"DS\(a, p, order=, "),
        ({"fields": 2, "deriv": lambda a, w, p: np.array([a[1], 1])}, "A plain list"),
    ],
)
def test_common_slips_get_advice(parameters, advice):
    with pytest.raises(InputError, match=advice):
        first_output(**parameters)


def test_bounds_may_skip_an_axis():
    integral = first_output(
        dimensions=2, points=[1, 11], observe=lambda a, p: xs.Int(1, p, bounds=[None, [0, 2]])
    )
    assert integral.mean.item() == pytest.approx(3)
