"""Turning problems into frozen set-ups. Every value is checked here, before anything runs."""

import keyword
import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from pyxspde.errors import InputError
from pyxspde.lattice.grid import Grid
from pyxspde.problem import validation
from pyxspde.problem.callbacks import Callback
from pyxspde.problem.combinations import require_supported
from pyxspde.problem.geometry import by_cell_and_axis, read_boundaries, read_geometry, with_sites
from pyxspde.problem.jumps import read_jumps
from pyxspde.problem.observables import read_requests
from pyxspde.problem.problem import GRAPHICS, PARAMETERS, Problem
from pyxspde.problem.setup import Cell, Randoms, Sampling, Setup

# Tracing unrolls the iterations, and one that converges at all does so long before this.
_MOST_ITERATIONS = 1000
# Names that the engine and the helpers read from p, so no constant can stand in for them.
_RESERVED = {"t", "dt", "dtr", "dx", "dk", "dv", "at", *PARAMETERS} - {*GRAPHICS}
# Constants had these names before the parameters did.
_RESERVED -= {"stop", "restart", "reflect", "jumps", "increments"}
_DEFAULTS: dict[str, Any] = {field.name: field.default for field in attrs.fields(Problem)} | {
    "params": {}
}


@attrs.frozen
class Resolution:
    """Steps between outputs, and lattice sites, for each stage. ``None`` keeps the problem's."""

    steps: tuple[int | None, ...]
    sites: tuple[tuple[int, ...] | None, ...] | None = None


def as_sequence(problems: Any) -> list[Problem]:
    stages = list(problems) if isinstance(problems, list | tuple) else [problems]
    if not stages or not all(isinstance(stage, Problem) for stage in stages):
        validation.refuse("The problem", problems, "a Problem, or a list of them")
    return stages


def resolve(problems: Any, resolution: Resolution | None = None) -> tuple[Setup, ...]:
    stages = [_with_defaults(problem) for problem in as_sequence(problems)]
    sampling = _sampling(stages[0])
    setups: list[Setup] = []
    for n, problem in enumerate(stages):
        steps = resolution.steps[n] if resolution else None
        sites = resolution.sites[n] if resolution and resolution.sites else None
        try:
            setup = _stage(problem, setups[-1] if setups else None, sampling, steps, sites)
            require_supported(setup, len(stages))
        except InputError as error:
            raise (InputError(f"Stage {n}: {error}") if len(stages) > 1 else error) from None
        setups.append(setup)
    return tuple(setups)


def _with_defaults(problem: Problem) -> Problem:
    unset = {name: value for name, value in _DEFAULTS.items() if getattr(problem, name) is None}
    return problem.replace(**unset)


def _ensembles(problem: Problem) -> tuple[int, ...]:
    why = "it is [paths in a sub-ensemble, serial count, parallel count]"
    counts = validation.vector("ensembles", problem.ensembles, [1, 1, 1], validation.count, why)
    validation.count("The product of ensembles", math.prod(counts))
    return counts


def _checks(problem: Problem) -> bool:
    why = "there is at most one for each axis"
    in_time, *in_space = validation.vector(
        "checks", problem.checks, [False] * 16, validation.flag, why
    )
    if any(in_space):
        raise InputError(
            "checks applies to the time step alone. `pyxspde orders` measures lattice errors."
        )
    return in_time


def _sampling(first: Problem) -> Sampling:
    paths, serial, parallel = _ensembles(first)
    return Sampling(
        paths=paths,
        sub_ensembles=serial * parallel,
        checks=_checks(first),
        kind=validation.choice("sampling", first.sampling, ("random", "sobol")),
        seed=validation.count("seed", first.seed, least=0, most=2**256),
    )


