"""Read and run a user's Python file, however it was saved, and name the line that fails."""

import contextlib
import io
import linecache
import os
import sys
import tokenize
import traceback
import types
import warnings
from collections.abc import Iterator
from pathlib import Path

from pyxspde.errors import InputError, PyxspdeWarning, RunError
from pyxspde.problem.parameter_types import FilePath
from pyxspde.problem.text_files import read_text_file

# Far more than any program: a larger file is data, named by mistake.
LARGEST_SOURCE = 16 * 2**20


def read_source(path: FilePath) -> str:
    """Return the text of a source file, with ``\\n`` for every kind of line end."""
    return read_text_file(
        path,
        most_bytes=LARGEST_SOURCE,
        too_large=f"is over {LARGEST_SOURCE >> 20} MB, too large for a source file.",
        decode_legacy=lambda data: _decode_legacy(data, path),
    )


def _decode_legacy(data: bytes, path: FilePath) -> str:
    """Decode by the file's coding line, or else as Windows-1252 with a warning."""
    with contextlib.suppress(SyntaxError, UnicodeError, LookupError):
        declared, _ = tokenize.detect_encoding(io.BytesIO(data.replace(b"\r", b"\n")).readline)
        return data.decode(declared)
    text = data.decode("cp1252")
    lines = enumerate(data.splitlines(), start=1)
    line = next(n for n, raw in lines if raw.decode(errors="ignore").encode() != raw)
    warnings.warn(
        f"{path}, line {line}: not UTF-8, so the file was read as Windows-1252. If that is wrong, "
        "save it as UTF-8 or start it with '# coding: NAME'.",
        PyxspdeWarning,
        stacklevel=2,
    )
    return text


def run_source(text: str, path: FilePath) -> types.ModuleType:
    """Run Python source as a module that can import the files beside ``path``.

    The module is left out of ``sys.modules``, so its functions are sent to workers by value.
    """
    filename = os.path.abspath(path)
    module = types.ModuleType(f"_pyxspde_source_{Path(path).stem.replace('.', '_')}")
    module.__file__ = filename
    # Without a modification time, linecache never replaces these lines by the file's raw bytes.
    linecache.cache[filename] = (len(text), None, text.splitlines(keepends=True), filename)
    try:
        code = compile(text, filename, "exec", dont_inherit=True)
    except SyntaxError as error:
        raise InputError(f"{path}, line {error.lineno or 1}: {error.msg}.") from None
    except (RecursionError, MemoryError, ValueError):
        raise InputError(f"{path} is not Python source that can be compiled.") from None
    sys.modules[module.__name__] = module  # dataclasses look their module up while it runs
    try:
        with importing_beside(path), blaming(path):
            exec(code, vars(module))
    finally:
        sys.modules.pop(module.__name__, None)
    return module


@contextlib.contextmanager
def importing_beside(path: FilePath) -> Iterator[None]:
    """Make the modules in the folder of ``path`` importable for the length of the block."""
    folder = Path(path).resolve().parent
    before = set(sys.modules)
    sys.path.insert(0, str(folder))
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):
            sys.path.remove(str(folder))
        send_neighbours_by_value(folder, set(sys.modules) - before)


def send_neighbours_by_value(folder: Path, names: set[str]) -> None:
    """Pickle by value those of the named modules that lie in ``folder``: workers lack them."""
    for name in names:
        module = sys.modules.get(name)
        file = vars(module).get("__file__") if isinstance(module, types.ModuleType) else None
        beside = (str(folder / f"{name}.py"), str(folder / name / "__init__.py"))
        if file in beside and not name.startswith("pyxspde"):
            import cloudpickle

            cloudpickle.register_pickle_by_value(module)


@contextlib.contextmanager
def blaming(path: FilePath) -> Iterator[None]:
    """Turn an exception in a user's file into an ``InputError`` that names the file and line."""
    try:
        yield
    except (RunError, MemoryError, BrokenPipeError):
        raise
    except Exception as error:
        place = _place(error, path)
        if isinstance(error, InputError):
            if Path(place.rpartition(", line")[0] or place).name in str(error):
                raise
            raise InputError(f"{place}: {error}") from error
        raise InputError(f"{place}: {type(error).__name__}: {error}") from error


def _place(error: Exception, path: FilePath) -> str:
    """Return the last line of the traceback that is in the file or in a module beside it."""
    filename = os.path.abspath(path)
    folders = {os.path.dirname(filename), str(Path(path).resolve().parent)}
    lines = [(frame.f_code.co_filename, n) for frame, n in traceback.walk_tb(error.__traceback__)]
    if isinstance(error, SyntaxError) and error.filename:
        lines.append((error.filename, error.lineno or 1))
    for file, line in reversed(lines):
        if file == filename:
            return f"{path}, line {line}"
        if os.path.dirname(file) in folders:
            return f"{file}, line {line}"
    return str(path)
