"""The result file of a run under way: its lock, and the checkpoint that it holds."""

import shutil
import time
import warnings
from collections.abc import Callable
from typing import Any

from pyxspde.engine.averaging.raw_paths import raw_directory
from pyxspde.engine.checkpoint.lock import FileLock
from pyxspde.engine.checkpoint.passes import PassLog
from pyxspde.errors import InputError, PyxspdeWarning, RunError
from pyxspde.results import atomic, storage
from pyxspde.results.result import Result

_CHECKPOINT_VERSION = 1
# A kill loses at most this much of a run whose checkpoints are quick to write.
_LEAST_SECONDS_BETWEEN = 2.0
# Saving takes at most about 1/this of the run's time.
_RUN_TO_SAVE_RATIO = 80


class CheckpointFile:
    """Holds the lock on a result file, and saves the ``passes`` in it from time to time."""

    def __init__(self, file: Any, resume: bool) -> None:
        self.path = atomic.require_writable(file)
        self.passes = PassLog(self.path)
        self.earlier_seconds = 0.0
        self.interval = _LEAST_SECONDS_BETWEEN
        self._saved_at = self._opened_at = time.monotonic()
        self._has_warned = False
        try:
            self._lock = FileLock(self.path.with_name(f".{self.path.name[:200]}.lock"))
        except BlockingIOError:
            raise InputError(
                f"Another run is writing {file}. Wait for it, or choose another file."
            ) from None
        except OSError as error:
            raise InputError(f"Cannot write {file}: {error.strerror}.") from None
        try:
            atomic.remove_leftovers(self.path)
            self._is_fresh = not (resume and self.path.exists())
            if not self._is_fresh:
                self._read()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._lock.release()

    def enter(self, fingerprint: dict[str, Any]) -> dict[str, Any] | None:
        """Begin the next pass, and return the saved state of it if there is one."""
        if self._is_fresh:
            self._keep_unfinished_run()
        return self.passes.enter(fingerprint)

    @property
    def is_due(self) -> bool:
        return time.monotonic() - self._saved_at > self.interval

    def save_progress(self, partial: Callable[[], Result]) -> bool:
        """Write a checkpoint, and say whether that worked. The run goes on in either case."""
        began = time.monotonic()
        try:
            self.save(partial())
        except (RunError, InputError, OSError) as error:
            if not self._has_warned:
                warnings.warn(f"No checkpoint was saved. {error}", PyxspdeWarning, stacklevel=2)
            self._has_warned = True
            return False
        finally:
            self._saved_at = time.monotonic()
            self.interval = max(
                _LEAST_SECONDS_BETWEEN, _RUN_TO_SAVE_RATIO * (self._saved_at - began)
            )
        return True

    def save(self, result: Result) -> None:
        checkpoint = {
            "version": _CHECKPOINT_VERSION,
            **self.passes.as_data(),
            "seconds": self.earlier_seconds + time.monotonic() - self._opened_at,
        }
        storage.save(result, self.path, checkpoint)
        if not result.partial:
            shutil.rmtree(raw_directory(self.path), ignore_errors=True)

    def _read(self) -> None:
        checkpoint = storage.load_checkpoint(self.path)
        if checkpoint is None:
            raise InputError(
                f"Cannot resume {self.path}: it has no checkpoint, as a run with a file writes."
            )
        if checkpoint["version"] != _CHECKPOINT_VERSION:
            raise InputError(f"Cannot resume {self.path}: another version of pyxspde began it.")
        self.passes = PassLog(self.path, checkpoint)
        self.earlier_seconds = checkpoint["seconds"]

    def _keep_unfinished_run(self) -> None:
        """Move a partial run out of the way: leaving out ``resume`` must not cost its work."""
        self._is_fresh = False
        try:
            if not (self.path.exists() and storage.load(self.path).partial):
                return
        except InputError:
            return
        names = (f"{self.path.stem}.unfinished{n or ''}{self.path.suffix}" for n in range(10**6))
        kept = next(path for name in names if not (path := self.path.with_name(name)).exists())
        self.path.rename(kept)
        if raw_directory(self.path).exists():
            raw_directory(self.path).rename(raw_directory(kept))
        warnings.warn(
            f"{self.path.name} held an unfinished run. It is now {kept}, and can be resumed.",
            PyxspdeWarning,
            stacklevel=2,
        )
