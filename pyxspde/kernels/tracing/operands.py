"""Brings tracers, arrays and numbers to one layout, so that their nodes line up."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyxspde.kernels.arrays import Untraceable
from pyxspde.kernels.graph import Graph, Node, without_constant_axes
from pyxspde.kernels.tracing.elements import MIXES_PATHS, by_node, elements_of
from pyxspde.kernels.tracing.known import Known, concrete, stacked
from pyxspde.kernels.tracing.layout import (
    LONGEST_UNROLLED,
    MOST_UNROLLED_COMPONENTS,
    PATH,
    AxisSpan,
    Layout,
    Runs,
    Shape,
    axes_in,
    long_layout,
    path_dim_of,
    run,
    unrolled_shape,
)
from pyxspde.kernels.tracing.tracer import Memory, Tracer, current_trace, map_nodes

# The most sites that are handled one by one, where a space axis cannot stay symbolic.
_MOST_UNROLLED_SITES = 16
# Each node is a Python object, so a larger array would take too long to trace and compile.
_MOST_NODES = 250_000


def is_traced(value: Any) -> bool:
    return isinstance(value, Tracer | Known)


def holds_tracers(value: Any, kind: Any = (Tracer, Known)) -> bool:
    """Say whether a value is traced, or is a nest of lists with such a value."""
    if isinstance(value, kind):
        return True
    return isinstance(value, list | tuple) and any(holds_tracers(item, kind) for item in value)


def trace_of(*values: Any) -> Any:
    return next((x.trace for x in values if isinstance(x, Tracer)), None) or current_trace()


def operand(value: Any) -> Any:
    """Like ``np.asarray``, but leave tracers, known values and Python numbers as they are."""
    if is_traced(value) or type(value) in (bool, int, float, complex):
        return value
    if holds_tracers(value, Tracer):
        return _stack(value, broadcast=False)
    if holds_tracers(value):
        return stacked(value)
    array = np.asarray(value)
    if array.dtype.kind not in "biufc" or isinstance(value, np.ma.MaskedArray | np.matrix):
        raise Untraceable(f"a field was combined with a {type(value).__name__}")
    return array


def assemble(value: Any) -> Tracer:
    """Broadcast and stack nested lists of tracers, arrays and numbers."""
    return as_tracer(_stack(value, broadcast=True))


def _stack(value: Any, broadcast: bool) -> Any:
    if not isinstance(value, list | tuple):
        return operand(value)
    items = [_stack(item, broadcast) for item in value]
    shapes = [shape_of(item) for item in items]
    if len(set(shapes)) > 1 and not broadcast:
        raise ValueError(f"components of shapes {shapes} do not make an array")
    trace, shape, layout = common_layout(items)
    dtype = np.result_type(*map(dtype_of, items))
    rows = [conform(trace, item, shape, layout, dtype) for item in items]
    return Tracer(trace, [np.stack(part) for part in zip(*rows, strict=True)], ((), *layout), dtype)


def as_tracer(value: Any, trace: Any = None) -> Tracer:
    value = operand(value)
    if isinstance(value, Tracer):
        return value
    trace, shape, layout = common_layout([value], trace)
    dtype = supported(np.result_type(dtype_of(value), widest(dtype_of(value))))
    return new_tracer(trace, conform(trace, value, shape, layout, dtype), layout, dtype)


def new_tracer(trace: Any, parts: Sequence[np.ndarray], layout: Layout, dtype: Any) -> Tracer:
    return Tracer(trace, [part.copy() for part in parts], layout, dtype)


def shape_of(value: Any) -> Shape:
    return getattr(value, "shape", ())


def dtype_of(value: Any) -> np.dtype:
    return value.dtype if isinstance(value, Tracer) else np.asarray(concrete(value)).dtype


def result_dtype(*values: Any) -> np.dtype:
    return np.result_type(*(x.dtype if isinstance(x, Tracer) else concrete(x) for x in values))


def widest(dtype: np.dtype) -> np.dtype:
    return np.dtype({"b": bool, "f": float, "c": complex}.get(dtype.kind, int))


def supported(dtype: Any) -> np.dtype:
    dtype = np.dtype(dtype)
    if dtype != widest(dtype):
        raise Untraceable(f"{dtype} values cannot be traced; use float or complex")
    return dtype


def common_layout(values: Sequence[Any], trace: Any = None) -> tuple[Any, Shape, Layout]:
    """Return the trace, shape and layout of the result of broadcasting some operands."""
    trace = trace or trace_of(*values)
    shapes = {shape_of(value) for value in values} - {()}
    shape = np.broadcast_shapes(*shapes) if len(shapes) != 1 else shapes.pop()
    return trace, shape, layout_for(trace, shape, values)


def layout_for(trace: Any, shape: Shape, values: Sequence[Any]) -> Layout:
    """Choose a layout: the tracers' own, and for other dimensions what their place suggests.

    The choice affects only what can be traced later, never a value.
    """
    layout: list[Runs] = [()] * len(shape)
    undecided = {dim for dim, length in enumerate(shape) if length > 1}
    for value in values:
        if isinstance(value, Tracer):
            for dim, runs in enumerate(value.layout, len(shape) - value.ndim):
                if value.shape[dim - len(shape)] == shape[dim]:
                    undecided.discard(dim)
                    if runs and not layout[dim] and not axes_in([runs]) & axes_in(layout):
                        layout[dim] = runs
    for dim in sorted(undecided, reverse=True):
        for runs in _guesses(trace, shape, dim, values):
            if not axes_in([runs]) & axes_in(layout):
                layout[dim] = runs
                break
    if not trace.keeps_arrays and not trace.graph.has_long_axes:
        return tuple(layout)
    path_dim = path_dim_of(tuple(layout))
    own = tuple(n // trace.paths if dim == path_dim else n for dim, n in enumerate(shape))
    if math.prod(own) > MOST_UNROLLED_COMPONENTS**2 and max(own) > LONGEST_UNROLLED:
        trace.graph.add_long_axes()
    if not trace.graph.has_long_axes:
        return tuple(layout)
    note_size(trace, math.prod(own))
    return long_layout(own, path_dim, trace.paths, trace.unrolls)


def note_size(trace: Any, elements: int) -> None:
    """Mark a trace that would be too large with a node for each element."""
    trace.was_untraceable |= elements > _MOST_NODES


def _guesses(trace: Any, shape: Shape, dim: int, values: Sequence[Any]) -> list[Runs]:
    length, guesses = shape[dim], []
    if dim == len(shape) - 1:
        arrays = [concrete(x) for x in values if not isinstance(x, Tracer) and shape_of(x)]
        if length == trace.paths and all((x == x[..., :1]).all() for x in arrays):
            guesses.append(run(PATH, length))
        for sites in trace.lattices:
            if trace.paths > 1 and math.prod(sites) * trace.paths == length > trace.paths:
                folded = (item for axis, n in enumerate(sites) for item in run(axis, n))
                guesses.append((*folded, AxisSpan(PATH, trace.paths)))
    matching = [k for sites in trace.lattices for k, n in enumerate(sites) if n == length]
    by_place = dim - (len(shape) - 1 - trace.space_dims)
    is_long = length > _MOST_UNROLLED_SITES
    is_field = 0 <= by_place < trace.space_dims and shape[-1] in (1, trace.paths)
    if is_field and (is_long or by_place in matching):
        guesses.append(run(by_place, length))
    return guesses + [run(axis, length) for axis in matching if is_long]


def conform(trace: Any, value: Any, shape: Shape, layout: Layout, dtype: Any) -> list[np.ndarray]:
    """Return an operand's nodes, broadcast and cast to fit. They must not be changed."""
    unrolled = unrolled_shape(shape, layout)
    if isinstance(value, Tracer):
        if value.trace is not trace:
            raise Untraceable("a field was kept from an earlier call")
        fits = value.shape == shape and value.layout == layout
        parts = value.parts() if fits else _relaid(value, shape, layout)
    else:
        parts = _lifted(trace.graph, value, shape, layout)
    if math.prod(unrolled) > _MOST_NODES:
        raise Untraceable(f"an array of shape {shape} has too many components to unroll")
    parts = _cast(trace.graph, parts, dtype_of(value), np.dtype(dtype))
    return [part if part.shape == unrolled else np.broadcast_to(part, unrolled) for part in parts]


