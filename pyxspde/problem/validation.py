"""Reading parameter values as people type them, with errors that name the parameter."""

import math
import numbers
import reprlib
import sys
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Any, NoReturn, TypeVar

import numpy as np

from pyxspde.errors import InputError, did_you_mean

Item = TypeVar("Item")

# Counts go into 64-bit integers in generated code.
LARGEST_COUNT = 2**62
# No problem has this many cells or outputs: a longer list is data in the wrong parameter.
_MOST_ITEMS = 10_000
_LARGEST = sys.float_info.max


def refuse(name: str, value: Any, expected: str) -> NoReturn:
    raise InputError(f"{name} must be {expected}, not {reprlib.repr(value)}.")


def is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or (
        isinstance(value, np.ndarray) and value.ndim > 0
    )


def is_flat(value: Any) -> bool:
    """Say whether a value is a sequence of plain numbers."""
    return isinstance(value, range) or (
        is_sequence(value) and all(isinstance(v, numbers.Number | np.bool_) for v in value)
    )


def _scalar(value: Any) -> Any:
    return value.item() if isinstance(value, np.ndarray | np.generic) and value.size == 1 else value


def number(
    name: str, value: Any, *, above: float | None = None, least: float | None = None
) -> float:
    plain = _scalar(value)
    expected = "a finite number"
    if above is not None or least is not None:
        expected += f" above {above:g}" if above is not None else f" of at least {least:g}"
    if not isinstance(plain, int | float | Fraction) or not -_LARGEST <= plain <= _LARGEST:
        refuse(name, value, expected)
    result = float(plain)
    if (above is not None and result <= above) or (least is not None and result < least):
        refuse(name, value, expected)
    return result


def threshold(name: str, value: Any) -> float:
    """Read a number that may be infinite."""
    plain = _scalar(value)
    return plain if isinstance(plain, float) and math.isinf(plain) else number(name, value)


def positive(name: str, value: Any, *, infinite: bool = False) -> float:
    """Return ``value`` as a float, or say why it is not a positive number."""
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name} must be a positive number, not {value!r}.")
    result = float(value)
    if not result > 0 or (math.isinf(result) and not infinite):
        kind = "positive" if infinite else "positive and finite"
        raise InputError(f"{name} must be {kind}, not {value!r}.")
    return result


def exactly_one(**goals: Any) -> tuple[str, float]:
    """Return the name and value of the one goal that is not ``None``."""
    given = [name for name, value in goals.items() if value is not None]
    if not given:
        raise InputError(f"Give a goal: {' or '.join(goals)}.")
    if len(given) > 1:
        raise InputError(
            f"Give either {' or '.join(given[:2])}, not both: each one determines the other."
        )
    return given[0], positive(given[0], goals[given[0]])


def count(name: str, value: Any, *, least: int = 1, most: int = LARGEST_COUNT) -> int:
    plain = _scalar(value)
    is_whole = isinstance(plain, int) or (isinstance(plain, float) and plain.is_integer())
    if not is_whole or plain < least:
        refuse(name, value, f"a whole number of at least {least}")
    if plain > most:
        refuse(name, value, f"at most {most:.6g}")
    return int(plain)


def flag(name: str, value: Any) -> bool:
    plain = _scalar(value)
    if not isinstance(plain, numbers.Real) or plain not in (0, 1):
        refuse(name, value, "True or False")
    return bool(plain)


def choice(name: str, value: Any, options: tuple[str, ...]) -> str:
    if isinstance(value, str) and value.lower() in options:
        return value.lower()
    hint = did_you_mean(value, options) if isinstance(value, str) else ""
    expected = " or ".join(map(repr, options))
    raise InputError(f"{name} must be {expected}, not {reprlib.repr(value)}.{hint}")


def text(name: str, value: Any) -> str:
    if not isinstance(value, str):
        refuse(name, value, "text")
    return value


def entries(value: Any) -> list[Any]:
    """Return the entries of a vector, of which a single value is the shortest."""
    if isinstance(value, np.ndarray):
        return list(value.ravel())
    return list(value) if is_sequence(value) else [] if value is None else [value]


def vector(
    name: str, value: Any, defaults: list[Any], read: Callable[[str, Any], Item], why: str
) -> tuple[Item, ...]:
    """Read a vector, filling what is missing from ``defaults``; ``why`` explains its length."""
    if is_sequence(value) and max(len(value), getattr(value, "size", 0)) > len(defaults):
        raise InputError(f"{name} has more than {len(defaults)} entries, but {why}.")
    given = entries(value)
    if value is not None and not given:
        refuse(name, value, "one or more numbers")
    given += [None] * (len(defaults) - len(given))
    return tuple(
        default if entry is None else read(f"{name}[{n}]" if is_sequence(value) else name, entry)
        for n, (entry, default) in enumerate(zip(given, defaults, strict=True))
    )


def numbered(
    name: str, value: Any, is_one_item: Callable[[Any], bool] | None = None
) -> dict[int, Any]:
    """Read what xSPDE takes as a cell: one item, a list with ``None`` for gaps, or a dict."""
    if isinstance(value, Mapping):
        pairs = [
            (count(f"A key of {name}", key, least=0, most=_MOST_ITEMS), item)
            for key, item in value.items()
        ]
    elif is_sequence(value) and not (is_one_item and len(value) and is_one_item(value)):
        if len(value) > _MOST_ITEMS:
            raise InputError(f"{name} has more than {_MOST_ITEMS} entries.")
        pairs = list(enumerate(value))
    else:
        pairs = [(0, value)]
    return {n: item for n, item in sorted(pairs, key=lambda pair: pair[0]) if item is not None}


def by_cell(
    name: str, value: Any, cells: int, is_one_item: Callable[[Any], bool] | None = None
) -> list[Any]:
    items = numbered(name, value, is_one_item)
    if items and max(items) >= cells:
        raise InputError(
            f"{name} has an entry for cell {max(items)} (counting from 0), but the number of "
            f"cells is {cells}. A list in {name} is one item for each cell, not for each component."
        )
    return [items.get(cell) for cell in range(cells)]


def cell_shapes(name: str, value: Any, *, least: int) -> tuple[tuple[int, ...], ...]:
    """Read component counts: a number, a tuple for a matrix, or a list of those for cells."""
    if value is None:
        return ()
    cells = list(value) if is_sequence(value) and isinstance(value, list | np.ndarray) else [value]
    shapes = []
    for cell in cells:
        lengths = entries(cell) if not isinstance(cell, range) else []
        if not 1 <= len(lengths) <= 4:
            refuse(name, value, "a count, a tuple of counts for a matrix, or a list of cells")
        shapes.append(tuple(count(name, length, least=least) for length in lengths))
    return tuple(shapes)
