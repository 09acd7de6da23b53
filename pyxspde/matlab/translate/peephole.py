"""Peephole rewrites of the generated Python, which make it easier to read."""

import re

import attrs

from pyxspde.matlab.translate.code import CodeLine
from pyxspde.matlab.translate.line_wrapping import WIDTH, outline

_ASSIGNMENT = re.compile(r"([\w.]+) = (.*)")
_FILLED = re.compile(r"(\w+) = (np\.(?:zeros|ones)\([\w.]+\))")
_APPEND = re.compile(r"(\w+)\.append\((.*)\)")


def simplified(lines: list[CodeLine]) -> list[CodeLine]:
    lines = list(lines)
    if len(lines) > 2 and lines[-1].text == "return" and lines[-1].depth == 1:
        lines[-1] = attrs.evolve(lines[-1], text="" if any(x.text for x in lines[1:-1]) else "pass")
    for place in reversed(range(len(lines))):
        for rule in (_join_ifs, _conditional_expression, _short_call, _list_at_once):
            rule(lines, place)
    place = 0
    while place + 1 < len(lines):
        place += not _join_rows(lines, place)
    return lines


def _end_of_block(lines: list[CodeLine], place: int) -> int:
    later = (k for k in range(place + 1, len(lines)) if lines[k].depth <= lines[place].depth)
    return next(later, len(lines))


def _has_else(lines: list[CodeLine], place: int) -> bool:
    after = lines[_end_of_block(lines, place) :][:1]
    return any(
        x.depth == lines[place].depth and x.text.startswith(("elif ", "else:")) for x in after
    )


def _join_ifs(lines: list[CodeLine], place: int) -> None:
    """An ``if`` that holds only another becomes one, with ``and``."""
    outer, end = lines[place], _end_of_block(lines, place) if lines[place].text.endswith(":") else 0
    if not (outer.text.startswith(("if ", "elif ")) and lines[place + 1].text.startswith("if ")):
        return
    if _has_else(lines, place) or _end_of_block(lines, place + 1) != end:
        return
    word, first = outer.text[:-1].split(" ", 1)
    tests = (f"({x})" if " or " in outline(x) else x for x in (first, lines[place + 1].text[3:-1]))
    comment = "; ".join(filter(None, (outer.comment, lines[place + 1].comment)))
    joined = attrs.evolve(outer, text=f"{word} {' and '.join(tests)}:", comment=comment)
    lines[place:end] = [
        joined,
        *(attrs.evolve(x, depth=x.depth - 1) for x in lines[place + 2 : end]),
    ]


def _conditional_expression(lines: list[CodeLine], place: int) -> None:
    """An ``if`` and ``else`` that each only set one variable become one line."""
    four = lines[place : place + 4]
    if len(four) < 4 or not four[0].text.startswith("if ") or four[2].text != "else:":
        return
    test, first, otherwise, second = four
    yes, no = _ASSIGNMENT.fullmatch(first.text), _ASSIGNMENT.fullmatch(second.text)
    if not (yes and no and yes[1] == no[1]) or otherwise.depth != test.depth:
        return
    text = f"{yes[1]} = {yes[2]} if {test.text[3:-1]} else {no[2]}"
    is_simple = "lambda" not in text and " if " not in yes[2] and not any(x.comment for x in four)
    if is_simple and _end_of_block(lines, place + 2) == place + 4 and _fits(text, test):
        lines[place : place + 4] = [attrs.evolve(test, text=text)]


def _short_call(lines: list[CodeLine], place: int) -> None:
    """A short ``replace`` goes on one line."""
    if not lines[place].text.endswith(".replace("):
        return
    end = _end_of_block(lines, place)
    inner = lines[place + 1 : end]
    text = lines[place].text + " ".join(x.text for x in inner).removesuffix(",") + ")"
    if _fits(text, lines[place]) and "lambda" not in text and not any(x.comment for x in inner):
        lines[place : end + 1] = [attrs.evolve(lines[place], text=text)]


def _list_at_once(lines: list[CodeLine], place: int) -> None:
    """An array that at once becomes a list of its rows is made as one."""
    made = _FILLED.fullmatch(lines[place].text)
    following = lines[place + 1 : place + 2]
    if made and [(x.text, x.comment) for x in following] == [(f"{made[1]} = [*{made[1]}]", "")]:
        lines[place : place + 2] = [attrs.evolve(lines[place], text=f"{made[1]} = [*{made[2]}]")]


def _join_rows(lines: list[CodeLine], place: int) -> bool:
    """Rows that are added to a list one after another go in together."""
    first, second = lines[place], lines[place + 1]
    added = _APPEND.fullmatch(second.text)
    if not added or re.search(rf"\b{added[1]}\b", added[2]):
        return False
    before = _APPEND.fullmatch(first.text)
    start = f"{added[1]} += [{before[2]}]" if before and before[1] == added[1] else first.text
    if not (start.startswith((f"{added[1]} = [", f"{added[1]} += [")) and start.endswith("]")):
        return False
    comment = "; ".join(filter(None, (first.comment, second.comment)))
    lines[place : place + 2] = [
        attrs.evolve(first, text=f"{start[:-1]}, {added[2]}]", comment=comment)
    ]
    return True


def _fits(text: str, line: CodeLine) -> bool:
    return 4 * line.depth + len(text) <= WIDTH


def spaced(lines: list[CodeLine]) -> list[CodeLine | None]:
    """Put a blank line, ``None``, round each inner function."""
    result: list[CodeLine | None] = []
    for place, line in enumerate(lines):
        opens = (
            place > 1 and line.text.startswith("def ") and not lines[place - 1].text.endswith(":")
        )
        follows = (
            place > 2 and lines[place - 2].text.startswith("def ") and lines[place - 2].depth > 0
        )
        result += [None] * (follows or (opens and bool(lines[place - 1].text))) + [line]
    return result
