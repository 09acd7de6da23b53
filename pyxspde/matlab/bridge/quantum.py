"""From the structs of a script that sets ``quantum`` to the problems of ``pyxspde.quantum``."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyxspde.errors import InputError
from pyxspde.matlab.bridge import quantum_callbacks as script
from pyxspde.matlab.bridge.callbacks import Adapter
from pyxspde.matlab.bridge.names import QUANTUM
from pyxspde.matlab.bridge.parameters import keywords
from pyxspde.matlab.bridge.plain import as_list, is_empty, numbered
from pyxspde.matlab.bridge.quantum_callbacks import NeedsRunError, QuantumStage
from pyxspde.matlab.bridge.quantum_equations import with_own_equation
from pyxspde.matlab.bridge.quantum_operators import has_operator_functions, levels_of, setting
from pyxspde.matlab.bridge.time_formulas import as_function
from pyxspde.matlab.bridge.versions import Version, modernised
from pyxspde.matlab.runtime.calling import argument
from pyxspde.matlab.runtime.registry import FUNCTIONS
from pyxspde.matlab.runtime.system_io import note
from pyxspde.matlab.runtime.values import Cell, MatlabError, Struct, concrete, numbers, whole
from pyxspde.problem.context import Context, Scope
from pyxspde.problem.problem import Problem
from pyxspde.problem.resolve import resolve
from pyxspde.quantum import master, trajectories
from pyxspde.quantum.problems import ScriptModes
from pyxspde.quantum.reading import OfContext, checked_rate, checked_theta
from pyxspde.quantum.system import require_room

# These follow from the operators, or are put in afterwards.
_REPLACED = ("fields", "noises", "unoises", "deriv", "dimensions")
# The parameters that hold matrices made from the script's constants.
_FROM_CONSTANTS = (
    *("fields", "noises", "unoises", "initial", "transfer", "deriv", "derivA", "derivB"),
    *("jumps", "calculus", "observe"),
)
# A rate that depends on time is looked at this often, to see whether its channel is used.
_SAMPLED_TIMES = 200


def quantum_problem(
    given: Mapping[str, Any], first: Mapping[str, Any], version: Version, earlier: Sequence[Problem]
) -> Problem:
    stage = _stage(given, version)
    arguments = _arguments(stage, first, earlier)
    return with_own_equation((master if stage.is_mixed else trajectories)(**arguments), stage)


def quantum_arguments(
    stages: Sequence[Mapping[str, Any]], version: Version
) -> list[dict[str, Any]]:
    """Return the keywords of ``master`` or ``trajectories`` for each stage."""
    found: list[dict[str, Any]] = []
    for given in stages:
        found.append(_arguments(_stage(given, version), stages[0], list(map(_timing, found))))
    return found


def refreshed(problem: Problem, source: tuple, earlier: Sequence[Problem]) -> Problem:
    """Return a problem whose operators are those of its present constants and range."""
    (stage, before, first), now = source, problem.params or {}
    is_as_long = not stage.read or as_list(argument(problem.ranges)) == [stage.read["ranges"]]
    if is_as_long and before.keys() == now.keys() and all(before[k] is now[k] for k in now):
        return problem
    now = {**now, "ranges": problem.ranges}
    given = {**stage.given, **{name: argument(value) for name, value in now.items()}}
    fresh = quantum_problem(given, first, stage.version, earlier)
    names = [*_FROM_CONSTANTS, *["method"] * bool(fresh.unoises)]
    return problem.replace(**{name: getattr(fresh, name) for name in names})


def _stage(given: Mapping[str, Any], version: Version) -> QuantumStage:
    p = Struct(**given)
    kind, has_jumps = whole(given["quantum"]), whole(setting(p, "jump", 0))
    if kind not in (1, 2):
        raise MatlabError(f"quantum is 1 for wave functions or 2 for a density matrix, not {kind}.")
    if kind == 2 and has_jumps:
        raise MatlabError("jump needs wave functions: set quantum = 1, or remove it.")
    if as_list(given.get("phase")) not in ([], [0]):
        raise MatlabError("a stage may set quantum or phase, but not both.")
    if as_list(given.get("dimensions")) not in ([], [0], [1]):
        raise MatlabError("the quantum toolbox has no space axis: remove dimensions.")
    levels, has_functions = levels_of(p), has_operator_functions(p)
    require_room(int(np.prod(levels, dtype=object)), kind == 2)
    filled: dict[str, Any] = {
        "modes": len(levels),
        "sparse": int(not has_functions),
        "jump": has_jumps,
    }
    if as_list(given.get("dimensions")) == [0]:  # No time evolution, as with phase.
        filled |= {"points": 1, "checks": 0}
    filled["nmax"] = np.array(levels, float) if len(levels) > 1 else levels[0]
    for name in {"gamma", "L", "theta"} & given.keys():
        filled[name] = given[name] if isinstance(given[name], Cell) else Cell([given[name]])
    return QuantumStage({**given, **filled}, version, tuple(levels), kind == 2, has_functions, {})


def _arguments(
    stage: QuantumStage, first: Mapping[str, Any], earlier: Sequence[Problem]
) -> dict[str, Any]:
    given, notes = stage.given, list[str]()
    fields = modernised(given, first, stage.version, FUNCTIONS.__getitem__, notes)
    own: dict[str, Any] = {
        "initial": script.first_state,
        "transfer": script.next_state,
        "observe": script.observed,
    }

    def wrap(role: str, function: Any, place: int) -> Any:
        if not callable(function):
            raise MatlabError(f"{role} must be a function handle.")
        if role == "expect":
            return script.operator_of(stage, f"expect{{{place + 1}}}", function)
        if role in own:
            return partial(own[role], stage, function)
        return Adapter(role, function, place, stage.version, given).as_function()

    kept = {k: v for k, v in fields.items() if k not in (*_REPLACED, "quantum", "jump")}
    arguments = keywords(kept, wrap, notes)
    constants = arguments["params"] | {name: given[name] for name in QUANTUM if name in given}
    for name in {"expect", "observe"} & arguments.keys():
        value = arguments[name]
        if not isinstance(value, dict):
            arguments[name] = dict(enumerate(value)) if type(value) is list else {0: value}
    if arguments.keys().isdisjoint({"expect", "observe"}):
        arguments["observe"] = lambda state, _p: state
    if stage.is_mixed and "ensembles" in arguments:
        arguments["ensembles"] = [1, *np.ravel(arguments["ensembles"])[1:].tolist()]
    paths = as_list(first.get("ensembles", 1))[int(stage.is_mixed) :]
    arguments.setdefault("method", "MP" if any(count > 1 for count in paths) else "RK4")
    arguments.setdefault("steps", 1)
    arguments["params"] = constants
    arguments |= _channels(stage, partial(_moments, [*earlier, _timing(arguments)]))
    if not is_empty(given.get("H")):
        arguments["H"] = script.operator_of(stage, "H", given["H"])
    noises = sum(1 if theta else 2 for theta in arguments.get("theta", ()))
    arguments.setdefault(
        "inrandoms", max(noises, 1, *as_list(numbered(given.get("noises")).get(0)))
    )
    names = tuple(f"mode {n}" for n in range(len(stage.levels), 0, -1))
    arguments["dims"] = ScriptModes(stage.levels[::-1], names, (stage, constants, first))
    for message in notes:
        note(message)
    return arguments


def _timing(arguments: Mapping[str, Any]) -> Problem:
    """Return a problem with a stage's times and constants, but no equation."""
    names = ("ranges", "origins", "points", "steps", "ensembles", "params")
    return Problem(**{name: arguments[name] for name in names if name in arguments})


