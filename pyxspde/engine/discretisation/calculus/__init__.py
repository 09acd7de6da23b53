"""Giving a method the equation in the calculus and the form that it works with.

For da = A dt + Σⱼ Bⱼ dWⱼ, let θ be where in a step a calculus evaluates B: 0 for Ito, 1/2 for
Stratonovich and 1 for backward Ito. With C = Σⱼ (Bⱼ·∇) Bⱼ, equations with the same A + θ C are the
same. So a method steps the declared equation if (θ_declared - θ_method) C is added to its drift.
"""

from pyxspde.engine.discretisation.calculus.corrected import CorrectedEquation
from pyxspde.engine.discretisation.calculus.ito_form import ItoForm
from pyxspde.engine.discretisation.calculus.noise_terms import NoiseTerms
from pyxspde.engine.discretisation.calculus.split import SplitEquation
from pyxspde.engine.discretisation.equation import Equation
from pyxspde.engine.methods.method import EVALUATION_POINT, Method
from pyxspde.errors import InputError
from pyxspde.problem.context import Scope
from pyxspde.problem.setup import Setup


def equation_for_method(scope: Scope, method: Method) -> Equation:
    """Return the equation whose ``deriv(fields, noises, p)`` the method is to step.

    For a method that splits the noise it also has ``drift(fields, p)``, ``diffusion(fields, p)``
    (a list of columns, each a list by cell) and ``increments(noises, p)``. They are called on
    arrays and on tracers, always on arrays first, and from several threads.
    """
    setup = scope.setup
    given, declared = given_equation(setup, method)
    shift: float | None = 0.0
    if declared not in (None, method.calculus) and setup.noises.cells:
        own = EVALUATION_POINT.get(method.calculus or "")
        shift = None if own is None else EVALUATION_POINT[str(declared)] - own
    if shift == 0 and not method.splits_noise:
        return given
    terms = NoiseTerms(scope, given, method, str(declared))
    return (SplitEquation if method.splits_noise else CorrectedEquation)(terms, shift)


def given_equation(setup: Setup, method: Method) -> tuple[Equation, str | None]:
    """Choose between ``deriv`` and ``derivA`` with ``derivB``, and return its calculus too."""
    declared = setup.parameters["calculus"]
    has_plain = [callback is not None for callback in setup.deriv]
    has_parts = [any(pair) for pair in zip(setup.derivA, setup.derivB, strict=True)]
    if any(has_plain) and any(has_parts) and has_plain != has_parts:
        raise InputError(
            "Some field cells have deriv and others have derivA or derivB. A method reads one "
            "form only, so give the same form for every cell."
        )
    if not any(has_parts) or (any(has_plain) and not method.splits_noise):
        return Equation(setup), declared
    if declared == "stratonovich" and not any(has_plain):
        raise InputError(
            "derivA and derivB define an Ito equation, but calculus='stratonovich'. "
            "Write a Stratonovich equation as deriv."
        )
    return ItoForm(setup), "ito"


def require_enough_iterations(setup: Setup, method: Method) -> None:
    """Refuse one iteration of a step that iterates: it never sees the noise move the field."""
    relies_on_it = setup.noises.cells and method.calculus not in (None, "ito")
    if relies_on_it and setup.parameters["iterations"] < 2 and given_equation(setup, method)[1]:
        raise InputError(
            f"With iterations=1 the method {method.name} is not {method.calculus}, so the "
            "equation's calculus cannot be honoured. Use 2 or more iterations."
        )
