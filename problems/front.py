"""A reaction-diffusion front between ends whose values change with time.

    ∂u/∂t = ∂²u/∂x² + u (1 - u)

Fisher's equation has the travelling wave u = (1 + exp(x/√6 - 5t/6))⁻², which also gives the
initial field and the values at both ends.
"""

import numpy as np

import pyxspde as xs


def wave(t, x):
    return (1 + np.exp(x / np.sqrt(6) - 5 * t / 6)) ** -2


problem = xs.Problem(
    name="Fisher front",
    dimensions=2,
    origins=[0, -10],
    ranges=[8, 30],
    points=[33, 65],
    steps=10,
    boundaries={1: [[1, 1]]},
    boundfun=lambda a, c, d, p: [[wave(p.t, p.xc[1][0]), wave(p.t, p.xc[1][-1])]],
    initial=lambda v, p: wave(0, p.x),
    linear=lambda p: p.Dx**2,
    deriv=lambda u, w, p: u * (1 - u),
    compare=lambda p: wave(p.t, p.x),
    olabels="Population",
)
