"""Messages for the terminal."""

import contextlib
import errno
import os
import sys

from pyxspde.errors import RunError


def printable(text: str) -> str:
    """Escape control characters, since a message may quote any file."""
    return "".join(c if c.isprintable() or c in "\n\t" else ascii(c)[1:-1] for c in text)


def tell(message: str) -> None:
    """Write to stderr, which takes everything but a command's result."""
    # A log on a full disk must not stop the files that are written after the message.
    with contextlib.suppress(OSError):
        print(printable(message), file=sys.stderr, flush=True)


def show(text: str) -> None:
    """Print to stdout. If its reader has gone, as ``head`` does, the files are still wanted."""
    try:
        print(text, flush=True)
    except OSError as error:
        with contextlib.suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        # Windows reports a closed pipe as an invalid argument.
        if not isinstance(error, BrokenPipeError) and error.errno != errno.EINVAL:
            raise RunError(f"Could not write to stdout: {error.strerror}.") from None


def print_table(rows: list[tuple[str, ...]]) -> None:
    """Print rows of text in aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = (cell.ljust(width) for cell, width in zip(row, widths, strict=True))
        print(printable("  ".join(cells).rstrip()))
