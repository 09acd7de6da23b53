import math

import numpy as np
import pytest
from pyxspde_problems.heat import problem
from solvable_cases import heat, kubo, oscillator, rod, soliton

import pyxspde as xs
from pyxspde.cli import main
from pyxspde.complexity import allocate, measure
from pyxspde.complexity.scaling import of_differences


def within(resource, order, log_constant, slack=0.0):
    return (
        abs(resource.order - order) < 3 * resource.order_error + slack
        and abs(resource.log_constant - log_constant) < 3 * resource.log_constant_error + 5 * slack
    )


@pytest.mark.parametrize(
    ("method", "order", "constant"), [("MP", 1.03, -0.116), ("RK4", 2.04, -0.988)]
)
def test_kubo_has_the_orders_of_its_closed_forms(method, order, constant):
    found = measure(kubo(method=method, points=31, compare=None), effort=0.2)
    assert within(found.resources["time"], order, constant, slack=0.02)
    assert within(found.resources["samples"], 0.5, -0.523)
    assert found.order == pytest.approx(1 / (2 + 1 / order), abs=0.03)
    best = allocate(found.resources, tolerance=1e-5, step_cost=found.step_cost)
    assert found.seconds_for(1e-5) == pytest.approx(best.cost)


def test_the_heat_equation_has_three_resources():
    found = measure(heat(), effort=0.03)
    orders = {name: resource.order for name, resource in found.resources.items()}
    assert orders == pytest.approx({"samples": 0.5, "time": 0.5, "space": 1}, abs=0.1)


def test_the_order_of_a_coarse_lattice_is_not_given_as_that_of_the_equation():
    # On these 8 sites the order is 2, and this effort affords no lattice that shows the true 1/2.
    in_time = measure(problem(steps=10, sites=8), effort=0.015).scalings["time"]
    assert in_time.fit is None and "grows with the sites" in in_time.note


def test_sobol_points_have_a_higher_sampling_order():
    samples = measure(kubo(sampling="sobol"), effort=0.1).resources["samples"]
    assert samples.order - 3 * samples.order_error > 0.5


def test_without_noise_there_are_no_samples():
    found = measure(oscillator(), effort=0.01)
    assert list(found.resources) == ["time"]
    assert found.resources["time"].order == pytest.approx(4, abs=0.02)


def test_central_differences_have_order_two_and_spectra_have_none():
    differences = measure(rod(method="Euler"), backend="numpy", effort=0.3).resources
    assert differences["space"].order == pytest.approx(2, abs=0.1)
    spectral = measure(soliton(), backend="numpy", effort=0.1)
    assert spectral.scalings["space"].verdict == "spectral"
    assert "space" not in spectral.resources and "spectral" in str(spectral)


def test_an_exact_method_has_no_time_order():
    wiener = xs.Problem(points=6, deriv=lambda a, w, p: w, observe=lambda a, p: a * a)
    found = measure(wiener, effort=0.01)
    assert found.scalings["time"].verdict == "exact"
    assert found.order == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize(
    ("changes", "noises", "verdict"),
    [
        ([8, 4, 2, 1, 0.5], 0.01, "power law"),
        ([500, 4, 2, 1, 0.5], 0.01, "power law"),
        ([1, 1, 1, 1, 1], 0.01, "not a power law"),
        ([1, 0.9, 0.7, 0.4, 0.1], 0.001, "not a power law"),
        ([8, 4, 2, 1, 0.5], 1.5, "hidden by noise"),
        ([1e-1, 1e-2, 1e-4, 1e-8, 1e-14], 0, "spectral"),
        ([1e-15] * 5, 0, "exact"),
    ],
)
def test_verdicts(changes, noises, verdict):
    counts = 2.0 ** np.arange(5)
    scaling = of_differences(
        counts, np.array(changes, float), np.full(5, noises), factor=2, may_be_spectral=True
    )
    assert scaling.verdict == verdict
    if scaling.fit:
        assert (scaling.fit.order, scaling.fit.log_constant) == pytest.approx((1, math.log(16)))


def test_the_command_compares_methods_and_plots(tmp_path, capsys):
    picture = tmp_path / "orders.png"
    options = ["--methods", "mp,RK4", "--effort", "0.05", "--tolerance", "1e-5"]
    assert main(["orders", "kubo", "--set", "steps=10", *options, "--plot", str(picture)]) == 0
    assert capsys.readouterr().out.split()[-1] == "RK4"
    assert picture.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--methods", "MP,RK5"], "RK5"),
        (["--methods", ","], "needs names"),
        (["--effort", "0"], "effort must be positive"),
        (["--tolerance", "-1"], "must be positive"),
        (["--plot", "orders.txt"], ".png"),
    ],
)
def test_the_command_names_bad_options(options, message, capsys):
    assert main(["orders", "kubo", *options]) == 2
    assert message in capsys.readouterr().err
