"""Running a script: its port is compiled with the script's own file names and line numbers."""

import ast
import functools
import inspect
import os
import re
import sys
import types
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from pyxspde.errors import InputError, PyxspdeWarning
from pyxspde.matlab import differences
from pyxspde.matlab.bridge.faults import PYTHON_ERRORS, cause_of
from pyxspde.matlab.bridge.problems import numbered_from_one
from pyxspde.matlab.runtime.values import MatlabError
from pyxspde.matlab.translate.module import Translation, deep_stack, translate_script
from pyxspde.problem.problem import Problem

# What these return is not fixed by a script's text.
_OUTSIDE_VALUES = (
    *("load", "readmatrix", "csvread", "dlmread", "isfile", "exist"),
    *("rand", "randn", "randi", "randperm", "clock", "now", "date", "datetime", "cputime"),
)


def load_script(
    path: Path, settings: Mapping[str, Any] | None = None, version: Any = None
) -> types.ModuleType:
    """Return a script's port as a module that defines ``problem`` or ``main``."""
    translation = translate_script(path, version, settings)
    if translation.is_in_toolbox_terms:  # Those number modes from 0, and a script from 1.
        translation = translate_script(path, version, settings, with_structs=True)
    is_advised = version is not None or "--xspde-version" in translation.assumption
    advice = "" if is_advised else " --xspde-version chooses another."
    print(f"{translation.assumption}{advice}", file=sys.stderr)
    for note in translation.notes:
        warnings.warn(note, PyxspdeWarning, stacklevel=2)
    module = _module(path, translation)
    vars(module)["__with_structs__"] = lambda: _module(
        path, translate_script(path, version, settings, with_structs=True)
    )
    vars(module)["__self_contained__"] = _is_self_contained(module, path, translation)
    return module


def _is_self_contained(module: types.ModuleType, path: Path, translation: Translation) -> bool:
    """Say whether a script's text and the fields of its struct decide its functions."""
    entries = (vars(module)[name] for name in {"problem", "main"} & vars(module).keys())
    arguments = {name for entry in entries for name in inspect.signature(entry).parameters}
    return (
        arguments <= translation.field_lines.keys()
        and {file for file, _ in translation.origins} == {path}
        and translation.library_names.isdisjoint(_OUTSIDE_VALUES)
    )


def _module(path: Path, translation: Translation) -> types.ModuleType:
    module = types.ModuleType("xspde_script")
    module.__file__ = os.path.abspath(path)
    with deep_stack(path):
        for statement in ast.parse(translation.source).body:
            exec(_compiled(statement, translation), vars(module))
    for name in {"problem", "main"} & vars(module).keys():
        vars(module)[name] = _as_script(vars(module)[name], is_spec=name == "problem")
    vars(module)["__review__"] = functools.partial(_review, translation, set())
    return module


def _as_script(entry: Callable[..., Any], *, is_spec: bool) -> Callable[..., Any]:
    """Return a port's function with the errors, and the numbers of outputs, of a script."""

    @functools.wraps(entry)
    def run(*arguments: Any, **options: Any) -> Any:
        try:
            made = entry(*arguments, **options)
        except PYTHON_ERRORS as error:
            if isinstance(error, InputError):
                raise
            raise MatlabError(cause_of(error)).with_traceback(error.__traceback__) from error
        if not is_spec:
            return made
        return list(map(numbered_from_one, made)) if type(made) is list else numbered_from_one(made)

    return run


def _review(translation: Translation, said: set[str], problems: list[Problem]) -> None:
    """Warn of differences from xSPDE, and give a fault in a parameter the line that sets it."""
    try:
        differences.report(
            translation.library_names, translation.version.has_old_names, said, problems
        )
    except InputError as error:
        places = filter(None, map(translation.field_lines.get, re.findall(r"\w+", str(error))))
        if ", line " in str(error) or (place := next(places, None)) is None:
            raise
        raise InputError(f"{place}: {error}") from None


def _compiled(statement: ast.stmt, translation: Translation) -> types.CodeType:
    file = translation.origins[statement.lineno - 1][0]
    for node in ast.walk(statement):
        if hasattr(node, "lineno"):
            line = max(translation.origins[node.lineno - 1][1], 1)
            vars(node).update(lineno=line, end_lineno=line, col_offset=0, end_col_offset=0)
    return compile(ast.Module([statement], []), os.path.abspath(file), "exec")
