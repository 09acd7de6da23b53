"""Finding out which of a stage's functions can be traced without changing an answer."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from pyxspde.engine.discretisation.equation import Equation
from pyxspde.engine.discretisation.model import Model
from pyxspde.engine.preparation.probe import LARGE_STATE, LARGEST_PROBE, Part, Probe, promoted
from pyxspde.engine.preparation.saved_state import callbacks_of, reach_of, undisturbed
from pyxspde.engine.preparation.thread_warnings import filtered
from pyxspde.kernels.arrays import ArraySpec
from pyxspde.kernels.program import NoiseLayout
from pyxspde.kernels.tracing import Trace
from pyxspde.problem.callbacks import Callback, CallbackError
from pyxspde.problem.reach import Reach

# The graph has a node for each component, so beyond this NumPy is the better tool.
_MOST_TRACED_COMPONENTS = 2000
# Untraced code is tried at up to this many times, fewer where that would pass so many elements.
_MOST_TRIAL_TIMES, _TRIAL_ELEMENTS = 101, 1 << 15
# Paths may interact only once the fields have grown, shrunk or changed sign.
_TRIAL_SCALES = (1.0, 30.0, -30.0, 1e-3, 1e4)


class Traceability:
    """Which parts of a stage trace, which keep state, and whether its paths interact.

    Attributes:
        trace_paths: The length of the path axis with which the parts trace.
        can_regroup: Paths are independent, and nothing depends on how many run together.
        traced_specs: The state as the graph has it: complex wherever it might become so.
    """

    def __init__(self, model: Model, layout: NoiseLayout, before: Sequence[np.ndarray]) -> None:
        setup = model.setup
        self._model = model
        callbacks = callbacks_of(setup)
        # The method comes last: it reaches deriv, which is the better one to name.
        callbacks.append(model.stepper)
        self._digests = {callback: self._references(callback).digest for callback in callbacks}
        # One NumPy step of a large lattice takes as long as a hundred compiled ones. The trace
        # shows as much, unless it fails or the equation is to be converted by trial.
        is_large = sum(spec.size for spec in model.layout.specs) > LARGE_STATE
        may_skip_step = is_large and type(model.equation) is Equation
        attempts = (False, True) if may_skip_step else (True,)
        for takes_step in attempts:
            self.probe = probe = Probe(model, layout, before, model.layout.specs, takes_step)
            self.start, self.step, self.observers = probe.start, probe.step, probe.observers
            self.parts = [self.start, self.step, *self.observers.values()]
            self._find_changes_of_state()
            self.traced_specs = probe.specs
            self.trace_paths = probe.unusual_sizes[0]
            self.can_regroup = self._trace_all(probe.unusual_sizes) and not setup.is_weighted
            if not self.step.obstacle:
                break
        if not probe.takes_step:
            probe.specs = self.traced_specs
        paths = setup.sampling.paths
        is_blocked = any(part.obstacle for part in self.parts[1:])
        if is_blocked and (paths == 1 or paths * probe.elements <= LARGEST_PROBE):
            self._trace_with_whole_sub_ensemble(paths)
        untraced = [part for part in self.parts if part.obstacle]
        for part in untraced:
            self._try_at_other_times(part)
        if untraced or not probe.takes_step:
            self._find_changes_of_state()
        self.traced_specs = promoted(
            self.traced_specs, [1j if s.is_complex else 0.0 for s in probe.specs]
        )
        if setup.backward_cells:
            self.can_regroup &= not any(setup.firstfb)

    @property
    def is_stateful(self) -> bool:
        return any(part.is_stateful for part in self.parts)

    def paths_are_independent(self) -> bool:
        """Say whether the spread of paths gives a sampling error, by trial where tracing failed."""
        if self.can_regroup:
            return True
        if self._model.setup.is_weighted or self.is_stateful or self.probe.paths == 1:
            return False
        with undisturbed([self._model.setup]):
            return all(self._ignores_other_paths(part) for part in self.parts)

    def _references(self, callback: Callback) -> Reach:
        return reach_of([callback], self._model.setup)

    def _find_changes_of_state(self) -> None:
        for callback, digest in self._digests.items():
            found = self._references(callback)
            if found.digest != digest or found.draws_unseen:
                self._mark_stateful(callback)

    def _mark_stateful(self, culprit: Callback) -> None:
        culprit.copies_results = True
        self.can_regroup = False
        for part in self.parts:
            if culprit in part.callbacks and not part.is_stateful:
                part.is_stateful = True
                part.obstacle = (
                    f"{culprit.name} ({culprit.place()}): it draws its own random numbers, or "
                    "uses something that changes between calls"
                )

    def _trace_all(self, sizes: Sequence[int]) -> bool:
        """Trace each part with two numbers of paths, which must give the same graph."""
        components = sum(int(np.prod(spec.components)) for spec in self.probe.specs)
        for part in self.parts:
            if components > _MOST_TRACED_COMPONENTS:
                part.obstacle = f"there are more than {_MOST_TRACED_COMPONENTS} components"
            elif not part.is_stateful:
                part.obstacle = self._trace(part, sizes)
        return not any(part.obstacle for part in self.parts)

    def _trace_with_whole_sub_ensemble(self, paths: int) -> None:
        """Use the true number of paths if more traces with it, as ``np.sum(a)`` does for one."""
        kept = [(part.obstacle, part.signature) for part in self.parts], self.traced_specs
        self._trace_all([paths, paths])
        was_blocked = [obstacle is not None for obstacle, _ in kept[0]]
        if [part.obstacle is not None for part in self.parts][1:] < was_blocked[1:]:
            self.trace_paths = paths
            return
        self.traced_specs = kept[1]
        for part, (obstacle, signature) in zip(self.parts, kept[0], strict=True):
            part.obstacle, part.signature = obstacle, signature

    def _trace(self, part: Part, sizes: Sequence[int]) -> str | None:
        try:
            signatures = [self._signature(part, paths) for paths in sizes]
        except Exception as error:  # NumPy has run the same code, so the fault is tracing's.
            is_other_size = self.probe.paths not in (1, sizes[0])
            return f"{error} (when tried with {sizes[0]} paths)" if is_other_size else str(error)
        part.signature = signatures[0]
        if signatures[0] == signatures[1]:
            return None
        culprit = part.callbacks[min(part is self.step, len(part.callbacks) - 1)]
        return f"{culprit.name} ({culprit.place()}): it depends on more than its arguments' values"

    def _signature(self, part: Part, paths: int) -> Any:
        dims = self._model.setup.space_dims
        while True:
            known = self.traced_specs
            specs = [_spec_of(values, dims) for values in part.inputs]
            if part is not self.start:
                specs[: len(known)] = known
            with Trace(dims, paths) as trace, filtered("error", np.exceptions.ComplexWarning):
                arrays = [trace.array(f"input{n}", spec) for n, spec in enumerate(specs)]
                results = part.function(arrays, trace.scalar("t"), paths)
                signature = trace.signature(results)
            if part is self.start or part is self.step:
                self.traced_specs = promoted(known, results)
            if part is not self.step or self.traced_specs == known:
                return signature

    def _times(self) -> list[float]:
        setup = self._model.setup
        steps = (setup.points - 1) * self._model.stepping.steps
        count = max(3, min(_MOST_TRIAL_TIMES, _TRIAL_ELEMENTS // self.probe.elements))
        chosen = np.unique(np.linspace(0, max(steps - 1, 0), count).round())
        return (setup.origin + chosen * self._model.step_size).tolist()

    def _try_at_other_times(self, part: Part) -> None:
        """Code that branches on time may fail, turn complex or draw random numbers only later."""
        paths = self.probe.paths
        for t in self._times()[: 1 if part is self.start else None]:
            first = list(map(np.array, self.probe.call_keeping_imaginary_parts(part, t)))
            second = part.function(part.inputs, t, paths)
            if not all(
                np.array_equal(a, b, equal_nan=True) for a, b in zip(first, second, strict=True)
            ):
                named = [c for c in part.callbacks if c.name in str(part.obstacle)]
                self._mark_stateful((named or part.callbacks)[-1])

    def _ignores_other_paths(self, part: Part) -> bool:
        times = self._times()[: 1 if part is self.start else None]
        if not all(self._is_unmoved_by_others(part, part.inputs, t) for t in times):
            return False
        generator = np.random.default_rng(2)
        cells = 0 if part is self.start else len(self.probe.specs)
        for scale in _TRIAL_SCALES if part.obstacle and cells else ():
            state = [scale * (a + generator.random(a.shape)) for a in part.inputs[:cells]]
            # A callback may rightly refuse fields that the run never reaches.
            with suppress(CallbackError), filtered("ignore"):
                if not self._is_unmoved_by_others(part, state + part.inputs[cells:], times[-1]):
                    return False
        return True

    def _is_unmoved_by_others(self, part: Part, inputs: list[np.ndarray], t: float) -> bool:
        """Move the first path to the last place among changed companions, and compare."""
        generator = np.random.default_rng(1)
        mixed = [values * generator.uniform(0.5, 1, values.shape) for values in inputs]
        for changed, values in zip(mixed, inputs, strict=True):
            changed[..., -1] = values[..., 0]
        results = (part.function(arrays, t, self.probe.paths) for arrays in (inputs, mixed))
        for alone, moved in zip(*results, strict=True):
            slack = 1e-10 * np.max(np.abs(alone), where=np.isfinite(alone), initial=0)
            if not np.allclose(alone[..., 0], moved[..., -1], 0, slack, equal_nan=True):
                return False
        return True


def _spec_of(values: np.ndarray, dims: int) -> ArraySpec:
    split = values.ndim - 1 - dims
    return ArraySpec(values.shape[:split], values.shape[split:-1], np.iscomplexobj(values))
