"""The stochastic heat equation on a ring, the paper's second test problem.

    ∂a/∂t = (1/2) ∂²a/∂x² + (w₀ + i w₁)/√2

From a = 0, the mean of ∫|a|² dx over a range X is X √(t/π) in the continuum. As in the paper, the
error is found from this result; ``--set checks=true`` estimates the step error too.
"""

import math

import numpy as np

import pyxspde as xs


def problem(method="MP", samples=2000, steps=100, sites=128):
    if not isinstance(samples, int) or samples < 1:
        raise xs.InputError(f"samples must be a positive whole number, not {samples!r}.")
    # Ten equal sub-ensembles, as in the paper, where the count allows it.
    groups = math.gcd(samples, 10)
    return xs.Problem(
        name="Stochastic heat equation",
        dimensions=2,
        ranges=[1, 5],
        points=[steps + 1, sites],
        noises=2,
        ensembles=[samples // groups, 1, groups],
        checks=False,
        method=method,
        linear=lambda p: 0.5 * p.Dx**2,
        deriv=lambda a, w, p: (w[0] + 1j * w[1]) / np.sqrt(2),
        observe=lambda a, p: xs.Int(a * a.conj(), p),
        compare=lambda p: p.ranges[1] * np.sqrt(p.t / np.pi),
        olabels=r"$\int |a|^2\,dx$",
    )
