"""Problems with exact answers, for the benchmarks of `solve`, which never sees those answers."""

import attrs
import numpy as np

import pyxspde as xs
from pyxspde.complexity.reproduce.work_precision import true_error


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


def arctangent():
    """da = cos²a (dt + dW/2) in Stratonovich's sense, so a = arctan(t + W/2)."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(120)

    def mean(p):
        t = p.t[..., None]
        return np.arctan(t + np.sqrt(t) * nodes / 2) @ weights / weights.sum()

    return xs.Problem(
        sampling="random",
        method="MP",
        ranges=2,
        points=9,
        deriv=lambda a, w, p: np.cos(a) ** 2 * (1 + w / 2),
        compare=mean,
    )


def benes():
    """da = tanh(a) dt + dW: a mixture of two Brownian motions with drifts ±1."""
    return xs.Problem(
        sampling="random",
        method="MP",
        ranges=2,
        points=5,
        initial=lambda v, p: 1,
        deriv=lambda a, w, p: np.tanh(a) + w,
        compare=lambda p: 1 + p.t * np.tanh(1),
    )


def geometric():
    """da = a dt + a dW/2 in Ito's sense."""
    return xs.Problem(
        sampling="random",
        ranges=1,
        points=11,
        method="Euler",
        initial=lambda v, p: 1,
        deriv=lambda a, w, p: a * (1 + w / 2),
        observe=[lambda a, p: a, lambda a, p: a * a],
        compare=[lambda p: np.exp(p.t), lambda p: np.exp(2.25 * p.t)],
    )


def variance():
    """The variance of an Ornstein-Uhlenbeck process, as a function of two averages."""
    return xs.Problem(
        sampling="random",
        ranges=2,
        points=11,
        method="Euler",
        initial=lambda v, p: 1,
        deriv=lambda a, w, p: -a + w,
        observe=[lambda a, p: a, lambda a, p: a * a],
        output=[None, lambda o, p: o[1] - o[0] ** 2],
        compare=[lambda p: np.exp(-p.t), lambda p: (1 - np.exp(-2 * p.t)) / 2],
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


def solve_blind(problem, tolerance, seeds, **options):
    """Solve with `compare` withheld. Return each seed's true error over the tolerance, and plan."""
    exact = xs.simulate(problem.replace(ensembles=1, sampling="random", checks=False)).outputs
    errors, plans = [], []
    for seed in seeds:
        result = xs.solve(problem.replace(compare=None, seed=seed), tolerance, workers=1, **options)
        outputs = [
            attrs.evolve(output, compare=known.compare)
            for output, known in zip(result.outputs, exact, strict=True)
        ]
        errors.append(true_error(attrs.evolve(result, outputs=outputs)) / tolerance)
        plans.append(result.plan)
    return np.array(errors), plans
