"""Traced code gives NumPy's shapes, dtypes and values, or is refused."""

import functools

import numpy as np
import pytest
import scipy.special
from expressions import PARAMETER, PATHS, TIME, evaluate, expressions, fields, interpret, record
from graph_queries import structure
from hypothesis import given, settings
from hypothesis import strategies as st

from pyxspde.kernels.arrays import ArraySpec, Untraceable
from pyxspde.kernels.graph import live_nodes
from pyxspde.kernels.tracing import (
    Trace,
    assemble,
    complex_formulas,
    current_trace,
    formulas,
    traceable,
)

LINE, PLANE = (19,), (18, 5)


def assert_matches_numpy(source, sites=(), inputs=None, atol=1e-12):
    inputs = inputs or fields(sites)
    with np.errstate(all="ignore"):
        copies = {name: value.copy() for name, value in inputs.items()}
        expected = np.asarray(evaluate(source, t=TIME, k=PARAMETER, **copies))
    trace, value = record(source, sites)
    with trace:
        found = interpret(assemble(value), inputs | {"t": TIME})
    np.testing.assert_allclose(found, expected, 1e-12, atol, err_msg=source, strict=True)


def cases(text):
    return [line.strip() for line in text.strip().splitlines()]


@pytest.mark.parametrize("sites", [(), LINE, PLANE])
@given(data=st.data())
def test_random_expressions(sites, data):
    assert_matches_numpy(data.draw(expressions(len(sites))), sites)


def _call(name, *operands):
    module = "np" if hasattr(np, name) else "scipy.special"
    ufunc = getattr(np, name, None) or getattr(scipy.special, name)
    return f"{module}.{name}({', '.join(operands[: ufunc.nin])})"


@pytest.mark.parametrize("name", sorted(formulas.REAL.keys() - {"keyed_uniform"}))
def test_real_ufuncs_with_special_values(name):
    special = [0.0, 1.0, -1.0, 0.3, -2.5, 7.0, 1e-12, np.inf, -np.inf, np.nan]
    pairs = np.array(np.meshgrid(special, special)).reshape(2, 100, 1).repeat(PATHS, -1)
    assert_matches_numpy(_call(name, "a[0]", "a[1]"), (100,), {"a": pairs, "z": pairs + 0j}, 0)


@pytest.mark.parametrize("scale", [1.0, 1e-9, 30.0])
@pytest.mark.parametrize("name", sorted(complex_formulas.COMPLEX))
def test_complex_ufuncs(name, scale):
    inputs = {key: value * scale for key, value in fields(LINE).items()}
    assert_matches_numpy(_call(name, "z[0]", "z[1]"), LINE, inputs, 0)
    if scale < 30:
        assert_matches_numpy(_call(name, "a[0] + 0j", "1j * a[1]"), LINE, inputs, 1e-15)


@pytest.mark.parametrize("name", sorted(formulas.BOOLEAN.keys() - {"floor", "ceil", "trunc"}))
def test_boolean_ufuncs(name):
    assert_matches_numpy(_call(name, "a[0] > 0", "a[1] > 0"), LINE)


