"""Emits simple passes over rows: flat loops, reductions, and the sums over paths."""

from collections.abc import Callable

from pyxspde.kernels import jit
from pyxspde.kernels.codegen import threads
from pyxspde.kernels.ir import Function, Operand, Value, vector
from pyxspde.kernels.maths import apply

COMBINE = {"sum": "add", "max": "maximum", "min": "minimum"}


def doubles(lanes: int) -> str:
    return vector("double", lanes)


def emit_flat_loop(
    f: Function, count: int, width: int, member: Value | None, body: Callable[[Value, int], None]
) -> None:
    """Emit ``body(index, lanes)`` over ``count`` doubles: in vectors, then the rest one by one."""
    vectors, rest = divmod(count, width)
    if vectors == 1 and member is None:
        body(f.constant("i64", 0), width)
    elif vectors:
        with f.loop(*threads.share(member, vectors)) as loop:
            body(loop.index * width, width)
    if rest:
        with f.loop(*threads.share(member, rest)) as loop:
            body(loop.index + vectors * width, 1)


def fold(op: str, value: Value, lanes: int) -> Value:
    """Combine the halves of a vector until it has ``lanes`` lanes."""
    f = value.function
    while value.lanes > lanes:
        half = value.lanes // 2
        lower, upper = (f.shuffle(value, value, range(n, n + half)) for n in (0, half))
        value = apply(op, lower, upper)
    return value


def emit_reduction(
    kind: str, source: Value, target: Value, shape: tuple[int, int, int], member: Value | None
) -> None:
    """Reduce an array of doubles over the middle of its three axes, in one fixed order."""
    f, op = source.function, COMBINE[kind]
    outer, length, inner = shape
    width = jit.vector_width()

    def along(start: Value, stride: int, count: int, lanes: int) -> Value:
        with f.loop(1, count, carry=[f.load(doubles(lanes), start)]) as loop:
            term = f.load(doubles(lanes), start, loop.index * stride)
            loop.next = [apply(op, loop.values[0], term)]
        return loop.values[0]

    # Threads divide the outer axis if they can, and else the inner one.
    by_outer = member if outer > 1 or inner == 1 else None
    with f.loop(*threads.share(by_outer, outer)) as rows:
        start = f.offset(source, rows.index * (length * inner))
        if inner == 1 and length >= width:
            total = fold(op, along(start, width, length // width, width), 1)
            for index in range(length - length % width, length):
                total = apply(op, total, f.load("double", start, index))
            f.store(total, target, rows.index)
        else:

            def column(index: Value, lanes: int) -> None:
                total = along(f.offset(start, index), inner, length, lanes)
                f.store(total, target, rows.index * inner + index)

            emit_flat_loop(f, inner, width, None if by_outer else member, column)


def emit_averaging(
    observed: Value,
    rows: int,
    sums: list[Value],
    units: int,
    valid: Value,
    is_first: Value,
    member: Value | None,
) -> None:
    """Add a tile's observed rows to its units' sums.

    ``sums`` are arrays (rows, units): a shift s, which is the value on the unit's first path,
    then Σ (x - s), and perhaps Σ (x - s)². Thus a large mean costs no accuracy, and equal paths
    sum to exactly zero. Only ``valid`` lanes count.
    """
    f, lanes = observed.function, valid.lanes

    def begin(values: Value, index: Operand, kept: int) -> None:
        leading = values if kept == values.lanes else f.shuffle(values, values, range(kept))
        f.store(f.select(abs(leading) < float("inf"), leading, 0.0), sums[0], index)
        for total in sums[1:]:
            f.store(f.constant(doubles(kept), 0.0), total, index)

    def add(values: Value, index: Operand, kept: int) -> None:
        shift = f.load(doubles(kept), sums[0], index)
        if 1 < kept < values.lanes:
            shift = f.shuffle(shift, shift, [lane % kept for lane in range(values.lanes)])
        deviation = values - shift
        if lanes > 1:
            deviation = f.select(valid, deviation, 0.0)
        for power, total in enumerate(sums[1:], start=1):
            term = fold("add", deviation if power == 1 else deviation * deviation, kept)
            f.store(f.load(doubles(kept), total, index) + term, total, index)

    def for_each_row(action: Callable[[Value, Operand, int], None]) -> None:
        """Emit ``action(values, index in the sums, lanes kept there)``."""

        def on_rows(index: Value, width: int) -> None:
            action(f.load(doubles(width), observed, index), index, width)

        if lanes == 1:
            emit_flat_loop(f, rows, jit.vector_width(), member, on_rows)
        elif rows == 1:
            action(f.load(doubles(lanes), observed), 0, units)
        elif rows:
            with f.loop(0, rows) as row:
                action(
                    f.load(doubles(lanes), observed, row.index * lanes), row.index * units, units
                )

    # Each thread has the same rows in both passes, so no barrier is needed between them.
    with f.when(is_first):
        for_each_row(begin)
    for_each_row(add)


def emit_moments(
    sums: list[Value], count: Value, sizes: Value, results: list[Value], member: Value | None
) -> None:
    """Turn sums (count, units) into results (units, count), for units of these sizes.

    With d = x - s, the mean is s + Σd / n, and the spread is Σd² - (Σd)² / n.
    """
    f, units = sizes.function, sizes.lanes

    def moments(index: Value, lanes: int) -> list[Value]:
        shift, total, *squares = (f.load(doubles(lanes), x, index) for x in sums)
        excess = total / sizes
        spreads = [x - total * excess for x in squares]
        return [shift + excess, *(f.select(x < 0.0, 0.0, x) for x in spreads)]

    def in_order(index: Value, lanes: int) -> None:
        for moment, result in zip(moments(index, lanes), results, strict=True):
            f.store(moment, result, index)

    if units == 1:
        width = jit.vector_width()
        with f.loop(*threads.share(member, count // width)) as loop:
            in_order(loop.index * width, width)
        with f.loop(*threads.share(member, count % width)) as loop:
            in_order(count - 1 - loop.index, 1)
        return
    with f.loop(0, count) as loop:
        for moment, result in zip(moments(loop.index * units, units), results, strict=True):
            by_unit = f.stack(moment.type)
            f.store(moment, by_unit)
            with f.loop(0, units) as unit:
                f.store(
                    f.load("double", by_unit, unit.index), result, unit.index * count + loop.index
                )
