"""A hook that copies the paths' state at regular steps, so that the kernel need not stop there."""

import functools

import numpy as np

from pyxspde.engine.integration.routines.scratch import borrow, prefetch
from pyxspde.kernels import jit
from pyxspde.kernels.hooks import HOOK_ARGUMENTS, Hook, Tiles
from pyxspde.kernels.ir import Module, vector
from pyxspde.noise.native import Record

# ``in_order`` has a byte for each tile, which says whether its lanes hold consecutive paths.
_TRACK = Record(
    first_step="i64",
    every="i64",
    paths="i64",
    time_stride="i64",
    occupants="ptr",
    in_order="ptr",
    parts="ptr",
    part_count="i64",
)
# The real or the imaginary parts of one array, which lie ``spacing`` doubles apart in ``out``.
_PART = Record(first_row="i64", rows="i64", out="ptr", spacing="i64")

# Doubles that one call records, unless one state is more: enough to spread the cost of a visit,
# few enough for the cache.
_RECORDED = 1 << 19


class Recorder:
    """Makes the hooks for one batch. Each overwrites what the one before recorded.

    Attributes:
        most_times: How many states a hook can record.
    """

    def __init__(self, tiles: Tiles, paths: int) -> None:
        occupants = np.ascontiguousarray(tiles.occupants, np.int64)
        in_order = (np.diff(occupants) == 1).all(axis=1)
        self._library = _library(occupants.shape[1], jit.current_target())
        size = paths * sum(s.size * (1 + s.is_complex) for specs in tiles.specs for s in specs)
        self.most_times = times = max(1, _RECORDED // size)
        # One time's arrays lie together. An odd number of the cache's lines between times keeps
        # them from competing for the same few places in it.
        time_stride = 8 * (-(-size // 8) | 1)
        memory = borrow(times * time_stride, self).reshape(times, time_stride)

        self._history: list[list[np.ndarray]] = []
        tables, tracks = [], []
        for specs in tiles.specs:
            arrays, parts, row = [], [], 0
            for spec in specs:
                spacing = 1 + spec.is_complex
                count = spec.size * paths * spacing
                own, memory = memory[:, :count], memory[:, count:]
                own = own.view(complex) if spec.is_complex else own
                arrays.append(own.reshape(times, *spec.shape(paths)))
                for part in range(spacing):
                    out = own.ctypes.data + 8 * part
                    parts.append(
                        {"first_row": row, "rows": spec.size, "out": out, "spacing": spacing}
                    )
                    row += spec.size
            self._history.append(arrays)
            tables.append(_PART.pack(parts))
            places = {"occupants": occupants, "in_order": in_order, "parts": tables[-1]}
            tracks.append(
                {name: array.ctypes.data for name, array in places.items()}
                | {"paths": paths, "time_stride": time_stride, "part_count": len(parts)}
                | {"first_step": 0, "every": 0}
            )
        self._context, self._owned = _TRACK.pack(tracks), (occupants, in_order, tables)
        self._addresses = self._library.address("record"), self._context.ctypes.data

    def hook(self, steps: range) -> tuple[Hook, list[list[np.ndarray]]]:
        """Return a hook, and the arrays by track that it fills, with the steps as a first axis."""
        if len(steps) > self.most_times:
            raise ValueError(f"There is room for {self.most_times} states, not for {len(steps)}")
        self._context["first_step"], self._context["every"] = steps.start, steps.step
        history = [[array[: len(steps)] for array in arrays] for arrays in self._history]
        return Hook(*self._addresses, steps.step, owned=self), history


@functools.cache
def _library(lanes: int, target: jit.Target) -> jit.Library:
    module = Module()
    f = module.function("record", HOOK_ARGUMENTS)
    context, number, tile, step, state = f.arguments
    track = _TRACK.at(context, number)
    time, paths = (step - track.first_step) // track.every, track.paths
    occupants = f.offset(track.occupants, tile * lanes)
    in_order = f.load("i8", track.in_order, tile) > 0
    with f.loop(0, track.part_count) as parts:
        part = _PART.at(track.parts, parts.index)
        spacing, rows, first_row = part.spacing, part.rows, part.first_row
        first_out = f.offset(part.out, time * track.time_stride)
        is_adjacent = in_order & (spacing < 2)
        with f.loop(0, rows) as row:
            source = f.offset(state, (first_row + row.index) * lanes)
            out = f.offset(first_out, row.index * paths * spacing)
            with f.when(is_adjacent):
                place = f.offset(out, f.load("i64", occupants))
                f.store(f.load(vector("double", lanes), source), place)
                prefetch(f.offset(place, lanes), lanes)
            with f.when(~is_adjacent), f.loop(0, lanes) as lane:
                path = f.load("i64", occupants, lane.index)
                f.store(f.load("double", source, lane.index), out, path * spacing)
    return jit.compile_ir(str(module))
