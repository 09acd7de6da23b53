"""Tools for simplifying a graph: finding the users of a node, and rebuilding by a rule."""

from collections import defaultdict
from collections.abc import Callable, Sequence

from pyxspde.kernels.graph import Graph, Node, live_nodes

# Given a node and its rebuilt arguments, a rule returns a replacement, or None to keep it.
Rule = Callable[[Node, tuple[Node, ...]], Node | None]


def rebuild(graph: Graph, values: Sequence[Node], rule: Rule) -> list[Node]:
    """Return ``values`` with a rule applied to every node they need, arguments first."""
    rebuilt: dict[Node, Node] = {}
    for node in live_nodes(values):
        args = tuple([rebuilt[arg] for arg in node.args])
        rebuilt[node] = rule(node, args) or with_arguments(graph, node, args)
    return [rebuilt[value] for value in values]


def with_arguments(graph: Graph, node: Node, args: tuple[Node, ...]) -> Node:
    """Return the same operation on other arguments of the same shapes."""
    if args == node.args:
        return node
    return graph.node(node.op, args, node.attr, node.sites, node.per_path)


def users_of(values: Sequence[Node]) -> dict[Node, list[Node | None]]:
    """Return each node's users, once for each use. ``None`` stands for being one of ``values``."""
    users: dict[Node, list[Node | None]] = defaultdict(list)
    for node in live_nodes(values):
        for arg in node.args:
            users[arg].append(node)
    for value in values:
        users[value].append(None)
    return users


def same_shape(first: Node, second: Node) -> bool:
    return first.sites == second.sites and first.per_path == second.per_path
