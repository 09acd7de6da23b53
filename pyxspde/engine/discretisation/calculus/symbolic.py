"""The noise terms of an equation, found by differentiating its graph."""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from pyxspde.kernels.adjoints import gradient
from pyxspde.kernels.arrays import Array
from pyxspde.kernels.derivatives import jvp
from pyxspde.kernels.graph import TRANSFORMS, Node
from pyxspde.kernels.queries import dependents, is_affine, is_pointwise
from pyxspde.kernels.replay import Replay
from pyxspde.kernels.sparsity import TooDense, chained, colours, pattern_of
from pyxspde.kernels.tracing import Lowered, Trace
from pyxspde.kernels.tracing.layout import is_large
from pyxspde.problem.context import Context, Scope

# Gives da/dt by cell, from fields, noises and p.
Rates = Callable[[list[Array], list[Array], Context], list[Array]]


def by_name(
    fields: Sequence[Array], noises: Sequence[Array], vector: Sequence[Array] = ()
) -> dict[str, Array]:
    """Name the inputs of a graph: the cells of the fields, the noises and a direction."""
    groups = {"a": fields, "w": noises, "v": vector}
    return {f"{name}{n}": cell for name, cells in groups.items() for n, cell in enumerate(cells)}


def lowered_like(cells: Sequence[Lowered], nodes: Sequence[Node]) -> list[Lowered]:
    """Arrange as cells a node for each of the ``nodes`` of some cells."""
    result, remaining = [], iter(nodes)
    for cell in cells:
        re = [next(remaining) for _ in cell.re]
        im = [next(remaining) for _ in cell.im] if cell.spec.is_complex else cell.im
        result.append(Lowered(cell.spec, re, im))
    return result


