"""Input and output: the terminal, files, the clock and random numbers."""

import contextlib
import datetime
import functools
import multiprocessing
import os
import re
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np

from pyxspde.errors import PyxspdeWarning
from pyxspde.matlab.runtime.registry import builtin, define, wanted
from pyxspde.matlab.runtime.shaping import requested_shape
from pyxspde.matlab.runtime.text import displayed, sprintf
from pyxspde.matlab.runtime.values import (
    MatlabError,
    MatlabValue,
    Struct,
    concrete,
    count_of,
    scalar,
    simplest,
    text_of,
    whole,
    wholes,
)

_CONTROLS = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f]")
_IDENTIFIER = re.compile(r"[A-Za-z]\w*(:[\w-]+)+")
# MATLAB keeps the identifiers 0 to 2 for the standard streams.
_FIRST_FILE = 3
# MATLAB counts days from the year 0.
_UNIX_EPOCH = 719529

_files: dict[int, IO[str]] = {}
_started = [time.perf_counter()]


def note(message: str) -> None:
    warnings.warn(message, PyxspdeWarning, stacklevel=3)


def _write(text: str, stream: IO[str]) -> None:
    """Write to the terminal, without letting a script's text steer it."""
    safe = _CONTROLS.sub(lambda match: repr(match.group())[1:-1], text)
    encoding = getattr(stream, "encoding", None) or "utf-8"
    stream.write(safe.encode(encoding, "backslashreplace").decode(encoding))


@builtin
def fprintf(first: MatlabValue, *rest: MatlabValue) -> None:
    if isinstance(first, str):
        _write(sprintf(first, *rest), sys.stdout)
    elif whole(first) in (1, 2):
        _write(sprintf(*rest), sys.stdout if whole(first) == 1 else sys.stderr)
    elif whole(first) in _files:
        _files[whole(first)].write(sprintf(*rest))
        _files[whole(first)].flush()
    else:
        raise MatlabError(f"no file is open with the number {whole(first)}.")


@builtin
def disp(value: MatlabValue) -> None:
    _write(displayed(value) + "\n", sys.stdout)


define("display", lambda value: disp(value))


def show(name: str, value: MatlabValue) -> None:
    """Print a value, as a statement with no semicolon does. ``None`` prints nothing."""
    if value is not None:
        text = displayed(value)
        _write(f"{name} =\n{text}\n" if "\n" in text else f"{name} = {text}\n", sys.stdout)


@builtin
def fopen(name: MatlabValue, mode: MatlabValue = "r") -> int:
    if mode not in ("w", "wt", "a", "at", "w+", "a+"):
        raise MatlabError("fopen is supported for writing text. Read data with load.")
    number = max(_files, default=_FIRST_FILE - 1) + 1
    try:
        _files[number] = Path(text_of(name)).open(mode[0], encoding="utf-8")  # noqa: SIM115
    except OSError:
        return -1
    return number


@builtin
def fclose(number: MatlabValue) -> int:
    for key in list(_files) if isinstance(number, str) else [whole(number)]:
        if key not in _files:
            raise MatlabError(f"no file is open with the number {key}.")
        _files.pop(key).close()
    return 0


def _message(first: Any, rest: tuple[Any, ...]) -> tuple[str, str]:
    """Return the identifier and the text that ``error`` or ``warning`` was given."""
    if isinstance(first, Struct):
        return getattr(first, "identifier", ""), first.message
    if rest and _IDENTIFIER.fullmatch(first):
        return first, sprintf(*rest)
    return "", sprintf(first, *rest) if rest else text_of(first)


@builtin
def error(first: MatlabValue, *rest: MatlabValue) -> None:
    identifier, message = _message(first, rest)
    if message:
        failure = MatlabError(message)
        failure.identifier = identifier
        raise failure


define("rethrow", lambda caught: error(caught))
define("throw", lambda caught: error(caught))
define("MException", lambda name, *text: Struct(identifier=name, message=sprintf(*text)))


def caught(failure: Exception) -> Struct:
    """Return what ``catch`` gives its variable."""
    return Struct(message=str(failure), identifier=getattr(failure, "identifier", ""))


