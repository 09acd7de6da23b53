"""Labels for Matplotlib: maths where a label is valid maths, and otherwise the text as typed."""

import functools
import re

from matplotlib.mathtext import MathTextParser

from pyxspde.results.display import plain

# A command, a superscript, a subscript or an average; but not the underscore of a snake_case name,
# nor the signs in "a < b > c".
_TEX = re.compile(r"\\[A-Za-z]|\^|_(?![A-Za-z]{2})|<(?![ =])[^<>]+(?<![ -])>|^<[^<>]+>$")
_TOKENS = re.compile(
    r"(?P<command>\\[A-Za-z]+|\\.)"
    r"|(?P<words>(?: *(?:[^\W\d_][^\W\d_]{2,}(?:[-'][^\W\d_]+)*"
    r"|(?<![A-Za-z])(?:ln|Re|Im|of|in|to|vs|on|is|by|or)(?![A-Za-z])))+ *)"
    r"|(?P<special>[%#]| (?=[(\[]))"
)


@functools.lru_cache(maxsize=512)
def typeset(label: str) -> str:
    """Return a string that Matplotlib can draw. MATLAB-style TeX needs no dollar signs."""
    return "\n".join(_typeset_line(plain(line)) for line in label.split("\n"))


def _typeset_line(text: str) -> str:
    literal = text.replace("$", r"\$")
    if "$" in text:
        candidate = text
    elif _TEX.search(text):
        candidate = f"${_as_maths(text)}$"
    else:
        return text
    try:
        MathTextParser("path").parse(candidate)
    except (ValueError, RecursionError):
        return literal
    return candidate


def _as_maths(text: str) -> str:
    def convert(token: re.Match[str]) -> str:
        if token["words"]:
            return rf"\text{{{token[0]}}}"
        return rf"\{token[0]}" if token["special"] else token[0]

    text = re.sub(r"<([^<>]+)>", r"\\langle{}\1\\rangle{}", text)
    return _TOKENS.sub(convert, text)


def axis_label(name: str, place: int, numbered: bool, bins: int) -> str:
    """Return the default label of the axis `name`, which is axis `place` of an output."""
    if name.startswith("bin"):
        return "value" if bins == 1 else f"value of line {name[3:]}"
    if name in ("t", "w"):
        return {"t": "$t$", "w": r"$\omega$"}[name]
    if not re.fullmatch(r"k?[xyz]|[xk]\d+", name):
        return name
    if numbered or name[-1].isdigit():
        return f"${'k' if name[0] == 'k' else 'x'}_{{{place}}}$"
    return f"$k_{name[1]}$" if name[0] == "k" else f"${name}$"
