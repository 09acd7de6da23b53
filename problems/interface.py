"""An interface roughened by noise that is correlated in space, and its structure factor.

    ∂h/∂t = ν ∂²h/∂x² + η

The noise η is white noise filtered by exp(-k²ξ²/2). From a flat start in a box of length L, the
structure factor is ⟨|h(k)|²⟩ = (L/2π) exp(-k²ξ²) (1 - exp(-2νk²t)) / 2νk².
"""

import numpy as np

import pyxspde as xs


def structure_factor(p):
    rate = np.maximum(2 * p.tension * p.kx**2, 1e-100)
    growth = -np.expm1(-rate * p.t) / rate
    return np.exp(-((p.kx * p.length) ** 2)) * growth / p.dk[1]


problem = xs.Problem(
    name="Rough interface",
    dimensions=2,
    ranges=[4, 40],
    points=[21, 48],
    steps=4,
    knoises=1,
    ensembles=[100, 1, 20],
    params={"tension": 0.25, "length": 0.5},
    nfilter=lambda w, p: w * np.exp(-((p.kx * p.length) ** 2) / 2),
    linear=lambda p: p.tension * p.Dx**2,
    # Filtered noise is complex. The sum of its parts is a real noise with the same spectrum.
    deriv=lambda h, w, p: w.real + w.imag,
    observe=lambda h, p: abs(h) ** 2,
    transforms=[[0, 1]],
    compare=structure_factor,
    olabels="$|h(k)|^2$",
)
