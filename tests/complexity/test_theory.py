import math

import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

from pyxspde import InputError
from pyxspde.complexity import (
    Resource,
    allocate,
    complexity_order,
    fit_order,
    fixed_ratio,
    optimal_ratio,
    rescale,
    total_error,
)


def law(name, order, log_constant, **errors):
    return Resource(name, order, math.exp(log_constant), **errors)


def laws(least=1, most=5):
    pairs = st.tuples(st.floats(0.3, 4), st.floats(-3, 3))
    return st.lists(pairs, min_size=least, max_size=most).map(
        lambda drawn: [law(f"r{i}", *pair) for i, pair in enumerate(drawn)]
    )


norms = st.floats(1, 4)
budgets = st.floats(3, 14).map(lambda power: 10**power)
step_costs = st.floats(0.1, 100)
MP = [law("time", 1.035, -0.09), law("samples", 0.484, -0.78)]


def test_the_papers_kubo_allocations():
    best = allocate(MP, budget=1e10)
    assert best.counts == pytest.approx({"time": 3106.3, "samples": 3.2193e6}, rel=2e-5)
    assert best.order == pytest.approx(0.32978, abs=1e-5)
    for time, samples, steps in [
        ((2.04, -0.97), (0.483, -0.80), 102.12),
        ((2.05, -0.94), (0.480, -0.83), 100.68),
    ]:
        best = allocate([law("time", *time), law("samples", *samples)], budget=1e10)
        assert best.counts["time"] == pytest.approx(steps, abs=0.005)


def test_the_papers_heat_allocation():
    heat = [law("samples", 0.56, -0.76), law("time", 0.51, -1.20), law("space", 1.0, -0.96)]
    best = allocate(heat, budget=1e10)
    expected = {"samples": 8006.19, "time": 7440.60, "space": 167.87}
    assert best.counts == pytest.approx(expected, abs=0.005)
    assert best.order == pytest.approx(0.21068, abs=5e-6)
    assert best.error == pytest.approx(0.004969, abs=5e-7)


@given(laws(least=2), budgets, norms, step_costs)
def test_a_minimiser_finds_the_same_optimum(resources, budget, norm, step_cost):
    orders = np.array([r.order for r in resources])
    constants = np.array([r.log_constant for r in resources])
    total = math.log(budget / step_cost)

    def log_error(free):
        logs = np.append(free, total - free.sum())
        return special.logsumexp(norm * (constants - orders * logs)) / norm

    start = np.full(len(resources) - 1, total / len(resources))
    found = optimize.minimize(log_error, start, method="BFGS", jac="3-point", tol=1e-9)
    best = allocate(resources, budget=budget, norm=norm, step_cost=step_cost)
    assert math.log(best.error) == pytest.approx(found.fun, abs=1e-7)
    assert np.log(list(best.counts.values()))[:-1] == pytest.approx(found.x, abs=1e-3)
    assert best.cost == pytest.approx(budget)
    assert best.error == pytest.approx(best.prefactor * budget**-best.order)
    assert best.error == pytest.approx(total_error(resources, best.counts, norm))


@given(laws(), budgets, norms | st.just(math.inf), step_costs)
def test_a_tolerance_gives_back_the_budget_that_reaches_it(resources, budget, norm, step_cost):
    proportions = {r.name: 1.0 + i for i, r in enumerate(resources)}
    options = {"norm": norm, "step_cost": step_cost}
    best = allocate(resources, budget=budget, **options)
    assert allocate(resources, tolerance=best.error, **options).cost == pytest.approx(budget)
    rigid = fixed_ratio(resources, proportions, budget=budget, **options)
    again = fixed_ratio(resources, proportions, tolerance=rigid.error, **options)
    assert again.cost == pytest.approx(budget)
    assert rigid.error >= best.error * (1 - 1e-12)


@given(laws(), budgets, st.floats(0.01, 1e4), norms)
def test_rescaling_keeps_the_optimum(resources, budget, factor, norm):
    now = allocate(resources, budget=budget, norm=norm).counts
    later = allocate(resources, budget=budget * factor, norm=norm).counts
    assert rescale(now, resources, factor) == pytest.approx(later)
    assert rescale(now, {r.name: r.order for r in resources}, factor) == pytest.approx(later)


