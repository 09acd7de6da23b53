"""The ground state of a quantum oscillator, by weighted random walkers with breeding.

    dx/dt = w,  dΩ/dt = -x²/2

Walkers with the weight exp(Ω) follow the Schrödinger equation in imaginary time (the Feynman-Kac
formula). From x = 0 their weighted mean of x² is tanh t, which tends to the variance of the ground
state's wave function.
"""

import numpy as np

import pyxspde as xs

problem = xs.Problem(
    name="Weighted walkers",
    fields=[1, 1],
    noises=1,
    ranges=4,
    points=41,
    steps=2,
    ensembles=[2000, 1, 20],
    thresholdw=0.2,
    deriv=[lambda x, log_weight, w, p: w, lambda x, log_weight, w, p: -(x**2) / 2],
    expect=lambda x, log_weight, p: x**2,
    compare=lambda p: np.tanh(p.t),
    olabels="Weighted $x^2$",
)
