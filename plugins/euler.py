"""The Euler-Maruyama method."""

from typing import Any

import pyxspde as xs


def euler(a: Any, w: Any, p: Any) -> Any:
    """Return P(h)(a + h f(a, t)). One derivative a step: the cheapest Ito method."""
    return p.prop(a + p.dtr * p.deriv(a, w, p), 1)


@xs.hookimpl
def pyxspde_methods() -> list[xs.Method]:
    return [xs.Method(name="Euler", step=euler, calculus="ito", order=1, weak_order=1)]
