"""Preprocesses a script's text into the form that the tree-sitter grammar can parse.

It enforces the limit on brackets, refuses shell escapes, and respells the few forms that the
grammar misreads. Line numbers do not change.
"""

import re
import unicodedata
from pathlib import Path

from pyxspde.matlab.reading.source import ScriptError

# Translation recurses into brackets, and Python's own parser refuses more than 200 levels.
MAX_NESTING = 100
# The grammar allows ``end`` in only some subscripts, so it is shown this name instead.
END = "end__of__subscript"

# What a word processor or a PDF puts in the place of MATLAB's own characters.
_TYPESET = str.maketrans(
    {
        **dict.fromkeys("\u2010\u2011\u2013\u2212", "-"),
        **dict.fromkeys("\u2019\u2032", "'"),
        **dict.fromkeys("\u02dc\u223c", "~"),
        **dict.fromkeys("\u2002\u2003\u2009\u202f", " "),
        **dict.fromkeys("\u200b\ufeff", ""),
        **{"\u2217": "*", "\u02c6": "^"},
        **dict(
            zip("\ufb00\ufb01\ufb02\ufb03\ufb04", ("ff", "fi", "fl", "ffi", "ffl"), strict=True)
        ),
    }
)

_TOKEN = re.compile(
    r"""
      (?P<comment>%.*)
    | (?P<continuation>(?:\.\.\.|\u2026).*)
    | (?P<name>[A-Za-z_\ufb00-\ufb04][A-Za-z0-9_\ufb00-\ufb04]*)
    | (?P<bare_point>\d+(?=\.[*/\\^']|\.\.\.))
    | (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?)
    | (?P<transpose>(?<=[\w)\]}.'"\u2019\u2032])['\u2019\u2032])
    | (?P<text>'(?:[^']|'')*'|"(?:[^"]|"")*")
    | (?P<curly>['`\u2018\u2019](?:[^'\u2018\u2019]|(?<=\w)\u2019(?=\w))*['\u2018\u2019]
        | ["\u201c\u201d][^"\u201c\u201d]*["\u201c\u201d])
    | (?P<open>[(\[{])
    | (?P<close>[)\]}])
    | (?P<other>.)
    """,
    re.VERBOSE,
)


def _as_typed(piece: str, path: Path, line: int) -> str:
    """Return code in ASCII, or name the character that has no place in it."""
    typed = piece.translate(_TYPESET)
    if not typed.isascii():
        name = unicodedata.name(piece[0], "unnamed").lower()
        raise ScriptError(
            path,
            line,
            f"the character {piece[0]!r} ({name}) cannot stand outside text or a comment. It may "
            "come from a word processor or a PDF: type it again.",
        )
    return typed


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
            if kind in ("other", "transpose", "name"):
                piece = _as_typed(piece, path, number)
            if kind == "curly":
                quote = '"' if piece[0] in '"\u201c\u201d' else "'"
                piece = quote + piece[1:-1] + quote
            elif kind == "bare_point":
                # The grammar would give the point of 1./x to the number.
                piece += ".0" if line[token.end() + 1] == "'" else " "
            elif piece == "end" and brackets and line[token.start() - 1] != ".":
                piece = END
            elif kind == "comment":
                piece = "% " + piece.lstrip("%")
            elif kind == "continuation":
                continued, piece = True, " " + piece.replace("\u2026", "...", 1)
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
