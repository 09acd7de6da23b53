"""From the fields of an xSPDE 4.21 struct to the keywords of a Problem.

Cells become lists and indices count from 0. xSPDE ignores entries that nothing uses, where a
Problem refuses them, so those are dropped here.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pyxspde.matlab.bridge.graphics import graphics_keyword, label
from pyxspde.matlab.bridge.names import (
    BY_CELL,
    BY_OUTPUT,
    COMPUTED,
    COUNTS,
    GRAPHICS,
    INTERNALS,
    NO_EFFECT,
    NOISES,
    PARAMETERS,
    TOOLBOXES,
    VECTORS,
)
from pyxspde.matlab.bridge.plain import (
    Unevaluated,
    as_list,
    is_empty,
    items_of,
    listed,
    numbered,
    plain,
)
from pyxspde.matlab.runtime.calling import declared_count
from pyxspde.matlab.runtime.values import Cell, MatlabError, shape_of

NO_DIMENSIONS = "dimensions = 0 belongs to xSPDE's toolboxes, so it needs phase or quantum."

Wrap = Callable[[str, Any, int], Any]


def refusal(name: str, value: Any = 1) -> str | None:
    """Return why a field cannot be honoured, if it cannot."""
    is_on = not (isinstance(value, int | float) and value == 0)
    if name == "jump" and is_on:
        return "jump belongs to xSPDE's quantum toolbox, so it needs quantum = 1."
    if name in INTERNALS and callable(value):
        return f"{name} replaces a part of xSPDE's engine, which is not supported. Remove it."
    return None


def keywords(
    fields: Mapping[str, Any], wrap: Wrap, notes: list[str], *, keeps_columns: bool = False
) -> dict[str, Any]:
    """Convert one stage. ``wrap(name, function, place)`` prepares each callback.

    A size [n, 1] is a matrix beside a matrix field or with ``keeps_columns``, and else a vector.
    """
    given = {name: value for name, value in fields.items() if name not in NO_EFFECT}
    _give_backward_cells_noise(given)
    converter = _Converter(given, wrap, notes, keeps_columns)
    result: dict[str, Any] = {}
    for name, value in given.items():
        if reason := refusal(name, value):
            raise MatlabError(reason)
        if name in PARAMETERS:
            converted = None if is_empty(value) else converter.convert(name, value)
            if converted is not None:
                result[name] = converted
        elif name not in (*COMPUTED, *TOOLBOXES, *converter.coordinates):
            result.setdefault("params", {})[name] = value
    return result


def takes_backward_noise(counts: list[int], forward: int, backward: int) -> bool:
    """Tell whether a ``deriv`` that declares so many arguments has a noise for every cell."""
    return max(counts, default=0) > 2 * (forward + backward)


def _give_backward_cells_noise(given: dict[str, Any]) -> None:
    """By default xSPDE has a noise for each backward cell too, and a Problem has not."""
    forward, backward = items_of(given.get("fields", 1)), numbered(given.get("fieldsb"))
    counts = [
        f.declared_count if isinstance(f, Unevaluated) else declared_count(f)
        for f in items_of(given.get("deriv"))
    ]
    is_unset = backward and given.keys().isdisjoint(NOISES)
    if is_unset and takes_backward_noise(counts, len(forward), len(backward)):
        given["noises"] = Cell([*forward, *backward.values()])


class _Converter:
    def __init__(
        self, given: Mapping[str, Any], wrap: Wrap, notes: list[str], keeps_columns: bool
    ) -> None:
        self.given = given
        self.wrap = wrap
        self.notes = notes
        self.dimensions = plain(given.get("dimensions", 1))
        if self.dimensions == 0:
            raise MatlabError(NO_DIMENSIONS)
        if not isinstance(self.dimensions, int):
            raise MatlabError(f"dimensions must be a whole number, not {self.dimensions}.")
        letters = "xyz"[: max(self.dimensions - 1, 0)]
        self.coordinates = [prefix + letter for letter in letters for prefix in ("", "k", "D")]
        self.cells = max(len(self.entries("fields")), 1) + len(self.entries("fieldsb"))
        self.keeps_columns = keeps_columns or any(
            isinstance(_count(size), tuple) for size in self.entries("fields").values()
        )
        self.observables = {*self.entries("observe"), *self.entries("expect")} or {0}
        self.outputs = self.observables | {*self.entries("output")}

    def entries(self, name: str) -> dict[int, Any]:
        return numbered(self.given.get(name))

    def convert(self, name: str, value: Any) -> Any:
        if name in BY_CELL or name in BY_OUTPUT:
            return self.callbacks(name)
        if name in GRAPHICS:
            return graphics_keyword(name, value, self.wrap, self.notes)
        if name in COUNTS:
            counts = [_count(item, self.keeps_columns) for item in numbered(value).values()]
            return counts if len(counts) > 1 else counts[0] if counts else None
        if name in VECTORS:
            return self.vector(value)
        match name:
            case "boundfun" if not self.by_cell_and_axis("boundaries"):
                return self.unused("boundfun", "every axis is periodic")
            case "project" if not self.may_project():
                return self.unused("project", "the method does not project")
            case "method" if hasattr(value, "method_name"):
                return value.method_name
            case "method" | "project" | "boundfun":
                function = numbered(value)[0]
                return function if isinstance(function, str) else self.wrap(name, function, 0)
            case "points" if isinstance(value, Cell):
                rows = [as_list(item)[: self.dimensions] for item in value][: self.cells]
                return rows if len(rows) > 1 else rows[0]
            case "points":
                return self.vector(value)
            case "boundaries" | "boundval":
                return self.by_cell_and_axis(name) or None
            case "qc" | "vc" | "orderpol":
                return [None if is_empty(item) else item for item in items_of(value)][: self.cells]
            case "averages":
                return [n - 1 for n in as_list(value) if n - 1 in self.observables]
            case "transforms" | "ftransforms":
                return self.by_output(name, self.outputs, lambda v: as_list(v)[: self.dimensions])
            case "binranges":
                return self.by_output(name, self.observables, _bin_edges)
            case "scatters":
                return self.by_output(name, self.observables, plain)
            case "cutoffs":
                return self.by_output(name, self.outputs, plain)
            case "olabels":
                return self.by_output(name, self.outputs, label)
            case "name":
                return label(value)
            case "axes":
                return self.by_output(name, self.outputs, _selections)
            case "file" | "setboundcell":
                return None if name == "file" else True
            case "checks" | "rawdata" | "relerr" if isinstance(plain(value), int):
                return bool(plain(value))
        return plain(value)

    def unused(self, name: str, why: str) -> None:
        self.notes.append(f"{name} has no effect, as in xSPDE: {why}.")

    def vector(self, value: Any) -> Any:
        value = plain(value)
        return value[: self.dimensions] if isinstance(value, list) else value

    def may_project(self) -> bool:
        method = self.given.get("method")
        return method is not None and getattr(method, "method_name", "proj").endswith("proj")

    def has(self, name: str) -> bool:
        counts = self.entries(name).values()
        return any(isinstance(count, Unevaluated) or plain(count) != 0 for count in counts)

    def callbacks(self, name: str) -> Any:
        needs = {"define": "auxfields", "nfilter": "knoises", "rfilter": "krandoms"}
        needs["firstfb"] = "fieldsb"
        if name in needs and not self.has(needs[name]):
            return self.unused(name, f"{needs[name]} is not set")
        functions = self.entries(name)
        if name in BY_CELL:
            count = self.cells if name not in needs or name == "firstfb" else None
            used = set(range(count or len(self.entries(needs[name]))))
        else:
            used = self.outputs - {*(self.entries("expect") if name == "observe" else ())}
        for place in functions.keys() - used:
            self.unused(f"{name}{{{place + 1}}}", "nothing has that number")
        wrapped = {n: self.wrap(name, f, n) for n, f in functions.items() if n in used}
        return wrapped[0] if list(wrapped) == [0] else listed(wrapped)

    def by_output(self, name: str, known: Any, convert: Callable[[Any], Any]) -> Any:
        value = self.given[name]
        if name == "scatters" and isinstance(value, np.ndarray):
            value = Cell(value.ravel())
        converted = {n: convert(item) for n, item in numbered(value).items() if n in known}
        return listed({n: item for n, item in converted.items() if item is not None})

    def by_cell_and_axis(self, name: str) -> dict[Any, Any]:
        table = self.given.get(name)
        if is_empty(table):
            return {}
        if not isinstance(table, Cell):
            raise MatlabError(f"{name} must be a cell array, as in p.{name}{{2}} = ...")
        bounded = self.by_cell_and_axis("boundaries") if name == "boundval" else None
        cells = 1 if self.cells == 1 and 1 in table.shape else table.shape[0]
        result = {}
        for place, rows in numbered(table).items():
            axis, cell = divmod(place, cells)
            key = (cell, axis) if self.cells > 1 else axis
            if not 0 < axis < self.dimensions or cell >= self.cells:
                continue
            if (bounded is None and np.any(np.array(plain(rows), float))) or (
                bounded is not None and key in bounded
            ):
                result[key] = _rows(rows)
        return result


def _count(value: Any, keeps_columns: bool = False) -> Any:
    """Return a number of components, or the shape of a matrix field as a tuple."""
    lengths = as_list(value)
    while len(lengths) > 1 + keeps_columns and lengths[-1] == 1:
        lengths.pop()
    return tuple(lengths) if len(lengths) > 1 else lengths[0]


def _rows(rows: Any) -> list[list[Any]]:
    """Return a matrix, or a cell, with a row [lower, upper] for each component."""
    count, sides = shape_of(rows)[:2]
    if isinstance(rows, Cell):
        values = [0 if is_empty(item) else item for item in rows] + [0] * count * (sides == 1)
        values = [v if isinstance(v, np.ndarray) and v.size > 1 else plain(v) for v in values]
        return [values[row::count][:2] for row in range(count)]
    return plain(rows) if count > 1 else [as_list(rows)]


def _bin_edges(value: Any) -> list[Any] | None:
    vectors = [item for item in items_of(value) if not is_empty(item)]
    if any(map(is_empty, items_of(value)[: len(vectors)])):
        raise MatlabError("binranges cannot skip a line. Let observe return only the binned lines.")
    edges = [v.ravel() if isinstance(v, np.ndarray) else v for v in vectors]
    return [v for v in edges if isinstance(v, Unevaluated) or np.size(v) > 1] or None


def _selections(value: Any) -> list[Any]:
    """Return an entry of ``axes``: 0, -1 and -2 keep their meaning, and indices count from 0."""
    entries: list[Any] = []
    for item in items_of(value):
        chosen = as_list(item) or [0]
        if len(chosen) == 1 and not chosen[0] > 0:
            entries.append(chosen[0])
            continue
        places = [place - 1 for place in chosen]
        evenly = (
            len(places) > 2 and places[1] > places[0] and all(isinstance(k, int) for k in places)
        )
        run = range(places[0], places[-1] + 1, places[1] - places[0]) if evenly else ()
        entries.append(run if list(run) == places else places)
    return entries
