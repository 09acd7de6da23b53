"""Reading and assigning items. An index along space becomes a gather, and a masked choice."""

import functools
import operator
from typing import Any, NamedTuple

import numpy as np

from pyxspde.kernels.arrays import Untraceable
from pyxspde.kernels.gathers import every_site, put
from pyxspde.kernels.graph import Graph, Node
from pyxspde.kernels.tracing.elements import MIXES_PATHS, Elements, combined, elements_of
from pyxspde.kernels.tracing.known import concrete
from pyxspde.kernels.tracing.layout import (
    MOST_TAKEN_SINGLY,
    PATH,
    Layout,
    Runs,
    long_layout,
    path_dim_of,
    run,
    span,
)
from pyxspde.kernels.tracing.masked import Masked
from pyxspde.kernels.tracing.operands import (
    choose,
    conform,
    operand,
    shape_of,
    site_mask,
    unroll,
)
from pyxspde.kernels.tracing.tracer import Tracer, Window, implements, map_nodes
from pyxspde.kernels.tracing.views import Move, rearranged_view


class _Selection(NamedTuple):
    """An index, as a key to the stored nodes and a window on their sites."""

    key: tuple[Any, ...]
    layout: Layout
    window: Window
    is_view: bool


class _NeedsUnrolling(Exception):
    def __init__(self, dim: int) -> None:
        self.dim = dim


def _items(x: Tracer, key: Any) -> list[Any]:
    """Check a key, and return it with one ellipsis, and arrays of ints for lists and masks."""
    items: list[Any] = []
    for item in key if isinstance(key, tuple) else (key,):
        item = concrete(item)
        if isinstance(item, Tracer | Masked):
            raise Untraceable("a field was used as an index; np.where can be traced")
        if isinstance(item, list | tuple | range):
            item = np.asarray(item) if len(item) else np.empty(0, int)
        if isinstance(item, bool) or (np.ndim(item) == 0 and getattr(item, "dtype", int) == "?"):
            raise Untraceable("True or False was used as an index")
        items.append(item)
    # Raises NumPy's error for a bad index. Elements with no fields take no memory.
    np.empty(x.shape, np.dtype([]))[tuple(items)]
    if not any(item is ... for item in items):
        items.append(...)
    is_mask = [isinstance(item, np.ndarray) and item.dtype == bool for item in items]
    groups = (i.nonzero() if mask else [i] for i, mask in zip(items, is_mask, strict=True))
    return [item for group in groups for item in group]


def _select(x: Tracer, items: list[Any]) -> _Selection:
    arrays = [item for item in items if isinstance(item, np.ndarray) and item.ndim]
    block = np.broadcast_shapes(*(item.shape for item in arrays)) if arrays else ()
    block_layout: list[Runs] = [()] * len(block)
    skipped = x.ndim - sum(item is not None and item is not ... for item in items)
    key, window, dim = list(items), dict(x.window), 0
    layout: list[Runs] = []
    advanced = {}
    for n, item in enumerate(items):
        if item is None:
            layout.append(())
            continue
        if item is ...:
            layout.extend(x.layout[dim : dim + skipped])
            dim += skipped
            continue
        runs, length = x.layout[dim], x.shape[dim]
        is_slice = isinstance(item, slice)
        if runs and not (is_slice and item.indices(length) == (0, length, 1)):
            if len(runs) > 1 or runs[0].axis == PATH or runs[0].length != length:
                raise _NeedsUnrolling(dim)
            axis = runs[0].axis
            sites, total = window.get(axis, (np.arange(length), length))
            sites = np.ravel(sites[item])
            if not sites.size and x.graph.has_long_axes:
                raise _NeedsUnrolling(dim)
            if not sites.size:
                raise Untraceable("an empty slice of space cannot be traced")
            if sites.size == 1 and total > MOST_TAKEN_SINGLY and x.graph.has_long_axes:
                x.trace.single_items += 1
                if x.trace.single_items > MOST_TAKEN_SINGLY:
                    raise Untraceable(
                        f"more than {MOST_TAKEN_SINGLY} components were taken one by one; "
                        "slices, index arrays and products can be traced at any size"
                    )
            window[axis], runs = (sites, total), run(axis, sites.size)
            key[n] = slice(None) if is_slice else np.zeros((1,) * np.ndim(item), int)[()]
            if runs and not is_slice:
                place = int(np.argmax(item.shape)) - item.ndim
                shared = sum(a.ndim >= -place and a.shape[place] > 1 for a in arrays) > 1
                if shared or item.shape[place] != item.size:
                    raise _NeedsUnrolling(dim)
                block_layout[place] = runs
        if is_slice:
            layout.append(runs)
        else:
            advanced[n] = len(layout)
        dim += 1
    if arrays:
        # NumPy puts the dimensions of index arrays first if anything separates them.
        adjacent = max(advanced) - min(advanced) == len(advanced) - 1
        start = min(advanced.values()) if adjacent else 0
        layout[start:start] = block_layout
    is_view = bool(layout) and not any(isinstance(item, np.ndarray) for item in items)
    return _Selection(tuple(key), tuple(layout), window, is_view)


