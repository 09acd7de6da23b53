"""Telling the user's own code from that of Python, installed packages and pyxspde."""

import sysconfig
from pathlib import Path

_LIBRARY_ROOTS = (
    *{sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")},
    str(Path(__file__).parents[1] / "_")[:-1],
)


def is_library_file(path: str) -> bool:
    """Say whether a file belongs to Python, an installed package or pyxspde itself."""
    return path.startswith(_LIBRARY_ROOTS) or path.startswith("<frozen")
