"""Emits one fused pointwise loop."""

import contextlib
import itertools
import math

from pyxspde.kernels import jit
from pyxspde.kernels.codegen import threads
from pyxspde.kernels.codegen.frame import CallFrame, is_number
from pyxspde.kernels.codegen.indexing import Access, contiguous_span, plan_accesses, shift_of
from pyxspde.kernels.codegen.row_passes import COMBINE, doubles
from pyxspde.kernels.codegen.schedule import Pass, source_of
from pyxspde.kernels.codegen.tables import joined
from pyxspde.kernels.graph import Node
from pyxspde.kernels.ir import Operand, Value, mangled, vector
from pyxspde.kernels.maths import LONG_OPERATIONS, apply

# Sites of the last axis in one piece of work for a thread.
_BLOCK = 2048
# Longer loops would run out of registers with several vectors side by side.
_LONGEST_ABREAST = 100
# Masks slow a row by less than taking this share of its sites one by one would.
_MOST_SINGLE_SITES = 1 / 32
# What leaves the first term of a reduction as it is.
_NEUTRAL = {"sum": -0.0, "max": -math.inf, "min": math.inf}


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
        if length - len(span) > _MOST_SINGLE_SITES * length and loop.can_mask():
            _emit_masked(frame, loop)
            return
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
    loop.store_reductions()


def _emit_masked(frame: CallFrame, loop: "_PointwiseLoop") -> None:
    """Emit a loop whose shifted operands leave much of each row with no whole vectors."""
    f, width, (*outer, length) = frame.f, jit.vector_width(), loop.lengths
    blocks = math.ceil(length / _BLOCK)
    with f.loop(*threads.share(frame.member, math.prod(outer) * blocks)) as items:
        *indices, block = _unravel(items.index, [*outer, blocks])
        starts, first = loop.starts(indices), block * _BLOCK
        with f.loop(first, f.intrinsic("smin", first + _BLOCK, length), width) as sites:
            loop.body(starts, [sites.index], width, is_masked=True)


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
        written = [node for node in pass_.writes if node in inside]
        planes = [*(node for node in operands if not is_number(node)), *written]
        self.lanes = frame.lanes if pass_.nodes[0].per_path else 1
        self.lengths, self.accesses = plan_accesses(pass_.nodes[0].sites, planes)
        self._overwritten = {
            frame.places.get(node): node for node in pass_.reads if pass_.reads[node]
        }
        # The reductions so far, by their operand.
        self._totals: dict[Node, list[tuple[Node, Value]]] = {}
        for node in pass_.writes:
            if node not in inside:
                slot = frame.f.stack(doubles(self.lanes))
                frame.f.store(frame.f.constant(doubles(self.lanes), _NEUTRAL[node.attr[0]]), slot)
                self._totals.setdefault(node.args[0], []).append((node, slot))
        self._shifts: dict[Node, int | None] = {}
        # A masked loop has one body, so its operands can share these.
        self._masks: dict[tuple[int, int], Value] = {}

    def store_reductions(self) -> None:
        f = self._frame.f
        for node, slot in itertools.chain(*self._totals.values()):
            f.store(f.load(doubles(self.lanes), slot), self._frame.plane(node))

    def can_mask(self) -> bool:
        """Say whether the CPU has masks, and each operand is at most shifted along the rows."""
        self._shifts = {node: shift_of(access) for node, access in self.accesses.items()}
        return jit.current_target().has("avx") and None not in self._shifts.values()

    def _are_between(self, site: Value, start: int, stop: int) -> Value:
        """Return which of the lanes from a site on lie in a range of sites."""
        if (start, stop) not in self._masks:
            f, width = self._frame.f, jit.vector_width()
            places = f.splat(site, width) + f.constant(vector("i64", width), list(range(width)))
            mask = places < stop
            self._masks[start, stop] = mask & (places >= start) if start else mask
        return self._masks[start, stop]

    def _masked_load(self, node: Node, row: Value, site: Value) -> Value:
        """Load successive sites. Beyond its end, a shifted operand repeats its last value."""
        f, kind, shift = self._frame.f, doubles(jit.vector_width()), self._shifts[node]
        pick, length = self.accesses[node].picks[-1], self.lengths[-1]
        assert shift is not None
        if pick is None:
            mask, beyond = self._are_between(site, 0, length), f.constant(kind, 0.0)
        else:
            start, stop = pick[0] - shift, pick[-1] - shift + 1
            mask = self._are_between(site, start, stop)
            beyond = f.splat(f.load("double", row, pick[0 if start > 0 else -1]), mask.lanes)
        name, alignment = f"llvm.masked.load.{mangled(kind)}.p0", f.constant("i32", 8)
        return f.call(kind, name, f.offset(row, site + shift), alignment, mask, beyond)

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
        self,
        starts: dict[Node, Value],
        sites: list[Value],
        width: int,
        anchor: int | None = None,
        is_masked: bool = False,
    ) -> None:
        """Emit one turn, with ``width`` lanes at each of some sites of the innermost loop.

        With an ``anchor``, the lanes are successive sites, and takes shift as they do there.
        They are successive too if ``is_masked``, and may then pass the end of the row.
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
            if is_masked and self.accesses[node].strides[-1]:
                return self._masked_load(node, starts[node], site)
            pointer, count = address(node, site)
            return f.splat(f.load(doubles(count), pointer), width)

        def value(node: Node) -> Value:
            if node not in values:
                if node in starts:
                    loaded = joined([load(node, site) for site in sites])
                else:
                    loaded = f.splat(frame.number(node), width * len(sites))
                values[node] = f.compare("!=", loaded, 0.0) if node.is_bool else loaded
            return values[node]

        stored = set(self._pass.writes)
        for node in self._pass.nodes:
            result = values[node] = frame.compute(node, [value(arg) for arg in node.args])
            for reduction, slot in self._totals.get(node, ()):
                total = f.load(doubles(width), slot)
                for first in range(0, result.lanes, width):
                    term = f.shuffle(result, result, range(first, first + width))
                    total = apply(COMBINE[reduction.attr[0]], total, term)
                f.store(total, slot)
            if node in stored:
                if replaced := self._overwritten.get(frame.places[node]):
                    value(replaced)
                if not result.is_float:
                    result = f.select(result, 1.0, 0.0)
                # A result is whole and in order, so the sites of a turn are adjacent in it.
                mask = self._are_between(sites[0], 0, self.lengths[-1]) if is_masked else None
                f.store(result, address(node, sites[0])[0], mask=mask)
