"""The noise spectrum of a damped oscillator in thermal equilibrium.

    da/dt = -(γ + i ω₀) a + √γ (w₀ + i w₁)

Over a time T the spectrum is ⟨|a(ω)|²⟩ = Re(T/z - (1 - exp(-z T))/z²)/π, with z = γ - i(ω - ω₀):
a Lorentzian line, broadened by the finite window.
"""

import numpy as np

import pyxspde as xs


def line_shape(p):
    window = 2 * np.pi / p.dw
    z = p.damping - 1j * (p.w - p.resonance)
    return np.real(window / z - (1 - np.exp(-z * window)) / z**2) / np.pi


problem = xs.Problem(
    name="Oscillator spectrum",
    ranges=40,
    points=81,
    steps=10,
    noises=2,
    ensembles=[400, 1, 10],
    params={"damping": 0.5, "resonance": 2.0},
    initial=lambda v, p: (v[0] + 1j * v[1]) / np.sqrt(2),
    linear=lambda p: -(p.damping + 1j * p.resonance),
    deriv=lambda a, w, p: np.sqrt(p.damping) * (w[0] + 1j * w[1]),
    observe=lambda a, p: abs(a) ** 2,
    transforms=[[1]],
    compare=line_shape,
    olabels=r"$|a(\omega)|^2$",
)
