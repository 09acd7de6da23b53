"""Densities, spectra, raw paths and breeding, whose paths generated code records on its way."""

import math
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyxspde as xs
from pyxspde.engine.integration import stage_run
from pyxspde.engine.integration.monitors import spectra
from pyxspde.engine.integration.routines.breeder import Breeder
from pyxspde.engine.integration.routines.fourier_sums import FourierSums
from pyxspde.engine.integration.routines.histogram import count_in_bins
from pyxspde.kernels import jit

seeds = st.integers(0, 2**32)
quick = settings(max_examples=40, deadline=None, derandomize=True)


def bred_by_definition(log_weights, threshold, seed):
    log_weights, parents = log_weights.copy(), np.arange(len(log_weights))
    weights = np.exp(log_weights.real - log_weights.real.max())
    generator, replaced = np.random.default_rng(seed), 0
    while weights[light := weights.argmin()] < (limit := threshold * weights.mean()):
        heavy = weights.argmax()
        raised = min(2 * limit, weights[heavy] / 2)
        if raised <= weights[light]:
            break
        if generator.random() * raised < weights[light]:
            log_weights[light] += math.log(raised / weights[light])
            weights[light] = raised
        else:
            parents[light], replaced = parents[heavy], replaced + 1
            weights[[light, heavy]] = weights[heavy] / 2
            log_weights[[light, heavy]] = log_weights[heavy] - math.log(2)
    return parents, log_weights, replaced


@quick
@given(
    paths=st.sampled_from([1, 2, 31, 32, 129, 700, 2100]),
    threshold=st.floats(0.01, 0.45),
    prefix=st.lists(st.integers(0, 2**70), min_size=4, max_size=5),
    step=st.sampled_from([1, 77, 2**32 + 5]),
    has_ties=st.booleans(),
    phase=st.sampled_from([0, 1j]),
)
def test_breeding_follows_its_definition(paths, threshold, prefix, step, has_ties, phase):
    generator = np.random.default_rng(prefix)
    log_weights = 800 + generator.normal(size=paths) * 2
    log_weights = log_weights.round() if has_ties else log_weights
    log_weights = log_weights + phase * generator.normal(size=paths)
    parents, expected, replaced = bred_by_definition(log_weights, threshold, [*prefix, step])
    state = [np.arange(paths)[None], log_weights[None]]
    (names, found), counts = Breeder(paths, 1, threshold, [prefix]).breed(state, step)
    assert names[0].tolist() == parents.tolist()
    np.testing.assert_allclose(found[0], expected, rtol=1e-14)
    assert counts.tolist() == [replaced]


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("place", [0, 40])
def test_no_path_is_bred_beside_a_weight_that_is_no_number(bad, place):
    state = [np.linspace(-9, 0, 50)[None]]
    state[0][0, place] = bad
    assert Breeder(50, 0, 0.3, [[0] * 4]).breed(state, 1) == (state, 0)


