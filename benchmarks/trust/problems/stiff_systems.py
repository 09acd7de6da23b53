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
