"""Nonlinear, time-dependent equations whose solutions are known.

Each is the linear equation dy = g² A y dt + g Σ Bⱼ y ∘ dWⱼ, with g² = 1 + t, written for
a = asinh(y). In the time τ = t + t²/2 its coefficients are constant, so its moments are matrix
exponentials; but a method sees neither that nor the linearity.
"""

import functools
from typing import Any

import numpy as np

from pyxspde.engine.methods.method import EVALUATION_POINT, Method
from pyxspde.kernels.arrays import Array
from pyxspde.problem.context import Context
from pyxspde.problem.problem import Problem

START = np.array([0.8, -0.3])
_DRIFT = np.array([[-0.4, 1.1], [-0.9, 0.2]])
# These do not commute, which is what limits the weak order of most methods.
_NOISES = np.array([[[0.3, 0.6], [0.0, -0.2]], [[-0.1, 0.0], [0.7, 0.4]]])
_LINEAR = np.array([[-0.7], [0.5]])


def exact_moments(degree: int, t: float, *, noisy: bool) -> np.ndarray:
    """Return the means of all products of ``degree`` components of y, in Kronecker order.

    They obey dm/dτ = (Â + ½ Σ B̂ⱼ²) m, where M̂ is the sum of M acting on each factor in turn.
    """
    from scipy.linalg import expm

    def on_each_factor(matrix: np.ndarray) -> Array:
        return sum(
            np.kron(np.kron(np.eye(2**n), matrix), np.eye(2 ** (degree - 1 - n)))
            for n in range(degree)
        )

    generator = on_each_factor(_DRIFT)
    for noise in map(on_each_factor, _NOISES if noisy else ()):
        generator = generator + noise @ noise / 2
    return expm(generator * (t + t * t / 2)) @ functools.reduce(np.kron, [np.sinh(START)] * degree)


def one_step(method: Method, duration: float, **parameters: Any) -> Problem:
    """Return a problem of one interval. A method that projects is given no constraint."""
    free = (lambda d, a, n, c, p: d if n == 1 else a[c]) if method.projects else None
    problem = Problem(method=method, ranges=duration, points=2, checks=False, project=free)
    return problem.replace(**parameters)


def quiet_pair(method: Method, duration: float, *, linear: bool) -> Problem:
    """Return the equation without noise; with ``linear``, a part is moved out of ``deriv``."""

    def deriv(a: Array, w: Array, p: Context) -> Array:
        slope = (1 + p.t) * (_DRIFT @ np.sinh(a)) / np.cosh(a)
        return slope - _LINEAR * a if linear else slope

    return one_step(
        method,
        duration,
        fields=2,
        deriv=deriv,
        linear=(lambda p: _LINEAR) if linear else None,
        # So many that the iteration's own error does not hide an implicit method's order.
        iterations=8,
    )


def noisy_equation(method: Method, duration: float, calculus: str) -> Problem:
    """Return the equation with both noises, in the form for ``calculus``."""
    shift = 0.5 - EVALUATION_POINT[calculus]

    def deriv(a: Array, w: Array, p: Context) -> Array:
        y, slope = np.sinh(a), np.cosh(a)
        total = (1 + p.t) * (_DRIFT @ y) / slope
        for j, noise in enumerate(_NOISES):
            kick = noise @ y
            # The derivative of this noise's coefficient along itself.
            correction = (noise @ kick) / slope - y * kick**2 / slope**3
            total = total + (1 + p.t) * shift * correction + np.sqrt(1 + p.t) * kick / slope * w[j]
        return total

    return one_step(method, duration, fields=2, noises=2, deriv=deriv, iterations=8)


def noisy_pair(method: Method, *, cells: bool) -> Problem:
    """Return a short run of two coupled fields, as two cells or as two components of one."""

    def first(x: Array, y: Array, w: Array, p: Context) -> Array:
        return y * (1 + p.t) + 0.3 * x * w[0:1]

    def second(x: Array, y: Array, w: Array, p: Context) -> Array:
        return -x * y + 0.2 * x * w[1:2]

    problem = one_step(method, 0.2, steps=2, noises=2, inrandoms=1, ensembles=[8, 2])
    if cells:
        return problem.replace(
            fields=[1, 1],
            initial=[lambda v, p: 1.5, lambda v, p: 0.5],
            deriv=[first, second],
            observe=lambda x, y, p: np.concatenate([x, y]),
        )
    return problem.replace(
        fields=2,
        initial=lambda v, p: [1.5, 0.5],
        deriv=lambda a, w, p: np.concatenate([f(a[0:1], a[1:2], w, p) for f in (first, second)]),
    )
