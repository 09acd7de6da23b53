"""What acts on each path after each step. To add a rule, write a ``StepRule`` and list it here."""

from pyxspde.engine.discretisation.rules.auxiliary_fields import AuxiliaryFields
from pyxspde.engine.discretisation.rules.remembered_cells import RememberedCells
from pyxspde.engine.discretisation.rules.rule import StepRule
from pyxspde.engine.discretisation.rules.start_values import StartValues
from pyxspde.engine.discretisation.stepping import Stepping
from pyxspde.problem.context import Scope

# They act in this order, so a rule that changes the fields goes before those that read them.
_RULES: tuple[type[StepRule], ...] = (StartValues, AuxiliaryFields, RememberedCells)


def rules_for(scope: Scope, stepping: Stepping) -> list[StepRule]:
    return [rule(scope, stepping) for rule in _RULES if rule.is_needed(scope.setup, stepping)]
