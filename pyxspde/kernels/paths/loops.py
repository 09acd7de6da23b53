"""Emits one fused pointwise loop."""

import math

from pyxspde.kernels import jit
from pyxspde.kernels.graph import Node
from pyxspde.kernels.ir import Operand, Value, vector
from pyxspde.kernels.paths import team
from pyxspde.kernels.paths.frame import Frame, is_number
from pyxspde.kernels.paths.indexing import Access, contiguous_span, plan_accesses
from pyxspde.kernels.paths.schedule import Task, source_of
from pyxspde.kernels.paths.sweeps import doubles

# Sites of the last axis in one piece of work for a thread.
_BLOCK = 2048


def emit_loop(frame: Frame, task: Task) -> None:
    """Emit a loop over sites: with paths across the lanes, or else with sites across them."""
    loop, f = _PointwiseLoop(frame, task), frame.f
    if not loop.lengths:
        if frame.member is None:
            loop.body(loop.starts([]), None, loop.lanes)
        else:
            with f.loop(*team.share(frame.member, 1)):
                loop.body(loop.starts([]), None, loop.lanes)
        return

    *outer, length = loop.lengths
    if loop.lanes > 1:
        with f.loop(0, math.prod(outer)) as rows:
            starts = loop.starts(_unravel(rows.index, outer))
            with f.loop(0, length) as sites:
                loop.body(starts, sites.index, loop.lanes)
        return

    span = contiguous_span(length, loop.accesses.values())
    width = _quickest_width(len(span))
    span = span[: len(span) - len(span) % width]
    blocks = max(1, math.ceil(len(span) / _BLOCK))
    with f.loop(*team.share(frame.member, math.prod(outer) * blocks)) as items:
        *indices, block = _unravel(items.index, [*outer, blocks])
        starts = loop.starts(indices)
        if span:
            first = block * _BLOCK + span.start
            last = f.intrinsic("smin", first + _BLOCK, span.stop)
            with f.loop(first, last, width) as sites:
                loop.body(starts, sites.index, width, span.start)
        if len(span) < length:
            with f.when(block < 1), f.loop(0, length - len(span)) as rest:
                site = f.select(rest.index < span.start, rest.index, rest.index + len(span))
                loop.body(starts, site, 1)


def _quickest_width(length: int) -> int:
    """Return the vector length that leaves a short row with the fewest turns, scalar ones too."""
    width = jit.vector_width()
    half = max(2, width // 2)
    return width if 1.5 * (length // width) + length % width <= sum(divmod(length, half)) else half


def _unravel(index: Value, lengths: list[int]) -> list[Value]:
    indices = []
    for length in lengths[:0:-1]:
        indices.append(index % length)
        index = index // length
    return [index, *reversed(indices)] if lengths else []


class _PointwiseLoop:
    def __init__(self, frame: Frame, task: Task) -> None:
        self._frame, self._task = frame, task
        inside = set(task.nodes)
        operands = dict.fromkeys(x for node in task.nodes for x in node.args if x not in inside)
        planes = [*(node for node in operands if not is_number(node)), *task.writes]
        self.lanes = frame.lanes if task.nodes[0].per_path else 1
        self.lengths, self.accesses = plan_accesses(task.nodes[0].sites, planes)
        self._overwritten = {
            frame.places.get(node): node for node in task.reads if task.reads[node]
        }

    def _row(self, node: Node) -> int:
        """Doubles for each site."""
        return self.lanes if node.per_path else 1

    def _picked(self, access: Access, axis: int, index: Value) -> Value:
        pick = access.picks[axis]
        if pick is None:
            return index
        return self._frame.f.load("i64", self._frame.indices(pick), index)

    def starts(self, indices: list[Value]) -> dict[Node, Value]:
        """Emit the address at which each operand and result starts the innermost loop."""
        frame, starts = self._frame, {}
        for node, access in self.accesses.items():
            site: Operand = access.start
            for axis, index in enumerate(indices):
                if access.strides[axis]:
                    site = self._picked(access, axis, index) * access.strides[axis] + site
            starts[node] = frame.f.offset(frame.plane(source_of(node)), site * self._row(node))
        return starts

    def body(
        self, starts: dict[Node, Value], index: Value | None, width: int, anchor: int | None = None
    ) -> None:
        """Emit one turn. With an ``anchor``, lanes are sites, and takes shift as they do there."""
        frame, f = self._frame, self._frame.f
        values: dict[Node, Value] = {}

        def address(node: Node) -> tuple[Value, int]:
            """Return where a node's lanes are, and how many doubles they are."""
            access, row = self.accesses[node], self._row(node)
            if index is None or not access.strides[-1]:
                return starts[node], row
            pick = access.picks[-1]
            if anchor is None:
                site = self._picked(access, -1, index)
                return f.offset(starts[node], site * (access.strides[-1] * row)), row
            return f.offset(starts[node], index + (pick[anchor] - anchor if pick else 0)), width

        def value(node: Node) -> Value:
            if node not in values:
                if node in starts:
                    pointer, count = address(node)
                    loaded = f.load(doubles(count), pointer)
                else:
                    loaded = frame.number(node)
                loaded = f.splat(loaded, width)
                values[node] = f.compare("!=", loaded, 0.0) if node.is_bool else loaded
            return values[node]

        stored = set(self._task.writes)
        for node in self._task.nodes:
            result = values[node] = frame.compute(node, [value(arg) for arg in node.args])
            if node in stored:
                if replaced := self._overwritten.get(frame.places[node]):
                    value(replaced)
                if result.type == vector("i1", width):
                    result = f.select(result, 1.0, 0.0)
                f.store(result, address(node)[0])
