"""A hook that observes each tile while it is in the cache, and adds up densities and means."""

import math
import threading
import weakref
from collections.abc import Mapping
from typing import Any

import numpy as np

from pyxspde.engine.integration.routines import histogram
from pyxspde.engine.integration.routines.scratch import borrow, empty
from pyxspde.engine.preparation.compilation import CompiledStage
from pyxspde.kernels import jit
from pyxspde.kernels.codegen.buffers import padded
from pyxspde.kernels.codegen.frame import Build
from pyxspde.kernels.codegen.observer import call_observer
from pyxspde.kernels.codegen.row_passes import doubles, fold
from pyxspde.kernels.codegen.tables import by_lane
from pyxspde.kernels.codegen.tiling import Tiling
from pyxspde.kernels.hooks import HOOK_ARGUMENTS, Hook, Tiles
from pyxspde.kernels.ir import Value, vector
from pyxspde.kernels.program import Averages
from pyxspde.noise.native import Fields, Record

# ``units`` holds the unit of each lane of each tile, or -1 for a spare lane. ``weights`` are those
# of the present sub-ensemble, which has ``tiles``. ``sums`` has an address for each track and
# observable. The hook ``then``, if there is one, is called afterwards.
_CONTEXT = Record(
    first_step="i64",
    outputs="i64",
    units="ptr",
    weights="ptr",
    tiles="i64",
    sums="ptr",
    work="ptr",
    out="ptr",
    then="i64",
    then_context="ptr",
    shared="ptr",
)
# What all tasks share. ``axes`` has an address for each observable, as ``histogram.axes_of`` gives.
_SHARED = Record(every="i64", origin="double", step_size="double", pool="ptr", axes="ptr")

_lock = threading.Lock()
_codes: weakref.WeakKeyDictionary[CompiledStage, "_TallyCode"] = weakref.WeakKeyDictionary()


class Tally:
    """Makes the hooks for one batch, for the observables in ``CompiledStage.tallied``.

    A weighted problem must give the ``weights`` that its breeder leaves, and no tile of it may
    hold two units.
    """

    def __init__(
        self, compiled: CompiledStage, tiles: Tiles, sizes: np.ndarray, weights: np.ndarray | None
    ) -> None:
        with _lock:
            if compiled not in _codes:
                _codes[compiled] = _TallyCode(compiled, tiles.occupants.shape[1])
        self._code, self._compiled, self._sizes = _codes[compiled], compiled, sizes
        self._units, self._weights = self._code.units(tiles.occupants, sizes), weights
        self._scratch = borrow(self._code.work + self._code.out, self)
        self._sums = np.empty(0)

    def hook(self, steps: range, then: Hook | None) -> tuple[Hook, list[dict[int, np.ndarray]]]:
        """Return a hook for some output steps, and the sums that it fills, by track and number.

        They are valid until the next call.
        """
        code, shape = self._code, (len(self._sizes), len(steps))
        sizes = [math.prod(shape + own) for by in code.shapes for own in by.values()]
        starts = np.cumsum([0, *sizes])
        if len(self._sums) < starts[-1]:
            self._sums = borrow(starts[-1], self)
        memory = self._sums[: starts[-1]]
        memory.fill(0)
        parts, addresses = iter(np.split(memory, starts[1:])), memory.ctypes.data + 8 * starts
        sums = [
            {n: next(parts).reshape(shape + own) for n, own in by.items()} for by in code.shapes
        ]
        scratch = self._scratch.ctypes.data
        context = {
            "first_step": steps.start,
            "outputs": len(steps),
            "units": self._units.ctypes.data,
            "weights": 0 if self._weights is None else self._weights.ctypes.data,
            "tiles": len(self._units) // len(self._sizes),
            "sums": addresses.ctypes.data,
            "work": scratch,
            "out": scratch + 8 * code.work,
            "then": then.function if then else 0,
            "then_context": then.context if then else 0,
            "shared": code.shared.ctypes.data,
        }
        packed = _CONTEXT.pack([context])
        every, owned = then.every if then else steps.step, (self, packed, addresses, then)
        return Hook(code.address, packed.ctypes.data, every, owned=owned), sums

    def averages(self, track: int, n: int, sums: np.ndarray) -> Averages:
        """Turn what a hook has summed for observable n into its densities or means."""
        observable = self._compiled.stage.setup.observables[n]
        spec = self._compiled.tallied[n][track].results.specs[0]
        if not observable.bin_edges:
            means = sums[..., 0, :-1] / sums[..., 0, -1:]
            if spec.is_complex:
                means = means[..., : spec.size] + 1j * means[..., spec.size :]
            return Averages(means.reshape(*sums.shape[:2], -1, *spec.sites).swapaxes(1, 2))
        counts = sums if observable.weighted else sums.view(np.int64)
        sizes, areas = self._sizes.reshape(-1, 1, 1, 1), observable.bin_areas
        totals = counts.sum(-1, keepdims=True) if observable.weighted else sizes
        densities = empty(counts[..., :-2].shape, np.dtype(float))
        densities[...] = counts[..., :-2]
        densities /= totals * areas.ravel()
        densities[counts[..., -1] > 0] = np.nan
        return Averages(densities.reshape(len(sums), 1, -1, *spec.sites, *areas.shape))


