"""Writing a file so that a failure or a kill leaves the old one whole."""

import contextlib
import glob
import io
import os
import shutil
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pyxspde.errors import InputError, RunError

PathLike = str | os.PathLike[str]

# Windows cannot replace a file that is open. Virus scanners and indexers let go within a second.
_SECONDS_BETWEEN_TRIES = (0.01, 0.04, 0.2, 0.75)
_LONGEST_NAME = 255
# Windows would take what follows a colon for a hidden stream of another file.
_FORBIDDEN_CHARACTERS = '<>:"|?*' if os.name == "nt" else ""


class DeferringFile(io.FileIO):
    """A file that keeps its first write error for `check` to raise.

    HDF5 cannot close a file after a failed write, and may then crash the process at exit.
    """

    _error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and self._error is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self._error = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._error = self._error or error
            return size or 0

    def check(self) -> None:
        """Raise the first error that a write met."""
        if self._error is not None:
            raise self._error


def require_writable(path: PathLike) -> Path:
    """Return the file that `path` leads to, or raise `InputError` if it cannot be replaced."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in os.fspath(path):
        raise InputError(f"Expected the name of a file to write, but got {path!r}.")
    target = Path(os.path.realpath(path))
    try:
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            target.stat()
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
    if not os.path.isdir(target.parent):
        cause = f"the directory {target.parent} does not exist"
    elif len(target.name) > _LONGEST_NAME:
        cause = "its name is too long"
    elif set(target.name) & set(_FORBIDDEN_CHARACTERS):
        cause = f"a name cannot hold any of {_FORBIDDEN_CHARACTERS} on Windows"
    elif os.path.isdir(target):
        cause = "it is a directory"
    elif os.path.exists(target) and not os.path.isfile(target):
        cause = "it is not a regular file"
    elif os.path.exists(target) and not os.access(target, os.W_OK):
        cause = "it is read-only"
    elif not os.access(target.parent, os.W_OK | os.X_OK):
        cause = f"the directory {target.parent} is read-only"
    else:
        return target
    raise InputError(f"Cannot write {path}: {cause}.")


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[DeferringFile]:
    """Yield a temporary file, which takes the place of `path` once it is whole and on disk."""
    target = require_writable(path)
    temporary = target.with_name(f"{_prefix(target)}{os.urandom(4).hex()}.tmp")
    try:
        file = DeferringFile(temporary, "x+")
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
    try:
        with file:
            try:
                yield file
            finally:
                # A lost write is the cause of whatever else then went wrong.
                file.check()
            os.fsync(file.fileno())
        with contextlib.suppress(OSError):
            shutil.copymode(target, temporary)
        rename(temporary, target)
    except OSError as error:
        raise RunError(
            f"Could not write {path}: {error.strerror or error}. What was there is unchanged."
        ) from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()
    _sync_directory(target.parent)


def rename(source: Path, target: Path) -> None:
    """Do as ``os.replace``, but wait a moment for a program that has either file open."""
    for seconds in _SECONDS_BETWEEN_TRIES:
        with contextlib.suppress(PermissionError):
            return os.replace(source, target)
        time.sleep(seconds)
    try:
        os.replace(source, target)
    except PermissionError as error:
        cause = f"{error.strerror} (it may be open in another program, or in a loaded result)"
        raise PermissionError(error.errno, cause) from None


def remove_leftovers(path: PathLike) -> None:
    """Delete the temporary files of killed writers. Call it only with `path` locked."""
    target = Path(os.path.realpath(path))
    for leftover in target.parent.glob(f"{glob.escape(_prefix(target))}{'[0-9a-f]' * 8}.tmp"):
        with contextlib.suppress(OSError):
            leftover.unlink()


def _prefix(target: Path) -> str:
    # Names are limited in bytes. A shortened one gets a checksum, to stay its own file's.
    name = os.fsencode(target.name)
    return f".{target.name}." if len(name) <= 200 else f".{zlib.crc32(name):08x}."


def _sync_directory(directory: Path) -> None:
    """Make the rename survive a power cut, where the system allows it."""
    with contextlib.suppress(OSError):
        descriptor = os.open(directory, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
