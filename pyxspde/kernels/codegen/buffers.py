"""Gives each stored node a place in memory, and reuses a place once its node is dead."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from pyxspde.kernels.codegen.rewriting import same_shape
from pyxspde.kernels.codegen.schedule import Pass, Schedule, copy_of
from pyxspde.kernels.graph import Graph, Node

# Doubles in a cache line, and in a page.
LINE, PAGE = 8, 512
_NEVER = (math.inf, False)


class Place(NamedTuple):
    """A location in memory: ``offset`` doubles after the routine's pointer named ``space``."""

    space: str
    offset: int


def padded(size: int) -> int:
    """Round up to whole cache lines. Planes a whole number of pages apart evict one another."""
    size = -(-size // LINE) * LINE
    return size + 3 * LINE if size and size % PAGE == 0 else size


class Buffers:
    """The places of a schedule's nodes.

    Attributes:
        passes: The schedule's passes, then loops that move any result made elsewhere to its target.
        size: Doubles of the space "work" that are used.
    """

    def __init__(
        self,
        graph: Graph,
        schedule: Schedule,
        inputs: dict[Node, Place],
        targets: Sequence[Place],
        lanes: int,
    ) -> None:
        self.places = dict(inputs)
        self.passes = list(schedule.passes)
        self.size = 0
        self._lanes = lanes
        self._targets = dict(zip(schedule.values, targets, strict=True))
        self._only_in_work = {
            node
            for pass_ in self.passes
            if pass_.kind == "matrix"
            for node in (*pass_.reads, *pass_.writes)
        }
        self._free: dict[int, list[Place]] = defaultdict(list)

        # A node ends at (pass, False) if that pass may write over it, else at (pass, True).
        self._ends: dict[Node, tuple[float, bool]] = {}
        # A target may hold other nodes until the pass that writes its result.
        self._deadlines: dict[Place, float] = {}
        for n, pass_ in enumerate(self.passes):
            self._ends |= {node: (n, not in_step) for node, in_step in pass_.reads.items()}
            for node in pass_.writes:
                self._ends[node] = (n, True)
                if node in self._targets:
                    # A transform can write only over the same part of its own operand.
                    self._deadlines[self._targets[node]] = n - (pass_.kind == "transform") / 2
        self._ends |= dict.fromkeys(schedule.values, _NEVER)

        taken = {place for node, place in inputs.items() if node in self._ends}
        for node, place in self._targets.items():
            if place not in taken:
                self._free[self._size(node)].append(place)
        for n, pass_ in enumerate(schedule.passes):
            self._place_writes(n, pass_)
        self._move_stragglers(graph)

    def _size(self, node: Node) -> int:
        return math.prod(node.sites) * (self._lanes if node.per_path else 1)

    def _is_reusable(self, place: Place) -> bool:
        return place.space == "work" or place in self._deadlines

    def _place_writes(self, n: int, pass_: Pass) -> None:
        dying = {
            self.places[node]: node
            for node in pass_.reads
            if self._ends[node][0] == n and node in self.places
            if self._is_reusable(self.places[node])
        }
        # Results go first, so that nothing else takes their targets.
        for node in sorted(pass_.writes, key=lambda node: node not in self._targets):
            overwritable = [
                place
                for place, old in dying.items()
                if pass_.reads[old] and same_shape(old, node)
                if pass_.kind == "loop" or old is _operand(pass_, node)
            ]
            place = self.places[node] = self._choose(node, overwritable)
            dying.pop(place, None)
        unread = {self.places[node]: node for node in pass_.writes if self._ends[node][0] == n}
        for place, node in (dying | unread).items():
            self._free[self._size(node)].append(place)

    def _choose(self, node: Node, overwritable: list[Place]) -> Place:
        """Return the node's target, else a place just read, else the one freed last."""
        free = self._free[self._size(node)]
        target, is_confined = self._targets.get(node), node in self._only_in_work
        if target and not is_confined and (target in overwritable or target in free):
            place = target
        else:
            end = _NEVER if is_confined else self._ends[node]
            fitting = (
                place
                for place in (*overwritable, *reversed(free))
                if place.space == "work" or end <= (self._deadlines[place], False)
            )
            place = next(fitting, Place("work", self.size))
        if place in free:
            free.remove(place)
        elif place == ("work", self.size):
            self.size += padded(self._size(node))
        return place

    def _move_stragglers(self, graph: Graph) -> None:
        moves: dict[tuple[int, ...], list[Node]] = defaultdict(list)
        for node, target in self._targets.items():
            if self.places[node] != target:
                moved = copy_of(graph, node, node.sites, True, tag=-2)
                self.places[moved] = target
                moves[node.sites].append(moved)
        for nodes in moves.values():
            self.passes.append(Pass("loop", nodes, {x.args[0]: True for x in nodes}, nodes))


def _operand(pass_: Pass, part: Node) -> Node | None:
    """Return the operand of a transform that has the same number as one of its results."""
    args = pass_.nodes[0].args
    return args[part.attr] if pass_.kind == "transform" and part.attr < len(args) else None
