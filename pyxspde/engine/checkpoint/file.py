"""The result file of a run under way: its lock, and the checkpoint that it holds."""

import shutil
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from pyxspde.engine.averaging.raw_paths import raw_directory
from pyxspde.engine.checkpoint.lock import FileLock
from pyxspde.engine.checkpoint.passes import PassLog
from pyxspde.errors import InputError, PyxspdeWarning, RunError, SaveError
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
        self._warned_of: set[Path | None] = set()
        self._rescued: Path | None = None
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

    def enter(self, fingerprints: Iterator[dict[str, Any]]) -> dict[str, Any] | None:
        """Begin the next pass, and return the saved state of it if there is one."""
        if self._is_fresh:
            self._keep_unfinished_run()
        return self.passes.enter(fingerprints)

    @property
    def is_due(self) -> bool:
        return time.monotonic() - self._saved_at > self.interval

    def save_progress(self, partial: Callable[[], Result], is_last: bool = False) -> Path | None:
        """Write a checkpoint, and return the file that holds it. The run goes on without one."""
        began = time.monotonic()
        try:
            self._write(partial(), is_last)
        except (RunError, InputError, OSError) as error:
            rescued = error.rescued if isinstance(error, SaveError) else None
            if rescued not in self._warned_of:
                self._warned_of.add(rescued)
                message = f"No checkpoint was saved. {error}"
                if rescued:
                    message = f"{error} Checkpoints go to {rescued}: {self.how_to_resume}"
                warnings.warn(message, PyxspdeWarning, stacklevel=2)
            return rescued
        finally:
            self._saved_at = time.monotonic()
            self.interval = max(
                _LEAST_SECONDS_BETWEEN, _RUN_TO_SAVE_RATIO * (self._saved_at - began)
            )
        return self.path

    @property
    def how_to_resume(self) -> str:
        """Advice for a rescued checkpoint, whose raw paths lie under the name that was wanted."""
        return f"to resume from it, first move it to {self.path}."

    def save(self, result: Result) -> None:
        """Write the finished result, or raise a `SaveError` that says where it is instead."""
        try:
            self._write(result, is_last=True)
        except SaveError as error:
            kept = "the error's `result` holds it"
            if error.rescued:
                kept = f"its result is in {error.rescued}"
            error.args = (f"{error} The run itself finished: {kept}.",)
            raise
        shutil.rmtree(raw_directory(self.path), ignore_errors=True)

    def _write(self, result: Result, is_last: bool) -> None:
        checkpoint = {
            "version": _CHECKPOINT_VERSION,
            **self.passes.as_data(),
            "seconds": self.earlier_seconds + time.monotonic() - self._opened_at,
        }
        try:
            storage.save(result, self.path, checkpoint)
        except (RunError, InputError) as cause:
            error = SaveError(str(cause))
            error.cause, error.result = cause, result
            error.rescued = self._rescue(result, checkpoint, is_last)
            raise error from None
        self._replace_rescued(None)

    def _rescue(self, result: Result, checkpoint: dict[str, Any], is_last: bool) -> Path | None:
        """Save under another name. Only a run's last chance is taken to other folders."""
        if self._rescued:
            with suppress(RunError, InputError):
                storage.save(result, self._rescued, checkpoint)
                return self._rescued
        if rescued := storage.rescue(result, self.path, checkpoint, anywhere=is_last):
            self._replace_rescued(rescued)
        return rescued

    def _replace_rescued(self, newer: Path | None) -> None:
        if self._rescued:
            with suppress(OSError):
                self._rescued.unlink()
        self._rescued = newer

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
        try:
            atomic.rename(self.path, kept)
            if raw_directory(self.path).exists():
                try:
                    atomic.rename(raw_directory(self.path), raw_directory(kept))
                except OSError:
                    kept.rename(self.path)
                    raise
        except OSError as error:
            raise InputError(
                f"{self.path} holds an unfinished run, which could not be moved aside: "
                f"{error.strerror}. Resume it, or choose another file."
            ) from None
        warnings.warn(
            f"{self.path.name} held an unfinished run. It is now {kept}, and can be resumed.",
            PyxspdeWarning,
            stacklevel=2,
        )
