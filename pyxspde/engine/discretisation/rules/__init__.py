"""What acts on each path after each step. To add a rule, write a ``StepRule`` and list it here."""

from pyxspde.engine.discretisation.method_step import MethodStep
from pyxspde.engine.discretisation.rules.auxiliary_fields import AuxiliaryFields
from pyxspde.engine.discretisation.rules.jumps import Jumps
from pyxspde.engine.discretisation.rules.normalisation import Normalisation
from pyxspde.engine.discretisation.rules.reflection import Reflection
from pyxspde.engine.discretisation.rules.remembered_cells import RememberedCells
from pyxspde.engine.discretisation.rules.rule import RuleUniforms, StepRule
from pyxspde.engine.discretisation.rules.start_values import InitialBoundaryValues
from pyxspde.engine.discretisation.rules.stopping import Stopping
from pyxspde.engine.discretisation.stepping import Stepping
from pyxspde.problem.context import Scope
from pyxspde.problem.setup import Setup

# They act in this order, so a rule that changes the fields goes before those that read them.
_RULES: tuple[type[StepRule], ...] = (
    *(InitialBoundaryValues, Normalisation, Reflection, Stopping, Jumps),
    *(AuxiliaryFields, RememberedCells),
)


def rules_for(scope: Scope, stepping: Stepping, method_step: MethodStep) -> list[StepRule]:
    needed = [rule for rule in _RULES if rule.is_needed(scope.setup, stepping)]
    rules = [rule(scope, stepping, method_step) for rule in needed]
    for rule in rules:
        rule.others = [other for other in rules if other is not rule]
    return rules


def uniforms_of_rules(setup: Setup) -> RuleUniforms:
    wanted = [rule.uniforms(setup) for rule in _RULES]
    return RuleUniforms(*(sum(specs, ()) for specs in zip(*wanted, strict=True)))
