"""Fields in space, with and without noise. The answers are those of the continuum."""

import numpy as np

import pyxspde as xs

from ..case import case


@case(
    tolerance=2e-2,
    hard="rough SPDE",
    check={"points": [11, 128], "ranges": [2, 8 - 8 / 128], "steps": 50, "ensembles": [50, 20]},
)
def edwards_wilkinson():
    """Edwards-Wilkinson interface on a ring, growing from flat: its squared width."""
    tension, length, sites = 0.5, 8.0, 32
    problem = xs.Problem(
        dimensions=2,
        ranges=[2, length - length / sites],
        points=[11, sites],
        linear=lambda p: tension * p.Dx**2,
        deriv=lambda h, w, p: w,
        observe=lambda h, p: xs.Ave(h**2, p) - xs.Ave(h, p) ** 2,
    )

    def width(t):
        """The saturated width, less what each mode still lacks."""
        rates = 2 * tension * (2 * np.pi * np.arange(1, 200) / length) ** 2
        lacking = 2 / length * np.sum(np.exp(-rates * t[..., None]) / rates, axis=-1)
        return np.where(t > 0, length / (24 * tension) - lacking, 0)

    return problem, [width]


@case(tolerance=1e-2, check={"steps": 4, "ensembles": [200, 20]})
def speckle_pumped_field():
    """Linear complex Ginzburg-Landau field, pumped by noise with a Gaussian correlation."""
    loss, diffusion, correlation, length, sites = 0.5, 1.0, 1.0, 20.0, 40
    problem = xs.Problem(
        dimensions=2,
        ranges=[4, length - length / sites],
        points=[11, sites],
        knoises=1,
        nfilter=lambda w, p: w * np.exp(-((correlation * p.kx) ** 2) / 2),
        linear=lambda p: (diffusion + 0.5j) * p.Dx**2 - loss,
        deriv=lambda a, w, p: w,
        observe=lambda a, p: xs.Ave(np.abs(a) ** 2, p),
    )

    def intensity(t):
        k = 2 * np.pi * np.arange(-100, 101) / length
        rates = 2 * (loss + diffusion * k**2)
        modes = -np.exp(-((correlation * k) ** 2)) * np.expm1(-rates * t[..., None]) / rates
        return modes.sum(axis=-1) / length

    return problem, [intensity]


@case(tolerance=1e-4, check={"points": [21, 512], "steps": 40})
def second_order_soliton():
    """Satsuma-Yajima breather of the nonlinear Schrödinger equation, over one period."""
    problem = xs.Problem(
        dimensions=2,
        noises=0,
        ranges=[np.pi / 2, 30],
        points=[21, 128],
        initial=lambda v, p: 2 / np.cosh(p.x),
        linear=lambda p: 0.5j * p.Dx**2,
        deriv=lambda a, w, p: 1j * np.abs(a) ** 2 * a,
        observe=lambda a, p: np.abs(a) ** 2,
    )

    def intensity(t, x):
        above = 4 * (np.cosh(3 * x) + 3 * np.exp(4j * t) * np.cosh(x))
        return np.abs(above / (np.cosh(4 * x) + 4 * np.cosh(2 * x) + 3 * np.cos(4 * t))) ** 2

    return problem, [intensity]


@case(tolerance=1e-4, check={"steps": 20})
def nagumo_front():
    """Huxley's travelling front of the Nagumo equation, between walls that are far from it."""
    threshold = 0.25

    def front(t, x):
        return 1 / (1 + np.exp(x / np.sqrt(2) - (0.5 - threshold) * t))

    problem = xs.Problem(
        dimensions=2,
        noises=0,
        ranges=[20, 60],
        points=[21, 61],
        boundaries={1: ["neumann", "neumann"]},
        initial=lambda v, p: front(0, p.x),
        linear=lambda p: p.Dx**2,
        deriv=lambda u, w, p: u * (1 - u) * (u - threshold),
    )
    return problem, [front]


@case(
    tolerance=3e-2,
    set="held-out",
    hard="rough SPDE",
    check={"method": "ETD2", "steps": [4, 8], "ensembles": [200, 10]},
)
def noisy_cable():
    """Walsh's cable equation with white noise and sealed ends: the integral of the square."""
    problem = xs.Problem(
        dimensions=2,
        ranges=[2, 2],
        points=[5, 21],
        boundaries={1: [[-1, -1]]},
        linear=lambda p: p.Dx**2 - 1,
        deriv=lambda u, w, p: w,
        observe=lambda u, p: xs.Int(u * u, p),
    )

    def energy(t):
        rates = 2 + 2 * (np.pi / 2 * np.arange(200_000)) ** 2
        return np.sum(-np.expm1(-rates * t[..., None]) / rates, axis=-1)

    return problem, [energy]


@case(tolerance=1e-5, set="held-out", check={"steps": 40})
def burgers_wave():
    """Viscous Burgers equation on a ring, by the Cole-Hopf transformation."""
    viscosity = 0.5

    def velocity(t, x):
        decay = np.exp(-viscosity * t)
        return 2 * viscosity * decay * np.sin(x) / (1.2 + decay * np.cos(x))

    problem = xs.Problem(
        dimensions=2,
        noises=0,
        ranges=[2, 2 * np.pi * 31 / 32],
        points=[5, 32],
        origins=[0, 0],
        initial=lambda v, p: velocity(0, p.x),
        linear=lambda p: viscosity * p.Dx**2,
        deriv=lambda u, w, p: -u * xs.DS(u, p, order=1),
    )
    return problem, [velocity]
