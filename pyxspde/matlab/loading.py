"""Running a script: its port is compiled with the script's own file names and line numbers."""

import ast
import functools
import os
import sys
import types
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pyxspde.errors import PyxspdeWarning
from pyxspde.matlab import differences
from pyxspde.matlab.translate.module import Translation, deep_stack, translate_script


def load_script(
    path: Path, settings: Mapping[str, Any] | None = None, version: Any = None
) -> types.ModuleType:
    """Return a script's port as a module that defines ``problem`` or ``main``."""
    translation = translate_script(path, version, settings)
    advice = " --xspde-version chooses another." * (version is None)
    print(f"{translation.assumption}{advice}", file=sys.stderr)
    for note in translation.notes:
        warnings.warn(note, PyxspdeWarning, stacklevel=2)
    module = types.ModuleType("xspde_script")
    module.__file__ = os.path.abspath(path)
    with deep_stack(path):
        for statement in ast.parse(translation.source).body:
            exec(_compiled(statement, translation), vars(module))
    review = functools.partial(differences.report, translation.library_names, set())
    vars(module)["__review__"] = review
    return module


def _compiled(statement: ast.stmt, translation: Translation) -> types.CodeType:
    file = translation.origins[statement.lineno - 1][0]
    for node in ast.walk(statement):
        if hasattr(node, "lineno"):
            line = max(translation.origins[node.lineno - 1][1], 1)
            vars(node).update(lineno=line, end_lineno=line, col_offset=0, end_col_offset=0)
    return compile(ast.Module([statement], []), os.path.abspath(file), "exec")