def _stage(
    problem: Problem,
    previous: Setup | None,
    sampling: Sampling,
    steps: int | None,
    sites: tuple[int, ...] | None,
) -> Setup:
    forward = validation.cell_shapes("fields", problem.fields, least=1)
    if not forward:
        validation.refuse("fields", problem.fields, "at least one cell")
    shapes = forward + _optional_cells("fieldsb", problem.fieldsb)
    given = read_geometry(problem, len(shapes), previous.end if previous else 0.0)
    boundaries = read_boundaries(problem.boundaries, list(map(math.prod, shapes)), given.grids)
    geometry = with_sites(given, sites, boundaries) if sites else given
    steps = steps or geometry.steps[0]
    grids, space = geometry.grids, len(geometry.grid.axes)

    fields = _cells(shapes, grids)
    auxiliary = _cells(_optional_cells("auxfields", problem.auxfields), grids)
    noises = _randoms(problem, ("noises", "knoises", "unoises", "nfilter"), forward, grids)
    mirrored = tuple(cell.components for cell in noises.gaussian)
    randoms = _randoms(problem, ("inrandoms", "krandoms", "urandoms", "rfilter"), mirrored, grids)

    a, x = _names("a", len(fields)), _names("x", len(auxiliary))
    w, v = _names("w", len(noises.cells)) or ["w"], _names("v", len(randoms.cells)) or ["v"]
    if previous:
        before = _names("a", len(previous.fields)) + _names("x", len(previous.auxiliary))
        start = _by_cell(problem, "transfer", [[*before, *v, "p"]] * len(fields))
    else:
        others = [
            a[len(forward) :] if n < len(forward) else a[: len(forward)] for n in range(len(a))
        ]
        start = _by_cell(problem, "initial", [[*other, *v, "p"] for other in others])
    observables, outputs = read_requests(problem, [*a, *x, "p"], 1 + space, sampling.paths)

    parameters = {name: getattr(problem, name) for name in PARAMETERS} | _scalars(problem, len(a))
    parameters |= {
        "dimensions": 1 + space,
        "points": geometry.points,
        "ranges": geometry.ranges,
        "origins": geometry.origins,
        "steps": (steps, *geometry.steps[1:]),
        "ensembles": previous.parameters["ensembles"] if previous else _ensembles(problem),
        "checks": sampling.checks,
        "sampling": sampling.kind,
        "fields": _as_given(fields[: len(forward)]),
        "fieldsb": _as_given(fields[len(forward) :]),
        "auxfields": _as_given(auxiliary),
        "noises": _as_given(noises.gaussian),
        "inrandoms": _as_given(randoms.gaussian),
        "params": _constants(problem.params, space),
    }
    keeps_stops = bool(previous and previous.stop and problem.stop and not any(start))
    return Setup(
        stage=previous.stage + 1 if previous else 0,
        cells_before=len(previous.fields + previous.auxiliary) if previous else 0,
        parameters=parameters,
        constants=parameters["params"],
        sampling=sampling,
        notes=tuple(_unused(problem, parameters, previous)),
        origin=geometry.origins[0],
        duration=geometry.ranges[0],
        points=geometry.points[0],
        steps=steps,
        grid=geometry.grid,
        user_grid=given.grid,
        fields=fields,
        backward_cells=len(shapes) - len(forward),
        auxiliary=auxiliary,
        noises=noises,
        randoms=randoms,
        boundaries=boundaries,
        boundval=by_cell_and_axis("boundval", problem.boundval, len(fields), space),
        start=start,
        deriv=_by_cell(problem, "deriv", [[*a, *w, "p"]] * len(a)),
        derivA=_by_cell(problem, "derivA", [[*a, "p"]] * len(a)),
        derivB=_by_cell(problem, "derivB", [[*a, "p"]] * len(a)),
        linear=_by_cell(problem, "linear", [["p"]] * len(a)),
        define=_by_cell(problem, "define", [[*a, *w, "p"]] * len(x)),
        firstfb=_by_cell(problem, "firstfb", [["p"]] * len(a)),
        boundfun=_optional(problem, "boundfun", ["a", "c", "d", "p"]),
        project=_optional(problem, "project", ["d", "a", "n", "c", "p"]),
        stop=_optional(problem, "stop", [*a, "p"]),
        restart=_by_cell(problem, "restart", [[*a, "p"]] * len(a)),
        reflect=_optional(problem, "reflect", [*a, "p"]),
        jumps=read_jumps(problem.jumps, a),
        stops_since=previous.stops_since if previous and keeps_stops else geometry.origins[0],
        keeps_stops=keeps_stops,
        observables=observables,
        outputs=outputs,
    )


def _scalars(problem: Problem, cells: int) -> dict[str, Any]:
    calculus = problem.calculus
    if calculus is not None:
        calculus = validation.choice("calculus", calculus, ("ito", "stratonovich"))
    if problem.file is not None and not isinstance(problem.file, str | os.PathLike):
        validation.refuse("file", problem.file, "a path")
    checked: dict[str, Any] = {
        "name": validation.text("name", "" if problem.name is None else problem.name),
        "seed": validation.count("seed", problem.seed, least=0, most=2**256),
        "calculus": calculus,
        "order": validation.number("order", problem.order, least=-1),
        "iterations": validation.count("iterations", problem.iterations, most=_MOST_ITERATIONS),
        "adapt": validation.threshold("adapt", problem.adapt),
        "iterfb": validation.count("iterfb", problem.iterfb, least=-(10**6), most=10**6),
        "thresholdw": validation.number("thresholdw", problem.thresholdw, least=0),
        "rawdata": validation.flag("rawdata", problem.rawdata),
        "relerr": validation.flag("relerr", problem.relerr),
        "tol": validation.number("tol", problem.tol, least=0),
        "mincount": validation.number("mincount", problem.mincount, least=0),
        "verbose": validation.count("verbose", problem.verbose, least=-1),
        "qc": validation.by_cell(
            "qc", problem.qc, cells, lambda v: all(map(validation.is_flat, v))
        ),
        "vc": validation.by_cell("vc", problem.vc, cells, _is_one_vector),
        "orderpol": validation.by_cell("orderpol", problem.orderpol, cells),
    }
    if checked["thresholdw"] >= 1:
        validation.refuse(
            "thresholdw", problem.thresholdw, "below 1: it is a share of the mean weight"
        )
    if checked["order"] > 64:
        validation.refuse("order", problem.order, "at most 64")
    if not checked["iterfb"]:
        validation.refuse("iterfb", 0, "a positive or negative number of iterations")
    return checked


