"""How MATLAB's values are held in Python.

A scalar is a number and text is a ``str``. An array is a NumPy array (or a tracer that stands for
one) with MATLAB's own shape; a 1-D array is a row, and trailing axes of length 1 do not count.
A ``SparseMatrix`` is made full by ``array``. Arrays and cells are never changed in place, so
they can be shared.
"""

import keyword
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np

from pyxspde.errors import InputError, did_you_mean
from pyxspde.matlab.runtime.lazy_reshape import Folded
from pyxspde.matlab.runtime.sparse_storage import SparseMatrix

# A number, text, an array or tracer, a Struct, a Container or a function handle. As in MATLAB,
# its kind is known only when the script runs, so a union would need a cast at every use.
MatlabValue: TypeAlias = Any
Shape = tuple[int, ...]
EMPTY = np.zeros((0, 0))
EMPTY.flags.writeable = False


class MatlabError(InputError):
    """What MATLAB would stop for while running a script, or a call of ``error``."""

    identifier = ""


class MissingFieldError(MatlabError, AttributeError):
    """A struct has no such field."""


class String(str):
    """Double-quoted text, which is one element and joins with ``+``."""


class Several(list[Any]):
    """One field of each element of a struct array, to be spread in a concatenation."""


class Struct:
    """A MATLAB struct. Fields are attributes; ``ml.struct(s)`` makes a copy."""

    def __init__(self, /, **fields: Any) -> None:
        vars(self).update(fields)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        raise MissingFieldError(f"there is no field {name!r}.{did_you_mean(name, vars(self))}")

    def __copy__(self) -> "Struct":
        duplicate = object.__new__(type(self))
        vars(duplicate).update(vars(self))
        return duplicate

    def __repr__(self) -> str:
        return f"Struct({', '.join(f'{k}={v!r}' for k, v in fields_of(self).items())})"


def attribute_for(name: str) -> str:
    """Return the attribute that holds a field: ``lambda`` is kept as ``lambda_``."""
    stem = name.rstrip("_")
    return name + "_" if keyword.iskeyword(stem) or stem in ("at", "params") else name


def field_for(attribute: str) -> str:
    return attribute if attribute_for(attribute) == attribute else attribute.removesuffix("_")


def fields_of(struct: Struct) -> dict[str, Any]:
    """Return a struct's fields. Names with a leading underscore are not MATLAB's."""
    return {name: value for name, value in vars(struct).items() if not name.startswith("_")}


class Container:
    """An array of any values, kept in column order. ``c[k]`` counts from 0."""

    def __init__(self, items: Iterable[Any] = (), shape: Sequence[int] | None = None) -> None:
        self.items = tuple(spread(items))
        self.shape = trimmed(shape or ((1, len(self.items)) if self.items else (0, 0)))

    def __len__(self) -> int:
        return len(self.items)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.items)

    def __getitem__(self, place: int) -> Any:
        return self.items[place]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({list(self.items)!r}, {self.shape})"


class Cell(Container):
    """A MATLAB cell array: ``Cell([a, b])`` is ``{a, b}``."""

    @classmethod
    def from_rows(cls, *rows: Iterable[Any]) -> "Cell":
        """Return ``{a, b; c, d}`` for the rows ``[a, b]`` and ``[c, d]``."""
        full = [row for row in map(spread, rows) if row]
        if len({len(row) for row in full}) > 1:
            raise MatlabError("the rows of a cell array differ in length.")
        columns = list(zip(*full, strict=True))
        return cls((item for column in columns for item in column), (len(full), len(columns)))


class StructArray(Container):
    """A struct array that does not have exactly one element."""


def spread(values: Iterable[Any]) -> list[Any]:
    return [item for value in values for item in (value if type(value) is Several else [value])]


def trimmed(shape: Sequence[int]) -> Shape:
    """Return a NumPy shape as MATLAB's ``size`` gives it."""
    lengths = [1] * (2 - len(shape)) + list(shape)
    while len(lengths) > 2 and lengths[-1] == 1:
        lengths.pop()
    return tuple(lengths)


def padded(shape: Sequence[int], rank: int) -> Shape:
    return (*shape, *[1] * (rank - len(shape)))


def is_traced(value: MatlabValue) -> bool:
    """Tell whether a value stands for an array whose numbers are not known yet."""
    if isinstance(value, Folded):
        value = value.data
    is_known = isinstance(value, np.ndarray | SparseMatrix)
    return hasattr(type(value), "__array_function__") and not is_known


def is_numeric(value: MatlabValue) -> bool:
    """Tell whether a value is a number or an array of numbers, logical ones included."""
    return isinstance(value, int | float | complex | np.generic) or hasattr(
        type(value), "__array_function__"
    )


