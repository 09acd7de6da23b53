"""From a script's structs to Problems."""

from collections.abc import Mapping
from typing import Any

from pyxspde.engine.methods import projections
from pyxspde.matlab.bridge.callbacks import Adapter, callback
from pyxspde.matlab.bridge.old_callbacks import OldAdapter, OneNoiseAdapter, with_matrix_flow
from pyxspde.matlab.bridge.parameters import keywords
from pyxspde.matlab.bridge.plain import as_list, numbered, plain
from pyxspde.matlab.bridge.versions import LATEST, Version, modernised
from pyxspde.matlab.runtime.registry import FUNCTIONS
from pyxspde.matlab.runtime.system_io import note
from pyxspde.matlab.runtime.values import (
    Cell,
    Container,
    MatlabError,
    Struct,
    describe,
    fields_of,
)
from pyxspde.problem.problem import Problem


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
    return [_problem(stages, number, release) for number in range(len(stages))]


def _problem(stages: list[dict[str, Any]], number: int, version: Version) -> Problem:
    given = stages[number]
    fields = modernised(given, stages[0], version, FUNCTIONS.__getitem__)

    def wrap(role: str, function: Any, place: int) -> Any:
        if role == "project" and hasattr(function, "projection_name"):
            return getattr(projections, function.projection_name)
        callback(role, function)
        if version.has_old_names:
            return OldAdapter(
                role, function, place, version, given, stages[number - 1]
            ).as_function()
        kind = Adapter if version.has_noise_cells else OneNoiseAdapter
        return kind(role, function, place, version, given).as_function()

    matrix = None
    if version.has_old_names:
        _adjust_old(fields, version)
        if not version.is_flat and plain(fields.get("dimensions", 1)) == 1:
            matrix = numbered(fields.pop("linear", None)).get(0)
    notes: list[str] = []
    problem = Problem(**keywords(fields, wrap, notes))
    for message in notes:
        note(message)
    if matrix is not None:
        default = "MP" if max(as_list(stages[0].get("ensembles", 1))) > 1 else "RK4"
        problem.method = with_matrix_flow(
            problem.method or default, OldAdapter("linear", matrix, 0, version, given)
        )
    return problem


def needs_adapters(fields: Mapping[str, Any], version: Version) -> bool:
    """Tell whether a stage of an older version cannot be run on its callbacks as they are."""
    if version.has_noise_cells:
        return False
    if not version.has_old_names:
        return "knoises" in fields or "krandoms" in fields
    is_matrix = "linear" in fields and not version.is_flat and fields.get("dimensions", 1) == 1
    special = {"auxfields", "knoises", "krandoms", "thresholdw", "transfer"}
    return is_matrix or not special.isdisjoint(fields)


def _adjust_old(fields: dict[str, Any], version: Version) -> None:
    if version.number <= 3:
        # The adapter makes the filtered rows from the plain ones.
        for name in ("knoises", "krandoms", "nfilter", "rfilter"):
            fields.pop(name, None)
    if plain(fields.get("thresholdw", 0)):
        # The weight was the last component, and every observable was weighted.
        count = plain(fields.get("fields", 1))
        fields.setdefault("noises", count)
        fields["fields"] = Cell([count - 1, 1])
        fields["expect"] = fields.pop("observe", lambda a, _p: a)
        for name in {"initial", "transfer", "deriv"} & fields.keys():
            fields[name] = Cell([numbered(fields[name])[0]] * 2)
