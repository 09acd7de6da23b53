"""A lock that the system releases when its process dies, and that leaves no file behind."""

import os
import sys
from contextlib import suppress
from pathlib import Path


class FileLock:
    """Held from creation until ``release``. Raises ``BlockingIOError`` if another holds it."""

    def __init__(self, path: Path) -> None:
        self._path = path
        while True:
            self._file = path.open("ab")
            try:
                _lock(self._file.fileno())
            except OSError:
                self._file.close()
                raise
            # The last holder may have removed the file between our opening and locking it.
            with suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(self._file.fileno()), path.stat()):
                    return
            self._file.close()

    def release(self) -> None:
        try:
            self._path.unlink()
        except OSError:
            # Windows deletes no open file. For that reason this cannot delete a later holder's.
            self._file.close()
            with suppress(OSError):
                self._path.unlink()
        self._file.close()


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        try:
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        except PermissionError:
            raise BlockingIOError from None
    else:
        import fcntl

        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise
        except OSError:
            # Some cluster file systems have no locks. Writes there are still atomic.
            return
