"""Compiled paths have the values that the same functions give on NumPy arrays."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyxspde.kernels import jit
from pyxspde.kernels.arrays import ArraySpec, fourier, mode_filter
from pyxspde.kernels.codegen.driver import Driver
from pyxspde.kernels.codegen.frame import Build
from pyxspde.kernels.codegen.routines import trace_program
from pyxspde.kernels.codegen.tiling import choose_tiling

H = 0.125


def kubo(a, w, u, t):
    middle = a[0]
    for _ in range(4):
        middle = a[0] + 1j * (0.3 + w[0] / np.sqrt(H)) * middle * H / 2
    return [2 * middle - a[0]]


def kubo_case(case, **options):
    return case(kubo, state=[ArraySpec((1,), (), True)], normals=(ArraySpec((1,), ()),), **options)


@pytest.mark.parametrize("sizes", [[1], [3], [70, 70, 5], [10] * 19, [1] * 45, [4, 33, 1, 8]])
def test_fine_and_coarse_paths_in_units_of_any_size(case, sizes):
    kubo_case(case, steps=160, every=40, strides=(1, 4)).check(sizes)


def test_batches_need_not_have_the_usual_shape(case):
    problem = kubo_case(case)
    for usual in [(1, 100), (1000, 1)]:
        problem.check([50, 1, 7], problem.backend(*usual))


def test_several_arrays_of_noise_of_which_some_are_unread(case):
    def step(a, w, u, t):
        x, z = a
        jump = np.where(u[0][1] < 0.3, np.sin(x[1] + t), -np.exp(-(x[0] ** 2)))
        return [np.stack([x[1] + w[1][2] * np.cos(t), x[0] / 3 + jump * w[1][1]]), z]

    case(
        step,
        state=[ArraySpec((2,), ()), ArraySpec((1,), (), True)],
        observe=lambda a, t: [a[0] * t, a[1] * a[0][:1], a[0][:1] > 0, a[0][:1] * 0 + t],
        normals=(ArraySpec((2,), ()), ArraySpec((4,), ())),
        uniforms=(ArraySpec((2,), ()),),
        steps=6,
        every=3,
        strides=(1, 3),
    ).check([20, 20])


def test_a_network_too_large_for_one_function(case):
    def slope(x, w):
        return np.tanh(np.roll(x, 1, 0)) * (np.roll(x, -7, 0) > x) - x + w

    def step(a, w, u, t):
        return [a[0] + H * slope(a[0] + H / 2 * slope(a[0], w[0]), w[0])]

    spec = ArraySpec((120,), ())
    case(step, state=[spec], normals=(spec,)).check([9, 9])


@pytest.mark.parametrize("paths", [1, 16])
def test_no_noise_no_steps_and_nothing_observed(case, paths):
    options = {"state": [ArraySpec((2,), ())], "initial": lambda w, u: [1.5]}
    case(lambda a, w, u, t: [a[0] * t], observe=lambda a, t: [], **options).check([paths])
    case(lambda a, w, u, t: a, steps=0, **options).check([paths])


def field_step(sites, bases, is_complex):
    """Return a split step with a stencil, an integral and a force that depends on time."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=(1, *sites, 1))
    squares = sum(np.ix_(*(np.fft.fftfreq(n) ** 2 for n in sites)))[..., None]
    factor = np.exp(-(1 + 1j) * squares if is_complex else -squares)
    space = tuple(range(1, 1 + len(sites)))

    def step(a, w, u, t):
        b = mode_filter(a[0], bases, factor, not is_complex)
        neighbours = sum(np.roll(b, 1, axis) + np.roll(b, -1, axis) for axis in space)
        total = np.sum(abs(b) ** 2, axis=space, keepdims=True)
        b = b + H * (neighbours / 7 - b[::-1] * total / x.size + w[0] * np.cos(x * t))
        return [mode_filter(b, bases, factor, not is_complex)]

    return step


def field_observables(a, t):
    last = a[0].ndim - 2
    return [
        a[0],
        fourier(a[0], [-2]),
        a[0].real.max(axis=1, keepdims=True),
        a[0].sum(axis=last, keepdims=True),
        np.take(a[0], [0], axis=last),
    ]


