"""The state of a batch of paths, and the calls to a compiled kernel that advance it."""

import contextlib
import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from pyxspde.kernels.arrays import ArraySpec
from pyxspde.kernels.codegen.answering import Answerer
from pyxspde.kernels.codegen.constant_pool import address_of
from pyxspde.kernels.codegen.job import Job, TrackJob, powers, tile_size
from pyxspde.kernels.codegen.kernel import Kernel
from pyxspde.kernels.codegen.lockstep import Cohorts
from pyxspde.kernels.codegen.routines import Packing
from pyxspde.kernels.codegen.tiling import Tiling
from pyxspde.kernels.hooks import Hook, Tiles
from pyxspde.kernels.program import Averages, Noise


class CompiledBatch:
    """Implements ``program.Batch``. Each track's state is kept as (tiles, rows, lanes)."""

    def __init__(self, kernel: Kernel, noise: Noise, starts: np.ndarray, sizes: np.ndarray) -> None:
        starts, sizes = np.array(starts, np.int64), np.array(sizes, np.int64)
        if starts.ndim != 1 or starts.shape != sizes.shape or not len(sizes) or sizes.min() < 1:
            raise ValueError("A batch needs one start and one positive size for each of its units")
        self._kernel, self._sizes = kernel, sizes
        self._job = job = kernel.new_job()
        tiling = kernel.tiling
        tiles = tiling.tiles(sizes)
        self._arrays = tiling.grouped(starts), tiling.grouped(sizes), tiles
        job[Job.GROUPS] = len(tiles)
        job[Job.STARTS : Job.TILES + 1] = [address_of(array) for array in self._arrays]

        self._native = None
        if kernel.draws_noise:
            if noise.layout != kernel.program.noise:
                raise ValueError("The noise is not laid out as the compiled program expects")
            self._native = native = noise.native(tiling.lanes)
            job[Job.NOISE_CONTEXT : Job.NOISE_FILL + 1] = (
                native.context,
                native.prepare,
                native.fill,
            )

        count, self._memory = int(tiles.sum()), []
        for n, state in enumerate(kernel.states):
            size = tile_size(state.rows, tiling.lanes)
            self._memory.append(kernel.state_memory(count * size, self).reshape(count, size))
            job[TrackJob.STATE.of(n)] = address_of(self._memory[n])
        self._answering: contextlib.AbstractContextManager = contextlib.nullcontext()
        if kernel.lockstep:
            self._cohorts = Cohorts(kernel.lockstep, tiling, starts, sizes, kernel.sub_ensemble)
            noise_bytes = self._native.state_bytes if self._native else 0
            self._cohorts.enter(job, noise_bytes, lambda size: kernel.state_memory(size, self))
            if calls := kernel.lockstep.calls:
                if sizes.sum() != kernel.sub_ensemble or tiling.units > 1:
                    raise ValueError("A kernel that calls out takes one sub-ensemble at a time")
                held = self._cohorts.held()
                self._answering = Answerer(calls, job, held, self._columns, self._occupants)
        self._is_plain = [True] * len(kernel.states)
        self._is_fresh = True
        self._step = self._outputs_done = 0

    def advance(self, step: int, threads: int = 1) -> list[list[Averages]]:
        program = self._kernel.program
        if step < self._step or any(step % track.stride for track in program.tracks):
            raise ValueError(f"Cannot go from step {self._step} to step {step}")
        if step > program.noise.steps and self._native is not None:
            raise ValueError(f"There is noise for {program.noise.steps} steps, not for {step}")
        outputs = self._outputs_by(step) - self._outputs_done
        moments = zip(self._run(step, outputs, threads), self._kernel.observed, strict=True)
        return [split_averages(x[:, : len(self._sizes)], observed) for x, observed in moments]

    def tiles(self) -> Tiles | None:
        """Implements ``hooks.TiledBatch``."""
        kernel = self._kernel
        if kernel.tiling.shares_loops:
            return None
        tracks = range(len(kernel.states))
        is_plain = not any(kernel.carries(n) or kernel.observed[n].rows for n in tracks)
        specs = [state.specs for state in kernel.states]
        can_change = is_plain and kernel.tiling.units == 1
        memory = self._memory if can_change else None
        return Tiles(specs, self._occupants, memory, kernel.tiling.units, not kernel.lockstep)

    def rows_by_unit(self, track: int) -> list[np.ndarray] | None:
        """Implements ``hooks.TiledBatch``."""
        tiling = self._kernel.tiling
        if tiling.units > 1 or self._kernel.carries(track):
            return None
        self._start()
        ends = np.cumsum(tiling.tiles(self._sizes))
        return np.split(self._tiles(self._memory[track], track), ends[:-1])

    def set_hook(self, hook: Hook | None) -> None:
        """Implements ``hooks.TiledBatch``."""
        self._start()
        self._hook = hook
        words = (hook.function, hook.context, hook.every, hook.together) if hook else 0
        self._job[Job.HOOK : Job.TOGETHER + 1] = words

    def _outputs_by(self, step: int) -> int:
        program = self._kernel.program
        return min(program.outputs, step // program.output_every + 1)

    def _run(self, step: int, outputs: int, threads: int) -> list[np.ndarray]:
        """Call the kernel, and return each track's moments as (1 or 2, units, outputs, rows)."""
        kernel, job, sums, moments = self._kernel, self._job, [], []
        output_step = self._outputs_done * kernel.program.output_every
        job[Job.IS_FRESH : Job.OUTPUTS + 1] = self._is_fresh, self._step, step, output_step, outputs
        units, all_units = kernel.tiling.units, self._arrays[0].size
        groups = all_units // units if kernel.lockstep else 1
        for n, observed in enumerate(kernel.observed):
            count = powers(n, kernel.spread)
            sums.append(np.empty((groups, count, outputs, observed.rows, units)))
            moments.append(np.empty((count - 1, all_units, outputs, observed.rows)))
            job[TrackJob.MOMENTS.of(n)] = address_of(moments[n])
            job[TrackJob.SUMS.of(n)] = address_of(sums[n])
            job[TrackJob.IS_PLAIN.of(n)] = self._is_plain[n]
        with self._answering:
            kernel.advance(job, threads, self._native.state_bytes if self._native else 0)
        if step > self._step:
            self._is_plain = [False] * len(self._is_plain)
        self._is_fresh, self._step = False, step
        self._outputs_done += outputs
        return moments

    def _start(self) -> None:
        if self._is_fresh:
            self._run(0, 0, 1)

    def _tiles(self, memory: np.ndarray, track: int) -> np.ndarray:
        rows, lanes = self._kernel.states[track].rows, self._kernel.tiling.lanes
        return memory[:, : rows * lanes].reshape(len(memory), rows, lanes)

    @property
    def _columns(self) -> np.ndarray | slice:
        return _columns_of(self._kernel.tiling, self._sizes.tobytes())

    @property
    def _occupants(self) -> np.ndarray:
        return _occupants_of(self._kernel.tiling, self._sizes.tobytes())

    def _by_path(self, memory: np.ndarray, track: int) -> np.ndarray:
        """Return a copy of a state as (rows, paths)."""
        tiles = self._tiles(memory, track)
        count, rows, lanes = tiles.shape
        by_lane = tiles.transpose(1, 0, 2).copy().reshape(rows, count * lanes)
        return by_lane[:, self._columns]

    def _scatter(self, values: np.ndarray, track: int, rows: slice) -> None:
        tiles = self._tiles(self._memory[track], track)
        tiles[:, rows] = values.take(self._occupants, axis=1).transpose(1, 0, 2)

    def state(self, track: int) -> list[np.ndarray]:
        self._start()
        memory = self._memory[track]
        if self._kernel.carries(track) and not self._is_plain[track]:
            memory = self._kernel.settle(track, memory)
        # One copy for each array: a second would cost as much again in fresh pages.
        by_row, arrays = self._tiles(memory, track).transpose(1, 0, 2), []
        for spec, parts in _parts(self._kernel.states[track]):
            own = [by_row[part] for part in parts]
            whole = _joined(*own) if spec.is_complex else own[0].copy()
            rows = whole.reshape(spec.size, by_row[0].size)[:, self._columns]
            arrays.append(rows.reshape(spec.shape(rows.shape[1])))
        return arrays

    def set_state(self, track: int, state: Sequence[np.ndarray]) -> None:
        if any(self._kernel.has_initial):
            self._start()
        paths = int(self._sizes.sum())
        for (spec, parts), array in zip(_parts(self._kernel.states[track]), state, strict=True):
            if np.iscomplexobj(array) and not spec.is_complex:
                raise ValueError("A complex array cannot be the state of a real field")
            rows = np.broadcast_to(array, spec.shape(paths)).reshape(spec.size, paths)
            for part, take in zip(parts, (np.real, np.imag), strict=False):
                self._scatter(take(rows), track, part)
        self._is_plain[track] = True

    def all_finite(self) -> bool:
        self._start()
        return all(np.isfinite(self._tiles(x, n)).all() for n, x in enumerate(self._memory))

    def snapshot(self) -> list[np.ndarray]:
        """Return each track's rows as they are carried, then whether each is in its plain form."""
        self._start()
        rows = [self._by_path(memory, n) for n, memory in enumerate(self._memory)]
        return [*rows, np.array(self._is_plain, np.int64)]

    def resume(self, step: int, snapshot: Sequence[np.ndarray]) -> None:
        """Take up from a snapshot."""
        paths = int(self._sizes.sum())
        shapes = [(state.rows, paths) for state in self._kernel.states] + [(len(self._memory),)]
        if [np.shape(array) for array in snapshot] != shapes:
            raise ValueError("The snapshot was not taken of these paths of this compiled program")
        for track, rows in enumerate(snapshot[:-1]):
            self._scatter(np.asarray(rows), track, slice(None))
        self._is_plain = [bool(flag) for flag in snapshot[-1]]
        self._is_fresh, self._step, self._outputs_done = False, step, self._outputs_by(step)


# All tasks of a run but the last have the same sizes, and short ones would spend a tenth here.
@functools.lru_cache(maxsize=2)
def _columns_of(tiling: Tiling, sizes: bytes) -> np.ndarray | slice:
    """Return each path's place among the lanes of all tiles."""
    tile, lane = tiling.seats(np.frombuffer(sizes, np.int64))
    columns = tile * tiling.lanes + lane
    return slice(len(columns)) if np.array_equal(columns, np.arange(len(columns))) else columns


@functools.lru_cache(maxsize=2)
def _occupants_of(tiling: Tiling, sizes: bytes) -> np.ndarray:
    return tiling.occupants(np.frombuffer(sizes, np.int64))


def split_averages(moments: np.ndarray, observed: Packing) -> list[Averages]:
    """Split rows into observables, which are views unless they are complex."""

    def shaped(rows: np.ndarray, spec: ArraySpec) -> np.ndarray:
        lines = math.prod(spec.components)
        return rows.reshape(*rows.shape[:2], lines, *spec.sites).swapaxes(1, 2)

    return [
        Averages(
            shaped(_joined(*(moments[0, :, :, part] for part in parts)), spec),
            shaped(moments[1, :, :, parts[0]], spec) if len(moments) > 1 else None,
        )
        for spec, parts in _parts(observed)
    ]


def _parts(packing: Packing) -> Iterator[tuple[ArraySpec, list[slice]]]:
    """Yield each array's description, and the rows of its real and any imaginary part."""
    row = 0
    for spec in packing.specs:
        size, count = spec.size, 1 + spec.is_complex
        yield spec, [slice(row + n * size, row + (n + 1) * size) for n in range(count)]
        row += count * size


def _joined(real: np.ndarray, imaginary: np.ndarray | None = None) -> np.ndarray:
    if imaginary is None:
        return real
    joined = np.empty(real.shape, complex)
    joined.real, joined.imag = real, imaginary
    return joined
