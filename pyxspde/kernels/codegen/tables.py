"""Emits look-ups and searches in tables.

A gather instruction fetches one number for each lane, and takes longer than plain loads would. So
the tables that share an index are stored as the columns of one, each lane loads its row whole, and
the rows are transposed in registers.
"""

import itertools
from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from pyxspde.kernels import jit
from pyxspde.kernels.codegen.constant_pool import aligned
from pyxspde.kernels.ir import Value, vector

# A finer grid over the knots would not stay in the cache.
_MOST_CELLS = 1 << 18
# With so many cells for each knot, or at least half, few cells hold two random knots: 1 in 2000.
_CELLS_PER_KNOT = 64


@attrs.frozen
class SearchGrid:
    """Cells over some ascending knots, fine enough that few hold more than one.

    The cell of x is the leading bits of x - ``origin``, less those of the first knot. So cells are
    about even if the origin is far below the knots, and logarithmic if it is close. They rise with
    x and are rounded alike for the knots, so a search is exact.

    Attributes:
        shift: How many trailing bits are dropped.
        counts: The knots in each cell.
    """

    origin: float
    shift: int
    counts: np.ndarray

    @classmethod
    def over(cls, knots: np.ndarray) -> "SearchGrid":
        """Return the grid that leaves the fewest knots together, and then has the fewest cells."""
        first, span = float(knots[0]), float(knots[-1]) - float(knots[0])
        most = min(_MOST_CELLS, _CELLS_PER_KNOT * len(knots))
        origins = [min(first - span * 16.0**-n, first) for n in range(12)]
        with np.errstate(over="ignore"):
            grids = (cls._with(knots, max(x, -np.finfo(float).max), most) for x in origins)
            best = min(grids, key=lambda grid: grid.crowding)
            while len(best.counts) > 1 and not best.crowding:
                coarser = cls._with(knots, best.origin, len(best.counts) - 1)
                if coarser.crowding:
                    break
                best = coarser
        return best

    @classmethod
    def _with(cls, knots: np.ndarray, origin: float, most_cells: int) -> "SearchGrid":
        places = np.abs(knots - origin).view(np.int64)
        places = places - places[0]
        shift = (int(places[-1]) // most_cells).bit_length()
        return cls(origin, shift, np.bincount(places >> shift))

    @property
    def crowding(self) -> int:
        """How many knots follow another in their cell."""
        return int(self.counts.sum() - np.count_nonzero(self.counts))


def search_data(knots: np.ndarray) -> list[np.ndarray]:
    """Return the arrays whose addresses make a ``KnotSearch``."""
    grid = SearchGrid.over(knots)
    with np.errstate(over="ignore"):
        low, high = np.abs(knots[[0, -1]] - grid.origin)
    integers = np.array([grid.shift, int(grid.counts.max()).bit_length()], np.int64).view(float)
    ends = np.cumsum(grid.counts, dtype=np.int32)
    is_crowded = grid.counts > 1
    return [
        np.concatenate([[grid.origin, low, high], integers, knots]),
        np.where(is_crowded, -ends, ends),
        np.where(is_crowded, np.int32(len(knots)), ends - 1),
    ]


@attrs.frozen
class KnotSearch:
    """Emits searches for x.

    Attributes:
        numbers: The origin; the ends of the knots less that; the shift and the halvings of the
            fullest cell, as i64; the knots.
        ends: The number of knots in or before each cell, as i32, negated if it has several.
        lone: The last of those, or one beyond all knots if the cell has several.
    """

    x: Value
    numbers: Value
    ends: Value
    lone: Value

    def exact(self) -> Value:
        """Return the knot of x's cell, by bisection if there are several. Unused, this is free."""
        caller, lanes = self.x.function, self.x.lanes
        name, kind = f"tables.search.{lanes}", vector("i64", lanes)
        if name not in caller.module.functions:
            f = caller.module.function(name, [self.x.type, "ptr", "ptr"], kind, internal=True)
            f.attributes = "willreturn memory(read)"
            x, numbers, ends = f.arguments
            cells = _cells(x, numbers)
            own = joined([f.load("i32", ends, f.lane(cells, lane)) for lane in range(lanes)])
            own, halvings = own.cast("sext", "i64"), f.load("i64", numbers, 4)
            with f.loop(0, halvings, carry=[f.intrinsic("smax", own, -own)]) as halving:
                jump = f.constant("i64", 1) << (halvings - 1 - halving.index)
                trial = f.intrinsic("smax", halving.values[0] - jump, 0)
                is_below = f.gather(f.offset(numbers, 5), trial) <= x
                halving.next = [f.select(is_below, halving.values[0], trial)]
            # A lane's knot must not depend on whether another lane needed this function.
            f.finish(f.intrinsic("smax", f.select(own < 0, halving.values[0], own) - 1, 0))
        return caller.call(kind, name, self.x, self.numbers, self.ends)

    def rows(self, table: Value, columns: int) -> list[Value]:
        """Return each column of ``as_rows`` at the knot that ``exact`` gives."""
        f, cells = self.x.function, by_lane(_cells(self.x, self.numbers))
        knots = (f.load("i32", self.lone, cell).cast("zext", "i64") for cell in cells)
        quick, before = _columns(table, knots, self.x.lanes, columns), f.block
        with f.when(f.any(f.compare("!=", quick[0], quick[0])), rarely=True):
            starts = self.exact() * _row_length(columns)
            sure, searched = [f.gather(f.offset(table, n), starts) for n in range(columns)], f.block
        return [f.phi([(a, before), (b, searched)]) for a, b in zip(quick, sure, strict=True)]


def _cells(x: Value, numbers: Value) -> Value:
    f = x.function
    origin, low, high = (f.load("double", numbers, n) for n in range(3))
    place = x - origin
    place = f.select(place > low, place, low)
    place = f.select(place < high, place, high).cast("bitcast", "i64")
    return (place - low.cast("bitcast", "i64")) >> f.load("i64", numbers, 3)


def by_lane(integers: Value) -> Iterator[Value]:
    """Yield each lane as an i64, through memory: picking them from a register is slower."""
    f, kind = integers.function, integers.element
    slot = f.stack(integers.type)
    f.line(f"store volatile {integers.typed}, {slot.typed}")
    for lane in range(integers.lanes):
        value = f.emit(kind, f"load volatile {kind}, {f.offset(slot, lane, kind).typed}")
        yield value if kind == "i64" else value.cast("zext", "i64")


def as_rows(columns: Sequence[np.ndarray]) -> np.ndarray:
    """Return tables side by side, aligned to the cache's lines, and then a row of NaN."""
    length = _row_length(len(columns))
    rows = aligned((len(columns[0]) + 1) * length).reshape(-1, length)
    rows.fill(np.nan)
    rows[:-1, : len(columns)] = np.transpose(columns)
    return rows


def _row_length(columns: int) -> int:
    return columns if columns < 3 else columns + -columns % 4


def emit_rows(table: Value, indices: Value, columns: int) -> list[Value]:
    """Return each column of ``as_rows`` at some rows."""
    return _columns(table, by_lane(indices), indices.lanes, columns)


def _columns(table: Value, indices: Iterator[Value], lanes: int, columns: int) -> list[Value]:
    f, length = table.function, _row_length(columns)
    width = min(lanes, jit.vector_width())
    piece = min(length, width, 4)
    by_register = []
    for _ in range(lanes // width):
        rows = [f.offset(table, index * length) for index in itertools.islice(indices, width)]
        own: list[Value] = []
        for start in range(0, columns, piece):
            own += _transposed([f.load(vector("double", piece), row, start) for row in rows])
        by_register.append(own[:columns])
    return [joined(column) for column in zip(*by_register, strict=True)]


def _transposed(rows: list[Value]) -> list[Value]:
    """Turn short vectors, one for each lane, into a vector for each of their elements."""
    f, length, lanes = rows[0].function, rows[0].lanes, len(rows)
    vectors = [joined(rows[n::length]) for n in range(length)]
    for step in (1, 2)[: length.bit_length() - 1]:
        low = [lanes + n - step if n & step else n for n in range(lanes)]
        high = [lanes + n if n & step else n + step for n in range(lanes)]
        vectors = [
            f.shuffle(vectors[n & ~step], vectors[n | step], high if n & step else low)
            for n in range(length)
        ]
    return vectors


def joined(vectors: Sequence[Value]) -> Value:
    """Lay a power of two of vectors, or of scalars, end to end."""
    if len(vectors) == 1:
        return vectors[0]
    half = len(vectors) // 2
    first, second = joined(vectors[:half]), joined(vectors[half:])
    f = first.function
    if first.lanes == 1:
        return f.shuffle(f.splat(first, 2), f.splat(second, 2), [0, 2])
    return f.shuffle(first, second, range(2 * first.lanes))
