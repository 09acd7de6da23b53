"""Small problems with exact answers, for the tests of solve and measure."""

import numpy as np
from scipy.special import ndtr

import pyxspde as xs


def kubo(**changes):
    return xs.Problem(
        ranges=5,
        points=11,
        method="MP",
        initial=lambda v, p: 1,
        deriv=lambda a, w, p: 1j * w * a,
        observe=lambda a, p: a.real,
        compare=lambda p: np.exp(-p.t / 2),
    ).replace(**changes)


def decay(**changes):
    """An Ornstein-Uhlenbeck process that starts at 1."""
    return xs.Problem(
        ranges=2,
        points=6,
        initial=lambda v, p: 1,
        deriv=lambda a, w, p: -a + w,
        compare=lambda p: np.exp(-p.t),
    ).replace(**changes)


def variance(**changes):
    return decay(
        method="Euler",
        observe=[lambda a, p: a, lambda a, p: a * a],
        output=[None, lambda o, p: o[1] - o[0] ** 2],
        compare=[lambda p: np.exp(-p.t), lambda p: (1 - np.exp(-2 * p.t)) / 2],
    ).replace(**changes)


def barrier(level=0.9, **changes):
    """A down-and-out call, by images: C(1) - b^(2r/σ² - 1) C(b²), with Black and Scholes's C."""

    def call(spot, t):
        forward, spread = spot * np.exp(0.05 * t), 0.2 * np.sqrt(np.maximum(t, 1e-300))
        d = np.log(forward) / spread + spread / 2
        return forward * ndtr(d) - ndtr(d - spread)

    return xs.Problem(
        fields=2,
        noises=1,
        ranges=1,
        points=3,
        calculus="ito",
        initial=lambda v, p: [1, 0],
        deriv=lambda a, w, p: [a[0] * (0.05 + 0.2 * w[0]), 1.0 * (a[0] < level)],
        observe=lambda a, p: np.maximum(a[0] - 1, 0) * (a[1] <= 0),
        compare=lambda p: call(1, p.t) - level**1.5 * call(level**2, p.t),
    ).replace(**changes)


def square_root(**changes):
    """A Cox-Ingersoll-Ross process that reaches zero. Its mean stays where it starts."""
    return xs.Problem(
        ranges=4,
        points=3,
        calculus="ito",
        initial=lambda v, p: 0.04,
        deriv=lambda x, w, p: 0.5 * (0.04 - x) + np.sqrt(np.maximum(x, 0)) * w,
        compare=lambda p: 0.04 + 0 * p.t,
    ).replace(**changes)


def oscillator(**changes):
    return xs.Problem(
        ranges=10,
        points=21,
        fields=2,
        initial=lambda v, p: [1, 0],
        deriv=lambda a, w, p: [a[1], -a[0]],
        observe=lambda a, p: a[0],
        compare=lambda p: np.cos(p.t),
    ).replace(**changes)


def heat(**changes):
    """The heat equation on a ring of length 5: ∫<|a|²>dx = t + 2 Σ (1 - exp(-k²t))/k²."""
    k = 2 * np.pi * np.arange(1, 100) / 5

    def integral(p):
        decayed = (np.exp(-(k**2) * p.t[..., None]) / k**2).sum(-1)
        return (p.t + 25 / 12 - 2 * decayed) * (p.t > 0)

    return xs.Problem(
        dimensions=2,
        ranges=[1, 5 * 7 / 8],
        points=[5, 8],
        noises=2,
        linear=lambda p: 0.5 * p.Dx**2,
        deriv=lambda a, w, p: (w[0] + 1j * w[1]) / np.sqrt(2),
        observe=lambda a, p: xs.Int(a * a.conj(), p),
        compare=integral,
    ).replace(**changes)


def soliton(**changes):
    return xs.Problem(
        dimensions=2,
        ranges=[1, 40],
        points=[5, 40],
        initial=lambda v, p: 1 / np.cosh(p.x),
        linear=lambda p: 0.5j * (p.Dx**2 - 1),
        deriv=lambda a, w, p: 1j * a * abs(a) ** 2,
        compare=lambda p: 1 / np.cosh(p.x),
    ).replace(**changes)


def rod(**changes):
    """Heat in a rod with cold ends, by central differences, which need dt < dx²/2."""
    return xs.Problem(
        dimensions=2,
        ranges=[0.2, np.pi],
        origins=[0, 0],
        points=[3, 9],
        boundaries={1: [[1, 1]]},
        initial=lambda v, p: np.sin(p.x),
        deriv=lambda a, w, p: xs.D2(a, p),
        compare=lambda p: np.sin(p.x) * np.exp(-p.t),
    ).replace(**changes)
