"""xSPDE's graphics parameters, checked and split by output."""

import math
import numbers
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from pyxspde.errors import InputError, PyxspdeWarning

_IMAGE_TYPES = ("surface", "grey", "contour", "colour")


def warn(parameter: str, problem: str) -> None:
    """Say that a graphics parameter cannot be honoured."""
    warnings.warn(f"{parameter} {problem}.", PyxspdeWarning, stacklevel=2)


def is_list(value: Any) -> bool:
    """Whether `value` holds entries in order."""
    return isinstance(value, list | tuple | range) or (
        isinstance(value, np.ndarray) and value.ndim > 0
    )


def _is_empty(value: Any) -> bool:
    return value is None or (is_list(value) and len(value) == 0)


def _depth(value: Any) -> int:
    return 1 + max(map(_depth, value), default=0) if is_list(value) else 0


def _number(value: Any, least: float = -math.inf) -> float:
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    if not isinstance(value, numbers.Real) or not math.isfinite(value) or float(value) < least:
        raise ValueError("a finite number" + (f" of at least {least}" if least > -math.inf else ""))
    return float(value)


def _size(value: Any) -> float:
    if not 0 < _number(value) <= 200:
        raise ValueError("a size in points, above 0 and at most 200")
    return _number(value)


def _whole(value: Any, most: float = math.inf) -> int:
    number = _number(value, 0)
    if number != int(number) or number > most:
        raise ValueError("a whole number" + (f" from 0 to {most}" if most < math.inf else ""))
    return int(number)


def _text(value: Any) -> str:
    if not isinstance(value, str):
        raise ValueError("text")
    return value


def _function(value: Any) -> Any:
    # Text stands for a function in a result that was loaded from a file.
    if not callable(value) and not isinstance(value, str):
        raise ValueError("a function")
    return value


def _image_type(value: Any) -> str:
    names = {"gray": "grey", "color": "colour"} | {name: name for name in _IMAGE_TYPES}
    if isinstance(value, str) and value.lower() in names:
        return names[value.lower()]
    if isinstance(value, str) or _number(value) not in (1, 2, 3, 4):
        raise ValueError(f"1 to 4, or one of {', '.join(_IMAGE_TYPES)}")
    return _IMAGE_TYPES[_whole(value) - 1]


def _each(convert: Callable[[Any], Any]) -> Callable[[Any], tuple[Any, ...]]:
    def converted(value: Any) -> tuple[Any, ...]:
        entries = value if is_list(value) else [value]
        return tuple(None if _is_empty(entry) else convert(entry) for entry in entries)

    return converted


def _interval(value: Any) -> tuple[float, float] | None:
    if _depth(value) != 1 or len(value) != 2:
        raise ValueError("a pair [lower, upper] or None for each axis")
    lower, upper = map(_number, value)
    return None if lower == upper else (lower, upper)


def _limits(value: Any) -> tuple[Any, ...]:
    is_one_pair = _depth(value) == 1 and not any(map(_is_empty, value))
    return _each(_interval)([value] if is_one_pair else value)


def _parametric(value: Any) -> tuple[int, int]:
    entries = _each(_whole)(value)
    if len(entries) > 2 or None in entries:
        raise ValueError("[output, axis], both counted from 0")
    return entries[0], entries[1] if len(entries) == 2 else 0


def _setting(default: Any, check: Callable[[Any], Any], depth: int = 0, shared: bool = True) -> Any:
    """Declare a setting whose item nests `depth` lists. A `shared` lone item serves all outputs."""
    return attrs.field(default=default, metadata={"check": check, "depth": depth, "shared": shared})