def _picked(x: Tracer, items: list[Any]) -> Move | None:
    """Return how to index a large system's array, if the dimension of the paths is left whole."""
    dim = path_dim_of(x.layout)
    if dim is None:
        return lambda elements: elements.moved(lambda array: array[tuple(items)], None)
    places = [n for n, item in enumerate(items) if item is not None]
    dots = next(k for k, n in enumerate(places) if items[n] is ...)
    places[dots : dots + 1] = [places[dots]] * (x.ndim + 1 - len(places))
    item, length = items[places[dim]], x.shape[dim]
    if item is not ... and not (isinstance(item, slice) and item.indices(length) == (0, length, 1)):
        return None
    # The dimension of the paths is the one whose length follows that of the array.
    shapes = [(*x.shape[:dim], n, *x.shape[dim + 1 :]) for n in (1, 2)]
    key = tuple(
        slice(None) if n == places[dim] and i is not ... else i for n, i in enumerate(items)
    )
    short, long = (np.empty(shape, np.dtype([]))[key].shape for shape in shapes)
    moved = int(np.argmax(np.not_equal(short, long)))
    return lambda elements: elements.moved(lambda array: array[key], moved)


def _is_mask(key: Any) -> bool:
    return isinstance(key, Tracer) and key.dtype == bool


@implements(operator.getitem)
def _getitem(x: Tracer, key: Any) -> Any:
    if _is_mask(key):
        return Masked.of(x, key)
    items = _items(x, key)
    while True:
        try:
            selection = _select(x, items)
            break
        except _NeedsUnrolling as need:
            if x.graph.has_long_axes and (picked := _picked(x, items)):
                if not any(isinstance(item, np.ndarray) for item in items):
                    return rearranged_view(x, picked)
                x.trace.has_permuted = True
                return picked(elements_of(x)).tracer(x.dtype)
            x = unroll(x, need.dim)
    parts = [part[selection.key] for part in x.stored]
    result = Tracer(x.trace, parts, selection.layout, x.dtype, x.memory, selection.window)
    if selection.is_view:
        return result
    x.trace.has_permuted |= result.ndim > 1
    return result.copy()


@implements(operator.setitem)
def _setitem(x: Tracer, key: Any, value: Any) -> None:
    if _is_mask(key):
        x[...] = Masked.of(x, key).assigned(value)
        return
    is_whole_mask = isinstance(key, np.ndarray) and key.dtype == bool and key.shape == x.shape
    if is_whole_mask and not shape_of(operand(value)):
        x[...] = np.where(key, value, x)
        return
    items = _items(x, key)
    try:
        selection = _select(x, items)
    except _NeedsUnrolling as need:
        if x.graph.has_long_axes and _assign_scattered(x, items, value):
            return
        if x.layout[need.dim][-1].axis == PATH:
            raise Untraceable(MIXES_PATHS) from None
        raise Untraceable("assignment to scattered sites cannot be traced; np.where can") from None
    value = operand(value)
    x.memory.check()
    old = [part[selection.key] for part in x.stored]
    shape = tuple(n * span(runs) for n, runs in zip(old[0].shape, selection.layout, strict=True))
    new = _assigned(x, value, shape, selection.layout)
    place = functools.partial(placed, x.graph, selection.window)
    if x.graph.has_long_axes and selection.window:
        lengths = dict(item for runs in selection.layout for item in runs)
        lengths |= {axis: total for axis, (_, total) in selection.window.items()}
        whole = tuple(lengths.get(axis, 1) for axis in range(x.graph.space_dims))
        sites = every_site(whole)
        for axis, (shown, _) in selection.window.items():
            sites = sites.take(shown, axis)
        place = functools.partial(put, x.graph, whole, sites)
    new = [map_nodes(place, *pair) for pair in zip(new, old, strict=True)]
    for part, nodes in zip(x.stored, new, strict=True):
        part[selection.key] = nodes
    x.memory.record_write()


def _assigned(x: Tracer, value: Any, shape: tuple[int, ...], layout: Layout) -> list[np.ndarray]:
    value = operand(value)
    extra = len(shape_of(value)) - len(shape)
    if extra > 0 and set(value.shape[:extra]) == {1}:
        value = value.reshape(value.shape[extra:])
    return conform(x.trace, value, shape, layout, x.dtype)


def _assign_scattered(x: Tracer, items: list[Any], value: Any) -> bool:
    """Assign by building the whole array anew, unless that would tell the paths apart."""
    if not (move := _picked(x, items)):
        return False
    picked = move(elements_of(x))
    trace, own = x.trace, picked.which.shape
    layout = long_layout(own, picked.path_dim, trace.paths)
    shape = tuple(n * trace.paths if d == picked.path_dim else n for d, n in enumerate(own))
    new = Elements.of(trace, _assigned(x, value, shape, layout), layout)

    def assign(arrays: list[np.ndarray]) -> np.ndarray:
        whole = arrays[0].copy()
        whole[tuple(items)] = arrays[1]
        return whole

    x[...] = combined([elements_of(x), new], assign).tracer(x.dtype)
    return True


def placed(graph: Graph, window: Window, new: Node, old: Node | None) -> Node:
    """Return ``new`` inside a window and ``old`` outside it; ``None`` if that does not matter."""
    inside = graph.true
    for axis, (sites, total) in window.items():
        # Outside the window, continue its pattern: a shift is cheaper than a general gather.
        source = np.clip(np.arange(total) - sites[0], 0, len(sites) - 1)
        source[sites] = np.arange(len(sites))
        mask = np.zeros(total, bool)
        mask[sites] = True
        new = graph.take(new, axis, source.tolist())
        inside = graph.apply("logical_and", inside, site_mask(graph, axis, mask))
    return new if old is None or inside is graph.true else choose(graph, inside, new, old)


def along(x: Any, axis: int, item: Any) -> Any:
    """Index one dimension."""
    axis = np.lib.array_utils.normalize_axis_index(axis, np.ndim(x))
    return x[(*[slice(None)] * axis, item)]
