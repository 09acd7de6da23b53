"""Formatting, comparing and showing text."""

import math
import re
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from pyxspde.matlab.runtime.registry import builtin, define
from pyxspde.matlab.runtime.values import (
    Cell,
    MatlabError,
    MatlabValue,
    String,
    Struct,
    characters,
    concrete,
    count_of,
    describe,
    elements,
    fields_of,
    is_complex,
    is_logical,
    is_numeric,
    shape_of,
    simplest,
    spread,
    text_of,
    whole,
)

_CONVERSION = re.compile(r"%%|%([-+ 0#]*)(\*|\d*)(?:\.(\*|\d*))?[lh]?([diuoxXfeEgGcs])")
_ESCAPE = re.compile(r"\\(x[0-9a-fA-F]{1,2}|[0-7]{1,3}|[abfnrtv\\])")
_ESCAPED = dict(zip("abfnrtv\\", "\a\b\f\n\r\t\v\\", strict=True))


def _unescaped(text: str) -> str:
    def character(match: re.Match[str]) -> str:
        code = match.group(1)
        return _ESCAPED.get(code) or chr(int(code[1:], 16) if code[0] == "x" else int(code, 8))

    return _ESCAPE.sub(character, text)


@builtin
def sprintf(template: MatlabValue, *arguments: MatlabValue) -> str:
    """Format as MATLAB does: arrays give up their elements, and the template is used again."""
    pattern = text_of(template)
    values: deque[Any] = deque()
    for argument in spread(arguments):
        if isinstance(argument, str) or not count_of(argument):
            values.append(argument if isinstance(argument, str) else "")
        else:
            values.extend(elements(argument).real.tolist())
    conversions = list(_CONVERSION.finditer(pattern))
    consumes = any(match.group() != "%%" for match in conversions)
    had_values, pieces = bool(values), []
    while True:
        position = 0
        for match in conversions:
            pieces.append(_unescaped(pattern[position : match.start()]))
            position = match.end()
            if match.group() != "%%" and had_values and not values:
                return "".join(pieces)
            pieces.append("%" if match.group() == "%%" else _converted(match, values))
        pieces.append(_unescaped(pattern[position:]))
        if not (values and consumes):
            return "".join(pieces)


def _converted(match: re.Match[str], values: deque[Any]) -> str:
    flags, width, precision, kind = match.groups()
    width, precision = (
        str(int(values.popleft())) if part == "*" and values else part
        for part in (width, precision)
    )
    value = values.popleft() if values else ""
    if isinstance(value, str) and kind != "s" and len(value) > 0 and type(value) is str:
        values.extendleft(float(ord(letter)) for letter in reversed(value[1:]))
        value = float(ord(value[0]))
    digits = "" if precision is None else f".{precision}"
    as_text = f"%{'-' * ('-' in flags)}{width}"
    if isinstance(value, str):
        return f"{as_text}{digits * (kind == 's')}s" % value
    if not math.isfinite(value):
        sign = "-" if value < 0 else "+" * ("+" in flags)
        return f"{as_text}s" % ("NaN" if math.isnan(value) else f"{sign}Inf")
    if kind in "cs" and value.is_integer() and 0 <= value < 0x110000:
        return f"{as_text}s" % chr(int(value))
    if kind in "diuoxX" and value.is_integer():
        return f"%{flags}{width}{digits}{kind}" % int(value)
    return f"%{flags}{width}{digits}{kind if kind in 'feEgG' else 'e'}" % value


def _number_text(value: complex, template: str) -> str:
    if not isinstance(value, complex):
        return sprintf(template, value)
    sign = "-" if value.imag < 0 else "+"
    return f"{sprintf(template, value.real)}{sign}{sprintf(template, abs(value.imag))}i"


@builtin
def num2str(value: MatlabValue, form: MatlabValue = None) -> str:
    if isinstance(value, str) or not count_of(value):
        return text_of(value)
    values = concrete(value)
    rows = values.reshape(len(values), -1, order="F")
    if isinstance(form, str):
        return "\n".join(sprintf(form, row).strip() for row in rows)
    finite = values[np.isfinite(values)]
    largest = float(np.abs(finite).max(initial=0))
    figures = math.floor(math.log10(largest)) + 1 if largest else 1
    if form is None and not is_complex(values) and (finite == np.floor(finite)).all():
        width, kind = figures + 2 + bool((finite < 0).any()), "d"
    else:
        digits = min(max(figures + 4, 5), 16) if form is None else whole(form)
        width, kind = digits + 7 + bool((finite.real < 0).any()), f".{digits}g"
    lines = ("".join(_number_text(x, f"%{kind}").rjust(width) for x in r.tolist()) for r in rows)
    return "\n".join(lines).strip()


@builtin
def mat2str(value: MatlabValue, digits: MatlabValue = 15) -> str:
    if isinstance(value, str):
        return "'" + value.replace("'", "''") + "'"
    if not count_of(value):
        return "zeros({},{})".format(*shape_of(value))

    def word(x: Any) -> str:
        return str(bool(x)).lower() if is_logical(value) else _number_text(x, f"%.{whole(digits)}g")

    body = ";".join(" ".join(map(word, row)) for row in concrete(value).tolist())
    return body if count_of(value) == 1 else f"[{body}]"


