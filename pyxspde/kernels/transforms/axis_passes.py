"""Transforms of lattices, as passes that each apply one operation to all lines along an axis.

Between passes the data lie in a shared work array, whose strides are padded so that the points
of a line do not compete for the same cache sets. With one path the lanes are filled from the
lattice itself: by neighbouring rows while the last axis is transformed, and after that by
neighbouring modes of the last axis.
"""

import math
from collections.abc import Callable, Sequence

import attrs
import numpy as np

from pyxspde.kernels.arrays import Basis
from pyxspde.kernels.ir import Operand, Value
from pyxspde.kernels.transforms.axes import AxisTransform, Plain, is_plain, make_axis, periodic_axis
from pyxspde.kernels.transforms.fft import Machine
from pyxspde.kernels.transforms.lines import LANES, StridedLine, Writer, aligned_zeros

# Doubles of work array beyond which a pass fetches its next line while it works on this one.
PREFETCH_ABOVE = 1 << 15


@attrs.frozen
class Pointers:
    """The arguments of a pass. The imaginary plane of a real array is ``None``."""

    source: tuple[Value, Value | None]
    target: tuple[Value, Value | None]
    table: Value
    shared: Value


@attrs.frozen
class AxisPass:
    """``write(writer, pointers, n)`` writes the work on line n, for n below ``lines``."""

    lines: int
    write: Callable[[Writer, Pointers, Operand], None]


@attrs.frozen
class TransformSchedule:
    """Axis passes in groups, as (items, group). Each item does an equal share of every pass."""

    passes: list[tuple[int, list[AxisPass]]]
    lanes: int
    shared_size: int
    table: Callable[[np.ndarray], np.ndarray] | None = None


# Takes a line to another, which may be the same. It is also told which line of its pass it is.
Operation = Callable[[Writer, StridedLine, StridedLine, Pointers, Operand], None]


def _simply(operation: Callable[[Writer, StridedLine, StridedLine], None]) -> Operation:
    return lambda w, source, target, pointers, number: operation(w, source, target)


def _unravelled(number: Operand, counts: Sequence[int]) -> list[Operand]:
    indices = []
    for count in counts[:0:-1]:
        indices.append(number % count if count > 1 else 0)
        number = number // count if count > 1 else number
    return [number, *indices[::-1]] if counts else []


def _offset(indices: Sequence[Operand], strides: Sequence[int]) -> Operand:
    return sum(index * stride for index, stride in zip(indices, strides, strict=True))


