"""The midpoint method again, as a user might write it in a plugin file."""

import pyxspde as xs


def step(a, w, p):
    centre = p.at(p.t + p.dtr / 2)
    start = p.prop(a)
    estimate = start
    for _ in range(p.iterations):
        estimate = start + p.deriv(estimate, w, centre) * (p.dtr / 2)
    return centre.prop(2 * estimate - start)


@xs.hookimpl
def pyxspde_methods():
    return [xs.Method(name="MyMidpoint", step=step, calculus="stratonovich", order=2, weak_order=1)]
