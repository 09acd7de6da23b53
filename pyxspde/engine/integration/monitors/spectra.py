"""Observables of the fields' Fourier transforms in time."""

import math
import weakref
from collections.abc import Iterator

import numpy as np

from pyxspde.engine.integration.monitors.monitor import Monitor, Snapshot, Visit
from pyxspde.engine.integration.routines.fourier_sums import FourierSums, unit_roots
from pyxspde.engine.integration.stage_record import StageRecord
from pyxspde.engine.partition import Task
from pyxspde.engine.preparation.compilation import CompiledStage

# A sample costs a multiply-add for each frequency. Beyond this many, keeping all for an FFT wins.
_MOST_SUMMED_POINTS = 512
# Adding to the sums is a pass over all of them, so fewer samples than this wait for more.
_FEWEST_ADDED = 16

# The tasks of a stage share these, by the number of samples.
_roots: weakref.WeakKeyDictionary[CompiledStage, dict[int, np.ndarray]]
_roots = weakref.WeakKeyDictionary()


class _Series:
    """One cell's spectrum s/√(2π) Σ a_j exp(iωjs), from samples that are s apart.

    ``length`` of them fill one period of the lowest frequency, and any later ones are ignored.
    The first ``summed`` are in ``sums``, and the rest are ``waiting``.
    """

    def __init__(self, compiled: CompiledStage, length: int, shape: tuple[int, ...]) -> None:
        setup = compiled.stage.setup
        self._length, self._points, self.shape = length, setup.points, shape
        self._scale = setup.points * setup.dt / math.sqrt(2 * math.pi)
        self.waiting: list[np.ndarray] = []
        self.summed = self._count = 0
        self.sums: FourierSums | None = None
        if setup.points <= _MOST_SUMMED_POINTS and length >= _FEWEST_ADDED:
            roots = _roots.setdefault(compiled, {})
            if length not in roots:
                roots[length] = unit_roots(length, self._scale / length)
            self.sums = FourierSums(roots[length], setup.points // 2, shape)

    def extend(self, first: np.ndarray, second: np.ndarray | None = None) -> None:
        """Append samples along the first axis, or the means of two sets of them."""
        room = self._length - self._count
        first, second = first[:room], None if second is None else second[:room]
        self._count += len(first)
        if self.sums and len(first) >= _FEWEST_ADDED:
            self._add_waiting()
            self.sums.add(self.summed, first, first if second is None else second)
            self.summed = self._count
        elif len(first):
            self.waiting.append(np.array(first) if second is None else (first + second) / 2)
            if self._count - self.summed >= _FEWEST_ADDED:
                self._add_waiting()

    def restore(self, summed: int, is_complex: bool, sums: np.ndarray) -> None:
        assert self.sums is not None
        self.summed = self._count = summed
        self.sums.is_complex, self.sums.sums = is_complex, np.array(sums)

    def spectrum(self) -> Iterator[np.ndarray]:
        """Yield the transform at each of the set-up's frequencies."""
        harmonics = range(-(self._points // 2), (self._points + 1) // 2)
        if self.sums:
            self._add_waiting()
            yield from map(self.sums.harmonic, harmonics)
            return
        import scipy.fft

        samples, self.waiting = np.concatenate(self.waiting), []
        if np.iscomplexobj(samples):
            full = scipy.fft.ifft(samples, axis=0, overwrite_x=True)
            yield from (full[k] * self._scale for k in harmonics)
            return
        half = scipy.fft.ihfft(samples, axis=0)
        yield from ((half[-k].conj() if k < 0 else half[k]) * self._scale for k in harmonics)

    def _add_waiting(self) -> None:
        if self.sums and self.waiting:
            samples, self.waiting = np.concatenate(self.waiting), []
            self.sums.add(self.summed, samples, samples)
            self.summed += len(samples)


class Spectra(Monitor):
    """Transforms the fields after each step, and observes their spectra once all are there."""

    def __init__(self, compiled: CompiledStage, task: Task, record: StageRecord) -> None:
        super().__init__(compiled, task, record)
        self.every = self.stage.stride
        self._series: list[list[_Series]] = [[] for _ in self.stage.observations]

    @staticmethod
    def is_needed(compiled: CompiledStage) -> bool:
        return compiled.stage.setup.has_spectra

    def next_stop(self, step: int) -> int | None:
        return step

    def visit(self, visit: Visit) -> None:
        layout = self.stage.models[visit.track].layout
        cells, remembered = layout.visible(visit.history), layout.split(visit.history)["remembered"]
        for n, series in enumerate(self._series_of(visit.track, cells)):
            recent = [cells[n], *remembered[n :: len(cells)]][::-1]
            if self.stage.pairs_samples and not visit.track:
                series.extend(*recent)
            elif len(recent) == 1 or not visit.step:
                series.extend(recent[0])
            else:
                series.extend(np.stack(recent, axis=1).reshape(-1, *cells[n].shape[1:]))
        if visit.step == self.stage.last_step:
            self._observe(visit)

    def snapshot(self) -> Snapshot:
        samples, sums = [], []
        for own in self._series:
            samples.append([np.concatenate(s.waiting or [np.empty((0, *s.shape))]) for s in own])
            sums.append([(s.summed, s.sums.is_complex, s.sums.sums.copy()) for s in own if s.sums])
        return {"_samples": samples, "fourier_sums": sums}

    def restore(self, saved: Snapshot) -> None:
        for track, cells in enumerate(saved["_samples"]):
            sums = saved["fourier_sums"][track] if "fourier_sums" in saved else []
            for n, series in enumerate(self._series_of(track, cells)):
                if sums:
                    series.restore(*sums[n])
                series.extend(cells[n])

    def _series_of(self, track: int, cells: list[np.ndarray]) -> list[_Series]:
        if not self._series[track]:
            is_paired = self.stage.pairs_samples and not track
            length = self.setup.points * self.stage.models[track].stepping.steps // (1 + is_paired)
            self._series[track] = [_Series(self.compiled, length, a.shape[1:]) for a in cells]
        return self._series[track]

    def _observe(self, visit: Visit) -> None:
        setup, observation = self.setup, self.stage.observations[visit.track]
        spectra = [series.spectrum() for series in self._series[visit.track]]
        self._series[visit.track] = []
        for t, w, *cells in zip(setup.times(), setup.frequencies(), *spectra, strict=True):
            p = observation.model.context(visit.state, t, self.task.paths, w=w)
            for n, observable in setup.observables.items():
                if observable.transforms[0]:
                    lines = observation.lines(n, cells, p)
                    self.record.estimate(visit.track, n, lines[:, np.newaxis])
