"""A script's labels and graphics parameters. They change no number, so none may stop a run."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyxspde.errors import InputError
from pyxspde.matlab.bridge.plain import Unevaluated, as_list, is_empty, items_of, numbered, plain
from pyxspde.matlab.runtime.values import Cell

_FOR_STAGE = ("xlabels", "klabels", "graphs", "numberaxis", "savegraph", "savefig")


def label(value: Any) -> Any:
    """Return what MATLAB's ``title`` would show: a cell is lines of text, and numbers are text."""
    if isinstance(value, Cell):
        lines = [line for line in map(label, value) if line is not None]
        if any(isinstance(line, Unevaluated) for line in lines):
            return lines[0]
        return "\n".join(lines) or None
    value = plain(value)
    if isinstance(value, list | int | float):
        return " ".join(map(str, np.ravel(value)))
    return value if isinstance(value, str | Unevaluated) else None


def graphics_keyword(
    name: str, value: Any, wrap: Callable[[str, Any, int], Any], notes: list[str]
) -> Any:
    """Return a graphics parameter as a Problem takes it, less what could not be drawn."""

    def is_usable(item: Any) -> bool:
        from pyxspde.results.graphics.settings import output_settings, stage_settings

        try:
            if name in _FOR_STAGE:
                stage_settings({name: item})
            else:
                output_settings({name: {0: item}}, 0)
        except InputError as error:
            notes.append(f"{str(error).removesuffix('.')}, so it is left out of the plots.")
            return False
        return True

    def checked(given: Any, place: int = 0) -> Any:
        item = _item(name, given, lambda f: wrap(name, f, place) if _is_function(f) else f)
        return item if item is None or _is_unevaluated(item) or is_usable(item) else None

    is_by_output = isinstance(value, Cell) or name in ("xfunctions", "gfunction", "parametric")
    if isinstance(value, np.ndarray) and value.size > 1 and name not in ("limits", "logs"):
        value, is_by_output = (value if name == "parametric" else Cell(value.ravel())), True
    if name in _FOR_STAGE or not is_by_output:
        return checked(value)
    items = {n: checked(item, n) for n, item in numbered(value).items()}
    return {n: item for n, item in items.items() if item is not None} or None


def _item(name: str, value: Any, wrap: Callable[[Any], Any]) -> Any:
    match name:
        case "xlabels" | "klabels" | "glabels" | "legends":
            return list(map(label, value)) if isinstance(value, Cell) else label(value)
        case "headers" if isinstance(plain(value), int):  # A switch, up to version 2.
            return None if plain(value) else ""
        case "headers":
            return label(value)
        case "gfunction":
            return wrap(value)
        case "xfunctions":
            return [None if is_empty(f) else wrap(f) for f in items_of(value)]
        case "graphs" if all(isinstance(n, int | Unevaluated) for n in as_list(value)):
            chosen = as_list(value)
            return [n - 1 for n in (range(1, chosen[0] + 1) if len(chosen) == 1 else chosen)]
        case "parametric" if all(isinstance(n, int | Unevaluated) for n in as_list(value)):
            return [k - 1 for k in as_list(value)] if as_list(value)[0] else None
    return plain(value)


def _is_function(value: Any) -> bool:
    return callable(value) or isinstance(value, Unevaluated)


def _is_unevaluated(item: Any) -> bool:
    return isinstance(item, Unevaluated) or (
        isinstance(item, list) and any(map(_is_unevaluated, item))
    )
