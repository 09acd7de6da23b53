"""A hook that keeps one tile's history in the cache, and observes its spectra when the tile ends.

The next tile overwrites that history, so the hook serves only a call that takes a batch through
its whole stage.
"""

import threading
import weakref
from collections.abc import Sequence

import numpy as np

from pyxspde.engine.integration.routines.scratch import borrow, prefetch
from pyxspde.engine.preparation.compilation import CompiledStage
from pyxspde.kernels import jit
from pyxspde.kernels.codegen.batch import split_averages
from pyxspde.kernels.codegen.buffers import padded
from pyxspde.kernels.codegen.frame import Build
from pyxspde.kernels.codegen.job import powers
from pyxspde.kernels.codegen.observer import call_observer
from pyxspde.kernels.codegen.routines import Packing, Routine
from pyxspde.kernels.codegen.row_passes import doubles, emit_averaging, emit_moments
from pyxspde.kernels.codegen.tiling import Tiling
from pyxspde.kernels.hooks import HOOK_ARGUMENTS, Hook, Tiles
from pyxspde.kernels.ir import Function, Operand, Value, vector
from pyxspde.kernels.program import Averages
from pyxspde.kernels.transforms.harmonics import harmonics_plan
from pyxspde.kernels.transforms.lines import LANES
from pyxspde.noise.native import Fields, Record

# A series is one row of the state in up to ``LANES`` lanes. ``history`` has each one's ``length``
# samples, at their ``places``, and the next one's ``span`` doubles further on. ``first`` has each
# tile's visible rows at step 0. ``sums`` and ``moments`` have an address for each observable.
# ``seats`` is by tile, and ``sizes`` by group and unit.
_TRACK = Record(
    history="ptr",
    places="ptr",
    length="i64",
    span="i64",
    last_step="i64",
    first="ptr",
    transform="ptr",
    weights="ptr",
    lines="i64",
    harmonics="ptr",
    spectrum="ptr",
    work="ptr",
    out="ptr",
    pool="ptr",
    origin="double",
    step_size="double",
    output_every="i64",
    seats="ptr",
    sizes="ptr",
    groups="i64",
    sums="ptr",
    moments="ptr",
)
_SEAT = Record(group="i64", turn="i64", turns="i64")
# Consecutive samples lie far apart, so their places are fetched this many samples early, in a
# history of more doubles than stay in the second-level cache.
_AHEAD, _CACHED_HISTORY = 4, 1 << 16

_lock = threading.Lock()
_codes: weakref.WeakKeyDictionary[CompiledStage, "_SpectraCode"] = weakref.WeakKeyDictionary()


class TileSpectra:
    """The ``hook`` for one batch, for the observables in ``CompiledStage.spectral``.

    ``first`` holds the visible cells at step 0 by track, as no hook is called there.
    """

    def __init__(
        self,
        compiled: CompiledStage,
        tiles: Tiles,
        sizes: np.ndarray,
        first: Sequence[Sequence[np.ndarray]],
    ) -> None:
        tiling = Tiling(tiles.occupants.shape[1], tiles.units)
        with _lock:
            if compiled not in _codes:
                _codes[compiled] = _SpectraCode(compiled, tiles, tiling)
        code, stage = _codes[compiled], compiled.stage
        turns, grouped = tiling.tiles(sizes), tiling.grouped(np.asarray(sizes, np.int64))
        group = np.repeat(np.arange(len(turns)), turns)
        turn = np.arange(len(group)) - (np.cumsum(turns) - turns)[group]
        shared = {"seats": np.stack([group, turn, turns[group]], axis=1), "sizes": grouped}
        self._spectral, self._units = compiled.spectral, len(sizes)
        self._moments: list[dict[int, np.ndarray]] = []
        records, owned = [], []
        for track, (constants, scratch) in enumerate(code.tracks):
            count, points = powers(track, compiled.spread), stage.setup.points
            rows = {n: own[track].results.rows for n, own in compiled.spectral.items()}
            sums = [borrow(count * points * own * tiles.units, self) for own in rows.values()]
            moments = {n: np.empty((count - 1, grouped.size, points, rows[n])) for n in rows}
            self._moments.append(moments)
            arrays = shared | {name: borrow(size, self) for name, size in scratch.items()}
            arrays["first"] = _by_tile(first[track], tiles.occupants)
            for name, own in (("sums", sums), ("moments", list(moments.values()))):
                arrays[name] = np.array([x.ctypes.data for x in own], np.uint64)
            addresses = {name: x.ctypes.data for name, x in arrays.items()}
            records.append(constants | addresses | {"groups": len(grouped)})
            owned.append((arrays, sums))
        context = _TRACK.pack(records)
        self._owned = code, context, owned
        self._hook = code.address, context.ctypes.data, stage.stride

    @property
    def hook(self) -> Hook:
        return Hook(*self._hook, owned=self)

    def averages(self, track: int) -> dict[int, Averages]:
        """Return the spectra by observable, once the batch has reached its last step."""
        return {
            n: split_averages(moments[:, : self._units], self._spectral[n][track].results)[0]
            for n, moments in self._moments[track].items()
        }


