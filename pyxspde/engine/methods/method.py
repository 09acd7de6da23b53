"""The record that a method plugin hands to the engine."""

from collections.abc import Callable
from typing import Any

import attrs
import pluggy

from pyxspde.problem.cells import Fields

hookimpl = pluggy.HookimplMarker("pyxspde")
"""Marks a plugin's function ``pyxspde_methods()``, which returns a list of `Method`."""

# Where in a step each calculus evaluates the noise coefficient, as a fraction of the step.
EVALUATION_POINT = {"ito": 0.0, "stratonovich": 0.5, "backward-ito": 1.0}


@attrs.frozen(kw_only=True)
class Method:
    """An integration method: a step function and the facts declared about it.

    Give it to a problem as ``method``, or return it from a plugin to make it known by name.
    `pyxspde.testing.check_method` measures whether the declarations hold.

    Parameters
    ----------
    name : str
        What ``method=`` calls it, in any letter case.
    step : callable
        ``step(a, w, p)`` returns the fields one step ``p.dtr`` after the time ``p.t``. It is
        written with ``p.deriv(a, w, p)``, ``p.prop(a, fraction)`` and ``p.at(t)``.
    calculus : {"ito", "stratonovich", "backward-ito"}, optional
        The calculus that it converges to, if known.
    order : float, optional
        The order of convergence without noise.
    weak_order : float, optional
        The order of convergence of averages, for any noise.
    aliases : tuple of str, optional
        Other names that ``method=`` accepts.
    projects : bool, default False
        Whether the step calls ``p.tangent`` or ``p.normal``, so it needs ``project``.
    splits_noise : bool, default False
        Whether the step calls ``p.diffusion`` and ``p.increments`` instead of ``p.deriv``.
    extra_normals : callable, optional
        Given the number of noises, returns how many unit normals the step reads from ``p.extra``.

    Examples
    --------
    Euler's method. Two steps of da/dt = -a multiply a by (1 - 1/2)²:

    >>> import pyxspde as xs
    >>> def step(a, w, p):
    ...     return p.prop(a + p.dtr * p.deriv(a, w, p), 1)
    >>> euler = xs.Method(name="MyEuler", step=step, calculus="ito", order=1, weak_order=1)
    >>> decay = xs.Problem(ranges=1, points=3, initial=lambda v, p: 1, deriv=lambda a, w, p: -a)
    >>> xs.simulate(decay.replace(method=euler, checks=False)).outputs[0].mean
    array([[1.  , 0.5 , 0.25]])
    """

    name: str
    step: Callable[[Fields, Fields, Any], Fields]
    calculus: str | None = None
    order: float | None = None
    weak_order: float | None = None
    aliases: tuple[str, ...] = ()
    projects: bool = False
    splits_noise: bool = False
    extra_normals: Callable[[int], int] | None = None
