"""What a graph's structure proves about it. A false answer means only "not proven"."""

from collections.abc import Iterable, Sequence

from pyxspde.kernels.graph import NON_LOCAL, Node, live_nodes

_LINEAR = {"add", "subtract", "negative", "take", "gather", "product"}
_LINEAR |= {"fourier", "mode_filter", "part"}


def dependents(values: Sequence[Node], sources: Iterable[Node]) -> set[Node]:
    """Return the nodes, among those that ``values`` need, which are or use a source."""
    sources, found = set(sources), set()
    for node in live_nodes(values):
        if node in sources or any(arg in found for arg in node.args):
            found.add(node)
    return found


def is_pointwise(values: Sequence[Node], sources: Iterable[Node]) -> bool:
    """Say whether the values at a site use the sources at that site only."""
    return not any(node.op in NON_LOCAL for node in dependents(values, sources))


def is_affine(values: Sequence[Node], sources: Iterable[Node]) -> bool:
    """Say whether the values are linear in some inputs taken together, but for a constant."""
    varying = dependents(values, sources)
    return all(_keeps_affine(node, [arg in varying for arg in node.args]) for node in varying)


def _keeps_affine(node: Node, varies: list[bool]) -> bool:
    if node.op == "multiply":
        return not all(varies)
    if node.op == "divide":
        return not varies[1]
    if node.op == "select":
        return not varies[0]
    if node.op == "reduce":
        return node.attr[0] == "sum"
    return node.op in _LINEAR or not node.args
