"""The midpoint method with tangential and normal projections."""

from typing import Any

import pyxspde as xs


def projected_midpoint(a: Any, w: Any, p: Any) -> Any:
    """From u = b = P(h/2) a, repeat u = b + T((h/2) f(u, t + h/2), u); return P(h/2) N(2u - b).

    T(d, u) is the part of d that is tangent to the constraint at u, and N moves a point onto the
    constraint, so paths stay on it.
    """
    half = p.dtr / 2
    middle = p.at(p.t + half)
    u = b = p.prop(a)
    for _ in range(p.iterations):
        u = b + middle.tangent(half * p.deriv(u, w, middle), u)
    return middle.prop(middle.normal(2 * u - b))


@xs.hookimpl
def pyxspde_methods() -> list[xs.Method]:
    return [
        xs.Method(
            name="MPnproj",
            step=projected_midpoint,
            calculus="stratonovich",
            order=2,
            weak_order=1,
            projects=True,
        )
    ]
