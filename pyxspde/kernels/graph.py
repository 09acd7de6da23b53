"""A graph of real operations, with common subexpressions shared.

A node stands for a float64 or boolean array (sites..., paths). Operands broadcast: an axis of
``sites`` is 1 where the value is uniform, and ``per_path`` is false where all paths share it.
The axes are those of space, and each component has its own nodes. A large system without space has
instead ``LONG_AXES`` axes for arrays of components, and one more for the columns of a derivative.

===========  ===============  ==================================================================
op           args             attr, and meaning
===========  ===============  ==================================================================
input                         (name, flat component, part); part 0 is real and 1 imaginary
const                         a float or bool that is part of the graph's structure
scalar                        slot: the run-time number ``graph.scalars[slot]``
table                         slot: the run-time array ``graph.tables[slot]``, of shape ``sites``
UNARY        x                the NumPy (or ``scipy.special``) function of that name
BINARY       x, y             likewise; keyed_uniform is ``maths.hashing.on_arrays``
COMPARISONS  x, y             likewise; boolean
LOGICAL      booleans         likewise; boolean
select       boolean, x, y    x where true, else y; never boolean itself
lookup       index            slot: ``graph.tables[slot][index]`` of a vector, pointwise. The index
                              is truncated and held within the vector; NaN counts as 0
search       x                slot: the number of a knot next to x in that ascending table: the last
                              that is not above x, or the first that is. Pointwise; NaN counts as -∞
take         x                (axis, indices): x at those sites of a space axis, counted from 0
gather       any number       ``gathers.Picks``: sites of the arguments, laid end to end
product      x                (axis, ``matrix.Matrix``): the matrix times x along that axis
reduce       x                ("sum" | "max" | "min", axes), over space axes where x varies
over_paths   x                ("sum" | "max" | "min", how many), over the paths of a sub-ensemble
call_out     any number       ``call_outs.CallOut``: Python code, with a "part" for each result
fourier      re, im           (axes, inverse), as ``arrays.fourier``
mode_filter  re, or re, im    (bases, slot, real), as ``arrays.mode_filter`` with the multiplier
                              ``graph.multipliers[slot]``; one argument gives a real result
part         a transform      0 or 1: its real or imaginary result, and its only kind of user
===========  ===============  ==================================================================

A transform's arguments are first broadcast to its own ``sites``.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from pyxspde.kernels.gathers import every_site, gather
from pyxspde.kernels.matrix import Matrix
from pyxspde.kernels.nodes import (
    BINARY,
    BOOLEAN,
    COMPARISONS,
    FIXED,
    IN_TABLE,
    LEAVES,
    LOGICAL,
    NON_LOCAL,
    POINTWISE,
    TRANSFORMS,
    UNARY,
    Node,
    Sites,
    live_nodes,
    without_constant_axes,
)

__all__ = [
    "BINARY",
    "COMPARISONS",
    "FIXED",
    "IN_TABLE",
    "LEAVES",
    "LOGICAL",
    "LONG_AXES",
    "NON_LOCAL",
    "POINTWISE",
    "TRANSFORMS",
    "UNARY",
    "Graph",
    "Node",
    "Sites",
    "live_nodes",
    "without_constant_axes",
]

LONG_AXES = 3

_COMMUTATIVE = {"add", "multiply", "equal", "not_equal", "logical_and", "logical_or", "logical_xor"}


class Graph:
    """Makes nodes, and holds the values of their slots.

    Only structural zeros and ones are folded. The structural zero times, or over, anything is
    zero, even if that is NaN; x - x and x / x are left alone.
    """

    def __init__(self, space_dims: int) -> None:
        self.space_dims = space_dims
        self.nodes: list[Node] = []
        self.scalars: list[float] = []
        self.scalar_tags: list[Hashable] = []
        self.tables: list[np.ndarray] = []
        self.multipliers: list[np.ndarray] = []
        self.uniform: Sites = (1,) * space_dims
        self.has_long_axes = False
        self.indices_held = 0
        self._shared: dict[Hashable, Node] = {}
        self._settled: dict[Node, Node] = {}
        self._scalar_slots: dict[Hashable, int] = {}
        self._array_slots: dict[Hashable, list[int]] = {}
        self.zero, self.one, self.minus_one = self.const(0.0), self.const(1.0), self.const(-1.0)
        self.false, self.true = self.const(False), self.const(True)

    def add_long_axes(self) -> None:
        """Give a graph without space the axes for arrays of components, at any time."""
        if not self.has_long_axes:
            self.has_long_axes, self.space_dims = True, LONG_AXES + 1
            self.uniform = (1,) * self.space_dims
            for node in self.nodes:
                node.sites = self.uniform
            self._shared = {(*key[:3], self.uniform): x for key, x in self._shared.items()}  # type: ignore[index]

    def settled(self, x: Node) -> Node:
        """Return a node without pending assignments (``gathers.put``), as every user needs it."""
        if x.op == "put" and x not in self._settled:
            self._settled[x] = self._read(x, 0, range(x.sites[0]))
        return self._settled.get(x, x)

    def _read(self, x: Node, axis: int, indices: Sequence[int]) -> Node:
        return gather(self, [x], [x.sites], 0, every_site(x.sites).take(indices, axis))

    def node(
        self, op: str, args: tuple[Node, ...], attr: Any, sites: Sites, per_path: bool
    ) -> Node:
        """Return the one node with these fields, without simplifying it."""
        if self.has_long_axes and op != "put":
            args = tuple(map(self.settled, args))
        key = (op, args, repr(attr) if op == "const" else attr, sites)
        found = self._shared.get(key)
        if found is None:
            found = self._shared[key] = Node(len(self.nodes), op, args, attr, sites, per_path)
            self.nodes.append(found)
        return found

    def input(
        self, name: str, component: int, part: int, sites: Sites, per_path: bool = True
    ) -> Node:
        return self.node("input", (), (name, component, part), sites, per_path)

    def const(self, value: float | bool) -> Node:
        """Return a number that belongs to a formula, and so to the structure."""
        value = value if isinstance(value, bool) else float(value)
        return self.node("const", (), value, self.uniform, False)

    def number(self, value: float) -> Node:
        """Return a user's number: structural if it is 0 or ±1, else a slot."""
        return self.const(value + 0.0) if value in (0, 1, -1) else self.scalar(value)

    def scalar(self, value: float, tag: Hashable = None) -> Node:
        """Return a run-time number. Equal values share a slot if their tags are equal too."""
        slot = self._scalar_slots.setdefault((float(value).hex(), tag), len(self.scalars))
        if slot == len(self.scalars):
            self.scalars.append(float(value))
            self.scalar_tags.append(tag)
        return self.node("scalar", (), slot, self.uniform, False)

    def table(self, values: np.ndarray) -> Node:
        """Return a real array over the sites, less the axes along which it is constant."""
        values = without_constant_axes(values)
        if values.size == 1:
            return self.number(float(values.item()))
        slot = self._array_slot(self.tables, np.asarray(values, float))
        return self.node("table", (), slot, values.shape, False)

    def value_of(self, x: Node) -> Any:
        """Return the number or the array of a leaf that is no input."""
        return (
            x.attr
            if x.op == "const"
            else (self.tables if x.op == "table" else self.scalars)[x.attr]
        )

    def lookup(self, values: np.ndarray, index: Node, op: str = "lookup") -> Node:
        """Return a "lookup" or "search" in a vector, whose length does not shape the graph."""
        slot = self._array_slot(self.tables, np.asarray(values, float).ravel())
        index = self.settled(index)
        return self.node(op, (index,), slot, index.sites, index.per_path)

    def multiplier_slot(self, factor: np.ndarray) -> int:
        factor = without_constant_axes(factor)
        if np.iscomplexobj(factor) and not factor.imag.any():
            factor = factor.real
        factor = np.asarray(factor, complex if np.iscomplexobj(factor) else float)
        return self._array_slot(self.multipliers, factor)

    def _array_slot(self, store: list[np.ndarray], values: np.ndarray) -> int:
        sample = values.flat[:: max(1, values.size // 61)].tobytes()
        slots = self._array_slots.setdefault((id(store), values.shape, sample), [])
        for slot in slots:
            if np.array_equal(store[slot], values):
                return slot
        slots.append(len(store))
        store.append(np.array(values, order="C"))
        return slots[-1]

    def apply(self, op: str, *args: Node) -> Node:
        """Return a pointwise operation, simplified in ways that change no finite value."""
        if self.has_long_axes:
            args = tuple(map(self.settled, args))
        simpler = self._simplify(op, args)
        if simpler is not None:
            return simpler
        if op in _COMMUTATIVE and args[0].id > args[1].id:
            args = args[::-1]
        sites, per_path = args[0].sites, args[0].per_path
        for arg in args[1:]:
            per_path = per_path or arg.per_path
            if arg.sites != sites:
                sites = tuple(map(max, sites, arg.sites))
        return self.node(op, args, None, sites, per_path)

    def _simplify(self, op: str, args: tuple[Node, ...]) -> Node | None:
        x, y = args[0], args[-1]
        zero, apply = self.zero, self.apply
        if op == "add":
            if x is zero or y is zero:
                return y if x is zero else x
            if y.op == "negative":
                return apply("subtract", x, y.args[0])
            if x.op == "negative":
                return apply("subtract", y, x.args[0])
        elif op == "subtract":
            if x is zero or y is zero:
                return x if y is zero else apply("negative", y)
            if y.op == "negative":
                return apply("add", x, y.args[0])
        elif op == "multiply":
            for factor, other in ((x, y), (y, x)):
                if factor is zero or other is self.one:
                    return factor
                if factor is self.minus_one:
                    return apply("negative", other)
                if factor.op == "negative":
                    return apply("negative", apply("multiply", factor.args[0], other))
        elif op == "divide":
            if y is self.one or x is zero:
                return x
        elif op == "negative":
            if x is zero or x.op == "negative":
                return x if x is zero else x.args[0]
        elif op == "select":
            if x.op == "const" or args[1] is y:
                return args[1] if x is self.true else y
        elif op in ("logical_and", "logical_or"):
            neutral = self.true if op == "logical_and" else self.false
            for constant, other in ((x, y), (y, x)):
                if constant.op == "const":
                    return other if constant is neutral else constant
        elif (op, y, x.op, *x.args[1:]) == ("not_equal", zero, "select", self.one, zero):
            return x.args[0]
        if x.op == y.op == "const" and hasattr(np, op):
            with np.errstate(all="ignore"):
                value = getattr(np, op)(*(arg.attr for arg in args)).item()
            return zero if value == 0 and op not in BOOLEAN else self.const(value)
        return None

    def as_float(self, x: Node) -> Node:
        return self.apply("select", x, self.one, self.zero) if x.is_bool else x

    def as_bool(self, x: Node) -> Node:
        return x if x.is_bool else self.apply("not_equal", x, self.zero)

    def take(self, x: Node, axis: int, indices: Sequence[int]) -> Node:
        """Return x at some sites, none negative, of a space axis."""
        indices = tuple(indices)
        length = x.sites[axis]
        if length == 1 or (len(indices) == length and indices == tuple(range(length))):
            return x
        if x.op in ("gather", "put"):
            return self._read(x, axis, indices)
        if x.is_bool:
            return self.as_bool(self.take(self.as_float(x), axis, indices))
        if x.op == "take" and x.attr[0] == axis:
            return self.take(x.args[0], axis, [x.attr[1][index] for index in indices])
        if x.op == "table":
            return self.table(self.tables[x.attr].take(indices, axis))
        if len(set(indices)) == 1:
            indices = indices[:1]
        sites = (*x.sites[:axis], len(indices), *x.sites[axis + 1 :])
        return self.node("take", (x,), (axis, indices), sites, x.per_path)

    def product(self, matrix: Matrix, axis: int, x: Node) -> Node:
        """Return a constant matrix times x along an axis."""
        x = self.settled(x)
        if x is self.zero or not matrix.values.size:
            return self.zero
        if x.sites[axis] == 1 or matrix.diagonal is not None:
            along = [-1 if n == axis else 1 for n in range(self.space_dims)]
            return self.apply("multiply", self.table(matrix.values.sum(axis=1).reshape(along)), x)
        sites = (*x.sites[:axis], matrix.shape[0], *x.sites[axis + 1 :])
        return self.node("product", (x,), (axis, matrix), sites, x.per_path)

    def reduce(self, kind: str, x: Node, lengths: dict[int, int]) -> Node:
        """Return the "sum", "max" or "min" of x over space axes, given with their lengths."""
        x = self.settled(x)
        axes = tuple(sorted(axis for axis in lengths if x.sites[axis] > 1))
        repeats = np.prod([length for axis, length in lengths.items() if axis not in axes])
        if axes:
            sites = tuple(1 if axis in axes else n for axis, n in enumerate(x.sites))
            x = self.node("reduce", (x,), (kind, axes), sites, x.per_path)
        return self.apply("multiply", x, self.number(float(repeats))) if kind == "sum" else x

    def fourier(self, re: Node, im: Node, lengths: dict[int, int], inverse: bool) -> list[Node]:
        """Return both parts of the transform over space axes, given with their lengths."""
        axes = tuple(sorted(axis for axis, length in lengths.items() if length > 1))
        if not axes:
            return [re, im]
        return self.transform("fourier", (re, im), (axes, inverse), lengths)

    def mode_filter(
        self, re: Node, im: Node, bases: Sequence[str], sites: Sites, factor: np.ndarray, real: bool
    ) -> list[Node]:
        """Return both parts of ``arrays.mode_filter``; ``factor`` has one axis for each basis."""
        attr = (tuple(bases), self.multiplier_slot(factor), real)
        args = (re,) if real and im is self.zero else (re, im)
        return self.transform("mode_filter", args, attr, dict(enumerate(sites)))

    def transform(
        self, op: str, args: tuple[Node, ...], attr: Any, lengths: dict[int, int]
    ) -> list[Node]:
        """Return the real and imaginary result of a transform, with some axes' lengths given."""
        parts = [self.zero, self.zero]
        if any(arg is not self.zero for arg in args):
            spans = map(max, args[0].sites, args[-1].sites)
            sites = tuple(lengths.get(axis, span) for axis, span in enumerate(spans))
            whole = self.node(op, args, attr, sites, any(arg.per_path for arg in args))
            for n in range(len(args)):
                parts[n] = self.node("part", (whole,), n, sites, whole.per_path)
        return parts
