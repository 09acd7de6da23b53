"""Result files as a run uses them: saved with a checkpoint, rescued, and read back to resume."""

import contextlib
import itertools
import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pyxspde.errors import InputError, RunError
from pyxspde.results.hdf5 import load_checkpoint, save
from pyxspde.results.result import Result, load

__all__ = ["load", "load_checkpoint", "rescue", "save"]


def rescue(
    result: Result,
    wanted: Path,
    checkpoint: Mapping[str, Any] | None = None,
    *,
    anywhere: bool = True,
) -> Path | None:
    """Save to a new file what could not go to ``wanted``, and return it if any place took it.

    The place beside ``wanted`` is tried first. With ``anywhere``, the home folder comes before the
    temporary one, which a cluster empties when the job ends.
    """
    places = [lambda: wanted.parent, Path.home, lambda: Path(tempfile.gettempdir())]
    for place in places if anywhere else places[:1]:
        try:
            path = _new_file(place(), wanted, is_private=place is not places[0])
        except (OSError, RuntimeError):
            continue
        try:
            save(result, path, checkpoint)
        except (InputError, RunError):
            with contextlib.suppress(OSError):
                path.unlink()
        else:
            return path
    return None


def _new_file(folder: Path, wanted: Path, is_private: bool) -> Path:
    """Make an empty file, so that no other run takes its name."""
    for number in itertools.count():
        # Fifty characters stay within the limit of 255 bytes.
        path = folder / f"{wanted.stem[:50]}.rescued{number or ''}.h5"
        if not os.path.lexists(path):
            with contextlib.suppress(FileExistsError):
                path.touch(0o600 if is_private else 0o666, exist_ok=False)
                break
    return path
