"""Cells, sequences, auxiliary fields, kinds of noise, weights and forward-backward iteration."""

import numpy as np
import pytest

import pyxspde as xs
from pyxspde.engine.integration.routines.breeder import Breeder


def assert_within_errors(output, exact):
    assert np.all(np.abs(output.mean - exact) <= 4.5 * output.sampling_error + 1e-12)


def test_cells_behave_as_components_of_one_field(backend):
    problem = xs.Problem(
        fields=[1, 1], noises=0, ranges=1, points=3, checks=False, method="Euler",
        initial=[lambda v, p: 1, None],
        deriv=[lambda a, b, w, p: 1, lambda a, b, w, p: a],
        observe=lambda a, b, p: b,
    )  # fmt: skip
    assert xs.simulate(problem, backend=backend).outputs[0].mean[0, -1] == 1.25


def test_matrix_fields_become_lines_column_by_column(backend):
    rates = np.array([[1.0, 2, 3], [4, 5, 6]])
    problem = xs.Problem(fields=(2, 3), ranges=1, points=2, deriv=lambda a, w, p: rates)
    mean = xs.simulate(problem, backend=backend).outputs[0].mean
    np.testing.assert_allclose(mean[:, -1], [1, 4, 2, 5, 3, 6])


@pytest.mark.parametrize("paths", [1, 2, 3])
def test_a_vector_of_components_is_not_mistaken_for_paths(backend, paths):
    problem = xs.Problem(
        fields=2, points=1, ensembles=paths, rawdata=True, initial=lambda v, p: np.array([5, 7])
    )
    raw = xs.simulate(problem, backend=backend).stages[0].raw[0][0]
    assert raw[:, 0].tolist() == [[5] * paths, [7] * paths]
    raw = xs.simulate(problem.replace(initial=lambda v, p: v[0]), backend=backend).stages[0].raw
    np.testing.assert_array_equal(raw[0][0][0], raw[0][0][1])


@pytest.mark.parametrize("transforms", [None, 1])
def test_a_stage_hands_on_the_field_at_the_end_of_its_range(backend, transforms):
    first = xs.Problem(ranges=1, points=3, steps=5, deriv=lambda a, w, p: 1, transforms=transforms)
    second = xs.Problem(ranges=2, points=3, fields=2, transfer=lambda a, v, p: [a, 2 * a])
    output = xs.simulate([first, second], backend=backend).outputs[1]
    np.testing.assert_allclose(output.mean[:, 0], [1, 2])
    assert output.axes["t"].tolist() == [1, 2, 3]


def test_auxiliary_field_is_the_mean_over_the_step(backend):
    problem = xs.Problem(
        ranges=1, points=3, checks=False, auxfields=2,
        deriv=lambda a, w, p: 2,
        define=lambda a, w, p: [a, p.t],
        observe=lambda a, x, p: x,
    )  # fmt: skip
    mean = xs.simulate(problem, backend=backend).outputs[0].mean
    np.testing.assert_allclose(mean, [[0, 0.5, 1.5], [0, 0, 0.5]])


def test_a_single_site_cell_is_driven_by_an_integral(backend):
    problem = xs.Problem(
        dimensions=2, fields=[1, 1], noises=0, points=[[3, 8], [3, 1]], ranges=[1, 7],
        initial=[lambda v, p: 2, None],
        deriv=[None, lambda a, b, w, p: xs.Int(a, p)],
        observe=lambda a, b, p: b,
    )  # fmt: skip
    assert xs.simulate(problem, backend=backend).outputs[0].mean[0, :, 0] == pytest.approx(
        [0, 8, 16]
    )


def test_filter_multiplies_the_spectrum_by_its_square(backend):
    problem = xs.Problem(
        dimensions=2, ranges=[0.5, 14], points=[2, 15], ensembles=[200, 20], checks=False,
        fields=2, knoises=1, krandoms=1, method="Euler",
        nfilter=lambda w, p: w * np.exp(-(p.kx**2) / 2),
        rfilter=lambda v, p: v * np.exp(-(p.kx**2) / 2),
        initial=lambda v, p: [0, v],
        deriv=lambda a, w, p: [w, 0],
        observe=lambda a, p: abs(a) ** 2 * p.dkv,
        transforms=[0, 1], axes=[[-2]],
    )  # fmt: skip
    output = xs.simulate(problem, backend=backend).outputs[0]
    spectrum = np.exp(-(output.axes["kx"] ** 2))
    assert_within_errors(output, np.array([[0.5 * spectrum], [spectrum]]))