def _blocks(points: int) -> int:
    return -(-points // LANES)


@attrs.frozen
class StridedArray:
    """An array that a pass reads or writes, with a stride in doubles for each axis."""

    origin: Callable[[Pointers], StridedLine]
    strides: tuple[int, ...]

    def line(self, pointers: Pointers, axis: int, indices: Sequence[Operand]) -> StridedLine:
        across = self.strides[:axis] + self.strides[axis + 1 :]
        start = self.origin(pointers).moved(_offset(indices, across))
        return attrs.evolve(start, stride=self.strides[axis])


class LatticeArrays:
    """The source, the target and the work array of a transform, and passes between them."""

    def __init__(self, sites: Sequence[int], lanes: int, real: bool) -> None:
        self.by_rows = lanes == 1 and len(sites) > 1
        self.lanes = LANES if self.by_rows else lanes
        strides = [lanes * math.prod(sites[axis + 1 :]) for axis in range(len(sites))]
        strides[-1] = self.lanes
        self.source = StridedArray(lambda p: StridedLine(*p.source, 0, self.lanes), tuple(strides))
        self.target = StridedArray(lambda p: StridedLine(*p.target, 0, self.lanes), tuple(strides))

        point = self.lanes * (1 if real else 2)
        self._strides = [point]
        for count in self.stored(sites)[::-1]:
            self._strides.insert(0, (self._strides[0] // point * count | 1) * point)
        self.work_size = self._strides.pop(0)
        self._is_large = len(sites) > 1 and self.work_size > PREFETCH_ABOVE

    def stored(self, counts: Sequence[int]) -> list[int]:
        """Return how many vectors hold these numbers of points along each axis."""
        return [*counts[:-1], _blocks(counts[-1]) if self.by_rows else counts[-1]]

    def work(self, real: bool) -> StridedArray:
        return StridedArray(
            lambda p: StridedLine.packed(p.shared, self.lanes, real), tuple(self._strides)
        )

    def axis_pass(
        self,
        axis: int,
        counts: Sequence[int],
        source: StridedArray,
        target: StridedArray,
        run: Operation,
    ) -> AxisPass:
        """Pass along an axis of an array that has ``counts`` points along the others."""
        across = [count for n, count in enumerate(self.stored(counts)) if n != axis]

        def write(w: Writer, pointers: Pointers, number: Operand) -> None:
            indices = _unravelled(number, across)
            given, wanted = (place.line(pointers, axis, indices) for place in (source, target))
            if self._is_large:
                nearest = -2 if axis == len(counts) - 1 else -1
                given = attrs.evolve(given, ahead=source.strides[nearest])
                if target != source:
                    wanted = attrs.evolve(wanted, ahead=target.strides[nearest])
            run(w, given, wanted, pointers, number)

        return AxisPass(math.prod(across), write)

    def row_pass(
        self,
        counts: Sequence[int],
        source: StridedArray,
        target: StridedArray,
        lengths: tuple[int, int],
        run: Operation | None,
    ) -> AxisPass:
        """Pass along the last axis of one path, turning rows of one length into another."""
        last, rows = len(counts) - 1, counts[-2]
        across = [*counts[:-2], _blocks(rows)]

        def write(w: Writer, pointers: Pointers, number: Operand) -> None:
            *outer, block = _unravelled(number, across)
            first = w.function.constant("i64", block * LANES)

            def group(place: StridedArray) -> list[StridedLine]:
                top, stride = place.line(pointers, last, [*outer, first]), place.strides[-2]
                top = attrs.evolve(top, ahead=LANES * stride * self._is_large)
                if rows % LANES == 0:
                    return [top.moved(k * stride) for k in range(LANES)]
                # Lanes beyond the last row repeat it.
                left = rows - 1 - first
                return [
                    top.moved(w.function.intrinsic("umin", left, k) * stride) for k in range(LANES)
                ]

            given, wanted = group(source), group(target)
            before = w.buffer(max(lengths), real=given[0].im is None)
            after = before
            if (given[0].im is None) != (wanted[0].im is None):
                after = w.buffer(lengths[1], real=wanted[0].im is None)
            w.transpose(given, before, lengths[0], to_rows=False)
            if run or after is not before:
                run_or_copy = run or _simply(Plain(lengths[0], False).forward)
                run_or_copy(w, before, after, pointers, number)
            w.transpose(wanted, after, lengths[1], to_rows=True)

        return AxisPass(math.prod(across), write)


def grouped(axis_passes: list[AxisPass], slabs: int = 0) -> list[tuple[int, list[AxisPass]]]:
    """Give each pass its own group, or do them all on one slab at a time while it is in cache."""
    if slabs and len(axis_passes) > 1:
        return [(slabs, axis_passes)]
    return [(axis_pass.lines, [axis_pass]) for axis_pass in axis_passes]


def filter_schedule(
    sites: Sequence[int], bases: Sequence[Basis], lanes: int, real: bool, machine: Machine
) -> TransformSchedule:
    """Go forward along the later axes, filter along the first transformed one, and come back."""
    last = len(sites) - 1
    by_rows = lanes == 1 and last > 0
    moving = [n for n in range(last + 1 - by_rows) if not is_plain(bases[n], sites[n])] or [0]
    centre, outer = moving[0], [last] * by_rows + moving[:0:-1]
    axes: list[AxisTransform] = [Plain(count, real) for count in sites]
    real_before: dict[int, bool] = {}
    still_real = real
    for n in (*outer, centre):
        real_before[n] = still_real
        axes[n] = make_axis(bases[n], sites[n], still_real, machine)
        still_real = axes[n].real_modes

    lattice = LatticeArrays(sites, lanes, real_before[centre])
    counts, source, target = list(sites), lattice.source, lattice.target
    inward: list[AxisPass] = []
    outward: list[AxisPass] = []
    for n in outer:
        axis, work = axes[n], lattice.work(axes[n].real_modes)
        if by_rows and n == last:
            plain, lengths = isinstance(axis, Plain), (axis.sites, len(axis.modes))
            forward, backward = (
                None if plain else _simply(x) for x in (axis.forward, axis.backward)
            )
            inward.append(lattice.row_pass(counts, source, work, lengths, forward))
            outward.append(lattice.row_pass(counts, work, target, lengths[::-1], backward))
        else:
            inward.append(lattice.axis_pass(n, counts, source, work, _simply(axis.forward)))
            outward.append(lattice.axis_pass(n, counts, work, target, _simply(axis.backward)))
        counts[n], source, target = len(axis.modes), work, work

    entries = len(axes[centre].table(np.zeros(sites[centre], complex)))

    def multiply(
        w: Writer, given: StridedLine, wanted: StridedLine, pointers: Pointers, number: Operand
    ) -> None:
        table = StridedLine.packed(pointers.table, LANES if by_rows else 1).at(number * entries)
        axes[centre].filter(w, given, wanted, table)

    def table(multiplier: np.ndarray) -> np.ndarray:
        values = multiplier.reshape(sites)
        if real:
            values = hermitian_part(values, bases)
        for n in outer:
            if len(axes[n].modes) < sites[n]:
                values = values.take(axes[n].modes, axis=n)
        packed = _packed_table(axes[centre].table(np.moveaxis(values, centre, -1)), by_rows)
        packed /= math.prod(axes[n].gain for n in outer)
        return packed

    slabs = sites[0] if centre == 0 and last > 1 else 0
    middle = lattice.axis_pass(centre, counts, source, target, multiply)
    passes = grouped(inward, slabs) + grouped([middle]) + grouped(outward[::-1], slabs)
    return TransformSchedule(passes, lattice.lanes, lattice.work_size if outer else 0, table)


def hermitian_part(multiplier: np.ndarray, bases: Sequence[Basis]) -> np.ndarray:
    """Return (m(k) + conj m(-k)) / 2, the part that keeps a real field real."""
    opposite = multiplier
    for n, basis in enumerate(bases):
        if basis == "periodic":
            opposite = opposite.take(-np.arange(multiplier.shape[n]), axis=n)
    return multiplier / 2 + opposite.conj() / 2


def _packed_table(values: np.ndarray, by_rows: bool) -> np.ndarray:
    """Lay out (lines..., entries), with the last axis of the lines across the lanes if asked."""
    lanes = LANES if by_rows else 1
    *outer, modes, entries = np.atleast_2d(values).shape
    table = aligned_zeros((*outer, -(-modes // lanes), entries, 2, lanes))
    for lane in range(lanes):
        column = np.atleast_2d(values)[..., lane::lanes, :]
        filled = table[..., : column.shape[-2], :, :, lane]
        filled[..., 0], filled[..., 1] = column.real, column.imag
    return table.ravel()


def fourier_schedule(
    sites: Sequence[int], along: Sequence[int], inverse: bool, lanes: int, machine: Machine
) -> TransformSchedule:
    """Transform each axis in turn, with the modes in their natural order."""
    last = len(sites) - 1
    lattice = LatticeArrays(sites, lanes, real=False)
    work = lattice.work(real=False)

    def transform(n: int) -> Callable[[Writer, StridedLine, StridedLine], None]:
        if n not in along or sites[n] == 1:
            return Plain(sites[n], False).forward
        axis = periodic_axis(sites[n], False, machine)

        def run(w: Writer, source: StridedLine, target: StridedLine) -> None:
            if not inverse:
                axis.forward(w, source, target)
                return
            if source.im is None:
                source, real_source = w.buffer(sites[n]), source
                w.copy(real_source, source, sites[n])
            # Exchanging real and imaginary parts before and after reverses the exponent's sign.
            axis.forward(w, source.exchanged(), target.exchanged(), 1 / sites[n])

        return run

    if lattice.by_rows:
        lengths = (sites[last], sites[last])
        axis_passes = [
            lattice.row_pass(sites, lattice.source, work, lengths, _simply(transform(last))),
            *(
                lattice.axis_pass(n, sites, work, work, _simply(transform(n)))
                for n in along
                if n < last
            ),
            lattice.row_pass(sites, work, lattice.target, lengths, None),
        ]
    else:
        order = sorted(along) or [last]
        places = [lattice.source, *[work] * (len(order) - 1), lattice.target]
        axis_passes = [
            lattice.axis_pass(n, sites, places[k], places[k + 1], _simply(transform(n)))
            for k, n in enumerate(order)
        ]
    return TransformSchedule(
        grouped(axis_passes), lattice.lanes, lattice.work_size if len(axis_passes) > 1 else 0
    )
