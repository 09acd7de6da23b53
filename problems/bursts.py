"""A gene that makes its protein in bursts, of geometric size with the mean b.

    n → n + burst at the rate k,    n → n - 1 at the rate n

From n = 0 the mean is k b (1 - e⁻ᵗ), and the variance is k b (1 - e⁻ᵗ) + k b² (1 - e⁻²ᵗ).
Only jumps move n, so any time step is exact.
"""

import numpy as np
from scipy.special import ndtr

import pyxspde as xs


def burst(n, v, p):
    return np.floor(np.log(ndtr(v[0])) / np.log(p.b / (1 + p.b)))


def mean(p):
    return p.k * p.b * -np.expm1(-p.t)


problem = xs.Problem(
    name="Bursts of a protein",
    ranges=4,
    points=21,
    ensembles=[1000, 40],
    params={"k": 2.0, "b": 4.0},
    jumps=[
        xs.Jump(rate=lambda n, p: p.k, change=burst),
        xs.Jump(rate=lambda n, p: n, change=lambda n, v, p: -1),
    ],
    observe=[lambda n, p: n, lambda n, p: (n - mean(p)) ** 2],
    compare=[mean, lambda p: mean(p) + p.k * p.b**2 * -np.expm1(-2 * p.t)],
    olabels=["Mean", "Variance"],
)
