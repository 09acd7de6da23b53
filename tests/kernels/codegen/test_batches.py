"""The promises of a batch: the same bits however it is run, and sums that keep their accuracy."""

from concurrent.futures import ThreadPoolExecutor

import attrs
import numpy as np
import pytest

from pyxspde.kernels import jit
from pyxspde.kernels.arrays import ArraySpec, mode_filter

SCALAR = ArraySpec((1,), ())


def diffusion(case, sites, rate=0.3, **options):
    bases = ("periodic",) * len(sites)
    factor = np.exp(-rate * sum(np.ix_(*(np.fft.fftfreq(n) ** 2 for n in sites))))[..., None]
    space = tuple(range(1, 1 + len(sites)))

    def propagate(a):
        return mode_filter(a, bases, factor, True) if sites else a

    def step(a, w, u, t):
        b = propagate(a[0])
        neighbour = np.roll(b, 1, -2) if sites else b
        return [propagate(b + rate * (w[0] - b * np.sin(neighbour) / 9 + t / 7))]

    def observe(a, t):
        return [a[0], (a[0] ** 2).sum(axis=space, keepdims=True)]

    spec = ArraySpec((1,), sites)
    options = {"steps": 8, "every": 4, "strides": (1, 2)} | options
    return case(step, state=[spec], normals=(spec,), observe=observe, **options)


def flattened(calls):
    """Join the results of successive calls along time, as a flat list of arrays."""
    return [
        np.concatenate([getattr(call[track][n], name) for call in calls], axis=2)
        for track, name in [(0, "mean"), (0, "spread"), (1, "mean")]
        for n in range(len(calls[0][track]))
    ]


def assert_same_bits(found, expected):
    for x, y in zip(found, expected, strict=True):
        np.testing.assert_array_equal(x, y, strict=True)


@pytest.mark.parametrize("sites, sizes", [((), [40, 7]), ((9,), [8, 3]), ((5, 18), [1])])
def test_slices_readings_and_snapshots_change_no_bit(case, sites, sizes):
    problem = diffusion(case, sites)
    backend = problem.backend(sizes[0], len(sizes))
    unbroken = problem.begin(backend, sizes)
    expected = flattened([unbroken.advance(8)])

    batch, calls = problem.begin(backend, sizes), []
    for step in [0, 0, 2, 4, 6, 8]:
        batch.state(0)
        calls.append(batch.advance(step))
        starts = np.cumsum(sizes) - sizes
        batch = backend.restore(problem.noise, starts, np.array(sizes), step, batch.snapshot())
    assert_same_bits(flattened(calls), expected)
    assert_same_bits(batch.state(0) + batch.state(1), unbroken.state(0) + unbroken.state(1))


@pytest.mark.parametrize("sites", [(20000,), (6, 40, 75)])
def test_threads_change_no_bit(case, sites):
    problem = diffusion(case, sites, steps=2, every=2)
    backend = problem.backend(1, 1)
    assert backend.shares_loops
    problem.check([2], backend, threads=2)
    one, three = (flattened([problem.begin(backend, [2]).advance(2, n)]) for n in (1, 3))
    assert_same_bits(three, one)


def test_threads_can_run_batches_of_one_backend_at_once(case):
    problem = diffusion(case, (64,), steps=200, every=100)
    backend = problem.backend(8, 1)

    def run(first):
        return flattened([problem.begin(backend, [8], first).advance(200)])

    with ThreadPoolExecutor(3) as pool:
        for first, found in enumerate(list(pool.map(run, range(30)))):
            assert_same_bits(found, run(first))


@pytest.mark.parametrize("size", [1, 10, 100])
def test_a_unit_does_not_depend_on_its_neighbours(case, size):
    problem = diffusion(case, ())
    backend = problem.backend(size, 64)
    together = flattened([problem.begin(backend, [3 * size, size, size, 1]).advance(8)])
    alone = flattened([problem.begin(backend, [size], first=4 * size).advance(8)])
    assert_same_bits([x[2:3] for x in together], alone)


