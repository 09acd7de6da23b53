"""The second-order Runge-Kutta (Heun) method in the interaction picture."""

from typing import Any

import pyxspde as xs


def rk2(a: Any, w: Any, p: Any) -> Any:
    """With u = P(h)(a + h f(a, t)), return (u + P(h) a + h f(u, t + h)) / 2.

    Two derivatives a step: the cheapest Stratonovich method.
    """
    u = p.prop(a + p.dtr * p.deriv(a, w, p), 1)
    return 0.5 * (u + p.prop(a, 1) + p.dtr * p.deriv(u, w, p.at(p.t + p.dtr)))


@xs.hookimpl
def pyxspde_methods() -> list[xs.Method]:
    return [xs.Method(name="RK2", step=rk2, calculus="stratonovich", order=2, weak_order=1)]
