"""Tables whose index is traced."""

from typing import Any

import numpy as np

from pyxspde.kernels.tracing.operands import widest
from pyxspde.kernels.tracing.tracer import Tracer, map_nodes


def looked_up(table: np.ndarray, index: Tracer) -> Any:
    """Return the elements of a vector. The index is truncated, and held within the vector."""
    graph, dtype, nodes = index.graph, widest(table.dtype), index.parts()[0]
    parts = []
    for values in (table.real, table.imag) if dtype.kind == "c" else (table,):
        slot = graph.lookup(values, nodes.flat[0]).attr if values.any() else None

        def element(node: Any, slot: Any = slot) -> Any:
            if slot is None:
                return graph.zero
            return graph.node("lookup", (node,), slot, node.sites, node.per_path)

        parts.append(map_nodes(element, nodes))
    if dtype.kind == "b":
        parts = [map_nodes(graph.as_bool, parts[0])]
    return Tracer(index.trace, parts, index.layout, dtype)
