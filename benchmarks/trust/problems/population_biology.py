"""Growth in a random environment, and genetic drift."""

import numpy as np

import pyxspde as xs

from ..case import case
from ..references import fokker_planck, linear_ode


@case(tolerance=2e-3, check={"method": "RKWP21", "steps": 4, "ensembles": [2500, 20]})
def logistic_growth():
    """Verhulst growth with environmental noise: the mean population."""
    rate, capacity, sigma, start = 1.0, 500.0, 0.3, 20.0
    problem = xs.Problem(
        ranges=10,
        points=21,
        calculus="ito",
        initial=lambda v, p: start,
        deriv=lambda n, w, p: rate * n * (1 - n / capacity) + sigma * n * w,
    )

    def log_drift(x, t):
        return rate * (1 - np.exp(x) / capacity) - sigma**2 / 2

    def mean(t):
        return fokker_planck(log_drift, lambda x: sigma, np.log(start), (1.5, 7.5), np.exp, t)

    return problem, [mean]


@case(tolerance=2e-3, check={"method": "RKWP21", "steps": 2, "ensembles": [5000, 20]})
def gompertz_tumour():
    """Gompertz growth of a tumour with a fluctuating rate: its mean volume."""
    growth, slowing, sigma, start = 0.4, 0.08, 0.1, 1.0
    problem = xs.Problem(
        ranges=60,
        points=31,
        calculus="ito",
        initial=lambda v, p: start,
        deriv=lambda x, w, p: (growth - slowing * np.log(x)) * x + sigma * x * w,
    )

    def mean(t):
        """The logarithm of the volume is an Ornstein-Uhlenbeck process."""
        decay = np.exp(-slowing * t)
        centre = np.log(start) * decay + (growth - sigma**2 / 2) * (1 - decay) / slowing
        return np.exp(centre + sigma**2 * (1 - decay**2) / (4 * slowing))

    return problem, [mean]


@case(tolerance=3e-3, check={"method": "Euler", "steps": 20, "ensembles": [2500, 20]})
def wright_fisher():
    """Wright-Fisher diffusion with mutation that keeps both alleles: frequency, heterozygosity."""
    gain, loss, start = 1.5, 1.0, 0.2
    problem = xs.Problem(
        ranges=2,
        points=21,
        calculus="ito",
        initial=lambda v, p: start,
        deriv=lambda x, w, p: gain * (1 - x) - loss * x + np.sqrt(np.maximum(x * (1 - x), 0)) * w,
        observe=[lambda x, p: x, lambda x, p: 2 * x * (1 - x)],
    )
    matrix = [[0, 0, 0], [gain, -gain - loss, 0], [0, 2 * gain + 1, -2 * (gain + loss) - 1]]

    def moments(t):
        return linear_ode(matrix, [1, start, start**2], t)

    return problem, [lambda t: moments(t)[1], lambda t: [0, 2, -2] @ moments(t)]