LATTICES = [
    ((1,), ("periodic",), False),
    ((35,), ("periodic",), False),
    ((12,), ("DD",), True),
    ((5, 19), ("ND", "periodic"), False),
    ((4, 3, 10), ("periodic", "skip", "periodic"), True),
]


def field_case(case, sites, bases, is_complex, **options):
    return case(
        field_step(sites, bases, is_complex),
        state=[ArraySpec((2,), sites, is_complex)],
        normals=(ArraySpec((1,), sites),),
        observe=field_observables,
        **options,
    )


@pytest.mark.parametrize("sizes", [[1], [15, 9]])
@pytest.mark.parametrize("lattice", LATTICES)
def test_fields(case, lattice, sizes):
    field_case(case, *lattice, strides=(1, 2)).check(sizes)


@pytest.mark.parametrize("name", ["avx2", "sse2"])
def test_narrower_vectors(case, name):
    with jit.use_target(name) as target:
        if not jit.can_run(target):
            pytest.skip(f"This CPU cannot run {name} code")
        kubo_case(case, strides=(1, 2)).check([70, 70])
        field_case(case, *LATTICES[3]).check([1])
        field_case(case, *LATTICES[1]).check([8])


@pytest.mark.parametrize("sites", [(), (200, 100)])
def test_code_can_be_generated_for_arm(case, sites):
    spec = ArraySpec((1,), sites)
    problem = case(lambda a, w, u, t: [np.sin(a[0]) + H * w[0]], state=[spec], normals=(spec,))
    traced = trace_program(problem.program, 3)
    with jit.use_target("aarch64"):
        build = Build(choose_tiling(spec.size, len(sites), 1 if sites else 100, 1))
        Driver(build, traced, spread=True).emit()
        assert "fmla" in jit.assembly(str(build.module))


SITES = (3, 11)
ROW = np.linspace(0.5, 1.5, 11)[:, None]
DECAY = np.exp(-np.add.outer(np.fft.fftfreq(3) ** 2, np.fft.fftfreq(11) ** 2))[..., None]


def whole(x):
    return np.broadcast_to(x, (*SITES, x.shape[-1]))


OPERATIONS = [
    lambda x, y, t: x * y / 3,
    lambda x, y, t: x - 0.7 * y,
    lambda x, y, t: np.sin(x) + ROW * t,
    lambda x, y, t: np.where(x > ROW, y, np.cos(ROW * t)),
    lambda x, y, t: np.roll(whole(x), 1, 0) - y,
    lambda x, y, t: np.roll(whole(x), -2, 1),
    lambda x, y, t: whole(x)[:, ::-1] * whole(y)[1:2],
    lambda x, y, t: whole(x)[:, 4:5],
    lambda x, y, t: x.mean(axis=1, keepdims=True),
    lambda x, y, t: x.min(axis=(0, 1), keepdims=True) + y,
    lambda x, y, t: mode_filter(whole(x), ("periodic", "periodic"), DECAY, True),
    lambda x, y, t: mode_filter(whole(x), ("periodic", "periodic"), DECAY, True) + 0.5 * y,
    lambda x, y, t: mode_filter(whole(x + 1j * y), ("NN", "periodic"), DECAY * 1j, False).imag,
    lambda x, y, t: fourier(whole(x + 1j * y), [-2], inverse=True).real,
    lambda x, y, t: fourier(whole(np.cos(ROW * t)), [-2]).imag * x / 9,
]
recent = st.integers(1, 5)


@settings(max_examples=30)
@given(
    recipe=st.lists(st.tuples(st.sampled_from(OPERATIONS), recent, recent), min_size=2, max_size=9),
    results=st.tuples(recent, recent, recent),
    paths=st.sampled_from([1, 8]),
)
def test_random_graphs_reuse_memory_safely(case, recipe, results, paths):
    def step(a, w, u, t):
        values = [w[0][0], w[0][1], a[0][0], a[0][1], a[0][2]]
        for operation, first, second in recipe:
            values.append(operation(values[-first], values[-second], t))
        return [np.stack([whole(values[-n]) for n in results])]

    spec = ArraySpec((3,), SITES)
    case(step, state=[spec], normals=(ArraySpec((2,), SITES),), steps=2).check([paths])
