"""Normalising a quantum state between steps, which leaves the method its order."""

from pyxspde.engine.discretisation.rules.rule import FirstStep, StepRule, StepTaken
from pyxspde.engine.discretisation.state import Slots
from pyxspde.engine.discretisation.stepping import Stepping
from pyxspde.problem.safeguards import safeguards_of
from pyxspde.problem.setup import Setup


class Normalisation(StepRule):
    """Applies the ``normalise`` of an equation's safeguards."""

    @staticmethod
    def is_needed(setup: Setup, stepping: Stepping) -> bool:
        return safeguards_of(setup.parameters["deriv"]) is not None

    def start(self, state: Slots, first: FirstStep) -> Slots:
        return self._normalised(state, True)

    def after_step(self, state: Slots, step: StepTaken) -> Slots:
        return self._normalised(state, False)

    def _normalised(self, state: Slots, is_start: bool) -> Slots:
        safeguards, (first, *others) = (
            safeguards_of(self.setup.parameters["deriv"]),
            state["fields"],
        )
        assert safeguards is not None
        return {"fields": [safeguards.normalise(first, is_start), *others]}
