"""Prices, interest rates and volatility. Time is in years."""

import numpy as np
from scipy.integrate import quad
from scipy.special import ndtr

import pyxspde as xs

from ..case import case
from ..references import linear_ode


@case(tolerance=3e-3, check={"method": "RKWP21", "steps": 2, "ensembles": [10000, 20]})
def black_scholes_call():
    """Black-Scholes price of a European call, against its maturity."""
    spot, strike, rate, sigma = 100.0, 105.0, 0.05, 0.2
    problem = xs.Problem(
        ranges=1,
        points=13,
        calculus="ito",
        initial=lambda v, p: spot,
        deriv=lambda s, w, p: rate * s + sigma * s * w,
        observe=lambda s, p: np.exp(-rate * p.t) * np.maximum(s - strike, 0),
    )

    def price(t):
        width = sigma * np.sqrt(np.maximum(t, 1e-30))
        d = (np.log(spot / strike) + rate * t) / width + width / 2
        return spot * ndtr(d) - strike * np.exp(-rate * t) * ndtr(d - width)

    return problem, [price]


@case(tolerance=1e-3, check={"steps": 4, "ensembles": [5000, 20]})
def vasicek_bond():
    """Vasicek short rate: the zero-coupon bond curve and the mean rate."""
    r0, speed, level, sigma = 0.03, 0.3, 0.05, 0.015
    problem = xs.Problem(
        fields=2,
        noises=1,
        ranges=10,
        points=21,
        initial=lambda v, p: [r0, 0],
        deriv=lambda a, w, p: [speed * (level - a[0]) + sigma * w[0], a[0]],
        observe=[lambda a, p: np.exp(-a[1]), lambda a, p: a[0]],
    )

    def bond(t):
        b = -np.expm1(-speed * t) / speed
        long_rate = level - sigma**2 / (2 * speed**2)
        return np.exp(long_rate * (b - t) - sigma**2 * b**2 / (4 * speed) - b * r0)

    return problem, [bond, lambda t: level + (r0 - level) * np.exp(-speed * t)]


@case(
    tolerance=1e-2,
    hard="non-smooth",
    check={"method": "Euler", "steps": 40, "ensembles": [5000, 20]},
)
def heston_call():
    """Heston call at the money, with a variance that reaches zero, by its Fourier integral."""
    spot, rate, v0, kappa, theta, xi, rho = 100.0, 0.0319, 0.010201, 6.21, 0.019, 0.61, -0.7

    def deriv(a, w, p):
        v = np.maximum(a[1], 0)
        return [
            rate * a[0] + np.sqrt(v) * a[0] * (rho * w[1] + np.sqrt(1 - rho**2) * w[0]),
            kappa * (theta - v) + xi * np.sqrt(v) * w[1],
        ]

    problem = xs.Problem(
        fields=2,
        noises=2,
        ranges=1,
        points=5,
        calculus="ito",
        initial=lambda v, p: [spot, v0],
        deriv=deriv,
        observe=lambda a, p: np.exp(-rate * p.t) * np.maximum(a[0] - spot, 0),
    )

    def characteristic(u, t):
        """Of the logarithm of the price over its forward value."""
        b = kappa - 1j * rho * xi * u
        d = np.sqrt(b**2 + xi**2 * (u**2 + 1j * u))
        g, decay = (b - d) / (b + d), np.exp(-d * t)
        drift = kappa * theta * ((b - d) * t - 2 * np.log((1 - g * decay) / (1 - g)))
        return np.exp((drift + v0 * (b - d) * (1 - decay) / (1 - g * decay)) / xi**2)

    def price(t):
        def integrand(u):
            return (np.exp(1j * u * rate * t) * characteristic(u - 0.5j, t)).real / (u**2 + 0.25)

        return spot * (1 - np.exp(-rate * t / 2) / np.pi * quad(integrand, 0, np.inf, limit=200)[0])

    return problem, [np.vectorize(price)]


@case(
    tolerance=1e-2,
    hard="heavy tail",
    check={"method": "RKWP21", "steps": 4, "ensembles": [10000, 20]},
)
def garch_diffusion():
    """Nelson's GARCH diffusion: two moments of a variance whose tail tends to the power 4.6."""
    v0, kappa, theta, xi = 0.04, 1.8, 0.06, 1.0
    problem = xs.Problem(
        ranges=3,
        points=13,
        calculus="ito",
        initial=lambda v, p: v0,
        deriv=lambda v, w, p: kappa * (theta - v) + xi * v * w,
        observe=[lambda v, p: v, lambda v, p: v**2],
    )
    matrix = [[0, 0, 0], [kappa * theta, -kappa, 0], [0, 2 * kappa * theta, xi**2 - 2 * kappa]]

    def moments(t):
        return linear_ode(matrix, [1, v0, v0**2], t)

    return problem, [lambda t: moments(t)[1], lambda t: moments(t)[2]]


