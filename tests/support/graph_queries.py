"""Questions about a graph that only tests ask."""

from pyxspde.kernels.graph import live_nodes
from pyxspde.kernels.queries import dependents


def structure(values):
    """Return a key that is equal for graphs which differ only in what their slots hold.

    Slot numbers are part of it, so code made for one such graph runs with the other's slots.
    """
    nodes = live_nodes(values)
    place = {node: n for n, node in enumerate(nodes)}
    rows = tuple(
        (node.op, tuple(place[arg] for arg in node.args), node.attr, node.sites, node.per_path)
        for node in nodes
    )
    return rows, tuple(place[value] for value in values)


def depends_on(values, sources):
    return bool(dependents(values, sources))
