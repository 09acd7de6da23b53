"""The graph's look-up in a vector, in generated code and on NumPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import interpolate

import pyxspde as xs
from pyxspde.kernels import jit
from pyxspde.kernels.codegen.tables import SearchGrid
from pyxspde.kernels.tracing import Lowered, current_trace

TABLE = np.sin(np.arange(50.0))


def looked_up(index):
    if not (trace := current_trace()):
        return TABLE[np.clip(index, 0, 49).astype(int)]
    lowered = trace.lower(index)
    values = [trace.graph.lookup(TABLE, node) for node in lowered.re]
    return trace.from_nodes(Lowered(lowered.spec, values, lowered.im))


@pytest.mark.parametrize("sizes", [{"ensembles": 70}, {}, {"dimensions": 2, "points": [5, 21]}])
def test_a_lookup_compiles(sizes):
    problem = xs.Problem(
        method="Euler",
        deriv=lambda a, w, p: looked_up(20 * a + 20) + looked_up(7 * p.t + 0.123) + w,
    ).replace(**sizes)
    compiled, numpy = (xs.simulate(problem, backend=b).outputs[0] for b in ("compiled", "numpy"))
    np.testing.assert_allclose(compiled.mean, numpy.mean, atol=1e-10)


def in_kernel(function, points):
    """Return the rows of a function of one field, as one Euler step computes them at points."""
    rows = len(function(points[:1]))
    problem = xs.Problem(
        fields=[1, rows],
        noises=0,
        points=2,
        ranges=1,
        checks=False,
        method="Euler",
        ensembles=len(points),
        rawdata=True,
        initial=[lambda v, p: points[None], lambda v, p: 0],
        deriv=[lambda a, b, w, p: 0, lambda a, b, w, p: function(a[0])],
        observe=lambda a, b, p: b[0],
    )
    return xs.simulate(problem, backend="compiled").stages[0].raw[0][1][:, 1]


def around(knots):
    return np.concatenate([np.nextafter(knots, -np.inf), knots, np.nextafter(knots, np.inf)])


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.lists(st.floats(-1e300, 1e300) | st.integers(-3, 3), min_size=1, max_size=30))
def test_a_compiled_search_is_exact(knots):
    knots = np.sort(knots).astype(float)
    points = np.resize(np.append(around(knots), [-1.7e308, 0, 1.7e308]), 96)

    def counts(x):
        return np.stack([np.searchsorted(knots, x, side) for side in ("left", "right")])

    np.testing.assert_array_equal(in_kernel(counts, points), counts(points))


@pytest.mark.parametrize("target", ["host", "avx2", "sse2"])
def test_rows_of_any_length_are_read_with_any_registers(target):
    if not jit.can_run(jit.named_target(target)):
        pytest.skip("This CPU cannot run that code")
    random = np.random.default_rng(0)
    even, knots = np.linspace(0, 1, 99), np.sort(np.append(random.random(200), [0.5, 0.5 + 1e-9]))
    values, wide = np.cos(9 * knots), random.random((9, 3))
    spline = interpolate.CubicSpline(knots, values)

    def tables(x):
        lines = [np.interp(x, knots, values), np.interp(x, even, values[:99]), spline(x)]
        return np.concatenate([np.stack(lines), wide.T[:, (8 * x).astype(int)]])

    points = np.concatenate([around(knots), random.uniform(-0.1, 1.1, 99)])
    with jit.use_target(target):
        np.testing.assert_allclose(in_kernel(tables, points), tables(points), 1e-12, 1e-13)


@pytest.mark.parametrize(
    "knots", [np.geomspace(1e-9, 7, 500), np.linspace(-1, 1, 4001), np.linspace(0, 3, 2000) ** 2]
)
def test_smoothly_graded_knots_get_a_cell_each(knots):
    assert SearchGrid.over(knots).counts.max() == 1