class Symbolic:
    """A trace of ``rates``. Each ``Replay`` takes ``by_name(fields, noises)`` and the time "t".

    The noises are scaled to unit variance at each site, so Bⱼ holds their factor 1/√dv.
    """

    def __init__(
        self,
        scope: Scope,
        rates: Rates,
        paths: int,
        is_complex: Sequence[bool],
        keeps_arrays: bool = True,
    ) -> None:
        setup = scope.setup
        self._unrolled = functools.partial(Symbolic, scope, rates, paths, is_complex, False)
        self._has_space = bool(setup.space_dims)
        self._white = setup.noises.gaussian
        noises = [cell.spec for cell in self._white]
        noises += [
            attrs.evolve(c.spec, is_complex=bool(c.grid.axes)) for c in setup.noises.filtered
        ]
        while True:
            fields = [
                attrs.evolve(cell.spec, is_complex=flag)
                for cell, flag in zip(setup.fields, is_complex, strict=True)
            ]
            self._specs = by_name(fields, noises)
            with Trace(setup.space_dims, paths, keeps_arrays) as trace:
                inputs = [trace.array(name, spec) for name, spec in self._specs.items()]
                p = Context(scope, trace.scalar("t"), paths)
                results = rates(inputs[: len(fields)], inputs[len(fields) :], p)
                self._rates = [trace.lower(result) for result in results]
            # A real field that the noise moves off the real axis must be differentiated there.
            pairs = zip(is_complex, self._rates, strict=True)
            widened = [flag or rate.spec.is_complex for flag, rate in pairs]
            if widened == list(is_complex):
                break
            is_complex = widened
        self._trace, self._graph = trace, trace.graph
        lowered = [trace.lower(value) for value in inputs]
        self._cells = lowered[: len(fields)]
        self._fields = [node for value in lowered[: len(fields)] for node in value.nodes]
        self._noises = [value.nodes for value in lowered[len(fields) :]]
        # One node for each of the fields' nodes.
        self._values = [
            node
            for rate, spec in zip(self._rates, fields, strict=True)
            for node in rate.re + rate.im * spec.is_complex
        ]
        sources = [node for cell in self._noises for node in cell]
        self.is_linear = is_affine(self._values, sources)
        self._noise_term = jvp(self._graph, self._values, {node: node for node in sources})

    @property
    def signature(self) -> object:
        return self._trace.signature(self._rates)

    @property
    def rates(self) -> Replay:
        return Replay(self._trace, self._specs, self._rates)

    @functools.cached_property
    def is_additive(self) -> bool:
        """Whether the noise moves nothing that its coefficients use, so that all calculi agree."""
        if all(node is self._graph.zero for node in self._along_itself(self._noise_term)):
            return True
        patterns = self._graph.has_long_axes and not self._totals and self._patterns
        return bool(patterns and not patterns[1].nnz)

    @property
    def may_jump(self) -> bool:
        """Whether a coefficient compares or rounds something that the noise moves."""
        return bool(dependents(self._noise_term, self._moved(self._noise_term)) & self._trace.jumps)

    @functools.cached_property
    def is_local(self) -> bool:
        """Whether all noise is white, and at each site acts and is scaled by that site alone."""
        if len(self._noises) > len(self._white):
            return False
        sources = [node for cell in self._noises for node in cell]
        moved = self._moved(self._noise_term)
        return not self._has_space or is_pointwise(self._noise_term, sources + moved)

    @property
    def gives_correction(self) -> bool:
        """Whether to use ``correction``. Where C has always been estimated, a seed keeps that."""
        return self.is_local and not self._trace.was_untraceable

    @functools.cached_property
    def coefficients_are_pointwise(self) -> bool:
        return self.is_local and (
            not self._has_space or is_pointwise(self._noise_term, self._fields)
        )

    @functools.cached_property
    def correction(self) -> Replay:
        """C = Σⱼ (Bⱼ·∇) Bⱼ by cell, for local noise."""
        graph = self._graph
        total = [graph.zero] * len(self._values)
        for column, count in self._columns:
            terms = jvp(graph, column, dict(zip(self._fields, column, strict=True)), self._totals)
            if count > 1:
                terms = [graph.reduce("sum", x, {graph.space_dims - 1: count}) for x in terms]
            total = [graph.apply("add", *pair) for pair in zip(total, terms, strict=True)]
        for held in self._totals:
            # What acts through a sum s is Σⱼ (Bⱼ·∇s) ∂Bⱼ/∂s.
            weights = self._by_noise(gradient(graph, held, self._fields))
            slopes = jvp(graph, self._noise_term, {held: graph.one}, self._totals)
            terms = jvp(graph, slopes, weights)
            total = [graph.apply("add", *pair) for pair in zip(total, terms, strict=True)]
        return Replay(self._trace, self._specs, lowered_like(self._cells, total))

    @functools.cached_property
    def columns(self) -> Replay:
        """The cells of B₀, then those of B₁, and so on, for local noise."""
        if self.has_many_noises:
            return self._unrolled().columns
        cells = [cell for column, _ in self._columns for cell in lowered_like(self._cells, column)]
        return Replay(self._trace, self._specs, cells)

    def covariance(self, fields: list[Array], t: Array, vector: list[Array]) -> list[Array]:
        """Return Σⱼ (v·Bⱼ) Bⱼ without listing the columns, for white noise and no lattice."""
        return self._covariance(by_name(fields, [], vector) | {"t": t})

    @functools.cached_property
    def _covariance(self) -> Replay:
        trace, specs = self._trace, by_name([], [], [cell.spec for cell in self._cells])
        vector = [x for item in specs.items() for x in trace.lower(trace.array(*item)).nodes]
        carried = jvp(self._graph, self._values, self._by_noise(vector))
        return Replay(trace, self._specs | specs, lowered_like(self._cells, carried))

    def _by_noise(self, vector: list[Node]) -> dict[Node, Node]:
        """Return v·Bⱼ for each node of noise, where there is no lattice."""
        graph, total = self._graph, self._graph.zero
        for a, v, term in zip(self._fields, vector, self._noise_term, strict=True):
            product = graph.apply("multiply", v, term)
            total = graph.apply(
                "add", total, graph.reduce("sum", product, dict(enumerate(a.sites)))
            )
        noises = [node for cell in self._noises for node in cell]
        return dict(zip(noises, gradient(graph, total, noises), strict=True))

    @functools.cached_property
    def _totals(self) -> dict[Node, None]:
        """The sums over all components in the coefficients of many noises, such as a mean field.

        Through one of them every noise meets every other, so they are differentiated apart.
        """
        if not self.has_many_noises:
            return {}
        noisy = dependents(self._noise_term, [node for cell in self._noises for node in cell])
        moving = sorted(dependents(self._noise_term, self._fields) - noisy, key=lambda x: x.id)
        if any(node.op in TRANSFORMS for node in moving):
            return {}
        return dict.fromkeys(x for x in moving if x.op == "reduce" and math.prod(x.sites) == 1)

    @property
    def has_many_noises(self) -> bool:
        """Whether one node stands for many noises, so that their columns are costly to list."""
        return self._trace.keeps_arrays and any(is_large(cell.spec) for cell in self._white)

    @functools.cached_property
    def _columns(self) -> list[tuple[list[Node], int]]:
        """For each node of noise, its columns along the graph's last axis, and their number."""
        graph, columns, first = self._graph, [], 0
        for cell, nodes in zip(self._white, self._noises, strict=True):
            for node in nodes:
                size, count = math.prod(node.sites), 1
                direction = graph.number(1 / math.sqrt(cell.grid.dv))
                if size > 1 and not self._has_space:
                    group = self._groups(first, size).reshape(node.sites)
                    count = int(group.max()) + 1
                    members = graph.table(1.0 * (group == np.arange(count)))
                    direction = graph.apply("multiply", direction, members)
                columns.append((jvp(graph, self._values, {node: direction}), count))
                first += size
        return columns

    def _groups(self, first: int, size: int) -> np.ndarray:
        """Number some noises so that (Bⱼ·∇) Bₖ has no term for j ≠ k of one number.

        The sum of such columns then serves as one, which makes local noise cost O(size).
        """
        if self._patterns:
            driven, changed = (pattern[:, first : first + size] for pattern in self._patterns)
            with contextlib.suppress(TooDense):
                return colours(chained(driven.T, changed))
        return np.arange(size)

    @functools.cached_property
    def _patterns(self) -> tuple[Any, Any] | None:
        """By component and noise: where B has an entry, and where Bⱼ·∇ changes any of a row."""
        noises = [node for cell in self._noises for node in cell]
        shapes = [node.sites for node in self._fields]
        try:
            driven, used = (
                pattern_of(self._noise_term, x, shapes, self._totals)
                for x in (noises, self._fields)
            )
            return driven, chained(used, driven)
        except TooDense:
            return None

    def _moved(self, change: list[Node]) -> list[Node]:
        return [a for a, da in zip(self._fields, change, strict=True) if da is not self._graph.zero]

    def _along_itself(self, change: list[Node]) -> list[Node]:
        return jvp(self._graph, change, dict(zip(self._fields, change, strict=True)))
