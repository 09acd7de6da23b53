"""One pass over a script's characters before the grammar sees them.

It enforces the limit on brackets, refuses shell escapes, and respells the few forms that the
grammar misreads. Line numbers do not change.
"""

import re
from pathlib import Path

from pyxspde.matlab.reading.source import ScriptError

MAX_NESTING = 100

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


def tidy(text: str, path: Path) -> str:
    lines: list[str] = []
    depth = blocks = 0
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
        continued = False
        for token in _TOKEN.finditer(line):
            kind, piece = token.lastgroup, token.group()
            depth += (kind == "open") - (kind == "close")
            if depth > MAX_NESTING:
                raise ScriptError(path, number, f"nesting is over the limit of {MAX_NESTING}.")
            if kind == "bare_point":
                piece += ".0"  # The grammar would give the point of 1./x to the number.
            elif kind == "comment":
                piece = "% " + piece.lstrip("%")
            elif kind == "continuation":
                continued, piece = True, " " + piece
            elif piece == "!" and "".join(pieces).strip()[-1:] in ("", ";", ","):
                raise ScriptError(
                    path, number, "! runs a shell command, which is refused. Run it separately."
                )
            pieces.append(piece)
        lines.append("".join(pieces))
    return "\n".join(lines) + "\n"
