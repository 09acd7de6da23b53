"""Telling the user's own code from that of Python, installed packages and pyxspde."""

import contextlib
import functools
import os
import sysconfig
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path

import numpy as np

_INTERPRETER_ROOTS = (
    *{sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")},
    str(Path(__file__).parents[1] / "_")[:-1],
)
# NumPy may be a build in a folder of any name.
_ROOTS = {*map(Path, _INTERPRETER_ROOTS), Path(np.__file__).parent}
_PACKAGE_FOLDERS = {"site-packages", "dist-packages"}
_knows_only_interpreter = ContextVar("pyxspde_knows_only_interpreter", default=False)


def is_library_file(path: str) -> bool:
    """Say whether a file belongs to Python, an installed package or pyxspde itself."""
    if path.startswith("<"):
        return path.startswith("<frozen")
    return (
        path.startswith(_INTERPRETER_ROOTS) if _knows_only_interpreter.get() else _installed(path)
    )


@contextlib.contextmanager
def as_in_first_release() -> Iterator[None]:
    """Count only the interpreter's own packages, as the digests in checkpoints of 0.1.0 do."""
    token = _knows_only_interpreter.set(True)
    try:
        yield
    finally:
        _knows_only_interpreter.reset(token)


@functools.lru_cache(maxsize=4096)
def _installed(path: str) -> bool:
    file = Path(path)
    return any(
        folder in _ROOTS
        or folder.name in _PACKAGE_FOLDERS
        or (folder.is_absolute() and file.relative_to(folder).as_posix() in _recorded(folder))
        for folder in file.parents
    )


@functools.lru_cache(maxsize=256)
def _recorded(folder: Path) -> frozenset[str]:
    """Return the files that an installer put in a folder, as ``pip install --target`` does.

    The user's own files may lie among them. An editable install records none of its sources.
    """
    try:
        names = [name for name in os.listdir(folder) if name.endswith(".dist-info")]
    except (OSError, ValueError):
        return frozenset()
    files: set[str] = set()
    for name in names:
        with contextlib.suppress(OSError):
            lines = (folder / name / "RECORD").read_text("utf-8", "replace").splitlines()
            files.update(line.partition(",")[0].replace("\\", "/") for line in lines)
    return frozenset(files)
