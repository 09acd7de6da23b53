"""A program as machine code, with workspaces for the calls that are under way."""

import contextlib
import functools
import weakref
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from pyxspde.kernels import jit
from pyxspde.kernels.codegen import threads
from pyxspde.kernels.codegen.constant_pool import address_of, aligned
from pyxspde.kernels.codegen.driver import Driver
from pyxspde.kernels.codegen.frame import POINTERS, Build
from pyxspde.kernels.codegen.job import Job, TrackJob
from pyxspde.kernels.codegen.lockstep import LockstepDriver
from pyxspde.kernels.codegen.routines import TracedProgram
from pyxspde.kernels.codegen.tiling import Tiling
from pyxspde.kernels.program import PathProgram

# Doubles in the largest state whose memory is kept for later batches.
_LARGEST_RECYCLED = 1 << 21


class Workspace:
    """Scratch memory for one call at a time, which up to ``thread_count`` threads share."""

    def __init__(
        self, work: int, shared: int, private: int, noise_bytes: int, thread_count: int
    ) -> None:
        self.noise_bytes, self.thread_count = noise_bytes, thread_count
        self._memory: list[np.ndarray] = []
        self.work = self._allocate(work)
        self.barrier = aligned(threads.BARRIER_WORDS).view(np.int64)
        self.records = np.zeros((thread_count, threads.MEMBER_WORDS), np.int64)
        self.members = [address_of(record) for record in self.records]
        self.records[:, threads.RANK] = range(thread_count)
        self.records[:, threads.BARRIER] = address_of(self.barrier)
        self.records[:, threads.YIELD] = threads.yield_address()
        self.records[:, threads.SHARED] = self._allocate(shared)
        for record in self.records:
            record[threads.PRIVATE] = self._allocate(private)
            record[threads.NOISE_STATE] = self._allocate(noise_bytes // 8 + 1)

    def _allocate(self, size: int) -> int:
        self._memory.append(aligned(size))
        return address_of(self._memory[-1])


class Kernel:
    """Compiles a traced program, and calls the result.

    Attributes:
        sub_ensemble: How many paths interact, if any do. ``lockstep`` is then the driver.
    """

    def __init__(
        self,
        program: PathProgram,
        traced: TracedProgram,
        tiling: Tiling,
        spread: bool,
        sub_ensemble: int = 0,
    ) -> None:
        self.sub_ensemble = sub_ensemble
        self.program, self.tiling, self.spread = program, tiling, spread
        self.states = [track.state for track in traced.tracks]
        self.observed = [track.observe.results for track in traced.tracks]
        self.has_initial = [track.initial is not None for track in traced.tracks]
        self.draws_noise = bool(traced.noise_reads or traced.initial_noise_reads)

        build = Build(tiling)
        self.lockstep = LockstepDriver(build, traced, spread) if sub_ensemble else None
        driver = self.lockstep or Driver(build, traced, spread)
        driver.emit()
        self.scratch = driver.workspace, build.shared, build.private
        # The text holds no run-time number, so the compiler's cache serves a whole scan.
        library = jit.compile_ir(str(build.module))
        self._advance = library.function("advance", "pp")
        self._pool, self._words = build.pool, build.pool.words()
        self._settle: dict[int, tuple[Any, int]] = {}
        for n, routines in enumerate(traced.tracks):
            if routines.settle:
                name, section = build.routines[f"settle_{n}"]
                function = library.function(name, "p" * len(POINTERS) + "di")
                self._settle[n] = function, address_of(self._words) + 8 * section
        self._idle: deque[Workspace] = deque()
        self._spare: deque[np.ndarray] = deque()

        self._job = job = np.zeros(len(Job) + len(TrackJob) * len(program.tracks), np.int64)
        numbers = job.view(float)
        job[Job.POOL], job[Job.OUTPUT_EVERY] = address_of(self._words), program.output_every
        numbers[Job.ORIGIN], numbers[Job.STEP_SIZE] = program.origin, program.step_size
        for n, track in enumerate(program.tracks):
            job[TrackJob.STRIDE.of(n)] = track.stride
            numbers[TrackJob.NORMAL_SCALE.of(n)] = track.stride**-0.5

    def new_job(self) -> np.ndarray:
        """Return a job in which the words that all batches share are set."""
        return self._job.copy()

    def state_memory(self, size: int, owner: object) -> np.ndarray:
        """Lend doubles until ``owner`` dies. Fresh pages can cost a tenth of a short batch."""
        try:
            memory = self._spare.pop()
        except IndexError:
            memory = np.empty(0)
        if len(memory) < size:
            memory = aligned(size)
        if len(memory) <= _LARGEST_RECYCLED:
            weakref.finalize(owner, self._spare.append, memory)
        return memory[:size]

    def carries(self, track: int) -> bool:
        """Say whether a track's steps leave its state in a form that needs ``settle``."""
        return track in self._settle

    @contextlib.contextmanager
    def _workspace(self, thread_count: int, noise_bytes: int) -> Iterator[Workspace]:
        """Lend a workspace. There are only ever as many as there have been calls at once."""
        try:
            space = self._idle.pop()
        except IndexError:
            space = None
        if space is None or space.thread_count < thread_count or space.noise_bytes < noise_bytes:
            space = Workspace(*self.scratch, noise_bytes, thread_count)
        space.records[:, threads.SIZE] = thread_count
        yield space
        self._idle.append(space)

    def advance(self, job: np.ndarray, thread_count: int, noise_bytes: int) -> None:
        thread_count = max(1, thread_count) if self.tiling.shares_loops else 1
        with self._workspace(thread_count, noise_bytes) as space:
            job[Job.WORK] = space.work
            run = functools.partial(self._advance, address_of(job))
            if thread_count == 1:
                run(space.members[0])
            else:
                threads.run_together(run, space.members[:thread_count], space.barrier)

    def settle(self, track: int, carried: np.ndarray) -> np.ndarray:
        """Return the plain form of a state, which has a row for each tile."""
        settle, pool = self._settle[track]
        plain = aligned(carried.size).reshape(carried.shape)
        source, target = address_of(carried), address_of(plain)
        with self._workspace(1, 0) as space:
            others = space.work, pool, space.members[0], None, None, 0.0, 0
            for offset in range(0, carried.nbytes, carried.strides[0]):
                settle(source + offset, None, target + offset, *others)
        return plain
