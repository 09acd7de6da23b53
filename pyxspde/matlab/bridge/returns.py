"""A Result as the four values that ``xspde`` returns, and back again for ``xgraph``."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyxspde.matlab.bridge.graphics import label
from pyxspde.matlab.bridge.names import BY_CELL, BY_OUTPUT, COUNTS, GRAPHICS, PARAMETERS
from pyxspde.matlab.bridge.parameters import keywords
from pyxspde.matlab.bridge.plain import as_list, numbered
from pyxspde.matlab.bridge.toolboxes import is_quantum
from pyxspde.matlab.bridge.versions import RENAMED, Version
from pyxspde.matlab.bridge.view import StructView, script_value
from pyxspde.matlab.runtime.values import (
    EMPTY,
    Cell,
    MatlabError,
    Struct,
    concrete,
    elements,
    narrowed,
    padded,
)
from pyxspde.problem.context import Context, Scope
from pyxspde.problem.problem import Problem
from pyxspde.problem.resolve import resolve
from pyxspde.results.result import Output, Result, Stage

_FILLED_IN = (
    *("name", "dimensions", "points", "ranges", "origins", "steps", "ensembles", "checks"),
    *("order", "iterations", "seed", "relerr", "tol", "fields", "noises", "inrandoms"),
)
_LATTICE = ("dt", "dx", "dk", "dv", "dw", "dkv", "kv", "nspace")


def errors_of(result: Result, version: Version) -> np.ndarray:
    if version.is_flat:
        parts = (part for o in result.outputs for part in (o.step_error, o.sampling_error))
        return np.array([sum(np.max(part) for part in parts if part is not None), result.seconds])
    errors = result.errors
    values = [errors.total, errors.step, errors.sampling, errors.comparison, errors.chi2]
    return np.array([*(value or 0.0 for value in values), result.seconds])


def _by_stage(result: Result, value_of: Any) -> list[Cell]:
    stages: list[dict[int, Any]] = [{} for _ in result.stages]
    for output in result.outputs:
        stages[output.stage][output.index] = value_of(output)
    return [Cell(s.get(n, EMPTY) for n in range(max(s, default=-1) + 1)) for s in stages]


def data_of(result: Result, version: Version, imaginary: Mapping[Any, Any] | None = None) -> Cell:
    """Return ``data{stage}{output}``. ``imaginary`` has those parts, by (stage, output)."""

    def planes(output: Output) -> np.ndarray:
        mean = (
            output.mean + 1j * imaginary[output.stage, output.index] if imaginary else output.mean
        )
        parts = [narrowed(mean), output.step_error, output.sampling_error]
        if output.compare is not None and not version.is_flat:
            parts += [output.compare]
            if version.has_old_names or output.compare_error is not None:
                parts += [output.compare_error, *[None] * version.has_old_names]
        filled = [np.zeros_like(output.mean) if part is None else part for part in parts]
        if version.is_flat:  # An integral over space was tiled back over the lattice.
            sites = np.ravel(result.stages[output.stage].parameters["points"])[1:].tolist()
            lengths = list(output.mean.shape)
            for axis, count in enumerate(sites, 2):
                lengths[axis] = count if lengths[axis] == 1 else lengths[axis]
            filled = [np.broadcast_to(part, lengths) for part in filled]
        return np.stack(filled, axis=1 if version.paths_first else -1)

    return Cell(_by_stage(result, planes))


def input_of(result: Result, stages: list[dict[str, Any]], problems: Any, version: Version) -> Any:
    """Return the structs with their defaults filled in: one struct, or a cell for a sequence."""
    coordinates = _by_stage(result, lambda output: Cell(output.axes.values()))
    structs = []
    for given, stage, setup, xk in zip(
        stages, result.stages, resolve(problems), coordinates, strict=True
    ):
        p = Context(Scope(setup, setup.dt / setup.steps), setup.origin, 1)
        view = StructView(p, version, given)
        filled = {name: script_value(stage.parameters[name]) for name in _FILLED_IN}
        filled |= {name: getattr(p, name) for name in _LATTICE}
        filled |= {"xk": xk, "xc": Cell(p.xc), "kc": Cell(p.kc), **stage.parameters["params"]}
        kept = {
            name: given[name] for name in (*COUNTS, "points") if isinstance(given.get(name), Cell)
        }
        if version.has_old_names:
            filled |= {old: filled[new] for old, new in RENAMED.items() if new in filled}
            filled = {k: v for k, v in filled.items() if k not in (*COUNTS, "randoms")} | {
                name: given.get(name, getattr(view, name))
                for name in ("fields", "noises", "randoms", "dV", "dK", "V", "K")
            }
        else:
            cells = (*BY_CELL, *BY_OUTPUT, "fields", "noises", "inrandoms")
            both = given | filled | kept
            kept = {
                n: both[n] if isinstance(both[n], Cell) else Cell([both[n]])
                for n in cells
                if n in both
            }
        structs.append(Struct(**({"file": ""} | given | filled | kept)))
    return structs[0] if len(structs) == 1 else Cell(structs)


def fields_from(problem: Problem) -> dict[str, Any]:
    """Return the fields of the struct that a Problem stands for."""
    given: dict[str, Any] = {name: getattr(problem, name) for name in PARAMETERS}
    for name in ("graphs", "averages"):
        given[name] = given[name] and [n + 1 for n in given[name]]
    if isinstance(given["parametric"], Mapping):
        given["parametric"] = {n: [k + 1 for k in v] for n, v in given["parametric"].items()}
    for name in COUNTS:
        given[name] = (
            Cell(map(script_value, given[name])) if type(given[name]) is list else given[name]
        )
    # These are numbered otherwise in a Problem, and plots do not read them.
    del given["axes"], given["boundaries"], given["boundval"]
    fields = {name: script_value(value) for name, value in given.items() if value is not None}
    return fields | dict(problem.params or {})


def raw_of(result: Result, version: Version) -> Cell:
    """Return ``raw{stage, run, sub-ensemble}``."""
    runs = max(len(stage.raw or ()) for stage in result.stages)
    size = result.paths // result.sub_ensembles

    def entry(stage: Stage, run: int, batch: int) -> Any:
        if not stage.raw:
            return EMPTY
        cells = stage.raw[runs - 1 - run if version.has_old_names else run]
        paths = [np.asarray(cell[..., batch * size : (batch + 1) * size]) for cell in cells]
        if is_quantum(constants := stage.parameters["params"]):
            from pyxspde.matlab.bridge.quantum_operators import state_axes

            axes = state_axes(Struct(**constants))
            paths = [paths[0].reshape((*axes, *paths[0].shape[-2:]), order="F")]
        if not version.has_old_names:
            return Cell(paths)
        joined = np.concatenate(paths)
        return np.moveaxis(joined, -1, 1) if version.paths_first else joined

    shape = (len(result.stages), runs, result.sub_ensembles) if runs else (0, 0)
    batches = range(result.sub_ensembles)
    return Cell(
        (entry(s, r, b) for b in batches for r in range(runs) for s in result.stages), shape
    )


def result_of(data: Any, stages: list[dict[str, Any]], wrap: Any, version: Version) -> Result:
    """Return a Result that draws arrays (lines, axes..., planes), however they were made."""
    if not isinstance(data, Cell):
        raise MatlabError("xgraph needs data{stage}{output}, or the name of a file.")
    if not all(isinstance(entry, Cell) for entry in data):
        data = Cell([data])
    outputs, records = [], []
    for number, arrays in enumerate(data):
        fields = stages[min(number, len(stages) - 1)]
        fields = {RENAMED.get(k, k) if version.has_old_names else k: v for k, v in fields.items()}
        drawn = {k: v for k, v in fields.items() if k in (*GRAPHICS, "name")}
        parameters = keywords(
            {k: v for k, v in drawn.items() if not _is_lost(k, v)}, wrap(fields), []
        )
        records.append(Stage(parameters=parameters))
        outputs += [_output(v, number, n, fields, version) for n, v in numbered(arrays).items()]
    return Result(
        outputs=outputs,
        stages=records,
        backend="numpy",
        work=0,
        paths=1,
        sub_ensembles=1,
        seconds=0.0,
    )


def _is_lost(name: str, value: Any) -> bool:
    """Tell whether a graphics function came from a MAT file, which keeps only its name."""
    if isinstance(value, Cell):
        return any(_is_lost(name, item) for item in value)
    return name in ("xfunctions", "gfunction") and isinstance(value, str)


def _output(
    values: Any, stage: int, index: int, fields: Mapping[str, Any], version: Version
) -> Output:
    vectors = numbered(numbered(fields.get("xk")).get(index, Cell()))
    values = concrete(values).real
    rank = max(values.ndim, len(vectors) + 2, 3)
    values = values.reshape(padded(values.shape, rank))
    mean, *others = np.moveaxis(values, 1 if version.paths_first else -1, 0)
    flags = as_list(numbered(fields.get("transforms")).get(index, 0))
    axes = {}
    for axis, length in enumerate(mean.shape[1:]):
        name = "txyz"[axis] if axis < 4 else f"x{axis}"
        if axis < len(flags) and flags[axis]:
            name = "k" + name.replace("x", "", axis > 3) if axis else "w"
        points = elements(vectors[axis]) if axis in vectors else np.zeros(0)
        axes[name] = points if points.size == length else np.arange(1.0, length + 1)
    step, sampling, compare = (*others, None, None, None)[:3]
    title = label(numbered(fields.get("olabels")).get(index))
    return Output(
        label=title or f"output {index + 1}",
        stage=stage,
        index=index,
        axes=axes,
        mean=mean,
        step_error=step,
        sampling_error=sampling,
        compare=compare,
    )
