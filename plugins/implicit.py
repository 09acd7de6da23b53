"""The implicit Euler method, solved by iteration."""

from typing import Any

import pyxspde as xs


def implicit(a: Any, w: Any, p: Any) -> Any:
    """From u = a, repeat u = a + h f(u, t + h) ``iterations`` times; return P(h) u.

    The noise coefficient is taken at the end of the step. The iteration converges only while
    h |df/da| < 1, so stiff linear terms belong in ``linear``.
    """
    end = p.at(p.t + p.dtr)
    u = a
    for _ in range(p.iterations):
        u = a + p.dtr * p.deriv(u, w, end)
    return p.prop(u, 1)


@xs.hookimpl
def pyxspde_methods() -> list[xs.Method]:
    return [
        xs.Method(name="Implicit", step=implicit, calculus="backward-ito", order=1, weak_order=1)
    ]
