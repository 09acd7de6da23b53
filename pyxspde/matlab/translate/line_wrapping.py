"""Breaking the port's long lines, at commas and operators and inside brackets."""

import re
import textwrap
from collections.abc import Iterator

from pyxspde.matlab.translate.code import CodeLine, comment_text

# The line length of this project's own source.
WIDTH = 100
_INDENT = "    "
_STRING = re.compile(r'r"[^"]*"|"(?:[^"\\]|\\.)*"')
_CHARACTER = re.compile(r"\\x..|\\u.{4}|\\U.{8}|\\.|.")
_HEAD = re.compile(
    r"(?:return |(?:el)?if |while |for \S+ in |[\w., ]+ = |\w+=|\w+: |lambda\b[^:]*: )*"
)
_OPERATORS = (" or ", " and ", " (?:[<>]=?|[=!]=) ", r" \| ", " & ", " [-+] ", " [*/@] ")


def wrapped(line: CodeLine) -> list[str]:
    """Return the physical lines for one logical line and its comment."""
    margin, comment = _INDENT * line.depth, comment_text(line.comment)
    lines = list(_wrapped(line.text, margin, is_inside=False)) if line.text else []
    if not comment:
        return lines
    if lines and len(lines[0]) + 4 + len(comment) <= WIDTH:
        return [f"{lines[0]}  # {comment}", *lines[1:]]
    room = max(WIDTH - len(margin) - 2, 20)
    return [f"{margin}# {part}" for part in textwrap.wrap(comment, room)] + lines


def outline(text: str) -> str:
    """Return the text with all that is in quotes or brackets blanked out."""
    masked = _STRING.sub(lambda match: '"' * len(match.group()), text)
    depth, letters = 0, []
    for letter in masked:
        depth -= letter in ")]}"
        letters.append(letter if depth == 0 else "_")
        depth += letter in "([{"
    return "".join(letters)


def _wrapped(text: str, margin: str, *, is_inside: bool) -> Iterator[str]:
    if len(margin) + len(text) <= WIDTH or len(margin) > WIDTH - 20:
        yield margin + text
        return
    blanked, inner = outline(text), margin + _INDENT
    start = _HEAD.match(blanked).end()  # type: ignore[union-attr]
    end = len(text) - text.endswith((",", ":"))
    head, body, tail = text[:start], text[start:end], text[end:]
    cuts = next((c for c in (_cuts(blanked[start:end], x) for x in _OPERATORS) if c), None)
    groups = list(re.finditer(r"[(\[{](_+)[)\]}]", blanked))
    if cuts and is_inside and not head:
        yield from _filled(
            [body[a:b].strip() for a, b in zip([0, *cuts], [*cuts, None], strict=True)],
            tail,
            margin,
        )
    elif head and (cuts or _STRING.fullmatch(body) or ", " in blanked[start:end]):
        yield f"{margin}{head}("
        yield from _contents(body, inner)
        yield f"{margin}){tail}"
    elif is_inside and _STRING.fullmatch(body):
        yield from _split_string(body, tail, margin)
    elif groups:
        # Open the longest bracket among those that start on the line.
        early = [g for g in groups if len(margin) + g.start() < WIDTH] or groups
        first, last = max(early, key=lambda g: g.end() - g.start()).span(1)
        yield margin + text[:first]
        yield from _contents(text[first:last], inner)
        yield from _after(text[last:], margin)
    else:
        yield margin + text


def _after(text: str, margin: str) -> Iterator[str]:
    """Wrap what follows a bracket that was opened, which starts with its closing half."""
    first, *others = _wrapped("_" + text[1:], margin, is_inside=False)
    yield margin + text[0] + first[len(margin) + 1 :]
    yield from others


def _cuts(blanked: str, operator: str) -> list[int]:
    return [match.start() for match in re.finditer(operator, blanked)]


def _contents(text: str, margin: str) -> Iterator[str]:
    blanked = re.sub(r"lambda\b[^:]*:", lambda match: "_" * len(match.group()), outline(text))
    cuts = [cut + 1 for cut in _cuts(blanked, ", ")]
    if not cuts or (len(margin) + len(text) <= WIDTH and len(text) < 70):
        yield from _wrapped(text, margin, is_inside=True)
        return
    items = [text[a:b].strip() for a, b in zip([0, *cuts], [*cuts, None], strict=True)]
    if max(map(len, items)) < 24:
        yield from _filled(items, ",", margin)
        return
    for item in items:
        yield from _wrapped(item.removesuffix(",") + ",", margin, is_inside=True)


def _filled(pieces: list[str], tail: str, margin: str) -> Iterator[str]:
    pieces[-1] += tail
    rows = pieces[:1]
    for piece in pieces[1:]:
        if len(margin) + len(rows[-1]) + 1 + len(piece) <= WIDTH:
            rows[-1] += " " + piece
        else:
            rows.append(piece)
    for row in rows:
        yield from _wrapped(row, margin, is_inside=True)


def _split_string(literal: str, tail: str, margin: str) -> Iterator[str]:
    escaped = literal[2:-1].replace("\\", "\\\\") if literal.startswith("r") else literal[1:-1]
    rows = [""]
    for character in _CHARACTER.findall(escaped):
        if len(margin) + len(rows[-1]) + len(character) + 3 > WIDTH:
            rows.append("")
        rows[-1] += character
    yield from (f'{margin}"{row}"' for row in rows[:-1])
    yield f'{margin}"{rows[-1]}"{tail}'
