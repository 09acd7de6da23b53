"""A moving soliton of the nonlinear Schrödinger equation.

    ∂a/∂t = (i/2) ∂²a/∂x² + i |a|² a

From a = sech(x - x₀) exp(i v x), the intensity keeps its shape: |a|² = sech²(x - x₀ - v t).
"""

import numpy as np

import pyxspde as xs

problem = xs.Problem(
    name="Soliton",
    dimensions=2,
    ranges=[8, 40],
    points=[41, 256],
    steps=10,
    params={"start": -4.0, "speed": 1.0},
    initial=lambda v, p: np.exp(1j * p.speed * p.x) / np.cosh(p.x - p.start),
    linear=lambda p: 0.5j * p.Dx**2,
    deriv=lambda a, w, p: 1j * abs(a) ** 2 * a,
    observe=lambda a, p: abs(a) ** 2,
    compare=lambda p: np.cosh(p.x - p.start - p.speed * p.t) ** -2,
    olabels="$|a|^2$",
)
