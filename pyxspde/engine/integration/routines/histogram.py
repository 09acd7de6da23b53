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
_AXIS = Record(edges="ptr", bins="i64", scale="double", shift="double", margin="double")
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
    addresses, axes = np.array([line.ctypes.data for line in values], np.uint64), axes_of(edges)
    ends = np.concatenate([[0], np.cumsum(sizes)], dtype=np.int64)
    counts = np.zeros((len(sizes), times, sites, slot_count(edges)))
    if weights is not None:
        weights = np.ascontiguousarray(weights, float)
    _counter(len(edges), weights is not None, jit.current_target())(
        *(x.ctypes.data for x in (addresses, axes[0], ends, counts)),
        None if weights is None else weights.ctypes.data,
        *(*counts.shape, paths),
    )
    counts[counts[..., -1] > 0] = np.nan
    return counts[..., :-2]


def slot_count(edges: Sequence[np.ndarray]) -> int:
    """Count the bins, and two further slots: for the paths outside them, and for NaN."""
    return math.prod(len(own) - 1 for own in edges) + 2


def axes_of(edges: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return the table that ``emit_slots`` reads, and then the arrays that it refers to."""
    padded, axes = [np.concatenate([[-math.inf], own, [math.inf]]) for own in edges], []
    for own, with_ends in zip(edges, padded, strict=True):
        scale = (len(own) - 1) / (own[-1] - own[0])
        shift = 1 - own[0] * scale
        rounding = 1e-15 * (abs(shift) + len(own))
        margin = np.abs(own * scale + shift - np.arange(1, len(own) + 1)).max() + rounding
        guess = {"bins": len(own) - 1, "scale": scale, "shift": shift, "margin": margin}
        axes.append({"edges": with_ends.ctypes.data, **guess})
    return [_AXIS.pack(axes), *padded]


def emit_slots(values: Sequence[Value], axes: Value) -> Value:
    """Return each lane's slot, given its value along each axis."""
    f = axes.function
    slot, bins = f.constant("i64", 0), f.constant("i64", 1)
    is_inside = is_number = f.constant("i1", True)
    for n, x in enumerate(values):
        axis = _AXIS.at(axes, n).loaded()
        index = _interval(f, x, axis) - 1
        slot, bins = slot * axis.bins + index, bins * axis.bins
        is_inside &= f.compare("ult", index, axis.bins)
        is_number &= f.compare("==", x, x)
    return f.select(is_number, f.select(is_inside, slot, bins), bins + 1)


@functools.cache
def _counter(axis_count: int, is_weighted: bool, target: jit.Target) -> Any:
    module = Module()
    f = module.function("count", ["ptr"] * 5 + ["i64"] * 5)
    addresses, axes, ends, counts, weights, units, times, sites, slots, paths = f.arguments
    found = f.stack("i64", _BATCH)
    with f.loop(0, times * sites) as row, f.loop(0, units) as unit:
        own = f.offset(counts, (unit.index * times * sites + row.index) * slots)
        lines = [
            f.offset(f.load("ptr", addresses, n), row.index * paths) for n in range(axis_count)
        ]
        own_weights = f.offset(weights, row.index // sites * paths)
        start, stop = (f.load("i64", ends, unit.index + n) for n in range(2))
        with f.loop(start, stop, _BATCH) as batch:
            count = f.intrinsic("smin", stop - batch.index, _BATCH)
            with f.loop(0, count, _LANES) as path:
                first, left = batch.index + path.index, count - path.index
                values = [_load_some(f.offset(line, first), left) for line in lines]
                f.store(emit_slots(values, axes), found, path.index)
            with f.loop(0, count) as path:
                place = f.offset(own, f.load("i64", found, path.index))
                weight = (
                    f.load("double", own_weights, batch.index + path.index) if is_weighted else 1.0
                )
                f.store(f.load("double", place) + weight, place)
    return jit.compile_ir(str(module)).function("count", "p" * 5 + "i" * 5)


def _interval(f: Function, x: Value, axis: Any) -> Value:
    """Return n with edges[n] ≤ x < edges[n + 1]: by arithmetic where that is sure, or bisection."""
    last = axis.bins + 1
    highest = last.cast("sitofp", "double") + 0.5
    place = at_least(f.fma(x, axis.scale, axis.shift), 0.5)
    place = f.select(place > highest, highest, place)
    whole = f.intrinsic("floor", place)
    is_sure = abs(place - whole - 0.5) < 0.5 - axis.margin
    guess, before = bits(whole + 2.0**52) & (2**52 - 1), f.block
    with f.when(f.any(~is_sure)):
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
