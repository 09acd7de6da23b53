"""Finding out which of a stage's functions can be traced without changing an answer."""

import copy
import warnings
from collections.abc import Hashable, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np

from pyxspde.engine.discretisation.calculus import equation_for_method
from pyxspde.engine.discretisation.equation import Equation
from pyxspde.engine.discretisation.model import Model
from pyxspde.engine.preparation.graph_check import TracedPart
from pyxspde.engine.preparation.independence import ignores_other_paths
from pyxspde.engine.preparation.path_slips import find_slips
from pyxspde.engine.preparation.probe import LARGE_STATE, LARGEST_PROBE, Part, Probe, promoted
from pyxspde.engine.preparation.saved_state import (
    callbacks_of,
    undisturbed,
)
from pyxspde.engine.preparation.state_search import StateSearch
from pyxspde.engine.preparation.trials import Trials
from pyxspde.errors import PyxspdeWarning
from pyxspde.kernels.arrays import ArraySpec, Mixing, Untraceable
from pyxspde.kernels.program import NoiseLayout
from pyxspde.kernels.tracing.layout import plane_count
from pyxspde.problem.callbacks import Callback, CallbackError

# The graph has a node for each component, so beyond this NumPy is the better tool.
_MOST_TRACED_COMPONENTS = 2000


