"""The entry point for paths that interact, whose tiles must take each phase of a step together.

A *cohort* is the tiles that advance together. It is a group of units that are each a whole
sub-ensemble, or else all the units that one sub-ensemble is divided into.
"""

import contextlib
import math
from collections.abc import Callable, Iterator

import numpy as np

from pyxspde.kernels import jit
from pyxspde.kernels.codegen.buffers import padded
from pyxspde.kernels.codegen.constant_pool import address_of
from pyxspde.kernels.codegen.driver import Driver, Region, Tile
from pyxspde.kernels.codegen.frame import Build
from pyxspde.kernels.codegen.job import Job
from pyxspde.kernels.codegen.passes import emit_routine
from pyxspde.kernels.codegen.phases import HeldCall, Phases, Total, split
from pyxspde.kernels.codegen.routines import NoiseRead, Routine, TracedProgram
from pyxspde.kernels.codegen.row_passes import doubles, emit_flat_loop, fold
from pyxspde.kernels.codegen.tiling import Tiling
from pyxspde.kernels.ir import Operand, Value, vector
from pyxspde.kernels.maths import apply

# The operation of each kind of total, and its value before the first term.
_COMBINE = {"sum": ("add", 0.0), "max": ("maximum", -math.inf), "min": ("minimum", math.inf)}
# A tile's record: a bit for each valid lane, its group, and its place in that group.
_VALID, _GROUP, _TURN, _RECORD_WORDS = range(4)
# Doubles of noise drawn at once for a cohort, where there is a choice: they stay in the cache.
_COHORT_NOISE = 1 << 13
# Each draw reads a tile's state of noise, which for Sobol points is long. So many steps repay that.
_REPAYING_STEPS = 8


class LockstepDriver(Driver):
    """Emits an ``advance`` in which the loops over a cohort's tiles lie within each step.

    Attributes:
        scratch: Doubles of memory for each tile of a cohort, besides those for noise.
        calls: The call-outs, by number. ``held`` gives where their memory starts, and its stride.
    """

    def __init__(self, build: Build, program: TracedProgram, spread: bool) -> None:
        self._phases: dict[str, Phases] = {}
        self.calls: list[HeldCall] = []
        self.scratch = 0
        super().__init__(build, program, spread)
        routines = self._phases.values()
        size = max(x.held_rows for x in routines) * self._lanes
        self.held = self.scratch, padded(size)
        self._held = self._by_tile(size)
        self._totals = self._reserve(max(x.total_rows for x in routines) * self._lanes)
        states = self._read("ptr", Job.NOISE_STATES)
        self._noise_states = Region(states, self._integer(Job.NOISE_STATE_STRIDE))
        self._records = self._read("ptr", Job.RECORDS)

    def _emit_routine(
        self, build: Build, name: str, routine: Routine, noise_reads: list[NoiseRead]
    ) -> None:
        if name.startswith("settle"):
            return super()._emit_routine(build, name, routine, noise_reads)
        self._phases[name] = split(routine)
        for n, phase in enumerate(self._phases[name].phases):
            emit_routine(build, f"{name}_phase_{n}", phase.routine, noise_reads)

    def _by_tile(self, size: int) -> Region:
        start = self._integer(Job.MOST_TILES) * self.scratch
        self.scratch += padded(size)
        return Region(self._f.offset(self._read("ptr", Job.SCRATCH), start), padded(size))

    def _noise_buffer(self) -> tuple[Region, Operand]:
        region = Region(self._read("ptr", Job.NOISE), self._integer(Job.NOISE_STRIDE))
        return region, self._integer(Job.NOISE_STEPS)

    def _noise_state(self, tile: Tile) -> Value:
        return self._noise_states.of(tile)

    def emit(self) -> None:
        f, bounds = self._f, self._read("ptr", Job.BOUNDS)
        with f.loop(0, self._integer(Job.COHORTS)) as cohorts:
            self._first, end = (f.load("i64", bounds, cohorts.index + n) for n in (0, 1))
            self._count = end - self._first
            with self._tiles() as tile:
                paths = f.offset(self._read("ptr", Job.PATHS), tile.number * self._lanes)
                self._prepare_noise(tile, paths)
            self._walk(self._first, self._integer(Job.FIRST_STEP), self._integer(Job.LAST_STEP))
        with f.loop(0, self._integer(Job.GROUPS)) as groups:
            for track in range(len(self._program.tracks)):
                self._finish_group(track, groups.index, groups.index)

    @contextlib.contextmanager
    def _tiles(self) -> Iterator[Tile]:
        f, lanes = self._f, self._lanes
        with f.loop(0, self._count) as turns:
            number = self._first + turns.index
            record = f.offset(self._records, number * _RECORD_WORDS)
            valid, group, turn = (f.load("i64", record, n) for n in (_VALID, _GROUP, _TURN))
            valid = valid.cast("trunc", f"i{lanes}") if lanes < 64 else valid
            mask = vector("i1", lanes)
            valid = f.emit(mask, f"bitcast {valid.typed} to {mask}")
            yield Tile(number, turns.index, valid, turn < 1, group)

    def _run(
        self,
        name: str,
        state: Region,
        time: Value,
        noise: Region | None = None,
        plain: Operand = 1,
        then: Callable[[Tile], None] | None = None,
    ) -> None:
        phases = self._phases[name].phases
        regions = {"state": state, "held": self._held} | ({"noise": noise} if noise else {})
        shared = {"out": self._observed, "totals": self._totals}
        for n, phase in enumerate(phases):
            for total in phase.totals:
                self._begin(total)
            with self._tiles() as tile:
                own = {space: region.of(tile) for space, region in regions.items()}
                self._call(f"{name}_phase_{n}", time, plain, **own, **shared)
                for total in phase.totals:
                    self._add(total, tile)
                if then and phase is phases[-1]:
                    then(tile)
            for total in phase.totals:
                self._finish(total)
            for call in phase.calls:
                self._call_out(call)

    def _call_out(self, call: HeldCall) -> None:
        f = self._f
        f.store(f.constant("i64", 0), self._job, int(Job.ANSWERED))
        f.call("void", self._read("ptr", Job.CALL_OUT), f.constant("i64", len(self.calls)))
        self.calls.append(call)
        with f.when(self._integer(Job.ANSWERED) < 1, rarely=True):
            f.line("ret void")
            f.begin(f.fresh("unreached"))

    def _update(self, total: Total, change: Callable[[Value, Value], Value]) -> None:
        """Replace each vector of a total by ``change(that vector, the terms that go with it)``."""
        f, lanes = self._f, self._lanes
        result, terms = (f.offset(self._totals, row * lanes) for row in (total.result, total.terms))

        def update(index: Value, width: int) -> None:
            values = (f.load(doubles(width), plane, index) for plane in (result, terms))
            f.store(change(*values), result, index)

        width = lanes if lanes > 1 else jit.vector_width()
        emit_flat_loop(f, total.rows * lanes, width, None, update)

    def _begin(self, total: Total) -> None:
        self._update(total, lambda old, _: self._f.constant(old.type, _COMBINE[total.kind][1]))

    def _add(self, total: Total, tile: Tile) -> None:
        op = _COMBINE[total.kind][0]
        self._update(total, lambda old, new: self._f.select(tile.valid, apply(op, old, new), old))

    def _finish(self, total: Total) -> None:
        """Combine the lanes of each unit, and give the result to them all."""
        f, lanes, units = self._f, self._lanes, self._tiling.units

        def combined(by_lane: Value, _: Value) -> Value:
            by_unit = fold(_COMBINE[total.kind][0], by_lane, units)
            if units == 1:
                return f.splat(by_unit, lanes)
            return f.shuffle(by_unit, by_unit, [lane % units for lane in range(lanes)])

        if units < lanes:
            self._update(total, combined)


