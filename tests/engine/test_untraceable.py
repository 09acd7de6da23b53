"""Callbacks that cannot be traced give what NumPy gives, and the result says why."""

import math

import numpy as np
import pytest
from scipy import special

import pyxspde as xs


def problem(deriv, **changes):
    return xs.Problem(
        ranges=1,
        points=5,
        steps=2,
        ensembles=[40, 3],
        initial=lambda v, p: 1 + 0.1 * v,
        deriv=deriv,
    ).replace(**changes)


def calls_scipy():
    return lambda a, w, p: special.airy(a)[0] + w


def sorts_at_later_times():
    return lambda a, w, p: (a if p.t < 0.5 else -np.sort(a, axis=0)) + w


def calls_math_on_the_field():
    return lambda a, w, p: np.vectorize(math.atan)(a) + w


def draws_arrays():
    generator = np.random.default_rng(3)
    return lambda a, w, p: generator.normal(size=a.shape)


def draws_numbers():
    generator = np.random.default_rng(3)
    return lambda a, w, p: generator.normal() * a


def draws_rare_events_globally():
    np.random.seed(0)
    return lambda a, w, p: a * (np.random.random() < 0.03)


def averages_the_ensemble():
    return lambda a, w, p: a.mean(axis=-1, keepdims=True) - 2 * a + w


def counts_paths():
    return lambda a, w, p: a * (40 / a.shape[-1]) + np.arange(a.shape[-1])


def counts_calls():
    calls = []

    def deriv(a, w, p):
        calls.append(1)
        return a * (len(calls) > 150)

    return deriv


@pytest.mark.parametrize(
    "make",
    [
        calls_scipy,
        sorts_at_later_times,
        calls_math_on_the_field,
        draws_arrays,
        draws_numbers,
        draws_rare_events_globally,
        counts_paths,
        counts_calls,
    ],
)
@pytest.mark.filterwarnings("ignore:deriv .* draws its own random numbers")
def test_auto_gives_what_numpy_gives(make):
    auto, reference = (xs.simulate(problem(make()), backend=b) for b in ("auto", "numpy"))
    np.testing.assert_array_equal(auto.outputs[0].mean, reference.outputs[0].mean)
    assert np.ptp(auto.outputs[0].mean) > 1e-3
    assert auto.backend == "numpy"
    assert "test_untraceable.py, line" in auto.notes[0]
    with pytest.raises(xs.InputError, match="cannot be compiled: deriv"):
        xs.simulate(problem(make()), backend="compiled")


def test_ensemble_means_see_exactly_one_sub_ensemble():
    relaxing = problem(
        lambda a, w, p: a.mean(axis=-1, keepdims=True) - a, ranges=30, steps=20, rawdata=True
    )
    paths = xs.simulate(relaxing).stages[0].raw[0][0][0].reshape(5, 3, 40)
    np.testing.assert_allclose(paths[-1], paths[0].mean(axis=1, keepdims=True) + 0 * paths[0])


def test_an_observable_falls_back_alone():
    observe = [lambda a, p: special.airy(a)[0], lambda a, p: a**2]
    spec = problem(lambda a, w, p: w - a, observe=observe)
    auto, reference = (xs.simulate(spec, backend=b) for b in ("auto", "numpy"))
    assert auto.backend == "compiled"
    assert "observe[0]" in auto.notes[0]
    for found, expected in zip(auto.outputs, reference.outputs, strict=True):
        np.testing.assert_allclose(found.mean, expected.mean, rtol=1e-12)


def test_state_written_by_one_callback_is_not_frozen_in_another():
    def make():
        latest = {"mean": 0.0}

        def observe(a, p):
            latest["mean"] = float(a.mean())
            return a

        return problem(lambda a, w, p: latest["mean"], observe=observe, checks=False, steps=1)

    result = xs.simulate(make().replace(initial=lambda v, p: 1))
    np.testing.assert_allclose(result.outputs[0].mean[0], 1.25 ** np.arange(5))


def test_own_random_start_is_shared_by_both_runs_of_a_check():
    generator = np.random.default_rng(0)
    spec = problem(None, initial=lambda v, p: generator.normal(size=v.shape))
    result = xs.simulate(spec)
    assert result.backend == "compiled"
    assert not result.outputs[0].step_error.any()


def test_only_independent_paths_give_an_error_from_one_sub_ensemble():
    independent = xs.simulate(problem(calls_scipy(), ensembles=400))
    assert independent.outputs[0].sampling_error[0, 0] == pytest.approx(0.1 / 20, rel=0.15)
    interacting = xs.simulate(problem(averages_the_ensemble(), ensembles=400))
    assert interacting.outputs[0].sampling_error is None
    assert "several sub-ensembles" in interacting.notes[-1]


def test_callbacks_may_write_to_their_arguments_or_reuse_a_buffer(backend):
    def in_place(a, w, p):
        a *= -1
        return a

    def rotate(a, v, p):
        a *= 1j
        return a

    first = xs.Problem(ranges=1, points=11, initial=lambda v, p: 1, deriv=in_place)
    second = first.replace(transfer=rotate, observe=lambda a, p: a.imag)
    result = xs.simulate([first, second], backend=backend)
    assert result.outputs[1].mean[0, -1] == pytest.approx(np.exp(-2), rel=1e-6)

    buffer = np.empty((1, 1))

    def buffered(a, w, p):
        return np.negative(a, out=buffer)

    result = xs.simulate(first.replace(deriv=buffered))
    assert result.outputs[0].mean[0, -1] == pytest.approx(np.exp(-1), rel=1e-6)


def test_a_single_path_compiles_with_reductions_over_everything():
    spec = xs.Problem(
        fields=2,
        ranges=1,
        initial=lambda v, p: [3, 4],
        deriv=lambda a, w, p: -a / np.linalg.norm(a),
    )
    result = xs.simulate(spec, backend="compiled")
    np.testing.assert_allclose(result.outputs[0].mean[:, -1], [2.4, 3.2])


def test_a_scan_compiles_once():
    from pyxspde.kernels import jit

    def run(omega):
        spec = problem(lambda a, w, p: 1j * (p.omega + w) * a, params={"omega": omega})
        return xs.simulate(spec, backend="compiled").outputs[0].mean[0, -1]

    first = run(0.3)
    compiled = jit.compile_count()
    means = [run(omega) for omega in (0, 1, 0.5, 2.0)]
    assert jit.compile_count() == compiled
    assert len({first, *means}) == 5


@pytest.mark.parametrize("rate", [lambda a, p: 1j * a, lambda a, p: 1j * np.sort(a, axis=0)])
def test_a_large_lattice_turns_complex_whether_or_not_it_traces(rate):
    spec = xs.Problem(
        dimensions=3, ranges=0.1, points=[2, 160, 128], initial=lambda v, p: 1,
        deriv=lambda a, w, p: rate(a, p), observe=lambda a, p: xs.Ave(a.imag, p),
    )  # fmt: skip
    for backend in ("auto", "numpy"):
        mean = xs.simulate(spec, backend=backend).outputs[0].mean
        assert mean[0, -1, 0, 0] == pytest.approx(np.sin(0.1), rel=1e-6)
