import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from pyxspde.complexity.pilots.jackknife import GroupMeans, merge, telescope
from pyxspde.complexity.pilots.meshes import fast_size
from pyxspde.complexity.pilots.richardson import Difference, bias_curve
from pyxspde.complexity.planning.path_counts import (
    SamplingLaw,
    coverage,
    paths_for_error,
    paths_for_work,
    total_noise,
    total_work,
)


def grouped(samples, groups, paths=1):
    means = GroupMeans(groups)
    means.add([samples], paths)
    return means


@given(st.integers(2, 40), st.integers(1, 39))
def test_group_means_give_the_mean_and_its_standard_error(count, split):
    samples = 1e9 + np.random.default_rng(count).normal(size=(count, 3))
    means = grouped(samples[: min(split, count - 1)], 64)
    means.add([samples[min(split, count - 1) :]], 1)
    (estimate,) = telescope([[means]], list)
    assert estimate.values[0] == pytest.approx(samples.mean(axis=0), abs=1e-6)
    assert estimate.variances[0] == pytest.approx(samples.var(axis=0, ddof=1) / count, rel=1e-3)


def test_unequal_groups_give_an_unbiased_variance():
    samples = np.random.default_rng(0).normal(size=(21, 20_000))
    (estimate,) = telescope([[grouped(samples, 16)]], list)
    assert estimate.variances[0].mean() == pytest.approx(1 / 21, rel=4 * math.sqrt(2 / 15 / 20_000))


def test_a_function_of_a_multilevel_sum_gets_the_spread_of_its_repeats():
    rng, repeats = np.random.default_rng(1), 4000
    base = rng.normal(2, 1, (400, repeats))
    coarse = rng.normal(2, 1, (50, repeats))
    fine = coarse + rng.normal(0.5, 0.3, coarse.shape)
    levels = [[grouped(base, 32)], [grouped(fine, 32), grouped(coarse, 32)]]
    estimate = merge(telescope(levels, lambda means: [means[0] ** 2]))
    expected = (2 * 2.5) ** 2 * (1 / 400 + 0.3**2 / 50)
    assert estimate.values[0].var() == pytest.approx(expected, rel=4 * math.sqrt(2 / repeats))
    assert estimate.variances[0].mean() == pytest.approx(expected, rel=0.02)


def curve_of(error, counts, noise=0.0):
    sizes = [abs(error(n / 2) - error(n)) for n in counts]
    differences = [Difference(n, size, noise * size) for n, size in zip(counts, sizes, strict=True)]
    return bias_curve(differences, expected=1, steepest=4, negligible=0, guard=True)


@given(st.floats(0.4, 4), st.floats(1, 500))
def test_differences_give_back_a_power_law(order, count):
    curve = curve_of(lambda n: 3 * n**-order, [2, 4, 8, 16])
    assert curve(count) == pytest.approx(3 * count**-order)
    assert (curve.converging, curve.settled) == (True, True)


def test_differences_that_do_not_fall_do_not_converge():
    assert not curve_of(math.log, [2, 4, 8, 16], noise=0.03).converging


def test_a_difference_lost_in_noise_bounds_the_error():
    differences = [Difference(2, 0, 0.01), Difference(4, 0, 0.01)]
    curve = bias_curve(differences, expected=1, steepest=2, negligible=0, guard=True)
    assert curve(1) > 0.02 and curve.measured_order is None


def test_erratic_differences_converge_at_their_mean_order():
    sizes = [0.35, 0.14, 0.14, 0.07, 0.066]
    differences = [Difference(2**n, size, 0) for n, size in enumerate(sizes, 1)]
    curve = bias_curve(differences, expected=1, steepest=2, negligible=0, guard=True)
    assert curve.converging and curve.falling and not curve.settled
    assert curve.order == pytest.approx(math.log2(0.35 / 0.066) / 4)


@pytest.mark.parametrize("expected", [1, 3, 6, 12, 40])
def test_the_bound_on_a_count_of_rare_events_holds_as_often_as_it_says(expected):
    counts = np.random.default_rng(expected).poisson(expected / 128, (128, 4000)).astype(float)
    (estimate,) = telescope([[grouped(counts, 128)]], list, skewed=True)
    found, reach = 128 * estimate.values[0], 128 * 2.07 * np.sqrt(estimate.skewed_variances[0])
    # No event at all is left to the rule of three.
    missed = (abs(found - expected) > reach) & (found > 0)
    assert missed.mean() < 0.05 + 3 * math.sqrt(0.05 / 4000)
    assert estimate.events[0]


laws = st.lists(
    st.builds(SamplingLaw, st.floats(0.01, 1), st.floats(0.5, 1), st.floats(1, 1e3), st.just(1e-9)),
    min_size=2,
    max_size=4,
)


@given(laws)
def test_a_minimiser_finds_the_same_paths_for_the_levels(laws):
    paths = paths_for_work(laws, 1e8)

    def log_noise(logs):
        trial = np.exp(logs)
        return math.log(total_noise(laws, trial * 1e8 / total_work(laws, trial)))

    found = optimize.minimize(log_noise, np.zeros(len(laws)), tol=1e-8)
    assert total_work(laws, paths) == pytest.approx(1e8, rel=1e-5)
    assert math.log(total_noise(laws, paths)) == pytest.approx(found.fun, abs=1e-4)
    assert paths_for_error(laws, total_noise(laws, paths)) == pytest.approx(paths, rel=1e-4)


def test_coverage_grows_with_rival_outputs_and_with_few_groups():
    assert coverage(np.array([1.0, 0.1]), math.inf) == pytest.approx(2.054, abs=1e-3)
    assert coverage(np.ones(1), 16) == pytest.approx(2.249, abs=0.02)
    assert coverage(np.ones(10), math.inf) == pytest.approx(2.878, abs=1e-3)


def test_fast_sizes():
    assert [fast_size(n) for n in (4.375, 7, 16, 35, 97, 1000)] == [5, 8, 16, 36, 100, 1000]
