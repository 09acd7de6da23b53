"""Cuts a routine into phases, each of which all tiles must finish before any goes on.

A phase ends where paths meet: in a sum, maximum or minimum over them, or in a call-out. What a
later phase needs is *held* in each tile's own memory. The *totals* lie in memory that all share.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import attrs

from pyxspde.kernels.call_outs import CallOut
from pyxspde.kernels.codegen.rewriting import with_arguments
from pyxspde.kernels.codegen.routines import Plane, Routine
from pyxspde.kernels.graph import Node, Sites, live_nodes
from pyxspde.kernels.nodes import ACROSS_PATHS


class Total(NamedTuple):
    """A "sum", "max" or "min" of ``rows`` rows. A tile leaves its ``terms`` in the totals too."""

    kind: str
    terms: int
    result: int
    rows: int


class HeldCall(NamedTuple):
    """A call-out, and the held rows of its arguments and results."""

    call: CallOut
    arguments: slice
    results: slice


@attrs.frozen
class Phase:
    """A routine for each tile, and what is then found over all of them."""

    routine: Routine
    totals: list[Total]
    calls: list[HeldCall]


@attrs.frozen
class Phases:
    """The phases of a routine, and the rows of memory that they need."""

    phases: list[Phase]
    held_rows: int
    total_rows: int


class _Rows:
    """Hands out rows of memory. Those that were given back come first, as they are in the cache."""

    def __init__(self) -> None:
        self.count = 0
        self._free: dict[int, list[int]] = defaultdict(list)

    def take(self, rows: int) -> int:
        if self._free[rows]:
            return self._free[rows].pop()
        return self.take_new(rows)

    def take_new(self, rows: int) -> int:
        self.count += rows
        return self.count - rows

    def give_back(self, first: int, rows: int) -> None:
        self._free[rows].append(first)


def split(routine: Routine) -> Phases:
    """Return a routine's phases. Only the last writes its results, so all can read the state."""
    return _Splitter(routine).split()


class _Splitter:
    def __init__(self, routine: Routine) -> None:
        self._routine, self._graph = routine, routine.graph
        nodes = live_nodes(routine.values)
        # The first phase that can know each node.
        earliest: dict[Node, int] = {}
        # Nodes that are found again by each phase that needs them, as that is cheaper than memory.
        self._repeated: set[Node] = set()
        for node in nodes:
            earliest[node] = max(map(earliest.__getitem__, node.args), default=0)
            earliest[node] += node.op in ACROSS_PATHS
            if self._is_cheap_to_repeat(node):
                self._repeated.add(node)
        self._last = max(earliest.values(), default=0)
        self._meetings: list[list[Node]] = [[] for _ in range(self._last + 1)]
        # Each other node is computed as late as may be, which leaves the least to hold.
        self._phase = phase = dict.fromkeys(nodes, self._last)
        for node in reversed(nodes):
            if node.op in ACROSS_PATHS:
                phase[node] = earliest[node] - 1
                self._meetings[phase[node]].insert(0, node)
            for arg in node.args:
                phase[arg] = min(phase[arg], phase[node])
        phase |= {node: phase[node.args[0]] for node in nodes if node.op == "part"}
        self._held, self._totals = _Rows(), _Rows()
        self._parts = [node for node in nodes if _is_returned(node)]
        self._places: dict[Node, Plane] = {}

    def _is_cheap_to_repeat(self, node: Node) -> bool:
        if not node.per_path or node.op in ("input", "take"):
            return True
        varying = [arg for arg in node.args if arg.per_path]
        is_scaling = node.op in ("multiply", "negative") and len(varying) == 1
        return is_scaling and (varying[0].op in ("input", "over_paths"))

    def split(self) -> Phases:
        # From the last phase back: what each must leave for later ones, and who reads that last.
        leaves: list[list[Node]] = [[] for _ in self._meetings]
        last_reader: dict[Node, int] = {}
        for n in reversed(range(self._last + 1)):
            wanted = [arg for node in self._meetings[n] for arg in node.args] + leaves[n]
            for node in self._needs(n, wanted if n < self._last else self._routine.values)[1]:
                if node not in last_reader and node.op != "over_paths" and not _is_returned(node):
                    last_reader[node] = n
                    leaves[self._phase[node]].append(node)
        phases = []
        for n, own in enumerate(leaves):
            for node in (node for node, reader in last_reader.items() if reader == n):
                self._held.give_back(self._places[node].row, _rows(node.sites))
            phases.append(self._make(n, own))
        return Phases(phases, self._held.count, self._totals.count)

    def _needs(self, n: int, values: list[Node]) -> tuple[list[Node], list[Node]]:
        """Return the nodes that a phase computes for some values, and those that it loads."""
        computed, loaded, pending = set(), set(), list(values)
        while pending:
            node = pending.pop()
            if self._phase[node] < n and node not in self._repeated:
                loaded.add(node)
            elif node not in computed:
                computed.add(node)
                pending += node.args
        return sorted(computed, key=_id), sorted(loaded, key=_id)

    def _make(self, n: int, leaves: list[Node]) -> Phase:
        if n == self._last:
            return Phase(self._routine_for(n, self._routine.values, None), [], [])
        values, targets, totals, calls = list(leaves), [], [], []
        for node in leaves:
            self._places[node] = Plane("held", self._held.take(_rows(node.sites)), node.sites)
            targets.append(self._places[node])
        for node in self._meetings[n]:
            values += node.args
            if node.op == "call_out":
                calls.append(self._place_call(node, targets))
            else:
                totals.append(self._place_total(node, targets))
        return Phase(self._routine_for(n, values, targets), totals, calls)

    def _place_total(self, node: Node, targets: list[Plane]) -> Total:
        rows = _rows(node.sites)
        total = Total(node.attr[0], self._totals.take(rows), self._totals.take(rows), rows)
        self._places[node] = Plane("totals", total.result, node.sites)
        targets.append(Plane("totals", total.terms, node.sites))
        return total

    def _place_call(self, node: Node, targets: list[Plane]) -> HeldCall:
        def planes(all_sites: Sequence[Sites]) -> list[Plane]:
            uniform = self._graph.uniform
            return [Plane("held", self._held.take_new(_rows(s)), s or uniform) for s in all_sites]

        first = self._held.count
        targets += planes(node.attr.arguments)
        middle, results = self._held.count, planes(node.attr.results)
        self._places |= {part: results[part.attr] for part in self._parts if part.args[0] is node}
        return HeldCall(node.attr, slice(first, middle), slice(middle, self._held.count))

    def _routine_for(self, n: int, values: list[Node], targets: list[Plane] | None) -> Routine:
        graph, (computed, loaded) = self._graph, self._needs(n, values)
        own, stored = {}, {}
        for node in loaded:
            source = graph.input("earlier phase", node.id, 0, node.sites)
            stored[source] = self._places[node]
            own[node] = graph.as_bool(source) if node.is_bool else source
        for node in computed:
            own[node] = with_arguments(graph, node, tuple(own[arg] for arg in node.args))
        results = [graph.as_float(own[node]) for node in values]
        return attrs.evolve(self._routine, values=results, stored=stored, targets=targets)


def _is_returned(node: Node) -> bool:
    return node.op == "part" and node.args[0].op == "call_out"


def _rows(sites: Sites) -> int:
    return math.prod(sites)


def _id(node: Node) -> int:
    return node.id
