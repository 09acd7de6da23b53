"""Brownian particles."""

import numpy as np

import pyxspde as xs

from ..case import case
from ..references import fokker_planck, linear_moments


@case(tolerance=3e-3, check={"method": "RK4", "steps": 4, "ensembles": [2500, 20]})
def trapped_particle():
    """Underdamped Brownian particle in an optical trap: potential and kinetic energy."""
    omega, gamma, temperature, start = 2.0, 0.5, 1.0, [1.5, 0.0]
    kick = np.sqrt(2 * gamma * temperature)
    problem = xs.Problem(
        fields=2,
        noises=1,
        ranges=10,
        points=51,
        initial=lambda v, p: start,
        deriv=lambda a, w, p: [a[1], -(omega**2) * a[0] - gamma * a[1] + kick * w[0]],
        observe=[lambda a, p: (omega * a[0]) ** 2 / 2, lambda a, p: a[1] ** 2 / 2],
    )

    def moments(t):
        return linear_moments([[0, 1], [-(omega**2), -gamma]], [[0], [kick]], start, t)

    return problem, [lambda t: omega**2 * moments(t)[0, 0] / 2, lambda t: moments(t)[1, 1] / 2]


@case(tolerance=3e-3, check={"steps": 5, "ensembles": [2500, 20]})
def active_particle():
    """Active Brownian particle in a plane: its mean square displacement."""
    speed, diffusion, turning = 3.0, 0.2, 1.0

    def deriv(a, w, p):
        return [
            speed * np.cos(a[2]) + np.sqrt(2 * diffusion) * w[0],
            speed * np.sin(a[2]) + np.sqrt(2 * diffusion) * w[1],
            np.sqrt(2 * turning) * w[2],
        ]

    problem = xs.Problem(
        fields=3,
        noises=3,
        ranges=5,
        points=21,
        deriv=deriv,
        observe=lambda a, p: a[0] ** 2 + a[1] ** 2,
    )

    def displacement(t):
        swimming = 2 * (speed / turning) ** 2 * (turning * t + np.expm1(-turning * t))
        return 4 * diffusion * t + swimming

    return problem, [displacement]


@case(tolerance=1e-2, hard="periodic drive", check={"steps": 100, "ensembles": [500, 20]})
def rocked_double_well():
    """Periodically rocked double well, as in stochastic resonance, seen once in each period."""
    amplitude, period, kick = 0.5, 5.0, np.sqrt(2 * 0.15)

    def force(x, t):
        return x - x**3 + amplitude * np.cos(2 * np.pi * t / period)

    problem = xs.Problem(
        ranges=8 * period,
        points=9,
        initial=lambda v, p: 1,
        deriv=lambda x, w, p: force(x, p.t) + kick * w,
    )
    return problem, [lambda t: fokker_planck(force, lambda x: kick, 1, (-2.5, 2.5), lambda x: x, t)]


@case(tolerance=5e-2, hard="rare event", check={"steps": 10, "ensembles": [20000, 20]})
def kramers_escape():
    """Kramers' escape over a barrier of 7 kT: the probability of being in the other well."""
    kick = np.sqrt(2 * 0.25 / 7)
    problem = xs.Problem(
        ranges=10,
        points=6,
        initial=lambda v, p: -1,
        deriv=lambda x, w, p: x - x**3 + kick * w,
        observe=lambda x, p: 1.0 * (x > 0),
    )

    def beyond(x):
        """The share of each grid point's interval that lies above 0."""
        return np.clip(0.5 + x / (x[1] - x[0]), 0, 1)

    def escaped(t):
        return fokker_planck(lambda x, _: x - x**3, lambda x: kick, -1, (-2, 2), beyond, t)

    return problem, [escaped]


@case(tolerance=3e-3, set="held-out", check={"steps": 16, "ensembles": [5000, 20]})
def levy_area():
    """Phase of a diffusing charge in a magnetic field, by Lévy's formula for the area."""
    problem = xs.Problem(
        fields=3,
        noises=2,
        ranges=4,
        points=9,
        deriv=lambda a, w, p: [w[0], w[1], (a[0] * w[1] - a[1] * w[0]) / 2],
        observe=lambda a, p: np.cos(2 * a[2]),
    )
    return problem, [lambda t: 1 / np.cosh(t)]


@case(
    tolerance=5e-3,
    set="held-out",
    hard="non-smooth",
    check={"steps": 50, "ensembles": [5000, 20]},
)
def occupation_time():
    """Time that a Brownian particle spends on one side: the second moment of the arcsine law."""
    problem = xs.Problem(
        fields=2,
        noises=1,
        ranges=1,
        points=5,
        deriv=lambda a, w, p: [w[0], np.heaviside(a[0], 0)],
        observe=lambda a, p: a[1] ** 2,
    )
    return problem, [lambda t: 3 * t**2 / 8]
