"""Problems with exact answers, for the benchmarks of `solve` and `measure`."""

import numpy as np

import pyxspde as xs


def kubo(method="MP", points=11, frequency=0.0):
    return xs.Problem(
        sampling="random",
        ranges=5,
        points=points,
        method=method,
        initial=lambda v, p: 1,
        deriv=lambda a, w, p: 1j * (frequency + w) * a,
        observe=lambda a, p: a.real,
        compare=lambda p: np.exp(-p.t / 2) * np.cos(frequency * p.t),
    )


def heat(sites=16, period=5.0):
    """The paper's heat equation on a ring, where ∫<|a|²>dx = t + 2 Σ (1 - exp(-k²t))/k²."""
    k = 2 * np.pi * np.arange(1, 200) / period

    def integral(p):
        t = p.t[..., None]
        return (p.t + period**2 / 12 - 2 * (np.exp(-(k**2) * t) / k**2).sum(-1)) * (p.t > 0)

    return xs.Problem(
        sampling="random",
        dimensions=2,
        ranges=[1, period * (sites - 1) / sites],
        points=[5, sites],
        noises=2,
        linear=lambda p: 0.5 * p.Dx**2,
        deriv=lambda a, w, p: (w[0] + 1j * w[1]) / np.sqrt(2),
        observe=lambda a, p: xs.Int(a * a.conj(), p),
        compare=integral,
    )