def is_logical(value: MatlabValue) -> bool:
    return isinstance(value, bool) or (is_numeric(value) and getattr(value, "dtype", 0) == np.bool_)


def is_complex(value: MatlabValue) -> bool:
    return isinstance(value, complex) or (hasattr(value, "dtype") and value.dtype.kind == "c")


def shape_of(value: MatlabValue) -> Shape:
    if type(value) is np.ndarray:
        return value.shape if value.ndim == 2 else trimmed(value.shape)
    if value is None:
        raise MatlabError("a variable or an argument is used before it has a value.")
    if type(value) is str:
        return (1, len(value)) if value else (0, 0)
    if isinstance(value, Container) or is_numeric(value):
        return trimmed(getattr(value, "shape", ()))
    return (1, 1)


def count_of(value: MatlabValue) -> int:
    return math.prod(shape_of(value))


def class_of(value: MatlabValue) -> str:
    if is_numeric(value):
        return "logical" if is_logical(value) else "double"
    if isinstance(value, str):
        return "string" if isinstance(value, String) else "char"
    if isinstance(value, Cell):
        return "cell"
    return "function_handle" if callable(value) else "struct"


def describe(value: MatlabValue) -> str:
    if type(value) is Several:
        return f"a list of {len(value)} values"
    return f"a {'x'.join(map(str, shape_of(value)))} {class_of(value)}"


def array(value: MatlabValue) -> Any:
    """Return a number, text or array as an array of exactly MATLAB's shape."""
    if type(value) is np.ndarray and value.ndim == 2 and value.dtype.kind in "fc":
        return value
    if isinstance(value, Folded):
        value = value.flat()
    elif isinstance(value, SparseMatrix):
        return value.toarray()
    elif isinstance(value, bool | int | float | complex | np.generic):
        exact = isinstance(value, bool | np.bool_ | complex)
        return np.array([[value if exact else float(value)]])  # type: ignore[arg-type]
    elif type(value) is str:
        return np.array([ord(letter) for letter in value], float).reshape(shape_of(value))
    elif not is_numeric(value):
        raise MatlabError(f"expected numbers, but got {describe(value)}.")
    if value.dtype.kind in "iu":
        value = value.astype(float)
    shape = trimmed(value.shape)
    return value if value.shape == shape else value.reshape(shape)


def numbers(value: MatlabValue) -> Any:
    """Return ``array(value)`` with logical values as 0 and 1."""
    value = array(value)
    return value.astype(float) if is_logical(value) else value


def concrete(value: MatlabValue) -> np.ndarray:
    """Return ``numbers(value)`` as a NumPy array, real if it has no imaginary part."""
    if is_traced(value) and not value.shape:
        value = complex(value) if is_complex(value) else float(value)
    return narrowed(np.asarray(numbers(value)))


def narrowed(value: MatlabValue) -> Any:
    """Drop an imaginary part that is zero everywhere, as MATLAB does."""
    if is_complex(value) and not is_traced(value) and not np.any(value.imag):
        return value.real
    return value


def simplest(value: MatlabValue) -> Any:
    """Return an array of one element as a scalar, and any other with MATLAB's shape."""
    if isinstance(value, Folded | SparseMatrix) or not hasattr(value, "shape"):
        return value
    if not value.shape and type(value) is not np.ndarray and value.dtype.kind not in "iu":
        return value
    if value.dtype.kind in "iu":
        value = value.astype(float)
    if math.prod(value.shape) != 1:
        return array(value)
    return value.reshape(()) if is_traced(value) else np.asarray(value).reshape(())[()]


def scalar(value: MatlabValue) -> float:
    if count_of(value) != 1:
        raise MatlabError(f"expected one number, but got {describe(value)}.")
    return float(concrete(value).real.item())


def whole(value: MatlabValue) -> int:
    number = scalar(value)
    if not number.is_integer():
        raise MatlabError(f"expected a whole number, but got {number}.")
    return int(number)


def elements(value: MatlabValue) -> np.ndarray:
    """Return the numbers of an array in column order."""
    return concrete(value).ravel(order="F")


def wholes(value: MatlabValue) -> list[int]:
    return [whole(number) for number in elements(value)]


def characters(value: MatlabValue) -> str:
    """Return the text with these codes, which MATLAB truncates and keeps within 16 bits."""
    codes = np.nan_to_num(elements(value).real)
    return "".join(chr(int(code)) for code in np.clip(codes, 0, 0xFFFF))


def text_of(value: MatlabValue) -> str:
    if isinstance(value, str):
        return str.__str__(value) if type(value) is str else "".join(value)
    if is_numeric(value) and count_of(value) == 0:
        return ""
    raise MatlabError(f"expected text, but got {describe(value)}.")
