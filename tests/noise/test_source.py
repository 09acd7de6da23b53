"""What holds for every sampling: a number depends on its place alone, however it is asked for."""

import ctypes
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pyxspde as xs
from pyxspde.errors import InputError
from pyxspde.kernels import jit
from pyxspde.kernels.arrays import ArraySpec
from pyxspde.kernels.program import NoiseLayout
from pyxspde.noise import pseudorandom
from pyxspde.noise.sobol import entry
from pyxspde.noise.source import NoiseSource

LAYOUT = NoiseLayout(
    steps=301,
    normals=(
        ArraySpec((1,), ()),
        ArraySpec((3,), (1,)),
        ArraySpec((2,), (135,)),
        ArraySpec((1,), (3, 5)),
    ),
    uniforms=(ArraySpec((3,), (1,)),),
    initial_normals=(ArraySpec((2,), (4, 9)),),
    initial_uniforms=(ArraySpec((2,), ()), ArraySpec((1,), (70,))),
    in_k_space=(3,),
)
PATHS = np.array([5, 0, 2**40 + 3, 17, 2**62, *range(100, 159)])

Prepare = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3)
Fill = ctypes.CFUNCTYPE(
    None, *[ctypes.c_void_p] * 2, *[ctypes.c_int64] * 5, ctypes.c_void_p, ctypes.c_int64
)


def make(sampling, **options):
    return NoiseSource(
        LAYOUT,
        **{"seed": 3, "stream": (1, 2), "paths_per_scramble": 24, "sampling": sampling, **options},
    )


def everything(source, paths=PATHS):
    """Return each array as (steps, elements, paths), in the order of the native interface."""
    stepped = [
        x.reshape(len(x), -1, len(paths)) for kind in source.steps(paths, 0, 301) for x in kind
    ]
    return stepped + [x.reshape(1, -1, len(paths)) for kind in source.initial(paths) for x in kind]


@pytest.fixture(scope="module", params=["random", "sobol"])
def drawn(request):
    source = make(request.param)
    return source, everything(source)


def test_shapes():
    normals, uniforms = make("random").steps(PATHS[:7], 4, 2)
    assert [x.shape for x in normals + uniforms] == [
        (2, *s.shape(7)) for s in LAYOUT.normals + LAYOUT.uniforms
    ]
    assert make("random").initial(PATHS[:0])[0][0].shape == (2, 4, 9, 0)
    assert NoiseSource(NoiseLayout(5), seed=0).steps(PATHS, 0, 5) == ([], [])


@pytest.mark.parametrize("lanes", [1, 2, 8, 16, 32, 64])
@given(data=st.data())
def test_native_requests_in_any_order_give_the_same_bits(drawn, lanes, data):
    source, expected = drawn
    native = source.native(lanes)
    state = np.full(native.state_bytes + 64, 255, np.uint8)
    Prepare(native.prepare)(native.context, state.ctypes.data, PATHS.ctypes.data)
    array, step = data.draw(st.integers(0, len(expected) - 1)), 0
    steps, size, _ = expected[array].shape
    for _ in range(4):
        step = data.draw(st.just(step % steps) | st.integers(0, steps - 1))
        count = data.draw(st.integers(0, min(70, steps - step)))
        element = data.draw(st.just(0) | st.integers(0, size - 1))
        elements = data.draw(st.just(size - element) | st.integers(0, size - element))
        gap = data.draw(st.sampled_from([0, 3]))
        out = np.full((count + 1, elements + gap, lanes), np.nan)
        wanted = out.copy()
        wanted[:count, :elements] = expected[array][
            step : step + count, element : element + elements, :lanes
        ]
        request = array, step, count, element, elements, out.ctypes.data, (elements + gap) * lanes
        Fill(native.fill)(native.context, state.ctypes.data, *request)
        np.testing.assert_array_equal(out, wanted)
        step += count
    assert (state[native.state_bytes :] == 255).all()


@given(
    st.lists(st.integers(0, 63), min_size=1, max_size=40), st.integers(0, 290), st.integers(1, 11)
)
def test_any_paths_and_steps_give_the_same_bits(drawn, chosen, first, count):
    source, expected = drawn
    normals, uniforms = source.steps(PATHS[chosen], first, count)
    for found, whole in zip(normals + uniforms, expected, strict=False):
        np.testing.assert_array_equal(
            found.ravel(), whole[first : first + count, :, chosen].ravel()
        )


def test_copies_and_threads_give_the_same_bits(drawn):
    source, expected = drawn
    copy = pickle.loads(pickle.dumps(source))
    with ThreadPoolExecutor(3) as pool:
        for found in pool.map(everything, [copy] * 3):
            assert all(map(np.array_equal, found, expected))


@pytest.mark.parametrize("target", ["avx2", "sse2"])
def test_other_cpus_agree_to_rounding(drawn, target):
    source, expected = drawn
    if not jit.can_run(jit.named_target(target)):
        pytest.skip(f"this CPU cannot run {target}")
    with jit.use_target(target):
        for found, reference in zip(everything(source), expected, strict=True):
            np.testing.assert_allclose(found, reference, rtol=0, atol=1e-12)


@pytest.mark.parametrize("lanes", [1, 8, 16, 32])
def test_words_in_halves_give_the_bits_of_whole_words(lanes):
    if not jit.host_target().has("avx512dq"):
        pytest.skip("this CPU has only one of the two ways")
    source, drawn = make("random"), []
    for target in ("host", "avx2"):
        with jit.use_target(target):
            drawn.append(source.native(lanes).draw(0, 1, PATHS, 3, 40))
    np.testing.assert_array_equal(*drawn)


def test_arm_code_is_vector_code():
    with jit.use_target("aarch64") as target:
        assert "fsqrt\tv" in jit.assembly(pseudorandom.module_text(8, (False, True), target))
        assert "fmla\tv" in jit.assembly(entry.module_text(8, True, 2))


def test_seeds_and_streams_share_no_numbers(drawn):
    keys = [
        (0, ()),
        (1, ()),
        (0, (0,)),
        (0, (1,)),
        (1, (0,)),
        (0, (0, 0)),
        (2**64, ()),
        (10**5000, ()),
    ]
    sources = [make(drawn[0].sampling, seed=seed, stream=stream) for seed, stream in keys]
    numbers = np.concatenate([source.steps(PATHS, 0, 50)[0][1].ravel() for source in sources])
    assert len(np.unique(numbers)) == len(numbers)


def test_new_seeds_and_sizes_compile_nothing(drawn):
    before = jit.compile_count()
    everything(make(drawn[0].sampling, seed=99, paths_per_scramble=4096))
    assert jit.compile_count() == before


def test_numpy_global_generator_is_left_alone(drawn):
    np.random.seed(1)
    following = np.random.random()
    np.random.seed(1)
    found = everything(make(drawn[0].sampling))
    assert np.random.random() == following
    assert all(map(np.array_equal, found, drawn[1]))


@pytest.mark.parametrize(
    ("name", "value"),
    [("seed", -1), ("seed", 1.5), ("ensembles", 0), ("sampling", "sobel")],
)
def test_bad_options_are_named_before_they_reach_the_noise(name, value):
    with pytest.raises(InputError, match=name):
        xs.simulate(xs.Problem(**{name: value}))


def test_steps_beyond_the_layout_are_refused(drawn):
    with pytest.raises(ValueError, match="not within 301"):
        drawn[0].steps(PATHS, 300, 2)
