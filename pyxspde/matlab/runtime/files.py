"""MAT files and tables of numbers."""

import sys
from pathlib import Path
from types import FrameType
from typing import Any

import numpy as np

from pyxspde.matlab.runtime.calling import func2str
from pyxspde.matlab.runtime.registry import builtin, define
from pyxspde.matlab.runtime.sparse_matrices import held
from pyxspde.matlab.runtime.sparse_storage import SparseMatrix
from pyxspde.matlab.runtime.values import (
    EMPTY,
    Cell,
    Container,
    MatlabError,
    MatlabValue,
    Struct,
    StructArray,
    array,
    attribute_for,
    concrete,
    field_for,
    fields_of,
    is_numeric,
    simplest,
    text_of,
)

_UNREADABLE = object()


def locate(name: str) -> Path | None:
    """Find a file in the working directory or beside the script, with or without ``.mat``."""
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__", "").startswith("pyxspde."):
        frame = frame.f_back
    folders = [Path(), *([Path(frame.f_code.co_filename).parent] if frame else [])]
    endings = ("",) if Path(name).suffix else (".mat", "")
    candidates = (folder / (name + ending) for folder in folders for ending in endings)
    return next((path for path in candidates if path.is_file()), None)


def read_variables(path: Path) -> dict[str, Any]:
    import scipy.io

    try:
        stored = scipy.io.loadmat(path, struct_as_record=True)
    except NotImplementedError:
        raise MatlabError(f"{path} is a version 7.3 MAT file. Save it with the -v7 flag.") from None
    except Exception as error:  # SciPy raises many kinds for a damaged file.
        raise MatlabError(f"{path} is not a readable MAT file: {error}.") from None
    kinds = {name: kind for name, _, kind in scipy.io.whosmat(path)}
    found = {name: _loaded(value) for name, value in stored.items() if not name.startswith("_")}
    return {
        attribute_for(name): value != 0 if kinds.get(name) == "logical" else value
        for name, value in found.items()
        if value is not _UNREADABLE
    }


def _loaded(value: MatlabValue) -> Any:
    if hasattr(value, "toarray"):
        return held(value * 1.0)
    if type(value) is not np.ndarray:
        return _UNREADABLE  # A function handle or an object.
    items = value.ravel(order="F")
    if value.dtype.names:
        names = value.dtype.names
        records = ({attribute_for(name): _loaded(item[name]) for name in names} for item in items)
        structs = [Struct(**{k: v for k, v in r.items() if v is not _UNREADABLE}) for r in records]
        return structs[0] if len(structs) == 1 else StructArray(structs, value.shape)
    if value.dtype.kind == "O":
        return Cell((EMPTY if x is _UNREADABLE else x for x in map(_loaded, items)), value.shape)
    if value.dtype.kind == "U":
        return "".join(items) if len(items) <= 1 else Cell(map(str, items), (len(items), 1))
    return simplest(value.astype(complex if value.dtype.kind == "c" else float))


def _storable(value: MatlabValue) -> Any:
    if isinstance(value, Struct):
        return {field_for(name): _storable(item) for name, item in fields_of(value).items()}
    if isinstance(value, Container):
        names = list(_storable(value[0])) if isinstance(value, StructArray) and len(value) else []
        stored = np.empty(len(value), [(name, object) for name in names] or object)
        for place, item in enumerate(map(_storable, value)):
            stored[place] = tuple(item[name] for name in names) if names else item
        return stored.reshape(value.shape, order="F")
    if isinstance(value, SparseMatrix):
        return value.matrix
    if callable(value):
        return func2str(value)
    return np.asarray(array(value)) if is_numeric(value) else text_of(value)


def _existing(name: Any) -> Path:
    path = locate(text_of(name))
    if path is None:
        raise MatlabError(f"there is no file {name!r} here or beside the script.")
    return path


@builtin
def load(name: MatlabValue, *wanted: MatlabValue) -> MatlabValue:
    """Return a MAT file's variables as a struct, or a text file's numbers as a matrix."""
    path = _existing(name)
    if "-ascii" in wanted or (path.suffix.lower() != ".mat" and "-mat" not in wanted):
        return readmatrix(name)
    variables = Struct(**read_variables(path))
    names = [attribute_for(word) for word in wanted if not word.startswith("-")]
    return Struct(**{word: getattr(variables, word) for word in names}) if names else variables


@builtin
def readmatrix(name: MatlabValue) -> MatlabValue:
    lines = _existing(name).read_text("utf-8-sig", "replace").replace(",", " ").splitlines()
    try:
        return simplest(np.loadtxt(lines, comments=("%", "#"), ndmin=2))
    except ValueError as error:
        raise MatlabError(f"{name} is not a table of numbers: {error}") from None


@builtin
def writematrix(values: MatlabValue, name: MatlabValue) -> None:
    np.savetxt(text_of(name), concrete(values), "%.15g", ",")


define("csvread", lambda name: readmatrix(name))
define("dlmread", lambda name: readmatrix(name))
define("csvwrite", lambda name, values: writematrix(values, name))
define("isfile", lambda name: Path(text_of(name)).is_file())


@builtin
def exist(name: MatlabValue, _kind: MatlabValue = None) -> int:
    """Answer for files and folders. Questions about variables are settled by the translator."""
    return 7 if Path(text_of(name)).is_dir() else 2 if locate(text_of(name)) else 0


def save(name: Any, variables: dict[str, Any]) -> Path:
    """Write variables to a MAT file. Function handles are stored as their names."""
    import scipy.io

    path = Path(text_of(name))
    path = path if path.suffix else path.with_suffix(".mat")
    stored = {key: _storable(value) for key, value in variables.items() if value is not None}
    try:
        with path.open("wb") as file:
            scipy.io.savemat(file, stored, long_field_names=True)
    except OSError as error:
        raise MatlabError(f"cannot write {path}: {error.strerror}.") from None
    return path
