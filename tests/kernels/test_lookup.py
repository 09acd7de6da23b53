"""The graph's look-up in a vector, in generated code and on NumPy."""

import numpy as np
import pytest

import pyxspde as xs
from pyxspde.kernels.tracing import Lowered, current_trace

TABLE = np.sin(np.arange(50.0))


def looked_up(index):
    if not (trace := current_trace()):
        return TABLE[np.clip(index, 0, 49).astype(int)]
    given = trace.lower(index)
    values = [trace.graph.lookup(TABLE, node) for node in given.re]
    return trace.from_nodes(Lowered(given.spec, values, given.im))


@pytest.mark.parametrize("sizes", [{"ensembles": 70}, {}, {"dimensions": 2, "points": [5, 21]}])
def test_a_lookup_compiles(sizes):
    problem = xs.Problem(
        method="Euler",
        deriv=lambda a, w, p: looked_up(20 * a + 20) + looked_up(7 * p.t + 0.123) + w,
    ).replace(**sizes)
    compiled, numpy = (xs.simulate(problem, backend=b).outputs[0] for b in ("compiled", "numpy"))
    np.testing.assert_allclose(compiled.mean, numpy.mean, atol=1e-10)