@quick
@given(seed=seeds, axes=st.integers(1, 3), is_even=st.booleans(), is_weighted=st.booleans())
def test_counts_are_those_of_half_open_bins(seed, axes, is_even, is_weighted):
    generator = np.random.default_rng(seed)
    counts = generator.integers(2, 12, axes)
    edges = [
        np.linspace(-1.1, 0.7, n) if is_even else np.sort(generator.normal(size=n)) for n in counts
    ]
    lines = generator.normal(size=(axes, 2, 3, 90))
    for line, own in zip(lines, edges, strict=True):
        awkward = [*own, *np.nextafter(own, -9), np.inf, -np.inf, 1e300, -1e300]
        line[..., ::2] = generator.choice(awkward, (2, 3, 45))
    weights = generator.random((2, 90)) if is_weighted else None
    lines[-1, 1, 2, 5] = np.nan
    found = count_in_bins(lines, edges, np.array([50, 40]), weights)

    expected = np.zeros((2, 2, 3, *(counts - 1)))
    for time, site, path in np.ndindex(2, 3, 90):
        values = lines[:, time, site, path]
        place = [np.sum(own <= x) - 1 for own, x in zip(edges, values, strict=True)]
        if all(0 <= n < count - 1 for n, count in zip(place, counts, strict=True)):
            weight = weights[time, path] if is_weighted else 1
            expected[(path // 50, time, site, *place)] += weight
    expected[0, 1, 2] = np.nan
    np.testing.assert_array_equal(found, expected.reshape(found.shape))


@quick
@given(
    seed=seeds,
    length=st.integers(1, 300),
    shape=st.sampled_from([(1, 1), (2, 13), (1, 32)]),
    target=st.sampled_from(["host", "avx2"]),
    turns_complex=st.booleans(),
)
def test_fourier_sums_are_the_transform_however_samples_arrive(
    seed, length, shape, target, turns_complex
):
    generator = np.random.default_rng(seed)
    cut, highest = generator.integers(length), generator.integers(min(length, 20))
    early, late = np.split(generator.normal(size=(length, *shape)), [cut])
    late = late + 1j * generator.normal(size=late.shape) if turns_complex else late
    samples = np.concatenate([early, late])
    with jit.use_target(target if jit.can_run(jit.named_target(target)) else "host"):
        whole, parts = (FourierSums(length, highest, 1, shape) for _ in range(2))
        whole.add(samples)
        parts.add(early)
        saved, parts = parts.snapshot(), FourierSums(length, highest, 1, shape)
        parts.restore(saved)
        parts.add(np.concatenate([late, late]))
    expected = np.fft.ifft(samples, axis=0) * length
    numbers = range(-highest, highest + 1)
    np.testing.assert_allclose(whole.harmonics(numbers), expected[list(numbers)], atol=1e-11)
    np.testing.assert_array_equal(whole.harmonics(numbers), parts.harmonics(numbers))


def well(**changes):
    return xs.Problem(
        ranges=3,
        points=9,
        steps=7,
        ensembles=[45, 3],
        rawdata=True,
        initial=lambda v, p: v,
        deriv=lambda a, w, p: a - a**3 + np.cos(p.t) * w,
    ).replace(**changes)


def weighted(**changes):
    rates = [lambda x, g, w, p: w - x * np.cos(p.t), lambda x, g, w, p: w - x**2]
    return well(fields=[1, 1], noises=1, thresholdw=0.4, initial=None, deriv=rates).replace(
        **changes
    )


EDGES = np.linspace(-2, 2, 9)
PROBLEMS = {
    "density and mean": lambda: well(
        observe=[
            lambda a, p: a,
            lambda a, p: a**2,
            lambda a, p: a * p.t,
            lambda a, p: a if p.t > 1.3 else -a,
        ],
        binranges={0: [EDGES], 2: [EDGES**3], 3: [EDGES]},
    ),
    "small units": lambda: well(ensembles=[3, 16], scatters=2),
    "densities of small units": lambda: well(
        ensembles=[3, 11], observe=lambda a, p: [a, np.sqrt(2 - a)], binranges=[[EDGES, EDGES**3]]
    ),
    "density of one path on a lattice": lambda: well(
        dimensions=2, points=[5, 6], ensembles=1, rawdata=False, binranges=[[EDGES]]
    ),
    "complex spectrum": lambda: well(
        deriv=lambda a, w, p: (1j - 1) * a + w,
        observe=[lambda a, p: abs(a) ** 2 * p.w, lambda a, p: a],
        transforms={0: [1]},
    ),
    "spectrum on a lattice": lambda: well(
        dimensions=2,
        points=[7, 8],
        ranges=[1, 4],
        linear=lambda p: p.Dx**2,
        observe=lambda a, p: abs(a) ** 2,
        transforms=[1, 0],
    ),
    "weights": lambda: weighted(
        expect={0: lambda x, g, p: x, 1: lambda x, g, p: x * p.t, 2: lambda x, g, p: x},
        observe={3: lambda x, g, p: p.breedw, 4: lambda x, g, p: x * (1 if p.breedw else 2)},
        binranges={2: [EDGES]},
    ),
    "weights and a pulse": lambda: weighted(
        deriv=[lambda x, g, w, p: w + (1 if p.t < 1.234 else -x), lambda x, g, w, p: w],
        expect=lambda x, g, p: x - x.mean(),
    ),
    "complex weights in sequence": lambda: (
        [
            weighted(
                deriv=[lambda x, g, w, p: w + 1j * x, lambda x, g, w, p: (1 + 0.2j) * w],
                expect=lambda x, g, p: x,
                checks=False,
            )
        ]
        * 2
    ),
}


def numbers(result):
    arrays = [getattr(o, part) for o in result.outputs for part in ("mean", "sampling_error")]
    arrays += [cell for stage in result.stages for run in stage.raw or () for cell in run]
    return np.concatenate([np.ravel(array) for array in arrays if array is not None])


@pytest.mark.filterwarnings("ignore::pyxspde.PyxspdeWarning")
@pytest.mark.parametrize("name", PROBLEMS)
def test_recorded_paths_give_numpys_results_wherever_calls_end(name, monkeypatch):
    recorded = numbers(xs.simulate(PROBLEMS[name](), workers=1))
    on_numpy = numbers(xs.simulate(PROBLEMS[name](), backend="numpy", workers=1))
    np.testing.assert_allclose(recorded, on_numpy, rtol=1e-8, atol=1e-10)
    for work in ("_FIRST_CALL_WORK", "_RECORDING_CALL_WORK"):
        monkeypatch.setattr(stage_run, work, 3500)
    np.testing.assert_array_equal(numbers(xs.simulate(PROBLEMS[name](), workers=2)), recorded)


@pytest.mark.filterwarnings("ignore::pyxspde.PyxspdeWarning")
def test_a_weighted_sub_ensemble_is_bred_and_averaged_by_itself():
    expect = [lambda x, g, p: x * np.exp(1j * p.t), lambda x, g, p: x]
    problem = weighted(expect=expect, binranges={1: [EDGES]}, checks=False)
    together = xs.simulate(problem, workers=1)
    assert not any("NumPy" in note for note in together.notes)
    x, log_weights = (cell[0].reshape(9, 3, 45) for cell in together.stages[0].raw[0])
    weights = np.exp(log_weights) / np.exp(log_weights).sum(axis=-1, keepdims=True)
    means = (weights * x).sum(axis=-1).mean(axis=-1) * np.cos(np.linspace(0, 3, 9))
    np.testing.assert_allclose(together.outputs[0].mean[0].real, means, atol=1e-13)
    density = np.histogram(x[-1], EDGES, weights=weights[-1])[0] / (3 * 0.5)
    np.testing.assert_allclose(together.outputs[1].mean[0, -1], density, atol=1e-13)
    first = xs.simulate(problem.replace(ensembles=[45, 1])).stages[0].raw[0][0]
    np.testing.assert_array_equal(first[0], x[:, 0])


@pytest.mark.parametrize("drift", [-1, 1j - 1])
@pytest.mark.parametrize("points", [8, 9])
def test_sums_and_the_fft_give_the_same_spectrum(drift, points, monkeypatch):
    problem = well(
        points=points,
        deriv=lambda a, w, p: drift * a + w,
        observe=lambda a, p: [a.real, a.imag],
        transforms=[1],
    )
    summed = numbers(xs.simulate(problem))
    monkeypatch.setattr(spectra, "_MOST_SUMMED_POINTS", 0)
    np.testing.assert_allclose(numbers(xs.simulate(problem)), summed, atol=1e-12)


def test_breeding_does_not_hide_a_path_that_failed():
    # A path fails only when it is far out, where it loses its weight within a step.
    problem = weighted(
        fields=[2, 1],
        ensembles=[200, 4],
        checks=False,
        method="Euler",
        deriv=[
            lambda x, g, w, p: [w[0], np.sqrt(1.5 - x[0])],
            lambda x, g, w, p: -500.0 * (x[0] > 1.5),
        ],
        expect=lambda x, g, p: x,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        compiled, on_numpy = (xs.simulate(problem, backend=b) for b in ("compiled", "numpy"))
    assert np.isfinite(compiled.outputs[0].mean).all()
    assert compiled.failures
    assert compiled.failures == on_numpy.failures


def test_a_spectrums_failures_are_counted_at_the_end_of_the_range():
    problem = well(deriv=lambda a, w, p: w + np.sqrt(1 - a), initial=None, transforms=[1])
    with pytest.warns(xs.PyxspdeWarning, match="NaN"):
        compiled, on_numpy = (xs.simulate(problem, backend=b) for b in ("compiled", "numpy"))
    assert compiled.failures == on_numpy.failures
