"""Products with a constant matrix along an axis: sparse or dense.

Every result is summed over the columns in rising order, so its bits depend on no blocking.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from pyxspde.kernels import jit
from pyxspde.kernels.codegen import threads
from pyxspde.kernels.codegen.frame import CallFrame
from pyxspde.kernels.codegen.row_passes import doubles
from pyxspde.kernels.codegen.schedule import Pass
from pyxspde.kernels.ir import Function, Value
from pyxspde.kernels.matrix import Matrix

# Independent sums that hide the latency of an addition.
_ABREAST = 8
# Sparse rows are reordered only within stretches of this many, whose results stay in the cache.
_SORTED_ROWS = 256


def emit_product(frame: CallFrame, pass_: Pass) -> None:
    """Emit a call that multiplies an array (outer, columns, inner) along its middle axis."""
    (node,) = pass_.nodes
    (axis, matrix), build = node.attr, frame.build
    outer = math.prod(node.sites[:axis])
    inner = math.prod(node.sites[axis + 1 :]) * (frame.lanes if node.per_path else 1)
    rows, columns = matrix.shape
    f = build.module.function(f"product_{frame.f.name}_{node.id}", ["ptr"] * 5, internal=True)
    source, target, weights, _indices, member = f.arguments
    shared = member if frame.member else None

    def table(name: str, make: Callable[[], np.ndarray]) -> Value:
        word = build.pool.find((matrix, name))
        return frame.word("ptr", build.pool.array((matrix, name), make()) if word is None else word)

    if matrix.is_sparse:
        _emit_sparse(f, (outer, rows, columns, inner), shared)
        tables = [table(f"CSR {n}", functools.partial(_by_length, matrix, n)) for n in range(2)]
    elif inner > 1:
        _emit_dense(weights, source, target, (outer, rows, columns, inner), shared)
        tables = [table("rows", lambda: matrix.values)] * 2
    else:
        _emit_dense(source, weights, target, (1, outer, columns, rows), shared)
        tables = [table("columns", lambda: matrix.transposed.values)] * 2
    planes = frame.plane(node.args[0]), frame.plane(node)
    frame.f.call("void", build.name_of(f), *planes, *tables, frame.pointers["member"])


def _blocks(length: int, size: int) -> list[tuple[int, int, int]]:
    """Return the start, count and size of the whole blocks, and of the rest, where they exist."""
    count, rest = divmod(length, size)
    return [block for block in ((0, count, size), (count * size, 1, rest)) if all(block[1:])]


def _emit_dense(
    left: Value, right: Value, target: Value, shape: tuple[int, ...], member: Value | None
) -> None:
    """Emit (rows, depth) times each of (count, depth, length), a block of registers at a time."""
    f, (count, rows, depth, length), width = left.function, shape, jit.vector_width()
    # Three quarters of the registers hold sums, and the rest their operands.
    registers = 24 if width == 8 else 12
    vectors = min(-(-length // width), max(registers // 6, _ABREAST // rows))
    for first_row, row_blocks, height in _blocks(rows, min(12, registers // vectors)):
        for first, blocks, lanes in _blocks(length, vectors * width):
            kind = doubles(lanes)
            with f.loop(*threads.share(member, count * row_blocks * blocks)) as items:
                array, block = items.index // (row_blocks * blocks), items.index % blocks
                row = items.index // blocks % row_blocks * height + first_row
                place = block * lanes + first
                factors = f.offset(left, row * depth)
                operands = f.offset(right, array * (depth * length) + place)
                with f.loop(0, depth, carry=[f.constant(kind, 0.0)] * height) as terms:
                    operand = f.load(kind, operands, terms.index * length)
                    column = f.offset(factors, terms.index)
                    terms.next = [
                        f.fma(f.load("double", column, n * depth), operand, total)
                        for n, total in enumerate(terms.values)
                    ]
                results = f.offset(target, (array * rows + row) * length + place)
                for n, total in enumerate(terms.values):
                    f.store(total, results, n * length)


def _by_length(matrix: Matrix, integers: int) -> np.ndarray:
    """Return the weights, or as integers the rows' numbers, their starts and the columns.

    Rows of one length follow one another, so that the CPU foresees where each ends.
    """
    order = np.lexsort((np.diff(matrix.values.indptr), np.arange(matrix.shape[0]) // _SORTED_ROWS))
    rows = matrix.values[order]
    return (
        np.concatenate([order, rows.indptr, rows.indices], dtype=np.int32)
        if integers
        else rows.data
    )


def _emit_sparse(f: Function, shape: tuple[int, ...], member: Value | None) -> None:
    source, target, weights, integers, _ = f.arguments
    outer, rows, columns, inner = shape
    starts, picks = rows, 2 * rows + 1
    widest = 4 * jit.vector_width()

    def integer(index: Value) -> Value:
        return f.load("i32", integers, index).cast("zext", "i64")

    for first_array, groups, abreast in _blocks(outer, _ABREAST if inner == 1 else 1):
        with f.loop(0, groups) as group, f.loop(*threads.share(member, rows)) as row:
            array = group.index * abreast + first_array
            start, stop = (integer(row.index + (starts + n)) for n in range(2))
            number = integer(row.index)
            for first, blocks, lanes in _blocks(inner, widest):
                kind = doubles(lanes)
                with f.loop(first, first + blocks * lanes, lanes) as block:
                    operands = f.offset(source, array * (columns * inner) + block.index)
                    with f.loop(start, stop, carry=[f.constant(kind, 0.0)] * abreast) as terms:
                        weight = f.load("double", weights, terms.index)
                        operand = f.offset(operands, integer(terms.index + picks) * inner)
                        terms.next = [
                            f.fma(weight, f.load(kind, operand, n * columns * inner), total)
                            for n, total in enumerate(terms.values)
                        ]
                    results = f.offset(target, (array * rows + number) * inner + block.index)
                    for n, total in enumerate(terms.values):
                        f.store(total, results, n * rows * inner)
