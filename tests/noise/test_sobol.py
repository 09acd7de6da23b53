"""Sobol sampling: the points, the law of the noise made from them, and the gain."""

import numpy as np
import pytest
from scipy import special, stats

from pyxspde.kernels import jit
from pyxspde.kernels.arrays import ArraySpec
from pyxspde.kernels.ir import Module
from pyxspde.kernels.program import NoiseLayout
from pyxspde.noise.sobol import directions, plan
from pyxspde.noise.sobol.quantile import normal_quantile
from pyxspde.noise.source import NoiseSource

SCALAR = ArraySpec((1,), ())


def sobol(layout, points, **options):
    return NoiseSource(layout, seed=7, sampling="sobol", paths_per_scramble=points, **options)


def is_stratified(u):
    return np.array_equal(np.sort((u * len(u)).astype(int)), np.arange(len(u)))


def test_direction_numbers_are_those_of_scipy(monkeypatch):
    def missing():
        raise FileNotFoundError

    directions._scipy_tables()
    from_file = directions.direction_numbers(plan.DIMENSIONS, 16)
    monkeypatch.setattr(directions, "_scipy_tables", missing)
    np.testing.assert_array_equal(from_file, directions.direction_numbers(plan.DIMENSIONS, 16))


def test_quantile_agrees_with_scipy():
    module = Module()
    f = module.function("quantile", ["double"], "double")
    f.finish(normal_quantile(f.arguments[0]))
    quantile = np.vectorize(jit.compile_ir(str(module)).function("quantile", "d", "d"))
    tail = np.geomspace(2.0**-53, 0.5, 2000)
    u = np.concatenate([tail, 1 - tail, np.linspace(0.001, 0.999, 2000)])
    np.testing.assert_allclose(quantile(u), special.ndtri(u), rtol=5e-12)


def test_each_scrambling_is_a_net():
    layout = NoiseLayout(0, initial_normals=(SCALAR,), initial_uniforms=(ArraySpec((40,), ()),))
    (normals,), (uniforms,) = sobol(layout, 256).initial(np.arange(512, 768))
    u = np.concatenate([special.ndtr(normals), uniforms])
    assert all(map(is_stratified, u))
    assert all(is_stratified(row[:64]) for row in u)
    for k in range(9):
        assert is_stratified((np.floor(u[0] * 2**k) + u[1]) / 2**k)


def test_scrambling_has_the_variance_of_owens():
    """One point falls at random in each of n cells, so the mean has variance 1 / (12 n³)."""
    layout = NoiseLayout(0, initial_uniforms=(ArraySpec((4,), ()),))
    for n in (4, 64, 512):
        u = sobol(layout, n).initial(np.arange(1000 * n))[1][0]
        scores = (u.reshape(4, 1000, n).mean(axis=-1) - 0.5) * np.sqrt(12 * n**3)
        assert abs(scores.mean()) < 4 / np.sqrt(4000)
        assert scores.var() == pytest.approx(1, abs=0.15)
        assert abs(scores).max() < 5.5


LAWS = {
    "all knots": NoiseLayout(13, (ArraySpec((2,), ()),), (SCALAR,), (SCALAR,), (SCALAR,)),
    "steps between knots": NoiseLayout(333, (SCALAR,)),
    "lattice": NoiseLayout(
        5, (ArraySpec((2,), (14,)),), initial_normals=(ArraySpec((1,), (4, 5)),)
    ),
    "few sites": NoiseLayout(70, (ArraySpec((1,), (2, 1, 2)),)),
    "k-space": NoiseLayout(5, (ArraySpec((2,), (4, 6)),), in_k_space=(0,)),
}


def assert_white(x):
    count, paths = x.shape
    assert abs(x.mean(axis=1)).max() < 5 / np.sqrt(paths)
    scores = (x @ x.T / paths - np.eye(count)) * np.sqrt(paths / (1 + np.eye(count)))
    assert abs(scores).max() < 5.5
    assert scores.var() == pytest.approx(1, abs=9 / count)
    assert abs(np.mean((x * x) ** 2) - 3) < 4.5 * np.sqrt(96 / x.size)


