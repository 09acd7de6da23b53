"""Exponential time differencing of second order, for stiff ``linear``."""

from typing import Any

import pyxspde as xs


def etd2(a: Any, w: Any, p: Any) -> Any:
    """Take Cox and Matthews's two-stage step. With A the drift and g the noise term at a::

        u  = P(h) a + h φ₁(hL) A(a, t) + h ψ(hL) g
        a' = u + h φ₂(hL) (A(u, t + h) - A(a, t))

    ψ is ``p.phi_noise``, which gives additive noise its exact variance in every mode.
    """
    p = p.with_operations()
    h, drift = p.dtr, p.drift(a, p)
    u = p.prop(a, 1) + h * (p.phi(1, drift) + p.phi_noise(p.deriv(a, w, p) - drift))
    return u + h * p.phi(2, p.drift(u, p.at(p.t + h)) - drift)


@xs.hookimpl
def pyxspde_methods() -> list[xs.Method]:
    return [xs.Method(name="ETD2", step=etd2, calculus="ito", order=2, weak_order=1)]
