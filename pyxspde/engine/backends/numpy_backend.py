"""The NumPy backend: it calls a program's functions on arrays."""

import contextlib
import math
from collections.abc import Callable, Sequence

import numpy as np

from pyxspde.kernels.arrays import ArraySpec
from pyxspde.kernels.program import Averages, Events, Noise, PathProgram

# Random numbers drawn in one call: enough to hide its overhead, few enough for the cache.
_NOISE_BLOCK = 1 << 15


def path_indices(starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return np.repeat(starts - (np.cumsum(sizes) - sizes), sizes) + np.arange(sizes.sum())


def unit_averages(lines: np.ndarray, sizes: np.ndarray, spread: bool) -> Averages:
    """Average (lines, sites..., paths) over each unit, as ``Averages`` for one time."""
    firsts = np.cumsum(sizes) - sizes

    def sums(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, firsts, axis=-1)

    def by_unit(values: np.ndarray) -> np.ndarray:
        return np.moveaxis(values, -1, 0)[:, :, np.newaxis]

    if not spread:
        return Averages(by_unit(sums(lines) / sizes))
    # Measuring from one of the values keeps the spread exact when it is small beside the mean.
    shift = lines[..., firsts]
    offsets = lines - np.repeat(shift, sizes, axis=-1)
    mean = sums(offsets) / sizes
    squares = sums((offsets.real - np.repeat(mean.real, sizes, axis=-1)) ** 2)
    return Averages(by_unit(shift + mean), by_unit(squares))


def over_steps(
    normals: list[np.ndarray], uniforms: list[np.ndarray], first: int, stride: int
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return the raw noise of one step of a track, from that of its fine steps: see ``Track``."""
    if stride == 1:
        return [z[first] for z in normals], [u[first] for u in uniforms]
    rows, scale = slice(first, first + stride), 1 / math.sqrt(stride)
    return [z[rows].sum(0) * scale for z in normals], [u[rows].min(0) for u in uniforms]


def join_times(chunks: Sequence[Averages]) -> Averages:
    if len(chunks) == 1:
        return chunks[0]
    spreads = [chunk.spread for chunk in chunks if chunk.spread is not None]
    mean = np.concatenate([chunk.mean for chunk in chunks], axis=2)
    return Averages(mean, np.concatenate(spreads, axis=2) if spreads else None)


def at_full_shape(state: Sequence[np.ndarray], specs: Sequence[ArraySpec], paths: int) -> list:
    """Broadcast a state to its specs. Real arrays may turn complex; complex ones stay so."""
    full = []
    for values, spec in zip(state, specs, strict=True):
        if spec.is_complex and not np.iscomplexobj(values):
            values = np.asarray(values, dtype=complex)
        shape = spec.shape(paths)
        full.append(values if np.shape(values) == shape else np.broadcast_to(values, shape))
    return full


class NumpyBackend:
    def __init__(
        self, program: PathProgram, *, spread: bool, sub_ensemble: int | None = None
    ) -> None:
        """With ``sub_ensemble``, each function is given only that many paths at a time."""
        self.program, self.spread, self.sub_ensemble = program, spread, sub_ensemble

    def begin(
        self,
        noise: Noise,
        starts: np.ndarray,
        sizes: np.ndarray,
        states: Sequence[Sequence[np.ndarray]] | None = None,
    ) -> "NumpyBatch":
        paths = path_indices(starts, sizes)
        if states is None:
            randoms = noise.initial(paths)
            states = [track.initial(*randoms) for track in self.program.tracks if track.initial]
        return NumpyBatch(self, noise, paths, sizes, states)

    def restore(
        self,
        noise: Noise,
        starts: np.ndarray,
        sizes: np.ndarray,
        step: int,
        snapshot: Sequence[np.ndarray],
    ) -> "NumpyBatch":
        arrays = iter(snapshot)
        states = [[next(arrays) for _ in track.state] for track in self.program.tracks]
        batch = self.begin(noise, starts, sizes, states)
        batch.step, batch.next_output = step, step // self.program.output_every + 1
        return batch


class NumpyBatch:
    def __init__(
        self,
        backend: NumpyBackend,
        noise: Noise,
        paths: np.ndarray,
        sizes: np.ndarray,
        states: Sequence[Sequence[np.ndarray]],
    ) -> None:
        self.step = self.next_output = 0
        self._program, self._spread = backend.program, backend.spread
        self._noise, self._paths, self._sizes = noise, paths, sizes
        self._together = backend.sub_ensemble or len(paths)
        self._states: list[list[np.ndarray]] = [[] for _ in states]
        for track, state in enumerate(states):
            self.set_state(track, state)
        self._stride = math.lcm(*(track.stride for track in self._program.tracks))
        self._drawn: tuple[range, list[np.ndarray], list[np.ndarray]] = (range(0), [], [])

    def advance(self, step: int, threads: int = 1) -> list[list[Averages]]:
        """With no output time on the way, each track's list of averages is empty."""
        program = self._program
        seen: list[list[list[Averages]]] = [[] for _ in program.tracks]
        with _transform_threads(threads if program.space_dims else 1):
            while True:
                is_due = self.step == self.next_output * program.output_every
                if is_due and self.next_output < program.outputs:
                    for track, by_time in enumerate(seen):
                        by_time.append(self._observe(track))
                    self.next_output += 1
                if self.step >= step:
                    break
                self._take_stride()
        return [[join_times(chunks) for chunks in zip(*by_time, strict=True)] for by_time in seen]

    def state(self, track: int) -> list[np.ndarray]:
        return list(self._states[track])

    def set_state(self, track: int, state: Sequence[np.ndarray]) -> None:
        specs = self._program.tracks[track].state
        self._states[track] = at_full_shape(state, specs, len(self._paths))

    def all_finite(self) -> bool:
        return all(np.isfinite(values).all() for state in self._states for values in state)

    def snapshot(self) -> list[np.ndarray]:
        return [np.array(values) for state in self._states for values in state]

    def _time(self, step: int) -> float:
        return self._program.origin + step * self._program.step_size

    def _observe(self, track: int) -> list[Averages]:
        observe = self._program.tracks[track].observe
        observed = self._by_sub_ensemble(observe, self._time(self.step), self._states[track])
        return [unit_averages(lines, self._sizes, self._spread and not track) for lines in observed]

    def _take_stride(self) -> None:
        held, normals, uniforms = self._noise_block()
        for n, track in enumerate(self._program.tracks):
            for step in range(self.step, self.step + self._stride, track.stride):
                own = over_steps(normals, uniforms, step - held.start, track.stride)
                t, length = self._time(step), track.stride * self._program.step_size
                if events := track.events:
                    self._apply(n, events.find, t + 0.25 * length)
                    self._resolve(n, events, t + 0.25 * length)
                self._apply(n, track.step, t, *own)
                if events:
                    self._resolve(n, events, t + 0.75 * length)
        self.step += self._stride

    def _resolve(self, track: int, events: Events, t: float) -> None:
        while self._states[track][events.flag].any():
            self._apply(track, events.resolve, t)

    def _apply(self, track: int, function: Callable, t: float, *noise: list[np.ndarray]) -> None:
        """Replace a track's state by ``function(state, *noise, t)``."""
        self.set_state(track, self._by_sub_ensemble(function, t, self._states[track], *noise))

    def _by_sub_ensemble(self, function: Callable, t: float, *arguments: list[np.ndarray]) -> list:
        """Return ``function(*arguments, t)``, for each sub-ensemble apart if paths interact."""
        size, results = self._together, []
        if size >= len(self._paths):
            return function(*arguments, t)
        for first in range(0, len(self._paths), size):
            own = ([a[..., first : first + size] for a in arrays] for arrays in arguments)
            results.append(
                [np.broadcast_to(a, (*np.shape(a)[:-1], size)) for a in function(*own, t)]
            )
        return [np.concatenate(parts, axis=-1) for parts in zip(*results, strict=True)]

    def _noise_block(self) -> tuple[range, list[np.ndarray], list[np.ndarray]]:
        if self.step not in self._drawn[0]:
            layout = self._program.noise
            per_step = len(self._paths) * sum(
                spec.size for spec in layout.normals + layout.uniforms
            )
            count = max(1, _NOISE_BLOCK // max(per_step * self._stride, 1)) * self._stride
            held = range(self.step, min(self.step + count, layout.steps))
            self._drawn = (held, *self._noise.steps(self._paths, held.start, len(held)))
        return self._drawn


def _transform_threads(threads: int) -> contextlib.AbstractContextManager:
    if threads == 1:
        return contextlib.nullcontext()
    import scipy.fft

    return scipy.fft.set_workers(threads)
