"""Equations whose fastest rate is far above that of their outputs."""

import numpy as np

import pyxspde as xs

from ..case import case
from ..references import linear_moments, ode


@case(tolerance=1e-5, hard="stiff", check={"steps": 1500})
def hires():
    """Schäfer's HIRES model of a plant's response to light, with eight reactants."""
    start = [1, 0, 0, 0, 0, 0, 0, 0.0057]

    def rate(t, y):
        binding = 280 * y[5] * y[7]
        return [
            -1.71 * y[0] + 0.43 * y[1] + 8.32 * y[2] + 0.0007,
            1.71 * y[0] - 8.75 * y[1],
            -10.03 * y[2] + 0.43 * y[3] + 0.035 * y[4],
            8.32 * y[1] + 1.71 * y[2] - 1.12 * y[3],
            -1.745 * y[4] + 0.43 * y[5] + 0.43 * y[6],
            -binding + 0.69 * y[3] + 1.71 * y[4] - 0.43 * y[5] + 0.69 * y[6],
            binding - 1.81 * y[6],
            -binding + 1.81 * y[6],
        ]

    problem = xs.Problem(
        fields=8,
        noises=0,
        ranges=321.8122,
        points=51,
        initial=lambda v, p: start,
        deriv=lambda a, w, p: rate(p.t, a),
        observe=[lambda a, p: a[5], lambda a, p: a[7]],
    )
    return problem, [lambda t, n=n: ode(rate, start, t, "LSODA")[n] for n in (5, 7)]


@case(tolerance=1e-2, hard="stiff", check={"steps": 200, "ensembles": [500, 20]})
def light_colloid():
    """Langevin particle near the Smoluchowski limit, with a velocity 500 times faster than x."""
    mass, temperature, start = 2e-3, 0.5, [1.0, 0.0]
    kick = np.sqrt(2 * temperature)
    problem = xs.Problem(
        fields=2,
        noises=1,
        ranges=2,
        points=11,
        initial=lambda v, p: start,
        deriv=lambda a, w, p: [a[1], (-a[0] - a[1] + kick * w[0]) / mass],
        observe=[lambda a, p: a[0] ** 2, lambda a, p: mass * a[1] ** 2],
    )

    def moments(t):
        return linear_moments([[0, 1], [-1 / mass, -1 / mass]], [[0], [kick / mass]], start, t)

    return problem, [lambda t: moments(t)[0, 0], lambda t: mass * moments(t)[1, 1]]


@case(tolerance=1e-4, set="held-out", hard="stiff", check={"steps": 40000})
def van_der_pol():
    """Van der Pol's relaxation oscillator at μ = 100, through its first jump."""

    def rates(y):
        return [y[1], 100 * (1 - y[0] ** 2) * y[1] - y[0]]

    problem = xs.Problem(
        fields=2,
        noises=0,
        ranges=120,
        points=13,
        initial=lambda v, p: [2, 0],
        deriv=lambda y, w, p: rates(y),
        observe=lambda y, p: y[0],
    )

    def position(t):
        from scipy.integrate import solve_ivp

        span = (0, t[-1])
        return solve_ivp(lambda _, y: rates(y), span, [2, 0], "LSODA", t, rtol=1e-11, atol=1e-12).y[
            0
        ]

    return problem, [position]


@case(tolerance=1e-2, set="held-out", hard="stiff", check={"steps": 2000, "ensembles": [200, 10]})
def prothero_robinson():
    """Prothero and Robinson's equation with noise: a fast variable that follows sin t."""
    rate, sigma = 2000.0, 0.3
    problem = xs.Problem(
        ranges=3,
        points=7,
        deriv=lambda x, w, p: rate * (np.sin(p.t) - x) + np.cos(p.t) + sigma * rate**0.5 * w,
        observe=lambda x, p: x * x,
    )
    return problem, [lambda t: np.sin(t) ** 2 - sigma**2 / 2 * np.expm1(-2 * rate * t)]
