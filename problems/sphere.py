"""Diffusion on the unit sphere, held there by projection.

    da/dt = w - a (a·w),  |a| = 1  (Stratonovich)

From the north pole, the Legendre polynomials of the height z decay as
⟨Pₗ(z)⟩ = exp(-l (l + 1) t / 2).
"""

import numpy as np

import pyxspde as xs

problem = xs.Problem(
    name="Diffusion on a sphere",
    fields=3,
    ranges=3,
    points=31,
    steps=8,
    ensembles=[1000, 1, 20],
    method="MPnproj",
    project=xs.Quadproj,
    qc=np.eye(3),
    initial=lambda v, p: [0, 0, 1],
    deriv=lambda a, w, p: w,
    observe=lambda a, p: [a[2], (3 * a[2] ** 2 - 1) / 2],
    compare=lambda p: np.concatenate([np.exp(-p.t), np.exp(-3 * p.t)]),
    olabels=r"$P_l(z)$",
    legends=[["l = 1", "l = 2"]],
)
