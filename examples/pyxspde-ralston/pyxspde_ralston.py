"""Ralston's third-order Runge-Kutta method, as a pyxspde plugin."""

import pyxspde as xs


def ralston(a, w, p):
    """Return a + h (2 k1 + 3 k2 + 4 k3) / 9, where h is the step, f is ``deriv`` and::

        k1 = f(a, t),  k2 = f(a + h k1 / 2, t + h / 2),  k3 = f(a + 3 h k2 / 4, t + 3 h / 4)

    It never calls ``p.prop``, so the engine applies ``linear`` for half a step on either side.
    """
    h = p.dtr
    k1 = p.deriv(a, w, p)
    k2 = p.deriv(a + h / 2 * k1, w, p.at(p.t + h / 2))
    k3 = p.deriv(a + 3 * h / 4 * k2, w, p.at(p.t + 3 * h / 4))
    return a + h / 9 * (2 * k1 + 3 * k2 + 4 * k3)


@xs.hookimpl
def pyxspde_methods():
    return [xs.Method(name="Ralston", step=ralston, calculus="stratonovich", order=3, weak_order=1)]
