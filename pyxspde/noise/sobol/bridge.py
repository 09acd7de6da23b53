"""Generated code for one channel: Sobol sums at its knots, and pseudo-random steps between them.

Knots are drawn when they are first needed, so starting at any step costs little.
"""

from pyxspde.kernels.ir import Module, Value
from pyxspde.kernels.maths.series import square_root
from pyxspde.noise.sobol.plan import DIMENSIONS
from pyxspde.noise.sobol.points import coordinate
from pyxspde.noise.sobol.quantile import normal_quantile
from pyxspde.noise.sobol.records import CHANNEL, KNOT, SobolFunction

# Steps redrawn at a time, to start between knots: few enough for a buffer on the stack.
_REPLAYED_STEPS = 32


def write_bridge(module: Module, lanes: int) -> None:
    """Write ``series(channel, first, count, out, stride)``, which gives a channel's normals."""
    request = ("i64", "i64", "i64", "ptr", "i64")
    _write_knot(SobolFunction(module, "knot", lanes, "i64"))
    _write_condition(SobolFunction(module, "condition", lanes, *request))
    _write_series(SobolFunction(module, "series", lanes, *request))


def _require_knot(function: SobolFunction, knot: Value) -> None:
    f = function.f
    with f.when(f.compare("==", f.load("i8", function.part("known"), knot), 0)):
        function.call("knot", knot)


def _sum_at(function: SobolFunction, knot: Value) -> Value:
    return function.f.load(function.row_type, function.part("sums", knot))


def _write_knot(function: SobolFunction) -> None:
    f, (number,) = function.f, function.arguments
    knot, place = KNOT.at(function.context.knots, number), function.part("sums", number)
    f.store(f.constant("i8", 1), function.part("known"), number)
    with f.when(knot.dimension < 0):
        f.store(f.constant(function.row_type, 0.0), place)
    with f.when(knot.dimension >= 0):
        _require_knot(function, knot.before)
        _require_knot(function, knot.after)
        u = coordinate(function, knot.dimension, knot.counter)
        z = normal_quantile(u)
        mean = _sum_at(function, knot.before) * knot.before_weight
        mean = f.fma(_sum_at(function, knot.after), knot.after_weight, mean)
        f.store(f.fma(z, knot.deviation, mean), place)
        with f.when(knot.is_uniform > 0, rarely=True):
            f.store(u, place)


def _write_condition(function: SobolFunction) -> None:
    """Turn free normals ξ, in place, into ones with the right sum to each knot.

    With n steps left that must sum to R, the next is R/n + ξ √(1 - 1/n).
    """
    f, kind = function.f, function.row_type
    channel, first, count, out, stride = function.arguments
    cursor = f.offset(function.part("cursors"), 2 * channel)
    remainder, knots = function.part("remainders", channel), function.context.knots
    with f.loop(0, count) as row:
        step, place = first + row.index, f.offset(out, row.index * stride)
        passed = f.load("i64", cursor, 1)
        with f.when(f.compare("==", KNOT.at(knots, passed).step, step)):
            _require_knot(function, passed)
            _require_knot(function, passed + 1)
            f.store(_sum_at(function, passed + 1) - _sum_at(function, passed), remainder)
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


def _write_series(function: SobolFunction) -> None:
    f, lanes, knots = function.f, function.lanes, function.context.knots
    number, first, count, out, stride = function.arguments
    channel = CHANNEL.at(function.context.channels, number)
    cursor = f.offset(function.part("cursors"), 2 * number)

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
            function.fill_random(channel.filler, replay.index, steps, 0, 1, spare, lanes)
            function.call("condition", number, replay.index, steps, spare, lanes)

    with f.when(channel.filler >= 0):
        function.fill_random(channel.filler, first, count, 0, 1, out, stride)
    function.call("condition", number, first, count, out, stride)
