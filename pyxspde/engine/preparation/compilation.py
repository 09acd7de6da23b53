"""Choosing a stage's backend, and compiling it where that gives NumPy's values."""

from contextlib import suppress
from functools import partial
from typing import Any

import attrs
import numpy as np

from pyxspde.engine.backends.forward_backward import ForwardBackwardBackend
from pyxspde.engine.backends.numpy_backend import NumpyBackend
from pyxspde.engine.backends.verification import agrees
from pyxspde.engine.discretisation.model import Model
from pyxspde.engine.partition import Partition
from pyxspde.engine.preparation import call_outs
from pyxspde.engine.preparation.probe import LARGE_STATE
from pyxspde.engine.preparation.stage import PreparedStage
from pyxspde.engine.preparation.state_warnings import warn_of_state
from pyxspde.engine.preparation.tallied import spectral_observables, tallied_observables
from pyxspde.engine.preparation.traceability import Traceability
from pyxspde.kernels.arrays import ArraySpec, Untraceable
from pyxspde.kernels.call_outs import ResultChanged
from pyxspde.kernels.program import Backend, Batch, PathProgram, Track
from pyxspde.problem.callbacks import CallbackError
from pyxspde.problem.indexed import indexed_of

# Enough to show a mix-up of paths, and fewer than any vector has lanes.
_VERIFIED_PATHS = 3


@attrs.frozen(kw_only=True, eq=False)
class CompiledStage:
    """A stage with the backend that runs it.

    Attributes:
        backend: Generated code, or ``numpy_backend`` if the steps are not compiled.
        in_backend: The observables that the backend averages. Monitors do the others.
        spread: Units report the spread of their paths as well as the mean.
        tallied: Of those others, the traced ones that a hook adds up, with a routine by track.
        spectral: The same for spectra in time, in tasks that need no stop.
        obstacle: Why the steps are not compiled whole, if they were to be.
        called_out: What NumPy is called for, where the rest of such steps is compiled.
        fallback: The stage wholly on NumPy, for a task in which a call-out's result changes form.
    """

    stage: PreparedStage
    program: PathProgram
    backend: Backend
    numpy_backend: Backend
    in_backend: list[int]
    spread: bool
    obstacle: str | None = None
    tallied: dict[int, list[Any]] = attrs.Factory(dict)
    spectral: dict[int, list[Any]] = attrs.Factory(dict)
    called_out: tuple[str, ...] = ()
    fallback: "CompiledStage | None" = None

    @property
    def is_compiled(self) -> bool:
        return self.backend is not self.numpy_backend

    @property
    def monitored_observables(self) -> list[int]:
        return [n for n in self.stage.setup.observables if n not in self.in_backend]

    @property
    def starts_in_backend(self) -> bool:
        return self.program.tracks[0].initial is not None

    def begin(
        self, starts: np.ndarray, sizes: np.ndarray, states: list[list[np.ndarray]] | None
    ) -> tuple[Batch, bool]:
        """Begin a batch; say whether it is on NumPy, as it is if its start proves complex."""
        on_numpy = not self.is_compiled or any(
            np.iscomplexobj(values) and not spec.is_complex
            for state, track in zip(states or (), self.program.tracks, strict=False)
            for values, spec in zip(state, track.state, strict=True)
        )
        backend = self.numpy_backend if on_numpy else self.backend
        return backend.begin(self.stage.noise, starts, sizes, states), on_numpy

    def notes(self) -> list[str]:
        """Say what ran on NumPy though it was to be compiled."""
        notes = [f"The steps ran on NumPy: {self.obstacle}"] if self.obstacle else []
        if self.called_out:
            names = ", ".join(self.called_out)
            notes.append(f"NumPy was called only for {names}. The rest of each step was compiled.")
        if notes or not self.is_compiled:
            return notes
        traceability, plain = self.stage.traceability, self.stage.plain_observables()
        parts = [traceability.observers[n] for n in plain] + [traceability.start]
        notes = [f"One callback ran on NumPy: {part.obstacle}" for part in parts if part.obstacle]
        compiled = [*plain, *self.tallied, *self.spectral]
        observables = self.stage.setup.observables.items()
        if special := [str(n) for n, o in observables if n not in compiled and not indexed_of(o)]:
            notes.append(
                f"Observables {', '.join(special)} ran on NumPy, as scatters and some spectra in "
                "time, densities and weighted means do."
            )
        return notes


def compile_stage(stage: PreparedStage, backend: str, partition: Partition) -> CompiledStage:
    """Return the stage on generated code or, where that cannot be trusted, on NumPy."""
    warn_of_state(stage, stage.setup.sampling.sub_ensembles)
    plain = stage.plain_observables()
    obstacle = None if backend == "numpy" else stage.obstacle
    traced = [n for n in plain if not stage.traceability.observers[n].obstacle]
    reference = partial(_on_numpy, stage, traced, partition.spread)
    if backend != "numpy" and not obstacle:
        outcome = _compiled(reference(), partition, stage.traceability)
        if isinstance(outcome, CompiledStage):
            return outcome
        obstacle = outcome
    on_numpy = attrs.evolve(_on_numpy(stage, plain, partition.spread), obstacle=obstacle)
    may_call_out = backend == "auto" and stage.obstacle and not stage.setup.backward_cells
    if may_call_out and call_outs.may_be_worthwhile(stage):
        return _calling_out(reference(), partition, on_numpy)
    return on_numpy


