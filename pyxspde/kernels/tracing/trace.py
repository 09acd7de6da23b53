"""One trace of a function: its inputs, its graph, and the nodes of its results."""

import contextlib
import hashlib
import math
from collections.abc import Hashable, Iterable
from typing import Any

import attrs
import numpy as np

from pyxspde.kernels.arrays import ArraySpec, Mixing, Untraceable
from pyxspde.kernels.graph import IN_TABLE, Graph, Node, live_nodes
from pyxspde.kernels.tracing.elements import Elements
from pyxspde.kernels.tracing.known import known
from pyxspde.kernels.tracing.layout import (
    MOST_TAKEN_SINGLY,
    PATH,
    Layout,
    field_layout,
    is_large,
    long_layout,
    plane_count,
    plane_sites,
    run,
    unrolled_shape,
)
from pyxspde.kernels.tracing.operands import assemble, conform, dtype_of, operand, shape_of
from pyxspde.kernels.tracing.spectral import tracing_scipy_fft
from pyxspde.kernels.tracing.tracer import Tracer, active, current_trace


@attrs.frozen
class Lowered:
    """An array's float nodes in C order. A real one has zeros in ``im``.

    There is one for each component, or for each plane (``layout.plane_sites``) if arrays are kept.
    """

    spec: ArraySpec
    re: list[Node]
    im: list[Node]

    @property
    def nodes(self) -> list[Node]:
        return self.re + self.im if self.spec.is_complex else self.re


