"""The imaginary parts of averages, which xSPDE kept up to 3.44 and a Result does not hold."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from pyxspde.calls import Call
from pyxspde.problem.resolve import resolve
from pyxspde.results.result import Result

# An imaginary part below this share of the real one is rounding, as in a .* conj(a).
_ROUNDING = 1e-13


@attrs.frozen(kw_only=True)
class ComplexCall(Call):
    """A call that runs again with the same noise, for ``imaginary`` parts by (stage, output)."""

    imaginary: dict[tuple[int, int], np.ndarray] = attrs.Factory(dict)

    def perform(self, on_plan: Callable[[Any], None] | None = None) -> Result:
        result = Call.perform(self, on_plan)
        options = attrs.evolve(self.options, file=None, resume=False)
        problems = [
            problem.replace(
                output={o.index: _turned(o.function, o.index) for o in setup.outputs},
                file=None,
                rawdata=False,
            )
            for problem, setup in zip(self.problems, resolve(self.problems), strict=True)
        ]
        again = Call(problems=problems, options=options, goal=self.goal, refinement=self.refinement)
        # One sub-ensemble shows whether there are any.
        paths = resolve(problems)[0].sampling.paths
        few = [problem.replace(ensembles=paths) for problem in problems]
        parts = attrs.evolve(again, problems=few, goal=None).perform()
        pairs = zip(parts.outputs, result.outputs, strict=True)
        if any(abs(part.mean).max() > _ROUNDING * abs(real.mean).max() for part, real in pairs):
            parts = again.perform() if result.sub_ensembles > 1 or self.goal else parts
            self.imaginary.update({(o.stage, o.index): o.mean for o in parts.outputs})
        return result


def _turned(function: Callable[..., Any] | None, index: int) -> Callable[..., Any]:
    """Return an output whose real part is the imaginary part of this one."""

    def turn(value: Any) -> Any:
        return list(map(turn, value)) if isinstance(value, list) else -1j * value

    return lambda o, p: turn(function(o, p) if function else o[index])
