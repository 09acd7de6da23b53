"""Tracing the densities, weighted means and spectra that a hook in the kernel can add up."""

from collections.abc import Collection
from contextlib import suppress
from typing import TYPE_CHECKING

import attrs

from pyxspde.engine.preparation.stage import PreparedStage
from pyxspde.kernels.arrays import Untraceable
from pyxspde.kernels.program import PathProgram
from pyxspde.problem.callbacks import CallbackError
from pyxspde.problem.indexed import indexed_of

if TYPE_CHECKING:
    from pyxspde.kernels.codegen.routines import Routine

# The hook addresses the sums of all a task's units with 32 bits.
_MOST_AVERAGES = 1 << 22
# Beyond this many samples of a series, or elements of a path's history, a tile's history and the
# tables of its transform are far larger than any cache.
_MOST_SAMPLES, _MOST_HISTORY = 1 << 17, 1 << 20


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


def spectral_observables(
    stage: PreparedStage, program: PathProgram, in_kernel: Collection[int]
) -> dict[int, list["Routine"]]:
    """Return a routine for each track, by spectrum, or none unless a hook can make them all.

    The paths must not stop on their way, so all other observables have to be ``in_kernel``.
    The routines read a state whose visible cells are complex.
    """
    from pyxspde.kernels.codegen.observer import trace_observer

    setup, traceability = stage.setup, stage.traceability
    others = {n: observable for n, observable in setup.observables.items() if n not in in_kernel}
    if not setup.has_spectra or setup.points < 2:
        return {}
    must_stop = setup.parameters["rawdata"] or not stage.is_last or traceability.is_stateful
    is_long = stage.spectrum_samples(0)[0] > _MOST_SAMPLES or stage.history_per_path > _MOST_HISTORY
    if must_stop or is_long or traceability.mixing:
        return {}
    for n, observable in others.items():
        is_mean = not (observable.scatters or observable.bin_edges or indexed_of(observable))
        part = traceability.observers[n]
        if not (observable.transforms[0] and is_mean and part.takes_any_paths) or part.obstacle:
            return {}
    routines: dict[int, list[Routine]] = {n: [] for n in others}
    for observation, track in zip(stage.observations, program.tracks, strict=True):
        layout = observation.model.layout
        cells, remembered = layout.visible(track.state), layout.split(track.state)["remembered"]
        if remembered != cells * observation.model.stepping.remembered_steps:
            return {}
        state = [attrs.evolve(cell, is_complex=True) for cell in cells]
        state += track.state[len(cells) :]
        sizes = setup.space_dims, traceability.trace_paths
        try:
            for n, own in routines.items():
                own.append(trace_observer(observation.alone(n), state, *sizes, as_written=False))
        except (Untraceable, CallbackError, TypeError):
            return {}
    return routines
