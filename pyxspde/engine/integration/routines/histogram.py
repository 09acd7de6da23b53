"""Counting paths in bins, as compiled code."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyxspde.kernels import jit
from pyxspde.kernels.ir import Function, Module, Value
from pyxspde.noise.native import Record

# ``edges`` has -∞ before and +∞ after the user's. Were those even, x would lie in interval
# ``x * scale + shift`` of them.
_AXIS = Record(values="ptr", edges="ptr", bins="i64", scale="double", shift="double")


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
        guess = {"bins": len(own) - 1, "scale": scale, "shift": 1 - own[0] * scale}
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
    with f.loop(0, times * sites) as row, f.loop(0, units) as unit:
        own = f.offset(counts, (unit.index * times * sites + row.index) * (bins + 2))
        lines = [f.offset(axis.values, row.index * paths) for axis in axes]
        own_weights = f.offset(weights, row.index // sites * paths)
        with f.loop(f.load("i64", ends, unit.index), f.load("i64", ends, unit.index + 1)) as path:
            slot, is_inside = f.constant("i64", 0), f.constant("i1", True)
            for axis, line in zip(axes, lines, strict=True):
                x = f.load("double", line, path.index)
                index = _interval(f, x, axis, f.offset(own, bins + 1)) - 1
                slot, is_inside = (
                    slot * axis.bins + index,
                    is_inside & f.compare("ult", index, axis.bins),
                )
            place = f.offset(own, f.select(is_inside, slot, bins))
            weight = f.load("double", own_weights, path.index) if is_weighted else 1.0
            f.store(f.load("double", place) + weight, place)
    return jit.compile_ir(str(module)).function("count", "p" * 4 + "i" * 5)


def _interval(f: Function, x: Value, axis: Any, nan_mark: Value) -> Value:
    """Return n with edges[n] ≤ x < edges[n + 1]: a guess if that proves right, or by bisection."""
    last = axis.bins + 1
    place = f.fma(x, axis.scale, axis.shift)
    # Whatever an overflow or a NaN converts to is put in range, and then tested like any guess.
    guess = f.emit("i64", f"freeze {place.cast('fptosi', 'i64').typed}")
    guess = f.intrinsic("smin", f.intrinsic("smax", guess, 0), last)
    lower, upper = (f.load("double", axis.edges, guess + n) for n in (0, 1))
    before = f.block
    with f.when(~((lower <= x) & (x < upper)), rarely=True):
        with f.when(f.compare("!=", x, x), rarely=True):
            f.store(f.constant("double", 1.0), nan_mark)
        depth = 64 - f.call("i64", "llvm.ctlz.i64", last, f.constant("i1", False))
        with f.loop(0, depth, carry=[f.constant("i64", 0)]) as search:
            jump = f.constant("i64", 1) << (depth - 1 - search.index)
            trial = f.intrinsic("smin", search.values[0] + jump, last)
            is_below = f.load("double", axis.edges, trial) <= x
            search.next = [f.select(is_below, trial, search.values[0])]
        searched = f.block
    return f.phi([(guess, before), (search.values[0], searched)])
