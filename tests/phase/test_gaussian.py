"""The phase-space toolbox against closed forms, and against states built in the number basis."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats

import pyxspde as xs
from pyxspde import phase as xp
from pyxspde.kernels import jit
from pyxspde.phase import joint
from pyxspde.phase.click_polynomial import ClickPolynomial

pytestmark = pytest.mark.filterwarnings("ignore:The sampling error cannot be trusted")

ORDERINGS = ["+P", "Wigner", "Q"]
MANY = [2000, 40]


def outputs(backend="numpy", ensembles=MANY, **network):
    problem = xp.gaussian(ensembles=ensembles, verbose=-1, **network)
    return xs.simulate(problem, backend=backend, workers=1).outputs


def assert_near(output, expected):
    """Allow five error bars. Those of rare counts are poorly known, so none is below a tenth."""
    errors = np.maximum(output.sampling_error, output.sampling_error.max() / 10)[0, 0]
    assert output.mean[0, 0].shape == np.shape(expected)
    assert np.all(abs(output.mean[0, 0] - expected) <= 5 * errors + 1e-12)


def assert_exact(output, expected):
    assert_near(output, expected)
    np.testing.assert_allclose(output.compare[0, 0], expected, atol=2e-6)


def photon_distribution(sqz, alpha, matrix, tr, levels=13):
    """Return P(n1, n2, n3), by evolving a pure state and then losing each photon by chance."""
    from scipy.sparse import identity, kron
    from scipy.sparse.linalg import expm_multiply

    lower, vacuum = np.diag(np.sqrt(np.arange(1, 40)), 1), np.eye(40)[0]
    state = np.ones(1)
    for r, shift in zip(sqz, alpha, strict=True):
        squeeze = linalg.expm(r / 2 * (lower.T @ lower.T - lower @ lower))
        displace = linalg.expm(shift * lower.T - np.conj(shift) * lower)
        state = np.kron(state, (displace @ squeeze @ vacuum)[:levels])
    lower = lower[:levels, :levels]
    a = [kron(kron(identity(levels**j), lower), identity(levels ** (2 - j))) for j in range(3)]
    mixing = linalg.logm(matrix)
    generator = sum(mixing[i, j] * a[i].T @ a[j] for i in range(3) for j in range(3))
    table = abs(expm_multiply(generator.tocsc(), state).reshape([levels] * 3)) ** 2
    counts = np.arange(levels)
    for amplitude in tr:
        table = np.tensordot(table, stats.binom.pmf(counts, counts[:, None], amplitude**2), (0, 0))
    return table


@pytest.mark.parametrize("backend", ["compiled", "numpy"])
def test_counts_agree_with_the_number_basis(backend):
    light = {"sqz": [0.3, -0.25, 0], "alpha": [0, 0.3j, 0.4 - 0.2j], "tr": [0.9, 0.6, 0.8]}
    matrix = xp.unitary(3, seed=2)
    table = photon_distribution(matrix=matrix, **light)
    counts = np.indices(table.shape)
    clicked = counts > 0

    def mean(values):
        return np.sum(table * values)

    expected = [
        (xp.photons(), [mean(n) for n in counts]),
        (xp.clicks(), [mean(c) for c in clicked]),
        (
            xp.clicks(products=[[2, 0], [0, 1, 2]]),
            [mean(clicked[0] & clicked[2]), mean(clicked.all(0))],
        ),
        (xp.clicks(groups=[3]), [mean(clicked.sum(0) == c) for c in range(4)]),
        (
            xp.clicks(groups=[[1], [2, 0]]),
            [
                [mean((clicked[1] == i) & (clicked[::2].sum(0) == j)) for j in range(3)]
                for i in range(2)
            ],
        ),
        (xp.photons(most=4), [mean(counts.sum(0) == c) for c in range(5)]),
        (xp.photons(groups=[[2]], most=3), [mean(counts[2] == c) for c in range(4)]),
    ]
    observe = [measurement for measurement, _ in expected] + [xp.photons(products=2)]
    *found, pairs = outputs(backend, matrix=matrix, observe=observe, **light)
    for output, (_, values) in zip(found, expected, strict=True):
        assert_exact(output, values)
    products = [mean(i * j) for i, j in itertools.combinations(counts, 2)]
    assert_near(pairs, products)
    np.testing.assert_allclose(pairs.compare[0, 0], products, atol=2e-5)
    assert list(found[4].axes) == ["t", "clicks0", "clicks1"]
    assert found[4].kind == "mean"


@pytest.mark.parametrize("ordering", ORDERINGS)
def test_moments_of_lossy_partly_thermal_light(ordering):
    r, lost, tr = np.array([0.9, -0.6, 0.7]), np.array([0, 0.2, 1]), np.array([0.9, 0.8, 1])
    alpha = np.array([0, 1 + 2j, -0.5j])
    n, m = tr**2 * np.sinh(r) ** 2, tr**2 * (1 - lost) * np.sinh(r) * np.cosh(r)
    x, y = 2 * tr * alpha.real, 2 * tr * alpha.imag
    numbers = n + abs(tr * alpha) ** 2
    expected = [
        (xp.quadratures(), x),
        (xp.quadratures(np.pi / 2), y),
        (xp.quadratures(0.7), x * np.cos(0.7) + y * np.sin(0.7)),
        (xp.quadratures(power=2), 1 + 2 * (n + m) + x**2),
        (xp.quadratures(np.pi / 2, 2), 1 + 2 * (n - m) + y**2),
        (xp.photons(), numbers),
        (xp.photons(products=[[0, 1], [0, 1, 2]]), np.cumprod(numbers)[1:]),
    ]
    observe = [measurement for measurement, _ in expected]
    found = outputs(sqz=r, thermal=lost, tr=tr, alpha=alpha, ordering=ordering, observe=observe)
    for output, (_, values) in zip(found, expected, strict=True):
        assert_exact(output, values)


@pytest.mark.parametrize("ordering", ORDERINGS)
def test_vacuum_stays_dark_in_a_network_with_uneven_loss(ordering):
    splitter = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
    (output,) = outputs(matrix=splitter, tr=[1, 0.5], ordering=ordering)
    assert_exact(output, [0, 0])
    assert output.sampling_error.max() < 0.01


def test_loss_follows_the_matrix_and_comes_before_the_permutation():
    splitter = np.array([[1, 1j], [1j, 1]]) / np.sqrt(2)
    (output,) = outputs(alpha=[1, 1j], matrix=splitter, tr=[1, 0.5], permute=[1, 0])
    assert_exact(output, [0.5, 0])


def test_thermal_light_in_four_groups_is_binomial_after_any_unitary():
    (output,) = outputs(
        "auto",
        [500, 40],
        sqz=[0.8] * 14,
        thermal=1,
        matrix=xp.unitary(14),
        observe=xp.clicks(groups=[2, 5, 3, 4]),
    )
    each = [stats.binom.pmf(np.arange(n + 1), n, np.tanh(0.8) ** 2) for n in (2, 5, 3, 4)]
    assert_exact(output, np.einsum("i,j,k,l", *each))


def test_counts_of_bright_light_are_poissonian():
    (output,) = outputs(ensembles=[2, 2], alpha=[30, 0], observe=xp.photons(most=1000))
    assert_exact(output, stats.poisson.pmf(np.arange(1001), 900))


def test_many_coincidences_agree_with_a_few():
    pairs = list(itertools.combinations(range(13), 2))
    light = {"sqz": [0.5] * 6, "matrix": xp.unitary(13), "ensembles": 3000}
    many, few = outputs(observe=[xp.clicks(products=2), xp.clicks(products=pairs[:9])], **light)
    assert_near(many, many.compare[0, 0])
    for name in ("mean", "sampling_error", "compare"):
        np.testing.assert_allclose(getattr(many, name)[..., :9], getattr(few, name), rtol=1e-9)


def test_no_comparison_is_given_where_none_is_exact():
    observe = [xp.clicks(groups=[7, 7]), xp.photons(groups=[7, 7], most=2), xp.photons(products=3)]
    found = outputs(ensembles=[4, 2], sqz=[1, 1], matrix=xp.unitary(14), observe=observe)
    assert [output.compare for output in found] == [None] * 3


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 6), min_size=1, max_size=4), st.integers(1, 1200))
def test_joint_average_is_that_of_each_paths_outer_product(sizes, paths):
    generator = np.random.default_rng(paths)
    factors = [generator.normal(size=(n, paths, 2)) @ [1, 1j] for n in sizes]
    values = np.array([math.prod(rows) for rows in itertools.product(*factors)]).real
    mean, squares = joint.mean_of_outer(
        lambda lines: np.split(lines, np.cumsum(sizes)[:-1]), sizes, np.vstack(factors), True
    )
    np.testing.assert_allclose(mean.ravel(), values.mean(axis=1), atol=1e-12)
    np.testing.assert_allclose(squares.ravel(), paths * values.var(axis=1), atol=1e-10)


@pytest.mark.parametrize("target", ["host", "avx2", "sse2"])
def test_click_polynomial(target):
    if not jit.can_run(jit.named_target(target)):
        pytest.skip(f"This CPU cannot run {target}")
    a, group = np.random.default_rng(0).normal(size=(20, 21, 2)) @ [0.7, 0.7j], np.arange(9, 0, -1)
    with jit.use_target(target):
        found = ClickPolynomial(group, 10)(a)
    for path, dark in enumerate(np.exp(-a[group] * a[group + 10]).T):
        expected = np.poly(dark / (dark - 1))[::-1] * np.prod(1 - dark)
        np.testing.assert_allclose(found[:, path], expected, atol=1e-12 * abs(expected).max())


@pytest.mark.parametrize("photons", [1e-3, 25.0, 1e4])
@pytest.mark.parametrize("ensembles", [[96, 2], [75]])
def test_coherent_light_of_any_brightness_clicks_binomially(photons, ensembles):
    observe = [xp.clicks(groups=[37]), xp.clicks(groups=[17, 19])]
    light = xp.gaussian(alpha=[1j * photons**0.5] * 37, observe=observe, ensembles=ensembles)
    whole, pair = (output.mean.squeeze() for output in xs.simulate(light).outputs)
    dark = [stats.binom.pmf(np.arange(n, -1, -1), n, np.exp(-photons)) for n in (37, 17, 19)]
    np.testing.assert_allclose(whole, dark[0], rtol=1e-9, atol=1e-15)
    np.testing.assert_allclose(pair, np.outer(*dark[1:]), rtol=1e-9, atol=1e-15)


@pytest.mark.parametrize("ensembles", [[600, 3], [1003]])
def test_large_groups_are_the_same_from_tiles_and_from_arrays(ensembles):
    network = xp.gaussian(
        sqz=[0.7] * 20, matrix=xp.unitary(39), ensembles=ensembles,
        observe=[xp.clicks(groups=[39]), xp.clicks(groups=[18, 21])],
    )  # fmt: skip
    (whole, pair), plain = (xs.simulate(network, backend=b).outputs for b in ("compiled", "numpy"))
    for found, expected in zip((whole, pair), plain, strict=True):
        np.testing.assert_allclose(found.mean, expected.mean, atol=1e-13)
        np.testing.assert_allclose(found.sampling_error, expected.sampling_error, atol=1e-10)
    sums = [np.trace(pair.mean.squeeze()[::-1], n - 18) for n in range(40)]
    np.testing.assert_allclose(whole.mean.ravel(), sums, atol=1e-13)


def test_random_unitary_has_the_moments_of_the_haar_measure():
    matrices = np.array([xp.unitary(3, seed) for seed in range(400)])
    np.testing.assert_allclose(matrices[0] @ matrices[0].conj().T, np.eye(3), atol=1e-14)
    assert abs(matrices.mean(axis=0)).max() < 4 / np.sqrt(3 * 400)


@pytest.mark.parametrize(
    ("network", "message"),
    [
        ({"matrix": [[1, 1], [1, -1]]}, "amplifies"),
        ({"tr": [1.1]}, "amplifies"),
        ({"modes": 3, "matrix": np.eye(2)}, r"matrix has shape \(2, 2\)"),
        ({"modes": 2, "sqz": [1, 1, 1]}, "sqz has shape"),
        ({"sqz": [1j]}, "sqz must be finite real"),
        ({"alpha": [np.nan]}, "alpha must be finite"),
        ({"thermal": 2}, "thermal must be between"),
        ({"modes": 2, "permute": [1, 2]}, "permute must be an order"),
        ({"ordering": "P"}, "ordering must be"),
        ({"modes": 2, "observe": xp.clicks(groups=[[0, 1], [1]])}, "overlap"),
        ({"modes": 2, "observe": xp.clicks(groups=[2, 1])}, "add up to 3"),
        ({"modes": 2, "observe": xp.clicks(groups=[[2]])}, "counted from 0"),
        ({"modes": 2, "observe": xp.photons(products=[[1, 1]])}, "repeats a mode"),
        ({"modes": 60, "observe": xp.clicks(groups=[1] * 60)}, "memory"),
        ({"ordering": "Wigner", "observe": xp.clicks()}, "positive-P"),
        ({"ordering": "Q", "observe": xp.photons(most=2)}, "positive-P"),
        ({"observe": xp.clicks(groups=[1]), "scatters": 2}, "takes no binranges"),
        ({"fields": 3}, "sets fields itself"),
    ],
)
def test_bad_input_is_named(network, message):
    with pytest.raises(xs.InputError, match=message):
        outputs(**network)


def test_one_transmission_is_for_the_first_mode_and_says_so():
    with pytest.warns(xs.PyxspdeWarning, match="first mode alone"):
        (output,) = outputs(alpha=[1, 1], tr=0.5)
    assert_exact(output, [0.25, 1])