ANYWHERE = """
    a ** 2 + a ** -3 + a ** 0 + abs(a) ** 2.5 + abs(a) ** k + 2 ** a + k ** t
    z ** 2 + z ** -3 + z ** 0.5 + z ** -1.5 + z ** 0 + z ** k + (0 * z) ** abs(a) + 1j ** a
    (1e200 * z[0]) / (1e200 * z[1]) + (1e-200 * z[0]) / (1e-200 * z[1])
    abs(1e200 * z) / 1e200
    np.angle(z) + np.sinc(a) + np.sinc(0 * a) + np.round(a, 1) + np.fix(3 * a)
    np.emath.sqrt(a) + np.emath.log(a) + np.emath.power(a, 0.3)
    np.select([a > 1, a > 0], [z, 2], t) + np.clip(a, None, 0.5) + a.clip(min=-k)
    np.nan_to_num(np.log(a)) + np.isclose(a, 0, atol=0.5) + np.polyval([2, k, 0.5], a)
    np.interp(a, [-1, 0, 0.5], [3, 1, 2])
    (a > 0).sum(axis=0) // 2 + (3 * a).astype(int) % 2
    (a > 0) + (a < 1)
    (t > 0.1) + (t > 0.2) - (t < 1) * 0.5
    np.stack([np.any(a > 0, 0), np.all(a, 0)])
    z.prod(0) + z.mean(0) + a.min(0) + z.var(0) + a.std(0, ddof=1) + np.linalg.norm(z, axis=0)
    np.linalg.norm(a, 1, 0) + np.linalg.norm(a, np.inf, 0) + np.add.reduce(a) + sum(a)
    np.cumprod(z, 0)
    np.array([a[1], -k * a[0]])
    np.exp(np.array([a[1], z[0]])) * 2 + a
    np.array([[np.cos(t), 0], [k, t]]) @ a.reshape(2, -1)
    np.asarray(a) * np.asarray(a).shape[0] + np.array([z[0], z[1]]).imag + np.array(t, ndmin=2)
    b = np.array([a[0], a[1]], dtype=complex); c = np.asarray(a); a += 1; b + c
    d = np.zeros(a.shape); d[0] = a[1]; d += a; d + np.full(a.shape, t) + np.ones(a[0].shape)
    d = np.empty((3, *a.shape[1:]), complex); d[:2] = z; d[2] = k; d
    np.sum([a, z], axis=0) + np.average(a, 0, [1, k]) + divmod(a, 0.7)[0]
    math.cos(k * t) * max(t, 0.5) * min(0.5, t, k) * math.floor(5 * t) * math.sqrt(k) * a
    a * np.array([k, 2]).reshape(2, *[1] * (a.ndim - 1))
    np.vstack([a, z[:1], np.ones((1, *a.shape[1:]))])
    np.stack([a[0], np.zeros(a[0].shape)], axis=-1)
    u, v = a; np.stack((u * v, v))
    np.einsum('ij,j...->i...', M, z) + np.einsum('i...,i...', a, z)
    m = a[:, None] * z[None]; np.einsum('ij...,jk...->ik...', m, m) + np.einsum('ii...', m)
    m = a[:, None] * z[None]; np.trace(m) + np.swapaxes(m, 0, 1) + m.reshape(4, *a.shape[1:])[3]
    (a.T @ M).T + np.moveaxis(np.dot(np.moveaxis(z, 0, -1), k * M), -1, 0)
    u = np.concatenate([a, z[:1]]); np.cross(u, u[::-1], axis=0) + np.cross(u, [0, 0, k], 0, 0, 0)
    np.vecdot(z, a, axis=0)
    (a[0].reshape(1, -1) * z.reshape(2, -1)).reshape(a.shape) + a.ravel().reshape(a.shape)
    a.reshape(2, -1, order='F').reshape(a.shape, order='F')
    np.squeeze(np.expand_dims(a, (0, 2)), 0) + np.atleast_2d(t)
    np.broadcast_to(t, a.shape) + np.full_like(a, k) + np.ones_like(z, shape=a.shape[1:])
    t * np.ones(a.shape) + np.tile(a[:1], (2,) + (1,) * (a.ndim - 1)) + np.repeat(a[1:], 2, 0)
    d = np.empty_like(z); d[0] = a[1]; d[1] = 2; d[1] *= z[0]; d.imag += 1; d
    b = a[0]; b += 1; c = a.copy(); a *= 2; a + b + c
    b = z.real; z *= 1j; b
    b = a[[0]]; b += 1; a
    b = a.reshape(2, -1); b[0] = 0; a
    a[0], a[1] = a[1], a[0]; a
    a[::-1] = a; a
    s = t; s += 1; s * t
    np.multiply(a, 2, out=a, where=a > 0); a
    a[a < 0] = 0; a
    a[a < 0] *= -k; m = a > 1; z[m] = np.sin(z[m]) + a[m]; z
    a * scipy.special.gamma(k) * float(f'{k:.1f}') * (2 if k > 1 else 3) * isinstance(k, float)
    a[int(k)] * np.array([k, 1], dtype=float)[0] * np.size(a, 0) * len(a) * np.iscomplexobj(z)
    m = k * np.eye(2); m[0, 1] = 3; m *= 2; np.tensordot(m @ m, a, 1)
"""

