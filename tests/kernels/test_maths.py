import itertools

import numpy as np
import pytest
import scipy.special
from hypothesis import given
from hypothesis import strategies as st

from pyxspde.kernels import graph, jit
from pyxspde.kernels.ir import Module, vector
from pyxspde.kernels.maths import LONG_OPERATIONS, apply, hashing

LONE = {"lone_sin", "lone_cos"}
UNARY = graph.UNARY | LONE
OPERATIONS = sorted(UNARY | graph.BINARY | graph.COMPARISONS)
EDGES = [0, 5e-324, 1e-310, 2.3e-308, 1e-200, 1e-17, 0.5, 1 - 2**-53, 1, 1 + 2**-52, 1.5, 2, 3]
EDGES += [np.pi / 2, np.pi, 709.7, 709.8, 710.4, 710.5, 745, 746, 1023.5, 1024, 1074, 1e6, 1e22]
EDGES += [2.0**53 - 1, 2.0**53, 1e155, 1.7e308, np.inf, np.nan]
EDGES += [-x for x in EDGES]


def module_text(op, lanes, inline=True):
    module = Module()
    f = module.function("map", ["ptr", "ptr", "ptr", "i64"])
    x, y, out, count = f.arguments
    with f.loop(0, count, lanes) as loop:
        sources = [x] if op in UNARY else [x, y]
        values = [f.load(vector("double", lanes), source, loop.index) for source in sources]
        value = apply(op, *values, inline=inline)
        f.store(
            value if value.is_float else apply("select", value, values[0], values[1]),
            out,
            loop.index,
        )
    return str(module)


def compiled(op, x, y=0.0, lanes=8, inline=True):
    function = jit.compile_ir(module_text(op, lanes, inline)).function("map", "pppi")
    count = len(x)
    x, y = (np.resize(np.asarray(z, float), count + -count % lanes) for z in (x, y))
    out = np.empty_like(x)
    function(x.ctypes.data, y.ctypes.data, out.ctypes.data, len(x))
    return out[:count]


def assert_as_numpy(op, x, y, **options):
    is_hash = op == "keyed_uniform"
    name = op.removeprefix("lone_")
    library = np if hasattr(np, name) else scipy.special
    function = hashing.on_arrays if is_hash else getattr(library, name)
    found = compiled(op, x, y, **options)
    with np.errstate(all="ignore"):
        expected = function(x) if op in UNARY else function(x, y)
        if op in graph.COMPARISONS:
            expected = np.where(expected, x, y)
        allowed = 4 * np.spacing(abs(expected)) if op in LONG_OPERATIONS and not is_hash else 0
        if op == "erfc":  # SciPy's loses x² ulp in the tail, and has no subnormal results.
            allowed = 1e-13 * expected + 1e-307
        right = (found == expected) | (abs(found - expected) <= allowed)
    # NumPy's choice between 0 and -0 varies with the CPU, and a lone sine of -0 is 0.
    if op not in ("minimum", "maximum", "lone_sin"):
        right &= np.signbit(found) == np.signbit(expected)
    right |= np.isnan(found) & np.isnan(expected)
    assert right.all(), np.column_stack([x, y, found, expected])[~right][:5]


def arguments():
    rng = np.random.default_rng(1)
    count = 4000

    def sample():
        wide = [rng.choice([-1, 1], count) * 10 ** rng.uniform(-n, n, count) for n in (3, 20, 308)]
        near_one = 1 + rng.normal(size=count) * 10 ** rng.uniform(-16, 0, count)
        zeros_of_sine = rng.integers(-(10**6), 10**6, count) * (np.pi / 2)
        flat = [rng.uniform(-n, n, count) for n in (1, 5, 750)]
        return np.concatenate([*wide, near_one, zeros_of_sine, *flat, rng.integers(-9, 9, count)])

    x, y = np.array(list(itertools.product(EDGES, EDGES))).T
    return np.concatenate([x, sample(), sample()]), np.concatenate(
        [y, sample(), rng.permutation(sample())]
    )


X, Y = arguments()


@pytest.mark.parametrize("target", ["host", "avx2", "sse2"])
@pytest.mark.parametrize("op", OPERATIONS)
def test_agrees_with_numpy(op, target):
    if not jit.can_run(jit.named_target(target)):
        pytest.skip(f"this CPU cannot run {target}")
    with jit.use_target(target):
        assert_as_numpy(op, X, Y, lanes=2 * jit.vector_width())


@pytest.mark.parametrize("op", sorted(LONG_OPERATIONS))
def test_bits_do_not_depend_on_the_lanes(op):
    np.testing.assert_array_equal(compiled(op, X, Y, lanes=1), compiled(op, X, Y, 16, inline=False))


@given(st.sampled_from(OPERATIONS), st.lists(st.tuples(st.floats(), st.floats()), min_size=1))
def test_any_floats_agree_with_numpy(op, pairs):
    assert_as_numpy(op, *np.array(pairs).T.copy())


def test_large_powers_keep_their_accuracy():
    rng = np.random.default_rng(2)
    x = rng.uniform(0.5, 2, 20000)
    assert_as_numpy("power", x, rng.uniform(-700, 700, len(x)) / np.log(x))


def test_exact_results_are_exact():
    base, exponent = np.array(list(itertools.product(range(-20, 21), range(12)))).T
    np.testing.assert_array_equal(compiled("power", base, exponent), base**exponent)
    np.testing.assert_array_equal(compiled("cbrt", base**3), base)
    n = np.arange(23)
    np.testing.assert_array_equal(compiled("log10", [float(10 ** int(k)) for k in n]), n)
    np.testing.assert_array_equal(compiled("log2", 2.0**-n), -n)
    np.testing.assert_array_equal(compiled("exp2", n), 2.0**n)
    for op in ("exp", "cos", "lone_cos", "cosh"):
        assert compiled(op, [0.0]) == 1
    for op in ("sin", "cos", "tanh", *LONE):
        assert np.nanmax(abs(compiled(op, X))) == 1


def test_logic():
    module = Module()
    f = module.function("logic", ["i64", "i64"], "i64")
    a, b = (x > 0 for x in f.arguments)
    results = [apply(f"logical_{name}", a, b) for name in ("and", "or", "xor")]
    results.append(apply("logical_not", a))
    f.finish(sum(result.cast("zext", "i64") << n for n, result in enumerate(results)))
    logic = jit.compile_ir(str(module)).function("logic", "ii", "i")
    assert [logic(0, 0), logic(0, 1), logic(1, 0), logic(1, 1)] == [0b1000, 0b1110, 0b0110, 0b0011]


@pytest.mark.parametrize("op", ["exp", "sin", "lone_sin", "power", "arctan2"])
def test_arm_code_is_vector_code(op):
    with jit.use_target("aarch64"):
        assert "fmla\tv" in jit.assembly(module_text(op, 4))
