"""Transforms, densities, scatters, axes, output functions and comparisons."""

import numpy as np
import pytest
from scipy import stats

import pyxspde as xs


def power(a, p):
    return abs(a) ** 2


@pytest.mark.parametrize(
    "flags", [(0, 1, 0), (0, 0, 1), (0, 1, 1), (1, 0, 0), (1, 1, 0), (1, 1, 1)]
)
def test_parseval_holds_for_every_transform(backend, flags):
    problem = xs.Problem(
        dimensions=3, ranges=[2, 3, 5], points=[6, 7, 4], ensembles=3, checks=False,
        initial=lambda v, p: v, deriv=lambda a, w, p: 1j * a + w,
        observe=[power, power], transforms=[None, flags],
    )  # fmt: skip
    totals = [
        output.mean.sum() * np.prod([axis[1] - axis[0] for axis in output.axes.values()])
        for output in xs.simulate(problem, backend=backend).outputs
    ]
    assert totals[1] == pytest.approx(totals[0], rel=1e-12)


@pytest.mark.parametrize("checks", [False, True])
def test_transforms_put_a_wave_at_its_own_frequency_and_wave_number(backend, checks):
    problem = xs.Problem(
        dimensions=2, ranges=[2 * np.pi * 7 / 8, 2 * np.pi * 5 / 6], points=[8, 6], steps=3,
        checks=checks, transforms=[1, 1], observe=power,
        initial=lambda v, p: np.exp(2j * p.x), linear=lambda p: -3j,
    )  # fmt: skip
    output = xs.simulate(problem, backend=backend).outputs[0]
    w, k = np.unravel_index(output.mean.argmax(), output.mean.shape[1:])
    assert (output.axes["w"][w], output.axes["kx"][k]) == pytest.approx((3, 2))
    if not checks:
        assert output.mean.max() == pytest.approx((2 * np.pi) ** 2)


def test_density_uses_uneven_edges_at_each_site(backend):
    edges = np.array([0, 1, 3])
    problem = xs.Problem(
        dimensions=2, ranges=[1, 2], points=[1, 3], ensembles=[5000, 4],
        initial=lambda v, p: v + p.x, binranges=edges,
    )  # fmt: skip
    output = xs.simulate(problem, backend=backend).outputs[0]
    exact = np.diff(stats.norm.cdf(edges - np.array([[-1], [0], [1]]))) / np.diff(edges)
    assert output.axes["bin0"].tolist() == [0.5, 2]
    np.testing.assert_allclose(output.sampling_error, np.sqrt(output.mean / np.diff(edges) / 20000))
    assert np.all(np.abs(output.mean[0, 0] - exact) < 4 * output.sampling_error[0, 0])


def test_joint_bins_hold_their_lower_edge_only(backend):
    problem = xs.Problem(
        fields=2, points=1, ensembles=4, binranges=[[[0, 1, 2], [0, 2, 4]]],
        initial=lambda v, p: np.array([[0, 1, 1, 2], [0, 0, 2, 0]]),
    )  # fmt: skip
    mean = xs.simulate(problem, backend=backend).outputs[0].mean
    assert mean[0, 0].tolist() == [[1 / 8, 0], [1 / 8, 1 / 8]]


@pytest.mark.parametrize("ensembles", [[5, 3], [40000]])
def test_scatters_are_the_first_raw_paths(backend, ensembles):
    problem = xs.Problem(
        fields=2, points=4, ensembles=ensembles, scatters=3, rawdata=True, deriv=lambda a, w, p: w
    )
    result = xs.simulate(problem, backend=backend)
    first_three = result.stages[0].raw[0][0][..., :3]
    assert result.outputs[0].sampling_error is None
    np.testing.assert_array_equal(
        result.outputs[0].mean, first_three.transpose(0, 2, 1).reshape(6, 4)
    )


