"""Bringing what a script's callback returns to the engine's shapes, by MATLAB's rules.

Shapes are padded on the right, and a flat result is unfolded in column order. A list is a result
that the translator has already split into components.
"""

import math
from typing import Any

import numpy as np

from pyxspde.lattice.boundaries import join_rows
from pyxspde.matlab.runtime.lazy_reshape import Folded, reshape_columns
from pyxspde.matlab.runtime.values import (
    Cell,
    MatlabError,
    Shape,
    array,
    describe,
    is_numeric,
    padded,
    trimmed,
)
from pyxspde.problem.problem import Comparison


def _broadcasts(shape: Shape, target: Shape) -> bool:
    pairs = zip(padded(shape, len(target)), target, strict=False)
    return len(shape) <= len(target) and all(length in (1, full) for length, full in pairs)


def _unfolded(value: Any, axes: Shape) -> Any:
    if isinstance(value, Folded) and trimmed((1, *value.axes)) == trimmed((1, *axes)):
        return value.data
    return value


def paths_last(value: Any, sites: Shape, paths: int) -> Any:
    """Return what version 2 holds as (rows, paths, sites...) as a flat array. Others pass."""
    shape: Shape = getattr(value, "shape", ())
    if len(shape) > 2 and trimmed(shape) == trimmed((shape[0], paths, *sites)):
        moved = np.moveaxis(value.reshape((shape[0], paths, *sites)), 1, -1)
        return Folded(moved, (*sites, paths), paths_first=True)
    return value


def joined_rows(rows: list[Any], rank: int) -> Any:
    """Return a list of components, in NumPy's layout, as one array of this rank."""
    blocks = [np.reshape(row * 1.0, (1,) * (rank - np.ndim(row)) + np.shape(row)) for row in rows]
    return join_rows(blocks)


def as_field(value: Any, shape: Shape, *, paths_first: bool = False) -> Any:
    """Return a result with the rank of ``shape``, which is (components..., sites..., paths)."""
    if isinstance(value, list) or (is_numeric(value) and not getattr(value, "shape", ())):
        return value
    if paths_first:
        value = paths_last(value, shape[1:-1], shape[-1])
    value = array(_unfolded(value, shape[1:]))
    if value.shape == (0, 0):
        return 0.0
    if _broadcasts(value.shape, shape):
        value = value.reshape(padded(value.shape, len(shape)))
        return np.broadcast_to(value, (shape[0], *value.shape[1:]))
    flat = Folded(None, shape[1:], paths_first)
    if value.shape[0] in (1, shape[0]) and value.shape[1:] == (math.prod(shape[1:]),):
        return np.broadcast_to(flat.unfold(value), shape)
    if math.prod(value.shape) == math.prod(shape):
        return reshape_columns(value, shape)
    raise MatlabError(f"the result is {describe(value)}, but the field is {trimmed(shape)}.")


def as_lines(value: Any, sites: Shape, paths: int, *, paths_first: bool = False) -> Any:
    """Return an observable as (lines, sites..., paths). Space axes may have length 1."""
    if isinstance(value, list):
        return value
    axes = (*sites, paths)
    value = array(_unfolded(paths_last(value, sites, paths) if paths_first else value, axes))
    lines, rest = value.shape[0], value.shape[1:]
    if _broadcasts(rest, axes):
        return value.reshape(padded(value.shape, len(axes) + 1))
    if rest == (paths,):
        return value.reshape((lines, *[1] * len(sites), paths))
    if rest == (math.prod(axes),):
        return Folded(None, axes, paths_first).unfold(value)
    if math.prod(value.shape) % math.prod(axes) == 0:
        return reshape_columns(value, (math.prod(value.shape) // math.prod(axes), *axes))
    raise MatlabError(f"the result is {describe(value)}, which does not fit {axes} points.")


def as_output(value: Any, rank: int, models: list[Any]) -> Any:
    """Return a function of averages as (lines, time, space...). ``models`` are the averages."""
    if isinstance(value, list):
        return value
    value = array(value.full() if isinstance(value, Folded) else value)
    if not any(_broadcasts(value.shape[1:], model.shape[1:]) for model in models):
        for model in models:
            if value.shape[1:] == (math.prod(model.shape[1:]),):
                return reshape_columns(value, (value.shape[0], *model.shape[1:]))
    return value.reshape(padded(value.shape, rank))


def as_comparison(value: Any, rank: int) -> Any:
    """Return a comparison. Planes after the first, along a further axis, are its error."""
    if isinstance(value, list):
        return value
    value = array(value.full() if isinstance(value, Folded) else value)
    if value.ndim <= rank:
        return value.reshape(padded(value.shape, rank))
    planes = value.reshape((*value.shape[:rank], -1))
    return Comparison(planes[..., 0], np.sqrt(np.sum(np.abs(planes[..., 1:]) ** 2, axis=-1)))


def as_ends(value: Any, rank: int) -> list[list[Any]]:
    """Return the cell that ``boundfun`` gives as rows [lower, upper]."""
    if not isinstance(value, Cell):
        raise MatlabError(
            f"boundfun must return a cell {{component, side}}, not {describe(value)}."
        )
    rows = value.shape[0]
    ends = [array(item if np.size(item) else 0) for item in value] + [array(0)] * rows
    ends = [end.reshape(padded(end.shape, rank)) for end in ends]
    return [[ends[row], ends[rows + row]] for row in range(rows)]
