"""Arrays of components that stay whole in the graph, set beside NumPy as graphs and as code."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import pyxspde as xs
from pyxspde.kernels import jit
from pyxspde.kernels.adjoints import gradient
from pyxspde.kernels.arrays import ArraySpec, Untraceable
from pyxspde.kernels.derivatives import jvp
from pyxspde.kernels.graph import live_nodes
from pyxspde.kernels.replay import Replay
from pyxspde.kernels.tracing import Lowered, Trace, traceable

N, M = 36, 12
RANDOM = np.random.default_rng(0)
DENSE = RANDOM.normal(size=(N, N)) / N
COMPLEX = DENSE + 1j * DENSE.T
WIDE = RANDOM.normal(size=(5, N))
LINKS = sparse.csr_array(DENSE * (RANDOM.random((N, N)) < 0.1))
BANDS = sparse.diags_array([RANDOM.random(N - 1), RANDOM.random(N - 3)], offsets=[1, -3]).tocsr()
HOPS = sparse.csr_array((RANDOM.random((M, M)) < 0.15) * (1 + 0.5j))
SMALL = RANDOM.normal(size=(M, M)) / M
NEIGHBOURS = RANDOM.integers(N, size=(N, 4))
RAMP = np.linspace(0, 1, N)[:, None]


def stencil(a, t):
    d = np.zeros_like(a)
    d[1:-1] = a[2:] - 2 * a[1:-1] + a[:-2]
    d[0] = a[1] * t
    d[-1] = 1
    d[::2] += a[1::2]
    return d


def one_by_one(a, t):
    d = np.zeros_like(a)
    for i in range(N):
        d[i] = a[i - 1] * a[(i + 1) % N]
        d[(3 * i) % N] += 0.1 * np.sin(a[i])
    return d


def double_loop(a, t):
    return [sum(DENSE[i, j] * a[j] for j in range(i % 4, N, 4)) for i in range(N)]


def scattered(a, t):
    d = a.copy()
    d[NEIGHBOURS[:5, :2]] = a[:10].reshape(5, 2, -1)
    d[RAMP[:, 0] > 0.8] *= 2
    d[d < 0] = 0.5
    return d


def halves(a, t):
    x, v = a.reshape(2, N // 2, -1)
    return np.concatenate([v, -np.sin(x) + np.cos(t)])


def through_views(a, t):
    d = np.zeros_like(a)
    x, v = d.reshape(2, N // 2, -1)
    x[:] = a[N // 2 :]
    d[3] = t
    v += x * a[: N // 2]
    d[6:30].reshape(2, M, -1)[1, ::2] -= v[:6]
    return d + x[3]


def flat_diagonal(r, t):
    d = r * r
    d.reshape(M * M, -1)[:: M + 1] += r[0]
    return d


def added_at(a, t):
    d = np.zeros_like(a)
    np.add.at(d, NEIGHBOURS[:, 0], np.sin(a))
    np.subtract.at(d, NEIGHBOURS, 0.1 * a[:, None])
    return d


def rows_in_turn(r, t):
    d = np.zeros_like(r)
    for i in range(M):
        d[i] = r[:, i] * r[i, i]
    d[np.arange(M), np.arange(M)] -= r[0]
    return d


def sparse_sides(r, t):
    def left(x):
        return (HOPS @ x.reshape(M, -1)).reshape(x.shape)

    return left(r) - left(r.swapaxes(0, 1).conj()).swapaxes(0, 1).conj()


VECTORS = {
    "stencil": stencil,
    "one by one": one_by_one,
    "double loop": double_loop,
    "scattered": scattered,
    "halves": halves,
    "through views": through_views,
    "added at": added_at,
    "rolls": lambda a, t: np.roll(a, 1, 0) - a[::-1] * RAMP,
    "neighbours": lambda a, t: np.sin(a[NEIGHBOURS] - a[:, None]).sum(1),
    "all pairs": lambda a, t: np.mean(DENSE[..., None] * np.sin(a[None] - a[:, None]), axis=1),
    "extremes": lambda a, t: a.max(0) - np.min(a[:, None] * a, axis=0) + (a > 0).any(0),
    "product of all": lambda a, t: a * np.prod(1 + 0.01 * a, axis=0),
    "sums so far": lambda a, t: np.cumsum(a, axis=0) / N,
    "padded": lambda a, t: np.diff(np.pad(a, ((1, 1), (0, 0))), 2, axis=0),
    "empty slice": lambda a, t: np.concatenate([a[N:], a[3:], np.ones((3, a.shape[1]))]),
    "dense": lambda a, t: DENSE @ np.tanh(a) + (a.T @ DENSE).T,
    "low rank": lambda a, t: WIDE.T @ np.sin(WIDE @ a) / N,
    "sparse": lambda a, t: LINKS @ a + (a.T @ LINKS).T + LINKS.T.dot(a * a),
    "sparse matrix": lambda a, t: sparse.coo_matrix(LINKS) * a,
    "bands": lambda a, t: BANDS @ a + np.diag(RAMP[:, 0]) @ a,
    "in time": lambda a, t: (DENSE * np.cos(t)) @ a + LINKS @ np.cos(t * RAMP),
    "quadratic form": lambda a, t: a * np.einsum("i...,ij,j...->...", a, DENSE, a),
    "transform": lambda a, t: np.fft.ifft(np.fft.fft(a, axis=0) * RAMP, axis=0).real,
}
CASES = {name: ((N,), False, function) for name, function in VECTORS.items()} | {
    "complex": ((N,), True, lambda a, t: COMPLEX @ a / np.linalg.norm(a, axis=0) - 1j * LINKS @ a),
    "rows": ((3, N), False, lambda a, t: [a[1], a[2] * a[0].mean(0), DENSE @ a[0]]),
    "columns": ((N, 3), False, lambda a, t: np.stack([a[:, 1], a[:, 2], LINKS @ a[:, 0]], 1)),
    "forces": ((N, 2), False, lambda a, t: np.tanh(a[:, None] - a[None]).mean(1)),
    "rows in turn": ((M, M), False, rows_in_turn),
    "flat diagonal": ((M, M), True, flat_diagonal),
    "commutator": (
        (M, M),
        True,
        lambda r, t: np.einsum("ij,jk...->ik...", SMALL, r) - np.einsum("ijp,jk->ikp", r, SMALL),
    ),
    "square": ((M, M), True, lambda r, t: np.einsum("ijp,jkp->ikp", r, r) / M - np.trace(r) * r),
    "sparse sides": ((M, M), True, sparse_sides),
    "flat matrix": (
        (M * M,),
        False,
        lambda a, t: np.tensordot(SMALL, a.reshape(M, M, -1), (1, 1)).reshape(M * M, -1),
    ),
    "four axes": ((9, 2, 9, 9), False, lambda a, t: a.transpose(3, 1, 0, 2, 4) * a.mean((0, 1))),
}


def values_of(spec, paths):
    real, imaginary = np.random.default_rng(1).normal(size=(2, *spec.shape(paths)))
    return real + 1j * imaginary if spec.is_complex else real


def traced(function, spec, paths):
    with Trace(0, paths, keeps_arrays=True) as trace:
        a = trace.array("a", spec)
        return trace, trace.lower(a), trace.lower(traceable(function)(a, trace.scalar("t")))


@pytest.mark.parametrize("paths", [1, 3])
@pytest.mark.parametrize("name", CASES)
def test_graph_gives_numpys_values(name, paths):
    components, is_complex, function = CASES[name]
    spec = ArraySpec(components, (), is_complex)
    trace, _, result = traced(function, spec, paths)
    a = values_of(spec, paths)
    (found,) = Replay(trace, {"a": spec}, [result])({"a": a, "t": 0.3})
    np.testing.assert_allclose(found, function(a, 0.3), atol=1e-12)


def euler_problem(name, paths):
    components, is_complex, function = CASES[name]
    start = values_of(ArraySpec(components, (), is_complex), 1)
    return xs.Problem(
        fields=components if len(components) > 1 else components[0],
        noises=1,
        ensembles=[paths],
        points=2,
        steps=2,
        ranges=0.2,
        method="Euler",
        checks=False,
        initial=lambda v, p: start * (1 + 0.1 * v[0]),
        deriv=lambda a, w, p: function(a, p.t),
        observe=lambda a, p: a,
    )


def assert_compiles_to_numpys_values(problem):
    found, expected = (xs.simulate(problem, backend=x, workers=1) for x in ("compiled", "numpy"))
    np.testing.assert_allclose(found.outputs[0].mean, expected.outputs[0].mean, atol=1e-11)


@pytest.mark.parametrize("paths", [1, 11])
@pytest.mark.parametrize("name", [name for name in CASES if name != "four axes"])
def test_code_gives_numpys_values(name, paths):
    assert_compiles_to_numpys_values(euler_problem(name, paths))


@pytest.mark.parametrize("paths", [1, 40])
@pytest.mark.parametrize("name", ["dense", "commutator", "sparse"])
def test_products_on_narrower_registers(name, paths):
    target = "avx2" if jit.can_run(jit.named_target("avx2")) else "host"
    with jit.use_target(target):
        assert_compiles_to_numpys_values(euler_problem(name, paths))


@pytest.mark.parametrize("name", [name for name in VECTORS if name != "transform"])
def test_derivatives_match_differences(name):
    spec, function = ArraySpec((N,), ()), VECTORS[name]
    a, v = values_of(spec, 1), np.cos(np.arange(N))[:, None]
    trace, source, result = traced(function, spec, 1)
    graph = trace.graph
    direction = graph.table(v.reshape(source.re[0].sites))
    (change,) = jvp(graph, result.re, {source.re[0]: direction})
    (slope,) = gradient(graph, graph.apply("multiply", result.re[0], direction), source.re)
    results = [Lowered(spec, [node], [graph.zero]) for node in (change, slope)]
    forward, backward = Replay(trace, {"a": spec}, results)({"a": a, "t": 0.3})

    def difference(u):
        return (np.array(function(a + 1e-6 * u, 0.3)) - function(a - 1e-6 * u, 0.3)) / 2e-6

    np.testing.assert_allclose(forward, difference(v), atol=1e-7)
    assert np.sum(backward * RAMP) == pytest.approx(np.sum(v * difference(RAMP)), abs=1e-6)


def test_the_graph_does_not_grow_with_the_system():
    def size(n):
        links = sparse.random_array((n, n), density=3 / n, random_state=1).tocsr()
        spec = ArraySpec((n,), ())
        _, _, result = traced(lambda a, t: links @ stencil(a, t) / a.sum(0), spec, 3)
        return len(live_nodes(result.nodes))

    assert size(50) == size(5000) < 30


@pytest.mark.parametrize(
    "function",
    [
        lambda a, t: a.reshape(3, N).T,
        lambda a, t: a[np.arange(3), np.arange(3)],
        lambda a, t: a + a.mean(1, keepdims=True),
        lambda a, t: a[:, ::-1],
        lambda a, t: a.T.reshape(N, 3),
        lambda a, t: a @ sparse.csr_array(np.ones((3, 3))),
    ],
)
def test_mixing_paths_is_refused(function):
    with pytest.raises(Untraceable, match="paths"):
        traced(function, ArraySpec((N,), ()), 3)


@settings(max_examples=8, derandomize=True, deadline=None)
@given(
    st.lists(st.tuples(*[st.integers(0, 2)] * 3), min_size=1, max_size=4), st.sampled_from([1, 9])
)
def test_any_sums_of_slices_compile(shifts, paths):
    def deriv(a, w, p):
        d, length = np.sin(a), N - 2
        for i, j, k in shifts:
            d[i : i + length] += a[j : j + length] * d[k : k + length]
            d[-j] = a[k]
        return d

    assert_compiles_to_numpys_values(euler_problem("stencil", paths).replace(deriv=deriv))


ITEMS = st.one_of(
    st.integers(-M, M - 1),
    st.slices(M),
    st.lists(st.integers(-M, M - 1), min_size=10, max_size=10).map(np.array),
)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.tuples(ITEMS, ITEMS), st.booleans()), min_size=1, max_size=4))
def test_any_sequence_of_assignments(steps):
    def function(r, t):
        d = 2 * r
        for key, is_transposed in steps:
            view = d.swapaxes(0, 1) if is_transposed else d
            view[key] = np.sin(d[key]) + r[key]
        return d

    spec = ArraySpec((M, M), ())
    trace, _, result = traced(function, spec, 3)
    a = values_of(spec, 3)
    (found,) = Replay(trace, {"a": spec}, [result])({"a": a})
    np.testing.assert_allclose(found, function(a, 0), atol=1e-14)
