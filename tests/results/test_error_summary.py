import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st


def overall(result):
    e = result.errors
    return [e.total, e.step, e.sampling, e.comparison, e.chi2]


def test_errors_follow_their_formulae(make_result, make_output):
    compared = make_output([[1.5, 4.0]], step_error=0.3, sampling_error=0.4, compare=[[1.0, 5.0]])
    plain = make_output([[-2.0, 1.0]], step_error=[[0.0, 0.2]])
    errors = make_result(compared, plain).errors
    step = math.sqrt((0.06**2 + 0.02 / 4) / 2)
    comparison = math.sqrt(1.25 / 2) / 5
    assert [errors.step, errors.sampling, errors.comparison] == pytest.approx(
        [step, 0.08, comparison]
    )
    assert errors.total == pytest.approx(math.sqrt((step**2 + 0.08**2 + comparison**2) / 3))
    assert errors.chi2 == pytest.approx((1 + 4) / 2)
    assert [row.scale for row in errors.outputs] == [5, 2]
    assert errors.outputs[1].sampling is None


@given(exponent=st.integers(-140, 140), seed=st.integers(0, 1000))
def test_relative_errors_do_not_depend_on_units(make_result, make_output, exponent, seed):
    def result(unit):
        values = np.random.default_rng(seed).uniform(0.1, 1, (4, 1, 7))
        names = ("step_error", "sampling_error", "compare")
        return make_result(
            *(
                make_output(values[0] * size, **dict(zip(names, values[1:] * size, strict=True)))
                for size in (unit, unit**2)
            )
        )

    assert overall(result(10.0**exponent)) == pytest.approx(overall(result(1.0)), rel=1e-12)


def test_rounding_does_not_dilute_real_errors(make_result, make_output):
    real = make_output([[1.0, 1.0]], step_error=1e-3)
    exact = make_output([[1.0, 1.0]], step_error=2e-16, sampling_error=1e-17, compare=1 + 4e-16)
    assert overall(make_result(real, exact)) == pytest.approx([1e-3, 1e-3, 0, 0, 0], abs=1e-18)


def test_a_tiny_error_is_reported_when_it_is_the_only_one(make_result, make_output):
    assert make_result(make_output([[1.0]], step_error=1e-13)).errors.total == 1e-13


def test_a_residual_of_pure_rounding_is_not_a_large_relative_error(make_result, make_output):
    position = make_output([[1.0, 0.5]], step_error=1e-4)
    residual = make_output([[2e-16, -1e-16]], step_error=[[1e-16, 2e-16]])
    errors = make_result(position, residual).errors
    assert errors.outputs[1].scale is None
    assert errors.step == pytest.approx(1e-4)


@pytest.mark.parametrize("compare", [0.0, 1e-17])
def test_a_comparison_of_zero_leaves_errors_absolute(make_result, make_output, compare):
    errors = make_result(make_output([[0.01, -0.01]], compare=compare)).errors
    assert errors.comparison == pytest.approx(0.01)


def test_relerr_and_a_chosen_tol_are_absolute(make_result, make_output):
    output = make_output([[1e-3, 1e-3]], step_error=1e-5)
    assert make_result(output).errors.step == pytest.approx(1e-2)
    assert make_result(output, relerr=False).errors.step == pytest.approx(1e-5)
    assert make_result(output, tol=2e-6).errors.step == pytest.approx(1e-5)
    assert make_result(output, tol=1e-4).errors.step == 0


def test_chi_squared_uses_cutoff_and_comparison_error(make_result, make_output):
    output = make_output(
        [[1.0, 2.0, 0.1, 3.0]],
        sampling_error=[[0.3, 0.3, 0.3, 0.0]],
        compare_error=[[0.4, 0.4, 0.4, 0.0]],
        compare=[[2.0, 2.0, 9.0, 9.0]],
        cutoff=0.5,
    )
    assert make_result(output).errors.chi2 == pytest.approx(2)
    assert make_result(output, record={"sub_ensembles": 1}).errors.chi2 == 0


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("name", ["mean", "step_error", "sampling_error", "compare"])
def test_values_that_are_not_finite_reach_the_total(make_result, make_output, name, bad):
    good = make_output([[1.0, 2.0]], step_error=0.1)
    spoilt = make_output(**{"mean": [[1.0, 2.0]], name: [[1.0, bad]]})
    assert not math.isfinite(make_result(good, spoilt).errors.total)
