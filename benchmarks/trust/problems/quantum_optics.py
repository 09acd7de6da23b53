"""Phase-space equations and quantum trajectories."""

import numpy as np

import pyxspde as xs

from ..case import case
from ..references import fokker_planck, ode


@case(tolerance=3e-3, check={"method": "RK4", "steps": 4, "ensembles": [2500, 20]})
def wigner_kerr():
    """Collapse of a coherent state in a Kerr medium, in the truncated Wigner approximation."""
    photons, chi = 25.0, 1.0
    problem = xs.Problem(
        noises=0,
        inrandoms=2,
        ranges=0.6,
        points=31,
        initial=lambda v, p: np.sqrt(photons) + (v[0] + 1j * v[1]) / 2,
        deriv=lambda a, w, p: -1j * chi * (np.abs(a) ** 2 - 1) * a,
        observe=lambda a, p: a.real,
    )

    def quadrature(t):
        """Each path turns at a constant rate, so the mean is a Gaussian integral."""
        z = 1 + 0.5j * chi * t
        return (np.sqrt(photons) * np.exp(1j * chi * t * (1 - photons / z)) / z**2).real

    return problem, [quadrature]


@case(tolerance=3e-3, check={"method": "RKWP21", "steps": 4, "ensembles": [2500, 20]})
def positive_p_kerr():
    """Damped Kerr oscillator in the positive-P representation: a quadrature and the number."""
    photons, chi, gamma = 9.0, 0.1, 1.0

    def deriv(a, w, p):
        n = a[0] * a[1]
        return [
            (-gamma / 2 - 1j * chi * n + np.sqrt(-1j * chi) * w[0]) * a[0],
            (-gamma / 2 + 1j * chi * n + np.sqrt(1j * chi) * w[1]) * a[1],
        ]

    problem = xs.Problem(
        fields=2,
        noises=2,
        ranges=3,
        points=16,
        calculus="ito",
        initial=lambda v, p: [np.sqrt(photons), np.sqrt(photons)],
        deriv=deriv,
        observe=[lambda a, p: (a[0] + a[1]) / 2, lambda a, p: a[0] * a[1]],
    )

    def quadrature(t):
        z = gamma + 1j * chi
        exponent = -gamma * t / 2 + 1j * chi * photons * np.expm1(-z * t) / z
        return np.sqrt(photons) * np.exp(exponent).real

    return problem, [quadrature, lambda t: photons * np.exp(-gamma * t)]


@case(tolerance=5e-3, check={"steps": 10, "ensembles": [2500, 20]})
def laser_turn_on():
    """Risken's single-mode laser, growing from spontaneous emission: its mean intensity."""
    pump = 4.0
    problem = xs.Problem(
        noises=2,
        ranges=2,
        points=21,
        deriv=lambda b, w, p: (pump - np.abs(b) ** 2) * b + np.sqrt(2) * (w[0] + 1j * w[1]),
        observe=lambda b, p: np.abs(b) ** 2,
    )

    def intensity(t):
        """Ito's rule gives the intensity an equation of its own."""
        return fokker_planck(
            lambda n, _: 2 * (pump - n) * n + 4,
            lambda n: np.sqrt(8 * n),
            0,
            (0, 14),
            lambda n: n,
            t,
        )

    return problem, [intensity]


@case(tolerance=5e-3, check={"method": "RKWP21", "steps": 5, "ensembles": [1000, 20]})
def homodyne_atom():
    """Stochastic Schrödinger equation of a driven atom under homodyne detection."""
    rabi, gamma = 3.0, 1.0

    def deriv(psi, w, p):
        ground, excited = psi[0], psi[1]
        norm = np.abs(ground) ** 2 + np.abs(excited) ** 2
        x = np.sqrt(gamma) * (np.conj(ground) * excited).real / norm
        common = -(x**2) / 2 - x * w[0]
        return [
            -0.5j * rabi * excited + np.sqrt(gamma) * excited * (x + w[0]) + common * ground,
            -0.5j * rabi * ground - gamma / 2 * excited + common * excited,
        ]

    problem = xs.Problem(
        fields=2,
        noises=1,
        ranges=5,
        points=26,
        calculus="ito",
        initial=lambda v, p: [1, 0],
        deriv=deriv,
        observe=lambda psi, p: np.abs(psi[1]) ** 2,
    )

    def bloch(t, y):
        return [rabi * y[1] - gamma * y[0], rabi * (0.5 - y[0]) - gamma / 2 * y[1]]

    return problem, [lambda t: ode(bloch, [0, 0], t)[0]]


@case(tolerance=1e-2, set="held-out", check={"steps": 4, "ensembles": [5000, 20]})
def parametric_oscillator():
    """Degenerate parametric oscillator below threshold, in positive P: its photon number."""
    pump = 0.7
    problem = xs.Problem(
        fields=2,
        ranges=8,
        points=17,
        calculus="ito",
        deriv=lambda a, w, p: -a + pump * a[::-1] + np.sqrt(pump) * w,
        observe=lambda a, p: a[0] * a[1],
    )

    def photons(t):
        slow, fast = (-np.expm1(-2 * rate * t) / rate for rate in (1 - pump, 1 + pump))
        return pump / 4 * (slow - fast)

    return problem, [photons]


@case(tolerance=1e-4, set="held-out", hard="brief pulse", check={"steps": 2000})
def short_laser_pulse():
    """Two-level atom and a resonant pulse that lasts a thousandth of the range."""
    area, centre, width = 2.0, 3.3, 0.005

    def rabi(t):
        return area / (width * np.sqrt(2 * np.pi)) * np.exp(-0.5 * ((t - centre) / width) ** 2)

    problem = xs.Problem(
        fields=2,
        noises=0,
        ranges=10,
        points=11,
        initial=lambda v, p: [1, 0],
        deriv=lambda c, w, p: -0.5j * rabi(p.t) * c[::-1],
        observe=lambda c, p: abs(c[0]) ** 2,
    )
    return problem, [lambda t: np.where(t > centre, np.cos(area / 2) ** 2, 1)]
