"""Observables of the fields' Fourier transforms in time."""

import functools

import numpy as np

from pyxspde.engine.integration.evaluation import Evaluator
from pyxspde.engine.integration.monitors.monitor import Monitor, Snapshot, Visit
from pyxspde.engine.integration.routines.fourier_sums import FourierSums
from pyxspde.engine.integration.stage_record import StageRecord
from pyxspde.engine.partition import Task
from pyxspde.engine.preparation.compilation import CompiledStage

# A sample costs half a multiply-add for each frequency. Beyond this many, an FFT of all wins.
_MOST_SUMMED_POINTS = 512
# Fewer samples than this take less memory than their sums would.
_FEWEST_SUMMED = 48


class _KeptSamples:
    """Gives what ``FourierSums`` does, by keeping all samples for an FFT."""

    def __init__(self, length: int, scale: float, shape: tuple[int, ...]) -> None:
        self._length, self._scale = length, scale
        self._parts = [np.empty((0, *shape))]

    def add(self, first: np.ndarray, second: np.ndarray | None = None) -> None:
        self._parts.append(np.array(first) if second is None else (first + second) / 2)

    def snapshot(self) -> np.ndarray:
        return np.concatenate(self._parts)

    def harmonics(self, numbers: range) -> np.ndarray:
        k, transform = np.array(numbers), self._transform
        if len(transform) == self._length:
            return transform[k] * self._scale
        # Of real samples only half the transform is made, as the rest is its conjugate.
        values = transform[np.abs(k)] * self._scale
        values.imag[k < 0] *= -1
        return values

    @functools.cached_property
    def _transform(self) -> np.ndarray:
        import scipy.fft

        samples, self._parts = self.snapshot()[: self._length], []
        inverse = scipy.fft.ifft if np.iscomplexobj(samples) else scipy.fft.ihfft
        return inverse(samples, axis=0, norm="forward", overwrite_x=True)


class Spectra(Monitor):
    """Takes the fields after each step, and observes their spectra once all are there.

    A spectrum is s/√(2π) Σ a_j exp(iωjs). The samples are s apart, and fill one period of the
    lowest frequency. Where it can, ``TileSpectra`` does all this in the kernel instead.
    """

    def __init__(self, compiled: CompiledStage, task: Task, record: StageRecord) -> None:
        super().__init__(compiled, task, record)
        self.every, self._evaluator = self.stage.stride, Evaluator(self.stage)
        # By track and cell.
        self._series: list[list[FourierSums | _KeptSamples]] = [[] for _ in self.stage.observations]
        # The visits of step 0 wait here, as a hook may yet make their sums needless.
        self._waiting: list[Visit] = []

    @staticmethod
    def is_needed(compiled: CompiledStage) -> bool:
        return compiled.stage.setup.has_spectra

    def next_stop(self, step: int) -> int | None:
        return step

    def visit(self, visit: Visit) -> None:
        if visit.spectra:
            self._waiting.clear()
            for n, averages in visit.spectra.items():
                self.record.add(visit.track, n, averages)
        elif self.compiled.spectral and not visit.step:
            self._waiting.append(Visit.of_one_step(visit.track, 0, [a.copy() for a in visit.state]))
        else:
            self._add_waiting()
            self._add(visit)

    def _add_waiting(self) -> None:
        while self._waiting:
            self._add(self._waiting.pop())

    def _add(self, visit: Visit) -> None:
        track, layout = visit.track, self.stage.models[visit.track].layout
        cells, remembered = layout.visible(visit.history), layout.split(visit.history)["remembered"]
        if not self._series[track]:
            self._series[track] = [self._new_series(track, cell.shape[1:]) for cell in cells]
        for n, series in enumerate(self._series[track]):
            recent = [cells[n], *remembered[n :: len(cells)]][::-1]
            if self.stage.is_check and not track:
                series.add(*recent)
            elif len(recent) == 1 or not visit.step:
                series.add(recent[0])
            else:
                series.add(np.stack(recent, axis=1).reshape(-1, *cells[n].shape[1:]))
        if visit.step == self.stage.last_step:
            self._observe(visit)

    def snapshot(self) -> Snapshot:
        self._add_waiting()
        return {"_samples": [[series.snapshot() for series in own] for own in self._series]}

    def restore(self, saved: Snapshot) -> None:
        """Take up sums, or samples, which older checkpoints hold in every case."""
        for track, cells in enumerate(saved["_samples"]):
            layout = self.stage.models[track].layout
            for spec, own in zip(layout.visible(layout.specs), cells, strict=False):
                series = self._new_series(track, spec.shape(self.task.paths))
                if isinstance(own, np.ndarray):
                    series.add(own)
                else:
                    assert isinstance(series, FourierSums)
                    series.restore(own)
                self._series[track].append(series)

    def _new_series(self, track: int, shape: tuple[int, ...]) -> FourierSums | _KeptSamples:
        points, (length, scale) = self.setup.points, self.stage.spectrum_samples(track)
        if points <= _MOST_SUMMED_POINTS and length >= _FEWEST_SUMMED:
            return FourierSums(length, points // 2, scale, shape)
        return _KeptSamples(length, scale, shape)

    def _observe(self, visit: Visit) -> None:
        setup, track, series = self.setup, visit.track, self._series[visit.track]
        self._series[track] = []
        harmonics = range(-(setup.points // 2), (setup.points + 1) // 2)
        times, frequencies = list(setup.times()), setup.frequencies()
        count = self._evaluator.most_times(visit.state[: len(series)])
        for first in range(0, setup.points, count):
            part = slice(first, first + count)
            # The visible cells come first in a state. The rules' slots keep their last values.
            states = [own.harmonics(harmonics[part]) for own in series]
            others = visit.state[len(series) :]
            states += [np.broadcast_to(a, (len(states[0]), *a.shape)) for a in others]
            for n, observable in setup.observables.items():
                if observable.transforms[0]:
                    names = {"w": frequencies[part, np.newaxis]}
                    lines = self._evaluator.lines(track, n, states, times[part], names)
                    self.record.estimate(track, n, lines)
