"""Rearranging a large system's arrays by rearranging, with NumPy, where each element comes from."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from pyxspde.kernels.arrays import Untraceable
from pyxspde.kernels.gathers import gather
from pyxspde.kernels.graph import Node, Sites
from pyxspde.kernels.tracing.layout import PATH, Layout, Shape, long_layout, path_dim_of, span
from pyxspde.kernels.tracing.tracer import Tracer

MIXES_PATHS = "the paths of the ensemble were mixed or told apart"


@attrs.frozen
class Elements:
    """The array of one path: ``parts[part][which]``, broadcast to ``shapes[which]``, at ``site``.

    The paths run last within the dimension ``path_dim``, whose length here leaves them out.
    """

    trace: Any
    parts: list[list[Node]]
    shapes: list[Sites]
    which: np.ndarray
    site: np.ndarray
    path_dim: int | None

    @classmethod
    def of(cls, trace: Any, parts: Sequence[np.ndarray], layout: Layout) -> "Elements":
        lengths = dict(item for runs in layout for item in runs)
        sites = tuple(lengths.get(axis, 1) for axis in range(trace.graph.space_dims))
        which = np.arange(parts[0].size).reshape(parts[0].shape)
        site = np.zeros((1,) * which.ndim, np.int64)
        for dim, runs in enumerate(layout):
            if any(item.axis == PATH for item in runs[:-1]):
                raise Untraceable(MIXES_PATHS)
            offsets = np.zeros(1, np.int64)
            for axis, length in (item for item in runs if item.axis != PATH):
                steps = np.arange(length) * math.prod(sites[axis + 1 :])
                offsets = np.add.outer(offsets, steps).ravel()
            if len(offsets) > 1:
                along = np.tile(offsets, which.shape[dim])
                site = site + along.reshape(-1, *[1] * (which.ndim - dim - 1))
                which = np.repeat(which, len(offsets), dim)
        nodes, shapes = [list(part.flat) for part in parts], [sites] * parts[0].size
        return cls(
            trace, nodes, shapes, which, np.broadcast_to(site, which.shape), path_dim_of(layout)
        )

    def moved(self, move: Callable[[np.ndarray], np.ndarray], path_dim: int | None) -> "Elements":
        """Return the elements after a function that rearranges any array."""
        which, site = np.asarray(move(self.which)), np.asarray(move(self.site))
        return attrs.evolve(self, which=which, site=site, path_dim=path_dim)

    def with_paths_in(self, path_dim: int | None) -> "Elements":
        """Read another dimension as that of the paths, which only constants allow."""
        result, paths = self, self.trace.paths
        if path_dim == self.path_dim:
            return self
        if self.path_dim is not None:
            if any(node.per_path for part in self.parts for node in part):
                raise Untraceable(MIXES_PATHS)
            result = self.moved(lambda x: np.repeat(x, paths, self.path_dim), None)
        if path_dim is None:
            return result
        first = result.moved(lambda x: x.take(range(0, x.shape[path_dim], paths), path_dim), None)
        repeated = first.moved(lambda x: np.repeat(x, paths, path_dim), None)
        for part in self.parts:
            ids = np.array([node.id for node in part])
            varies = np.array([math.prod(node.sites) > 1 for node in part])
            is_elsewhere = varies[result.which] & (result.site != repeated.site)
            if (ids[result.which] != ids[repeated.which]).any() or is_elsewhere.any():
                raise Untraceable(MIXES_PATHS)
        return attrs.evolve(first, path_dim=path_dim)

    def stored(self, layout: Layout) -> list[np.ndarray]:
        """Return the nodes of a tracer with this layout."""
        own, graph = self.with_paths_in(path_dim_of(layout)), self.trace.graph
        layout = tuple(tuple(item for item in runs if item.axis != PATH) for runs in layout)
        which, site = (by_node(x, layout, range(graph.space_dims)) for x in (own.which, own.site))
        parts = [np.empty(which.shape[: len(layout)], object) for _ in self.parts]
        for index in np.ndindex(parts[0].shape):
            for part, nodes in zip(parts, self.parts, strict=True):
                part[index] = gather(graph, nodes, self.shapes, which[index], site[index])
        return parts

    def tracer(self, dtype: Any, memory: Any = None) -> Tracer:
        layout = long_layout(self.which.shape, self.path_dim, self.trace.paths)
        return Tracer(self.trace, self.stored(layout), layout, dtype, memory)

    def reshaped(self, shape: Shape) -> "Elements":
        """Reshape to a shape that counts the paths."""
        if self.path_dim is None:
            return self.moved(lambda x: x.reshape(shape), None)
        after, paths = math.prod(self.which.shape[self.path_dim + 1 :]), self.trace.paths
        for dim, length in enumerate(shape):
            if length % paths == 0 and math.prod(shape[dim + 1 :]) == after:
                own = (*shape[:dim], length // paths, *shape[dim + 1 :])
                return self.moved(lambda x, own=own: x.reshape(own), dim)  # type: ignore[misc]
        raise Untraceable(MIXES_PATHS)


def elements_of(x: Tracer) -> Elements:
    return Elements.of(x.trace, x.parts(), x.layout)


def combined(pieces: Sequence[Elements], combine: Callable[[list[np.ndarray]], Any]) -> Elements:
    """Return the elements after a function that makes one array from those of several."""
    starts = np.cumsum([0, *(len(piece.shapes) for piece in pieces)])
    parts = zip(*(piece.parts for piece in pieces), strict=True)
    return Elements(
        pieces[0].trace,
        [[node for nodes in part for node in nodes] for part in parts],
        [shape for piece in pieces for shape in piece.shapes],
        combine([piece.which + start for piece, start in zip(pieces, starts, strict=False)]),
        combine([piece.site for piece in pieces]),
        pieces[0].path_dim,
    )


def by_node(array: np.ndarray, layout: Layout, axes: Sequence[int]) -> np.ndarray:
    """Return an array as (the unrolled length of each dimension..., the length of each axis...)."""
    lengths, order = axis_order(array.shape, layout, axes)
    return array.reshape(lengths).transpose(order)


def axis_order(shape: Shape, layout: Layout, axes: Sequence[int]) -> tuple[list[int], list[int]]:
    """Return the reshape and the transposition that ``by_node`` makes."""
    lengths: list[int] = []
    outer, place = [], {}
    for length, runs in zip(shape, layout, strict=True):
        outer.append(len(lengths))
        lengths.append(length // span(runs))
        for item in runs:
            place[item.axis] = len(lengths)
            lengths.append(item.length)
    for axis in axes:
        if axis not in place:
            place[axis] = len(lengths)
            lengths.append(1)
    return lengths, [*outer, *(place[axis] for axis in axes)]