@pytest.mark.parametrize("sites", [(), (9,)])
def test_a_state_that_is_handed_over_goes_on_as_if_it_had_stayed(case, sites):
    problem = diffusion(case, sites)
    backend = problem.backend(8, 2)
    unbroken, batch = problem.begin(backend, [8, 5]), problem.begin(backend, [8, 5])
    first = [batch.state(0), batch.state(1)]
    unbroken.advance(8)
    batch.advance(4)
    batch.set_state(1, batch.state(1))
    batch.advance(8)
    np.testing.assert_allclose(batch.state(1), unbroken.state(1), atol=1e-13)

    tracks = tuple(attrs.evolve(track, initial=None) for track in problem.program.tracks)
    later = attrs.evolve(problem, program=attrs.evolve(problem.program, tracks=tracks))
    batch = later.begin(later.backend(8, 2), [8, 5], states=first)
    batch.advance(8)
    assert_same_bits(batch.state(0), unbroken.state(0))
    with pytest.raises(ValueError, match="needs a state"):
        later.begin(later.backend(8, 2), [8, 5])


def test_what_a_batch_returned_outlives_the_reuse_of_its_memory(case):
    problem = diffusion(case, ())
    backend = problem.backend(1, 1)
    batch = problem.begin(backend, [1])
    returned = flattened([batch.advance(8)]) + batch.state(0) + batch.state(1) + batch.snapshot()
    copies = [array.copy() for array in returned]
    del batch
    problem.begin(backend, [1], first=5).advance(8)
    assert_same_bits(returned, copies)


def observing(case, observe):
    return case(lambda a, w, u, t: a, state=[SCALAR], observe=observe, steps=0)


def test_a_large_mean_keeps_its_spread(case):
    problem = observing(case, lambda a, t: [a[0], a[0] + 1e9])
    [[small, large]] = problem.begin(problem.backend(1000, 1), [1000]).advance(0)
    np.testing.assert_allclose(large.spread, small.spread, rtol=1e-7)
    np.testing.assert_allclose(large.mean - 1e9, small.mean, atol=2e-7)


def test_identical_paths_have_exactly_their_value_and_no_spread(case):
    problem = observing(case, lambda a, t: [np.maximum(np.tanh(a[0]), 1.1)])
    [[averages]] = problem.begin(problem.backend(100, 3), [100, 77, 3]).advance(0)
    assert (averages.mean == 1.1).all()
    assert (averages.spread == 0).all()


def test_paths_that_are_not_finite_spoil_only_their_own_unit(case):
    problem = observing(case, lambda a, t: a)
    batch = problem.begin(problem.backend(3, 16), [3, 3, 3, 1])
    assert batch.all_finite()
    batch.set_state(0, [np.array([[1, np.nan, 1, np.inf, 1, 1, 1, 2, 6, 4]])])
    assert not batch.all_finite()
    np.testing.assert_array_equal(batch.advance(0)[0][0].mean.ravel(), [np.nan, np.inf, 3, 4])


def test_rounding_is_numpys_before_a_jump(case):
    problem = observing(case, lambda a, t: [np.floor(a[0] / 49)])
    batch = problem.begin(problem.backend(1, 1), [1], states=[[np.array([[49.0]])]])
    assert batch.advance(0)[0][0].mean.item() == 1  # 49 * (1 / 49) is just below 1.


@pytest.mark.parametrize("sites", [(), (16,)])
def test_other_numbers_and_step_counts_need_no_new_code(case, sites):
    diffusion(case, sites).check([16])
    compiled = jit.compile_count()
    diffusion(case, sites, rate=0.2, steps=12, every=6, strides=(1, 3)).check([16])
    assert jit.compile_count() == compiled


def test_requests_that_would_leave_the_buffers_are_refused(case):
    problem = diffusion(case, ())
    backend = problem.backend(4, 1)
    batch = problem.begin(backend, [4])
    batch.advance(4)
    for step in (2, 5, 10):
        with pytest.raises(ValueError, match="step"):
            batch.advance(step)
    with pytest.raises(ValueError, match="positive size"):
        problem.begin(backend, [4, 0])
    with pytest.raises(ValueError, match="snapshot"):
        backend.restore(problem.noise, np.array([0]), np.array([5]), 4, batch.snapshot())
    with pytest.raises(ValueError, match="laid out"):
        backend.begin(diffusion(case, (3,)).noise, np.array([0]), np.array([4]))
