"""The midpoint method with tangential projections."""

from typing import Any

import pyxspde as xs


def tangent_midpoint(a: Any, w: Any, p: Any) -> Any:
    """From u = b = P(h/2) a, repeat u = b + T((h/2) f(u, t + h/2), u); return P(h/2)(2u - b).

    T(d, u) is the part of d that is tangent to the constraint at u. Paths leave the constraint
    slowly, by the error of the steps.
    """
    half = p.dtr / 2
    middle = p.at(p.t + half)
    u = b = p.prop(a)
    for _ in range(p.iterations):
        u = b + middle.tangent(half * p.deriv(u, w, middle), u)
    return middle.prop(2 * u - b)


@xs.hookimpl
def pyxspde_methods() -> list[xs.Method]:
    return [
        xs.Method(
            name="MPproj",
            step=tangent_midpoint,
            calculus="stratonovich",
            order=2,
            weak_order=1,
            projects=True,
        )
    ]
