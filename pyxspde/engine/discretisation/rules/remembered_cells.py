"""The fields of the last few steps, for spectra in time."""

from pyxspde.engine.discretisation.rules.rule import FirstStep, StepRule, StepTaken
from pyxspde.engine.discretisation.state import Slots, visible_cells
from pyxspde.engine.discretisation.stepping import Stepping
from pyxspde.kernels.arrays import ArraySpec
from pyxspde.problem.setup import Setup


class RememberedCells(StepRule):
    """Keeps earlier visible cells, latest first: a backend stops only at whole coarse steps."""

    @staticmethod
    def is_needed(setup: Setup, stepping: Stepping) -> bool:
        return stepping.remembered_steps > 0

    def slots(self) -> dict[str, list[ArraySpec]]:
        cells = self.setup.fields + self.setup.auxiliary
        return {"remembered": [cell.spec for cell in cells] * self.stepping.remembered_steps}

    def start(self, state: Slots, first: FirstStep) -> Slots:
        return {"remembered": visible_cells(state) * self.stepping.remembered_steps}

    def after_step(self, state: Slots, step: StepTaken) -> Slots:
        earlier = step.before["remembered"]
        return {"remembered": (visible_cells(step.before) + earlier)[: len(earlier)]}
