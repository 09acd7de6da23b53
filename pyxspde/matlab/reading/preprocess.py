"""Preprocesses a script's text into the form that the tree-sitter grammar can parse.

It enforces the limit on brackets, refuses shell escapes, and respells the few forms that the
grammar misreads. Line numbers do not change.
"""

import re
from pathlib import Path

from pyxspde.matlab.reading.source import ScriptError

# Translation recurses into brackets, and Python's own parser refuses more than 200 levels.
MAX_NESTING = 100
# The grammar allows ``end`` in only some subscripts, so it is shown this name instead.
END = "end__of__subscript"

_TOKEN = re.compile(
    r"""
      (?P<comment>%.*)
    | (?P<continuation>\.\.\..*)
    | (?P<name>[A-Za-z_]\w*)
    | (?P<bare_point>\d+(?=\.[*/\\^']|\.\.\.))
    | (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?)
    | (?P<transpose>(?<=[\w)\]}.'"])')
    | (?P<text>'(?:[^']|'')*'|"(?:[^"]|"")*")
    | (?P<open>[(\[{])
    | (?P<close>[)\]}])
    | (?P<other>.)
    """,
    re.VERBOSE,
)


def preprocess(text: str, path: Path) -> str:
    lines: list[str] = []
    brackets: list[str] = []
    blocks = 0
    continued = False
    for number, line in enumerate(text.split("\n"), 1):
        stripped = line.strip()
        blocks += stripped == "%{"
        if blocks or (continued and stripped.startswith("%")):
            # Block comments may nest, and a comment may stand between continued lines.
            marker = stripped in ("%{", "%}")
            lines.append(("... " if continued else "% ") + ("" if marker else stripped))
            blocks -= blocks > 0 and stripped == "%}"
            continue
        pieces: list[str] = []
        continued, previous = False, ""
        for token in _TOKEN.finditer(line):
            kind, piece = token.lastgroup, token.group()
            if kind == "open":
                brackets.append(piece)
            elif kind == "close":
                del brackets[-1:]
            if len(brackets) > MAX_NESTING:
                raise ScriptError(path, number, f"nesting is over the limit of {MAX_NESTING}.")
            if kind == "bare_point":
                # The grammar would give the point of 1./x to the number.
                piece += ".0" if line[token.end() + 1] == "'" else " "
            elif piece == "end" and brackets and line[token.start() - 1] != ".":
                piece = END
            elif kind == "comment":
                piece = "% " + piece.lstrip("%")
            elif kind == "continuation":
                continued, piece = True, " " + piece
            elif piece == "!" and previous in ("", ";", ","):
                raise ScriptError(
                    path, number, "! runs a shell command, which is refused. Run it separately."
                )
            pieces.append(piece)
            previous = piece.strip() or previous
        if brackets[-1:] == ["("] and not continued:
            raise ScriptError(
                path, number, "syntax error: a ( is not closed. End the line with ... to go on."
            )
        lines.append("".join(pieces))
    return "\n".join(lines) + "\n"
