"""The order of operations within a loop, which LLVM largely keeps."""

import heapq
from collections import defaultdict
from collections.abc import Sequence

from pyxspde.kernels.graph import Node

# Operations that a CPU can start while one is under way.
_DISTANCE = 6


def interleave(nodes: Sequence[Node]) -> list[Node]:
    """Reorder nodes so that, where possible, several others lie between one and its users.

    A depth-first order needs few registers, but each operation waits for the one before. This
    departs from the given order only as far as is needed to fill those waits.
    """
    rank = {node: n for n, node in enumerate(nodes)}
    users: dict[Node, list[Node]] = defaultdict(list)
    missing = dict.fromkeys(nodes, 0)
    for node in nodes:
        for arg in node.args:
            if arg in rank:
                users[arg].append(node)
                missing[node] += 1

    ready = [rank[node] for node in nodes if not missing[node]]
    # Nodes whose last operand is under way, with the position from which they need not wait.
    waiting: list[tuple[int, int]] = []
    order: list[Node] = []
    while ready or waiting:
        while waiting and (not ready or waiting[0][0] <= len(order)):
            heapq.heappush(ready, heapq.heappop(waiting)[1])
        order.append(nodes[heapq.heappop(ready)])
        for user in users[order[-1]]:
            missing[user] -= 1
            if not missing[user]:
                heapq.heappush(waiting, (len(order) + _DISTANCE, rank[user]))
    return order