@pytest.mark.parametrize("name", LAWS)
def test_one_point_of_many_scramblings_is_white_noise(name):
    layout, paths = LAWS[name], 64 * np.arange(10_000) + 37
    source = sobol(layout, 64, output_every=111)
    (normals, uniforms), (initial, initial_uniforms) = (
        source.steps(paths, 0, layout.steps),
        source.initial(paths),
    )
    arrays = [*normals, *initial, *map(special.ndtri, uniforms + initial_uniforms)]
    assert_white(np.concatenate([x.reshape(-1, len(paths)) for x in arrays]))


def test_noise_is_white_when_the_dimensions_run_out():
    layout = NoiseLayout(2, (ArraySpec((300,), (6,)), ArraySpec((200,), (1,))))
    lattices, scalars = sobol(layout, 1).steps(np.arange(2000), 0, 2)[0]
    assert plan.plan_dimensions(layout, 1).dimensions == plan.DIMENSIONS
    assert_white(np.concatenate([x[:, ::20].reshape(-1, 2000) for x in (lattices, scalars)]))


def test_a_huge_lattice_has_its_uniform_mode(monkeypatch):
    monkeypatch.setattr(plan, "MOST_TABULATED_SITES", 40)
    layout = NoiseLayout(1, (ArraySpec((1,), (43,)),))
    x = sobol(layout, 32).steps(np.arange(32 * 4000), 0, 1)[0][0].reshape(43, -1)
    assert is_stratified(special.ndtr(x[:, :32].sum(axis=0) / np.sqrt(43)))
    assert_white(x[:, ::32])


def test_low_modes_are_stratified():
    spec = ArraySpec((1,), (20,))
    in_x, in_k = sobol(NoiseLayout(9, (spec, spec), in_k_space=(1,)), 128).steps(
        np.arange(128), 0, 9
    )[0]
    modes = np.fft.fft(in_x.sum(axis=(0, 1)), axis=0, norm="ortho")
    for sums in (modes.real - modes.imag, in_k.sum(axis=(0, 1))):
        found = [n for n in range(-10, 10) if is_stratified(special.ndtr(sums[n] / 3))]
        assert found == list(range(-4, 5))


def test_output_times_are_knots():
    (channel,) = plan.plan_dimensions(NoiseLayout(7 * 100, (SCALAR,)), 7).channels
    assert {knot.step for knot in channel.knots} == set(range(7, 701, 7))


def kubo_error(points, steps, every, repeats=24):
    """Return the RMS error of cos W(t) at the output times up to t = 5."""
    source = sobol(NoiseLayout(steps, (SCALAR,)), points, output_every=every)
    w = source.steps(np.arange(points * repeats), 0, steps)[0][0].reshape(
        -1, every, repeats, points
    )
    means = np.cos(np.cumsum(w.sum(axis=1), axis=0) * np.sqrt(5 / steps)).mean(axis=-1)
    t = 5 * np.arange(every, steps + 1, every) / steps
    return np.sqrt(np.mean((means - np.exp(-t / 2)[:, None]) ** 2))


@pytest.mark.parametrize(("steps", "every", "least"), [(100, 1, 0.7), (100, 25, 0.85)])
def test_sampling_order_on_the_kubo_oscillator(steps, every, least):
    counts = [2**5, 2**7, 2**9, 2**11, 2**13]
    errors = [kubo_error(n, steps, every) for n in counts]
    assert -np.polyfit(np.log(counts), np.log(errors), 1)[0] > least


def test_stages_are_not_locked_together():
    """The product of two streams' first dimensions must converge as fast as plain sampling."""
    points, repeats = 1024, 200
    first, second = (
        sobol(NoiseLayout(1, (SCALAR,)), points, stream=(n,)).steps(
            np.arange(points * repeats), 0, 1
        )[0][0]
        for n in range(2)
    )
    scores = (first * second).reshape(repeats, points).mean(axis=1) * np.sqrt(points)
    assert np.mean(scores**2) < 1.5


def test_sub_ensembles_give_honest_error_bars():
    """Means of cos W(1) over 8 scramblings lie within one standard error as Student's t says."""
    points, trials = 48, 1000
    w = sobol(NoiseLayout(4, (SCALAR,)), points).steps(np.arange(points * 8 * trials), 0, 4)[0][0]
    means = np.cos(w.sum(axis=0) / 2).reshape(trials, 8, points).mean(axis=-1)
    covered = abs(means.mean(axis=1) - np.exp(-0.5)) < stats.sem(means, axis=1)
    assert covered.mean() == pytest.approx(2 * stats.t.cdf(1, 7) - 1, abs=0.06)
