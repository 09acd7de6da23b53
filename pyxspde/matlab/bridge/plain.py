"""Converts MATLAB values to the plain lists and numbers that a Problem takes.

The translator converts literal parameters with the same code that converts a struct at run time.
It puts an ``Unevaluated`` wherever a value is only known as source text.
"""

from typing import Any, NoReturn

import numpy as np

from pyxspde.matlab.runtime.sparse_storage import SparseMatrix
from pyxspde.matlab.runtime.values import Cell, count_of, is_numeric, trimmed


class NeedsValueError(Exception):
    """A conversion depends on a value that is not known before the script runs."""


class Unevaluated:
    """Source text that stands for a number, a vector (if ``is_vector``), text or a function."""

    def __init__(self, text: str, line: int, *, is_vector: bool = False) -> None:
        self.text = text
        self.line = line
        self.is_vector = is_vector
        # For a function, how many arguments it declares.
        self.declared_count = -1

    def _unknown(self, *_: Any, **__: Any) -> NoReturn:
        raise NeedsValueError

    __bool__ = __float__ = __index__ = __iter__ = __array__ = _unknown
    __eq__ = __gt__ = __lt__ = __add__ = __sub__ = _unknown
    __hash__ = object.__hash__


def is_empty(value: Any) -> bool:
    return value is None or (not isinstance(value, str) and count_of(value) == 0)


def plain(value: Any) -> Any:
    """Return cells and vectors as lists, matrices as lists of rows, and whole numbers as ints."""
    if is_empty(value):
        return None
    if isinstance(value, Cell):
        return [plain(item) for item in value]
    if isinstance(value, SparseMatrix):
        value = value.toarray()
    if isinstance(value, np.ndarray):
        if value.size == 1:
            return plain(value.item())
        is_vector = value.size in trimmed(value.shape)
        return [plain(item) for item in (value.ravel() if is_vector else value)]
    if isinstance(value, str):
        return "".join(value)
    if is_numeric(value):
        number = value.item() if isinstance(value, np.generic) else value
        number = number.real if number.imag == 0 else number
        is_whole = isinstance(number, float) and number.is_integer() and abs(number) < 2**53
        return int(number) if is_whole else number
    return value


def as_list(value: Any) -> list[Any]:
    if isinstance(value, Unevaluated) and value.is_vector:
        raise NeedsValueError
    value = plain(value)
    return value if isinstance(value, list) else [] if value is None else [value]


def items_of(value: Any) -> list[Any]:
    """Return a cell's entries. One item is a cell of one."""
    return list(value) if isinstance(value, Cell) else [value]


def numbered(value: Any) -> dict[int, Any]:
    """Return a cell's entries that are not empty, by 0-based place."""
    return {place: item for place, item in enumerate(items_of(value)) if not is_empty(item)}


def listed(entries: dict[int, Any]) -> Any:
    """Return numbered entries as a list if there are no gaps, or ``None`` if there are none."""
    if list(entries) == list(range(len(entries))):
        return list(entries.values()) or None
    return entries
