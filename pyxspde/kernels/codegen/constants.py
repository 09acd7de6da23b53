"""Computes once, before the run, whatever depends on no input."""

from collections.abc import Sequence

import numpy as np

from pyxspde.kernels.codegen.rewriting import rebuild, users_of
from pyxspde.kernels.graph import Graph, Node, live_nodes
from pyxspde.kernels.interpreter import Interpreter


def fold_constants(graph: Graph, values: Sequence[Node]) -> list[Node]:
    """Replace each largest expression of constants by a slot of its own."""
    fixed: set[Node | None] = set()
    for node in live_nodes(values):
        if node.op != "input" and fixed.issuperset(node.args):
            fixed.add(node)
    largest = [
        node
        for node, users in users_of(values).items()
        if node in fixed and node.args and not fixed.issuperset(users)
    ]
    if not largest:
        return list(values)
    results = Interpreter(graph, largest)({})
    leaves = {node: _leaf(graph, node, x) for node, x in zip(largest, results, strict=True)}
    return rebuild(graph, values, lambda node, _: leaves.get(node))


def _leaf(graph: Graph, node: Node, value: np.ndarray) -> Node:
    if node.sites == graph.uniform:
        leaf = graph.scalar(float(value.item()), tag=("folded", node.id))
    else:
        graph.tables.append(np.broadcast_to(value, (*node.sites, 1))[..., 0].astype(float))
        leaf = graph.node("table", (), len(graph.tables) - 1, node.sites, False)
    # A truth value is kept as 0 or 1, as it is in every plane.
    leaf.is_bool = node.is_bool
    return leaf
