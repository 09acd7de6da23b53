"""The fields that ``define`` makes from the fields and the noise."""

from pyxspde.engine.discretisation.equation import evaluate_by_cell
from pyxspde.engine.discretisation.noise_scaling import NoiseScaling
from pyxspde.engine.discretisation.rules.rule import FirstStep, StepRule, StepTaken
from pyxspde.engine.discretisation.state import Slots
from pyxspde.engine.discretisation.stepping import Stepping
from pyxspde.kernels.arrays import Array, ArraySpec
from pyxspde.problem.context import Context
from pyxspde.problem.setup import Setup


class AuxiliaryFields(StepRule):
    """b = (define(a before, w) + define(a after, w)) / 2, as in xSPDE."""

    @staticmethod
    def is_needed(setup: Setup, stepping: Stepping) -> bool:
        return bool(setup.auxiliary)

    def slots(self) -> dict[str, list[ArraySpec]]:
        return {"auxiliary": [cell.spec for cell in self.setup.auxiliary]}

    def start(self, state: Slots, first: FirstStep) -> Slots:
        # No step ends at the origin, so one step's noise is drawn after the initial randoms.
        setup, h = self.setup, self.step_size
        own = (
            first.normals[len(setup.randoms.normal) :],
            first.uniforms[len(setup.randoms.uniform) :],
        )
        noises = NoiseScaling(setup, setup.noises, h, h)(*own, first.p)
        return {"auxiliary": self._define(state["fields"], noises, first.p)}

    def after_step(self, state: Slots, step: StepTaken) -> Slots:
        ends = [self._define(each["fields"], step.noises, step.p) for each in (step.before, state)]
        return {"auxiliary": [0.5 * (before + after) for before, after in zip(*ends, strict=True)]}

    def _define(self, fields: list[Array], noises: list[Array], p: Context) -> list[Array]:
        return evaluate_by_cell(self.setup.define, self.setup.auxiliary, fields, noises or [0.0], p)