IN_SPACE = """
    np.cos(x - t) * k
    np.exp(-k * x**2) * a + (x > 0) * z + np.exp(1j * x) * z
    a[:, 1:-1] - a[:, 2:] * x[:, :-2] + a[0, 3]
    a.sum(axis=1) + z.mean(axis=1) + a.max(axis=1) + np.ones_like(a).sum(1) + (a > 0).any(1)
    np.sum(a * x, axis=tuple(range(a.ndim - 1)), keepdims=True) * x
    a[:, :1] * x + np.diff(a, axis=1, prepend=0) + np.diff(z, 2, axis=1).sum(1, keepdims=True)
    np.take(a, [0, -1, 3], axis=1) + np.trapezoid(a, x.ravel(), axis=1)[:, None]
    np.concatenate([a[:, -1:], np.zeros_like(a[:, :2]), z, np.ones(a[:, :3].shape)], axis=1)
    np.stack([a[:, 0], a[:, -1]], axis=1) * a[:, 4:6]
    np.pad(a, [(0, 1), (2, 1)] + [(0, 0)] * (a.ndim - 2), 'reflect')
    d = np.zeros_like(a); d[:, 1:-1] = a[:, 2:] - a[:, :-2]; d[0, 0] = t; d[:, -1] += a[:, 3]; d
    b = a[:, 2:]; c = b[:, ::2]; c *= 2; a[0] += 1; b
    a[:, x.ravel() > 0] = 0; a
    a[np.broadcast_to(x > 0, a.shape)] = t; a
    (a.reshape(2, -1) * np.broadcast_to(x, a.shape).reshape(2, -1)).reshape(a.shape)
    np.einsum('ij...,j->i...', a, x.ravel()) + (np.moveaxis(a, 1, -1) @ (t * x.ravel()))
    np.fft.fftshift(np.fft.fft(a, axis=1), axes=1) + scipy.fft.ifft(z, axis=1, norm='forward')
    fourier(z, range(1 - a.ndim, -1), True) + fourier(np.ones_like(a), [-2])
    mode_filter(a, ['DN'] * (a.ndim - 2), np.exp(-k * x**2), True)
    mode_filter(a, ['periodic'] * (a.ndim - 2), np.concatenate([1j * x, x + 2]), False)
    mode_filter(z, ['NN'] + ['skip'] * (a.ndim - 3), np.exp(x), True)
    np.cumsum(a, axis=1) + np.cumprod(z, 1) + np.array([a[1], a[0]]) * x
    np.fft.irfft(1j * np.fft.rfft(a, axis=1), axis=1) + scipy.fft.irfft(z, 5, 1).sum(1)[:, None]
"""


@pytest.mark.parametrize("sites", [(), LINE, PLANE, (2,)])
@pytest.mark.parametrize("source", cases(ANYWHERE))
def test_code_matches_numpy(source, sites):
    assert_matches_numpy(source, sites)


@pytest.mark.parametrize("sites", [LINE, PLANE, (PATHS,)])
@pytest.mark.parametrize("source", cases(IN_SPACE))
def test_code_on_a_lattice_matches_numpy(source, sites):
    assert_matches_numpy(source, sites)


def _index(length):
    position = st.integers(-length, length - 1)
    slices = st.slices(length).filter(lambda item: len(range(length)[item]))
    return position | slices | st.lists(position, min_size=1, max_size=3)


@st.composite
def keys(draw):
    items = [draw(_index(length)) for length in (2, 6, 5)][: draw(st.integers(1, 3))]
    if draw(st.booleans()):
        items.insert(draw(st.integers(0, len(items))), None)
    if sum(isinstance(item, list) for item in items) > 1:
        first = next(item for item in items if isinstance(item, list))
        items = [[[n] for n in item] if item is first else item for item in items]
        items[-1] = slice(None) if sum(isinstance(i, list) for i in items) > 2 else items[-1]
    return repr(tuple(items))


@settings(max_examples=150)
@given(keys())
def test_random_indexing_and_assignment(key):
    assert_matches_numpy(f"a[{key}]", (6, 5))
    assert_matches_numpy(f"z[{key}] = 2 * a[{key}]; z", (6, 5))
    assert_matches_numpy(
        f"b = a[{key}]; b += 1; a[0] *= 3; a + b.sum(tuple(range(b.ndim - 1)))", (6, 5)
    )


@pytest.mark.parametrize(
    ("source", "reason"),
    [
        ("a.mean(axis=-1)", "paths"),
        ("a.sum()", "paths"),
        ("a[..., 0]", "paths"),
        ("np.roll(a, 1, -1)", "paths"),
        ("a[..., :2] = 0; a", "paths"),
        ("a[0, 0][:, None] * a[0, 0]", "paths"),
        ("a + np.arange(a.shape[-1])", "path to path"),
        ("a if t > 1 else -a", "np.where"),
        ("scipy.special.struve(1, a)", "struve"),
        ("np.sort(a, axis=0)", "sort"),
        ("np.prod(a, 0, where=a > 0)", "arguments"),
        ("M.dot(a[:, 0])", "M @ a"),
        ("b = a.T.reshape(-1, 2); a += 1; b * 2", "in place"),
        ("b = np.broadcast_to(a[0], a.shape); a += 1; b * 2", "in place"),
        ("a[a > 0].sum()", "np.where"),
        ("a[a > 0] = a[a < 0]; a", "np.where"),
        ("a.astype(np.float32)", "float32"),
        ("np.maximum.accumulate(a, axis=1)", "sites"),
        ("math.gamma(t)", "NumPy's functions"),
        ("d = np.zeros((2, 19, 7)); d += a; d", "zeros_like"),
        ("np.array([a[0], a[1]]).sum()", "paths"),
    ],
)
def test_what_cannot_be_traced_is_refused(source, reason):
    with pytest.raises(Untraceable, match=reason):
        record(source, LINE)
    assert current_trace() is None


