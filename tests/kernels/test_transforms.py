"""Generated transforms against SciPy and against their defining sums."""

import functools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyxspde.kernels import jit
from pyxspde.kernels.arrays import fourier, mode_filter
from pyxspde.kernels.transforms import filter_plan, fourier_plan
from pyxspde.kernels.transforms.butterflies import butterfly
from pyxspde.kernels.transforms.fft import _OPERATIONS

P = "periodic"
BASES = ["skip", P, "DD", "NN", "DN", "ND"]


def random_values(shape, real, seed=0):
    re, im = np.random.default_rng(seed).normal(size=(2, *shape))
    return re if real else re + 1j * im


def random_multiplier(sites, bases, real):
    """With ``real``, one that keeps real fields real: the transform of a real kernel."""
    values = random_values(sites, real, seed=1)
    periodic = [n for n, basis in enumerate(bases) if basis == P]
    return np.fft.fftn(values, axes=periodic, norm="ortho") if real and periodic else values


def assert_close(found, expected):
    assert found.shape == expected.shape
    assert np.iscomplexobj(found) == np.iscomplexobj(expected)
    assert np.max(abs(found - expected)) <= 2e-14 * np.max(abs(expected))


def product_multiplier(sites, bases, real):
    factors = [random_multiplier((n,), (b,), real) for n, b in zip(sites, bases, strict=True)]
    return functools.reduce(np.multiply.outer, factors)


def check_filter(sites, bases, lanes, real_in, real_out, make=random_multiplier):
    values = random_values((*sites, lanes), real_in)
    multiplier = make(sites, bases, real_out)
    plan = filter_plan(sites, bases, lanes, real_in, real_out, [multiplier])
    expected = mode_filter(values, bases, multiplier[..., None], real_out)
    assert_close(plan.apply(values, plan.table(multiplier)), expected)
    return plan


def check_fourier(sites, axes, inverse, lanes, real_in):
    values = random_values((*sites, lanes), real_in)
    expected = fourier(values, [n - len(sites) - 1 for n in axes], inverse)
    assert_close(fourier_plan(sites, axes, inverse, lanes, real_in).apply(values), expected + 0j)


def matrix_of(network):
    rows = dict(enumerate(np.eye(network.inputs)))
    for node, (a, b, ratio) in network.steps.items():
        rows[node] = rows[a] + ratio * rows[b]
    return np.array([term[0] * rows[term[1]] if term else 0 * rows[0] for term in network.outputs])