def test_uniform_noise_gives_events_at_their_rate_in_both_runs(backend):
    problem = xs.Problem(
        ranges=2, points=3, steps=20, ensembles=[1000, 20], unoises=1, urandoms=1, method="Euler",
        initial=lambda u, p: u,
        deriv=lambda a, u, p: (u < 1.5) / p.dtr,
    )  # fmt: skip
    output = xs.simulate(problem, backend=backend).outputs[0]
    assert_within_errors(output, 0.5 + 1.5 * output.axes["t"])
    # The coarse run misses only the second event of a step: rate² h per unit time.
    assert output.step_error[0, -1] == pytest.approx(2 * 1.5**2 * 0.025 / 2, rel=0.15)


def test_breeding_halves_the_weight():
    x, log_weight = np.array([[10.0, 20, 30]]), np.array([[2.0, 1, -3]])
    (x, log_weight), [replaced] = Breeder(3, 1, 0.2, [[0] * 4]).breed([x, log_weight], 1)
    assert x.tolist() == [[10, 20, 10]]
    np.testing.assert_allclose(np.exp(log_weight), [[np.e**2 / 2, np.e, np.e**2 / 2]])
    assert replaced == 1


def test_breeding_keeps_each_paths_weight_on_average():
    weights, trials = np.array([[8, 1, 0.5, 0.2]]), 4000
    kept, breeder = [], Breeder(4, 1, 0.4, [[0] * 4])
    for step in range(trials):
        (names, log_weights), _ = breeder.breed([np.arange(4)[None], np.log(weights)], step)
        kept.append(np.bincount(names[0], np.exp(log_weights[0]), 4))
    assert np.all(abs(np.mean(kept, 0) - weights) <= 4 * np.std(kept, 0) / trials**0.5 + 1e-12)


def test_breeding_leaves_weighted_means_unbiased(backend):
    # Weighting dx = dW by exp(W) gives x a drift of 1 (Girsanov).
    problem = xs.Problem(
        fields=[1, 1], noises=1, ranges=2, points=5, steps=4, ensembles=[2000, 16],
        thresholdw=0.3, checks=False,
        deriv=[lambda x, g, w, p: w, lambda x, g, w, p: w],
        expect=lambda x, g, p: x,
        observe={1: lambda x, g, p: p.breedw},
    )  # fmt: skip
    weighted, bred = xs.simulate(problem, backend=backend).outputs
    assert bred.mean[0, -1] > 0.03
    assert_within_errors(weighted, weighted.axes["t"])


@pytest.mark.parametrize("iterfb", [30, -30])
def test_forward_backward_converges_to_the_boundary_value_problem(iterfb):
    # x' = y forward from x(0) = 1; y' = x, so -x in reversed time, backward from y(1) = 0.
    problem = xs.Problem(
        fieldsb=1, noises=0, ranges=0.5, points=5, steps=8, iterfb=iterfb,
        initial=[lambda y, v, p: 1, lambda x, v, p: 0],
        deriv=[lambda x, y, w, p: y, lambda x, y, w, p: -x],
        observe=lambda x, y, p: [x, y],
    )  # fmt: skip
    result = xs.simulate(problem)
    t = result.outputs[0].axes["t"]
    exact = np.array([np.cosh(t - 0.5), np.sinh(t - 0.5)]) / np.cosh(0.5)
    np.testing.assert_allclose(result.outputs[0].mean, exact, atol=5e-6)
    assert result.outputs[0].step_error.max() < 2e-5
    assert "forward-backward" in result.notes[0]
    assert xs.simulate(problem.replace(iterfb=2)).outputs[0].step_error.max() > 0.1
