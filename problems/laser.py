"""A laser that turns on from noise, and its steady distribution of intensity.

    da/dt = (g - |a|²) a + σ (w₀ + i w₁)

In the steady state, which the second stage samples, the intensity I = |a|² has the density
exp(-(I - g)² / 2σ²), normalised over I ≥ 0.
"""

import numpy as np

import pyxspde as xs

EDGES = np.linspace(0, 4, 41)


def steady_density(p):
    from scipy.special import ndtr

    half = (EDGES[1] - EDGES[0]) / 2
    upper, lower = (ndtr((p.r[1] + side - p.gain) / p.sigma) for side in (half, -half))
    return (upper - lower) / (2 * half * ndtr(p.gain / p.sigma))


turn_on = xs.Problem(
    name="Laser turning on",
    ranges=6,
    points=61,
    steps=4,
    noises=2,
    ensembles=[2000, 1, 50],
    params={"gain": 2.0, "sigma": 0.5},
    deriv=lambda a, w, p: (p.gain - abs(a) ** 2) * a + p.sigma * (w[0] + 1j * w[1]),
    observe=lambda a, p: abs(a) ** 2,
    olabels="Intensity",
)
steady = turn_on.replace(
    name="Laser in its steady state",
    ranges=1,
    points=11,
    binranges=[[EDGES]],
    axes=[[-2]],
    compare=steady_density,
    olabels="Probability density",
    glabels=[["t", "Intensity"]],
)
problem = [turn_on, steady]
