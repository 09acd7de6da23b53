"""Error bars of a lone sub-ensemble, and behaviour that shows only late or rarely in a run."""

import numpy as np
import pytest
from scipy import stats

import pyxspde as xs


def test_an_extrapolated_mean_has_the_spread_of_extrapolated_paths(backend):
    problem = xs.Problem(
        ranges=0.5, points=2, ensembles=4096, method="Euler", order=1,
        initial=lambda v, p: v, deriv=lambda a, w, p: -4 * a,
    )  # fmt: skip
    # The fine run multiplies each path by 0, the coarse one by -1, and so the extrapolation by 1.
    start, end = xs.simulate(problem, backend=backend).outputs[0].sampling_error[0]
    assert end == pytest.approx(start)
    assert end == pytest.approx(1 / 64, rel=0.3)


def test_a_weighted_density_gets_no_counting_error():
    problem = xs.Problem(
        points=3, ensembles=50, fields=[1, 1], noises=1, thresholdw=0.3, binranges=[-9, 0, 9],
        deriv=[lambda a, g, w, p: w] * 2, expect=lambda a, g, p: a,
    )  # fmt: skip
    assert xs.simulate(problem, backend="numpy").outputs[0].sampling_error is None


@pytest.mark.parametrize(
    "deriv",
    [
        lambda a, w, p: w + (a.mean() if 1 < p.t < 1.2 else 0),
        lambda a, w, p: w + (a.mean() if a.std() > 2.5 else 0),
    ],
)
def test_paths_that_interact_only_later_give_no_error_from_their_spread(deriv):
    assert xs.simulate(xs.Problem(ensembles=50, deriv=deriv)).outputs[0].sampling_error is None


def test_a_short_complex_pulse_keeps_its_imaginary_part():
    def pulse(a, w, p):
        slope = np.zeros_like(a)
        if 1 <= p.t < 2:
            slope[0] = 1j * a[0]
        return slope

    problem = xs.Problem(method="MP", initial=lambda v, p: 1, deriv=pulse)
    assert xs.simulate(problem).outputs[0].mean[0, -1] == pytest.approx(np.cos(1), abs=2e-3)


@pytest.mark.parametrize(
    "deriv",
    [
        lambda a, w, p: stats.bernoulli.rvs(1e-12, size=a.shape),
        lambda a, w, p: np.random.default_rng().poisson(1e-12, a.shape),
    ],
)
def test_rare_random_events_are_not_compiled_as_zeros(deriv):
    result = xs.simulate(xs.Problem(points=3, deriv=deriv))
    assert result.backend == "numpy"
    assert "draws its own random numbers" in result.notes[0]


def test_a_generator_with_a_fixed_seed_still_compiles():
    problem = xs.Problem(points=3, deriv=lambda a, w, p: np.random.default_rng(1).normal())
    assert xs.simulate(problem).backend == "compiled"
