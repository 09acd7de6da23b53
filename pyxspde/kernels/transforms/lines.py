"""Lines of vectors in memory, and the code that loads, stores and rearranges them."""

import contextlib
from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from pyxspde.kernels.ir import Function, Operand, Value, vector

LANES = 8

# Real and imaginary parts in registers. None is a part known to be zero.
Complex = tuple[Value | None, Value | None]


def aligned_zeros(shape: tuple[int, ...], dtype: type = np.float64) -> np.ndarray:
    """Return zeros that start on a cache line."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)


@attrs.frozen
class StridedLine:
    """Points that lie ``stride`` doubles apart, each of ``lanes`` doubles for each part.

    A real line has no ``im``. A line of one lane stands for the same number in all lanes. If
    ``ahead`` is not zero, each use of a point prefetches what lies that many doubles further on.
    """

    re: Value
    im: Value | None
    stride: int
    lanes: int
    ahead: int = 0

    @classmethod
    def packed(cls, start: Value, lanes: int, real: bool = False) -> "StridedLine":
        """Return a line without gaps, in which a point's imaginary part follows its real part."""
        if real:
            return cls(start, None, lanes, lanes)
        return cls(start, start.function.offset(start, lanes), 2 * lanes, lanes)

    def moved(self, doubles: Operand) -> "StridedLine":
        offset = self.re.function.offset
        return attrs.evolve(
            self, re=offset(self.re, doubles), im=self.im and offset(self.im, doubles)
        )

    def at(self, index: Operand) -> "StridedLine":
        """Return the line that starts at a later point."""
        return self.moved(index * self.stride)

    def every(self, step: int) -> "StridedLine":
        return attrs.evolve(self, stride=self.stride * step)

    def exchanged(self) -> "StridedLine":
        """Return a complex line with the roles of its two parts swapped."""
        assert self.im is not None
        return attrs.evolve(self, re=self.im, im=self.re)

    @property
    def planes(self) -> list[Value]:
        return [self.re] if self.im is None else [self.re, self.im]


@attrs.frozen
class Picks:
    """The map y_k = weights_k · x[indices_k]."""

    indices: np.ndarray
    weights: np.ndarray

    @classmethod
    def first(cls, count: int) -> "Picks":
        return cls(np.arange(count), np.ones(count))

    def __len__(self) -> int:
        return len(self.indices)

    def times(self, factors: np.ndarray | complex) -> "Picks":
        return Picks(self.indices, self.weights * factors)


