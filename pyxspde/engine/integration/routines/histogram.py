"""Counting paths in bins, as compiled code."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyxspde.kernels import jit
from pyxspde.kernels.codegen.tables import KnotSearch, as_rows, search_data
from pyxspde.kernels.ir import Function, Module, Value, vector
from pyxspde.noise.native import Record, lane_numbers

# Interval n has n edges below it. Were those even, x would lie in interval
# ``x * scale + shift``, in fixed point with ``digits`` bits of fraction. No edge is further
# than ``margin`` from where that puts it. ``low`` and ``high`` lie within the outer intervals.
_AXIS = Record(
    **dict.fromkeys(("bins", "digits", "margin"), "i64"),
    **dict.fromkeys(("scale", "shift", "low", "high"), "double"),
    # A ``KnotSearch`` of the edges, and the rows of each edge and its number.
    **dict.fromkeys(("numbers", "ends", "lone", "rows"), "ptr"),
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
    return _axes_of(tuple(np.asarray(own, float).tobytes() for own in edges))


@functools.lru_cache(maxsize=32)
def _axes_of(edges: tuple[bytes, ...]) -> list[np.ndarray]:
    owned, axes = [], []
    for own in map(np.frombuffer, edges):
        arrays = [*search_data(own), as_rows([own, np.arange(len(own))])]
        addresses = (array.ctypes.data for array in arrays)
        owned += arrays
        scale = (len(own) - 1) / (own[-1] - own[0])
        shift = 1 - own[0] * scale
        rounding = 1e-15 * (abs(shift) + len(own))
        margin = np.abs(own * scale + shift - np.arange(1, len(own) + 1)).max() + rounding
        digits = 30 - len(own).bit_length()
        lengths = {"scale": scale, "shift": shift, "low": 0.5, "high": len(own) + 0.5}
        axes.append(
            dict(zip(("numbers", "ends", "lone", "rows"), addresses, strict=True))
            | {"bins": len(own) - 1, "digits": digits}
            | {"margin": int(np.fmin(margin, 0.5) * 2**digits) + 1}
            | {name: length * 2**digits for name, length in lengths.items()}
        )
    return [_AXIS.pack(axes), *owned]


def emit_slots(values: Sequence[Value], axes: Value) -> Value:
    """Return each lane's slot as an i32, given its value along each axis."""
    f = axes.function
    slot, bins = f.constant("i32", 0), f.constant("i32", 1)
    is_inside = is_number = f.constant("i1", True)
    for n, x in enumerate(values):
        axis = _AXIS.at(axes, n).loaded()
        index, count = _interval(f, x, axis) - 1, axis.bins.cast("trunc", "i32")
        slot, bins = slot * count + index, bins * count
        is_inside &= f.compare("ult", index, count)
        is_number &= f.compare("==", x, x)
    return f.select(is_number, f.select(is_inside, slot, bins), bins + 1)


@functools.cache
def _counter(axis_count: int, is_weighted: bool, target: jit.Target) -> Any:
    module = Module()
    f = module.function("count", ["ptr"] * 5 + ["i64"] * 5)
    addresses, axes, ends, counts, weights, units, times, sites, slots, paths = f.arguments
    found = f.stack("i32", _BATCH)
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
                place = f.offset(own, f.load("i32", found, path.index).cast("zext", "i64"))
                weight = (
                    f.load("double", own_weights, batch.index + path.index) if is_weighted else 1.0
                )
                f.store(f.load("double", place) + weight, place)
    return jit.compile_ir(str(module)).function("count", "p" * 5 + "i" * 5)


def _interval(f: Function, x: Value, axis: Any) -> Value:
    """Return how many edges are not above x: by arithmetic where that is sure, or by a search."""
    digits, margin = (n.cast("trunc", "i32") for n in (axis.digits, axis.margin))
    place = f.fma(x, axis.scale, axis.shift)
    place = f.select(place > axis.low, place, axis.low)
    place = f.select(place < axis.high, place, axis.high).cast("fptosi", "i32")
    near_edge = (place + margin) & ((f.constant("i32", 1) << digits) - 1) <= margin + margin
    guess, before = place >> digits, f.block
    with f.when(f.any(near_edge), rarely=True):
        edge, number = KnotSearch(x, axis.numbers, axis.ends, axis.lone).rows(axis.rows, 2)
        found, searched = f.select(edge <= x, number + 1.0, number).cast("fptosi", "i32"), f.block
    return f.phi([(guess, before), (found, searched)])


def _load_some(place: Value, count: Value) -> Value:
    """Load up to ``count`` doubles, and repeat the last of them in any further lanes."""
    f = place.function
    slot = f.stack(vector("double", _LANES))
    with f.when(count >= _LANES):
        f.store(f.load(vector("double", _LANES), place), slot)
    with f.when(count < _LANES, rarely=True):
        f.store(f.gather(place, f.intrinsic("smin", lane_numbers(f, _LANES), count - 1)), slot)
    return f.load(vector("double", _LANES), slot)
