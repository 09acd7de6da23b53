"""Column-major reshaping, deferred until the values are needed.

``a(1,:)`` folds a field's space and path axes into one. Doing so for real would copy the field
and could not be compiled, so the result keeps its axes and only claims to be flat.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np


def reshape_columns(value: Any, shape: Sequence[int]) -> Any:
    """Reshape in column order."""
    if [n for n in value.shape if n != 1] == [n for n in shape if n != 1]:
        return value.reshape(tuple(shape))
    return value.T.reshape(tuple(reversed(shape))).T


class Folded(np.lib.mixins.NDArrayOperatorsMixin):
    """A (rows, columns) matrix that is held as ``data``, which broadcasts to (rows, *axes).

    Columns run through ``axes`` in column order, or with the last axis fastest and then the rest
    in column order if ``paths_first``, as in xSPDE 2.
    """

    __array_priority__ = 1e6
    ndim = 2

    def __init__(self, data: Any, axes: Sequence[int], paths_first: bool = False) -> None:
        self.data = data
        self.axes = tuple(axes)
        self.paths_first = paths_first

    @property
    def shape(self) -> tuple[int, int]:
        return (self.data.shape[0], math.prod(self.axes))

    @property
    def dtype(self) -> Any:
        return self.data.dtype

    @property
    def real(self) -> "Folded":
        return self.holding(self.data.real)

    @property
    def imag(self) -> "Folded":
        return self.holding(self.data.imag)

    def astype(self, dtype: Any) -> "Folded":
        return self.holding(self.data.astype(dtype))

    def holding(self, data: Any) -> "Folded":
        return Folded(data, self.axes, self.paths_first)

    def full(self) -> Any:
        shape = (self.shape[0], *self.axes)
        return self.data if self.data.shape == shape else np.broadcast_to(self.data, shape)

    def flat(self) -> Any:
        data = np.moveaxis(self.full(), -1, 1) if self.paths_first else self.full()
        return reshape_columns(data, self.shape)

    def unfold(self, other: Any) -> Any:
        """Return an operand laid out like ``data``, or ``None`` if it does not fit these axes."""
        if isinstance(other, Folded):
            same_order = other.paths_first == self.paths_first
            if same_order and _without_trailing_ones(other.axes) == _without_trailing_ones(
                self.axes
            ):
                lengths = (*other.data.shape, *[1] * len(self.axes))
                return other.data.reshape(lengths[: len(self.axes) + 1])
            other = other.flat()
        shape = getattr(other, "shape", ())
        if not shape:
            return other
        rows, columns, *more = (1, *shape) if len(shape) == 1 else shape
        if math.prod(more) != 1 or columns not in (1, math.prod(self.axes)):
            return None
        if columns == 1:
            return other.reshape((rows, *[1] * len(self.axes)))
        if not self.paths_first:
            return reshape_columns(other, (rows, *self.axes))
        return np.moveaxis(reshape_columns(other, (rows, self.axes[-1], *self.axes[:-1])), 1, -1)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.flat(), dtype)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if method == "__call__" and not options and ufunc is not np.matmul:
            result = folded_result(ufunc, inputs)
            if result is not None:
                return result
        return getattr(ufunc, method)(*_flattened(inputs), **options)

    def __array_function__(self, function: Any, types: Any, inputs: Any, options: Any) -> Any:
        if function in (np.real, np.imag, np.angle) and len(inputs) == 1:
            return self.holding(function(self.data))
        return function(*_flattened(inputs), **options)


def folded_result(function: Callable[..., Any], operands: Sequence[Any]) -> Folded | None:
    """Apply a function that leaves columns apart, if an operand is folded and all others fit."""
    model = next((operand for operand in operands if isinstance(operand, Folded)), None)
    if model is None:
        return None
    unfolded = [model.unfold(operand) for operand in operands]
    if any(operand is None for operand in unfolded):
        return None
    return model.holding(function(*unfolded))


def fold(field: Any) -> Folded:
    """Return ``field(:,:)``."""
    return Folded(field, field.shape[1:])


def _flattened(values: Any) -> Any:
    if isinstance(values, list | tuple):
        return [_flattened(value) for value in values]
    return values.flat() if isinstance(values, Folded) else values


def _without_trailing_ones(axes: tuple[int, ...]) -> tuple[int, ...]:
    while axes and axes[-1] == 1:
        axes = axes[:-1]
    return axes
