"""From a script's structs to Problems."""

from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from pyxspde.engine.methods import projections
from pyxspde.matlab.bridge import phase
from pyxspde.matlab.bridge.callbacks import Adapter
from pyxspde.matlab.bridge.names import COMPUTED, PARAMETERS, SINGLE
from pyxspde.matlab.bridge.old_callbacks import (
    DeclaringMethodAdapter,
    LayoutKeepingAdapter,
    OldAdapter,
    OneNoiseAdapter,
    TransferAdapter,
)
from pyxspde.matlab.bridge.parameters import keywords
from pyxspde.matlab.bridge.plain import as_list, numbered
from pyxspde.matlab.bridge.toolboxes import is_quantum
from pyxspde.matlab.bridge.versions import LATEST, OLD_READS, Version, modernised
from pyxspde.matlab.bridge.view import StructView
from pyxspde.matlab.runtime.registry import FUNCTIONS
from pyxspde.matlab.runtime.system_io import note
from pyxspde.matlab.runtime.values import (
    Cell,
    Container,
    MatlabError,
    Struct,
    concrete,
    describe,
    fields_of,
    is_numeric,
)
from pyxspde.problem.context import Context, Scope
from pyxspde.problem.introspection import References
from pyxspde.problem.problem import Problem
from pyxspde.problem.resolve import resolve

_OF_LATTICE = ("t", "dt", "dx", "dk", "dv", "dV", "nspace", "origin", "origins", "points", "ranges")


def callback(
    role: str, function: Any, place: int = 0, version: Any = LATEST.number, *, levels: Any = None
) -> Callable[..., Any]:
    """Adapt a function that follows MATLAB's rules to be the ``role`` of a Problem.

    ``role`` is a parameter such as ``"deriv"``, and ``place`` the cell or output that it is for.
    The function has the arguments that this ``version`` of xSPDE gives it. With the ``levels``
    of each mode, it is an observable of a quantum script, and sees the state in that script's form.
    """
    if levels is not None:
        from pyxspde.matlab.bridge.quantum_callbacks import observable

        if role != "observe":
            raise MatlabError(f"levels are for observe, not for {role}.")
        return observable(function, levels, Version.read(version))
    adapter = _adapter(role, function, place, Version.read(version), {})
    if isinstance(adapter, OldAdapter) and role not in SINGLE:
        adapter = LayoutKeepingAdapter(role, function, place, adapter.version)
    return adapter.as_function()


def _adapter(
    role: str, function: Any, place: int, version: Version, given: Mapping[str, Any]
) -> Adapter:
    if not callable(function):
        raise MatlabError(f"{role} must be a function handle, not {describe(function)}.")
    newer = DeclaringMethodAdapter if role == "method" else OneNoiseAdapter
    kind = OldAdapter if version.has_old_names else newer
    return (Adapter if version.has_noise_cells else kind)(role, function, place, version, given)


def stages_of(*inputs: Any) -> list[dict[str, Any]]:
    """Return the fields of each stage, given as separate structs or in a cell."""
    structs = [x for given in inputs for x in (given if isinstance(given, Container) else [given])]
    for struct in structs or [Cell()]:
        if not isinstance(struct, Struct):
            raise MatlabError(f"a simulation needs a struct of parameters, not {describe(struct)}.")
    return [fields_of(struct) for struct in structs]


def problems(*inputs: Any, version: Any = LATEST.number) -> list[Problem]:
    """Return the Problems that ``xspde(inputs...)`` would run in that version of xSPDE."""
    release, stages = Version.read(version), stages_of(*inputs)
    sequence: list[Problem] = []
    for number, given in enumerate(stages):
        if number and phase.is_used(given, release):
            phase.require_fresh_samples(stages[number - 1], given)
        if is_quantum(given) and not phase.is_used(given, release):
            from pyxspde.matlab.bridge.quantum import quantum_problem

            sequence.append(quantum_problem(given, stages[0], release, sequence))
            continue
        problem = _problem(given, stages[0], stages[number - 1], release)
        if number and release.has_old_names and problem.transfer:
            before = _last_struct(sequence, release, stages[number - 1])
            previous = stages[number - 1] | {name: getattr(before, name) for name in _OF_LATTICE}
            changes = _changes_by_transfer([*sequence, problem], release, given, previous)
            unchanged = {name: given[name] for name in changes if name in given}
            problem = _problem(
                given | changes,
                stages[0],
                stages[number - 1],
                release,
                previous=previous,
                unchanged=unchanged,
            )
        sequence.append(problem)
    return sequence