class Cohorts:
    """The tables and the memory that a batch gives to a kernel in lockstep."""

    def __init__(
        self,
        driver: LockstepDriver,
        tiling: Tiling,
        starts: np.ndarray,
        sizes: np.ndarray,
        sub_ensemble: int,
    ) -> None:
        self._driver, tiles = driver, tiling.tiles(sizes)
        ends = np.cumsum(tiles)
        if (sizes == sub_ensemble).all():
            self._bounds = np.array([0, *ends])
        elif sizes.sum() == sub_ensemble and tiling.units == 1:
            self._bounds = np.array([0, ends[-1]])
        else:
            raise ValueError(f"These paths interact in sub-ensembles of {sub_ensemble}")
        group = np.repeat(np.arange(len(tiles)), tiles)
        turn = np.arange(len(group)) - (ends - tiles)[group]
        lane = np.arange(tiling.lanes)
        position = turn[:, None] * tiling.share + lane // tiling.units
        first, size = (tiling.grouped(x)[:, lane % tiling.units][group] for x in (starts, sizes))
        self._paths = np.ascontiguousarray(first + np.minimum(position, size - 1))
        valid = ((position < size) << lane).sum(axis=1)
        self._records = np.stack([valid, group, turn], axis=1)

    def enter(self, job: np.ndarray, noise_bytes: int, lend: Callable[[int], np.ndarray]) -> None:
        """Fill in a job's words. ``lend`` gives doubles."""
        driver, most = self._driver, int(np.diff(self._bounds).max())
        fitting = _COHORT_NOISE // max(1, most * driver.noise_size) // 2 * 2
        repaying = min(noise_bytes // 8 // max(1, driver.noise_size) // 2 * 2, _REPAYING_STEPS)
        steps = min(driver.noise_steps, max(2, fitting, repaying))
        noise = max(steps * driver.noise_size, driver.initial_noise_size)
        strides = [driver.scratch, padded(noise), padded(noise_bytes // 8 + 1)]
        self._memory = lend(most * sum(strides))
        places = address_of(self._memory) + 8 * most * np.cumsum([0, *strides[:2]])
        job[Job.COHORTS], job[Job.MOST_TILES], job[Job.NOISE_STEPS] = (
            len(self._bounds) - 1,
            most,
            steps,
        )
        job[Job.BOUNDS : Job.PATHS + 1] = [
            address_of(table) for table in (self._bounds, self._records, self._paths)
        ]
        job[[Job.SCRATCH, Job.NOISE, Job.NOISE_STATES]] = places
        job[[Job.NOISE_STRIDE, Job.NOISE_STATE_STRIDE]] = strides[1:]

    def held(self) -> np.ndarray:
        """Return what the tiles of a lone cohort hold, as (tiles, rows, lanes)."""
        (tiles, lanes), (start, stride) = self._paths.shape, self._driver.held
        memory = self._memory[tiles * start : tiles * (start + stride)].reshape(tiles, stride)
        return memory[:, : stride // lanes * lanes].reshape(tiles, -1, lanes)
