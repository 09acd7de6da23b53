"""Nested Python values in an HDF5 group, as JSON text beside its arrays.

What JSON lacks is an object with one key that starts with "$".
docs/reference/file-format.md lists them.
"""

import enum
import functools
import json
import math
import os
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import attrs
import h5py
import numpy as np

from pyxspde.results import plan
from pyxspde.results.output import Failure

# The only classes that a file may name. All are plain data.
_RECORDS: dict[str, type] = {
    name: item
    for name, item in {"Failure": Failure, **vars(plan)}.items()
    if isinstance(item, type) and attrs.has(item)
}
# netCDF's mark for a dimension without coordinates. With it, xarray opens every group.
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable."
_NUMERIC = "biufc"
# Short arrays, such as ranges, are easier to read in the JSON than as datasets of their own.
_LARGEST_INLINE_ARRAY = 16
# A scale lists its arrays in an attribute, which HDF5 rewrites for each and limits to about 4000.
_ARRAYS_PER_SCALE = 256


class Description(str):
    """Text that stands for a value that a file cannot hold, such as a function."""

    __slots__ = ()


def write_tree(group: h5py.Group, value: Any) -> None:
    """Store `value` in an empty group."""
    encoder = _Encoder()
    text = json.dumps(encoder.encode(value), allow_nan=False)
    group.create_dataset("json", data=text)
    for number, array in enumerate(encoder.arrays):
        dataset = group.create_dataset(f"array{number}", data=array)
        batch = f"_{number // _ARRAYS_PER_SCALE}" if number >= _ARRAYS_PER_SCALE else ""
        for axis, length in enumerate(array.shape):
            scale = bare_dimension(group, f"axis{axis}_{length}{batch}", length)
            dataset.dims[axis].attach_scale(scale)


def read_tree(group: h5py.Group) -> Any:
    """Return what `write_tree` stored."""
    return json.loads(group["json"][()], object_hook=functools.partial(_decode, group))


def bare_dimension(group: h5py.Group, name: str, length: int) -> h5py.Dataset:
    """Return a dimension scale without coordinates, which takes no space."""
    if name not in group:
        group.create_dataset(name, (length,), "f4").make_scale(f"{_BARE_DIMENSION}{length:10}")
    return group[name]


def describe(value: Any) -> Description:
    """Name a function and where it was defined, or any other object's type."""
    if isinstance(value, functools.partial):
        return Description(f"partial of {describe(value.func)}")
    name = getattr(value, "__qualname__", None) or getattr(value, "__name__", None)
    if code := getattr(value, "__code__", None):
        arguments = ", ".join(code.co_varnames[: code.co_argcount])
        place = f"{os.path.basename(code.co_filename)}:{code.co_firstlineno}"
        return Description(f"function {name}({arguments}) at {place}")
    if isinstance(name, str):
        return Description(f"function {name}")
    if type(value).__repr__ is not object.__repr__:
        return Description(repr(value)[:500])
    return Description(f"{type(value).__qualname__} object")


class _Encoder:
    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self._enclosing: set[int] = set()

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind in _NUMERIC + "U":
            value = complex(value) if value.dtype.kind == "c" else value.item()
        if isinstance(value, Description):
            return {"$text": str(value)}
        if isinstance(value, enum.Enum):
            return self.encode(value.value)
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, float | np.floating):
            return float(value) if math.isfinite(value) else {"$float": str(value)}
        if isinstance(value, complex):
            return {"$complex": [self.encode(value.real), self.encode(value.imag)]}
        if isinstance(value, os.PathLike):
            return os.fsdecode(value)
        if isinstance(value, bytes):
            return {"$bytes": value.hex()}
        if id(value) in self._enclosing:
            return {"$text": "a reference to the value that holds it"}
        self._enclosing.add(id(value))
        try:
            return self._encode_container(value)
        finally:
            self._enclosing.remove(id(value))

    def _encode_container(self, value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return self._encode_array(value)
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        if isinstance(value, tuple):
            return {"$tuple": [self.encode(item) for item in value]}
        if isinstance(value, set | frozenset):
            return {"$set": [self.encode(item) for item in sorted(value, key=repr)]}
        if isinstance(value, range | slice):
            bounds = [value.start, value.stop, value.step]
            return {f"${type(value).__name__}": self.encode(bounds)}
        if isinstance(value, Mapping):
            if all(isinstance(key, str) and not key.startswith("$") for key in value):
                return {key: self.encode(item) for key, item in value.items()}
            return {"$dict": [[self.encode(key), self.encode(item)] for key, item in value.items()]}
        if isinstance(value, SimpleNamespace):
            return {"$namespace": self.encode(vars(value))}
        if _RECORDS.get(type(value).__name__) is type(value):
            return {"$record": [type(value).__name__, self.encode(_fields_of(value))]}
        if not callable(value) and (fields := _fields_of(value)):
            return self.encode(fields)
        return {"$text": str(describe(value))}

    def _encode_array(self, array: np.ndarray) -> Any:
        kind = array.dtype.kind
        if kind in _NUMERIC and array.size > _LARGEST_INLINE_ARRAY:
            self.arrays.append(array)
            return {"$dataset": f"array{len(self.arrays) - 1}"}
        if kind in _NUMERIC + "U":
            values = self.encode(np.asarray(array).ravel().tolist())
            return {"$array": [array.dtype.str, list(array.shape), values]}
        return self.encode(array.tolist())


def _fields_of(value: Any) -> dict[str, Any]:
    """Return the fields of a dataclass or an attrs instance."""
    names = list(getattr(type(value), "__dataclass_fields__", ()))
    if attrs.has(type(value)):
        names = [field.name for field in attrs.fields(type(value))]
    return {name: getattr(value, name, None) for name in names}


def _decode(group: h5py.Group, item: dict[str, Any]) -> Any:
    if len(item) != 1 or not (tag := next(iter(item))).startswith("$"):
        return item
    content = item[tag]
    match tag:
        case "$text":
            return Description(content)
        case "$float":
            return float(content)
        case "$complex":
            return complex(*content)
        case "$bytes":
            return bytes.fromhex(content)
        case "$tuple":
            return tuple(content)
        case "$set":
            return set(content)
        case "$range":
            return range(*content)
        case "$slice":
            return slice(*content)
        case "$dict":
            return dict(content)
        case "$namespace":
            return SimpleNamespace(**content)
        case "$dataset":
            return group[content][...]
        case "$array":
            dtype, shape, values = content
            return np.array(values, dtype).reshape(shape)
        case "$record":
            name, fields = content
            return _RECORDS[name](**fields)
    raise ValueError(f"unknown tag {tag!r}")
