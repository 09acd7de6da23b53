"""Random expressions give the same values compiled and in NumPy, through the whole product."""

import math

import numpy as np
import pytest
from expressions import evaluate, expressions
from hypothesis import given, settings
from hypothesis import strategies as st

import pyxspde as xs


@pytest.mark.parametrize("sites", [(), (12,), (6, 5)])
@settings(max_examples=10)
@given(data=st.data())
def test_backends_agree_on_random_expressions(sites, data):
    source = data.draw(expressions(len(sites), max_leaves=12))

    def value(a, p):
        return evaluate(source, a[:2].real, a[2:], p.t, p.g)

    problem = xs.Problem(
        dimensions=1 + len(sites),
        points=[2, *sites],
        ranges=[1] * (1 + len(sites)),
        fields=4,
        ensembles=[3],
        checks=False,
        params={"g": 1.3},
        initial=lambda w, p: w + 1j * w[::-1],
        observe=lambda a, p: [value(a, p).real, value(a, p).imag],
    )
    direct, compiled = (
        xs.simulate(problem, backend=backend, workers=1).outputs[0].mean
        for backend in ("numpy", "compiled")
    )
    np.testing.assert_allclose(compiled, direct, rtol=1e-10, atol=1e-11, err_msg=source)


def test_plain_numpy_idioms_compile():
    def deriv(a, w, p):
        d = np.zeros(a.shape)
        d[0] = a[1] * math.cos(p.t)
        d[1] = p.force(a).sum(axis=0) + w[1]
        return d

    params = {"force": lambda a: np.array([-a[0], -0.1 * a[1]])}
    problem = xs.Problem(fields=2, ranges=1, points=5, ensembles=[8], params=params, deriv=deriv)
    direct, compiled = (xs.simulate(problem, backend=b) for b in ("numpy", "compiled"))
    np.testing.assert_allclose(compiled.outputs[0].mean, direct.outputs[0].mean, rtol=1e-10)
