"""The method of a stage: the user's, or a default that suits the equation."""

import warnings
from collections.abc import Callable

from pyxspde.engine.methods.method import Method
from pyxspde.engine.methods.registry import find_method
from pyxspde.engine.preparation.discontinuities import find_discontinuity
from pyxspde.engine.preparation.stage import PreparedStage
from pyxspde.errors import InputError, PyxspdeWarning
from pyxspde.problem.introspection import References
from pyxspde.problem.setup import Setup

# xSPDE's defaults: for one path in all, and for an ensemble.
_DEFAULT_METHODS = ("RK4", "MP")
# The default where the noise term must be evaluated at the start of a step alone.
_DEFAULT_ITO_METHOD = "Euler"


def with_fitting_method(
    setup: Setup, prepare: Callable[[Method], PreparedStage]
) -> tuple[PreparedStage, list[str]]:
    """Prepare a stage with its method, and return it with any notes on that."""
    method = _method(setup)
    stage = prepare(method)
    if not (found := find_discontinuity(stage)):
        return stage, []
    fault, suits_ito = found
    if suits_ito and setup.parameters["method"] is None:
        note = f"The method is {_DEFAULT_ITO_METHOD}, not {method.name}, because {fault}."
        return prepare(find_method(_DEFAULT_ITO_METHOD)), [note]
    advice = (
        f"Use method={_DEFAULT_ITO_METHOD!r}."
        if suits_ito
        else f"Write the equation in Ito's form and use method={_DEFAULT_ITO_METHOD!r}, or a "
        "method of the equation's own calculus."
    )
    message = f"{method.name} converges to a wrong limit here, because {fault}. {advice}"
    warnings.warn(message, PyxspdeWarning, stacklevel=2)
    return stage, [message]


def _method(setup: Setup) -> Method:
    given, sampling = setup.parameters["method"], setup.sampling
    default = _DEFAULT_METHODS[sampling.paths * sampling.sub_ensembles > 1]
    if setup.noises.uniform and setup.parameters["calculus"] == "ito":
        default = _DEFAULT_ITO_METHOD  # Uniform noise cannot be converted for another.
    method = find_method(default if given is None else given)
    if method.projects and not setup.project:
        raise InputError(f"The method {method.name} projects, so the parameter project is needed.")
    if (
        setup.project
        and method.calculus
        and not method.projects
        and not _calls_project(setup, method)
    ):
        raise InputError(
            f"project is given, but the method {method.name} does not use it. "
            "`pyxspde methods` lists those that do."
        )
    return method


def _calls_project(setup: Setup, method: Method) -> bool:
    """Say whether the method or a callback applies the projection by itself."""
    functions = [
        method.step,
        *(
            callback.function
            for callback in setup.equation_callbacks()
            if callback is not setup.project
        ),
    ]
    functions += [observable.callback.function for observable in setup.observables.values()]
    return bool(References(functions, setup.constants).names & {"project", "tangent", "normal"})
