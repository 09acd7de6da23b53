"""Generated code for one channel: Sobol sums at its knots, and pseudo-random steps between them.

Knots are drawn when they are first needed, so starting at any step costs little.
"""

from pyxspde.kernels.ir import Module, Value
from pyxspde.kernels.maths.series import square_root
from pyxspde.noise.sobol.plan import DIMENSIONS
from pyxspde.noise.sobol.points import coordinate
from pyxspde.noise.sobol.quantile import normal_quantile
from pyxspde.noise.sobol.records import CHANNEL, KNOT, SobolFunction

_REPLAYED_STEPS = 32


def write_bridge(module: Module, lanes: int) -> None:
    """Write ``series(channel, first, count, out, stride)``, which gives a channel's normals."""
    request = ("i64", "i64", "i64", "ptr", "i64")
    _write_knot(SobolFunction(module, "knot", lanes, "i64"))
    _write_condition(SobolFunction(module, "condition", lanes, *request))
    _write_series(SobolFunction(module, "series", lanes, *request))


def _require_knot(routine: SobolFunction, knot: Value) -> None:
    f = routine.f
    with f.when(f.compare("==", f.load("i8", routine.part("known"), knot), 0)):
        routine.call("knot", knot)


def _sum_at(routine: SobolFunction, knot: Value) -> Value:
    return routine.f.load(routine.row_type, routine.part("sums", knot))


def _write_knot(routine: SobolFunction) -> None:
    f, (number,) = routine.f, routine.arguments
    knot, place = KNOT.at(routine.context.knots, number), routine.part("sums", number)
    f.store(f.constant("i8", 1), routine.part("known"), number)
    with f.when(knot.dimension < 0):
        f.store(f.constant(routine.row_type, 0.0), place)
    with f.when(knot.dimension >= 0):
        _require_knot(routine, knot.before)
        _require_knot(routine, knot.after)
        u = coordinate(routine, knot.dimension, knot.counter)
        z = normal_quantile(u)
        mean = _sum_at(routine, knot.before) * knot.before_weight
        mean = f.fma(_sum_at(routine, knot.after), knot.after_weight, mean)
        f.store(f.fma(z, knot.deviation, mean), place)
        with f.when(knot.is_uniform > 0, rarely=True):
            f.store(u, place)


def _write_condition(routine: SobolFunction) -> None:
    """Turn free normals ξ, in place, into ones with the right sum to each knot.

    With n steps left that must sum to R, the next is R/n + ξ √(1 - 1/n).
    """
    f, kind = routine.f, routine.row_type
    channel, first, count, out, stride = routine.arguments
    cursor = f.offset(routine.part("cursors"), 2 * channel)
    remainder, knots = routine.part("remainders", channel), routine.context.knots
    with f.loop(0, count) as row:
        step, place = first + row.index, f.offset(out, row.index * stride)
        passed = f.load("i64", cursor, 1)
        with f.when(f.compare("==", KNOT.at(knots, passed).step, step)):
            _require_knot(routine, passed)
            _require_knot(routine, passed + 1)
            f.store(_sum_at(routine, passed + 1) - _sum_at(routine, passed), remainder)
            f.store(passed + 1, cursor, 1)
        left = KNOT.at(knots, f.load("i64", cursor, 1)).step - step
        total = f.load(kind, remainder)
        with f.when(left > 1):
            share = 1 / left.cast("sitofp", "double")
            normal = f.fma(f.load(kind, place), square_root(1 - share), total * share)
            f.store(normal, place)
            f.store(total - normal, remainder)
        with f.when(left <= 1):
            f.store(total, place)
    f.store(first + count + 1, cursor)


def _write_series(routine: SobolFunction) -> None:
    f, lanes, knots = routine.f, routine.lanes, routine.context.knots
    number, first, count, out, stride = routine.arguments
    channel = CHANNEL.at(routine.context.channels, number)
    cursor = f.offset(routine.part("cursors"), 2 * number)

    with f.when(f.compare("!=", f.load("i64", cursor), first + 1)):
        # Bisect for the last knot that is not beyond the first step, and replay from there.
        depth = DIMENSIONS.bit_length()
        with f.loop(0, depth, carry=[channel.first_knot]) as search:
            jump = f.constant("i64", 1 << (depth - 1)) >> search.index
            trial = f.intrinsic("smin", search.values[0] + jump, channel.last_knot)
            search.next = [f.select(KNOT.at(knots, trial).step <= first, trial, search.values[0])]
        f.store(search.values[0], cursor, 1)
        spare = f.stack("double", _REPLAYED_STEPS * lanes)
        with f.loop(KNOT.at(knots, search.values[0]).step, first, _REPLAYED_STEPS) as replay:
            steps = f.intrinsic("smin", first - replay.index, _REPLAYED_STEPS)
            routine.fill_random(channel.filler, replay.index, steps, 0, 1, spare, lanes)
            routine.call("condition", number, replay.index, steps, spare, lanes)

    with f.when(channel.filler >= 0):
        routine.fill_random(channel.filler, first, count, 0, 1, out, stride)
    routine.call("condition", number, first, count, out, stride)
