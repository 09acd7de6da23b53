"""A two-dimensional Bose-Einstein condensate that circles in a harmonic trap.

    i ∂ψ/∂t = (-∇²/2 + (x² + y²)/2 + g |ψ|²) ψ

Whatever the interaction g does to the cloud's shape, its centre of mass moves as a single
particle (Kohn's theorem): ⟨x⟩ = x₀ cos t and ⟨y⟩ = v sin t.
"""

import numpy as np

import pyxspde as xs


def displaced_cloud(v, p):
    return np.exp(-((p.x - p.offset) ** 2 + p.y**2) / 2 + 1j * p.speed * p.y) / np.sqrt(np.pi)


def centre(a, p):
    density = abs(a) ** 2
    return np.concatenate([xs.Int(p.x * density, p), xs.Int(p.y * density, p)])


problem = xs.Problem(
    name="Condensate in a trap",
    dimensions=3,
    ranges=[5, 16, 16],
    points=[26, 64, 64],
    steps=20,
    params={"g": 10.0, "offset": 1.5, "speed": 1.0},
    initial=displaced_cloud,
    linear=lambda p: 0.5j * (p.Dx**2 + p.Dy**2),
    deriv=lambda a, w, p: -1j * ((p.x**2 + p.y**2) / 2 + p.g * abs(a) ** 2) * a,
    observe=[centre, lambda a, p: abs(a) ** 2],
    compare=[lambda p: np.concatenate([p.offset * np.cos(p.t), p.speed * np.sin(p.t)]), None],
    axes=[None, [-2, 0, 0]],
    olabels=["Centre of mass", "Final density"],
    legends=[["x", "y"], None],
)