class Traceability:
    """Which parts of a stage trace, which keep state, and whether its paths interact.

    Attributes:
        trace_paths: The length of the path axis with which the parts trace.
        can_regroup: Paths are independent, and nothing depends on how many run together.
        mixing: What the graphs may do across the paths of a sub-ensemble.
        traced_specs: The state as the graph has it: complex wherever it might become so.
        lifts_constants: The graphs are right with constants as run-time inputs.
        precedent: The findings for other steps or paths of the same stage, if these follow them.
        memos: Each ``Track.memo``, shared with all that follow these findings.
    """

    def __init__(
        self,
        model: Model,
        layout: NoiseLayout,
        before: Sequence[np.ndarray],
        precedent: "Traceability | None" = None,
    ) -> None:
        self._model, self.precedent = model, precedent
        self.mixing = Mixing.NONE
        self.memos: dict[Hashable, dict[Any, Any]] = precedent.memos if precedent else {}
        if precedent:
            self._follow(precedent, layout, before)
        else:
            self._examine(layout, before)

    def _use_probe(self, probe: Probe) -> None:
        self.probe = probe
        self.start, self.step, self.observers = probe.start, probe.step, probe.observers
        self.parts = [self.start, self.step, *self.observers.values()]

    def _follow(
        self, precedent: "Traceability", layout: NoiseLayout, before: Sequence[np.ndarray]
    ) -> None:
        found = precedent.probe
        self._use_probe(Probe(self._model, layout, before, found.specs, found.takes_step))
        self.traced_specs: list[ArraySpec] = promoted(precedent.traced_specs, self.probe.state)
        self.trace_paths: int = precedent.trace_paths
        self.can_regroup = self.lifts_constants = True
        for part in self.parts:
            part.graph = partial(self._graph, part)
        # Workers read the observables' graphs. Few ask for the step's, which takes longest.
        for part in self.observers.values():
            part.graph = self._graph(part)

    def _graph(self, part: Part) -> tuple[TracedPart, Any]:
        with np.errstate(all="ignore"):
            traced = self._traced(part, self.trace_paths)
            return traced, traced.signature()

    @cached_property
    def holds_for_any_steps(self) -> bool:
        """Whether all parts trace plainly, and none needs the stage times or ``ensembles``."""
        if self.precedent:
            return True
        if not (self.can_regroup and self.lifts_constants):
            return False
        return not any(
            callback.on_tracers.way.tabulates or reach.notices_tracers or "ensembles" in reach.names
            for callback, reach in self._reaches.items()
        )

    def _examine(self, layout: NoiseLayout, before: Sequence[np.ndarray]) -> None:
        model, setup = self._model, self._model.setup
        callbacks = callbacks_of(setup)
        # The method comes last: it reaches deriv, which is the better one to name.
        callbacks.append(model.stepper)
        state = StateSearch(setup, callbacks, self._mark_stateful)
        self._reaches = state.reaches
        # One NumPy step of a large lattice takes as long as a hundred compiled ones. The trace
        # shows as much, unless it fails or the equation is to be converted by trial.
        is_large = sum(spec.size for spec in model.layout.specs) > LARGE_STATE
        may_skip_step = is_large and type(model.equation) is Equation
        attempts = (False, True) if may_skip_step else (True,)
        for takes_step in attempts:
            self._use_probe(probe := Probe(model, layout, before, model.layout.specs, takes_step))
            state.find_changes()
            self.traced_specs = probe.specs
            self.trace_paths = probe.unusual_sizes[0]
            self.can_regroup = self._trace_all(probe.unusual_sizes) and not setup.is_weighted
            if not self.step.obstacle:
                break
        if not probe.takes_step:
            probe.specs = self.traced_specs
        blocked = [part for part in self.parts if part.obstacle]
        for part in blocked:
            part.takes_any_paths = False
        paths = setup.sampling.paths
        is_blocked = any(part.obstacle for part in self.parts[1:])
        if is_blocked and (paths == 1 or paths * probe.elements <= LARGEST_PROBE):
            self._trace_with_whole_sub_ensemble(paths, Mixing.NONE)
            if self.step.obstacle and paths > 1 and not setup.backward_cells:
                self._trace_with_whole_sub_ensemble(paths, Mixing.TOTALS)
        self._confirm_graphs()
        untraced = [part for part in self.parts if part.obstacle]
        for part in untraced:
            state.try_at_other_times(part, probe, self._trials.times())
        for part in blocked:
            if not part.is_stateful:
                find_slips(part, self._specs(part), probe)
        for slip in filter(None, (callback.slip for callback in callbacks)):
            warnings.warn(slip, PyxspdeWarning, stacklevel=2)
        if untraced or not probe.takes_step:
            state.find_changes()
        self.traced_specs = promoted(
            self.traced_specs, [1j if s.is_complex else 0.0 for s in probe.specs]
        )
        if setup.backward_cells:
            self.can_regroup &= not any(setup.firstfb)

    @property
    def is_stateful(self) -> bool:
        return any(part.is_stateful for part in self.parts)

    def can_join_sub_ensembles(self, in_backend: Sequence[int]) -> bool:
        """Say whether a batch may hold several: paths meet only in a backend, or in breeding."""
        is_weighted = self._model.setup.is_weighted
        if bool(self.mixing) == is_weighted or self.step.obstacle:
            return self.can_regroup
        may_mix = [] if is_weighted else [self.step, *(self.observers[n] for n in in_backend)]
        return all(
            not part.obstacle and (part.takes_any_paths or any(part is own for own in may_mix))
            for part in self.parts
        )

    def with_call_outs(self) -> tuple["Traceability", TracedPart] | None:
        """Return findings and the step's graph, with NumPy called for what cannot be traced.

        These findings stay as they are, so paths are divided and checkpoints compared as on NumPy.
        """
        paths, probe = self._model.setup.sampling.paths, self.probe
        is_large = sum(map(plane_count, probe.specs)) > _MOST_TRACED_COMPONENTS
        is_large |= paths > 1 and paths * probe.elements > LARGEST_PROBE
        if is_large or any(part.is_stateful for part in self.parts[1:]):
            return None
        found = copy.copy(self)
        found.mixing, found.trace_paths = Mixing.CALL_OUTS, paths
        try:
            traced = found._traced(self.step, paths)
        except Exception:  # NumPy has run the same code, so the fault is tracing's.
            return None
        return (found, traced) if found.traced_specs == self.traced_specs else None

    def confirms(self, step: TracedPart) -> bool:
        """Say whether a graph of the step gives NumPy's values."""
        with suppress(CallbackError, Untraceable):
            return self._difference(self.step, step) is None
        return False

    def confirm_with(self, coarse: Probe) -> None:
        """Trace the coarse track's step too: at its own stage times it may take other branches."""
        if self.precedent or self.step.obstacle or not self.step.traced.landmarks:
            return
        model = coarse.model
        specs = [_spec_of(values, model.setup.space_dims) for values in coarse.step.inputs]
        own = model.specs_like(self._model.layout.split(self.traced_specs))
        try:
            dims, paths = model.setup.space_dims, self.trace_paths
            TracedPart.of(coarse.step, own + specs[len(own) :], dims, paths, mixing=self.mixing)
        except (CallbackError, Untraceable) as error:
            self.step.obstacle, self.can_regroup = str(error), False

    def paths_are_independent(self) -> bool:
        """Say whether the spread of paths gives a sampling error, by trial where tracing failed."""
        if self.can_regroup:
            return True
        if self._model.setup.is_weighted or self.is_stateful or self.probe.paths == 1:
            return False
        with undisturbed([self._model.setup]):
            return all(self._ignores_other_paths(part) for part in self.parts)

    def _mark_stateful(self, culprit: Callback) -> None:
        culprit.copies_results = True
        self.can_regroup = False
        for part in self.parts:
            if culprit in part.callbacks and culprit not in part.keeps_state:
                part.keeps_state.append(culprit)
            if culprit in part.callbacks and not part.is_stateful:
                part.is_stateful = True
                part.obstacle = (
                    f"{culprit.name} ({culprit.place()}): it draws its own random numbers, or "
                    "uses something that changes between calls"
                )

    def _trace_all(self, sizes: Sequence[int]) -> bool:
        """Trace each part with two numbers of paths, which must give the same graph."""
        components = sum(map(plane_count, self.probe.specs))
        for part in self.parts:
            if components > _MOST_TRACED_COMPONENTS:
                part.obstacle = f"there are more than {_MOST_TRACED_COMPONENTS} components"
            elif not part.is_stateful:
                obstacle = self._trace(part, sizes)
                part.obstacle = part.obstacle if part.is_stateful else obstacle
        return not any(part.obstacle for part in self.parts)

    def _trace_with_whole_sub_ensemble(self, paths: int, mixing: Mixing) -> None:
        """Use the true number of paths if more traces with it, as ``np.sum(a)`` does for one.

        Mixing makes all tiles wait for each other in every step, so only the step may ask for it.
        """
        self.mixing = mixing
        kept = [(p.obstacle, p.graph) for p in self.parts], self.traced_specs
        self._trace_all([paths, paths])
        was_blocked = [obstacle is not None for obstacle, _ in kept[0]]
        is_blocked = [part.obstacle is not None for part in self.parts]
        if is_blocked[1:] < was_blocked[1:] and not (mixing and self.step.obstacle):
            self.trace_paths = paths
            return
        self.traced_specs, self.mixing = kept[1], Mixing.NONE
        for part, found in zip(self.parts, kept[0], strict=True):
            part.obstacle, part.graph = found

    def _trace(self, part: Part, sizes: Sequence[int]) -> str | None:
        try:
            traced = [self._traced(part, paths) for paths in sizes]
            signatures = [each.signature() for each in traced]
        except Exception as error:  # NumPy has run the same code, so the fault is tracing's.
            is_other_size = self.probe.paths not in (1, sizes[0])
            return f"{error} (when tried with {sizes[0]} paths)" if is_other_size else str(error)
        part.graph = traced[0], signatures[0]
        if signatures[0] == signatures[1]:
            return None
        culprit = self._trials.culprit(part)
        return f"{culprit.name} ({culprit.place()}): it depends on more than its arguments' values"

    def _traced(self, part: Part, paths: int) -> TracedPart:
        while True:
            known, dims = self.traced_specs, self._model.setup.space_dims
            traced = TracedPart.of(part, self._specs(part), dims, paths, mixing=self.mixing)
            if part is self.start or part is self.step:
                self.traced_specs = promoted(known, traced.results)
            if part is not self.step or self.traced_specs == known:
                return traced

    def _specs(self, part: Part) -> list[ArraySpec]:
        specs = [_spec_of(values, self._model.setup.space_dims) for values in part.inputs]
        if part is not self.start:
            specs[: len(self.traced_specs)] = self.traced_specs
        return specs

    def _confirm_graphs(self) -> None:
        """Block each part whose graph is not what it computes on NumPy."""
        scope = self._model.scope
        for part in (part for part in self.parts if not part.obstacle):
            part.obstacle = self._difference(part, part.traced)
            if part.obstacle and scope.lifts_constants:
                # A callback may treat a traced constant otherwise than a number.
                scope.lifts_constants = False
                self._convert_afresh()
                with suppress(CallbackError, Untraceable):
                    part.obstacle = self._difference(part, self._traced(part, self.trace_paths))
                scope.lifts_constants = bool(part.obstacle)
            if part.obstacle and not self._holds_when_tabulated(part):
                self.can_regroup = False
        self.lifts_constants = scope.lifts_constants
        doubted = [c for c in self.step.callbacks if self._reaches[c].notices_tracers]
        if self.step.obstacle and doubted:
            for callback in doubted:
                callback.obstacle = self.step.obstacle
            self._convert_afresh()

    def _holds_when_tabulated(self, part: Part) -> bool:
        """Trace again, giving the time as a number to the callbacks that could notice a tracer."""
        doubted = [c for c in part.callbacks if self._reaches[c].notices_tracers]
        if part is self.start or not doubted or self._model.stepper in doubted:
            return False
        for callback in doubted:
            callback.on_tracers.require_tabulation()
        self._convert_afresh()
        is_whole = self.trace_paths != self.probe.unusual_sizes[0]
        sizes = [self.trace_paths] * 2 if is_whole else self.probe.unusual_sizes
        if not (self._trace(part, sizes) or self._difference(part, part.traced)):
            part.obstacle = None
        return not part.obstacle

    def _convert_afresh(self) -> None:
        """Drop the graphs that a change of calculus has made, which NumPy's steps use too."""
        model = self._model
        if type(model.equation) is not Equation:
            equation = equation_for_method(model.scope, model.method)
            model.equation = model.method_step.equation = equation
            self.step.function(self.step.inputs, model.setup.origin, self.probe.paths)

    def _difference(self, part: Part, traced: TracedPart) -> str | None:
        return self._trials.difference(part, traced, partial(self._traced, part, self.trace_paths))

    @property
    def _trials(self) -> Trials:
        return Trials(self.probe, self._reaches)

    def _ignores_other_paths(self, part: Part) -> bool:
        times = self._trials.times()[: 1 if part is self.start else None]
        cells = 0 if part is self.start else len(self.probe.specs)
        return ignores_other_paths(part, times, cells, self.probe.paths)


def _spec_of(values: np.ndarray, dims: int) -> ArraySpec:
    split = values.ndim - 1 - dims
    return ArraySpec(values.shape[:split], values.shape[split:-1], np.iscomplexobj(values))
