"""Observables of the fields' Fourier transforms in time."""

import math
from collections.abc import Sequence

import numpy as np

from pyxspde.engine.integration.monitors.monitor import (
    Monitor,
    Snapshot,
    Visit,
    stacked_by_cell,
    unstacked_by_time,
)
from pyxspde.engine.integration.stage_record import StageRecord
from pyxspde.engine.partition import Task
from pyxspde.engine.preparation.compilation import CompiledStage
from pyxspde.problem.setup import Setup


class Spectra(Monitor):
    """Keeps the fields after each step, and observes their spectra once all are there."""

    def __init__(self, compiled: CompiledStage, task: Task, record: StageRecord) -> None:
        super().__init__(compiled, task, record)
        self._samples: list[list[list[np.ndarray]]] = [[] for _ in self.stage.observations]

    @staticmethod
    def is_needed(compiled: CompiledStage) -> bool:
        return compiled.stage.setup.has_spectra

    def next_stop(self, step: int) -> int | None:
        return step

    def visit(self, visit: Visit) -> None:
        stage, setup, track = self.stage, self.setup, visit.track
        model, samples = stage.models[track], self._samples[track]
        cells = model.layout.visible(visit.state)
        count, kept = len(cells), cells + model.layout.split(visit.state)["remembered"]
        recent = [kept[n : n + count] for n in range(0, len(kept), count)][::-1]
        is_paired = stage.pairs_samples and not track
        if is_paired:
            recent = [[(first + second) / 2 for first, second in zip(*recent, strict=True)]]
        samples.extend(recent if visit.step else recent[:1])
        if visit.step < stage.last_step:
            return
        period = samples[: setup.points * model.stepping.steps // (1 + is_paired)]
        spectra = [spectrum(cell, setup) for cell in zip(*period, strict=True)]
        samples.clear()
        for m, (t, frequency) in enumerate(zip(setup.times(), setup.frequencies(), strict=True)):
            p = model.context(visit.state, t, self.task.paths, w=frequency)
            for n, observable in setup.observables.items():
                if observable.transforms[0]:
                    self.record.observe(track, n, [cell[m] for cell in spectra], p)

    def snapshot(self) -> Snapshot:
        return {"_samples": stacked_by_cell(self._samples)}

    def restore(self, saved: Snapshot) -> None:
        self._samples = unstacked_by_time(saved["_samples"])


def spectrum(samples: Sequence[np.ndarray], setup: Setup) -> np.ndarray:
    """Return s/√(2π) Σ a_j exp(iωjs) at the set-up's frequencies, along a new first axis.

    The samples are s apart and fill one period of the lowest frequency.
    """
    import scipy.fft

    period = setup.points * setup.dt
    harmonics = (np.arange(setup.points) - setup.points // 2) % len(samples)
    return scipy.fft.ifft(np.stack(samples), axis=0)[harmonics] * (period / math.sqrt(2 * math.pi))
