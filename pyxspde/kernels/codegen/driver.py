"""Emits the kernel's entry point, which takes every tile of a batch through a range of steps."""

import contextlib
import enum
from collections.abc import Iterator, Sequence

from pyxspde.kernels import jit
from pyxspde.kernels.codegen import threads
from pyxspde.kernels.codegen.buffers import padded
from pyxspde.kernels.codegen.frame import Build
from pyxspde.kernels.codegen.passes import emit_routine
from pyxspde.kernels.codegen.routines import NoiseRead, TracedProgram
from pyxspde.kernels.codegen.row_passes import doubles, emit_averaging, emit_flat_loop, emit_moments
from pyxspde.kernels.ir import Operand, Value, vector

# Doubles of noise drawn at once: enough to spread the cost of a call, few enough for the cache.
_NOISE_BUFFER = 2048


class Job(enum.IntEnum):
    """Indices into the int64 array of a call's arguments. A ``TrackJob`` follows for each track."""

    POOL, WORK = 0, 1
    NOISE_CONTEXT, NOISE_PREPARE, NOISE_FILL = 2, 3, 4
    # Arrays: a start and a size for each unit, and the number of tiles for each group.
    GROUPS, STARTS, SIZES, TILES = 5, 6, 7, 8
    ORIGIN, STEP_SIZE, OUTPUT_EVERY = 9, 10, 11
    IS_FRESH, FIRST_STEP, LAST_STEP, FIRST_OUTPUT_STEP, OUTPUTS = 12, 13, 14, 15, 16
    # See ``hooks.Hook``. All tiles take ``TOGETHER`` steps before any goes on, unless it is 0.
    HOOK, HOOK_CONTEXT, HOOK_EVERY, TOGETHER = 17, 18, 19, 20


class TrackJob(enum.IntEnum):
    STRIDE, NORMAL_SCALE, STATE, IS_PLAIN = 0, 1, 2, 3
    # Scratch (powers, outputs, rows, units) for one group, as ``emit_averaging`` describes.
    SUMS = 4
    # The means and any spreads: (powers - 1, groups, units, outputs, rows).
    MOMENTS = 5

    def of(self, track: int) -> int:
        return len(Job) + track * len(TrackJob) + self


def powers(track: int, spread: bool) -> int:
    """Return how many arrays of sums a track has."""
    return 3 if spread and track == 0 else 2


def tile_size(rows: int, lanes: int) -> int:
    """Return the doubles from one tile's state to the next one's."""
    return padded(rows * lanes) if rows * lanes > 64 else rows * lanes


def emit_kernel(build: Build, program: TracedProgram, spread: bool) -> int:
    """Emit ``advance(job, member)`` and each ``settle_<track>``; return the workspace's size."""
    for n, track in enumerate(program.tracks):
        emit_routine(build, f"step_{n}", track.step, program.noise_reads)
        emit_routine(build, f"observe_{n}", track.observe, [])
        if track.initial:
            emit_routine(build, f"initial_{n}", track.initial, program.initial_noise_reads)
        if track.events:
            emit_routine(build, f"find_{n}", track.events.find, [])
            emit_routine(build, f"resolve_{n}", track.events.resolve, [])
        if track.settle:
            emit_routine(build, f"settle_{n}", track.settle, [], exported=True)
    driver = _Driver(build, program, spread)
    driver.emit()
    return driver.workspace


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


