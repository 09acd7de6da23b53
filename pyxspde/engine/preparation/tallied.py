"""Tracing the densities and weighted means that a hook in the kernel can add up."""

from contextlib import suppress
from typing import TYPE_CHECKING

from pyxspde.engine.preparation.stage import PreparedStage
from pyxspde.kernels.arrays import Untraceable
from pyxspde.kernels.program import PathProgram
from pyxspde.problem.callbacks import CallbackError
from pyxspde.problem.indexed import indexed_of

if TYPE_CHECKING:
    from pyxspde.kernels.codegen.routines import Routine

# The hook addresses the sums of all a task's units with 32 bits.
_MOST_AVERAGES = 1 << 22


def tallied_observables(stage: PreparedStage, program: PathProgram) -> dict[int, list["Routine"]]:
    """Return a routine for each track, by observable. Any that is left out runs on NumPy."""
    from pyxspde.kernels.codegen.observer import trace_observer

    setup, traceability, plain = stage.setup, stage.traceability, stage.plain_observables()
    has_phases = setup.is_weighted and program.tracks[0].state[len(setup.fields) - 1].is_complex
    routines: dict[int, list[Routine]] = {}
    if traceability.is_stateful or stage.averages_per_unit > _MOST_AVERAGES:
        return routines
    for n, observable in setup.observables.items():
        is_other_kind = observable.scatters or observable.transforms[0] or indexed_of(observable)
        part = traceability.observers[n]
        if n in plain or is_other_kind or part.obstacle or not part.takes_any_paths:
            continue
        if observable.weighted and has_phases:
            continue
        with suppress(Untraceable, CallbackError, TypeError):
            # One that reads ``p.breedw`` fails here, before any way of tracing is tried on it.
            stage.observations[0].alone(n)(stage.probes[0].state, setup.origin)
            routines[n] = [
                trace_observer(
                    observation.alone(n), track.state, setup.space_dims, traceability.trace_paths
                )
                for observation, track in zip(stage.observations, program.tracks, strict=True)
            ]
    return routines
