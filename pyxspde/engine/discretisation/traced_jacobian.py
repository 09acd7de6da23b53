"""The Jacobian of an equation, found by differentiating its graph."""

import functools
from collections.abc import Sequence

from pyxspde.engine.discretisation.calculus.symbolic import Rates, by_name, lowered_like
from pyxspde.kernels.arrays import Array, ArraySpec
from pyxspde.kernels.derivatives import jvp
from pyxspde.kernels.elimination import Row
from pyxspde.kernels.graph import Node
from pyxspde.kernels.queries import is_pointwise
from pyxspde.kernels.replay import Replay
from pyxspde.kernels.tracing import Lowered, Trace
from pyxspde.problem.context import Context, Scope


class TracedJacobian:
    """A trace of ``rates``. Its unknowns are each cell's real parts, then its imaginary ones.

    Attributes:
        is_local: The rates at a site use the fields at that site only.
    """

    def __init__(
        self,
        scope: Scope,
        rates: Rates,
        paths: int,
        fields: Sequence[ArraySpec],
        noises: Sequence[ArraySpec],
        is_quiet: bool,
    ) -> None:
        """With ``is_quiet`` the noises are zero, so that their terms drop out of the graph."""
        self._field_specs = fields
        self._specs = by_name(fields, noises, fields)
        with Trace(scope.setup.space_dims, paths) as trace:
            inputs: list[Array] = [trace.array(name, spec) for name, spec in self._specs.items()]
            a, w, v = (
                inputs[: len(fields)],
                inputs[len(fields) : -len(fields)],
                inputs[-len(fields) :],
            )
            w = [0 * x for x in w] if is_quiet else w
            results = rates(a, w, Context(scope, trace.scalar("t"), paths))
            self._rates = [trace.lower(x, spec) for x, spec in zip(results, fields, strict=True)]
        self._trace, self._graph = trace, trace.graph
        self._unknowns, self._direction = (
            [node for cell in cells for node in trace.lower(cell).nodes] for cells in (a, v)
        )
        self._values = [node for cell in self._rates for node in cell.nodes]
        self.signature = trace.signature(self._rates)
        self.is_local = is_pointwise(self._values, self._unknowns)

    def rates(self, fields: list[Array], noises: list[Array], t: Array) -> list[Array]:
        replay = Replay(self._trace, self._specs, self._rates)
        return replay(by_name(fields, noises) | {"t": t})

    def product(
        self, fields: list[Array], v: list[Array], noises: list[Array], t: Array
    ) -> list[Array]:
        return self._product(by_name(fields, noises, v) | {"t": t})

    def rows(self, fields: list[Array], t: Array) -> list[Row]:
        """Return the local Jacobian, with entries (sites..., paths)."""
        places, replay = self._entries
        rows: list[Row] = [{} for _ in self._values]
        for (i, j), entry in zip(places, replay(by_name(fields, []) | {"t": t}), strict=True):
            rows[i][j] = entry
        return rows

    @functools.cached_property
    def _product(self) -> Replay:
        direction = dict(zip(self._unknowns, self._direction, strict=True))
        changes = jvp(self._graph, self._values, direction)
        return Replay(self._trace, self._specs, lowered_like(self._rates, changes))

    @functools.cached_property
    def _entries(self) -> tuple[list[tuple[int, int]], Replay]:
        graph, spec = self._graph, ArraySpec((), self._field_specs[0].sites)
        entries: dict[tuple[int, int], Node] = {
            (i, j): node
            for j, unknown in enumerate(self._unknowns)
            for i, node in enumerate(jvp(graph, self._values, {unknown: graph.one}))
            if node is not graph.zero
        }
        lowered = [Lowered(spec, [node], [graph.zero]) for node in entries.values()]
        return list(entries), Replay(self._trace, self._specs, lowered)
