"""Convection rolls that thermal noise excites just below their threshold: a stiff SPDE.

    ∂u/∂t = -λ u + w,   λ = ε + (1 + ∂²/∂x²)²

This is the linear Swift-Hohenberg equation. From rest in a box of length L, the structure factor is
⟨|u(k)|²⟩ = (L/2π) (1 - exp(-2λt)) / 2λ, which peaks at the rolls' wave number, 1. The rates λ run
from 0.1 to over 200, yet ETD2 gives every mode its exact variance with steps of 1.
"""

import numpy as np

import pyxspde as xs


def structure_factor(p):
    rate = 2 * (p.distance + (1 - p.kx**2) ** 2)
    return -np.expm1(-rate * p.t) / rate / p.dk[1]


problem = xs.Problem(
    name="Convection below threshold",
    dimensions=2,
    ranges=[20, 50],
    points=[21, 64],
    method="ETD2",
    ensembles=[200, 1, 20],
    params={"distance": 0.1},
    linear=lambda p: -p.distance - (1 + p.Dx**2) ** 2,
    deriv=lambda u, w, p: w,
    observe=lambda u, p: abs(u) ** 2,
    transforms=[[0, 1]],
    compare=structure_factor,
    olabels="$|u(k)|^2$",
)
