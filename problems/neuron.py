"""A leaky integrate-and-fire neuron, which fires at v = 1 and is reset to 0.

    dv/dt = μ - v + σ w

The mean time to the first spike, and between spikes, is given by Siegert's formula
T = √π ∫ exp(x²) erfc(-x) dx, from x = -μ/σ to (1 - μ)/σ. It is compared with ``p.elapsed`` at
late times, when nearly every path has fired.
"""

import numpy as np

import pyxspde as xs


def siegert(p):
    from scipy.integrate import quad
    from scipy.special import erfcx

    return np.sqrt(np.pi) * quad(lambda x: erfcx(-x), -p.mu / p.sigma, (1 - p.mu) / p.sigma)[0]


problem = xs.Problem(
    name="Leaky integrate-and-fire neuron",
    ranges=10,
    points=101,
    steps=5,
    ensembles=[1000, 40],
    params={"mu": 1.2, "sigma": 0.3},
    deriv=lambda v, w, p: p.mu - v + p.sigma * w,
    stop=lambda v, p: 1 - v,
    restart=lambda v, p: 0,
    observe=[lambda v, p: p.stopped, lambda v, p: p.elapsed],
    output=[lambda o, p: np.gradient(o[0], p.dt, axis=1), lambda o, p: o[1]],
    compare=[None, lambda p: np.where(p.t > 7, siegert(p), np.nan)],
    olabels=["Firing rate", "Mean time to the first spike, so far"],
)
