"""Counting paths in bins, as compiled code."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyxspde.kernels import jit
from pyxspde.kernels.ir import Function, Module, Value, vector
from pyxspde.kernels.maths.series import at_least, bits
from pyxspde.noise.native import Record, lane_numbers

# ``edges`` has -∞ before and +∞ after the user's. Were those even, x would lie in interval
# ``x * scale + shift`` of them. No edge is further than ``margin`` from where that puts it.
_AXIS = Record(
    values="ptr", edges="ptr", bins="i64", scale="double", shift="double", margin="double"
)
# Bins are found for so many paths before any is counted, so that no search waits for a count.
_BATCH, _LANES = 256, 16


def count_in_bins(
    lines: np.ndarray, edges: Sequence[np.ndarray], sizes: np.ndarray, weights: np.ndarray | None
) -> np.ndarray:
    """Sum the paths' weights in each bin [lower, upper), for each unit.

    ``lines`` is (axes, times, sites, paths) and ``weights`` (times, paths). The result is (units,
    times, sites, bins). A NaN must not pass for a path outside all bins, so it makes all NaN.
    """
    _, times, sites, paths = lines.shape
    values = [np.ascontiguousarray(line, float) for line in lines[: len(edges)]]
    padded = [np.concatenate([[-math.inf], own, [math.inf]]) for own in edges]
    axes = []
    for line, own, with_ends in zip(values, edges, padded, strict=True):
        scale = (len(own) - 1) / (own[-1] - own[0])
        shift = 1 - own[0] * scale
        rounding = 1e-15 * (abs(shift) + len(own))
        margin = np.abs(own * scale + shift - np.arange(1, len(own) + 1)).max() + rounding
        guess = {"bins": len(own) - 1, "scale": scale, "shift": shift, "margin": margin}
        axes.append({"values": line.ctypes.data, "edges": with_ends.ctypes.data, **guess})
    table, ends = _AXIS.pack(axes), np.concatenate([[0], np.cumsum(sizes)], dtype=np.int64)
    bins = math.prod(len(own) - 1 for own in edges)
    # Two further slots take the paths outside the bins, and a mark for NaN.
    counts = np.zeros((len(sizes), times, sites, bins + 2))
    if weights is not None:
        weights = np.ascontiguousarray(weights, float)
    _counter(len(edges), weights is not None, jit.current_target())(
        *(table.ctypes.data, ends.ctypes.data, counts.ctypes.data),
        None if weights is None else weights.ctypes.data,
        *(len(sizes), times, sites, paths, bins),
    )
    counts[counts[..., -1] > 0] = np.nan
    return counts[..., :bins]


@functools.cache
def _counter(axis_count: int, is_weighted: bool, target: jit.Target) -> Any:
    module = Module()
    f = module.function("count", ["ptr"] * 4 + ["i64"] * 5)
    table, ends, counts, weights, units, times, sites, paths, bins = f.arguments
    axes = [_AXIS.at(table, n).loaded() for n in range(axis_count)]
    slots = f.stack("i64", _BATCH)
    with f.loop(0, times * sites) as row, f.loop(0, units) as unit:
        own = f.offset(counts, (unit.index * times * sites + row.index) * (bins + 2))
        lines = [f.offset(axis.values, row.index * paths) for axis in axes]
        own_weights = f.offset(weights, row.index // sites * paths)
        start, stop = (f.load("i64", ends, unit.index + n) for n in range(2))
        with f.loop(start, stop, _BATCH) as batch:
            count = f.intrinsic("smin", stop - batch.index, _BATCH)
            with f.loop(0, count, _LANES) as path:
                slot, is_inside = f.constant("i64", 0), f.constant("i1", True)
                for axis, line in zip(axes, lines, strict=True):
                    x = _load_some(f.offset(line, batch.index + path.index), count - path.index)
                    index = _interval(f, x, axis, f.offset(own, bins + 1)) - 1
                    slot = slot * axis.bins + index
                    is_inside &= f.compare("ult", index, axis.bins)
                f.store(f.select(is_inside, slot, bins), slots, path.index)
            with f.loop(0, count) as path:
                place = f.offset(own, f.load("i64", slots, path.index))
                weight = (
                    f.load("double", own_weights, batch.index + path.index) if is_weighted else 1.0
                )
                f.store(f.load("double", place) + weight, place)
    return jit.compile_ir(str(module)).function("count", "p" * 4 + "i" * 5)


def _interval(f: Function, x: Value, axis: Any, nan_mark: Value) -> Value:
    """Return n with edges[n] ≤ x < edges[n + 1]: by arithmetic where that is sure, or bisection."""
    last = axis.bins + 1
    highest = last.cast("sitofp", "double") + 0.5
    place = at_least(f.fma(x, axis.scale, axis.shift), 0.5)
    place = f.select(place > highest, highest, place)
    whole = f.intrinsic("floor", place)
    is_sure = abs(place - whole - 0.5) < 0.5 - axis.margin
    guess, before = bits(whole + 2.0**52) & (2**52 - 1), f.block
    with f.when(f.any(~is_sure)):
        with f.when(f.any(f.compare("!=", x, x)), rarely=True):
            f.store(f.constant("double", 1.0), nan_mark)
        depth = 64 - f.call("i64", "llvm.ctlz.i64", last, f.constant("i1", False))
        with f.loop(0, depth, carry=[f.constant(guess.type, 0)]) as search:
            jump = f.constant("i64", 1) << (depth - 1 - search.index)
            trial = f.intrinsic("smin", search.values[0] + jump, last)
            search.next = [f.select(f.gather(axis.edges, trial) <= x, trial, search.values[0])]
        searched = f.block
    return f.phi([(guess, before), (search.values[0], searched)])


def _load_some(place: Value, count: Value) -> Value:
    """Load up to ``count`` doubles, and repeat the last of them in any further lanes."""
    f = place.function
    slot = f.stack(vector("double", _LANES))
    with f.when(count >= _LANES):
        f.store(f.load(vector("double", _LANES), place), slot)
    with f.when(count < _LANES, rarely=True):
        f.store(f.gather(place, f.intrinsic("smin", lane_numbers(f, _LANES), count - 1)), slot)
    return f.load(vector("double", _LANES), slot)
