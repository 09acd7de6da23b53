"""The law of the pseudo-random numbers. Bounds are in standard errors."""

import numpy as np
import pytest
from scipy import special, stats

from pyxspde.kernels import jit
from pyxspde.kernels.arrays import ArraySpec
from pyxspde.kernels.ir import Module
from pyxspde.kernels.program import NoiseLayout
from pyxspde.noise import hashing
from pyxspde.noise.pseudorandom import box_muller
from pyxspde.noise.source import NoiseSource

SPEC = ArraySpec((3,), ())
LAYOUT = NoiseLayout(10**12, (SPEC, SPEC), (SPEC,), (SPEC,), (SPEC,))


def draw(seed=0, stream=(0,), paths=2048, steps=128, first=0):
    return NoiseSource(LAYOUT, seed=seed, stream=stream).steps(np.arange(paths), first, steps)


@pytest.fixture(scope="module")
def normals():
    return draw(steps=1024)[0][0]


def assert_independent(x, y):
    """Check the correlations of two sets of unit normals, and of their squares."""
    for a, b in ((x, y), (x * x - 1, y), (x * x - 1, y * y - 1)):
        assert abs(np.mean(a * b)) < 4.5 * a.std() * b.std() / np.sqrt(a.size)


def test_moments(normals):
    power = np.ones_like(normals)
    for n in range(1, 7):
        power *= normals
        variance = stats.norm.moment(2 * n) - stats.norm.moment(n) ** 2
        assert abs(power.mean() - stats.norm.moment(n)) < 4 * np.sqrt(variance / power.size)


@pytest.mark.parametrize("level", [1, 2, 3, 4, 4.5])
def test_tails(normals, level):
    expected = normals.size * special.ndtr(-level)
    for count in ((normals > level).sum(), (normals < -level).sum()):
        assert abs(count - expected) < 4 * np.sqrt(expected)


@pytest.mark.parametrize("axis", [0, 1, 2], ids=["steps", "components", "paths"])
def test_neighbours_are_independent(normals, axis):
    x = np.moveaxis(normals[:128], axis, 0)
    for lag in (1, 2, 8, 32, 1024):
        if lag < len(x):
            assert_independent(x[lag:], x[:-lag])


def test_no_two_paths_or_steps_are_correlated(normals):
    x = normals.reshape(-1, normals.shape[-1])[:1024, :1024]
    for rows in (x, x.T):
        scores = (rows @ rows.T)[np.triu_indices(1024, 1)] / 32
        assert abs(scores).max() < 6
        assert abs(scores.var() - 1) < 0.015


def test_pairs_fill_the_plane_evenly(normals):
    cells = (special.ndtr(normals.reshape(-1, 2, normals.shape[-1])) * 256).astype(int)
    counts = np.bincount((cells[:, 0] * 256 + cells[:, 1]).ravel(), minlength=256**2)
    assert 1e-4 < stats.chisquare(counts).pvalue < 1 - 1e-4


def test_seeds_streams_arrays_and_late_steps_are_independent():
    (first, second), (uniforms,) = draw()
    others = [draw(seed=1), draw(seed=2**64), draw(stream=(1,)), draw(first=2**33)]
    for other in (second, special.ndtri(uniforms), *(normals[0] for normals, _ in others)):
        assert_independent(first, other)


def test_initial_numbers_are_independent_of_the_first_step():
    source, paths = NoiseSource(LAYOUT, seed=0), np.arange(100_000)
    (normals,), (uniforms,) = source.initial(paths)
    assert_independent(normals, source.steps(paths, 0, 1)[0][0][0])
    assert_independent(normals, special.ndtri(uniforms))


def test_uniforms_are_uniform():
    uniforms = draw()[1][0].ravel()
    assert uniforms.min() >= 0 and uniforms.max() < 1
    assert stats.kstest(uniforms, "uniform").pvalue > 1e-3


def test_box_muller_follows_its_formula_out_to_the_last_tail():
    module = Module()
    f = module.function("pair", ["i64", "ptr"])
    for n, normal in enumerate(box_muller(f.arguments[0], f.arguments[0] * hashing.GOLDEN)):
        f.store(normal, f.arguments[1], n)
    pair, found = jit.compile_ir(str(module)).function("pair", "ip"), np.empty(2)
    words = np.random.default_rng(0).integers(0, 2**63, 2000).tolist()
    for word in [0, 1, 2**52 - 1, *words]:
        pair(word, found.ctypes.data)
        radius = np.sqrt(-2 * np.log1p(-(word % 2**52) / 2**52))
        angle = (word * hashing.GOLDEN % 2**62) / 2**62 * np.pi / 2
        assert abs(found) == pytest.approx(
            [radius * np.sin(angle), radius * np.cos(angle)], rel=0, abs=1e-12
        )
