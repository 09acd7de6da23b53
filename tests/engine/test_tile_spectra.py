"""Spectra in time that generated code transforms, observes and averages by itself."""

import ctypes
import math

import numpy as np
import pytest

import pyxspde as xs
from pyxspde.engine.integration.routines.tile_spectra import TileSpectra
from pyxspde.engine.integration.task_run import TaskRun
from pyxspde.engine.runner import Runner
from pyxspde.kernels import jit
from pyxspde.kernels.transforms.harmonics import harmonics_plan
from pyxspde.options import RunOptions
from pyxspde.problem.resolve import Resolution

pytestmark = pytest.mark.filterwarnings("ignore::pyxspde.PyxspdeWarning")


# Lengths with small factors; a prime, three times one, and one whose convolution is padded; and
# a product of two large primes.
@pytest.mark.parametrize(
    ("points", "lanes", "target"),
    [
        (2, 1, "host"),
        (12, 4, "avx2"),
        (23, 8, "avx2"),
        (87, 1, "host"),
        (47, 8, "host"),
        (667, 1, "host"),
    ],
)
def test_harmonics_are_those_of_the_whole_series(points, lanes, target):
    with jit.use_target(target if jit.can_run(jit.named_target(target)) else "host"):
        plan = harmonics_plan(points, lanes)
    call = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4, ctypes.c_int64)(plan.address)
    for length in (points, 3 * points):
        series = np.random.default_rng(length).normal(size=(length, lanes))
        samples, found = np.empty_like(series), np.full((points // 2 + 1, 2, lanes), np.nan)
        samples[plan.places(length)] = series
        arrays = samples, found, plan.weights(length, 0.5), np.empty(plan.scratch_size)
        call(*(x.ctypes.data for x in arrays), length // plan.line_length)
        expected = 0.5 * length * np.fft.ifft(series, axis=0)[: len(found)]
        np.testing.assert_allclose(found[:, 0] + 1j * found[:, 1], expected, atol=1e-12)


@pytest.fixture
def hooked(monkeypatch):
    """The tracks whose spectra have been taken from a hook."""
    tracks, averages = [], TileSpectra.averages
    monkeypatch.setattr(TileSpectra, "averages", lambda s, n: tracks.append(n) or averages(s, n))
    return tracks


def well(**changes):
    return xs.Problem(
        ranges=3,
        points=9,
        steps=3,
        ensembles=[45, 3],
        initial=lambda v, p: v,
        deriv=lambda a, w, p: a - a**3 + np.cos(p.t) * w,
        observe=lambda a, p: [abs(a) ** 2, a.imag],
        transforms=[1],
    ).replace(**changes)


def numbers(result):
    parts = ("mean", "sampling_error", "step_error")
    arrays = [getattr(output, part) for output in result.outputs for part in parts]
    return np.concatenate([np.ravel(array) for array in arrays if array is not None])


def test_a_rotating_field_has_one_line(hooked):
    points, dt = 23, 0.25
    frequency = 3 * 2 * math.pi / (points * dt)
    problem = well(
        ranges=dt * (points - 1),
        points=points,
        ensembles=1,
        checks=False,
        initial=lambda v, p: 2 + 1j,
        linear=lambda p: -1j * frequency,
        deriv=lambda a, w, p: 0 * a,
    )
    expected, height = np.zeros((2, points)), points * dt / math.sqrt(2 * math.pi)
    expected[:, points // 2 + 3] = 5 * height**2, height
    np.testing.assert_allclose(xs.simulate(problem).outputs[0].mean, expected, atol=1e-12)
    assert hooked


PROBLEMS = {
    "one sub-ensemble, frequency and time": lambda: well(
        points=8,
        origins=-1.3,
        ensembles=70,
        observe=lambda a, p: [a.imag * np.sign(p.w) + p.t, p.w + 0 * a.real],
    ),
    "cells of both kinds in small units": lambda: well(
        fields=[2, 1],
        auxfields=1,
        noises=2,
        ensembles=[3, 11],
        initial=None,
        deriv=[lambda a, b, w, p: (1j - 1) * a + w, lambda a, b, w, p: a[0].real - b],
        define=lambda a, b, w, p: a[1] - w[0],
        observe=[lambda a, b, x, p: a * b.conj(), lambda a, b, x, p: x * a[0]],
        transforms=[[1], [1]],
        output=lambda o, p: o[0].imag + abs(o[1]),
    ),
    "a long history": lambda: well(fields=4, points=5, steps=110, ensembles=32, checks=False),
    "a lattice, without checks": lambda: well(
        dimensions=2, points=[9, 4], ranges=[1, 4], linear=lambda p: p.Dx**2, checks=False
    ).replace(transforms=[1, 0], ensembles=[9, 2]),
    "stopped paths and a density": lambda: well(
        stop=lambda a, p: a - 1,
        observe=[lambda a, p: abs(a) ** 2 * p.stopped, lambda a, p: a],
        transforms={0: [1]},
        binranges={1: [np.linspace(-2, 2, 6)]},
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_kernel_gives_numpys_spectra(name, hooked):
    result = xs.simulate(PROBLEMS[name](), workers=1)
    assert hooked
    assert not any("NumPy" in note for note in result.notes)
    on_numpy = xs.simulate(PROBLEMS[name](), backend="numpy", workers=1)
    np.testing.assert_allclose(numbers(result), numbers(on_numpy), rtol=1e-8, atol=1e-10)


def test_both_levels_of_a_multilevel_pass_keep_all_their_steps(hooked):
    problem, means = well(deriv=lambda a, w, p: (1j - 1) * a + w), []
    levels = {"fine": Resolution((6,)), "coarse": Resolution((2,))}
    for backend in ("compiled", "numpy"):
        with Runner(RunOptions(workers=1, backend=backend, progress=False)) as runner:
            sample = runner.sample(runner.prepare(problem, paths=20, **levels), 0, 2)
        means.append(sample.means)
    assert hooked == [0, 1]
    np.testing.assert_allclose(*means, rtol=1e-8, atol=1e-10)


def test_paths_that_interact_keep_their_own_histories():
    problem = well(deriv=lambda a, w, p: a.mean(axis=-1, keepdims=True) - 2 * a + w)
    compiled, on_numpy = (xs.simulate(problem, backend=b) for b in ("compiled", "numpy"))
    np.testing.assert_allclose(numbers(compiled), numbers(on_numpy), rtol=1e-8, atol=1e-10)


def test_a_task_that_was_saved_at_its_start_keeps_its_bits(hooked, monkeypatch):
    expected, go_on = numbers(xs.simulate(well(), workers=1)), TaskRun.go_on

    def resumed(run, *arguments):
        run._start(run.snapshot())
        return go_on(run, *arguments)

    hooked.clear()
    monkeypatch.setattr(TaskRun, "go_on", resumed)
    np.testing.assert_array_equal(numbers(xs.simulate(well(), workers=1)), expected)
    assert hooked


def test_a_failed_path_is_found_at_its_own_step():
    problem = well(deriv=lambda a, w, p: w + np.sqrt(1 - a), initial=None)
    compiled, on_numpy = (xs.simulate(problem, backend=b) for b in ("compiled", "numpy"))
    assert compiled.failures
    assert compiled.failures == on_numpy.failures