class Trace:
    """Hands out tracers, and collects what is done to them in ``graph``."""

    def __init__(
        self, space_dims: int, paths: int, keeps_arrays: bool = False, mixing: Mixing = Mixing.NONE
    ) -> None:
        """With ``keeps_arrays``, one node may stand for many components of a large system."""
        self.space_dims, self.mixing = space_dims, mixing
        self.keeps_arrays = keeps_arrays and not space_dims
        # Each component gets its own nodes from here on, as it does in a small system.
        self.unrolls = not self.keeps_arrays
        self.paths = paths
        self.graph = Graph(space_dims)
        # The inputs' sites, by which the space axes of plain arrays are recognised.
        self.lattices: list[tuple[int, ...]] = []
        # Until something is transposed, every new array is known to be in C order.
        self.has_permuted = False
        # The results of comparisons, rounding and the like, where a function may jump.
        self.jumps: set[Node] = set()
        # Products of a matrix with the columns of a stack of matrices: its shape, and the place.
        self.column_products: list[tuple[tuple[int, ...], str]] = []
        # Release 0.1.0 could not trace this, so it estimated the drift of a change of calculus.
        self.was_untraceable = False
        # How often one element of a dimension longer than MOST_TAKEN_SINGLY has been indexed.
        self.single_items = 0
        self._exits: list[contextlib.ExitStack] = []

    def __enter__(self) -> "Trace":
        stack = contextlib.ExitStack()
        stack.callback(setattr, active, "trace", current_trace())
        stack.enter_context(tracing_scipy_fft())
        self._exits.append(stack)
        active.trace = self
        return self

    def __exit__(self, *error: Any) -> None:
        self._exits.pop().close()

    def array(self, name: str, spec: ArraySpec) -> Tracer:
        """Return an input of shape (components..., sites..., paths)."""
        if spec.sites not in self.lattices:
            self.lattices.append(spec.sites)
        count, sites = range(math.prod(spec.components)), spec.sites or self.graph.uniform
        if self.keeps_arrays and is_large(spec):
            self.graph.add_long_axes()
            count, sites = range(plane_count(spec)), plane_sites(spec)
        re = [self.graph.input(name, n, 0, sites) for n in count]
        im = [self.graph.input(name, n, 1, sites) for n in count if spec.is_complex]
        return self.from_nodes(Lowered(spec, re, im))

    def from_nodes(self, lowered: Lowered) -> Tracer:
        """Undo ``lower``."""
        spec = lowered.spec
        shape = spec.shape(self.paths)
        layout = field_layout(shape, self.space_dims)
        parts = [np.array(x, object) for x in [lowered.re, lowered.im][: 1 + spec.is_complex]]
        dtype = complex if spec.is_complex else float
        if len(lowered.re) < math.prod(spec.components):
            layout, planes = self._long_layouts(spec)
            if planes:
                parts = [part.reshape(-1, 1, 1) for part in parts]
                return Elements.of(self, parts, planes).reshaped(shape).tracer(dtype)
        stored = [part.reshape(unrolled_shape(shape, layout)) for part in parts]
        return Tracer(self, stored, layout, dtype)

    def _long_layouts(self, spec: ArraySpec) -> tuple[Layout, Layout | None]:
        """Return a large array's layout, and that of (planes, sites, paths) if it is flattened."""
        self.graph.add_long_axes()
        layout = long_layout((*spec.components, 1), len(spec.components), self.paths)
        sites = plane_sites(spec)
        lengths = [item.length for runs in layout[:-1] for item in runs]
        is_flat = lengths != [n for n in sites if n > 1]
        return layout, ((), run(0, sites[0]), run(PATH, self.paths)) if is_flat else None

    def unroll_for(self, specs: Iterable[ArraySpec]) -> None:
        """Unroll from here on if any of these arrays, whose components are taken singly, is large.

        What is made of single components is mostly structural zeros, which arrays would lose.
        """
        if large := [spec.size for spec in specs if is_large(spec)]:
            if self.keeps_arrays and max(large) > MOST_TAKEN_SINGLY:
                raise Untraceable(f"the method takes over {MOST_TAKEN_SINGLY} components singly")
            self.unrolls = True

    def scalar(self, name: str) -> Tracer:
        """Return an input that stands for a Python float which is not yet known."""
        node = self.graph.input(name, 0, 0, self.graph.uniform, per_path=False)
        tracer = Tracer(self, [np.array(node, object)], (), float)
        tracer.is_python = True
        return tracer

    def known(self, name: str, value: Any) -> Any:
        """Return something that acts as ``value``, but leaves the graph's structure free of it."""
        return known(name, value)

    def lower(
        self, value: Any, spec: ArraySpec | None = None, keeps_arrays: bool | None = None
    ) -> Lowered:
        """Return the nodes of a value, broadcast to ``spec`` or taken as the shape it has."""
        value = assemble(value) if isinstance(value, list | tuple) else operand(value)
        is_complex = dtype_of(value).kind == "c"
        if spec is None:
            shape = np.broadcast_shapes(shape_of(value), (1,) * (self.space_dims + 1))
            split = len(shape) - 1 - self.space_dims
            spec = ArraySpec(shape[:split], shape[split:-1], is_complex)
        shape = spec.shape(self.paths)
        layout, planes = field_layout(shape, self.space_dims), None
        if (self.keeps_arrays if keeps_arrays is None else keeps_arrays) and is_large(spec):
            layout, planes = self._long_layouts(spec)
        parts = conform(self, value, shape, layout, complex)
        if planes:
            flat = plane_count(spec), plane_sites(spec)[0], self.paths
            parts = Elements.of(self, parts, layout).reshaped(flat).stored(planes)
        re, im = (list(map(self.graph.settled, part.flat)) for part in parts)
        if not spec.is_complex and any(node is not self.graph.zero for node in im):
            raise Untraceable("a complex value was given where a real one was expected")
        return Lowered(spec, re, im)

    def signature(self, values: Iterable[Any]) -> Hashable:
        """Return a key that is equal only for the same operations on the same numbers.

        ``values`` holds nodes, ``Lowered`` arrays, or anything that ``lower`` takes.
        """
        roots: list[Node] = []
        specs = []
        for value in values:
            if isinstance(value, Node):
                roots.append(value)
            else:
                lowered = value if isinstance(value, Lowered) else self.lower(value)
                roots.extend(lowered.nodes)
                specs.append(lowered.spec)
        nodes = live_nodes(roots)
        place = {node: n for n, node in enumerate(nodes)}
        rows = tuple(
            (node.op, tuple(place[arg] for arg in node.args), self._contents(node), node.sites)
            for node in nodes
        )
        return rows, tuple(place[root] for root in roots), tuple(specs)

    def _contents(self, node: Node) -> Hashable:
        if node.op in ("const", "scalar"):
            return repr(node.attr if node.op == "const" else self.graph.scalars[node.attr])
        if node.op == "table" or node.op in IN_TABLE:
            return _digest(self.graph.tables[node.attr])
        if node.op == "mode_filter":
            bases, slot, real = node.attr
            return bases, _digest(self.graph.multipliers[slot]), real
        return node.attr


def _digest(array: np.ndarray) -> Hashable:
    return array.shape, hashlib.sha256(array.data).digest()
