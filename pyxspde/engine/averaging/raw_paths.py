"""Raw paths: kept in memory, or streamed to disk beside the result file until it is complete."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from pyxspde.engine import limits
from pyxspde.engine.preparation.ensemble import Ensemble
from pyxspde.errors import InputError, RunError
from pyxspde.results.result import Result

_COPY_BYTES = 1 << 24
# Paths that fill a few lines of the cache.
_LEAST_ADJACENT_PATHS = 32
# Windows cannot delete a file that an array maps.
_MAPS_HOLD_FILES = os.name == "nt"
_REMEDY = "Reduce ensembles or points, or turn rawdata off."

# The stage, the run and the field cell.
Key = tuple[int, int, int]


def raw_directory(file: Path) -> Path:
    return file.with_name(file.name + ".raw")


class RawPaths:
    """Holds an array (paths, components..., time, space...) for each stage, run and cell."""

    def __init__(self, ensemble: Ensemble, paths: int, file: Path | None) -> None:
        self._paths = paths
        self._shapes: dict[Key, tuple[int, ...]] = {
            (stage.setup.stage, run, n): (*cell.components, stage.setup.points, *cell.grid.sites)
            for stage in ensemble.prepared
            if stage.setup.parameters["rawdata"]
            for run, model in enumerate(stage.models)
            for n, cell in enumerate(model.setup.fields)
        }
        self._arrays: dict[Key, np.ndarray] = {}
        self._directory = raw_directory(file) if file else None
        size = paths * ensemble.raw_bytes_per_path()
        what = f"rawdata for {paths:.4g} paths"
        if file:
            # The paths lie on disk twice while they are copied into the file, and `_kept` adds one.
            limits.require_disk((3 if _MAPS_HOLD_FILES else 2) * size, file, what, _REMEDY)
        else:
            limits.require_memory(size, what, f"{_REMEDY} With a file, they are streamed to disk.")

    def clear(self) -> None:
        """Delete the files of an earlier run. Writing into them could change its result."""
        if not self._directory:
            return
        shutil.rmtree(self._directory, ignore_errors=True)
        if any(self._stored(key)[0].exists() for key in self._shapes):
            raise InputError(
                f"The raw paths of an earlier run cannot be deleted from {self._directory}. Close "
                "the program or the result that uses them, or choose another file."
            )

    def write(self, first_path: int, raw: list[list[list[np.ndarray]]]) -> None:
        for stage, run, cell in self._shapes:
            self._write((stage, run, cell), first_path, raw[stage][run][cell])

    def recover(self, paths: int, stored: Result) -> None:
        """Make sure of the first paths of a resumed run, from a finished file if need be."""
        if not stored.partial:
            # What lies beside a finished file was left by another run.
            self.clear()
        for key, shape in self._shapes.items():
            file, dtype = self._stored(key)
            if paths and not (
                file.exists() and file.stat().st_size >= paths * np.prod(shape) * dtype.itemsize
            ):
                raw = stored.stages[key[0]].raw
                if raw is None or raw[key[1]][key[2]].shape[-1] < paths:
                    raise InputError(
                        f"Cannot resume: the raw paths in {self._directory} are missing."
                    )
                for first, stop in _blocks(paths, shape):
                    self._write(
                        key, first, np.moveaxis(raw[key[1]][key[2]][..., first:stop], -1, 0)
                    )

    def flush(self) -> None:
        """Put what is written on the disk, before a checkpoint counts on it."""
        for file, _ in map(self._stored, self._shapes if self._directory else ()):
            if file.exists():
                with file.open("r+b") as stream:
                    os.fsync(stream.fileno())

    def of_stage(self, stage: int, paths: int) -> tuple[tuple[Any, ...], ...] | None:
        """Return the first paths by run and cell, with the paths along the last axis."""
        keys = [key for key in self._shapes if key[0] == stage]
        if not (keys and paths):
            return None
        runs = sorted({run for _, run, _ in keys})
        return tuple(
            tuple(np.moveaxis(self._kept(key, paths), 0, -1) for key in keys if key[1] == run)
            for run in runs
        )

    def _stored(self, key: Key) -> tuple[Path, np.dtype]:
        assert self._directory is not None
        stem = self._directory / "-".join(map(str, key))
        is_complex = stem.with_suffix(".complex128").exists()
        dtype = np.dtype(complex if is_complex else float)
        return stem.with_suffix("." + dtype.name), dtype

    def _read(self, key: Key, paths: int) -> np.ndarray:
        if not self._directory:
            return self._arrays[key][:paths]
        file, dtype = self._stored(key)
        return np.memmap(file, dtype, "r", shape=(paths, *self._shapes[key]))

    def _kept(self, key: Key, paths: int) -> np.ndarray:
        """Return paths for a result, which outlives the folder."""
        values = self._read(key, paths)
        if not (self._directory and _MAPS_HOLD_FILES):
            return values
        if values.nbytes <= _COPY_BYTES:
            return np.array(values)
        # The system deletes this copy with the array. If it fails, `clear` guards the paths.
        with (
            suppress(OSError),
            tempfile.TemporaryFile(suffix=".tmp", dir=self._directory.parent) as copy,
        ):
            for first, stop in _blocks(paths, self._shapes[key]):
                copy.write(values[first:stop].data)
            copy.flush()
            return np.memmap(copy, values.dtype, "r", shape=values.shape)
        return values

    def _write(self, key: Key, first: int, values: np.ndarray) -> None:
        if not self._directory:
            if key not in self._arrays:
                # A task's own order in memory spares a transpose, if it has paths enough for that.
                order: Any = "K" if len(values) >= _LEAST_ADJACENT_PATHS else "C"
                shape = (self._paths, *self._shapes[key])
                self._arrays[key] = np.empty_like(values, order=order, shape=shape)
            elif np.iscomplexobj(values):
                self._arrays[key] = self._arrays[key].astype(complex, copy=False)
            self._arrays[key][first : first + len(values)] = values
            return
        try:
            self._directory.mkdir(exist_ok=True)
            file, dtype = self._stored(key)
            if np.iscomplexobj(values) and dtype.kind != "c":
                file, dtype = self._make_complex(key, first)
            file.touch()
            with file.open("r+b") as stream:
                stream.seek(first * values[0].size * dtype.itemsize)
                stream.write(np.ascontiguousarray(values, dtype).data)
        except OSError as error:
            raise RunError(
                f"Could not write raw paths in {self._directory}: {error.strerror}."
            ) from None

    def _make_complex(self, key: Key, paths: int) -> tuple[Path, np.dtype]:
        """Convert the real paths written so far, when later ones turn out complex."""
        real, _ = self._stored(key)
        with real.with_suffix(".tmp").open("wb") as stream:
            for first, stop in _blocks(paths, self._shapes[key]):
                stream.write(self._read(key, paths)[first:stop].astype(complex).data)
        real.with_suffix(".tmp").replace(real.with_suffix(".complex128"))
        real.unlink(missing_ok=True)
        return self._stored(key)


def _blocks(paths: int, shape: tuple[int, ...]) -> Iterator[tuple[int, int]]:
    count = max(1, _COPY_BYTES // (16 * int(np.prod(shape))))
    return ((first, min(first + count, paths)) for first in range(0, paths, count))
