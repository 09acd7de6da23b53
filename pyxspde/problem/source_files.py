"""Read and run a user's Python file, however it was saved, and name the line that fails."""

import codecs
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

LARGEST_SOURCE = 16 * 2**20

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_source(path: str | os.PathLike[str]) -> str:
    """Return the text of a source file, with ``\\n`` for every kind of line end."""
    try:
        with open(path, "rb") as file:
            data = file.read(LARGEST_SOURCE + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if len(data) > LARGEST_SOURCE:
        raise InputError(f"{path} is over {LARGEST_SOURCE >> 20} MB, too large for a source file.")
    try:
        text = _decode(data, path)
    except UnicodeError:
        raise InputError(f"{path} is not a text file, or is cut short.") from None
    # Joined files repeat the byte-order mark, and DOS editors end a file with Ctrl-Z.
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _decode(data: bytes, path: str | os.PathLike[str]) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    if encoding is not None:
        text = data.decode(encoding)
    elif b"\0" in data:
        raise UnicodeError
    else:
        text = _decode_bytewise(data, path)
    if "\0" in text:
        raise UnicodeError
    return text


def _decode_bytewise(data: bytes, path: str | os.PathLike[str]) -> str:
    # Text in a legacy code page is almost never valid UTF-8, but a coding line often goes stale.
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError as error:
        line = len(data[: error.start + 1].splitlines())
    with contextlib.suppress(SyntaxError, UnicodeError, LookupError):
        declared, _ = tokenize.detect_encoding(io.BytesIO(data.replace(b"\r", b"\n")).readline)
        return data.decode(declared)
    text = data.decode("cp1252")
    warnings.warn(
        f"{path}, line {line}: not UTF-8, so the file was read as Windows-1252. If that is wrong, "
        "save it as UTF-8 or start it with '# coding: NAME'.",
        PyxspdeWarning,
        stacklevel=2,
    )
    return text


def run_source(text: str, path: str | os.PathLike[str]) -> types.ModuleType:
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
def importing_beside(path: str | os.PathLike[str]) -> Iterator[None]:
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
def blaming(path: str | os.PathLike[str]) -> Iterator[None]:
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


def _place(error: Exception, path: str | os.PathLike[str]) -> str:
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
