"""The iterated midpoint method in the interaction picture."""

from typing import Any

import pyxspde as xs


def midpoint(a: Any, w: Any, p: Any) -> Any:
    """From u = b = P(h/2) a, repeat u = b + (h/2) f(u, t + h/2); return P(h/2)(2u - b).

    ``iterations`` derivatives a step. It is robust, and the default for ensembles.
    """
    half = p.dtr / 2
    middle = p.at(p.t + half)
    u = b = p.prop(a)
    for _ in range(p.iterations):
        u = b + half * p.deriv(u, w, middle)
    return middle.prop(2 * u - b)


@xs.hookimpl
def pyxspde_methods() -> list[xs.Method]:
    return [xs.Method(name="MP", step=midpoint, calculus="stratonovich", order=2, weak_order=1)]