def _check_broadcasts(own: Shape, shape: Shape) -> None:
    if len(own) > len(shape) or any(
        n not in (1, m) for n, m in zip(own[::-1], shape[::-1], strict=False)
    ):
        raise ValueError(f"could not broadcast input array from shape {own} into shape {shape}")


def _relaid(value: Tracer, shape: Shape, layout: Layout) -> list[np.ndarray]:
    _check_broadcasts(value.shape, shape)
    wanted = layout[len(shape) - value.ndim :]
    wrong = [d for d, n in enumerate(value.shape) if n > 1 and value.layout[d] != wanted[d]]
    if wrong and value.graph.has_long_axes:
        own = tuple(runs if n > 1 else () for n, runs in zip(value.shape, wanted, strict=True))
        return elements_of(value).stored(own)
    value = unroll(value, *wrong)
    parts = value.parts()
    for dim in wrong:
        parts = [_rolled_up(value.graph, part, dim, wanted[dim]) for part in parts]
    return parts


def unroll(value: Tracer, *dims: int) -> Tracer:
    """Return the same values with a node for each element along some dimensions, for reading."""
    for dim in dims:
        if value.layout[dim]:
            parts = value.parts()
            for item in value.layout[dim]:
                parts = [_unrolled(value.graph, part, dim, item) for part in parts]
            layout = (*value.layout[:dim], (), *value.layout[dim + 1 :])
            value = Tracer(value.trace, parts, layout, value.dtype, Memory(value.memory))
    return value


