"""The tamed Euler method, for Ito equations whose drift grows faster than linearly."""

from typing import Any

import numpy as np

import pyxspde as xs


def tamed(a: Any, w: Any, p: Any) -> Any:
    """Return P(h)(a + h A/√(1 + |hA|²/R²) + h g), for the drift A and the noise term g at a.

    So the drift moves a path by less than R in a step, and cannot overshoot ever further as in
    Euler's method. R² = 1 + m² + |a|² h/T, where T is the range of time and m is the distance
    along A to the point nearest zero, if that lies ahead. That keeps the moments bounded, and does
    not hold back a field that is large by its units.
    """
    p = p.with_operations()
    h, drift = p.dtr, p.drift(a, p)
    speed_squared = p.inner(drift, drift)
    inward = np.minimum(p.inner(a, drift), 0) / np.sqrt(np.maximum(speed_squared, 1e-300))
    reach = 1 + inward**2 + p.inner(a, a) * (h / (p.ranges[0] or 1))
    taming = 1 / np.sqrt(1 + h * h * speed_squared / reach)
    return p.prop(a + h * (taming * drift + (p.deriv(a, w, p) - drift)), 1)


@xs.hookimpl
def pyxspde_methods() -> list[xs.Method]:
    return [xs.Method(name="Tamed", step=tamed, calculus="ito", order=1, weak_order=1)]
