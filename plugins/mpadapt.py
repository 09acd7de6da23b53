"""The adaptive midpoint method, for fields that pass near a pole."""

from typing import Any

import numpy as np

import pyxspde as xs


def adaptive_midpoint(a: Any, w: Any, p: Any) -> Any:
    """Take a midpoint step of z = 1/u where |b|² > ``adapt``, and of z = u elsewhere.

    Here b = P(h/2) a, and an inverted element obeys dz/dt = -z² f(1/z, t + h/2).
    """
    half = p.dtr / 2
    middle = p.at(p.t + half)
    b = p.prop(a)
    large = np.greater(np.square(np.abs(b)), p.adapt)

    def invert_large(value: Any) -> Any:
        # The inner choice keeps small elements, which may be zero, out of the division.
        return np.where(large, 1 / np.where(large, value, 1.0), value)

    z = start = invert_large(b)
    for _ in range(p.iterations):
        slope = p.deriv(invert_large(z), w, middle)
        z = start + half * np.where(large, -1 * z * z * slope, slope)
    return middle.prop(invert_large(2 * z - start))


@xs.hookimpl
def pyxspde_methods() -> list[xs.Method]:
    return [
        xs.Method(
            name="MPadapt", step=adaptive_midpoint, calculus="stratonovich", order=2, weak_order=1
        )
    ]
