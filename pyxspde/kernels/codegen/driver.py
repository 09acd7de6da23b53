"""Emits the kernel's entry point, which takes every tile of a batch through a range of steps."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from pyxspde.kernels import jit
from pyxspde.kernels.codegen import threads
from pyxspde.kernels.codegen.buffers import padded
from pyxspde.kernels.codegen.frame import POINTERS, Build
from pyxspde.kernels.codegen.job import Job, TrackJob, powers, tile_size
from pyxspde.kernels.codegen.passes import emit_routine
from pyxspde.kernels.codegen.routines import NoiseRead, Routine, TracedProgram
from pyxspde.kernels.codegen.row_passes import doubles, emit_averaging, emit_flat_loop, emit_moments
from pyxspde.kernels.ir import Operand, Value, vector

# Doubles of noise drawn at once: enough to spread the cost of a call, few enough for the cache.
_NOISE_BUFFER = 2048


class Tile(NamedTuple):
    """A tile that code is being emitted for.

    Attributes:
        number: Its place in the batch. ``turn`` is that among the tiles which advance together.
        valid: The lanes that hold a path of their own.
        is_first: It is the first of its group. ``sums`` counts the groups' sums before that one's.
    """

    number: Value
    turn: Operand
    valid: Value
    is_first: Value
    sums: Operand = 0


class Region(NamedTuple):
    """Memory for each of the tiles that advance together, ``stride`` doubles apart."""

    start: Value
    stride: Operand = 0

    def of(self, tile: Tile) -> Value:
        is_alone = not isinstance(tile.turn, Value)
        f = self.start.function
        return self.start if is_alone else f.offset(self.start, tile.turn * self.stride)


class _Variable:
    """A mutable integer in generated code."""

    def __init__(self, first: Value) -> None:
        self._f = first.function
        self._slot = self._f.stack("i64")
        self.set(first)

    def get(self) -> Value:
        return self._f.load("i64", self._slot)

    def set(self, value: Operand) -> None:
        self._f.store(self._f.constant("i64", value), self._slot)


class Driver:
    """Emits ``advance(job, member)``, in which each tile takes all its steps before the next.

    Attributes:
        workspace: Doubles of scratch that a call needs.
        noise_size, noise_steps: A tile's doubles of noise for a step, and the steps drawn at once.
    """

    def __init__(self, build: Build, program: TracedProgram, spread: bool) -> None:
        self._program, self._spread, self._tiling = program, spread, build.tiling
        self._lanes = lanes = build.tiling.lanes
        for name, routine, noise_reads in program.named_routines():
            self._emit_routine(build, name, routine, noise_reads)
        self._f = f = build.module.function("advance", ["ptr", "ptr"])
        self._job, self._own_member = f.arguments
        self._member = self._own_member if build.tiling.shares_loops else None
        self._work = self._read("ptr", Job.WORK)
        self._pool = self._read("ptr", Job.POOL)
        self._routines, self.workspace = build.routines, build.work

        self.noise_size = sum(noise_read.count for noise_read in program.noise_reads) * lanes
        # Normals come in pairs, so an even number of steps is drawn where two fit.
        self.noise_steps = max(1, _NOISE_BUFFER // max(1, self.noise_size) // 2 * 2)
        if self.noise_size // lanes % 2 and self.noise_size <= 2 * _NOISE_BUFFER:
            self.noise_steps = max(2, self.noise_steps)
        self.initial_noise_size = sum(read.count for read in program.initial_noise_reads) * lanes
        self._noise, self._steps_drawn = self._noise_buffer()
        self._coarse_noise = [self._by_tile(self.noise_size) for _ in program.tracks[1:]]
        self._observed = self._reserve(max(x.observe.results.rows for x in program.tracks) * lanes)
        carried = [track.state.rows for track in program.tracks if track.settle]
        self._settled = self._by_tile(max(carried, default=0) * lanes)

    def _emit_routine(
        self, build: Build, name: str, routine: Routine, noise_reads: list[NoiseRead]
    ) -> None:
        emit_routine(build, name, routine, noise_reads, exported=name.startswith("settle"))

    def _reserve(self, size: int) -> Value:
        start = self.workspace
        self.workspace += padded(size)
        return self._f.offset(self._work, start)

    def _by_tile(self, size: int) -> Region:
        return Region(self._reserve(size))

    def _noise_buffer(self) -> tuple[Region, Operand]:
        """Return where noise is drawn, and for how many steps at a time."""
        size = max(self.noise_size * self.noise_steps, self.initial_noise_size)
        return self._by_tile(size), self.noise_steps

    def _read(self, kind: str, word: int) -> Value:
        return self._f.load(kind, self._job, int(word))

    def _integer(self, word: int) -> Value:
        return self._read("i64", word)

    def emit(self) -> None:
        f, tiling = self._f, self._tiling
        paths = f.stack(vector("i64", self._lanes))
        with f.loop(0, self._integer(Job.GROUPS), carry=[f.constant("i64", 0)]) as groups:
            group, earlier_tiles = groups.index, groups.values[0]
            starts, sizes = self._by_lane(Job.STARTS, group), self._by_lane(Job.SIZES, group)
            tiles = f.load("i64", self._read("ptr", Job.TILES), group)
            with self._legs() as leg, f.loop(0, tiles) as turns:
                seats = f.constant(sizes.type, [n // tiling.units for n in range(self._lanes)])
                position = seats + turns.index * tiling.share
                # Spare lanes repeat a real path, so they hold nothing slow or alarming.
                f.store(starts + f.intrinsic("smin", position, sizes - 1), paths)
                self._tile = Tile(earlier_tiles + turns.index, 0, position < sizes, turns.index < 1)
                self._prepare_noise(self._tile, paths)
                self._walk(self._tile.number, *leg)
            for track in range(len(self._program.tracks)):
                self._finish_group(track, group, 0)
            groups.next = [earlier_tiles + tiles]

    @contextlib.contextmanager
    def _tiles(self) -> Iterator[Tile]:
        """Loop over the tiles that advance together. Here there is only one."""
        yield self._tile

    @contextlib.contextmanager
    def _legs(self) -> Iterator[tuple[Value, Value]]:
        """Loop over the ranges of steps that each tile takes in turn: one, unless a hook asks."""
        f, together = self._f, self._integer(Job.TOGETHER)
        first, last = self._integer(Job.FIRST_STEP), self._integer(Job.LAST_STEP)
        length = f.select(together > 0, together, last - first + 1)
        with f.loop(first, f.intrinsic("smax", last, first + 1), length) as legs:
            yield legs.index, f.intrinsic("smin", legs.index + length, last)

    def _by_lane(self, word: Job, group: Value) -> Value:
        """Load a number for each unit of a group, and give it to the unit's lanes."""
        f, units = self._f, self._tiling.units
        values = f.load(vector("i64", units), self._read("ptr", word), group * units)
        if units == 1:
            return f.splat(values, self._lanes)
        return f.shuffle(values, values, [lane % units for lane in range(self._lanes)])

    def _walk(self, first_tile: Value, first: Value, last: Value) -> None:
        """Emit the way of the tiles that advance together, from one step to another."""
        f, tracks, states = self._f, self._program.tracks, []
        for n, track in enumerate(tracks):
            size = tile_size(track.state.rows, self._lanes)
            start = f.offset(self._read("ptr", TrackJob.STATE.of(n)), first_tile * size)
            states.append(Region(start, size))
        if any(track.initial for track in tracks):
            with f.when(self._integer(Job.IS_FRESH) > 0):
                self._draw(self._program.initial_noise_reads, 0, 1)
                for n, track in enumerate(tracks):
                    if track.initial:
                        self._run(f"initial_{n}", states[n], self._time(first), self._noise)

        zero = f.constant("i64", 0)
        plain = [_Variable(self._integer(TrackJob.IS_PLAIN.of(n))) for n in range(len(tracks))]
        phases = [_Variable(zero) for _ in tracks[1:]]
        output, output_step = _Variable(zero), _Variable(self._integer(Job.FIRST_OUTPUT_STEP))
        drawn_from, drawn_to = _Variable(first), _Variable(first)
        hook_step, every = _Variable(zero - 1), self._integer(Job.HOOK_EVERY)
        with f.when(every > 0):
            hook_step.set((first // every + 1) * every)
        with f.loop(first, last + 1) as steps:
            step, outputs = steps.index, self._integer(Job.OUTPUTS)
            with f.when(f.compare("==", step, hook_step.get())):
                with self._tiles() as tile:
                    for n, state in enumerate(states):
                        self._call_hook(n, tile, step, state.of(tile))
                hook_step.set(step + self._integer(Job.HOOK_EVERY))
            with f.when(f.compare("==", step, output_step.get()) & (output.get() < outputs)):
                for n, state in enumerate(states):
                    self._observe(n, state, self._time(step), plain[n].get(), output.get())
                output.set(output.get() + 1)
                output_step.set(step + self._integer(Job.OUTPUT_EVERY))

            with f.when(step < last):
                if self._program.noise_reads:
                    with f.when(step >= drawn_to.get()):
                        count = self._steps_drawn
                        end = f.intrinsic("smin", (step // count + 1) * count, last)
                        self._draw(self._program.noise_reads, step, end - step)
                        drawn_from.set(step)
                        drawn_to.set(end)
                start = f.offset(self._noise.start, (step - drawn_from.get()) * self.noise_size)
                noise = Region(start, self._noise.stride)
                self._step(0, states[0], self._time(step), noise, plain[0].get())
                plain[0].set(0)
                for n, phase in enumerate(phases, start=1):
                    self._coarse_step(n, states[n], step, noise, phase, plain[n])

    def _step(self, track: int, state: Region, time: Value, noise: Region, plain: Value) -> None:
        events = self._program.tracks[track].events
        if events:
            stride = self._integer(TrackJob.STRIDE.of(track)).cast("sitofp", "double")
            length = stride * self._read("double", Job.STEP_SIZE)
            self._run(f"find_{track}", state, time + 0.25 * length)
            self._resolve(track, state, time + 0.25 * length, events.flag_rows)
        self._run(f"step_{track}", state, time, noise, plain)
        if events:
            self._resolve(track, state, time + 0.75 * length, events.flag_rows)

    def _resolve(self, track: int, state: Region, time: Value, flag_rows: range) -> None:
        f, kind = self._f, doubles(self._lanes)
        flags = f.stack(kind)

        def is_due() -> Value:
            f.store(f.constant(kind, 0.0), flags)
            with self._tiles() as tile, f.loop(flag_rows.start, flag_rows.stop) as rows:
                own = f.load(kind, state.of(tile), rows.index * self._lanes)
                f.store(f.load(kind, flags) + own, flags)
            # No thread may change the flags until all have read them.
            threads.wait(self._member)
            return f.any(f.load(kind, flags) > 0.0)

        with f.repeat_while(is_due):
            self._run(f"resolve_{track}", state, time)

    def _coarse_step(
        self,
        track: int,
        state: Region,
        step: Value,
        noise: Region,
        phase: _Variable,
        plain: _Variable,
    ) -> None:
        """Gather one fine step's noise, and take a step if that completes a stride."""
        f, gathered = self._f, self._coarse_noise[track - 1]
        stride, done = self._integer(TrackJob.STRIDE.of(track)), phase.get()
        completes = done + 1 >= stride
        scale = f.select(completes, self._read("double", TrackJob.NORMAL_SCALE.of(track)), 1.0)
        width = self._lanes if self._lanes > 1 else jit.vector_width()

        def gather(read: NoiseRead, tile: Tile) -> None:
            source, total = (
                f.offset(x.of(tile), read.row * self._lanes) for x in (noise, gathered)
            )

            def add(index: Value, lanes: int) -> None:
                new, old = (f.load(doubles(lanes), x, index) for x in (source, total))
                both = old + new if read.is_normal else f.select(old < new, old, new)
                both = f.select(done < 1, new, both)
                f.store(both * scale if read.is_normal else both, total, index)

            emit_flat_loop(f, read.count * self._lanes, width, self._member, add)

        with self._tiles() as tile:
            for noise_read in self._program.noise_reads:
                gather(noise_read, tile)
        threads.wait(self._member)
        phase.set(f.select(completes, 0, done + 1))
        with f.when(completes):
            self._step(track, state, self._time(step - done), gathered, plain.get())
            plain.set(0)

    def _observe(self, track: int, state: Region, time: Value, plain: Value, output: Value) -> None:
        f, routines = self._f, self._program.tracks[track]
        if routines.settle and routines.observe.values:
            with f.when(plain < 1), self._tiles() as tile:
                self._call(
                    f"settle_{track}", time, state=state.of(tile), out=self._settled.of(tile)
                )
            strides = (f.constant("i64", x.stride) for x in (self._settled, state))
            start = f.select(plain < 1, self._settled.start, state.start)
            state = Region(start, f.select(plain < 1, *strides))

        def average(tile: Tile) -> None:
            rows, sums = routines.observe.results.rows, self._sums(track, tile.sums, output)
            lanes = tile.valid, tile.is_first
            emit_averaging(self._observed, rows, sums, self._tiling.units, *lanes, self._member)
            threads.wait(self._member)

        self._run(f"observe_{track}", state, time, then=average)

    def _call_hook(self, track: int, tile: Tile, step: Value, state: Value) -> None:
        if self._program.tracks[track].settle:
            self._call(f"settle_{track}", self._time(step), state=state, out=self._settled.start)
            state = self._settled.start
        hook, context = self._read("ptr", Job.HOOK), self._read("ptr", Job.HOOK_CONTEXT)
        self._f.call(
            "void", hook, context, self._f.constant("i64", track), tile.number, step, state
        )

    def _sums(self, track: int, earlier: Operand, output: Operand) -> list[Value]:
        """Return the addresses of a track's sums for one output time, after some other groups'."""
        size = self._program.tracks[track].observe.results.rows * self._tiling.units
        memory, outputs = self._read("ptr", TrackJob.SUMS.of(track)), self._integer(Job.OUTPUTS)
        count = powers(track, self._spread)
        return [
            self._f.offset(memory, (outputs * (earlier * count + power) + output) * size)
            for power in range(count)
        ]

    def _finish_group(self, track: int, group: Value, earlier: Operand) -> None:
        f, units, sums = self._f, self._tiling.units, self._sums(track, earlier, 0)
        count = self._integer(Job.OUTPUTS) * self._program.tracks[track].observe.results.rows
        sizes = f.load(vector("i64", units), self._read("ptr", Job.SIZES), group * units)
        memory, groups = self._read("ptr", TrackJob.MOMENTS.of(track)), self._integer(Job.GROUPS)
        results = [
            f.offset(memory, (groups * n + group) * count * units) for n in range(len(sums) - 1)
        ]
        emit_moments(sums, count, sizes.cast("sitofp", "double"), results, self._member)
        threads.wait(self._member)

    def _time(self, step: Value) -> Value:
        elapsed = step.cast("sitofp", "double") * self._read("double", Job.STEP_SIZE)
        return self._read("double", Job.ORIGIN) + elapsed

    def _run(
        self,
        name: str,
        state: Region,
        time: Value,
        noise: Region | None = None,
        plain: Operand = 1,
        then: Callable[[Tile], None] | None = None,
    ) -> None:
        """Run a routine on the tiles. ``then`` reads what it has observed of each."""
        with self._tiles() as tile:
            own = {"noise": noise.of(tile)} if noise else {}
            self._call(name, time, plain, state=state.of(tile), out=self._observed, **own)
            if then:
                then(tile)

    def _call(self, name: str, time: Value, plain: Operand = 1, **given: Value) -> None:
        f, (function, section) = self._f, self._routines[name]
        pool = f.offset(self._pool, section)
        given |= {"work": self._work, "pool": pool, "member": self._own_member}
        pointers = [given.get(space, Value(f, "ptr", "null")) for space in POINTERS]
        f.call("void", function, *pointers, time, f.constant("i64", plain))

    def _draw(self, noise_reads: Sequence[NoiseRead], step: Operand, steps: Operand) -> None:
        """Fill each tile's noise buffer, as (steps, rows, lanes)."""
        f, lanes = self._f, self._lanes
        stride = sum(noise_read.count for noise_read in noise_reads) * lanes
        with self._tiles() as tile:
            for read in noise_reads:
                # Shares begin at even elements, as normals come in pairs.
                first, last = (2 * n for n in threads.share(self._member, (read.count + 1) // 2))
                last = f.intrinsic("smin", f.constant("i64", last), read.count)
                out = f.offset(self._noise.of(tile), (first + read.row) * lanes)
                with f.when(last > first):
                    piece = step, steps, first + read.first, last - first
                    self._call_noise(Job.NOISE_FILL, tile, read.array, *piece, out, stride)
        threads.wait(self._member)

    def _prepare_noise(self, tile: Tile, paths: Value) -> None:
        if self._program.noise_reads or self._program.initial_noise_reads:
            self._call_noise(Job.NOISE_PREPARE, tile, paths)

    def _noise_state(self, tile: Tile) -> Value:
        return self._f.load("ptr", self._own_member, threads.NOISE_STATE)

    def _call_noise(self, entry: Job, tile: Tile, *arguments: Operand) -> None:
        f, context = self._f, self._read("ptr", Job.NOISE_CONTEXT)
        operands = [f.constant("i64", argument) for argument in arguments]
        f.call("void", self._read("ptr", entry), context, self._noise_state(tile), *operands)