@pytest.mark.parametrize("output", [None, lambda o, p: o[0]])
def test_axes_keep_the_chosen_points(backend, output):
    problem = xs.Problem(
        dimensions=3, ranges=[3, 4, 5], origins=[0, 0, 0], points=[4, 5, 6], output=output,
        initial=lambda v, p: 10 * p.x + p.y, deriv=lambda a, w, p: 100,
        axes=[-2, -1, [4, 1]], compare=lambda p: 100 * p.t + 10 * p.x + p.y,
    )  # fmt: skip
    found = xs.simulate(problem, backend=backend).outputs[0]
    np.testing.assert_allclose([found.mean.ravel(), found.compare.ravel()], [[324, 321]] * 2)


def test_helpers_inside_output_act_on_space(backend):
    problem = xs.Problem(
        dimensions=2, ranges=[2, 2 * np.pi * 15 / 16], points=[3, 16],
        initial=lambda v, p: np.sin(p.x) + 1, deriv=lambda a, w, p: 1,
        output=[
            None,
            lambda o, p: xs.Int(o[0], p),
            lambda o, p: xs.Int(o[0], p, dx=p.dx),
            lambda o, p: xs.Ave(o[0], p),
            lambda o, p: xs.DS(o[0], p, order=1) - np.cos(p.x),
            lambda o, p: xs.D2(o[0], p) / np.sin(p.x),
        ],
    )  # fmt: skip
    means = [o.mean.squeeze() for o in xs.simulate(problem, backend=backend).outputs]
    np.testing.assert_allclose(means[1], 2 * np.pi * np.array([1, 2, 3]))
    assert means[2] == pytest.approx(12 * np.pi)
    np.testing.assert_allclose(means[3], [1, 2, 3])
    np.testing.assert_allclose(means[4], 0, atol=1e-13)
    np.testing.assert_allclose(means[5], -(np.sinc(1 / 16) ** 2))


def test_output_sees_the_complex_means_of_each_sub_ensemble(backend):
    problem = xs.Problem(
        points=1, ensembles=[4, 5000], initial=lambda v, p: 1j * v,
        output=lambda o, p: abs(o[0]) ** 2,
    )  # fmt: skip
    output = xs.simulate(problem, backend=backend).outputs[0]
    assert abs(output.mean[0, 0] - 1 / 4) < 4 * output.sampling_error[0, 0] < 0.03


def test_comparison_carries_its_own_error_bar():
    problem = xs.Problem(points=3, compare=lambda p: xs.Comparison(p.t, 0.5))
    output = xs.simulate(problem).outputs[0]
    assert (output.compare.tolist(), output.compare_error.tolist()) == ([[0, 5, 10]], [[0.5] * 3])


def test_averages_picks_observables():
    problem = xs.Problem(points=2, observe=[lambda a, p: 1, None, lambda a, p: 3], averages=[2])
    (output,) = xs.simulate(problem).outputs
    assert (output.index, output.mean[0, 0]) == (2, 3)


def test_summary_says_when_chi_squared_lacks_the_step_error():
    problem = xs.Problem(ensembles=[4, 4], deriv=lambda a, w, p: w, compare=lambda p: 0)
    assert "With checks off" not in str(xs.simulate(problem))
    assert "With checks off" in str(xs.simulate(problem.replace(checks=False)))


def test_a_density_does_not_drop_values_that_are_nan(backend):
    problem = xs.Problem(
        dimensions=2, ranges=[1, 2], points=[1, 3], ensembles=[5, 2], binranges=[0, 1, 2],
        observe=lambda a, p: np.sqrt(a + p.x),
    )  # fmt: skip
    with pytest.warns(xs.PyxspdeWarning, match="NaN or infinite at 2 of its 6 points"):
        mean = xs.simulate(problem, backend=backend).outputs[0].mean
    np.testing.assert_array_equal(mean[0, 0], [[np.nan, np.nan], [1, 0], [0, 1]])