@case(
    tolerance=1e-2,
    set="held-out",
    hard="non-smooth",
    check={"steps": 8, "ensembles": [5000, 20]},
)
def digital_option():
    """Cash-or-nothing call out of the money, against its maturity."""
    rate, sigma, strike = 0.03, 0.3, 1.2
    problem = xs.Problem(
        ranges=2,
        points=9,
        calculus="ito",
        initial=lambda v, p: 1,
        deriv=lambda s, w, p: s * (rate + sigma * w),
        observe=lambda s, p: np.exp(-rate * p.t) * (s > strike),
    )

    def price(t):
        width = sigma * np.sqrt(np.maximum(t, 1e-30))
        return np.exp(-rate * t) * ndtr((rate * t - np.log(strike)) / width - width / 2)

    return problem, [price]


@case(tolerance=5e-3, set="held-out", check={"steps": 8, "ensembles": [5000, 20]})
def geometric_asian_call():
    """Call on the geometric average of a price, by Kemna and Vorst's formula."""
    rate, sigma = 0.05, 0.25
    problem = xs.Problem(
        fields=2,
        noises=1,
        ranges=1,
        points=5,
        calculus="ito",
        initial=lambda v, p: [1, 0],
        deriv=lambda a, w, p: [a[0] * (rate + sigma * w[0]), np.log(a[0])],
        observe=lambda a, p: np.maximum(np.exp(a[1] / np.maximum(p.t, 1e-12)) - 1, 0),
    )

    def price(t):
        mean, width = (rate - sigma**2 / 2) * t / 2, sigma * np.sqrt(np.maximum(t, 1e-30) / 3)
        return np.exp(mean + width**2 / 2) * ndtr(mean / width + width) - ndtr(mean / width)

    return problem, [price]


@case(
    tolerance=2e-3,
    set="held-out",
    hard="non-smooth",
    check={"method": "Euler", "steps": 100, "ensembles": [2000, 20]},
)
def cir_bond():
    """Cox-Ingersoll-Ross bond curve, with a short rate that reaches zero."""
    r0, speed, level, sigma = 0.04, 0.3, 0.04, 0.3
    problem = xs.Problem(
        fields=2,
        noises=1,
        ranges=10,
        points=11,
        calculus="ito",
        initial=lambda v, p: [r0, 0],
        deriv=lambda a, w, p: [
            speed * (level - a[0]) + sigma * np.sqrt(np.maximum(a[0], 0)) * w[0],
            a[0],
        ],
        observe=lambda a, p: np.exp(-a[1]),
    )

    def bond(t):
        g = np.sqrt(speed**2 + 2 * sigma**2)
        below = (g + speed) * np.expm1(g * t) + 2 * g
        factor = (2 * g * np.exp((speed + g) * t / 2) / below) ** (2 * speed * level / sigma**2)
        return factor * np.exp(-2 * np.expm1(g * t) / below * r0)

    return problem, [bond]


@case(tolerance=1e-2, set="held-out", check={"steps": 4, "ensembles": [5000, 20]})
def merton_put():
    """Merton's jump diffusion: a put, as a Poisson sum of Black-Scholes prices."""
    sigma, intensity, mean, width = 0.15, 0.5, -0.2, 0.25
    drift = -intensity * np.expm1(mean + width**2 / 2)
    problem = xs.Problem(
        ranges=2,
        points=5,
        calculus="ito",
        initial=lambda v, p: 1,
        deriv=lambda s, w, p: s * (drift + sigma * w),
        jumps=xs.Jump(lambda s, p: intensity, lambda s, v, p: s * np.expm1(mean + width * v[0])),
        observe=lambda s, p: np.maximum(0.9 - s, 0),
    )

    def price(t):
        total, weight = 0, np.exp(-intensity * t)
        for n in range(25):
            centre = (drift - sigma**2 / 2) * t + n * mean
            spread = np.sqrt(sigma**2 * t + n * width**2 + 1e-30)
            d = (np.log(0.9) - centre) / spread
            total += weight * (0.9 * ndtr(d) - np.exp(centre + spread**2 / 2) * ndtr(d - spread))
            weight = weight * intensity * t / (n + 1)
        return total

    return problem, [price]
