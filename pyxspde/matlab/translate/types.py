"""Static types: what the translator knows about a value before the script runs.

Plain NumPy is written only where a type proves that it means what the MATLAB does. Known numbers
guide that choice, but are never written in place of a variable.
"""

from collections.abc import Iterable, Mapping
from typing import Any, Literal

import attrs

# A length is a number, a name that stands for the same length wherever it appears, or unknown.
Length = int | str | None
Kind = Literal["bool", "int", "real", "complex"]
PATHS, ONE_PATH = "paths", "one path"
ANY_SIGN, NOT_NEGATIVE, POSITIVE = range(3)


@attrs.frozen
class Type:
    """The base of all static types. A plain instance stands for a value of unknown type."""


@attrs.frozen
class Maybe(Type):
    """A variable that may have no value; with no ``type``, it has none."""

    type: Type | None = None


@attrs.frozen
class Drawn(Type):
    """The result of a figure command, such as a handle. The port skips these commands."""


UNKNOWN, UNDEFINED, DRAWN = Type(), Maybe(), Drawn()


@attrs.frozen
class Numeric(Type):
    """Numbers.

    Attributes:
        shape: ``()`` for a Python scalar, MATLAB's lengths for an array, or ``None``.
        kind: "int" is a Python int, and "complex" may turn out to be real.
        value: The number, or a tuple of them for a vector, if known.
        dropped: NumPy's array lacks the first axis, whose length is 1.
        flat: MATLAB sees all axes after the first as one, but NumPy's array still has them.
        listed: The variable holds a list of rows.
    """

    shape: tuple[Length, ...] | None = None
    kind: Kind = "complex"
    sign: int = ANY_SIGN
    value: Any = None
    dropped: bool = False
    flat: bool = False
    listed: bool = False

    @property
    def is_scalar(self) -> bool:
        return self.shape == ()

    @property
    def is_single(self) -> bool:
        """Whether MATLAB sees one number, even if NumPy has an array."""
        return self.shape is not None and all(map(is_one, self.shape))

    @property
    def is_row(self) -> bool:
        """Whether this is a 1-D array."""
        return self.dropped and len(self.shape or ()) == 2

    @property
    def is_real(self) -> bool:
        return self.kind != "complex"

    def but(self, **changes: Any) -> "Numeric":
        """Return the type of a value that is computed from this one."""
        changes.setdefault("value", None)
        return attrs.evolve(self, **changes)


@attrs.frozen
class TextType(Type):
    """Text. ``is_string`` says that it may be double-quoted."""

    value: str | None = None
    is_string: bool = False


@attrs.frozen
class CellType(Type):
    """A cell array: its ``items`` if known, each an ``element``. A ``native`` one is a list."""

    items: tuple[Type, ...] | None = None
    element: Type = UNKNOWN
    native: bool = False


@attrs.frozen
class StructType(Type):
    """A struct. A field that may be missing is a ``Maybe``; an ``open`` one may have others."""

    fields: Mapping[str, Type] = attrs.Factory(dict)
    open: bool = False


@attrs.frozen
class HandleType(Type):
    """A handle to one of the script's ``functions``, or else to a function of the library."""

    functions: frozenset[Any] = frozenset()
    library: str | None = None


@attrs.frozen
class Engine(Type):
    """The ``p`` that a callback is given: its ``constants``, and the ``names`` that it adds."""

    constants: StructType
    names: Mapping[str, Type]


NUMBERS = Numeric()
REALS = Numeric(kind="real")
FLAG = Numeric((), "bool", NOT_NEGATIVE)
COUNT = Numeric((), "int", NOT_NEGATIVE)


def is_one(length: Length) -> bool:
    return length in (1, ONE_PATH)


def number(value: Any) -> Numeric:
    if isinstance(value, complex):
        return Numeric((), "complex", value=value)
    kind: Kind = "bool" if isinstance(value, bool) else "int" if isinstance(value, int) else "real"
    sign = POSITIVE if value > 0 else NOT_NEGATIVE if value == 0 else ANY_SIGN
    return Numeric((), kind, sign, value if value == value else None)


def row(length: Length, kind: Kind = "real", sign: int = ANY_SIGN, value: Any = None) -> Numeric:
    return Numeric((1, length), kind, sign, value, dropped=True)