def _is_one_vector(value: Any) -> bool:
    return validation.is_flat(value) or not isinstance(value, list)


def _constants(params: Any, space: int) -> dict[str, Any]:
    if not isinstance(params, Mapping):
        validation.refuse("params", params, "a dict of constants by name")
    coordinates = {prefix + name for name in "xyz"[:space] for prefix in ("", "k", "D")}
    for name in params:
        if not isinstance(name, str) or not name.isidentifier() or keyword.iskeyword(name):
            validation.refuse("A name in params", name, "one that can follow `p.`")
        if name in _RESERVED or name in coordinates or name.startswith("_"):
            raise InputError(f"params has {name!r}, but p.{name} is pyxspde's own: rename it.")
    return dict(params)


def _optional_cells(name: str, value: Any) -> tuple[tuple[int, ...], ...]:
    """Read the component counts of cells that may be absent, which a lone 0 stands for."""
    shapes = validation.cell_shapes(name, value, least=0)
    if shapes == ((0,),):
        return ()
    if not all(map(all, shapes)):
        validation.refuse(name, value, "0 for none, or counts above 0")
    return shapes


def _cells(shapes: Sequence[tuple[int, ...]], grids: tuple[Grid, ...]) -> tuple[Cell, ...]:
    """Put each cell on the lattice of the field cell with its number, or else of the first."""
    return tuple(Cell(shape, grids[n if n < len(grids) else 0]) for n, shape in enumerate(shapes))


def _randoms(
    problem: Problem,
    names: tuple[str, str, str, str],
    default: tuple[tuple[int, ...], ...],
    grids: tuple[Grid, ...],
) -> Randoms:
    kinds = [_optional_cells(name, getattr(problem, name)) for name in names[:3]]
    if all(getattr(problem, name) is None for name in names[:3]):
        kinds[0] = default
    if getattr(problem, names[3]) is not None and not kinds[1]:
        raise InputError(f"{names[3]} filters the {names[1]}, but there are none: set {names[1]}.")
    filters = _by_cell(problem, names[3], [["w", "p"]] * len(kinds[1]))
    gaussian, filtered, uniform = (_cells(shapes, grids) for shapes in kinds)
    return Randoms(gaussian, filtered, uniform, filters)


def _names(letter: str, count: int) -> list[str]:
    return [letter] if count == 1 else [f"{letter}{n}" for n in range(count)]


def _as_given(cells: Sequence[Cell]) -> Any:
    shapes = [cell.components if len(cell.components) > 1 else cell.rows for cell in cells]
    return shapes if len(shapes) > 1 else shapes[0] if shapes else 0


def _by_cell(
    problem: Problem, name: str, arguments: list[list[str]]
) -> tuple[Callback | None, ...]:
    value = getattr(problem, name)
    if name == "define" and (value is None) != (not arguments):
        raise InputError("define computes the auxfields: give both, or neither.")
    return tuple(
        None
        if f is None
        else Callback(name if callable(value) else f"{name}[{n}]", f, arguments[n])
        for n, f in enumerate(validation.by_cell(name, value, len(arguments)))
    )


def _optional(problem: Problem, name: str, arguments: list[str]) -> Callback | None:
    function = getattr(problem, name)
    return None if function is None else Callback(name, function, arguments)


def _unused(problem: Problem, parameters: Mapping[str, Any], previous: Setup | None) -> list[str]:
    """Return a note for each setting that xSPDE's rules leave without effect."""
    notes = []
    if parameters["order"] > 0 and not parameters["checks"]:
        notes.append("order has no effect: extrapolation needs checks.")
    if not previous and problem.transfer is not None and problem.initial is None:
        notes.append("transfer has no effect in the first stage, which starts from initial.")
    if previous:
        own = _sampling(problem)
        differs = {
            "ensembles": problem.ensembles is not None
            and _ensembles(problem) != parameters["ensembles"],
            "checks": parameters["checks"] and not own.checks,
            "sampling": own.kind not in ("random", parameters["sampling"]),
        }
        stage = previous.stage + 1
        notes += [
            f"Stage {stage} takes {name} from the first stage, so its own has no effect."
            for name in differs
            if differs[name]
        ]
        is_own = (
            problem.initial is not None and problem.initial is not previous.parameters["initial"]
        )
        # A toolbox gives every stage an initial, and some a transfer, whether or not the user has.
        is_own &= not getattr(problem.initial, "is_default", False)
        if is_own and getattr(problem.transfer, "is_default", problem.transfer is None):
            notes.append(
                f"Stage {stage} goes on from the stage before, so its initial has no effect. "
                "Use transfer to change the fields between stages."
            )
    return notes
