"""Exponential time differencing of fourth order, for stiff ``linear``."""

from typing import Any

import pyxspde as xs


def etd4(a: Any, w: Any, p: Any) -> Any:
    """Take Krogstad's four-stage step. With A the drift, g the noise term at a, and

        E(s) = P(s) a + s φ₁(sL) A₁ + s ψ(sL) g,

    the stages are::

        A₁ = A(a, t)
        A₂ = A(E(h/2), t + h/2)
        A₃ = A(E(h/2) + h φ₂(hL/2) (A₂ - A₁), t + h/2)
        A₄ = A(E(h) + 2h φ₂(hL) (A₃ - A₁), t + h)
        a' = E(h) + h φ₂(hL) (2A₂ + 2A₃ - 3A₁ - A₄) + 4h φ₃(hL) (A₁ - A₂ - A₃ + A₄)

    ψ is ``p.phi_noise``, which gives additive noise its exact variance in every mode.
    """
    p = p.with_operations()
    h = p.dtr
    middle, end = p.at(p.t + h / 2), p.at(p.t + h)
    first = p.drift(a, p)
    noise = p.deriv(a, w, p) - first
    half, whole = (
        p.prop(a, part) + part * h * (p.phi(1, first, part) + p.phi_noise(noise, part))
        for part in (0.5, 1)
    )
    second = p.drift(half, middle)
    third = p.drift(half + h * p.phi(2, second - first, 0.5), middle)
    last = p.drift(whole + 2 * h * p.phi(2, third - first), end)
    slope = p.phi(2, 2 * (second + third) - 3 * first - last)
    return whole + h * (slope + 4 * p.phi(3, first - second - third + last))


@xs.hookimpl
def pyxspde_methods() -> list[xs.Method]:
    return [xs.Method(name="ETD4", step=etd4, calculus="ito", order=4, weak_order=1)]