def _moments(problems: Sequence[Problem]) -> list[Context]:
    setup = resolve(problems)[-1]
    p = Context(Scope(setup, setup.dt / setup.steps), setup.origin, 1)
    return [p.at(t) for t in np.linspace(setup.origin, setup.end, _SAMPLED_TIMES).tolist()]


def _channels(stage: QuantumStage, moments: Callable[[], list[Context]]) -> dict[str, Any]:
    """Return ``L``, ``gamma`` and ``theta``, with an entry for each rate that is not zero."""
    rates, operators, phases = (numbered(stage.given.get(n)) for n in ("gamma", "L", "theta"))
    found: dict[str, Any] = {"L": [], "gamma": [], "theta": []}
    for kind in sorted(rates.keys() ^ operators.keys()):
        note(f"Channel {kind + 1} has no effect, as in xSPDE: it needs both gamma and L.")
    for kind in sorted(rates.keys() & operators.keys()):
        name, function = f"gamma{{{kind + 1}}}", rates[kind]
        read = partial(script.call_with, stage, function, ())
        formulas = None
        try:
            tables = {"": concrete(read(stage.before_run()) if callable(function) else function)}
        except NeedsRunError:
            formulas = script.rates_of_time(stage, function)
            tables = {f" at t = {p.t:g}": concrete(read(p)) for p in moments()}
        shape, is_constant = next(iter(tables.values())).shape, "" in tables
        for column, row in np.ndindex(shape[::-1]):
            values = [checked_rate(name, own[row, column], when) for when, own in tables.items()]
            rate = values[0] if is_constant else OfContext(partial(_entry, read, row, column))
            rate = rate if formulas is None else as_function(formulas[row, column])
            if rate == 0:
                continue
            modes = row + column + 1 if 1 in shape else np.array([row + 1.0, column + 1.0])
            operator = None
            # A rate that was zero at every sample may yet be a short pulse, if its L exists.
            with contextlib.suppress(*() if any(values) else (InputError, LookupError)):
                operator = script.operator_of(stage, f"L{{{kind + 1}}}", operators[kind], modes)
            if any(values) or sp.issparse(operator) or type(operator) is list:
                found["L"].append(operator)
                found["gamma"].append(rate)
                found["theta"].append(_theta(phases.get(kind, 0), kind, row, column, shape))
    if stage.is_mixed or stage.given["jump"]:
        del found["theta"]
    return found


def _entry(read: Callable[[Any], Any], row: int, column: int, p: Any) -> Any:
    return numbers(read(p))[row, column]


def _theta(given: Any, kind: int, row: int, column: int, shape: tuple[int, ...]) -> complex:
    table = concrete(given)
    if 1 in shape:
        table, row, column = table.reshape((1, -1), order="F"), 0, row + column
    is_given = row < table.shape[0] and column < table.shape[1]
    return checked_theta(f"theta{{{kind + 1}}}", table[row, column] if is_given else 0)
