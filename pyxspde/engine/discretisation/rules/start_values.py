"""Boundary values that each path draws once, and ``boundfun`` then reads as ``p.boundval``."""

from typing import Any

import numpy as np

from pyxspde.engine.discretisation.rules.rule import FirstStep, StepRule
from pyxspde.engine.discretisation.state import Slots
from pyxspde.engine.discretisation.stepping import Stepping
from pyxspde.kernels.arrays import ArraySpec
from pyxspde.problem.context import boundval_table
from pyxspde.problem.introspection import mentions
from pyxspde.problem.setup import Setup


class InitialBoundaryValues(StepRule):
    """Calls ``boundfun`` at a time before the origin, as xSPDE does, and keeps both ends."""

    @staticmethod
    def is_needed(setup: Setup, stepping: Stepping) -> bool:
        return bool(setup.boundfun and mentions(setup.boundfun.function, "boundval"))

    def slots(self) -> dict[str, list[ArraySpec]]:
        specs = []
        for n, axis in self.scope.static_edges:
            cell = self.setup.fields[n]
            sites = tuple(1 if d == axis else count for d, count in enumerate(cell.grid.sites))
            specs += [ArraySpec((cell.rows,), sites)] * 2
        return {"start values": specs}

    def start(self, state: Slots, first: FirstStep) -> Slots:
        early = first.p._seeing(state["fields"]).at(self.setup.origin - self.setup.duration)
        edges = [edge for key in self.scope.static_edges for edge in early._edges(*key)]
        paths = state["fields"][0].shape[-1]
        pairs = zip(edges, self.slots()["start values"], strict=True)
        return {"start values": [np.broadcast_to(edge, spec.shape(paths)) for edge, spec in pairs]}

    def context_values(self, state: Slots) -> dict[str, Any]:
        if not state.get("start values"):
            return {}
        edges = iter(state["start values"])
        keys = self.scope.static_edges
        rows = {key: list(zip(next(edges), next(edges), strict=True)) for key in keys}
        return {"boundval": boundval_table(rows)}