def _unrolled(graph: Graph, nodes: np.ndarray, dim: int, item: AxisSpan) -> np.ndarray:
    if item.axis == PATH and any(node.per_path for node in nodes.flat):
        raise Untraceable(MIXES_PATHS)
    varies = item.axis != PATH and any(node.sites[item.axis] > 1 for node in nodes.flat)
    is_long = item.length > _MOST_UNROLLED_SITES and not graph.has_long_axes
    if (varies and is_long) or nodes.size * item.length > _MOST_NODES:
        raise Untraceable(
            "sites were combined in a way that cannot be traced; slices, np.roll, sums and "
            "Fourier transforms along one space axis can be"
        )
    nodes = np.repeat(nodes, item.length, dim)
    if not varies:
        return nodes
    sites = (np.arange(nodes.shape[dim]) % item.length).reshape(-1, *[1] * (nodes.ndim - dim - 1))
    return map_nodes(lambda node, site: graph.take(node, item.axis, [site]), nodes, sites)


def _rolled_up(graph: Graph, nodes: np.ndarray, dim: int, runs: Runs) -> np.ndarray:
    """Fold the nodes along a dimension into ones that vary along ``runs``."""
    for item in reversed(runs):
        rows = np.moveaxis(nodes, dim, -1)
        rows = rows.reshape(*rows.shape[:-1], -1, item.length)
        nodes = np.empty(rows.shape[:-1], object)
        for index in np.ndindex(nodes.shape):
            nodes[index] = _by_site(graph, rows[index], item)
        nodes = np.moveaxis(nodes, -1, dim)
    return nodes


def _by_site(graph: Graph, row: np.ndarray, item: AxisSpan) -> Node:
    result, *others = dict.fromkeys(row)
    if others and item.axis == PATH:
        raise Untraceable(MIXES_PATHS)
    if len(others) >= _MOST_UNROLLED_SITES:
        raise Untraceable("a field was built site by site; whole-array operations can be traced")
    for node in others:
        result = choose(graph, site_mask(graph, item.axis, row == node), node, result)
    return result


def site_mask(graph: Graph, axis: int, mask: np.ndarray) -> Node:
    sites = [-1 if n == axis else 1 for n in range(graph.space_dims)]
    return graph.as_bool(graph.table(mask.reshape(sites)))


def choose(graph: Graph, condition: Node, x: Node, y: Node) -> Node:
    chosen = graph.apply("select", condition, graph.as_float(x), graph.as_float(y))
    return graph.as_bool(chosen) if x.is_bool else chosen


def _lifted(graph: Graph, value: Any, shape: Shape, layout: Layout) -> list[np.ndarray]:
    """Return nodes for a known value: tables where it varies over space, else numbers."""
    array = np.asarray(concrete(value))
    _check_broadcasts(array.shape, shape)
    layout = layout[len(shape) - array.ndim :]
    layout = tuple(runs if n > 1 else () for n, runs in zip(array.shape, layout, strict=True))
    parts = [array.real, array.imag] if array.dtype.kind == "c" else [array]
    if any(layout):
        nodes = [_tables(graph, part, layout) for part in parts]
    elif array.size > _MOST_NODES:
        raise Untraceable(f"an array of shape {array.shape} is too large to unroll")
    elif isinstance(value, Known):

        def slot(number: float, probe: float) -> Node:
            same = number == probe
            return graph.number(number) if same else graph.scalar(number, float(probe).hex())

        probes = [np.real(value.probe), np.imag(value.probe)]
        with np.errstate(all="ignore"):
            nodes = [map_nodes(slot, *pair) for pair in zip(parts, probes, strict=False)]
    else:
        with np.errstate(all="ignore"):
            nodes = [map_nodes(graph.number, part) for part in parts]
    return [map_nodes(graph.as_bool, nodes[0])] if array.dtype == bool else nodes


def _tables(graph: Graph, array: np.ndarray, layout: Layout) -> np.ndarray:
    field = without_constant_axes(by_node(array, layout, (*range(graph.space_dims), PATH)))
    if field.shape[-1] > 1:
        raise Untraceable(
            "a plain array differs from path to path; random numbers can be traced only if they "
            "come from the noise argument"
        )
    nodes = np.empty(field.shape[: array.ndim], object)
    for index in np.ndindex(nodes.shape):
        nodes[index] = graph.table(field[(*index, ..., 0)])
    return nodes


def _cast(graph: Graph, parts: list[np.ndarray], old: np.dtype, new: np.dtype) -> list[np.ndarray]:
    if old.kind == new.kind:
        return parts
    if new.kind == "b":
        nonzero = [map_nodes(graph.as_bool, part) for part in parts]
        return [map_nodes(lambda x, y: graph.apply("logical_or", x, y), nonzero[0], nonzero[-1])]
    real = map_nodes(graph.as_float, parts[0]) if old.kind == "b" else parts[0]
    if new.kind == "c":
        return [real, np.full(real.shape, graph.zero, object)]
    if old.kind == "c":
        message = "Casting complex values to real discards the imaginary part"
        warnings.warn(message, np.exceptions.ComplexWarning, stacklevel=2)
    if new.kind == "i" and old.kind in "fc":
        real = map_nodes(lambda x: graph.apply("trunc", x), real)
    return [real]
