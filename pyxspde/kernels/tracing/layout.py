"""Which dimensions of a traced array are unrolled into nodes, and which stay symbolic.

A dimension is an unrolled length followed by some runs, folded together in C order. A run is the
path axis or one axis of the graph; no axis has two runs in one array, and no run has length 1.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from pyxspde.kernels.arrays import ArraySpec
from pyxspde.kernels.graph import LONG_AXES

# The axis number of the paths. Space axes count from 0.
PATH = -1
# Up to this many components, or their square in an intermediate array, straight code that keeps
# them in registers is the quickest, and takes under a second to trace and compile.
MOST_UNROLLED_COMPONENTS = 24
# Complex components take two registers each, and their products four times the code.
_MOST_UNROLLED_COMPLEX = 16
# In a larger system, dimensions beyond this length become loops.
LONGEST_UNROLLED = 8
# Beyond this, code that takes the components one by one costs more to compile than it saves.
MOST_TAKEN_SINGLY = 2000

Shape = tuple[int, ...]


class PathCount(int):
    """The length of a dimension that holds the paths, so that a shape shows where it came from."""


class AxisSpan(NamedTuple):
    axis: int
    length: int


Runs = tuple[AxisSpan, ...]
Layout = tuple[Runs, ...]


def run(axis: int, length: int) -> Runs:
    return (AxisSpan(axis, length),) if length > 1 else ()


def span(runs: Runs) -> int:
    return math.prod(item.length for item in runs) if runs else 1


def full_length(unrolled: int, runs: Runs) -> int:
    length = unrolled * span(runs)
    return PathCount(length) if runs and runs[-1].axis == PATH else length


def unrolled_shape(shape: Shape, layout: Layout) -> Shape:
    return tuple(length // span(runs) for length, runs in zip(shape, layout, strict=True))


def axes_in(layout: Iterable[Runs]) -> set[int]:
    return {item.axis for runs in layout for item in runs}


def field_layout(shape: Shape, space_dims: int) -> Layout:
    """Return the layout of an array (components..., sites..., paths)."""
    tail = map(run, (*range(space_dims), PATH), shape[-1 - space_dims :])
    return (*[()] * (len(shape) - 1 - space_dims), *tail)


def reshaped(unrolled: Shape, layout: Layout, shape: Sequence[int]) -> Layout | None:
    """Return the layout after a reshape, or ``None`` if that would cut a run or bury it."""
    factors: list[int | AxisSpan] = []
    for length, runs in zip(unrolled, layout, strict=True):
        if length > 1 and factors and isinstance(factors[-1], int):
            factors[-1] *= length
        elif length > 1:
            factors.append(length)
        factors.extend(runs)
    result = []
    for length in shape:
        if length > 1 and isinstance(factors[0], int):
            common = math.gcd(length, factors[0])
            length //= common
            factors[:1] = [factors[0] // common] if factors[0] > common else []
        taken = []
        while length > 1:
            factor = factors.pop(0)
            if isinstance(factor, int) or length % factor.length:
                return None
            taken.append(factor)
            length //= factor.length
        result.append(tuple(taken))
    return tuple(result)


def path_dim_of(layout: Layout) -> int | None:
    return next((dim for dim, runs in enumerate(layout) if PATH in axes_in([runs])), None)


def long_dims(shape: Shape) -> list[int]:
    """Return the dimensions of one path's array that become loops in a large system."""
    dims = [dim for dim, n in enumerate(shape) if n > 1]
    # Products from both sides make the straight code of a matrix take seconds to compile.
    is_square = len(dims) == 2 and shape[dims[0]] == shape[dims[1]]
    if is_square and math.prod(shape) > MOST_UNROLLED_COMPONENTS:
        return dims
    return [dim for dim in dims if shape[dim] > LONGEST_UNROLLED]


def long_layout(shape: Shape, path_dim: int | None, paths: int, unrolls: bool = False) -> Layout:
    """Give the long dimensions of one path's array the graph's axes, in order."""
    long = [] if unrolls else long_dims(shape)[-LONG_AXES:]
    layout = [run(long.index(dim), n) if dim in long else () for dim, n in enumerate(shape)]
    if path_dim is not None:
        layout[path_dim] += run(PATH, paths)
    return tuple(layout)


def is_large(spec: ArraySpec) -> bool:
    """Say whether a trace that keeps arrays gives one node to many components of this array."""
    most = _MOST_UNROLLED_COMPLEX if spec.is_complex else MOST_UNROLLED_COMPONENTS
    has_many = math.prod(spec.components) > most
    return has_many and not spec.sites and bool(long_dims(spec.components))


def plane_sites(spec: ArraySpec) -> Shape:
    """Return the sites of an array's nodes, in a trace that keeps arrays.

    A node holds the dimensions from the first long one on: as they are if all are long, else flat.
    """
    if not is_large(spec):
        return spec.sites
    long = long_dims(spec.components)
    lengths = [n for n in spec.components[long[0] :] if n > 1]
    if len(lengths) > min(LONG_AXES, len(long)):
        lengths = [math.prod(lengths)]
    return (*lengths, *[1] * (LONG_AXES + 1 - len(lengths)))


def plane_count(spec: ArraySpec) -> int:
    """Return how many nodes stand for the real part of an array, in a trace that keeps arrays."""
    return spec.size // math.prod(plane_sites(spec))