class _TallyCode:
    """The hook's machine code for one stage.

    Attributes:
        shapes: By track and observable, the sums for a unit and an output time. A density has
            ``histogram``'s slots for each site. A mean has its rows, and then the sum of weights.
        work: Doubles of scratch for the observables; ``out`` is for their values.
    """

    def __init__(self, compiled: CompiledStage, lanes: int) -> None:
        stage, self._lanes = compiled.stage, lanes
        self._observables = {n: stage.setup.observables[n] for n in compiled.tallied}
        self._units: dict[bytes, np.ndarray] = {}
        self.shapes: list[dict[int, tuple[int, int]]] = [{} for _ in stage.models]
        build = Build(Tiling(lanes, 1))
        self._write(build, compiled.tallied)
        self._library = jit.compile_ir(str(build.module))
        self.address, self.work = self._library.address("tally"), padded(build.work)
        self.out = lanes * max(x.results.rows for own in compiled.tallied.values() for x in own)

        axes = [histogram.axes_of(each.bin_edges) for each in self._observables.values()]
        tables = build.pool.words(), np.array([own[0].ctypes.data for own in axes], np.uint64)
        times = {"origin": stage.setup.origin, "step_size": stage.models[0].step_size}
        places = {"pool": tables[0].ctypes.data, "axes": tables[1].ctypes.data}
        self.shared = _SHARED.pack([{"every": stage.output_every} | times | places])
        self._owned = build.pool, axes, tables

    def units(self, occupants: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Return each lane's unit, or -1 if it repeats a path. Most tasks have the same sizes."""
        if (key := sizes.tobytes()) not in self._units:
            firsts, units = (
                np.full(sizes.sum(), occupants.size),
                np.full(occupants.shape, -1, np.int32),
            )
            np.minimum.at(firsts, occupants.ravel(), np.arange(occupants.size))
            units.flat[firsts] = np.repeat(np.arange(len(sizes)), sizes)
            self._units[key] = units
        return self._units[key]

    def _write(self, build: Build, routines: Mapping[int, list[Any]]) -> None:
        f, lanes = build.module.function("tally", HOOK_ARGUMENTS), self._lanes
        address, track, tile, step, state = f.arguments
        context = _CONTEXT.at(address)
        shared, elapsed = _SHARED.at(context.shared), step - context.first_step
        output = elapsed // shared.every
        is_due = (output * shared.every >= elapsed) & f.compare("ult", output, context.outputs)
        time = shared.origin + step.cast("sitofp", "double") * shared.step_size
        for number, shapes in enumerate(self.shapes):
            with f.when(is_due & f.compare("==", track, number)):
                units = f.load(vector("i32", lanes), context.units, tile * lanes)
                pointers = {"out": context.out, "work": context.work, "pool": shared.pool}
                for place, (n, observable) in enumerate(self._observables.items()):
                    routine = routines[n][number]
                    call_observer(build, routine, time, state=state, **pointers)
                    sums = f.load("ptr", context.sums, number * len(routines) + place)
                    weights = self._weights(context, tile) if observable.weighted else None
                    adder = _Adder(pointers["out"], sums, (output, context.outputs), units, weights)
                    if observable.bin_edges:
                        sites = math.prod(routine.results.specs[0].sites)
                        axes = f.load("ptr", shared.axes, place)
                        shapes[n] = adder.count(axes, observable.bin_edges, sites)
                    else:
                        shapes[n] = adder.add(routine.results.rows)
        with f.when(context.then > 0):
            then = context.then.cast("inttoptr", "ptr")
            f.call("void", then, context.then_context, track, tile, step, state)

    def _weights(self, context: Fields, tile: Value) -> Value:
        place = tile % context.tiles * self._lanes
        return tile.function.load(doubles(self._lanes), context.weights, place)


class _Adder:
    """Emits the adding of a tile's ``values`` to ``sums``, which have a row by unit and output.

    ``outputs`` is the number of this one, and their count. Methods return the shape of a row.
    """

    def __init__(
        self,
        values: Value,
        sums: Value,
        outputs: tuple[Value, Value],
        units: Value,
        weights: Value | None,
    ) -> None:
        self._f, self._values, self._sums = values.function, values, sums
        self._output, self._outputs = outputs
        self._is_path, self._lanes = units >= 0, units.lanes
        self._units = self._f.intrinsic("smax", units, 0)
        self._weights = None if weights is None else self._f.select(self._is_path, weights, 0.0)

    def _row(self, index: Value) -> Value:
        return self._f.load(doubles(self._lanes), self._values, index * self._lanes)

    def add(self, count: int) -> tuple[int, int]:
        f = self._f
        weights = self._weights or f.select(self._is_path, 1.0, 0.0)
        unit = f.lane(self._units, 0).cast("zext", "i64")
        sums = f.offset(self._sums, (unit * self._outputs + self._output) * (count + 1))

        def add_to(place: Value, terms: Value) -> None:
            f.store(f.load("double", place) + fold("add", terms, 1), place)

        with f.loop(0, count) as row:
            terms = f.select(self._is_path, weights * self._row(row.index), 0.0)
            add_to(f.offset(sums, row.index), terms)
        add_to(f.offset(sums, count), weights)
        return 1, count + 1

    def count(self, axes: Value, edges: Any, sites: int) -> tuple[int, int]:
        """Counts without weights are i64, as a sum of those need not wait for the one before."""
        f, slots = self._f, histogram.slot_count(edges)
        starts = self._units * (self._outputs * (sites * slots)).cast("trunc", "i32")
        with f.loop(0, sites) as site:
            sums = f.offset(self._sums, (self._output * sites + site.index) * slots)
            values = [self._row(site.index + line * sites) for line in range(len(edges))]
            own = f.select(self._is_path, histogram.emit_slots(values, axes), slots - 2)
            for lane, slot in enumerate(by_lane(starts + own)):
                term = f.lane(self._weights, lane) if self._weights else f.constant("i64", 1)
                f.store(f.load(term.type, sums, slot) + term, sums, slot)
        return sites, slots
