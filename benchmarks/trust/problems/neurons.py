"""Single neurons. Where there are units, they are mV and ms."""

import numpy as np
from scipy import signal, stats

import pyxspde as xs

from ..case import case
from ..references import fokker_planck, ode


@case(tolerance=1e-4, check={"steps": 25})
def hodgkin_huxley():
    """Hodgkin-Huxley axon firing under a constant current."""
    start = [-65.0, 0.053, 0.596, 0.318]

    def rate(t, y):
        v, m, h, n = y[0], y[1], y[2], y[3]
        return [
            10 - 120 * m**3 * h * (v - 50) - 36 * n**4 * (v + 77) - 0.3 * (v + 54.387),
            0.1 * (v + 40) / (1 - np.exp(-(v + 40) / 10)) * (1 - m)
            - 4 * np.exp(-(v + 65) / 18) * m,
            0.07 * np.exp(-(v + 65) / 20) * (1 - h) - h / (1 + np.exp(-(v + 35) / 10)),
            0.01 * (v + 55) / (1 - np.exp(-(v + 55) / 10)) * (1 - n)
            - np.exp(-(v + 65) / 80) * n / 8,
        ]

    problem = xs.Problem(
        fields=4,
        noises=0,
        ranges=50,
        points=101,
        initial=lambda v, p: start,
        deriv=lambda a, w, p: rate(p.t, a),
        observe=lambda a, p: a[0],
    )
    return problem, [lambda t: ode(rate, start, t)[0]]


@case(tolerance=5e-3, check={"method": "RK4", "steps": 5, "ensembles": [2500, 20]})
def theta_neuron():
    """Ermentrout-Kopell theta neuron below threshold, fired by noise: its mean count of cycles."""
    current, sigma = -0.1, 0.8

    def drift(theta):
        return 1 - np.cos(theta) + (1 + np.cos(theta)) * current

    def noise(theta):
        return sigma * (1 + np.cos(theta))

    problem = xs.Problem(
        ranges=10,
        points=21,
        calculus="stratonovich",
        deriv=lambda theta, w, p: drift(theta) + noise(theta) * w,
        observe=lambda theta, p: theta / (2 * np.pi),
    )

    def ito_drift(theta, t):
        return drift(theta) - sigma * np.sin(theta) * noise(theta) / 2

    def cycles(t):
        return fokker_planck(ito_drift, noise, 0, (-4, 32), lambda x: x / (2 * np.pi), t)

    return problem, [cycles]


@case(
    tolerance=2e-2,
    hard="non-smooth",
    check={"method": "Euler", "steps": 200, "ensembles": [500, 20]},
)
def first_spike():
    """Gerstein-Mandelbrot integrate-and-fire neuron: the probability that it has fired."""
    threshold, drive, sigma = 15.0, 1.0, 1.5
    problem = xs.Problem(
        ranges=40,
        points=21,
        calculus="ito",
        deriv=lambda v, w, p: np.where(v < threshold, drive + sigma * w, 0),
        observe=lambda v, p: 1.0 * (v >= threshold),
    )
    shape = (threshold / sigma) ** 2
    return problem, [stats.invgauss(threshold / drive / shape, scale=shape).cdf]


@case(tolerance=3e-3, hard="tabulated drive", check={"steps": 20, "ensembles": [500, 20]})
def recorded_current():
    """Passive membrane with channel noise, driven by a current recorded at 2 kHz."""
    tau, sigma = 10.0, 0.6
    times = np.linspace(0, 200, 401)
    # RandomState's numbers are the same in every version of NumPy.
    white = np.random.RandomState(7).standard_normal(times.size)
    drive = 6 + signal.lfilter([4], [1, -0.85], white)
    problem = xs.Problem(
        ranges=200,
        points=41,
        deriv=lambda v, w, p: (np.interp(p.t, times, drive) - v) / tau + sigma * w,
    )

    def mean(t):
        # lsim is exact for an input that is linear between its samples.
        return np.interp(t, times, signal.lsim(([1], [tau, 1]), drive, times)[1])

    return problem, [mean]


@case(tolerance=3e-3, set="held-out", check={"steps": 4, "ensembles": [5000, 20]})
def drift_diffusion_decision():
    """Ratcliff's model of a decision: the chance of having made the right choice."""
    drift = 0.8
    problem = xs.Problem(
        ranges=3,
        points=13,
        deriv=lambda x, w, p: drift + w,
        stop=lambda x, p: [1 - x[0], 1 + x[0]],
        observe=lambda x, p: p.stopped * (x > 0),
    )

    def right(t):
        k = np.arange(1, 200)[:, None]
        decay = drift**2 / 2 + (k * np.pi) ** 2 / 8
        later = np.sum(k * np.sin(k * np.pi / 2) * np.exp(-decay * t) / decay, axis=0)
        return (t > 0) * (1 / (1 + np.exp(-2 * drift)) - np.exp(drift) * np.pi / 4 * later)

    return problem, [right]
