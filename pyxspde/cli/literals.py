"""Read the values of ``--set`` as people type them. Nothing is evaluated."""

import ast
import contextlib
import math
import numbers
import re
from typing import Any

import numpy as np

from pyxspde.errors import InputError

_WORDS = {
    "true": True,
    "false": False,
    "none": None,
    "null": None,
    "pi": math.pi,
    "inf": math.inf,
    "nan": math.nan,
}
_QUOTED = r"""("[^"]*"|'[^']*')"""


def parse_value(text: str) -> Any:
    """Return the number, truth value, list, tuple or dict that is written, or else the text.

    ``1+2i``, ``[100 10]`` and ``100,10`` are understood, and words need no quotes.
    """
    text = text.strip()
    for number in (int, float):
        with contextlib.suppress(ValueError):
            return number(text)
    try:
        value = _literal(ast.parse(_as_python(text), mode="eval").body)
    except (SyntaxError, ValueError, TypeError, OverflowError, RecursionError, MemoryError):
        if text.startswith(("[", "{")):
            raise InputError(
                f"Cannot read the value {text[:80]!r}. A list is plain values, as in [100,10]."
            ) from None
        return text
    return list(value) if isinstance(value, tuple) and not text.startswith("(") else value


def _as_python(text: str) -> str:
    parts = re.split(_QUOTED, text)
    for index in range(0, len(parts), 2):
        part = re.sub(r"(?<![\w.])((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)i\b", r"\1j", parts[index])
        if text.startswith("["):
            part = re.sub(r"(?<=[\dj.\]])\s+(?=[-+]?[\d.\[])", ",", part)
        parts[index] = part
    # A backslash stays as typed, for labels such as '\tau'.
    return "".join(parts).replace("\\", "\\\\")


def _literal(node: ast.expr | None) -> Any:
    match node:
        case ast.Constant(value=int() | float() | complex() | str() | None as value):
            return value
        case ast.Name(id=word):
            return _WORDS.get(word.lower(), word)
        case ast.List(elts=items):
            return [_literal(item) for item in items]
        case ast.Tuple(elts=items):
            return tuple(_literal(item) for item in items)
        case ast.Dict(keys=keys, values=items):
            return {_literal(key): _literal(item) for key, item in zip(keys, items, strict=True)}
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return -_literal(operand)
        case ast.UnaryOp(op=ast.UAdd(), operand=operand):
            return +_literal(operand)
        case ast.BinOp(left=left, op=ast.Add() | ast.Sub() as sign, right=right):
            real, imaginary = _literal(left), _literal(right)
            if isinstance(imaginary, complex):
                return real + imaginary if isinstance(sign, ast.Add) else real - imaginary
    raise ValueError("not a literal")


def value_like(name: str, text: str, present: Any) -> Any:
    """Return the value of ``text``, in the form of the value ``present`` that it replaces.

    So ``1e4`` for an integer is an integer, a list for an array is an array, and a word for a
    number is refused.
    """
    value = parse_value(text)
    if isinstance(present, str):
        return value if value is None or isinstance(value, str) else text.strip()
    if isinstance(present, bool | np.bool_) and isinstance(value, str):
        raise InputError(f"--set {name} needs true or false, not {text!r}.")
    is_array = isinstance(present, np.ndarray) and present.dtype.kind in "biufc"
    if (is_array or isinstance(present, numbers.Number)) and not _is_numeric(value):
        raise InputError(f"--set {name} needs a number or numbers, not {text!r}.")
    if is_array:
        array = np.asarray(value)
        array = array.astype(np.result_type(array, present))
        return array.reshape(present.shape) if array.size == present.size else array
    if isinstance(present, float) and type(value) is int and abs(value) < 2**1023:
        return float(value)
    return whole(value) if isinstance(present, numbers.Integral) else value


def whole(value: Any) -> Any:
    """Return a float that is a whole number as an int, and anything else as it is."""
    exact = isinstance(value, float) and value.is_integer() and abs(value) <= 2**53
    return int(value) if exact else value


def _is_numeric(value: Any) -> bool:
    try:
        return np.asarray(value).dtype.kind in "biufc"
    except ValueError:
        return False