@builtin
def warning(first: MatlabValue = "on", *rest: MatlabValue) -> None:
    if first not in ("on", "off"):
        note(_message(first, rest)[1])


@builtin
def assert_(condition: MatlabValue, *message: MatlabValue) -> None:
    if not (count_of(condition) and concrete(condition).all()):
        error(*(message or ["Assertion failed."]))


@builtin
def tic(*, nargout: int = 1) -> float:
    now = time.perf_counter()
    if not nargout:
        _started[0] = now
    return now


@builtin
def toc(started: MatlabValue = None, *, nargout: int = 1) -> float | None:
    elapsed = time.perf_counter() - (_started[0] if started is None else scalar(started))
    if not nargout:
        fprintf("Elapsed time is %.6f seconds.\n", elapsed)
        return None
    return elapsed


@builtin
def clock() -> np.ndarray:
    now = datetime.datetime.now()
    return np.array([*now.timetuple()[:5], now.second + now.microsecond / 1e6])


@builtin
def etime(later: MatlabValue, earlier: MatlabValue) -> float:
    def seconds(moment: Any) -> float:
        *start, second = concrete(moment).ravel()
        return datetime.datetime(*map(int, start)).timestamp() + float(second)  # type: ignore[arg-type]

    return seconds(later) - seconds(earlier)


@builtin
def datestr(moment: MatlabValue, _form: MatlabValue = None) -> str:
    """Return a date in MATLAB's default form, whatever form is asked for."""
    if isinstance(moment, str):
        return moment
    if count_of(moment) == 6:
        when = datetime.datetime(*map(int, concrete(moment).ravel()))  # type: ignore[arg-type]
    else:
        when = datetime.datetime.fromtimestamp((scalar(moment) - _UNIX_EPOCH) * 86400)
    return when.strftime("%d-%b-%Y %H:%M:%S")


@builtin
def fileparts(name: MatlabValue, *, nargout: int = 1) -> Any:
    folder, file = os.path.split(text_of(name))
    return wanted(nargout, folder, *os.path.splitext(file))


define("cputime", lambda: time.process_time())
define("date", lambda: time.strftime("%d-%b-%Y"))
define("now", lambda: time.time() / 86400 + _UNIX_EPOCH)
define("datetime", lambda *_options: datestr(time.time() / 86400 + _UNIX_EPOCH))
define("ispc", lambda: os.name == "nt")
define("isunix", lambda: os.name == "posix")
define("ismac", lambda: sys.platform == "darwin")
define("pwd", lambda: str(Path.cwd()))
define("filesep", lambda: os.sep)
define("fullfile", lambda *parts: os.path.join(*map(text_of, parts)))


@functools.cache
def _generator(_process: int) -> np.random.Generator:
    """Start from a fixed seed, as MATLAB does, except in workers, which must not repeat it."""
    return np.random.default_rng(None if multiprocessing.parent_process() else 0)


def _random(draw: Callable[[np.random.Generator, Any], Any]) -> Callable[..., Any]:
    def apply(*sizes: Any) -> Any:
        if sizes and isinstance(sizes[0], str):
            return rng(*sizes[1:])
        return simplest(draw(_generator(os.getpid()), requested_shape(sizes)))

    return apply


define("rand", _random(np.random.Generator.random))
define("randn", _random(np.random.Generator.standard_normal))
define("randperm", lambda count: _generator(os.getpid()).permutation(whole(count)) + 1.0)


@builtin
def randi(limits: MatlabValue, *sizes: MatlabValue) -> MatlabValue:
    lowest, highest = ([1, *wholes(limits)])[-2:]
    return _random(lambda source, shape: source.integers(lowest, highest + 1, shape))(*sizes)


@builtin
def rng(seed: MatlabValue = "default", _kind: MatlabValue = None) -> None:
    entropy = {"default": 0, "shuffle": None}[seed] if isinstance(seed, str) else whole(seed)
    _generator(os.getpid()).bit_generator.state = np.random.PCG64(entropy).state


@builtin
def mkdir(name: MatlabValue) -> None:
    with contextlib.suppress(FileExistsError):
        Path(text_of(name)).mkdir(parents=True)
