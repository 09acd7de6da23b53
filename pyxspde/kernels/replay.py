"""Part of a finished trace as a function, of arrays or of another trace's tracers."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyxspde.kernels.arrays import Array, ArraySpec
from pyxspde.kernels.derivatives import like
from pyxspde.kernels.graph import IN_TABLE, Graph, Node, live_nodes
from pyxspde.kernels.interpreter import Interpreter
from pyxspde.kernels.tracing import Lowered, Trace, current_trace
from pyxspde.kernels.tracing.layout import plane_sites


class Replay:
    """Computes ``results`` from inputs by name. A scalar input has no entry in ``specs``."""

    def __init__(
        self, trace: Trace, specs: Mapping[str, ArraySpec], results: Sequence[Lowered]
    ) -> None:
        self._graph, self._paths = trace.graph, trace.paths
        self._keeps_arrays = trace.keeps_arrays
        self._specs, self._results = specs, results
        values = [node for result in results for node in result.nodes]
        self._nodes = live_nodes(values)
        self._interpreter = Interpreter(trace.graph, values)

    def __call__(self, inputs: Mapping[str, Array]) -> list[Array]:
        trace = current_trace()
        return self._on_arrays(inputs) if trace is None else self._on_tracers(trace, inputs)

    def _on_arrays(self, inputs: Mapping[str, Array]) -> list[np.ndarray]:
        values = iter(self._interpreter(inputs))
        arrays = []
        for result in self._results:
            spec = result.spec
            array = np.empty(spec.shape(self._paths), complex if spec.is_complex else float)
            sites = plane_sites(spec) if self._keeps_arrays else spec.sites
            planes = array.reshape(-1, *(sites or self._graph.uniform), self._paths)
            for part in (planes.real, planes.imag) if spec.is_complex else (planes,):
                for plane in part:
                    plane[...] = next(values)
            arrays.append(array)
        return arrays

    def _on_tracers(self, trace: Trace, inputs: Mapping[str, Array]) -> list[Array]:
        if self._graph.has_long_axes:
            trace.graph.add_long_axes()
        if not self._keeps_arrays:
            trace.unroll_for(self._specs.values())
        given = {
            name: trace.lower(value, self._specs.get(name), self._keeps_arrays)
            for name, value in inputs.items()
        }
        copies: dict[Node, Any] = {}
        for node in self._nodes:
            if node.op == "input":
                name, component, part = node.attr
                copies[node] = (given[name].re, given[name].im)[part][component]
            else:
                copies[node] = self._copy(trace.graph, node, [copies[arg] for arg in node.args])
        copies[self._graph.zero] = trace.graph.zero
        return [
            trace.from_nodes(Lowered(x.spec, [copies[n] for n in x.re], [copies[n] for n in x.im]))
            for x in self._results
        ]

    def _copy(self, graph: Graph, node: Node, args: list[Any]) -> Any:
        own, attr = self._graph, node.attr
        if node.op == "const":
            return graph.const(attr)
        if node.op == "scalar":
            return graph.scalar(own.scalars[attr], own.scalar_tags[attr])
        if node.op == "table":
            return graph.table(own.tables[attr])
        if node.op in IN_TABLE:
            return graph.lookup(own.tables[attr], args[0], node.op)
        if node.op == "mode_filter":
            attr = (attr[0], graph.multiplier_slot(own.multipliers[attr[1]]), attr[2])
        return like(graph, node, args, attr)
