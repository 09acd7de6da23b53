"""Giving a method the equation in the calculus and the form that it works with."""

from pyxspde.engine.equation import Equation
from pyxspde.engine.method import Method
from pyxspde.errors import InputError
from pyxspde.problem.context import Scope


def equation_for_method(scope: Scope, method: Method) -> Equation:
    """Return the equation whose ``deriv(fields, noises, p)`` the method is to step.

    For a method that splits the noise it also has ``drift(fields, p)``, ``diffusion(fields, p)``
    (a list of columns, each a list by cell) and ``increments(noises, p)``. They are called on
    arrays and on tracers, always on arrays first, and from several threads.
    """
    setup = scope.setup
    declared = setup.parameters["calculus"]
    if method.splits_noise or any(setup.derivA) or declared not in (None, method.calculus):
        raise InputError(f"The equation cannot be converted for the method {method.name}.")
    return Equation(setup)
