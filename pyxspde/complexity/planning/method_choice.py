"""Which methods a solve goes on with, where its equation is converted between calculi.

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
