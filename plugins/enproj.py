"""Euler's method with tangential and normal projections."""

from typing import Any

import pyxspde as xs


def projected_euler(a: Any, w: Any, p: Any) -> Any:
    """Return N(P(h)(a + T(h f(a, t), a))).

    T(d, a) is the part of d that is tangent to the constraint at a, and N moves a point onto the
    constraint. The calculus is Ito's within the surface: N adds only the normal drift that the
    constraint needs.
    """
    return p.normal(p.prop(a + p.tangent(p.dtr * p.deriv(a, w, p), a), 1))


@xs.hookimpl
def pyxspde_methods() -> list[xs.Method]:
    return [
        xs.Method(
            name="Enproj",
            step=projected_euler,
            calculus="ito",
            order=1,
            weak_order=1,
            projects=True,
        )
    ]
