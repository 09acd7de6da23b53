"""The state of code generation: the kernel being written, and the function being emitted."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from pyxspde.kernels.codegen.buffers import Place
from pyxspde.kernels.codegen.constant_pool import ConstantPool
from pyxspde.kernels.codegen.tiling import Tiling
from pyxspde.kernels.graph import Graph, Node
from pyxspde.kernels.ir import Function, Module, Value
from pyxspde.kernels.maths import apply

# Every routine takes these pointers, then the time, then whether the state is in its plain form.
POINTERS = ("state", "noise", "out", "work", "pool", "member")
SIGNATURE = ("ptr",) * len(POINTERS) + ("double", "i64")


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
        if node.op == "fma":
            x, y, z = args
            return self.f.fma(x if node.attr[0] > 0 else -x, y, z if node.attr[1] > 0 else -z)
        return apply(node.op, *args, inline=self._inlines_maths)

    def _looked_up(self, node: Node, index: Value) -> Value:
        f, pool, table = self.f, self.build.pool, self.graph.tables[node.attr]
        last = self.word("double", pool.number(("last index", node.attr), len(table) - 1.0))
        address = self.word("ptr", pool.array(("lookup", node.attr), table))
        last = f.splat(last, index.lanes)
        index = f.select(index > 0.0, index, 0.0)
        return f.gather(address, f.select(index < last, index, last).cast("fptosi", "i32"))
