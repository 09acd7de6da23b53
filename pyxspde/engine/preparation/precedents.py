"""What one ensemble of a problem has shown, kept for others that differ in steps or paths.

``solve`` prepares dozens of such ensembles. Each is still probed, and its generated code is still
set beside NumPy, but the search for state and for paths that interact is made once.
"""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from pyxspde.engine.discretisation.model import Model
from pyxspde.engine.preparation.traceability import Traceability
from pyxspde.kernels.arrays import Untraceable
from pyxspde.kernels.program import NoiseLayout
from pyxspde.problem.callbacks import CallbackError
from pyxspde.problem.problem import PARAMETERS, Problem

# These reach no callback's graph, or are part of a stage's own key.
_FREE_PARAMETERS = ("ensembles", "sampling", "checks", "rawdata", "method")


class Precedents:
    """The findings for each stage of one sequence of problems, by method and lattice."""

    def __init__(self, problems: Sequence[Problem]) -> None:
        # They keep alive the objects whose ids are in keys.
        self._problems = list(problems)
        self._found: dict[Hashable, Traceability] = {}

    def traceability(
        self, model: Model, layout: NoiseLayout, before: Sequence[np.ndarray]
    ) -> Traceability:
        key = (
            model.setup.stage,
            _identity([model.method.step, model.method.calculus]),
            tuple(model.layout.specs),
            layout.normals + layout.uniforms,
            tuple(map(np.iscomplexobj, before)),
        )
        if precedent := self._found.get(key):
            # An observable may act otherwise at these steps.
            with suppress(CallbackError, Untraceable):
                return Traceability(model, layout, before, precedent)
        found = Traceability(model, layout, before)
        if found.holds_for_any_steps:
            self._found.setdefault(key, found)
        return found


def key_of(problems: Sequence[Problem]) -> Hashable:
    """Return what is equal for problems that can share their ``Precedents``."""
    names = [name for name in PARAMETERS if name not in _FREE_PARAMETERS]
    return _identity([[getattr(problem, name) for name in names] for problem in problems])


def _identity(value: Any) -> Hashable:
    """Tell values apart by identity, but for the containers that ``Problem.replace`` copies."""
    if type(value) is dict:
        return "dict", _identity(list(value.items()))
    if type(value) in (list, tuple):
        return type(value).__name__, tuple(map(_identity, value))
    return id(value)
