"""A chemical network, ∅ → A → B → ∅, by the chemical Langevin equation.

With the rates r = (s, k A, l B), and one noise for each reaction (Ito):

    dA/dt = r₀ - r₁ + √r₀ w₀ - √r₁ w₁
    dB/dt = r₁ - r₂ + √r₁ w₁ - √r₂ w₂

The means obey the rate equations. Counts that start with Poisson's variance keep it, so each
variance equals its mean.
"""

import numpy as np

import pyxspde as xs


def react(n, w, p):
    rates = [p.supply, p.conversion * n[0], p.loss * n[1]]
    flux = [rate + np.sqrt(np.maximum(rate, 0)) * w[j] for j, rate in enumerate(rates)]
    return [flux[0] - flux[1], flux[1] - flux[2]]


def mean_counts(p):
    fast, slow = np.exp(-p.conversion * p.t), np.exp(-p.loss * p.t)
    steady_a, steady_b = p.supply / p.conversion, p.supply / p.loss
    # (fast - slow) / (loss - conversion), with its limit for equal rates
    gap = p.loss - p.conversion
    passed_on = (fast - slow) / gap if gap else p.t * fast
    a = steady_a + (p.start - steady_a) * fast
    b = steady_b + (p.start - steady_b) * slow + p.conversion * (p.start - steady_a) * passed_on
    return np.concatenate([a, b])


problem = xs.Problem(
    name="Reaction chain",
    fields=2,
    noises=3,
    ranges=8,
    points=41,
    steps=4,
    ensembles=[2000, 1, 20],
    calculus="ito",
    params={"supply": 60.0, "conversion": 1.0, "loss": 0.4, "start": 200.0},
    initial=lambda v, p: p.start + np.sqrt(p.start) * v[:2],
    deriv=react,
    observe=[lambda n, p: n, lambda n, p: n**2],
    output=[lambda o, p: o[0], lambda o, p: o[1] - o[0] ** 2],
    compare=[mean_counts, mean_counts],
    olabels=["Mean count", "Variance"],
    legends=[["A", "B"], ["A", "B"]],
)
