"""The state of code generation: the kernel being written, and the function being emitted."""

import functools
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from pyxspde.kernels.codegen.buffers import Place
from pyxspde.kernels.codegen.constant_pool import ConstantPool
from pyxspde.kernels.codegen.tables import KnotSearch, as_rows, emit_rows, search_data
from pyxspde.kernels.codegen.tiling import Tiling
from pyxspde.kernels.graph import Graph, Node
from pyxspde.kernels.ir import Function, Module, Value
from pyxspde.kernels.maths import apply

# Every routine takes these pointers, then the time, then whether the state is in its plain form.
POINTERS = ("state", "noise", "out", "work", "pool", "member", "held", "totals")
SIGNATURE = ("ptr",) * len(POINTERS) + ("double", "i64")
# Longer tables are beyond the cache, and are not worth a copy in rows.
_LONGEST_COPIED = 1 << 20


@attrs.define
class Build:
    """What all the functions of one kernel share while they are emitted.

    Attributes:
        routines: For each routine's name, its function and the start of its section of the pool.
        work: Doubles that the greediest routine needs for its own planes.
        shared: Doubles of scratch that transforms need between them all.
        private: Doubles of scratch that transforms need for each thread.
    """

    tiling: Tiling
    module: Module = attrs.Factory(Module)
    pool: ConstantPool = attrs.Factory(ConstantPool)
    routines: dict[str, tuple[str, int]] = attrs.Factory(dict)
    work: int = 0
    shared: int = 0
    private: int = 0
    _names: dict[str, str] = attrs.Factory(dict)

    def name_of(self, f: Function) -> str:
        """Return the name to call a finished function by, and drop it if an earlier one is equal.

        The fine and the coarse step usually differ only in their numbers.
        """
        name = self._names.setdefault(str(f).replace(f"@{f.name}(", "", 1), f.name)
        if name != f.name:
            del self.module.functions[f.name]
        return name


def is_number(node: Node) -> bool:
    """Say whether a node is a constant or the time, and so has no plane."""
    return node.op in ("const", "scalar") or (node.op == "input" and not node.per_path)


class CallFrame:
    """One function of a routine. Unless ``inlines_maths``, elementary functions are called."""

    def __init__(
        self,
        build: Build,
        f: Function,
        graph: Graph,
        places: Mapping[Node, Place],
        inlines_maths: bool,
    ) -> None:
        self.build, self.f, self.graph, self.places = build, f, graph, places
        self.lanes = build.tiling.lanes
        self.pointers = dict(zip(POINTERS, f.arguments, strict=False))
        self.time, self.plain = f.arguments[len(POINTERS) :]
        self.member = self.pointers["member"] if build.tiling.shares_loops else None
        self._inlines_maths = inlines_maths
        # What has been emitted: by index and table, a look-up; by index and length, a search.
        self._columns: dict[tuple[Value, int], Value] = {}
        self._searches: dict[tuple[Value, int], KnotSearch] = {}

    def word(self, kind: str, index: Any) -> Value:
        """Load a word of the pool."""
        return self.f.load(kind, self.pointers["pool"], index)

    def number(self, node: Node) -> Value:
        if node.op == "const":
            return self.f.constant("double", float(node.attr))
        if node.op == "input":
            return self.time
        return self.word("double", self.build.pool.number(node, self.graph.scalars[node.attr]))

    def plane(self, node: Node) -> Value:
        """Return the address of a table or a stored node."""
        if node.op == "table":
            return self.word("ptr", self.build.pool.array(node, self.graph.tables[node.attr]))
        space, offset = self.places[node]
        return self.f.offset(self.pointers[space], offset)

    def indices(self, picks: tuple[int, ...]) -> Value:
        """Return the address of some integers."""
        return self.word("ptr", self.build.pool.array(picks, np.array(picks, np.int64)))

    def compute(self, node: Node, args: list[Value]) -> Value:
        """Emit a pointwise operation."""
        if node.op == "copy":
            return args[0]
        if node.op == "lookup":
            return self._looked_up(node, args[0])
        if node.op == "search":
            return self._searched(node, args[0])
        if node.op == "fma":
            x, y, z = args
            return self.f.fma(x if node.attr[0] > 0 else -x, y, z if node.attr[1] > 0 else -z)
        return apply(node.op, *args, inline=self._inlines_maths)

    def _looked_up(self, node: Node, index: Value) -> Value:
        pool, tables = self.build.pool, self.graph.tables
        length = len(tables[node.attr])
        slots = self._slots_by_index[node.args[0], length]
        search = self._searches.get((index, length))
        # The loads of each lane are many instructions, which a large graph cannot afford.
        affords_rows = index.lanes > 1 and self._inlines_maths and length <= _LONGEST_COPIED
        if not (affords_rows and (search or len(slots) > 1)):
            address = self.word("ptr", pool.array(("lookup", node.attr), tables[node.attr]))
            return self.f.gather(address, self._held_within(node, index))
        if (index, node.attr) not in self._columns:
            if (word := pool.find(key := ("rows", *slots))) is None:
                word = pool.array(key, as_rows([tables[slot] for slot in slots]))
            rows = self.word("ptr", word)
            columns = (
                search.rows(rows, len(slots))
                if search
                else emit_rows(rows, self._held_within(node, index), len(slots))
            )
            self._columns |= {(index, slot): x for slot, x in zip(slots, columns, strict=True)}
        return self._columns[index, node.attr]

    def _held_within(self, node: Node, index: Value) -> Value:
        f, length = self.f, len(self.graph.tables[node.attr])
        last = self.word("double", self.build.pool.number(("last index", node.attr), length - 1.0))
        index = f.select(index > 0.0, index, 0.0)
        return f.select(index < last, index, last).cast("fptosi", "i32")

    @functools.cached_property
    def _slots_by_index(self) -> dict[tuple[Node, int], list[int]]:
        """The tables of each length that are read at each index."""
        slots = defaultdict(list)
        for node in self.graph.nodes:
            if node.op == "lookup":
                slots[node.args[0], len(self.graph.tables[node.attr])].append(node.attr)
        return slots

    def _searched(self, node: Node, x: Value) -> Value:
        pool, knots = self.build.pool, self.graph.tables[node.attr]
        keys = [("search", node.attr, n) for n in range(3)]
        if pool.find(keys[0]) is None:
            for key, array in zip(keys, search_data(knots), strict=True):
                pool.array(key, array)
        search = KnotSearch(x, *(self.word("ptr", pool.find(key)) for key in keys))
        index = search.exact().cast("sitofp", "double")
        self._searches[index, len(knots)] = search
        return index
