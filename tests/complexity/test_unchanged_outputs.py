"""Outputs that are the same in all the first pilots, only because their steps are too long."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import erf, erfcx

import pyxspde as xs


def test_a_neuron_fires_although_it_diverges_from_its_threshold_at_long_steps():
    neuron = xs.Problem(
        ranges=200,
        points=3,
        deriv=lambda a, w, p: 0.8 - a + 0.4 * w,
        stop=lambda a, p: 1 - a,
        restart=lambda a, p: 0,
        observe=lambda a, p: p.stopped,
    )
    interval = np.sqrt(np.pi) * quad(lambda u: erfcx(-u), -2, 0.5)[0]  # Siegert's formula
    spikes = xs.solve(neuron, tolerance=0.03).outputs[0].mean[0, -1]
    assert spikes == pytest.approx(200 / interval, rel=0.05)


@pytest.mark.parametrize("spread", [0, 0.7])
def test_an_indicator_does_not_hide_fields_that_diverge(spread):
    problem = xs.Problem(
        ranges=100,
        points=2,
        initial=lambda v, p: spread * v,
        deriv=lambda a, w, p: w - a,
        observe=lambda a, p: abs(a) > 0.5,
    )
    outside = xs.solve(problem, tolerance=0.05).outputs[0].mean[0, -1]
    assert outside == pytest.approx(1 - erf(0.5), rel=0.07)


def test_a_narrow_feature_is_found_where_the_pilots_see_no_step_error():
    problem = xs.Problem(
        fields=2,
        noises=0,
        ranges=1,
        points=2,
        deriv=lambda a, w, p: [1, 1 + 20 * np.exp(-(((a[0] - 0.537) / 0.002) ** 2))],
        observe=lambda a, p: a[1],
    )
    area = xs.solve(problem, tolerance=1e-3).outputs[0].mean[0, -1]
    assert area == pytest.approx(1 + 0.04 * np.sqrt(np.pi), rel=1.5e-3)