def test_a_fixed_resource_leaves_a_floor():
    held = allocate(MP, budget=1e30, fixed={"time": 100})
    assert held.counts == pytest.approx({"time": 100, "samples": 1e28})
    assert (held.order, held.error) == pytest.approx((0, MP[0].error(100)))
    assert held.prefactor == pytest.approx(held.error)
    assert allocate(MP, tolerance=0.01, fixed={"time": 100}).error == pytest.approx(0.01)


def test_a_fixed_ratio_has_order_one_quarter():
    sde = [Resource("time", 1, 0.9), Resource("samples", 0.5, 0.6)]
    rigid = fixed_ratio(sde, {"time": 1e-3, "samples": 1}, budget=1e30, step_cost=3)
    assert rigid.order == 0.25
    assert rigid.prefactor == pytest.approx(0.6 * 3e-3**0.25)
    assert rigid.error == pytest.approx(rigid.prefactor * 1e30**-0.25)


def test_complexity_orders():
    assert complexity_order([1, 0.5]) == pytest.approx(1 / 3)
    assert complexity_order([0.5, 0.5, 1]) == pytest.approx(0.2)
    assert complexity_order([math.inf, 0.5]) == 0.5


@pytest.mark.parametrize("correlation", [0, 0.99])
def test_the_ratios_error_is_the_spread_of_ratios_from_perturbed_laws(correlation):
    errors = {"order_error": 0.002, "log_constant_error": 0.03, "covariance": 6e-5 * correlation}
    uncertain = [attrs.evolve(r, **errors) for r in MP]
    covariance = [[0.002**2, errors["covariance"]], [errors["covariance"], 0.03**2]]
    shifts = np.random.default_rng(0).multivariate_normal([0, 0], covariance, (2000, 2))
    ratios = [
        optimal_ratio(
            *(
                law(r.name, r.order + a, r.log_constant + b)
                for r, (a, b) in zip(MP, pair, strict=True)
            ),
            1e10,
        ).value
        for pair in shifts
    ]
    ratio = optimal_ratio(*uncertain, 1e10)
    assert ratio.value == pytest.approx(3106.3 / 3.2193e6, rel=1e-4)
    assert ratio.error == pytest.approx(np.std(ratios), rel=4 / math.sqrt(2 * 2000))


@given(st.integers(0, 1000), st.integers(3, 30))
def test_fits_agree_with_scipy(seed, points):
    rng = np.random.default_rng(seed)
    counts = 10 ** rng.uniform(1, 6, points)
    errors = 0.3 * counts**-1.5 * np.exp(rng.normal(0, 0.1, points))
    fit, line = fit_order(counts, errors), stats.linregress(np.log(counts), np.log(errors))
    assert (fit.order, fit.log_constant) == pytest.approx((-line.slope, line.intercept))
    assert fit.order_error == pytest.approx(line.stderr, rel=1e-4)
    assert fit.log_constant_error == pytest.approx(line.intercept_stderr, rel=1e-4)
    assert fit.covariance == pytest.approx(np.log(counts).mean() * line.stderr**2, rel=1e-4)
    assert fit.resource("time").order_error == fit.order_error


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit_order([1, 2], [1, 0.5]), "at least 3 points"),
        (lambda: fit_order([1, 2, 4], [1, 0, 1]), r"errors\[1\] is 0"),
        (lambda: fit_order([1, 2, 4], [1, 1, -1]), r"errors\[2\] is -1"),
        (lambda: fit_order([1, 2, 4], [1, 1]), "3 counts but 2 errors"),
        (lambda: fit_order([2, 2, 2], [1, 2, 3]), "equal"),
        (lambda: fit_order("abc", [1, 2, 3]), "real numbers"),
        (lambda: Resource("time", 0, 1), "order of 'time' must be positive"),
        (lambda: Resource("time", 1, math.nan), "constant of 'time'"),
        (lambda: allocate(MP, budget=1, tolerance=1), "not both"),
        (lambda: allocate(MP), "budget or tolerance"),
        (lambda: allocate([], budget=1), "At least one"),
        (lambda: allocate(MP + MP, budget=1), "Two resources"),
        (lambda: allocate(MP, budget=1, norm=0), "norm"),
        (lambda: allocate(MP, budget=1, fixed={"tme": 3}), "Did you mean 'time'"),
        (lambda: allocate(MP, tolerance=1e-6, fixed={"time": 3}), "no amount of work"),
        (lambda: total_error(MP, {"time": 3}), "no entry for 'samples'"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
