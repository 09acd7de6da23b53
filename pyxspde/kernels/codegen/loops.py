"""Emits one fused pointwise loop."""

import contextlib
import math

from pyxspde.kernels import jit
from pyxspde.kernels.codegen import threads
from pyxspde.kernels.codegen.frame import CallFrame, is_number
from pyxspde.kernels.codegen.indexing import Access, contiguous_span, plan_accesses
from pyxspde.kernels.codegen.row_passes import doubles
from pyxspde.kernels.codegen.schedule import Pass, source_of
from pyxspde.kernels.graph import Node
from pyxspde.kernels.ir import Operand, Value
from pyxspde.kernels.maths import LONG_OPERATIONS

# Sites of the last axis in one piece of work for a thread.
_BLOCK = 2048
# Longer loops would run out of registers with several vectors side by side.
_LONGEST_ABREAST = 100


def emit_loop(frame: CallFrame, pass_: Pass) -> None:
    """Emit a loop over sites: with paths across the lanes, or else with sites across them."""
    loop, f = _PointwiseLoop(frame, pass_), frame.f
    if not loop.lengths:
        with f.loop(*threads.share(frame.member, 1)) if frame.member else contextlib.nullcontext():
            loop.body(loop.starts([]), [f.constant("i64", 0)], loop.lanes)
        return

    *outer, length = loop.lengths
    if loop.lanes > 1:
        span, width, stride, anchor = range(length), loop.lanes, 1, None
    else:
        span = contiguous_span(length, loop.accesses.values())
        width = stride = _quickest_width(len(span))
        anchor = span.start
    abreast = max(1, _registers_abreast(pass_) * jit.vector_width() // width)
    while abreast > 1 and abreast * stride > len(span):
        abreast //= 2
    vectors = span[: len(span) - len(span) % stride]
    bundles = span[: len(span) - len(span) % (stride * abreast)]
    blocks = max(1, math.ceil(len(bundles) / _BLOCK))

    with f.loop(*threads.share(frame.member, math.prod(outer) * blocks)) as items:
        *indices, block = _unravel(items.index, [*outer, blocks])
        starts = loop.starts(indices)
        if bundles:
            first = block * _BLOCK + bundles.start
            last = f.intrinsic("smin", first + _BLOCK, bundles.stop)
            with f.loop(first, last, stride * abreast) as sites:
                loop.body(starts, [sites.index + n * stride for n in range(abreast)], width, anchor)
        if len(bundles) < len(vectors):
            with f.when(block < 1), f.loop(bundles.stop, vectors.stop, stride) as sites:
                loop.body(starts, [sites.index], width, anchor)
        if len(vectors) < length:
            with f.when(block < 1), f.loop(0, length - len(vectors)) as rest:
                site = f.select(rest.index < vectors.start, rest.index, rest.index + len(vectors))
                loop.body(starts, [site], 1)


def _registers_abreast(pass_: Pass) -> int:
    """Return how many registers of sites should go through a loop's body side by side.

    The CPU overlaps short turns by itself, but not the long chains of elementary functions.
    """
    has_chains = any(node.op in LONG_OPERATIONS for node in pass_.nodes)
    return 4 if has_chains and len(pass_.nodes) <= _LONGEST_ABREAST else 1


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
    def __init__(self, frame: CallFrame, pass_: Pass) -> None:
        self._frame, self._pass = frame, pass_
        inside = set(pass_.nodes)
        operands = dict.fromkeys(x for node in pass_.nodes for x in node.args if x not in inside)
        planes = [*(node for node in operands if not is_number(node)), *pass_.writes]
        self.lanes = frame.lanes if pass_.nodes[0].per_path else 1
        self.lengths, self.accesses = plan_accesses(pass_.nodes[0].sites, planes)
        self._overwritten = {
            frame.places.get(node): node for node in pass_.reads if pass_.reads[node]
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
        self, starts: dict[Node, Value], sites: list[Value], width: int, anchor: int | None = None
    ) -> None:
        """Emit one turn, with ``width`` lanes at each of some sites of the innermost loop.

        With an ``anchor``, the lanes are successive sites, and takes shift as they do there.
        """
        frame, f = self._frame, self._frame.f
        values: dict[Node, Value] = {}

        def address(node: Node, site: Value) -> tuple[Value, int]:
            """Return where a node's lanes are, and how many doubles they are."""
            access, row = self.accesses[node], self._row(node)
            if not access.strides or not access.strides[-1]:
                return starts[node], row
            pick = access.picks[-1]
            if anchor is None:
                site = self._picked(access, -1, site)
                return f.offset(starts[node], site * (access.strides[-1] * row)), row
            return f.offset(starts[node], site + (pick[anchor] - anchor if pick else 0)), width

        def load(node: Node, site: Value) -> Value:
            pointer, count = address(node, site)
            return f.splat(f.load(doubles(count), pointer), width)

        def value(node: Node) -> Value:
            if node not in values:
                if node in starts:
                    loaded = _joined([load(node, site) for site in sites])
                else:
                    loaded = f.splat(frame.number(node), width * len(sites))
                values[node] = f.compare("!=", loaded, 0.0) if node.is_bool else loaded
            return values[node]

        stored = set(self._pass.writes)
        for node in self._pass.nodes:
            result = values[node] = frame.compute(node, [value(arg) for arg in node.args])
            if node in stored:
                if replaced := self._overwritten.get(frame.places[node]):
                    value(replaced)
                if not result.is_float:
                    result = f.select(result, 1.0, 0.0)
                # A result is whole and in order, so the sites of a turn are adjacent in it.
                f.store(result, address(node, sites[0])[0])


def _joined(vectors: list[Value]) -> Value:
    """Lay a power of two of vectors end to end."""
    if len(vectors) == 1:
        return vectors[0]
    half = len(vectors) // 2
    first, second = _joined(vectors[:half]), _joined(vectors[half:])
    return first.function.shuffle(first, second, range(2 * first.lanes))
