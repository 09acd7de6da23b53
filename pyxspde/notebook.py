"""Errors and tables as Jupyter shows them. Nothing here imports IPython or changes its settings."""

import html
import itertools
import os
import re
import reprlib
import sys
import traceback
from collections.abc import Iterable, Mapping, Sequence
from types import FrameType
from typing import Any

# A table of constants, or an array given as a parameter, is cut to about this many characters.
_LONGEST_VALUE = 200


def kernel_shell() -> Any:
    """Return IPython's shell if this process is a notebook's kernel, and otherwise ``None``."""
    shell = _shell()
    return shell if hasattr(shell, "kernel") else None


def _shell() -> Any:
    return getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()


def package_of(frame: FrameType) -> str:
    """Return the top-level package of the code that a frame runs."""
    return str(frame.f_globals.get("__name__")).partition(".")[0]


class ShortTraceback(BaseException):
    """A base for errors whose message names the cause. IPython shows only the user's lines."""

    def _render_traceback_(self) -> list[str]:
        if os.environ.get("PYXSPDE_TRACEBACK"):
            return "".join(traceback.format_exception(self)).splitlines()
        message, lines = str(self), []
        for frame in _user_frames(self):
            cell = _cell_name(frame.filename)
            message = message.replace(frame.filename, cell or frame.filename)
            within = "" if frame.name == "<module>" else f", in {frame.name}"
            lines.append(f"{cell or f'File {frame.filename}'}, line {frame.lineno}{within}")
            lines += [f"    {frame.line}"] if frame.line else []
        # A message may name a cell that is not running, such as the one that defined a callback.
        message = re.sub(r"(?<=\()[^()]+(?=, line \d)", lambda m: _cell_name(m[0]) or m[0], message)
        return [*lines, f"\x1b[0;31m{type(self).__name__}\x1b[0m: {message}"]


def _user_frames(error: BaseException) -> traceback.StackSummary:
    """Return the frames that led into pyxspde, then those of the user's function that raised."""
    outer = [
        item for item in traceback.walk_tb(error.__traceback__) if package_of(item[0]) != "IPython"
    ]
    frames = list(itertools.takewhile(lambda item: package_of(item[0]) != "pyxspde", outer))
    inner, cause = outer[len(frames) :], error.__cause__
    seen = {id(error)}
    while cause is not None and id(cause) not in seen:
        seen.add(id(cause))
        inner += traceback.walk_tb(cause.__traceback__)
        cause = cause.__cause__
    frames += [
        (frame, line)
        for frame, line in inner
        if package_of(frame) == "__main__" or f"{frame.f_code.co_filename}, line" in str(error)
    ]
    return traceback.StackSummary.extract(iter(dict.fromkeys(frames)))


def _cell_name(filename: str) -> str | None:
    """Return such as "Cell In[3]" for the temporary file in which IPython compiles a cell."""
    name_of = getattr(getattr(_shell(), "compile", None), "format_code_name", lambda _: None)
    return " ".join(parts) if (parts := name_of(filename)) else None


def table_html(rows: Sequence[Sequence[str]], text_columns: int = 1) -> str:
    """Return a table whose first row is its head. Columns after ``text_columns`` hold numbers."""

    def row(cells: Iterable[str], tag: str) -> str:
        sides = itertools.chain(["left"] * text_columns, itertools.repeat("right"))
        tagged = (
            f'<{tag} style="text-align:{side}">{html.escape(cell)}</{tag}>'
            for cell, side in zip(cells, sides, strict=False)
        )
        return f"<tr>{''.join(tagged)}</tr>"

    body = "".join(row(cells, "td") for cells in rows[1:])
    return f"<table><thead>{row(rows[0], 'th')}</thead><tbody>{body}</tbody></table>"


def block_html(contents: str) -> str:
    """Wrap HTML so that dollar signs in it are not typeset as mathematics."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{contents}</div>'


def report_html(text: str) -> str:
    """Return a printed report as HTML. Its indented lines are tables, with gaps of two spaces."""
    parts = []
    for is_table, lines in itertools.groupby(text.splitlines(), lambda line: line[:2] == "  "):
        if is_table:
            parts.append(table_html([re.split(" {2,}", line.strip()) for line in lines], 0))
        else:
            parts.append(f"<p>{'<br>'.join(map(html.escape, lines))}</p>")
    return block_html("".join(parts))


def parameters_html(given: Mapping[str, Any]) -> str:
    """Return a table of parameters, with each function named by its arguments and its place."""
    rows = [[name, _ValueText().repr(value)] for name, value in given.items()]
    return block_html(table_html([["parameter", "value"], *rows], 2))


class _ValueText(reprlib.Repr):
    def __init__(self) -> None:
        super().__init__()
        self.maxstring = self.maxother = _LONGEST_VALUE
        self.maxlist = self.maxtuple = self.maxdict = 12

    def repr_function(self, function: Any, _: int) -> str:
        code = function.__code__
        arguments = ", ".join(code.co_varnames[: code.co_argcount])
        file = _cell_name(code.co_filename) or os.path.basename(code.co_filename)
        return f"{function.__name__.strip('<>')}({arguments}) at {file}, line {code.co_firstlineno}"
