"""Merges successive mode filters, such as propagators, by multiplying their multipliers."""

from collections.abc import Sequence

import attrs
import numpy as np

from pyxspde.kernels.codegen.rewriting import rebuild, users_of, with_arguments
from pyxspde.kernels.graph import Graph, Node


@attrs.frozen
class Slots:
    """Stands for the multiplier slot of a filter whose input may be in the carried form."""

    plain: int
    carried: int


def _new_multiplier(graph: Graph, multiplier: np.ndarray) -> int:
    graph.multipliers.append(multiplier)
    return len(graph.multipliers) - 1


def _product(graph: Graph, first: Node, second: Node) -> int:
    multipliers = graph.multipliers
    return _new_multiplier(graph, multipliers[first.attr[1]] * multipliers[second.attr[1]])


def _filter_behind(parts: Sequence[Node]) -> Node | None:
    """Return the filter whose whole result these nodes are."""
    whole = parts[0].args[0] if parts[0].op == "part" else None
    if whole is None or whole.op != "mode_filter" or len(whole.args) != len(parts):
        return None
    matches = all(part.args == (whole,) and part.attr == n for n, part in enumerate(parts))
    return whole if matches and all(part.op == "part" for part in parts) else None


def _composes(first: Node, second: Node) -> bool:
    return first.attr[0] == second.attr[0] and first.sites == second.sites


def _within_dirichlet_ends(graph: Graph, condition: Node, whole: Node) -> bool:
    """Say whether a condition is a table that holds only at a filter's Dirichlet ends."""
    if condition.op != "table" or tuple(map(max, condition.sites, whole.sites)) != whole.sites:
        return False
    free = tuple(
        slice(1 if basis[0] == "D" else 0, -1 if basis[-1] == "D" else None)
        for basis in whole.attr[0]
    )
    return not np.broadcast_to(graph.tables[condition.attr], whole.sites)[free].any()


def drop_end_values(graph: Graph, values: Sequence[Node]) -> list[Node]:
    """Remove Dirichlet values that a filter would ignore, and zeros that it has already set."""

    def without_ends(arg: Node, whole: Node) -> Node:
        while arg.op == "select" and _within_dirichlet_ends(graph, arg.args[0], whole):
            arg = arg.args[2]
        return arg

    def rule(node: Node, args: tuple[Node, ...]) -> Node | None:
        if node.op == "mode_filter":
            return with_arguments(graph, node, tuple(without_ends(arg, node) for arg in args))
        if node.op == "select" and args[1] is graph.zero and args[2].op == "part":
            (whole,) = args[2].args
            if whole.op == "mode_filter" and _within_dirichlet_ends(graph, args[0], whole):
                return args[2]
        return None

    return rebuild(graph, values, rule)


def merge_filters(graph: Graph, values: Sequence[Node]) -> list[Node]:
    """Turn G(F(x)) into (G F)(x). That never costs a transform, and saves one if F(x) dies."""

    def rule(node: Node, args: tuple[Node, ...]) -> Node | None:
        inner = _filter_behind(args) if node.op == "mode_filter" else None
        if inner is None or not _composes(inner, node):
            return None
        attr = (node.attr[0], _product(graph, inner, node), inner.attr[2] and node.attr[2])
        return graph.node(node.op, inner.args, attr, node.sites, node.per_path)

    return rebuild(graph, values, rule)


def carry_filters(
    graph: Graph, before: Sequence[Node], after: Sequence[Node], fields: Sequence[Sequence[int]]
) -> tuple[list[Node], list[Node]] | None:
    """Merge the filter G that ends a step with the filters F that begin the next.

    The state is then carried as b, where a = G(b). A step applies F G to it, or F alone if the
    state is still plain.

    Args:
        before: The inputs that are the planes of the state.
        after: Their values a step later.
        fields: For each component, the numbers of its one or two planes.

    Returns:
        The carried state a step later, and the plain state in terms of a carried ``before``;
        or ``None`` if nothing is gained.
    """
    users = users_of(after)
    ending = {}
    for field in fields:
        parts = [after[n] for n in field]
        last = _filter_behind(parts)
        if last and last.sites == before[field[0]].sites and all(users[x] == [None] for x in parts):
            ending[last] = field

    carried, plain = list(after), list(before)
    merged: dict[Node, Slots] = {}
    for last, field in ending.items():
        inputs = tuple(before[n] for n in field)
        readers = dict.fromkeys(user for node in inputs for user in users[node])
        starting = [
            node
            for node in readers
            if node and node.op == "mode_filter" and node.args == inputs and node not in ending
            if _composes(last, node)
        ]
        if not starting or len(starting) < len(readers):
            continue
        merged |= {node: Slots(node.attr[1], _product(graph, last, node)) for node in starting}
        parts = graph.transform(last.op, inputs, last.attr, dict(enumerate(last.sites)))
        for n, arg, part in zip(field, last.args, parts, strict=False):
            carried[n], plain[n] = arg, part
    if not merged:
        return None

    def rule(node: Node, args: tuple[Node, ...]) -> Node | None:
        if node not in merged:
            return None
        attr = (node.attr[0], merged[node], node.attr[2])
        return graph.node(node.op, args, attr, node.sites, node.per_path)

    return rebuild(graph, carried, rule), plain
