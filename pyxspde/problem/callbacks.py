"""Call the user's functions, so that they cannot change the fields and errors name their line."""

import inspect
import traceback
import warnings
from collections.abc import Sequence
from types import CodeType
from typing import Any, TypeAlias

import numpy as np

from pyxspde.errors import InputError, PyxspdeWarning
from pyxspde.kernels.arrays import Untraceable
from pyxspde.kernels.tracing import current_trace, traceable
from pyxspde.lattice.derivatives import D1, D2, DS
from pyxspde.lattice.integrals import Ave, Int
from pyxspde.problem.cells import Cells
from pyxspde.problem.libraries import is_library_file
from pyxspde.problem.parameter_types import Function
from pyxspde.problem.validation import refuse

Returned: TypeAlias = Any
"""What a callback returns: a number, an array or tracer, or nested lists of components."""


class CallbackError(InputError):
    """A user's function raised an error, or returned something unusable."""


def names_in(code: CodeType) -> set[str]:
    """Return the globals and attributes that code names, in its inner functions too."""
    inner = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*map(names_in, inner))


class Callback:
    """A user's function, with the name of the parameter that holds it."""

    def __init__(self, name: str, function: Any, arguments: Sequence[str]) -> None:
        if not callable(function):
            refuse(name, function, f"a function of ({', '.join(arguments)})")
        self.name = name
        self.function: Function = function
        # Set for a function that may hand back the same buffer on every call.
        self.copies_results = False
        # Whether each item of a result leaves out the path axis, learnt where its shape shows it.
        self.omits_paths: dict[tuple[int, ...], bool] = {}
        self._has_warned = False
        self._writes_to_arguments = False
        self._require_arguments(arguments)

    def __call__(self, *arguments: Any) -> Returned:
        try:
            if not self._writes_to_arguments:
                try:
                    return self._result([_read_only(argument) for argument in arguments])
                except ValueError as error:
                    if "read-only" not in str(error) or isinstance(error, InputError):
                        raise
                    self._writes_to_arguments = True
            return self._result([_copied(argument) for argument in arguments])
        except (CallbackError, MemoryError):
            raise
        except Exception as error:
            kind = (
                "" if isinstance(error, InputError | Untraceable) else f"{type(error).__name__}: "
            )
            raise CallbackError(
                f"{self.name} ({self.place(error)}): {kind}{error}{_hint(error)}"
            ) from error

    def place(self, error: BaseException | None = None) -> str:
        """Return the file and line of the user's code that raised, or of the function itself."""
        frames = traceback.extract_tb(error.__traceback__) if error else []
        for frame in reversed(frames):
            if not is_library_file(frame.filename) and not frame.filename.endswith(".pyx"):
                return f"{frame.filename}, line {frame.lineno}"
        code = getattr(
            inspect.unwrap(getattr(self.function, "func", self.function)), "__code__", None
        )
        return f"{code.co_filename}, line {code.co_firstlineno}" if code else repr(self.function)

    def fail(self, complaint: str) -> CallbackError:
        return CallbackError(f"{self.name} ({self.place()}) {complaint}")

    def warn_once(self, complaint: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(f"{self.name} ({self.place()}) {complaint}", PyxspdeWarning, stacklevel=2)

    def _result(self, arguments: list[Any]) -> Returned:
        function = traceable(self.function) if current_trace() else self.function
        result = _plain(function(*arguments))
        return _copied(result) if self.copies_results else result

    def _require_arguments(self, arguments: Sequence[str]) -> None:
        try:
            signature = inspect.signature(self.function)
        except (TypeError, ValueError):
            return
        try:
            signature.bind(*arguments)
        except TypeError:
            complaint = f"takes {signature}, but it is called with ({', '.join(arguments)})."
            if any(name[-1].isdigit() for name in arguments):
                complaint += (
                    " There is an argument for each cell: a list such as fields=[2, 2] is two "
                    "cells, a tuple is one matrix, and noises and inrandoms default to fields."
                )
            raise self.fail(complaint) from None


def _hint(error: Exception) -> str:
    """Return advice for the commonest slips in a callback."""
    for helper in (Int, Ave, D1, D2, DS):
        if isinstance(error, TypeError) and str(error).startswith(f"{helper.__name__}() "):
            first, p, *options = inspect.signature(helper).parameters
            return f". Call it as {helper.__name__}({first}, {p}, {'=, '.join(options)}=)."
    if "inhomogeneous shape" in str(error):
        return " A plain list of components may mix numbers and arrays; np.array may not."
    return ""


def _plain(value: Any) -> Any:
    """Return subclasses of arrays as plain ones, with NaN for what is masked."""
    kind = type(value)
    if kind is np.ndarray:
        return value
    if kind in (list, tuple):
        return kind(map(_plain, value))
    if not issubclass(kind, np.ndarray):
        return value
    mask = getattr(value, "mask", False)
    return np.where(mask, np.nan, np.asarray(value)) if np.any(mask) else np.asarray(value)


def _read_only(value: Any) -> Any:
    """Return a view that cannot be written to. A tracer is copied, which costs nothing."""
    if isinstance(value, np.ndarray):
        view = value.view()
        view.flags.writeable = False
        return view
    if type(value) in (list, Cells):
        return type(value)(map(_read_only, value))
    return _copied(value)


def _copied(value: Any) -> Any:
    if type(value) in (list, tuple, Cells):
        return type(value)(map(_copied, value))
    return value.copy() if hasattr(type(value), "__array_function__") else value