def quantum_stages(*inputs: Any, version: Any = LATEST.number) -> list[dict[str, Any]]:
    """Return each struct as the keywords of ``master`` or ``trajectories``."""
    from pyxspde.matlab.bridge.quantum import quantum_arguments

    return quantum_arguments(stages_of(*inputs), Version.read(version))


def numbered_from_one(problem: Problem) -> Problem:
    """Return a Problem whose outputs without a label are named by xSPDE's numbers."""

    def entries(value: Any) -> dict[int, Any]:
        items = value if isinstance(value, list) else [value]
        by_place = value if isinstance(value, dict) else dict(enumerate(items))
        return {place: item for place, item in by_place.items() if item is not None}

    places = {*entries(problem.observe), *entries(problem.expect)} or {0}
    labels = {n: f"output {n + 1}" for n in sorted(places | {*entries(problem.output)})}
    return problem.replace(olabels=labels | entries(problem.olabels))


def _problem(
    given: Mapping[str, Any],
    first: Mapping[str, Any],
    before: Mapping[str, Any],
    version: Version,
    **for_transfer: Any,
) -> Problem:
    notes: list[str] = []
    fields = modernised(given, first, version, FUNCTIONS.__getitem__, notes)

    def wrap(role: str, function: Any, place: int) -> Any:
        if role == "project" and hasattr(function, "projection_name"):
            return getattr(projections, function.projection_name)
        adapter = _adapter(role, function, place, version, given)
        if role == "transfer" and for_transfer:
            adapter = TransferAdapter(role, function, place, version, given, **for_transfer)
        elif isinstance(adapter, OldAdapter):
            adapter = attrs.evolve(adapter, previous=before)
        return adapter.as_function()

    if phase.is_used(fields, version):
        problem = phase.problem(fields, version, wrap, notes)
    else:
        problem = Problem(**keywords(fields, wrap, notes))
    for message in notes * (not for_transfer):
        note(message)
    return problem


def _last_struct(sequence: list[Problem], version: Version, given: Mapping[str, Any]) -> StructView:
    """Return the struct of a sequence's last stage, at its end and for one path."""
    setup = resolve(sequence)[-1]
    return StructView(Context(Scope(setup, setup.dt / setup.steps), setup.end, 1), version, given)


def _changes_by_transfer(
    sequence: list[Problem], version: Version, given: Mapping[str, Any], previous: Mapping[str, Any]
) -> dict[str, Any]:
    """Return the constants that ``transfer`` sets in the struct that it hands back, up to 3.2.

    It is tried on fields of NaN, which shows a constant that depends on them.
    """
    if not version.is_flat:
        return {}
    earlier, setup = resolve(sequence)[-2:]
    rows = sum(cell.rows for cell in earlier.fields + earlier.auxiliary)
    a = np.full((rows, earlier.grid.size), np.nan)
    counts = as_list(given.get("randoms", given.get("noises", setup.fields[0].rows)))
    v = np.full((sum(counts), setup.grid.size), np.nan)
    now = StructView(Context(Scope(setup, setup.dt / setup.steps), setup.origin, 1), version, given)
    transfer = numbered(given["transfer"])[0]
    # A port copies a struct before it changes a field.
    if {"copy", "struct", "setfield"}.isdisjoint(References([transfer], {}).names):
        return {}
    returned = transfer(v, now, a, Struct(**previous))
    returned = returned[1] if isinstance(returned, tuple) and len(returned) > 1 else None
    changes = fields_of(returned) if isinstance(returned, StructView) else {}
    for name, value in changes.items():
        is_parameter = OLD_READS.get(name, name) in (*PARAMETERS, *COMPUTED)
        if is_parameter or (is_numeric(value) and np.isnan(concrete(value)).any()):
            raise MatlabError(
                f"transfer hands back a changed {name}, but only constants that do not depend on "
                f"the fields can be changed there. Set {name} in the stage's own struct."
            )
    return changes
