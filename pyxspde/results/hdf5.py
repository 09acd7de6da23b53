"""Results and checkpoints in HDF5 files. docs/reference/file-format.md describes the layout."""

import contextlib
import os
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

import h5py
import numpy as np

from pyxspde.errors import InputError, RunError
from pyxspde.results.atomic import DeferringFile, PathLike, replacing
from pyxspde.results.output import ARRAYS, Output, Stage
from pyxspde.results.records import bare_dimension, read_tree, write_tree
from pyxspde.results.run_data import RunData

FORMAT = "pyxspde"
FORMAT_VERSION = 1
# Raw paths move in pieces of this size, and larger arrays of them are left in the file on loading.
BLOCK_BYTES = 32 << 20

_Data = TypeVar("_Data", bound=RunData)
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_RUN_FIELDS = (
    *("backend", "work", "paths", "sub_ensembles", "seconds", "notes", "failures", "partial"),
    *("source", "versions"),
)


def save(result: RunData, path: PathLike, checkpoint: Mapping[str, Any] | None = None) -> None:
    """Write `result` to `path`. Whatever goes wrong, a file that was there stays whole."""
    try:
        _save(result, path, checkpoint)
    except (InputError, RunError):
        raise
    except (RuntimeError, ValueError, TypeError, MemoryError) as error:
        # These are h5py's ways to refuse. A run must learn of them, to keep its result.
        raise RunError(f"Could not write {path}: {type(error).__name__}: {error}.") from error


def _save(result: RunData, path: PathLike, checkpoint: Mapping[str, Any] | None) -> None:
    with replacing(path) as stream, h5py.File(stream, "w", track_order=True) as file:
        _write_header(file, result)
        record = {name: getattr(result, name) for name in _RUN_FIELDS}
        record["labels"] = [output.label for output in result.outputs]
        write_tree(file.create_group("run"), record)
        outputs = file.create_group("outputs", track_order=True)
        for number, output in enumerate(result.outputs):
            _write_output(outputs.create_group(str(number), track_order=True), output)
        stages = file.create_group("stages", track_order=True)
        for number, stage in enumerate(result.stages):
            group = stages.create_group(str(number))
            write_tree(group.create_group("parameters"), stage.parameters)
            if stage.calculus:
                group.attrs["calculus"] = stage.calculus
            if values := _graph_values(result, number):
                write_tree(group.create_group("graphs"), values)
            if stage.raw is not None:
                _write_raw(group.create_group("raw"), stage.raw, stream)
        if result.plan is not None:
            write_tree(file.create_group("plan"), result.plan)
        if checkpoint is not None:
            write_tree(file.create_group("checkpoint"), checkpoint)


def read(path: PathLike, result_class: type[_Data]) -> _Data:
    """Read the result in a file. Large arrays of raw paths are read only when indexed."""
    with _opened(path) as file:
        record = read_tree(file["run"])
        labels = record["labels"]
        outputs = [
            _read_output(group, label)
            for group, label in zip(_numbered(file["outputs"]), labels, strict=True)
        ]
        stages = [_read_stage(group) for group in _numbered(file["stages"])]
        if any(not 0 <= output.stage < len(stages) for output in outputs):
            raise ValueError("an output's stage is missing")
        return result_class(
            outputs=outputs,
            stages=stages,
            plan=read_tree(file["plan"]) if "plan" in file else None,
            **{name: record[name] for name in _RUN_FIELDS},
        )


def load_checkpoint(path: PathLike) -> dict[str, Any] | None:
    """Read the checkpoint in a file, or return ``None`` if it has none."""
    with _opened(path) as file:
        return read_tree(file["checkpoint"]) if "checkpoint" in file else None


def _graph_values(result: RunData, stage: int) -> dict[str, Any] | None:
    """Evaluate the graphics functions, which a file cannot hold, so that it plots the same."""
    parameters = result.stages[stage].parameters
    if all(parameters.get(name) is None for name in ("xfunctions", "gfunction")):
        return None
    from pyxspde.results.graphics.functions import graph_values

    # A faulty graphics function must not cost the data. Plotting reports it.
    with contextlib.suppress(InputError):
        return graph_values(result, stage, parameters)
    return None


def _write_header(file: h5py.File, result: RunData) -> None:
    """Write the format, and copy the main facts to where any HDF5 viewer shows them."""
    file.attrs["format"] = FORMAT
    file.attrs["format_version"] = FORMAT_VERSION
    file.attrs["partial"] = int(result.partial)
    first = result.stages[0].parameters if result.stages else {}
    facts = {
        **{name: first.get(name) for name in ("name", "method", "seed")},
        "backend": result.backend,
        **{f"{name}_version": version for name, version in result.versions.items()},
        "source": result.source,
    }
    for name, value in facts.items():
        if isinstance(value, int | np.integer) and abs(int(value)) < 2**63:
            file.attrs[name] = int(value)
        elif value is not None:
            file.attrs[name] = _storable(str(value))


def _storable(text: str) -> str:
    """Escape what an HDF5 string cannot hold. The JSON records keep the exact text."""
    return text.replace("\0", "\\x00").encode("utf-8", "backslashreplace").decode()