def _calling_out(
    reference: CompiledStage, partition: Partition, on_numpy: CompiledStage
) -> CompiledStage:
    """Return the stage compiled around what cannot be traced, or ``on_numpy`` if that is best."""
    stage, obstacle = reference.stage, on_numpy.obstacle
    lifting = [model.scope.lifts_constants for model in stage.models]
    for findings, names in call_outs.worthwhile_traces(stage):
        with suppress(CallbackError, ResultChanged):
            outcome = _compiled(reference, partition, findings)
            if isinstance(outcome, CompiledStage):
                outcome = attrs.evolve(outcome, obstacle=obstacle, called_out=names, spectral={})
                return attrs.evolve(outcome, fallback=on_numpy)
    for model, lifts_constants in zip(stage.models, lifting, strict=True):
        model.scope.lifts_constants = lifts_constants
    return on_numpy


def _on_numpy(stage: PreparedStage, observed: list[int], spread: bool) -> CompiledStage:
    together = stage.setup.sampling.paths if stage.traceability.mixing else None
    program = _program(stage, stage.probes[0].specs, observed)
    backend: Backend = (
        ForwardBackwardBackend(stage.models)
        if stage.setup.backward_cells
        else NumpyBackend(program, spread=spread, sub_ensemble=together)
    )
    return CompiledStage(
        stage=stage,
        program=_program(stage, stage.traceability.traced_specs, observed),
        backend=backend,
        numpy_backend=backend,
        in_backend=observed,
        spread=spread,
    )


def _program(stage: PreparedStage, specs: list[ArraySpec], observed: list[int]) -> PathProgram:
    setup, fine = stage.setup, stage.models[0]
    starts = (not setup.stage and stage.traceability.can_regroup) or bool(setup.backward_cells)
    tracks = tuple(
        observation.as_track(fine.layout.split(specs), observed, starts, stage.last_step)
        for observation in stage.observations[: len(stage.models)]
    )
    if stage.traceability.holds_for_any_steps:
        tracks = tuple(map(partial(_with_memo, stage), tracks, stage.models))
    return PathProgram(
        setup.space_dims,
        tracks,
        stage.layout,
        setup.origin,
        fine.step_size,
        stage.output_every,
        setup.points,
    )


def _with_memo(stage: PreparedStage, track: Track, model: Model) -> Track:
    """Let a track share its traces with those of the same steps, be they fine or coarse."""
    # The stride acts within a step only on uniform noise.
    stepping = model.stepping if stage.layout.uniforms else attrs.evolve(model.stepping, stride=1)
    key = stepping, model.setup.grid.sites, track.state, track.initial is None
    return attrs.evolve(track, memo=stage.traceability.memos.setdefault(key, {}))


def _compiled(
    reference: CompiledStage, partition: Partition, findings: Traceability
) -> CompiledStage | str:
    """Return the stage on generated code, or why that cannot be trusted."""
    from pyxspde.kernels.codegen import compile_backend

    stage = reference.stage
    # A callback may treat a traced constant otherwise than a number, so numbers are tried too.
    for lifts_constants in (True, False) if stage.traceability.lifts_constants else (False,):
        for model in stage.models:
            model.scope.lifts_constants = lifts_constants
        try:
            backend = compile_backend(
                reference.program,
                paths=findings.trace_paths,
                unit_size=partition.unit_size,
                # Breeding needs each sub-ensemble in tiles of its own.
                units=1 if stage.setup.is_weighted else partition.units_per_task,
                spread=reference.spread,
                mixing=findings.mixing,
            )
        except (Untraceable, CallbackError) as error:
            return str(error)
        compiled = attrs.evolve(reference, backend=backend)
        if _agrees_with_numpy(compiled, partition, findings):
            tallied = tallied_observables(stage, compiled.program)
            in_kernel = [*compiled.in_backend, *tallied]
            spectral = spectral_observables(stage, compiled.program, in_kernel)
            return attrs.evolve(compiled, tallied=tallied, spectral=spectral)
        for memo in stage.traceability.memos.values():
            memo.clear()
    return "the traced functions gave other values than NumPy on the first steps"


def _agrees_with_numpy(
    compiled: CompiledStage, partition: Partition, traceability: Traceability
) -> bool:
    stage = compiled.stage
    is_large = stage.state_per_path > LARGE_STATE
    count = min(partition.unit_size, 1 if is_large else _VERIFIED_PATHS)
    if traceability.trace_paths == stage.setup.sampling.paths and not traceability.can_regroup:
        count = traceability.trace_paths * (2 if partition.sub_ensembles_per_task > 1 else 1)
    units = -(-count // partition.unit_size)
    starts = partition.unit_size * np.arange(units)
    sizes = np.minimum(partition.unit_size, count - starts)
    states = None
    if not compiled.starts_in_backend:
        picked = np.arange(count) % stage.probes[0].paths
        states = [
            [values[..., picked % probe.paths] for values in probe.state] for probe in stage.probes
        ]
    last = min(stage.last_step, stage.stride * (1 if is_large else 2))
    return agrees(
        partial(compiled.backend.begin, stage.noise, starts, sizes, states),
        partial(compiled.numpy_backend.begin, stage.noise, starts, sizes, states),
        sorted({0, last}),
        len(stage.models),
    )