@attrs.frozen(kw_only=True)
class GraphSettings:
    """The graphics parameters of one output.

    Attributes:
        shared: Those given once for all outputs, which pass over an output that they do not suit.
    """

    shared: frozenset[str] = frozenset()
    headers: str | None = _setting(None, _text)
    glabels: tuple[str | None, ...] = _setting((), _each(_text), 1, shared=False)
    legends: tuple[str | None, ...] = _setting((), _each(_text), 1, shared=False)
    limits: tuple[tuple[float, float] | None, ...] = _setting((), _limits, 2, shared=False)
    logs: tuple[int | None, ...] = _setting((), _each(lambda v: _whole(v, 1)), 1, shared=False)
    parametric: tuple[int, int] | None = _setting(None, _parametric, 1, shared=False)
    xfunctions: tuple[Any, ...] = _setting((), _each(_function), 1, shared=False)
    gfunction: Any = _setting(None, _function, shared=False)  # noqa: RUF009
    linestyle: tuple[str | None, ...] = _setting((), _each(_text), 1)
    linewidth: float | None = _setting(None, _size)
    font: float | None = _setting(None, _size)
    minbar: float = _setting(0.01, lambda v: _number(v, 0))
    esample: float = _setting(1.0, _number)
    diffplot: int = _setting(0, lambda v: _whole(v, 2))
    chisqplot: int = _setting(0, _whole)
    gsqplot: int = _setting(0, _whole)
    scale: float = _setting(0.0, lambda v: _number(v, 0))
    images: int | None = _setting(None, _whole)
    imagetype: str = _setting("colour", _image_type)
    transverse: int | None = _setting(None, _whole)
    pdimension: int = _setting(3, _whole)


@attrs.frozen(kw_only=True)
class StageSettings:
    """The graphics parameters that all outputs of a stage share."""

    xlabels: tuple[str | None, ...] = _setting((), _each(_text))
    klabels: tuple[str | None, ...] = _setting((), _each(_text))
    graphs: tuple[int, ...] | None = _setting(None, _each(_whole))
    numberaxis: int = _setting(0, _whole)
    savefig: int = _setting(0, _whole)
    savegraph: int = _setting(0, _whole)


PER_OUTPUT = {field.name: field for field in attrs.fields(GraphSettings) if field.metadata}
NAMES = (*PER_OUTPUT, *attrs.fields_dict(StageSettings))


def stage_settings(parameters: Mapping[str, Any]) -> StageSettings:
    """Check the settings of a whole stage."""
    given = {
        field.name: _checked(field, value)
        for field in attrs.fields(StageSettings)
        if not _is_empty(value := parameters.get(field.name))
    }
    return StageSettings(**given)


def output_settings(parameters: Mapping[str, Any], index: int) -> GraphSettings:
    """Check the settings of the stage's output `index`."""
    given, shared = {}, set()
    for field in PER_OUTPUT.values():
        value = parameters.get(field.name)
        is_shared = field.metadata["shared"] and is_one_item(field.name, value)
        item = value if is_shared else by_output(field.name, value).get(index)
        if not _is_empty(item):
            given[field.name] = _checked(field, item)
            if is_shared:
                shared.add(field.name)
    return GraphSettings(**given, shared=frozenset(shared))


def is_one_item(name: str, value: Any) -> bool:
    """Whether `value` is one output's setting, rather than a list or dict of them."""
    depth = PER_OUTPUT[name].metadata["depth"]
    if name == "parametric" and is_list(value) and any(map(_is_empty, value)):
        return False
    return not isinstance(value, Mapping) and _depth(value) <= depth


def by_output(name: str, value: Any) -> dict[int, Any]:
    """Return the items of a per-output parameter by output index. A lone item is output 0's."""
    if isinstance(value, Mapping):
        if not all(isinstance(key, int | np.integer) and key >= 0 for key in value):
            raise InputError(f"The keys of {name} must be output numbers from 0, not {[*value]}.")
        items = dict(value)
    else:
        items = dict(enumerate([value] if is_one_item(name, value) else value))
    return {index: item for index, item in items.items() if not _is_empty(item)}


def _checked(field: attrs.Attribute, value: Any) -> Any:
    try:
        return field.metadata["check"](value)
    except (ValueError, OverflowError) as expected:
        raise InputError(f"{field.name} got {value!r}, but needs {expected}.") from None
