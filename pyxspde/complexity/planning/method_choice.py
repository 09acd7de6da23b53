"""Which methods a solve may try, and which to believe where its own may have a wrong limit.

A conversion differentiates the noise coefficient. Where that is singular, as for √x at 0, a method
can converge smoothly to a wrong limit. A method of the equation's own calculus needs no derivative,
so it is the one to believe. Likewise an exponential method is, where ``linear`` has a fast decay.
"""

import math

from pyxspde.complexity.pilots.sampler import Sampler
from pyxspde.complexity.planning.stiffness import (
    drops_force,
    is_exponential,
    is_stable,
    steps_for_linear,
)
from pyxspde.engine.discretisation.calculus.corrected import CorrectedEquation
from pyxspde.engine.methods.method import Method
from pyxspde.engine.methods.registry import all_methods
from pyxspde.engine.preparation.stage import PreparedStage

# Every solve has pilots with this many steps, so it sees any decay that they resolve.
_STEPS_ALWAYS_TRIED = 8


def has_fast_decay(sampler: Sampler) -> bool:
    """Say whether ``linear`` has a decay that the pilots need not resolve."""
    return steps_for_linear(sampler) > _STEPS_ALWAYS_TRIED


def may_lose_force(sampler: Sampler) -> bool:
    """Say whether the methods may lose what drives such a fast mode."""
    return has_fast_decay(sampler) and any(map(drops_force, sampler.refinability.example.methods))


def reference_methods(sampler: Sampler) -> list[Method]:
    """Return a method for each stage that is more credible than the sampler's; or none."""
    example = sampler.refinability.example
    known = [method for method in all_methods() if not method.splits_noise]
    if has_fast_decay(sampler):
        exponential = _simplest([method for method in known if is_exponential(method)])
        is_possible = not any(s.noises.uniform or s.project for s in sampler.meshes.setups)
        if exponential and is_possible and may_lose_force(sampler):
            return exponential * len(example.methods)
        known = [method for method in known if not (is_possible and drops_force(method))]
    stages = zip(example.prepared, example.methods, strict=True)
    methods = [_unconverted(stage, method, known) for stage, method in stages]
    return methods if sampler.stochastic and methods != example.methods else []


def _simplest(methods: list[Method]) -> list[Method]:
    """Return the method of lowest order, which makes the fewest demands on smoothness; or none."""
    return sorted(methods, key=lambda method: method.order or math.inf)[:1]


def _unconverted(stage: PreparedStage, method: Method, known: list[Method]) -> Method:
    """Return a known method of a stage's own calculus, or else the one that it has."""
    setup = stage.setup
    declared = setup.parameters["calculus"]
    if any(setup.derivB) and (method.splits_noise or not any(setup.deriv)):
        declared = "ito"
    is_rewritten = isinstance(stage.models[0].equation, CorrectedEquation)
    if not is_rewritten or declared in (None, method.calculus):
        return method
    fitting = [x for x in known if x.calculus == declared and x.projects == method.projects]
    return next(iter(_simplest(fitting)), method)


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
    first = [method for method in methods if is_stiff and is_stable(method)][:1]
    if any(any(setup.linear) for setup in setups):
        first += list(filter(is_exponential, methods))[:: -1 if sampler.stochastic else 1]
    if sampler.stochastic:
        accurate = [method for method in methods if (method.weak_order or 1) > 1]
        first += accurate + methods[:1] if calculus == "ito" else methods[:1] + accurate
        first += _simplest([method for method in methods if method.calculus == calculus])
    return list(dict.fromkeys(first + methods))
