"""Structs and their fields."""

import copy
import functools
from typing import Any

import numpy as np

from pyxspde.matlab.runtime.registry import builtin
from pyxspde.matlab.runtime.values import (
    Cell,
    MatlabError,
    MatlabValue,
    Several,
    Struct,
    StructArray,
    attribute_for,
    count_of,
    describe,
    field_for,
    fields_of,
    is_numeric,
    simplest,
    text_of,
)


@functools.singledispatch
def as_struct(value: MatlabValue) -> Struct:
    """Return a value as a struct. The bridge registers the engine's ``p`` here."""
    raise MatlabError(f"expected a struct, but got {describe(value)}.")


as_struct.register(Struct, lambda value: value)


def is_struct(value: MatlabValue) -> bool:
    known = as_struct.dispatch(type(value)) is not as_struct.dispatch(object)
    return known or isinstance(value, StructArray)


def field(value: MatlabValue, name: Any) -> Any:
    """Return ``value.(name)``."""
    if isinstance(value, StructArray):
        return Several(field(element, name) for element in value)
    return getattr(as_struct(value), field_name(name))


def field_name(name: Any) -> str:
    text = text_of(name)
    if not (text.isascii() and text.isidentifier() and text[0] != "_"):
        raise MatlabError(f"{text!r} is not a valid field name.")
    return attribute_for(text)


@builtin
def struct(*arguments: MatlabValue) -> MatlabValue:
    """Make a struct from names and values, or a copy of one (``None`` and ``[]`` are empty)."""
    if len(arguments) == 1:
        value = arguments[0]
        if value is None or (is_numeric(value) and count_of(value) == 0):
            return Struct()
        return copy.copy(as_struct(value))
    if len(arguments) % 2:
        raise MatlabError("struct takes names and values in pairs.")
    given = dict(zip(map(field_name, arguments[::2]), arguments[1::2], strict=True))
    shapes = {value.shape for value in given.values() if isinstance(value, Cell)} - {(1, 1)}
    if len(shapes) > 1:
        raise MatlabError("the cell arrays given to struct differ in size.")

    def element(k: int) -> Struct:
        return Struct(**{n: v[k % len(v)] if isinstance(v, Cell) else v for n, v in given.items()})

    if not shapes:
        return element(0)
    shape = shapes.pop()
    return StructArray(map(element, range(int(np.prod(shape)))), shape)


def _first(value: MatlabValue) -> Struct:
    return next(iter(value), Struct()) if isinstance(value, StructArray) else as_struct(value)


@builtin
def isstruct(value: MatlabValue) -> bool:
    return is_struct(value)


@builtin
def isfield(value: MatlabValue, name: MatlabValue) -> MatlabValue:
    if isinstance(name, Cell):
        found = np.array([isfield(value, item) for item in name], bool)
        return simplest(found.reshape(name.shape, order="F"))
    if not (is_struct(value) and isinstance(name, str)) or name.startswith("_"):
        return False
    return hasattr(_first(value), attribute_for(name))


@builtin
def fieldnames(value: MatlabValue) -> Cell:
    names = [field_for(name) for name in fields_of(_first(value))]
    return Cell(names, (len(names), 1))


@builtin
def struct2cell(value: MatlabValue) -> Cell:
    values = list(fields_of(as_struct(value)).values())
    return Cell(values, (len(values), 1))


@builtin
def cell2struct(values: MatlabValue, names: MatlabValue, _dim: MatlabValue = 1) -> Struct:
    if len(values) != len(names):
        raise MatlabError("cell2struct needs one value for each name.")
    return Struct(**dict(zip(map(field_name, names), values, strict=True)))


@builtin
def rmfield(value: MatlabValue, names: MatlabValue) -> MatlabValue:
    if isinstance(value, StructArray):
        return StructArray((rmfield(element, names) for element in value), value.shape)
    result = struct(value)
    for name in names if isinstance(names, Cell) else [names]:
        field(result, name)
        result.__dict__.pop(field_name(name), None)
    return result


@builtin
def getfield(value: MatlabValue, *names: MatlabValue) -> MatlabValue:
    return functools.reduce(field, names, value)


@builtin
def setfield(value: MatlabValue, name: MatlabValue, item: MatlabValue) -> MatlabValue:
    result = struct(value)
    setattr(result, field_name(name), item)
    return result
