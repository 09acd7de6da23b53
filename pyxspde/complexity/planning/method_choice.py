"""Which methods a solve may try, and which to believe where its equation is converted.

A conversion differentiates the noise coefficient. Where that is singular, as for √x at 0, a method
can converge smoothly to a wrong limit. A method of the equation's own calculus needs no derivative,
so it is the one to believe.
"""

import math

from pyxspde.complexity.pilots.sampler import Sampler
from pyxspde.engine.discretisation.calculus.corrected import CorrectedEquation
from pyxspde.engine.methods.method import Method
from pyxspde.engine.methods.registry import all_methods
from pyxspde.engine.preparation.stage import PreparedStage
from pyxspde.errors import InputError
from pyxspde.problem.introspection import References


def reference_for(sampler: Sampler) -> Sampler | None:
    """Return the problem with methods that need no conversion, if its own do and there are such."""
    example = sampler.refinability.example
    methods = [_unconverted(*pair) for pair in zip(example.prepared, example.methods, strict=True)]
    if not sampler.stochastic or methods == example.methods:
        return None
    try:
        return sampler.with_methods(methods)
    except InputError:
        return None


def _unconverted(stage: PreparedStage, method: Method) -> Method:
    """Return a registered method of a stage's own calculus, or else the one that it has."""
    setup = stage.setup
    declared = setup.parameters["calculus"]
    if any(setup.derivB) and (method.splits_noise or not any(setup.deriv)):
        declared = "ito"
    is_rewritten = isinstance(stage.models[0].equation, CorrectedEquation)
    if not is_rewritten or declared in (None, method.calculus):
        return method
    fitting = (
        other
        for other in all_methods()
        if other.calculus == declared
        and other.projects == method.projects
        and not other.splits_noise
    )
    # The lowest order makes the fewest demands on smoothness.
    return min(fitting, key=lambda other: other.order or math.inf, default=method)


def is_implicit(method: Method) -> bool:
    """Say whether a method solves with the Jacobian, and so stays stable at long steps."""
    return _uses(method, "resolvent")


def _uses(method: Method, operation: str) -> bool:
    return operation in References([method.step], {}, into_plugins=True).names


def other_methods(sampler: Sampler, is_stiff: bool) -> list[Method]:
    """Return the registered methods that give an equation the same meaning, likeliest first.

    The engine may still refuse some. The order only decides which are tried when little is at
    stake: those for stiffness if there is any, the most accurate, the simplest, and then the rest.
    """
    example, setups = sampler.refinability.example, sampler.meshes.setups
    own = example.methods[0]
    if any(method != own for method in example.methods):
        return []  # The engine had a reason to give some stage another.
    # A method that splits the noise reads derivA and derivB rather than deriv, even without noise.
    may_split = sampler.stochastic and not any(
        any(setup.deriv) and any(setup.derivA + setup.derivB) for setup in setups
    )
    # An auxiliary field may multiply the fields by the noise, which no conversion corrects.
    may_convert = not (sampler.stochastic and any(setup.auxiliary for setup in setups))
    methods = [
        method
        for method in all_methods()
        if method != own
        and method.projects == own.projects
        and (may_split or not method.splits_noise)
        and (may_convert or method.calculus == own.calculus)
    ]
    calculus = example.prepared[0].calculus
    methods.sort(key=lambda m: (-(m.order or 0), calculus not in (None, m.calculus)))
    first = [method for method in methods if is_stiff and is_implicit(method)]
    if any(any(setup.linear) for setup in setups):
        exponential = [method for method in methods if _uses(method, "phi")]
        first += exponential[:: -1 if sampler.stochastic else 1]
    if sampler.stochastic:
        native = [method for method in methods if method.calculus == calculus]
        accurate = [method for method in methods if (method.weak_order or 1) > 1]
        first += accurate + methods[:1] if calculus == "ito" else methods[:1] + accurate
        first += [min(native, key=lambda method: method.order or math.inf)] if native else []
    return list(dict.fromkeys(first + methods))
