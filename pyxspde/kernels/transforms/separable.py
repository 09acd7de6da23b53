"""Filters whose multiplier is a product of one factor for each axis, as exp(h ∇²) is.

Such a filter is a filter along each axis in turn. A line then goes to its modes and back while it
is in the first-level cache, and there is no table as large as the lattice to read.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyxspde.kernels.arrays import Basis
from pyxspde.kernels.ir import Operand
from pyxspde.kernels.transforms.axes import make_axis
from pyxspde.kernels.transforms.axis_passes import (
    AxisPass,
    LatticeArrays,
    Pointers,
    StridedArray,
    TransformSchedule,
    grouped,
    hermitian_part,
)
from pyxspde.kernels.transforms.fft import Machine
from pyxspde.kernels.transforms.lines import LANES, StridedLine, Writer, aligned_zeros

# The rounding error of exp(iφ) itself, for phases φ up to about 100.
_ROUNDING = 128 * np.finfo(float).eps


def suits(bases: Sequence[Basis]) -> bool:
    """Say whether a filter goes along several axes, and leaves none out."""
    return len(bases) > 1 and "skip" not in bases


def factors_of(
    multiplier: np.ndarray, bases: Sequence[Basis], real: bool
) -> list[np.ndarray] | None:
    """Return a factor for each axis, if their product is the multiplier to rounding."""
    free = [slice(int(basis[0] == "D"), -1 if basis[-1] == "D" else None) for basis in bases]
    wanted = (hermitian_part(multiplier, bases) if real else multiplier)[tuple(free)]
    size = abs(wanted)
    largest = size.max(initial=0)
    if not 0 < largest < np.inf:
        return None
    # Of the large entries, that of the lowest mode has the least rounding in its phase.
    pivot: Any = np.unravel_index(np.argmax(size >= largest / 2), size.shape)
    if real:
        # Each factor must keep a field real, so the lines must cross at a real entry.
        pivot = tuple(0 if b == "periodic" else k for k, b in zip(pivot, bases, strict=True))
    factors = []
    for n, basis in enumerate(bases):
        factor = np.zeros(multiplier.shape[n], wanted.dtype)
        factor[free[n]] = wanted[(*pivot[:n], slice(None), *pivot[n + 1 :])]
        if n:
            factor /= wanted[pivot]
        factors.append(hermitian_part(factor, [basis]) if real else factor)
    lines = [factor[modes] for factor, modes in zip(factors, free, strict=True)]
    product = functools.reduce(np.multiply.outer, lines)
    product -= wanted
    return factors if abs(product).max() <= _ROUNDING * largest else None


def separable_schedule(
    sites: Sequence[int], bases: Sequence[Basis], lanes: int, real: bool, machine: Machine
) -> TransformSchedule:
    """Filter along each axis in turn, on the way from the source through the work array."""
    lattice, last = LatticeArrays(sites, lanes, real), len(sites) - 1
    axes = [make_axis(*pair, real, machine) for pair in zip(bases, sites, strict=True)]
    lengths = [len(axis.table(np.zeros(axis.sites, complex))) for axis in axes]
    starts = list(itertools.accumulate(lengths, initial=0))

    def along(
        n: int, w: Writer, given: StridedLine, wanted: StridedLine, pointers: Pointers, _: Operand
    ) -> None:
        axes[n].filter(w, given, wanted, StridedLine.packed(pointers.table, 1).at(starts[n]))

    def table(multiplier: np.ndarray) -> np.ndarray:
        factors = factors_of(multiplier.reshape(sites), bases, real)
        if factors is None:
            raise ValueError("This plan takes only a multiplier that is a product over the axes")
        packed = aligned_zeros((starts[-1],), np.complex128)
        packed[:] = np.concatenate([axis.table(x) for axis, x in zip(axes, factors, strict=True)])
        return packed.view(float)

    work, row_lengths = lattice.work(real), (sites[last], sites[last])

    def filtered(n: int, source: StridedArray, target: StridedArray) -> AxisPass:
        if lattice.by_rows and n == last:
            return lattice.row_pass(sites, source, target, row_lengths, functools.partial(along, n))
        return lattice.axis_pass(n, sites, source, target, functools.partial(along, n))

    # The first axis is best done within the work array: its strides there are padded, and threads
    # then hand one another the data only twice.
    if lattice.by_rows and sites[last] % LANES:
        # Only the work array's rows are whole numbers of vectors.
        entry = lattice.row_pass(sites, lattice.source, work, row_lengths, None)
        opening, later = [entry, filtered(0, work, work)], range(1, last)
    elif last > 1:
        opening, later = (
            [filtered(1, lattice.source, work), filtered(0, work, work)],
            range(2, last),
        )
    else:
        opening, later = [filtered(0, lattice.source, work)], range(0)
    closing = [*(filtered(n, work, work) for n in later), filtered(last, work, lattice.target)]
    groups = grouped(opening) + grouped(closing, sites[0])
    return TransformSchedule(groups, lattice.lanes, lattice.work_size, table)