@builtin
def str2double(value: MatlabValue) -> MatlabValue:
    if isinstance(value, Cell):
        return simplest(np.array(list(map(str2double, value))).reshape(value.shape, order="F"))
    try:
        return np.float64(text_of(value).replace(",", ""))
    except ValueError:
        return np.float64("nan")


@builtin
def char(value: MatlabValue) -> str:
    if isinstance(value, Cell) and len(value) == 1:
        value = value[0]
    if callable(value):
        return str(value.__name__)
    return text_of(value) if isinstance(value, str) else characters(value)


def _over_cells(function: Callable[..., Any]) -> Callable[..., Any]:
    """Let a function of text take a cell of texts as its first argument."""

    def apply(value: MatlabValue, *others: Any) -> Any:
        if not isinstance(value, Cell):
            result = function(value, *others)
            return String(result) if isinstance(value, String) and type(result) is str else result
        results = [function(item, *others) for item in value]
        if all(isinstance(result, bool) for result in results):
            return simplest(np.array(results, bool).reshape(value.shape, order="F"))
        return Cell(results, value.shape)

    return apply


def _comparer(fold: Callable[[str], str]) -> Callable[..., Any]:
    def same(left: MatlabValue, right: MatlabValue, count: Any = None) -> bool:
        if not (isinstance(left, str) and isinstance(right, str)):
            return False
        end = None if count is None else whole(count)
        return fold(left[:end]) == fold(right[:end])

    def apply(left: MatlabValue, right: MatlabValue, *count: Any) -> Any:
        if isinstance(left, Cell) and isinstance(right, Cell):
            pairs = zip(left, right, strict=True)
            found = np.array([same(*pair, *count) for pair in pairs], bool)
            return simplest(found.reshape(left.shape, order="F"))
        first, second = (right, left) if isinstance(right, Cell) else (left, right)
        return _over_cells(same)(first, second, *count)

    return apply


def _places(text: Any, part: Any) -> Any:
    found = [match.start() + 1.0 for match in re.finditer(f"(?={re.escape(part)})", text)]
    return simplest(np.array(found))


_OF_TEXT: dict[str, Callable[..., Any]] = {
    "upper": lambda text: text_of(text).upper(),
    "lower": lambda text: text_of(text).lower(),
    "strtrim": lambda text: text_of(text).strip(),
    "strrep": lambda text, old, new: text_of(text).replace(text_of(old), text_of(new)),
    "contains": lambda text, part: text_of(part) in text_of(text),
    "startsWith": lambda text, part: text_of(text).startswith(text_of(part)),
    "endsWith": lambda text, part: text_of(text).endswith(text_of(part)),
    "strfind": _places,
}
for _name, _function in _OF_TEXT.items():
    define(_name, _over_cells(_function))
for _name in ("strcmp", "strncmp"):
    define(_name, _comparer(str))
    define(_name + "i", _comparer(str.lower))
define("string", lambda value: String(num2str(value)))
define("int2str", lambda x: num2str(np.trunc(concrete(x) + np.copysign(0.5, concrete(x)))))
define("strlength", lambda text: len(text_of(text)))
define("blanks", lambda count: " " * whole(count))
define("newline", lambda: "\n")
define("strjoin", lambda parts, glue=" ": _unescaped(glue).join(map(text_of, parts)))
define(
    "strsplit", lambda text, glue=" ": Cell(re.split(f"(?:{re.escape(_unescaped(glue))})+", text))
)


@builtin
def strcat(*parts: MatlabValue) -> MatlabValue:
    cells = [part for part in parts if isinstance(part, Cell)]
    if cells:
        model = max(cells, key=len)
        rows = (
            [p[k % len(p)] if isinstance(p, Cell) else p for p in parts] for k in range(len(model))
        )
        return Cell(("".join(map(text_of, row)) for row in rows), model.shape)
    if any(isinstance(part, String) for part in parts):
        return String("".join(map(text_of, parts)))
    return "".join(text_of(part).rstrip(" \t\n") for part in parts)


def displayed(value: MatlabValue) -> str:
    """Return a value as the prompt shows it: the same figures, though not the same spacing."""
    if value is None:
        raise MatlabError("there is no value to show.")
    if isinstance(value, str):
        return value
    if isinstance(value, Struct):
        return "\n".join(f"    {name}: {_brief(item)}" for name, item in fields_of(value).items())
    if not is_numeric(value) or not count_of(value):
        return _brief(value)
    values = concrete(value)
    rows = values.reshape(len(values), -1, order="F").tolist()
    words = [[num2str(number) for number in row] for row in rows]
    width = max(len(word) for row in words for word in row) + 3 * (values.size > 1)
    return "\n".join("".join(word.rjust(width) for word in row) for row in words)


def _brief(value: MatlabValue) -> str:
    if isinstance(value, str) or (
        is_numeric(value) and 0 < count_of(value) <= 10 and len(shape_of(value)) == 2
    ):
        return mat2str(value, 5)
    if isinstance(value, Cell) and len(value) <= 10:
        return "{" + ", ".join(map(_brief, value)) + "}"
    return "[]" if is_numeric(value) and not count_of(value) else f"[{describe(value)[2:]}]"