class Writer:
    """Writes operations on lines into a function.

    Attributes:
        lanes: Lanes of the data, of which ``width`` fit in a register.
        constants: Arrays whose addresses are in the code, and which must live as long as it.
        scratch_used: Doubles of private scratch handed out by ``buffer``.
    """

    def __init__(self, function: Function, scratch: Value, lanes: int, width: int) -> None:
        self.function, self.lanes, self.width = function, lanes, min(width, lanes)
        self.constants: list[np.ndarray] = []
        self.scratch_used = 0
        self._scratch = scratch
        self._first_lane: Operand = 0

    @property
    def _register(self) -> str:
        return vector("double", self.width)

    @contextlib.contextmanager
    def widened(self, lanes: int) -> Iterator[None]:
        """Within the block, write for lines of another number of lanes, which fit in a register."""
        before = self.lanes, self.width
        self.lanes = self.width = lanes
        yield
        self.lanes, self.width = before

    def buffer(self, points: int, real: bool = False) -> StridedLine:
        """Reserve a line in the thread's own scratch."""
        if self.lanes == 1 and not real:
            # Parts that are kept apart can be read several points at a time.
            return attrs.evolve(self.buffer(points, True), im=self.buffer(points, True).re)
        line = StridedLine.packed(
            self.function.offset(self._scratch, self.scratch_used), self.lanes, real
        )
        # The gap keeps equal points of two buffers from sharing the low bits of their addresses.
        self.scratch_used += -(-points * line.stride // LANES) * LANES + 5 * LANES
        return line

    def address(self, array: np.ndarray) -> Value:
        copy = aligned_zeros(array.shape, array.dtype.type)
        copy[...] = array
        self.constants.append(copy)
        pointer = self.function.emit("ptr", f"inttoptr i64 {copy.ctypes.data} to ptr")
        # Hidden from LLVM, which would give every offset from it a register of its own.
        return self.function.emit("ptr", f'call ptr asm "", "=r,0"({pointer.typed})')

    def table(self, values: np.ndarray) -> StridedLine:
        """Return a line of constants that are the same in every lane."""
        return StridedLine.packed(self.address(values), 1, real=not np.iscomplexobj(values))

    @contextlib.contextmanager
    def repeat(self, count: int, start: int = 0) -> Iterator[Operand]:
        """Loop over ``range(start, count)``, which must not be empty."""
        if count - start == 1:
            yield start
        else:
            with self.function.loop(start, count) as loop:
                yield loop.index

    @contextlib.contextmanager
    def pointwise(self, count: int) -> Iterator[Operand]:
        """An innermost loop, whose body runs for each register's worth of the lanes in turn."""
        with self.repeat(count) as index, self.repeat(self.lanes // self.width) as part:
            self._first_lane = part * self.width
            yield index
        self._first_lane = 0

    def load(self, line: StridedLine, index: int = 0) -> Complex:
        f = self.function

        def part(plane: Value) -> Value:
            if line.lanes == 1:
                return f.splat(f.load("double", plane, index * line.stride), self.width)
            self._prefetch(plane, index * line.stride, line.ahead)
            return f.load(self._register, f.offset(plane, self._first_lane), index * line.stride)

        return part(line.re), line.im and part(line.im)

    def store(self, value: Complex, line: StridedLine, index: int = 0) -> None:
        """Store a number; a real line takes its real part."""
        f = self.function
        for part, plane in zip(value, line.planes, strict=False):
            self._prefetch(plane, index * line.stride, line.ahead)
            place = f.offset(plane, self._first_lane)
            f.store(part or f.constant(self._register, 0.0), place, index * line.stride)

    def _prefetch(self, plane: Value, place: int, ahead: int) -> None:
        if ahead:
            f = self.function
            # For reading, into the second-level cache, as data.
            options = (f.constant("i32", option) for option in (0, 2, 1))
            f.call("void", "llvm.prefetch.p0", f.offset(plane, place + ahead), *options)

    def product(self, x: Complex, y: Complex, conjugate: bool = False) -> Complex:
        """Return x y, or x conj(y). The real parts must not be ``None``."""
        (a, b), (c, d) = x, y
        assert a is not None and c is not None
        if d is None:
            return a * c, b and b * c
        if conjugate:
            d = -d
        if b is None:
            return a * c, a * d
        return self.function.fma(a, c, -(b * d)), self.function.fma(b, c, a * d)

    def clear(self, line: StridedLine, count: int) -> None:
        if count:
            with self.pointwise(count) as k:
                self.store((None, None), line.at(k))

    def copy(
        self,
        source: StridedLine,
        target: StridedLine,
        count: int,
        factors: StridedLine | None = None,
    ) -> None:
        with self.pointwise(count) as k:
            value = self.load(source.at(k))
            if factors:
                value = self.product(value, self.load(factors.at(k)))
            self.store(value, target.at(k))

    def gather(self, source: StridedLine, target: StridedLine, picks: Picks) -> None:
        """Write ``picks`` of one line to another. A zero weight at an end gives zero, never NaN."""
        count = len(picks)
        weights = None if np.all(picks.weights == 1) else self.table(picks.weights)
        if np.array_equal(picks.indices, np.arange(count)):
            self.copy(source, target, count, weights)
        else:
            offsets = self.address(picks.indices.astype(np.int64) * source.stride)
            with self.pointwise(count) as k:
                value = self.load(source.moved(self.function.load("i64", offsets, k)))
                if weights:
                    value = self.product(value, self.load(weights.at(k)))
                self.store(value, target.at(k))
        for end in (0, count - 1):
            if picks.weights[end] == 0:
                self.clear(target.at(end), 1)

    def transpose(
        self, rows: Sequence[StridedLine], line: StridedLine, count: int, to_rows: bool
    ) -> None:
        """Copy ``count`` points between rows and the lanes of a line, one row to each lane.

        A row is a line of vectors that each hold ``LANES`` of its consecutive points.
        """
        f, width = self.function, self.width
        whole = count - count % LANES

        def move(block: Operand, first: int, points: int) -> None:
            """Move up to ``width`` points, from the point ``first`` of a block of the rows."""
            column = line.at(block * LANES)
            starts = [row.at(block) for row in rows]
            for part, plane in enumerate(column.planes):
                for row in starts if first == 0 else ():
                    self._prefetch(row.planes[part], 0, row.ahead)
                for top in range(0, LANES, width):
                    across = [f.offset(x.planes[part], first) for x in starts[top : top + width]]
                    down = [f.offset(plane, (first + k) * line.stride + top) for k in range(points)]
                    if to_rows:
                        tile = [f.load(self._register, place) for place in down]
                        tile += tile[:1] * (width - points)
                        for value, place in zip(self._transposed(tile), across, strict=True):
                            f.store(self._resized(value, points), place)
                    else:
                        kind = vector("double", points)
                        tile = [self._resized(f.load(kind, place), width) for place in across]
                        for value, place in zip(self._transposed(tile), down, strict=False):
                            f.store(value, place)

        if whole:
            with self.repeat(whole // LANES) as block:
                for first in range(0, LANES, width):
                    move(block, first, width)
        for first in range(0, count - whole, width):
            move(whole // LANES, first, min(width, count - whole - first))

    def _resized(self, value: Value, lanes: int) -> Value:
        if value.lanes in (1, lanes):
            return self.function.splat(value, lanes)
        return self.function.shuffle(value, value, [min(k, value.lanes - 1) for k in range(lanes)])

    def _transposed(self, tile: list[Value]) -> list[Value]:
        """Transpose a square of registers by swapping ever larger blocks across its diagonal."""
        n, size, tile = len(tile), 1, list(tile)
        while size < n:
            low = [k + n - size if k & size else k for k in range(n)]
            high = [k + n if k & size else k + size for k in range(n)]
            for row in range(n):
                if not row & size:
                    a, b = tile[row], tile[row + size]
                    tile[row] = self.function.shuffle(a, b, low)
                    tile[row + size] = self.function.shuffle(a, b, high)
            size *= 2
        return tile
