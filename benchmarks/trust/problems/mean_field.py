"""Paths that interact through their mean. The answers are those of infinitely many.

A mean needs a population, so these give `ensembles`, as their users would.
"""

import numpy as np

import pyxspde as xs

from ..case import case
from ..references import ode


@case(tolerance=2e-2, hard="mean field", check={"steps": 4, "ensembles": [5000, 10]})
def kuramoto():
    """Noisy Kuramoto oscillators as they synchronise: the order parameter."""
    coupling, diffusion, spread = 2.0, 0.5, 1.8

    def deriv(theta, w, p):
        field = np.mean(np.exp(1j * theta), axis=-1, keepdims=True)
        return coupling * (field * np.exp(-1j * theta)).imag + np.sqrt(2 * diffusion) * w

    problem = xs.Problem(
        ranges=8,
        points=17,
        ensembles=[500, 10],
        initial=lambda v, p: spread * v,
        deriv=deriv,
        observe=[lambda theta, p: np.cos(theta), lambda theta, p: np.sin(theta)],
        output=[lambda o, p: np.hypot(o[0], o[1]), lambda o, p: o[0]],
    )
    n = np.arange(1, 41)

    def harmonics(t, c):
        """The Fokker-Planck equation for <cos nθ>. By symmetry every <sin nθ> is 0."""
        padded = np.concatenate([[1], c, [0]])
        return n * coupling * c[0] * (padded[:-2] - padded[2:]) / 2 - diffusion * n**2 * c

    def order(t):
        return ode(harmonics, np.exp(-((n * spread) ** 2) / 2), t)[0]

    return problem, [order, order]


@case(tolerance=5e-3, hard="mean field", check={"steps": 4, "ensembles": [5000, 10]})
def interbank_lending():
    """Carmona-Fouque-Sun banks, whose reserves revert to their mean: the mean square reserve."""
    lending, sigma, start, spread = 2.0, 1.0, 0.5, 0.2
    problem = xs.Problem(
        ranges=2,
        points=21,
        ensembles=[100, 10],
        initial=lambda v, p: start + spread * v,
        deriv=lambda x, w, p: lending * (np.mean(x, axis=-1, keepdims=True) - x) + sigma * w,
        observe=lambda x, p: x**2,
    )

    def square(t):
        decay = np.exp(-2 * lending * t)
        return start**2 + spread**2 * decay + sigma**2 * (1 - decay) / (2 * lending)

    return problem, [square]


@case(
    tolerance=2e-2, set="held-out", hard="mean field", check={"steps": 8, "ensembles": [2000, 10]}
)
def hartree_oscillator():
    """Hartree's approximation of a quartic well, whose stiffness is the mean square."""
    problem = xs.Problem(
        ranges=3,
        points=7,
        deriv=lambda x, w, p: w - np.mean(x * x, axis=-1, keepdims=True) * x,
        observe=lambda x, p: x * x,
    )
    return problem, [lambda t: np.tanh(np.sqrt(2) * t) / np.sqrt(2)]
