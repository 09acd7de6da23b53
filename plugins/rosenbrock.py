"""A linearly implicit, L-stable method of second order, for a stiff drift."""

from typing import Any

import pyxspde as xs

GAMMA = 1 - 0.5**0.5


def rosenbrock(a: Any, w: Any, p: Any) -> Any:
    """Take the two-stage step of Shampine and Reichelt, with the Jacobian at a predicted u.

    With A the drift, J its Jacobian, g the noise term at a, γ = 1 - 1/√2 and W = 1 - γ h J::

        u  = a + γ h W(a)⁻¹ A(a, t)
        k  = W(u)⁻¹ (A(a, t + γ h) + g)
        a' = a + h k + h W(u)⁻¹ (A(a + h k/2, t + h/2) + g - k)

    The order is 2 wherever J is taken. At u it sees stiffness that sets in during the step, as in
    a reaction whose fast species starts at zero, where J(a) would let the step blow up.
    """
    p = p.with_operations()
    h, s = p.dtr, GAMMA * p.dtr
    early, drift = p.at(p.t + s), p.drift(a, p)
    noise = p.deriv(a, w, p) - drift
    solve = early.resolvent(a + s * p.resolvent(a, s)(drift), s)
    k = solve(p.drift(a, early) + noise)
    return a + h * (k + solve(p.drift(a + h / 2 * k, p.at(p.t + h / 2)) + noise - k))


@xs.hookimpl
def pyxspde_methods() -> list[xs.Method]:
    return [xs.Method(name="Rosenbrock", step=rosenbrock, calculus="ito", order=2, weak_order=1)]