def _by_tile(cells: Sequence[np.ndarray], occupants: np.ndarray) -> np.ndarray:
    """Return the cells as (tiles, rows, lanes)."""
    parts = [x for a in cells for x in ((a.real, a.imag) if np.iscomplexobj(a) else (a,))]
    rows = np.concatenate([x.reshape(-1, x.shape[-1]) for x in parts])
    return np.ascontiguousarray(rows.take(occupants, axis=1).swapaxes(0, 1))


class _SpectraCode:
    """The hook's machine code for one stage.

    Attributes:
        tracks: By track, the fields of its record that all tasks share, and the doubles of scratch
            that each task needs for others.
    """

    def __init__(self, compiled: CompiledStage, tiles: Tiles, tiling: Tiling) -> None:
        stage, lanes, build = compiled.stage, tiling.lanes, Build(Tiling(tiling.lanes, 1))
        writers = [_TrackWriter(compiled, n, tiles, tiling) for n in range(len(stage.models))]
        f = build.module.function("spectra", HOOK_ARGUMENTS)
        address, number, tile, step, state = f.arguments
        for n, writer in enumerate(writers):
            with f.when(f.compare("==", number, n)):
                writer.write(build, _TRACK.at(address, n), tile, step, state)
        self._library = jit.compile_ir(str(build.module))
        self.address, pool = self._library.address("spectra"), build.pool.words()

        width = min(lanes, LANES)
        plan = harmonics_plan(stage.setup.points, width)
        self._owned: list[object] = [plan, build.pool, pool]
        self.tracks: list[tuple[dict[str, float], dict[str, int]]] = []
        for track, writer in enumerate(writers):
            length, scale = stage.spectrum_samples(track)
            places = np.resize(plan.places(length) * width, length + _AHEAD)
            weights = plan.weights(length, scale)
            self._owned += places, weights
            # An odd number of the cache's lines keeps the series from competing for its places.
            span, series = LANES * (-(-length * width // LANES) | 1), writer.rows * lanes // width
            constants = {
                "places": places.ctypes.data,
                "length": length,
                "span": span,
                "last_step": stage.last_step,
                "transform": plan.address,
                "weights": weights.ctypes.data,
                "lines": length // plan.line_length,
                "pool": pool.ctypes.data,
                "origin": stage.setup.origin,
                "step_size": stage.models[0].step_size,
                "output_every": stage.output_every,
            }
            scratch = {
                "history": series * span,
                "harmonics": series * writer.harmonics_size,
                "spectrum": lanes * writer.routines[0].state.rows,
                "work": max(padded(build.work), plan.scratch_size),
                "out": lanes * max(routine.results.rows for routine in writer.routines),
            }
            self.tracks.append((constants, scratch))


class _TrackWriter:
    """Emits the hook's work on one track.

    Attributes:
        rows: Those of the visible cells. The same cells of earlier steps follow them in the state.
        harmonics_size: The doubles that the harmonics of one series take.
    """

    def __init__(self, compiled: CompiledStage, track: int, tiles: Tiles, tiling: Tiling) -> None:
        self._stage, self._track, self._tiling = compiled.stage, track, tiling
        self._powers, self._width = powers(track, compiled.spread), min(tiling.lanes, LANES)
        self._parts = tiling.lanes // self._width
        self._cells = self._stage.models[track].layout.visible(tiles.specs[track])
        self._all_rows = Packing(tuple(tiles.specs[track])).rows
        self.routines: list[Routine] = [own[track] for own in compiled.spectral.values()]
        self.rows = Packing(tuple(self._cells)).rows
        length, _ = self._stage.spectrum_samples(track)
        self._prefetches = length * self.rows * tiling.lanes > _CACHED_HISTORY
        self.harmonics_size = 2 * (self._stage.setup.points // 2 + 1) * self._width

    def write(self, build: Build, own: Fields, tile: Value, step: Value, state: Value) -> None:
        f, stage, size = step.function, self._stage, self.rows * self._tiling.lanes
        if self._track or stage.stride == 1:
            self._keep(own, step // stage.stride, state)
        elif stage.is_check:
            self._keep(own, step // stage.stride, state, f.offset(state, size))
        else:
            with f.loop(0, stage.stride) as age:
                self._keep(own, step - age.index, f.offset(state, age.index * size))
        with f.when(step >= own.last_step, rarely=True):
            # In a function of its own, so that the call at each step stays light.
            ending = build.module.function(f"end_{self._track}", ["ptr", "i64", "ptr"])
            self._write_ending(build, ending)
            f.call("void", ending.name, own.address, tile, state)

    def _keep(self, own: Fields, sample: Value, cells: Value, earlier: Value | None = None) -> None:
        """Store the visible rows as a sample, or their mean with those of an earlier step."""
        f, kind, span = sample.function, doubles(self._width), own.span
        with f.when(sample < own.length):
            place = f.offset(own.history, f.load("i64", own.places, sample))
            ahead = f.load("i64", own.places, sample + _AHEAD)
            with f.loop(0, self.rows) as row:
                for part in range(self._parts):
                    series = row.index * self._parts + part
                    values = f.load(kind, cells, series * self._width)
                    if earlier:
                        values = (values + f.load(kind, earlier, series * self._width)) * 0.5
                    f.store(values, place, series * span)
                    if self._prefetches:
                        prefetch(f.offset(own.history, ahead + series * span), 1)

    def _write_ending(self, build: Build, f: Function) -> None:
        address, tile, state = f.arguments
        fields, lanes, points = _TRACK.at(address), self._tiling.lanes, self._stage.setup.points
        own = fields.loaded()
        self._keep(fields, f.constant("i64", 0), f.offset(own.first, tile * (self.rows * lanes)))
        with f.loop(0, self.rows * self._parts) as series:
            samples = f.offset(own.history, series.index * own.span)
            harmonics = f.offset(own.harmonics, series.index * self.harmonics_size)
            f.call("void", own.transform, samples, harmonics, own.weights, own.work, own.lines)
        # The rules' slots keep their last values.
        added_rows = self.routines[0].state.rows - self._all_rows
        with f.loop(self.rows, self._all_rows) as row:
            values = f.load(doubles(lanes), state, row.index * lanes)
            f.store(values, own.spectrum, (row.index + added_rows) * lanes)

        units, seat = self._tiling.units, _SEAT.at(own.seats, tile).loaded()
        sizes = f.load(vector("i64", units), own.sizes, seat.group * units)
        by_lane = f.shuffle(sizes, sizes, [n % units for n in range(lanes)]) if units > 1 else sizes
        seats = f.constant(vector("i64", lanes), [n // units for n in range(lanes)])
        valid = seats + seat.turn * self._tiling.share < by_lane

        def sums(n: int, output: Operand) -> list[Value]:
            start, size = f.load("ptr", own.sums, n), self.routines[n].results.rows * units
            return [f.offset(start, (p * points + output) * size) for p in range(self._powers)]

        pointers = {"state": own.spectrum, "out": own.out, "work": own.work, "pool": own.pool}
        with f.loop(0, points) as output:
            self._write_cells(own.harmonics, output.index - points // 2, own.spectrum)
            step = (output.index * own.output_every).cast("sitofp", "double")
            for n, routine in enumerate(self.routines):
                call_observer(build, routine, own.origin + step * own.step_size, **pointers)
                totals, rows = sums(n, output.index), routine.results.rows
                emit_averaging(own.out, rows, totals, units, valid, seat.turn < 1, None)
        with f.when(seat.turn + 1 >= seat.turns):
            for n, routine in enumerate(self.routines):
                count, moments = points * routine.results.rows, f.load("ptr", own.moments, n)
                results = [
                    f.offset(moments, (own.groups * p + seat.group) * (count * units))
                    for p in range(self._powers - 1)
                ]
                paths = sizes.cast("sitofp", "double")
                emit_moments(sums(n, 0), f.constant("i64", count), paths, results, None)

    def _write_cells(self, harmonics: Value, k: Value, spectrum: Value) -> None:
        """Write the complex cells at harmonic k. A real series has X[-k] = conj X[k]."""
        f, width, kind = k.function, self._width, doubles(self._width)
        sign = f.select(k < 0, -1.0, 1.0)
        start = f.offset(harmonics, f.intrinsic("smax", k, -k) * (2 * width))

        def harmonic(series: Value) -> tuple[Value, Value]:
            place = f.offset(start, series * self.harmonics_size)
            return f.load(kind, place), f.load(kind, place, width) * sign

        source = target = 0
        for cell in self._cells:
            count = cell.size * self._parts
            with f.loop(0, cell.size) as row:
                for part in range(self._parts):
                    series = row.index * self._parts + part
                    re, im = harmonic(source + series)
                    if cell.is_complex:
                        of_imaginary = harmonic(source + count + series)
                        re, im = re - of_imaginary[1], im + of_imaginary[0]
                    f.store(re, spectrum, (target + series) * width)
                    f.store(im, spectrum, (target + count + series) * width)
            source, target = source + count * (1 + cell.is_complex), target + 2 * count