@pytest.mark.parametrize("radix", _OPERATIONS)
def test_butterflies_are_the_defining_sums(radix):
    def run(real, inverse, values):
        parts = matrix_of(butterfly(radix, real, inverse)) @ values.astype(complex).view(float)
        return parts.view(complex)

    dft = np.exp(-2j * np.pi * (np.outer(range(radix), range(radix)) % radix) / radix)
    z = random_values((radix,), real=False)
    half = (dft @ z.real)[: radix // 2 + 1]
    assert_close(run(False, False, z), dft @ z)
    assert_close(run(False, True, z), dft.conj() @ z)
    assert_close(run(True, False, z.real), half)
    assert_close(run(True, True, half).real, radix * z.real)


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("sites", [1, 2, 3, 16, 35, 46, 128, 167, 2000])
def test_periodic_filter(sites, real):
    check_filter((sites,), (P,), 8, real, real)


@pytest.mark.parametrize("basis", BASES[2:])
@pytest.mark.parametrize(
    ("sites", "lanes", "real"), [((3, 3), 8, False), ((9, 10), 1, True), ((24, 24), 8, True)]
)
def test_bounded_filter(basis, sites, lanes, real):
    check_filter(sites, (basis, basis), lanes, real, real)


@st.composite
def lattices(draw):
    dimensions = draw(st.integers(1, 4))
    largest = {1: 400, 2: 50, 3: 12, 4: 5}[dimensions]
    bases = tuple(draw(st.sampled_from([P, P, *BASES])) for _ in range(dimensions))
    return tuple(draw(st.integers(3 if len(b) == 2 else 1, largest)) for b in bases), bases


@settings(max_examples=30)
@given(
    lattices(),
    st.sampled_from([1, 8]),
    st.sampled_from([(0, 0), (1, 0), (1, 1)]),
    st.sampled_from([random_multiplier, product_multiplier]),
)
def test_any_filter_agrees_with_scipy(lattice, lanes, reals, make):
    check_filter(*lattice, lanes, *map(bool, reals), make)


@pytest.mark.parametrize(
    ("sites", "bases", "lanes", "reals"),
    [
        ((4, 5, 8), (P, P, P), 1, (False, False)),
        ((5, 1, 11), ("DN", P, P), 1, (True, True)),
        ((5, 9), ("DD", "ND"), 1, (True, False)),
        ((23, 5), (P, "DD"), 8, (True, True)),
    ],
)
def test_a_product_over_the_axes_needs_no_table_of_the_lattice(sites, bases, lanes, reals):
    plan = check_filter(sites, bases, lanes, *reals, product_multiplier)
    with pytest.raises(ValueError, match="product over the axes"):
        plan.table(random_multiplier(sites, bases, reals[1]))


@pytest.mark.parametrize("change", [1e-12, np.nan])
def test_a_multiplier_that_is_nearly_a_product_is_not_taken_for_one(change):
    product = np.outer(np.exp(1j * np.arange(3)), np.exp(-np.arange(3)))
    other = product.copy()
    other[2, 1] += change
    general = filter_plan((3, 3), ("NN", "NN"))
    assert filter_plan((3, 3), ("NN", "NN"), multipliers=[product]) is not general
    assert filter_plan((3, 3), ("NN", "NN"), multipliers=[product, other]) is general


@settings(max_examples=25)
@given(lattices(), st.booleans(), st.sampled_from([1, 8]), st.booleans())
def test_any_fourier_transform_agrees_with_scipy(lattice, inverse, lanes, real_in):
    sites, bases = lattice
    check_fourier(sites, [n for n, b in enumerate(bases) if b != "skip"], inverse, lanes, real_in)


@pytest.mark.parametrize("target", ["avx2", "sse2"])
def test_narrower_vector_units(target):
    with jit.use_target(target) as chosen:
        if not jit.can_run(chosen):
            pytest.skip(f"This CPU cannot run {target} code")
        check_filter((128,), (P,), 8, True, True)
        check_filter((10, 23), ("DN", P), 1, True, True)
        check_filter((6, 8), (P, P), 1, False, False, product_multiplier)
        check_fourier((12, 15), (0, 1), True, 1, False)


def test_code_is_generated_for_arm(monkeypatch):
    texts = []

    def keep(text):
        texts.append(jit.assembly(text))
        raise StopIteration

    monkeypatch.setattr(jit, "compile_ir", keep)
    with jit.use_target("aarch64"), pytest.raises(StopIteration):
        filter_plan((256, 200), (P, P), 1)
    assert "fmla" in texts[0]


def test_axes_of_one_site():
    check_filter((1, 24, 1), (P, "NN", "skip"), 1, True, True)
    check_filter((1, 1), (P, P), 1, False, False)


@pytest.mark.parametrize(("sites", "bases"), [((128,), (P,)), ((24, 24), ("DD", "DD"))])
def test_a_path_that_blows_up_leaves_the_others_alone(sites, bases):
    plan = filter_plan(sites, bases, 8, True, True)
    table = plan.table(random_multiplier(sites, bases, True))
    values = random_values((*sites, 8), True)
    clean = plan.apply(values, table)
    values[5, ..., 2], values[6, ..., 5] = np.nan, 1e300
    others = [0, 1, 3, 4, 6, 7]
    assert np.array_equal(plan.apply(values, table)[..., others], clean[..., others])


def test_dirichlet_ends_are_ignored_and_come_back_as_zero():
    plan = filter_plan((24, 24), ("DD", "DD"), 8, True, True)
    multiplier = np.pad(np.ones((22, 22)), 1, constant_values=np.nan)
    inside = random_values((22, 22, 8), True)
    ends = [(1, 1), (1, 1), (0, 0)]
    found = plan.apply(np.pad(inside, ends, constant_values=np.nan), plan.table(multiplier))
    assert_close(found[1:-1, 1:-1], inside)
    assert not found[[0, -1]].any()
    assert not found[:, [0, -1]].any()


@pytest.mark.parametrize(
    ("sites", "lanes"), [((6, 11, 13), 1), ((5, 12), 8), ((35,), 8), ((1080,), 1)]
)
def test_items_may_be_divided_freely_and_stay_within_their_arrays(sites, lanes):
    bases = (P,) * len(sites)
    plan = filter_plan(sites, bases, lanes)
    table = plan.table(random_multiplier(sites, bases, False))
    values = random_values((*sites, lanes), False)
    margin = 67
    sizes = [values.size] * 4 + [plan.shared_size, plan.private_size]
    guarded = [np.full(size + 2 * margin, np.nan) for size in sizes]
    re, im, out_re, out_im, shared, private = (x[margin:-margin] for x in guarded)
    re[:], im[:] = values.real.ravel(), values.imag.ravel()
    for x in guarded:
        x[:margin] = x[-margin:] = 7.0
    addresses = [x.ctypes.data for x in (re, im, out_re, out_im, table, shared, private)]
    for step in plan.passes:
        for item in reversed(range(step.items)):
            private[:] = np.nan
            step.call(*addresses, item, item + 1)
    assert np.array_equal(out_re + 1j * out_im, plan.apply(values, table).ravel())
    assert np.array_equal(re + 1j * im, values.ravel())
    assert all(np.all(x[:margin] == 7) and np.all(x[-margin:] == 7) for x in guarded)


def test_a_new_multiplier_needs_no_new_code():
    plan = filter_plan((35,), (P,))
    before = jit.compile_count()
    values = random_values((35, 8), False)
    assert filter_plan([35], [P]) is plan
    assert_close(plan.apply(values, plan.table(np.array(3.0))), 3 * values)
    assert jit.compile_count() == before


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: filter_plan((2,), ("DD",)), "more than 2 sites"),
        (lambda: filter_plan((8,), (P,), lanes=4), "4 lanes"),
        (lambda: filter_plan((8,), (P,), real_out=True), "cannot have a real result"),
        (lambda: fourier_plan((8,), (1,)), "not among"),
    ],
)
def test_impossible_plans_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize(
    ("sites", "basis"), [(8, P), (16, P), (30, P), (100, P), (167, P), (1024, P), (51, "ND")]
)
def test_a_lone_line_spread_over_the_lanes(sites, basis, real):
    check_filter((sites,), (basis,), 1, real, real)


@pytest.mark.parametrize(("sites", "lanes"), [((48, 60), 8), ((30, 27, 36), 1)])
def test_lattices_large_enough_to_be_prefetched(sites, lanes):
    check_filter(sites, (P,) * len(sites), lanes, False, False)
