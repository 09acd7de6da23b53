"""The fourth-order Runge-Kutta method in the interaction picture."""

from typing import Any

import pyxspde as xs


def rk4(a: Any, w: Any, p: Any) -> Any:
    """Take the classical four-stage step about the midpoint b = P(h/2) a::

        u1 = P(h/2)(a + (h/2) f(a, t))
        u2 = b + (h/2) f(u1, t + h/2)
        u3 = b + h f(u2, t + h/2)
        a' = P(h/2)((u1 + 2 u2 + u3 - b) / 3) + (h/6) f(P(h/2) u3, t + h)

    Four derivatives a step, and the default for a single path. Averages converge at first order
    in general, and at second order when the noises commute.
    """
    half = p.dtr / 2
    middle, end = p.at(p.t + half), p.at(p.t + p.dtr)
    b = p.prop(a)
    u1 = p.prop(a + half * p.deriv(a, w, p))
    u2 = b + half * p.deriv(u1, w, middle)
    u3 = b + p.dtr * p.deriv(u2, w, middle)
    last_slope = p.deriv(middle.prop(u3), w, end)
    return middle.prop((u1 + 2 * u2 + u3 - b) * (1 / 3)) + (p.dtr / 6) * last_slope


@xs.hookimpl
def pyxspde_methods() -> list[xs.Method]:
    return [xs.Method(name="RK4", step=rk4, calculus="stratonovich", order=4, weak_order=1)]