class _Driver:
    def __init__(self, build: Build, program: TracedProgram, spread: bool) -> None:
        self._program, self._spread, self._tiling = program, spread, build.tiling
        self._lanes = lanes = build.tiling.lanes
        self._f = f = build.module.function("advance", ["ptr", "ptr"])
        self._job, self._own_member = f.arguments
        self._member = self._own_member if build.tiling.shares_loops else None
        self._work = self._read("ptr", Job.WORK)
        self._pool = self._read("ptr", Job.POOL)
        self._routines, self.workspace = build.routines, build.work

        self._noise_size = sum(noise_read.count for noise_read in program.noise_reads) * lanes
        # Normals come in pairs, so an even number of steps is drawn where two fit.
        self._noise_steps = max(1, _NOISE_BUFFER // max(1, self._noise_size) // 2 * 2)
        if self._noise_size // lanes % 2 and self._noise_size <= 2 * _NOISE_BUFFER:
            self._noise_steps = max(2, self._noise_steps)
        initial_size = sum(noise_read.count for noise_read in program.initial_noise_reads) * lanes
        self._noise = self._reserve(max(self._noise_size * self._noise_steps, initial_size))
        self._coarse_noise = [self._reserve(self._noise_size) for _ in program.tracks[1:]]
        self._observed = self._reserve(max(x.observe.results.rows for x in program.tracks) * lanes)
        carried = [track.state.rows for track in program.tracks if track.settle]
        self._settled = self._reserve(max(carried, default=0) * lanes)

    def _reserve(self, size: int) -> Value:
        start = self.workspace
        self.workspace += padded(size)
        return self._f.offset(self._work, start)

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
                if self._program.noise_reads or self._program.initial_noise_reads:
                    self._call_noise(Job.NOISE_PREPARE, paths)
                self._walk(earlier_tiles + turns.index, position < sizes, turns.index < 1, leg)
            for track in range(len(self._program.tracks)):
                self._finish_group(track, group)
            groups.next = [earlier_tiles + tiles]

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

    def _walk(self, tile: Value, valid: Value, is_first: Value, leg: tuple[Value, Value]) -> None:
        """Emit one tile's way through the steps."""
        f, tracks = self._f, self._program.tracks
        states = [
            f.offset(
                self._read("ptr", TrackJob.STATE.of(n)), tile * tile_size(x.state.rows, self._lanes)
            )
            for n, x in enumerate(tracks)
        ]
        first, last = leg
        if any(track.initial for track in tracks):
            with f.when(self._integer(Job.IS_FRESH) > 0):
                self._draw(self._program.initial_noise_reads, 0, 1)
                for n, track in enumerate(tracks):
                    if track.initial:
                        self._call(f"initial_{n}", states[n], self._time(first), noise=self._noise)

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
                for n, state in enumerate(states):
                    self._call_hook(n, tile, step, state)
                hook_step.set(step + self._integer(Job.HOOK_EVERY))
            with f.when(f.compare("==", step, output_step.get()) & (output.get() < outputs)):
                for n, state in enumerate(states):
                    self._observe(n, state, self._time(step), plain[n].get())
                    self._average(n, output.get(), valid, is_first)
                output.set(output.get() + 1)
                output_step.set(step + self._integer(Job.OUTPUT_EVERY))

            with f.when(step < last):
                if self._program.noise_reads:
                    with f.when(step >= drawn_to.get()):
                        end = f.intrinsic(
                            "smin", (step // self._noise_steps + 1) * self._noise_steps, last
                        )
                        self._draw(self._program.noise_reads, step, end - step)
                        drawn_from.set(step)
                        drawn_to.set(end)
                noise = f.offset(self._noise, (step - drawn_from.get()) * self._noise_size)
                self._step(0, states[0], self._time(step), noise, plain[0].get())
                plain[0].set(0)
                for n, phase in enumerate(phases, start=1):
                    self._coarse_step(n, states[n], step, noise, phase, plain[n])

    def _step(self, track: int, state: Value, time: Value, noise: Value, plain: Value) -> None:
        events = self._program.tracks[track].events
        if events:
            stride = self._integer(TrackJob.STRIDE.of(track)).cast("sitofp", "double")
            length = stride * self._read("double", Job.STEP_SIZE)
            self._call(f"find_{track}", state, time + 0.25 * length)
            self._resolve(track, state, time + 0.25 * length, events.flag_rows)
        self._call(f"step_{track}", state, time, noise=noise, plain=plain)
        if events:
            self._resolve(track, state, time + 0.75 * length, events.flag_rows)

    def _resolve(self, track: int, state: Value, time: Value, flag_rows: range) -> None:
        f, kind = self._f, doubles(self._lanes)

        def is_due() -> Value:
            with f.loop(flag_rows.start, flag_rows.stop, carry=[f.constant(kind, 0.0)]) as rows:
                rows.next = [rows.values[0] + f.load(kind, state, rows.index * self._lanes)]
            # No thread may change the flags until all have read them.
            threads.wait(self._member)
            return f.any(rows.values[0] > 0.0)

        with f.repeat_while(is_due):
            self._call(f"resolve_{track}", state, time)

    def _coarse_step(
        self,
        track: int,
        state: Value,
        step: Value,
        noise: Value,
        phase: _Variable,
        plain: _Variable,
    ) -> None:
        """Gather one fine step's noise, and take a step if that completes a stride."""
        f, gathered = self._f, self._coarse_noise[track - 1]
        stride, done = self._integer(TrackJob.STRIDE.of(track)), phase.get()
        completes = done + 1 >= stride
        scale = f.select(completes, self._read("double", TrackJob.NORMAL_SCALE.of(track)), 1.0)
        width = self._lanes if self._lanes > 1 else jit.vector_width()
        for noise_read in self._program.noise_reads:
            source, total = (f.offset(x, noise_read.row * self._lanes) for x in (noise, gathered))

            def gather(
                index: Value,
                lanes: int,
                noise_read: NoiseRead = noise_read,
                source: Value = source,
                total: Value = total,
            ) -> None:
                new, old = (f.load(doubles(lanes), x, index) for x in (source, total))
                both = old + new if noise_read.is_normal else f.select(old < new, old, new)
                both = f.select(done < 1, new, both)
                f.store(both * scale if noise_read.is_normal else both, total, index)

            emit_flat_loop(f, noise_read.count * self._lanes, width, self._member, gather)
        threads.wait(self._member)
        phase.set(f.select(completes, 0, done + 1))
        with f.when(completes):
            self._step(track, state, self._time(step - done), gathered, plain.get())
            plain.set(0)

    def _observe(self, track: int, state: Value, time: Value, plain: Value) -> None:
        f = self._f
        if self._program.tracks[track].settle and self._program.tracks[track].observe.values:
            with f.when(plain < 1):
                self._call(f"settle_{track}", state, time, out=self._settled)
            state = f.select(plain < 1, self._settled, state)
        self._call(f"observe_{track}", state, time, out=self._observed)

    def _call_hook(self, track: int, tile: Value, step: Value, state: Value) -> None:
        if self._program.tracks[track].settle:
            self._call(f"settle_{track}", state, self._time(step), out=self._settled)
            state = self._settled
        hook, context = self._read("ptr", Job.HOOK), self._read("ptr", Job.HOOK_CONTEXT)
        self._f.call("void", hook, context, self._f.constant("i64", track), tile, step, state)

    def _sums(self, track: int, output: Operand) -> list[Value]:
        """Return the addresses of a track's sums for one output time."""
        size = self._program.tracks[track].observe.results.rows * self._tiling.units
        memory, outputs = self._read("ptr", TrackJob.SUMS.of(track)), self._integer(Job.OUTPUTS)
        return [
            self._f.offset(memory, (outputs * power + output) * size)
            for power in range(powers(track, self._spread))
        ]

    def _average(self, track: int, output: Value, valid: Value, is_first: Value) -> None:
        rows, sums = self._program.tracks[track].observe.results.rows, self._sums(track, output)
        units = self._tiling.units
        emit_averaging(self._observed, rows, sums, units, valid, is_first, self._member)
        threads.wait(self._member)

    def _finish_group(self, track: int, group: Value) -> None:
        f, units, sums = self._f, self._tiling.units, self._sums(track, 0)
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

    def _call(
        self,
        name: str,
        state: Value,
        time: Value,
        noise: Value | None = None,
        out: Value | None = None,
        plain: Operand = 1,
    ) -> None:
        null = Value(self._f, "ptr", "null")
        function, section = self._routines[name]
        pool = self._f.offset(self._pool, section)
        pointers = (state, noise or null, out or null, self._work, pool, self._own_member)
        self._f.call("void", function, *pointers, time, self._f.constant("i64", plain))

    def _draw(self, noise_reads: Sequence[NoiseRead], step: Operand, steps: Operand) -> None:
        """Fill the noise buffer, as (steps, rows, lanes)."""
        f, lanes = self._f, self._lanes
        stride = sum(noise_read.count for noise_read in noise_reads) * lanes
        for noise_read in noise_reads:
            # Shares begin at even elements, as normals come in pairs.
            first, last = (
                2 * end for end in threads.share(self._member, (noise_read.count + 1) // 2)
            )
            last = f.intrinsic("smin", f.constant("i64", last), noise_read.count)
            out = f.offset(self._noise, (first + noise_read.row) * lanes)
            with f.when(last > first):
                self._call_noise(
                    Job.NOISE_FILL,
                    noise_read.array,
                    step,
                    steps,
                    first + noise_read.first,
                    last - first,
                    out,
                    stride,
                )
        threads.wait(self._member)

    def _call_noise(self, entry: Job, *arguments: Operand) -> None:
        f = self._f
        context = self._read("ptr", Job.NOISE_CONTEXT)
        state = f.load("ptr", self._own_member, threads.NOISE_STATE)
        operands = [f.constant("i64", argument) for argument in arguments]
        f.call("void", self._read("ptr", entry), context, state, *operands)
