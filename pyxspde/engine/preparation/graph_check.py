"""Checking a part's graph against NumPy, at times and on fields beyond the first steps."""

import itertools
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from pyxspde.engine.backends.verification import gives_same_values
from pyxspde.engine.preparation.probe import Part
from pyxspde.engine.preparation.thread_warnings import filtered
from pyxspde.kernels.arrays import ArraySpec, Mixing
from pyxspde.kernels.call_outs import ResultChanged
from pyxspde.kernels.replay import Replay
from pyxspde.kernels.tracing import Trace
from pyxspde.kernels.tracing.timetable import timetable
from pyxspde.problem.callbacks import CallbackError

# Fields are tried near their start, and of other signs and sizes.
_SCALES = (1.0, -30.0, 30.0, -1e-2)


@attrs.frozen
class TracedPart:
    """One call of a part with tracers of the shapes ``specs``.

    Attributes:
        landmarks: If callbacks were tabulated over time, a time on each of their branches.
    """

    part: Part
    trace: Trace
    specs: list[ArraySpec]
    results: list[Any]
    landmarks: list[float]

    @classmethod
    def of(
        cls,
        part: Part,
        specs: list[ArraySpec],
        dims: int,
        paths: int,
        t: Any = None,
        mixing: Mixing = Mixing.NONE,
    ) -> Any:
        """Trace a part. The time is a tracer too, unless it is given."""
        while True:
            trace = Trace(dims, paths, keeps_arrays=True, mixing=mixing)
            with trace, filtered("error", np.exceptions.ComplexWarning):
                arrays = [trace.array(f"input{n}", spec) for n, spec in enumerate(specs)]
                time = trace.scalar("t") if t is None else t
                with timetable(time, *part.times) as times:
                    results = part.function(arrays, time, paths)
            if not times.has_false_starts:
                return cls(part, trace, specs, results, sorted(times.landmarks))

    def signature(self) -> Any:
        with self.trace:
            return self.trace.signature(self.results)

    def inputs(self) -> list[np.ndarray]:
        """Return the probe's arrays, with the paths and the types that were traced."""
        return [
            values[..., np.arange(self.trace.paths) % values.shape[-1]].astype(
                complex if spec.is_complex else float
            )
            for values, spec in zip(self.part.inputs, self.specs, strict=True)
        ]

    def first_difference(self, times: Sequence[float], cells: int) -> float | None:
        """Return a time at which the graph is wrong. The first ``cells`` inputs are fields."""
        names = [f"input{n}" for n in range(len(self.specs))]
        with self.trace:
            lowered = [self.trace.lower(result) for result in self.results]
        replay = Replay(self.trace, dict(zip(names, self.specs, strict=True)), lowered)
        inputs, generator = self.inputs(), np.random.default_rng(3)
        moved = [a + _offsets(a, generator) for a in inputs[:cells]]
        for t, scale in zip(times, itertools.cycle(_SCALES)):
            arrays = [scale * a for a in moved] + inputs[cells:]
            with filtered("ignore"):
                try:
                    found = replay(dict(zip(names, arrays, strict=True)) | {"t": t})
                    if not gives_same_values(found, self._on_numpy, arrays, t):
                        return t
                except (CallbackError, ResultChanged):
                    # The run may never reach these fields, so the probe's own stand in.
                    if cells and self.first_difference([t], 0) is not None:
                        return t
        return None

    def _on_numpy(self, arrays: list[np.ndarray], t: float) -> list[np.ndarray]:
        return self.part.function(arrays, t, self.trace.paths)


def _offsets(values: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    real, imaginary = generator.random((2, *values.shape))
    return real + 1j * imaginary if np.iscomplexobj(values) else real
