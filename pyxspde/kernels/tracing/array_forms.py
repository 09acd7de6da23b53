"""How the arrays that a call-out takes and gives are laid out as the rows of a graph's planes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyxspde.kernels.arrays import Untraceable
from pyxspde.kernels.call_outs import ResultChanged
from pyxspde.kernels.tracing.elements import axis_order
from pyxspde.kernels.tracing.layout import (
    LONGEST_UNROLLED,
    MOST_TAKEN_SINGLY,
    MOST_UNROLLED_COMPONENTS,
    PATH,
    Layout,
    Runs,
    Shape,
    axes_in,
    long_layout,
    path_dim_of,
    run,
    span,
    unrolled_shape,
)
from pyxspde.kernels.tracing.tracer import Tracer


class ArrayForm:
    """An array as planes: its real parts, then any imaginary ones.

    Attributes:
        count, sites: How many planes each part has, and their sites.
        rows: The rows of all planes.
    """

    def __init__(
        self, trace: Any, shape: Shape, layout: Layout, dtype: np.dtype, is_python: bool = False
    ) -> None:
        self.shape, self.layout, self.dtype = tuple(map(int, shape)), layout, dtype
        self.unrolled = unrolled_shape(self.shape, layout)
        self.count, self._is_python = math.prod(self.unrolled), is_python
        if not 0 < self.count <= MOST_TAKEN_SINGLY:
            raise Untraceable(f"an array of shape {self.shape} cannot be passed to or from NumPy")
        axes = (*range(trace.graph.space_dims), PATH)
        self._split, self._order = axis_order(self.shape, layout, axes)
        self._back = tuple(np.argsort(self._order).tolist())
        self._by_node = tuple(self._split[n] for n in self._order)
        self.sites: Shape = self._by_node[len(shape) : -1]
        self._part_rows = self.count * math.prod(self.sites)
        self.rows = self._part_rows * (2 if dtype.kind == "c" else 1)

    @classmethod
    def of(cls, tracer: Tracer) -> "ArrayForm":
        return cls(tracer.trace, tracer.shape, tracer.layout, tracer.dtype, tracer.is_python)

    def read(self, rows: np.ndarray) -> Any:
        """Return the array, or number, that some rows (rows, paths) hold."""
        rows = rows[:, : self._by_node[-1]]
        if self.dtype.kind == "c":
            values = np.empty((self._part_rows, rows.shape[1]), complex)
            values.real, values.imag = rows[: self._part_rows], rows[self._part_rows :]
        else:
            values = rows.astype(self.dtype, copy=False)
        array = values.reshape(self._by_node).transpose(self._back).reshape(self.shape)
        return array if self.shape else array.item() if self._is_python else array[()]

    def write(self, value: Any, rows: np.ndarray) -> None:
        """Put a result in its rows. One without an axis of paths is given to every path."""
        array = np.asarray(value)
        fits = array.dtype == self.dtype or np.can_cast(array.dtype, self.dtype)
        if array.shape != self.shape or not fits:
            raise ResultChanged(f"{array.dtype} {array.shape} came for {self.dtype} {self.shape}")
        values = array.reshape(self._split).transpose(self._order).reshape(self._part_rows, -1)
        rows[: self._part_rows] = values.real
        if self.dtype.kind == "c":
            rows[self._part_rows :] = values.imag


def layout_beside(trace: Any, shape: Shape, arguments: Sequence[Tracer]) -> Layout:
    """Return a layout for a result, whose dimensions are those of the arguments where they fit.

    Any choice holds the same numbers. A wrong one only leaves less to be traced afterwards.
    """
    if alike := [x for x in arguments if x.shape == shape]:
        return alike[0].layout
    layout: list[Runs] = [()] * len(shape)
    dims = range(len(shape))
    from_end = [pair for x in arguments for pair in zip(dims[::-1], x.layout[::-1], strict=False)]
    from_start = [pair for x in arguments for pair in zip(dims, x.layout, strict=False)]
    known = [run(PATH, trace.paths), *(runs for x in arguments for runs in x.layout)]
    for dim, runs in (*from_end, *from_start, *((d, runs) for runs in known for d in dims[::-1])):
        if not layout[dim] and span(runs) == shape[dim] and not axes_in([runs]) & axes_in(layout):
            layout[dim] = runs
    if not trace.keeps_arrays:
        return tuple(layout)
    path_dim = path_dim_of(tuple(layout))
    own = tuple(n // trace.paths if dim == path_dim else n for dim, n in enumerate(shape))
    if math.prod(own) > MOST_UNROLLED_COMPONENTS**2 and max(own) > LONGEST_UNROLLED:
        trace.graph.add_long_axes()
    return long_layout(own, path_dim, trace.paths) if trace.graph.has_long_axes else tuple(layout)
