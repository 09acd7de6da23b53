"""Pieces of Python source. Every name, string and comment of a script passes through here."""

import keyword
import re
from typing import Any

import attrs

from pyxspde.matlab.translate.types import (
    UNKNOWN,
    CellType,
    Numeric,
    Type,
    layout_of,
)

LAMBDA, OR, AND, NOT, COMPARISON, BIT_OR, BIT_AND, SUM, PRODUCT, SIGN, POWER, ATOM = range(12)

# Names that a port uses itself, and those that a linter calls ambiguous.
_TAKEN = {
    "np",
    "xs",
    "ml",
    "main",
    "problem",
    "shared",
    "at_centre",
    "l",
    "O",
    "I",
    *keyword.kwlist,
}
_TAKEN |= {"range", "len", "int", "float", "print", "Exception"}
_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")
_DIRECTIVE = re.compile(
    r"\b(noqa|ruff|fmt|type|isort|flake8|pragma|coding|pyright)\b(?=\s*[:=]|(?<=noqa))", re.I
)


@attrs.frozen
class Code:
    """An expression: its text, its type, and how tightly its outermost operator binds.

    Attributes:
        spread: For ``*values``, the type of each, or ``None`` if their number is not known.
        signature: For a lambda, its parameters and body, so that it can be written as a ``def``.
        is_sum: This is a call of ``ml.plus``, which further terms can join.
    """

    text: str
    type: Type = UNKNOWN
    precedence: int = ATOM
    spread: tuple[Type, ...] | None = None
    signature: tuple[str, str] | None = None
    is_sum: bool = False

    def at(self, precedence: int) -> str:
        """Return the text, in brackets if it binds less tightly than ``precedence``."""
        return self.text if self.precedence >= precedence else f"({self.text})"

    @property
    def is_starred(self) -> bool:
        return self.text.startswith("*")

    @property
    def numeric(self) -> Numeric | None:
        return self.type if isinstance(self.type, Numeric) else None


@attrs.frozen
class CodeLine:
    """A line of the port, and the line of the script that it comes from."""

    text: str
    source: int
    comment: str = ""
    depth: int = 0


def indented(lines: list[CodeLine]) -> list[CodeLine]:
    return [attrs.evolve(line, depth=line.depth + 1) for line in lines]


def suite(lines: list[CodeLine], source: int) -> list[CodeLine]:
    """Return the body of a compound statement, which needs more than comments."""
    has_code = any(line.text for line in lines)
    return indented(lines if has_code else [*lines, CodeLine("pass", source)])


def identifier(name: str) -> str:
    """Return the Python name for one of a script's. Different names stay different."""
    if not _NAME.fullmatch(name):
        name = "n" + "".join(c if c.isascii() and c.isalnum() else f"_{ord(c):x}_" for c in name)
    return name + "_" if name.rstrip("_") in _TAKEN else name


def quoted(text: str) -> str:
    """Return a string literal."""
    if "\\" in text and text.isprintable() and '"' not in text and not text.endswith("\\"):
        return f'r"{text}"'
    return '"' + "".join('\\"' if c == '"' else repr(c)[1:-1] for c in text) + '"'


def comment_text(text: str) -> str:
    """Return text that can only be a comment, and that no tool takes for an instruction."""
    printable = "".join(c if c.isprintable() else " " for c in text)
    return _DIRECTIVE.sub(lambda match: f"{match[1][0]}-{match[1][1:]}", printable).strip()


def number_text(value: Any) -> str:
    if isinstance(value, complex):
        return (
            f"{number_text(value.imag).removesuffix('.0')}j"
            if abs(value) < 1e308
            else "complex(0, np.inf)"
        )
    return {"inf": "np.inf", "-inf": "-np.inf", "nan": "np.nan"}.get(repr(value), repr(value))


def call(name: str, *arguments: Code | str) -> str:
    return f"{name}({', '.join(a if isinstance(a, str) else a.text for a in arguments)})"


def by_place(texts: dict[int, str]) -> str:
    """Return numbered entries as a list, or as a dict if there are gaps."""
    if list(texts) == list(range(len(texts))):
        return f"[{', '.join(texts.values())}]"
    return "{" + ", ".join(f"{n}: {text}" for n, text in texts.items()) + "}"


def with_first_axis(code: Code) -> Code:
    """Put back the first axis of an array that has dropped it."""
    type_ = code.numeric
    if type_ is None or not type_.dropped:
        return code
    return Code(f"{code.at(ATOM)}[None]", attrs.evolve(type_, dropped=False))


def canonical(code: Code) -> Code:
    """Return a value in the form that the run-time helpers take, where a 1-D array is a row."""
    type_ = code.type
    if isinstance(type_, CellType) and type_.native:
        if any(map(layout_of, type_.items or ())):
            items = [
                canonical(Code(f"{code.at(ATOM)}[{k}]", x)) for k, x in enumerate(type_.items or ())
            ]
            listed = ", ".join(item.text for item in items)
            return Code(f"ml.Cell([{listed}])", CellType(tuple(item.type for item in items)))
        return Code(call("ml.Cell", code), attrs.evolve(type_, native=False))
    if not isinstance(type_, Numeric) or type_.is_row:
        return code
    code = with_first_axis(code)
    return (
        Code(call("ml.fold", code), Numeric(None, type_.kind, type_.sign)) if type_.flat else code
    )