def _write_output(group: h5py.Group, output: Output) -> None:
    group.attrs.update(
        label=_storable(output.label),
        stage=output.stage,
        index=output.index,
        kind=output.kind,
        cutoff=output.cutoff,
        axes=" ".join(output.axes),
    )
    scales = []
    for name, coordinates in {"line": np.arange(len(output.mean)), **output.axes}.items():
        scales.append(group.create_dataset(name, data=coordinates))
        scales[-1].make_scale(name)
    for name in ARRAYS:
        if (values := getattr(output, name)) is not None:
            dataset = group.create_dataset(name, data=values, fletcher32=bool(values.size))
            for axis, scale in enumerate(scales):
                dataset.dims[axis].attach_scale(scale)


def _read_output(group: h5py.Group, label: str) -> Output:
    axes = {name: group[name][...] for name in group.attrs["axes"].split()}
    arrays = {name: group[name][...] for name in ARRAYS if name in group}
    shape = (len(arrays["mean"]), *map(len, axes.values()))
    if any(array.shape != shape for array in arrays.values()):
        raise ValueError(f"the arrays in {group.name} do not match its axes")
    cutoff = group.attrs["cutoff"]
    return Output(
        label=label,
        stage=int(group.attrs["stage"]),
        index=int(group.attrs["index"]),
        kind=str(group.attrs["kind"]),
        cutoff=cutoff if np.ndim(cutoff) else float(cutoff),
        axes=axes,
        **arrays,
    )


def _write_raw(group: h5py.Group, raw: tuple[tuple[Any, ...], ...], stream: DeferringFile) -> None:
    for track, cells in enumerate(raw):
        for cell, values in enumerate(cells):
            holder = group.require_group(f"{track}/{cell}")
            dataset = holder.create_dataset("paths", values.shape, values.dtype)
            for axis, length in enumerate(values.shape):
                name = "path" if axis == len(values.shape) - 1 else f"axis{axis}"
                dataset.dims[axis].attach_scale(bare_dimension(holder, name, length))
            for block in _blocks(values.shape, BLOCK_BYTES // values.dtype.itemsize):
                dataset[block] = values[block]
                stream.check()


def _blocks(shape: tuple[int, ...], limit: int) -> Iterator[tuple[Any, ...]]:
    """Yield indices of C-contiguous blocks that cover `shape`, of at most `limit` elements."""
    if 0 in shape:
        return
    axis, inner = len(shape) - 1, 1
    while axis > 0 and inner * shape[axis] <= limit:
        inner *= shape[axis]
        axis -= 1
    rows = max(1, limit // inner)
    for outer in np.ndindex(*shape[:axis]):
        for first in range(0, shape[axis], rows):
            yield (*outer, slice(first, first + rows))


def _read_stage(group: h5py.Group) -> Stage:
    def array(dataset: h5py.Dataset) -> Any:
        return dataset if dataset.nbytes > BLOCK_BYTES else dataset[...]

    raw = None
    if "raw" in group:
        tracks = _numbered(group["raw"])
        raw = tuple(tuple(array(cell["paths"]) for cell in _numbered(track)) for track in tracks)
    values = read_tree(group["graphs"]) if "graphs" in group else None
    parameters, calculus = dict(read_tree(group["parameters"])), group.attrs.get("calculus")
    return Stage(parameters=parameters, raw=raw, graph_values=values, calculus=calculus)


def _numbered(group: h5py.Group) -> list[h5py.Group]:
    return [group[str(number)] for number in range(len(group))]


@contextlib.contextmanager
def _opened(path: PathLike) -> Iterator[h5py.File]:
    """Open one of our files, turning every way that it can be wrong into an `InputError`.

    HDF5 closes the file when the last object in it is dropped, so lazy arrays stay readable, and
    on POSIX they go on reading the same data even if `path` is replaced.
    """
    _require_hdf5(path)
    try:
        with contextlib.ExitStack() as on_error:
            # A notebook keeps the last traceback, and with it a file that Windows cannot replace.
            file = on_error.enter_context(h5py.File(path, "r"))
            _require_format(file, path)
            yield file
            on_error.pop_all()
    except InputError:
        raise
    except (OSError, LookupError, ValueError, TypeError, AttributeError, RuntimeError) as error:
        if isinstance(error, BlockingIOError):
            raise InputError(f"Cannot read {path}: another program is writing to it.") from None
        if "truncated" in str(error):
            raise InputError(f"{path} is truncated: the end of the file is missing.") from None
        raise InputError(f"{path} is damaged or truncated: {error}") from None


def _require_format(file: h5py.File, path: PathLike) -> None:
    if str(file.attrs.get("format")) != FORMAT:
        raise InputError(f"{path} is an HDF5 file, but not a pyxspde result.")
    version = int(file.attrs["format_version"])
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, but this pyxspde reads only up to version "
            f"{FORMAT_VERSION}. Upgrade pyxspde to open it."
        )


def _require_hdf5(path: PathLike) -> None:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the name of a result file, but got {path!r}.")
    if not os.path.isfile(path):
        cause = "it is not a regular file" if os.path.exists(path) else "there is no such file"
        raise InputError(
            f"Cannot read {path}: {'it is a directory' if os.path.isdir(path) else cause}."
        )
    try:
        with open(path, "rb") as stream:
            start = stream.read(len(_HDF5_SIGNATURE))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if not start:
        raise InputError(f"{path} is empty.")
    if not _HDF5_SIGNATURE.startswith(start) and not h5py.is_hdf5(path):
        raise InputError(f"{path} is not an HDF5 file, so it is not a pyxspde result.")
