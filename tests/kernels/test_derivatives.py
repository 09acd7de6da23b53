"""Differentiating a graph, asking about its structure, and replaying it."""

import numpy as np
import pytest
from expressions import PARAMETER, PATHS, TIME, evaluate, fields, interpret, record
from graph_queries import depends_on

from pyxspde.kernels.arrays import ArraySpec
from pyxspde.kernels.derivatives import jvp
from pyxspde.kernels.graph import BINARY, UNARY
from pyxspde.kernels.interpreter import Interpreter
from pyxspde.kernels.queries import is_affine, is_pointwise
from pyxspde.kernels.replay import Replay
from pyxspde.kernels.tracing import Trace

SITES = (6,)
SPECS = {"a": ArraySpec((2,), SITES), "z": ArraySpec((2,), SITES, is_complex=True)}
NON_LOCAL = [
    "np.roll(a, 1, 1) ** 2 * (a**3).sum(1, keepdims=True) * x",
    "(a * x).max(1, keepdims=True) * a.min(1, keepdims=True)",
    "np.fft.fft(a**2 * z, axis=1) * k * t",
    "mode_filter(np.sin(a), ['DD'], np.exp(x), True)",
]


def inputs_of(trace, name):
    return trace.lower(trace.array(name, SPECS[name])).nodes


def _elementary(op):
    module = "np" if hasattr(np, op) else "scipy.special"
    first = "2 + a[0] ** 2" if op == "arccosh" else "0.5 + 0.4 * np.sin(a[0])"
    return f"{module}.{op}({first}{', a[1]' * (op in BINARY)})[None]"


@pytest.mark.parametrize(
    "source", [*map(_elementary, sorted((UNARY | BINARY) - {"keyed_uniform"})), *NON_LOCAL, "z / a"]
)
def test_derivative_matches_a_central_difference(source):
    trace, value = record(source, SITES)
    lowered = trace.lower(value)
    direction = dict(zip(inputs_of(trace, "a"), inputs_of(trace, "z"), strict=False))
    given = fields(SITES)
    nodes = jvp(trace.graph, lowered.re + lowered.im, direction)
    slopes = Interpreter(trace.graph, nodes)(given | {"t": TIME})

    def shifted(step):
        return evaluate(source, given["a"] + step * given["z"].real, given["z"], TIME, PARAMETER)

    difference = (shifted(1e-7) - shifted(-1e-7)) / 2e-7
    for slope, expected in zip(slopes, [*difference.real, *difference.imag], strict=True):
        np.testing.assert_allclose(np.broadcast_to(slope, expected.shape), expected, 1e-5, 1e-6)


def test_a_clipped_root_has_a_finite_derivative_along_itself():
    trace, value = record("np.sqrt(np.maximum(a, 0))", SITES)
    root = trace.lower(value).nodes
    nodes = jvp(trace.graph, root, dict(zip(inputs_of(trace, "a"), root, strict=True)))
    given = fields(SITES)
    np.testing.assert_allclose(Interpreter(trace.graph, nodes)(given), 0.5 * (given["a"] > 0))


@pytest.mark.parametrize(
    ("source", "depends", "affine", "pointwise"),
    [
        ("np.roll(z, 1, 1) ** 2", False, True, True),
        ("np.sin(z) * a[::-1] / z + np.where(z.real > 0, a, 1)", True, True, True),
        ("np.fft.fft(a * z, axis=1) + a.sum(1, keepdims=True)", True, True, False),
        ("a * a[::-1]", True, False, True),
        ("z / a", True, False, True),
        ("np.where(a > 0, a, 0)", True, False, True),
        ("a.max(1, keepdims=True)", True, False, False),
    ],
)
def test_structural_queries(source, depends, affine, pointwise):
    trace, value = record(source, SITES)
    values, sources = trace.lower(value).nodes, inputs_of(trace, "a")
    found = [query(values, sources) for query in (depends_on, is_affine, is_pointwise)]
    assert found == [depends, affine, pointwise]


@pytest.mark.parametrize("source", NON_LOCAL)
def test_replay_on_arrays_and_on_tracers(source):
    trace, value = record(source, SITES)
    replay = Replay(trace, SPECS, [trace.lower(value)])
    given = fields(SITES) | {"t": TIME}
    expected = evaluate(source, k=PARAMETER, **given)
    np.testing.assert_allclose(replay(given)[0], expected, atol=1e-12)
    with Trace(1, PATHS) as outer:
        tracers = {name: outer.array(name, spec) for name, spec in SPECS.items()}
        copy = replay(tracers | {"t": outer.scalar("t")})[0]
    np.testing.assert_allclose(interpret(copy, given), expected, atol=1e-12)
