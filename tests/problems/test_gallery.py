"""Every bundled problem against its exact result."""

import re
from pathlib import Path

import numpy as np
import pytest

import pyxspde as xs
from pyxspde.cli.loading import load_problems
from pyxspde.cli.specs import bundled_specs

DOCS = Path(__file__).parents[2] / "docs"
# The comparison of heat is the continuum's, so it has a test of its own.
WITH_EXACT_RESULTS = sorted(bundled_specs().keys() - {"heat"})


@pytest.mark.parametrize("name", WITH_EXACT_RESULTS)
def test_the_result_is_exact_within_its_own_errors(name):
    result = xs.simulate(load_problems(name, ["checks=true"]), backend="compiled", workers=1)
    compared = [output for output in result.outputs if output.compare is not None]
    assert compared
    for output in compared:
        scale = np.nanmax(np.abs(output.compare))
        errors = [
            error for error in (output.step_error, output.sampling_error) if error is not None
        ]
        allowed = 3 * sum(rms(error) for error in errors) + 1e-5 * scale
        is_known = ~np.isnan(output.compare)
        assert rms((output.mean - output.compare)[is_known]) < allowed < 0.04 * scale


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize(
    ("method", "calculus", "second_order"),
    [("MP", "stratonovich", 3 / 8), ("RK4", "stratonovich", 1 / 8), ("KPW2", "ito", 1 / 8)],
)
def test_kubo_has_the_discrete_mean(method, calculus, second_order):
    settings = [f"method={method}", f"calculus={calculus}", "steps=10", "samples=1e6"]
    result = xs.simulate(load_problems("kubo", settings))
    output, dt = result.outputs[0], 0.5
    exact = (1 - dt / 2 + second_order * dt**2) ** np.arange(11)
    assert result.paths == 10**6
    assert np.all(np.abs(output.mean - exact) <= 4 * output.sampling_error)


@pytest.mark.parametrize("calculus", ["stratonovich", "ito"])
def test_both_forms_of_kubo_oscillate_alike(calculus):
    settings = [f"calculus={calculus}", "frequency=2", "method=RK4", "samples=50021"]
    result = xs.simulate(load_problems("kubo", settings))
    output, t = result.outputs[0], np.linspace(0, 5, 101)
    assert result.paths == 50021
    assert rms(output.mean - np.exp(-t / 2) * np.cos(2 * t)) < 3 * rms(output.sampling_error)


def test_heat_has_the_discrete_mean():
    output = xs.simulate(load_problems("heat", [])).outputs[0]
    dt, k = 0.01, 2 * np.pi * np.fft.fftfreq(128, 5 / 127)
    decay, variances = np.exp(-(k**2) * dt), np.zeros(128)
    for _ in range(100):
        variances = variances * decay + dt * np.sqrt(decay)
    assert variances.sum() == pytest.approx(2.757818, abs=1e-6)
    assert abs(output.mean[0, -1, 0] - variances.sum()) < 4 * output.sampling_error[0, -1, 0]


def test_the_manual_shows_every_problem():
    page = (DOCS / "guide" / "gallery.md").read_text(encoding="utf-8")
    shown = re.findall(r"\(\.\./images/gallery/(\w+)\.png\)", page)
    assert sorted(shown) == sorted(bundled_specs())
    assert all((DOCS / "images" / "gallery" / f"{name}.png").is_file() for name in shown)
