"""Running real first, and complex only if a root, logarithm or power meets a negative value.

Compiled code must know beforehand whether a field is complex, which costs 2 to 3 times as much.
So the first run keeps these functions real, and makes a callback's result NaN wherever an argument
was outside the real domain. That run stops at its first NaN, before any number is given out, and
the problem is run again as written, with the same noise.
"""

import functools
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from pyxspde.calls import Call, Perform
from pyxspde.errors import InputError
from pyxspde.matlab.bridge.names import PARAMETERS
from pyxspde.matlab.runtime.operators import DOMAIN_WATCH
from pyxspde.matlab.runtime.values import padded
from pyxspde.problem import shapes
from pyxspde.problem.introspection import References
from pyxspde.problem.problem import Problem
from pyxspde.results.result import Result, load

_ROLES = ("initial", "transfer", "deriv", "derivA", "derivB", "define")
_BRANCHED = {"sqrt", "log", "log2", "log10", "log1p", "power", "mpower"}
_BRANCHED |= {"asin", "acos", "acosh", "atanh", "asech", "acoth", "asind", "acosd"}


def real_first(perform: Perform, call: Call) -> Result:
    """Run a call, with real fields for as long as that gives MATLAB's answer."""
    if not _may_gain(call):
        return perform(call)
    options = attrs.evolve(call.options, stops_at_failure=True)
    real = attrs.evolve(call, problems=list(map(_kept_real, call.problems)), options=options)
    try:
        return perform(real)
    except FloatingPointError:
        _discard_checkpoint(call.file)
        call = attrs.evolve(call, options=attrs.evolve(call.options, resume=False))
    except InputError as refusal:
        # The file to resume may hold the second run. If neither fits, the nearer says why.
        try:
            return perform(call)
        except InputError as other:
            errors = [other, *[refusal] * call.options.resume]
            raise min(errors, key=lambda error: len(str(error))) from None
    return perform(call)


def _may_gain(call: Call) -> bool:
    """Tell whether a script's functions have a branch cut, and a NaN in a field would be seen."""
    if call.options.backend == "numpy" and not call.options.resume:
        return False
    blank = Problem()
    for problem in call.problems:
        newer = vars(problem).keys() - {*PARAMETERS, "params"}
        if any(getattr(problem, name) is not getattr(blank, name) for name in newer):
            return False
        if problem.thresholdw or problem.fieldsb or not isinstance(problem.method, str | None):
            return False
    functions = [getattr(problem, role) for problem in call.problems for role in _ROLES]
    constants = [p.params for p in call.problems if isinstance(p.params, Mapping)]
    names = References([functions, constants], {}).names
    # A second run would find the global and persistent variables, "shared", changed.
    return "ml" in names and "shared" not in names and not names.isdisjoint(_BRANCHED)


def _kept_real(problem: Problem) -> Problem:
    def each(role: str, given: Any, place: int = 0) -> Any:
        if isinstance(given, Mapping):
            return {n: each(role, item, n) for n, item in given.items()}
        if isinstance(given, list | tuple):
            return [each(role, item, n) for n, item in enumerate(given)]
        return _watching(given, role, place) if callable(given) else given

    return problem.replace(**{role: each(role, getattr(problem, role)) for role in _ROLES})


def _watching(function: Callable[..., Any], role: str, place: int) -> Callable[..., Any]:
    @functools.wraps(function)
    def watching(*arguments: Any) -> Any:
        return _call_watched(function, role, place, arguments)

    return watching


def _call_watched(function: Callable[..., Any], role: str, place: int, arguments: Any) -> Any:
    """Call a function, and mark its result: ``max`` or a comparison would hide a NaN inside it."""
    p = arguments[-1]
    setup = p._scope.setup
    spec = (setup.auxiliary if role == "define" else setup.fields)[place].spec
    axes = (*spec.sites, p._paths)
    faults: list[Any] = []

    def takes(is_outside: Any) -> bool:
        shape = getattr(is_outside, "shape", ())
        shape = padded(shape, len(axes) + 1) if axes[-1] == 1 and shape else shape
        last = shape[len(shape) - len(axes) :]
        if len(shape) < len(axes) or any(n not in (1, m) for n, m in zip(last, axes, strict=True)):
            return False
        rows = is_outside.reshape((-1, *last))
        faults.extend(rows[row] for row in range(rows.shape[0]))
        return True

    token = DOMAIN_WATCH.set(takes)
    try:
        value = function(*arguments)
    finally:
        DOMAIN_WATCH.reset(token)
    if not faults:
        return value
    is_fault = functools.reduce(np.logical_or, faults)
    if role == "derivB":
        return _marked(value, is_fault)
    is_start = role in ("initial", "transfer")
    callback = getattr(setup, "start" if is_start else role)[place]
    field = shapes.as_field(callback, value, spec, p._paths, repeat_rows=is_start)
    return np.where(is_fault, np.nan, field)


def _marked(value: Any, is_fault: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_marked(item, is_fault) for item in value]
    return np.where(is_fault, np.nan, value)


def _discard_checkpoint(file: Any) -> None:
    """Remove what the real run has saved, or the next would set it aside as work to keep."""
    from pyxspde.engine.averaging.raw_paths import raw_directory

    try:
        is_partial = file is not None and Path(file).exists() and load(file).partial
    except InputError:
        return
    if is_partial:
        Path(file).unlink()
        shutil.rmtree(raw_directory(Path(file)), ignore_errors=True)