@pytest.mark.parametrize(
    ("source", "error"),
    [
        ("a + np.ones((3, 1))", ValueError),
        ("a[2]", IndexError),
        ("np.array([a[0], 1])", ValueError),
        ("a.reshape(3, -1)", ValueError),
        ("a += z; a", TypeError),
        ("a[0] += a; a", ValueError),
        ("np.floor(z)", TypeError),
        ("np.ones((3, 3)) @ a", ValueError),
        ("np.broadcast_to(a, a.shape)[0] = 1; a", ValueError),
    ],
)
def test_errors_are_numpys(source, error):
    with pytest.raises(error):
        evaluate(source, t=TIME, k=PARAMETER, **fields(()))
    with pytest.raises(error):
        record(source)


def test_dropping_an_imaginary_part_warns():
    with pytest.warns(np.exceptions.ComplexWarning):
        record("a[0] = z[0]; a")


def nodes_of(source, sites=(), **options):
    trace, value = record(source, sites, **options)
    return trace.lower(value).nodes


def operations(source, sites=()):
    return [node.op for node in live_nodes(nodes_of(source, sites))]


def test_structure_does_not_depend_on_a_parameter():
    source = "1j * (k + a) * z * 0.25 + (1j * k) * z - k * k / 4 * a + np.tensordot(k * M, a, 1)"
    source += " + np.array([[0, k], [1, -k]]) @ z"
    keys = {structure(nodes_of(source, k=k)) for k in (0.0, 1.0, -1.0, 0.25, 2.0, 2, 1.7)}
    assert len(keys) == 1


def test_needless_work_is_left_out():
    assert not {"hypot", "sqrt"} & set(operations("abs(z) ** 2 + abs(z) ** 4"))
    assert operations("(1j * k * z)[0]").count("multiply") == 2
    assert operations("np.eye(2) @ a") == ["input", "input"]
    assert "power" not in operations("a ** 3 + a ** -2.5")


def test_tables_are_shared_and_small():
    trace, _ = record("a * (x + 0 * y) + z * (1j * x) + np.ones(a.shape) * a", PLANE)
    assert [table.shape for table in trace.graph.tables] == [(18, 1)]


def test_signature_sees_values_but_structure_does_not():
    first, again, other = (record(f"a * {c} + np.sin({c} * x)", LINE) for c in (2.5, 2.5, 3.5))
    signatures = [trace.signature([value]) for trace, value in (first, again, other)]
    assert signatures[0] == signatures[1] != signatures[2]
    assert len({structure(trace.lower(value).nodes) for trace, value in (first, other)}) == 1


def test_lower_broadcasts_to_a_spec():
    with Trace(1, PATHS) as trace:
        a = trace.array("a", ArraySpec((2,), LINE))
        lowered = trace.lower([a[1], 0], ArraySpec((2,), LINE, is_complex=True))
        assert lowered.re[0].attr == ("a", 1, 0)
        assert lowered.nodes[1:] == [trace.graph.zero] * 3
        with pytest.raises(Untraceable, match="complex"):
            trace.lower(1j * a, ArraySpec((2,), LINE))


def test_a_tracer_kept_from_another_trace_is_refused():
    _, old = record("a")
    trace, new = record("a")
    with trace, pytest.raises(Untraceable, match="earlier call"):
        new + old


def _swapped(a):
    return np.array([a[1], a[0]])


class _Oscillator:
    def deriv(self, a, scale=2):
        return scale * _swapped(a)


def test_substitutes_reach_helpers_closures_methods_and_partials():
    make = np.array

    def recursive(a, depth=1):
        return recursive(a, 0) if depth else make([a[1], a[0]]) * 2

    partial = functools.partial(_Oscillator.deriv, None)
    for function in (lambda a: 2 * _swapped(a), recursive, _Oscillator().deriv, partial):
        with Trace(0, PATHS) as trace:
            value = traceable(function)(trace.array("a", ArraySpec((2,), ())))
        np.testing.assert_array_equal(interpret(value, fields(())), function(fields(())["a"]))


def test_a_traceable_function_still_assigns_to_its_own_closure():
    calls = 0

    def counted():
        nonlocal calls
        calls += 1

    traceable(counted)()
    assert calls == 1