def cells_of(items: Iterable[Type]) -> CellType:
    return CellType(tuple(items))


def element_of(cells: CellType) -> Type:
    if cells.items is None:
        return cells.element
    return join_all(cells.items) if cells.items else UNDEFINED


def whole_value(type_: Type) -> int | None:
    """Return the whole number that a value is known to be."""
    value = type_.value if isinstance(type_, Numeric) and type_.kind != "bool" else None
    return int(value) if isinstance(value, int | float) and float(value).is_integer() else None


def wider_kind(*types: Numeric) -> Kind:
    kinds = {type_.kind for type_ in types}
    return "complex" if "complex" in kinds else "real" if "real" in kinds else "int"


def defined(type_: Type) -> Type:
    """Return the type that a variable has if it has a value at all."""
    return (type_.type or UNKNOWN) if isinstance(type_, Maybe) else type_


def escape(type_: Type | None) -> None:
    """Note that a value cannot be followed further, so its functions may get any arguments."""
    match type_:
        case HandleType(functions=functions):
            for function in functions:
                function.escape()
        case CellType():
            for item in (*(type_.items or ()), type_.element):
                escape(item)
        case StructType(fields=fields):
            for item in fields.values():
                escape(item)
        case Engine(constants=inner) | Maybe(type=inner):
            escape(inner)


def join_all(types: Iterable[Type]) -> Type:
    result, *others = types
    for other in others:
        result = join(result, other)
    return result


def join(left: Type, right: Type) -> Type:
    """Return what is known of a value that is of one type or the other."""
    if left == right:
        return left
    match left, right:
        case (Maybe(), _) | (_, Maybe()):
            present = [x.type if isinstance(x, Maybe) else x for x in (left, right)]
            return Maybe(join_all(x for x in present if x is not None))
        case Numeric(), Numeric() if (left.kind == "bool") == (right.kind == "bool"):
            return _join_numbers(left, right)
        case TextType(), TextType():
            return TextType(None, left.is_string or right.is_string)
        case CellType(), CellType():
            if left.items is not None and right.items and len(left.items) == len(right.items):
                return CellType(tuple(map(join, left.items, right.items)), native=left.native)
            element = join(element_of(left), element_of(right))
            return CellType(
                None, element if element == UNDEFINED else defined(element), left.native
            )
        case StructType(), StructType():
            return _join_records(left, right)
        case HandleType(), HandleType() if bool(left.functions) == bool(right.functions):
            return HandleType(left.functions | right.functions)
        case Engine(), Engine():
            shared = left.names.keys() & right.names.keys()
            names = {name: join(left.names[name], right.names[name]) for name in shared}
            return Engine(_join_records(left.constants, right.constants), names)
    escape(left)
    escape(right)
    return UNKNOWN


def _join_records(left: StructType, right: StructType) -> StructType:
    def of(struct_type: StructType, name: str) -> Type:
        return struct_type.fields.get(name, UNKNOWN if struct_type.open else UNDEFINED)

    names = {**left.fields, **right.fields}
    return StructType({n: join(of(left, n), of(right, n)) for n in names}, left.open or right.open)


def _join_numbers(left: Numeric, right: Numeric) -> Numeric:
    kind = left.kind if left.kind == right.kind else wider_kind(left, right)
    sign = min(left.sign, right.sign)
    if left.flat != right.flat or (left.flat and left.shape != right.shape):
        raise MixedLayoutError
    if left.shape is None or right.shape is None or len(left.shape) != len(right.shape):
        return Numeric(None, "real" if kind == "int" else kind, sign)
    if left.dropped != right.dropped:
        return Numeric(None, kind, sign)
    shape = tuple(a if a == b else None for a, b in zip(left.shape, right.shape, strict=True))
    return Numeric(shape, kind, sign, dropped=left.dropped, flat=left.flat)


class MixedLayoutError(Exception):
    """One function or variable would hold both flattened lattice arrays and unflattened ones.

    Its argument, if any, is the function.
    """


def layout_of(type_: Type) -> Any:
    """Return how a value's NumPy form differs from what the run-time helpers take, if it does."""
    type_ = defined(type_)
    if isinstance(type_, Numeric) and (type_.flat or (type_.dropped and not type_.is_row)):
        return type_.dropped, type_.flat, type_.shape
    return None
