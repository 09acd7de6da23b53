"""Call the user's functions, so that they cannot change the fields and errors name their line."""

import inspect
import traceback
import warnings
from collections.abc import Sequence
from contextlib import suppress
from types import CodeType
from typing import Any, Literal, TypeAlias

import numpy as np

from pyxspde.errors import InputError, PyxspdeWarning
from pyxspde.kernels.arrays import Mixing, Untraceable
from pyxspde.kernels.tracing import Caller, Tracer, current_trace
from pyxspde.kernels.tracing.calling_out import calling_out
from pyxspde.lattice.derivatives import D1, D2, DS
from pyxspde.lattice.integrals import Ave, Int
from pyxspde.problem.cells import Cells
from pyxspde.problem.libraries import is_library_file
from pyxspde.problem.parameter_types import Function
from pyxspde.problem.tracing_ways import TracedFunction
from pyxspde.problem.validation import refuse

Returned: TypeAlias = Any
"""What a callback returns: a number, an array or tracer, or nested lists of components."""

_PRODUCT_ADVICE = 'For the product M a write np.einsum("ij,jk...->ik...", M, a).'
_COLUMN_PRODUCT = (
    "a matrix field has the axes (rows, columns, paths), so M @ a and np.dot(M, a) sum over its "
    f"columns, not its rows. {_PRODUCT_ADVICE}"
)
_COUNTS = "If that is a field or a noise, see that fields, noises and inrandoms count enough."
_LAST_AXIS = ". The last axis of a field holds the paths, even if there is only one. "
# By a phrase of NumPy's error.
_AXIS_ADVICE = {
    "could not be broadcast together": "For a vector v over components write v[:, None], and give "
    "np.diff and its kin an axis.",
    "mismatch in its core dimension": "Write M @ a for a vector field, np.sum(a * b, axis=0) for "
    'a scalar product, and np.einsum("ij...,jk...->ik...", a, b) for matrix fields.',
    "too small to calculate a numerical gradient": "Give np.gradient an axis, as axis=1 for x.",
}
_AXIS_ADVICE["not aligned"] = _AXIS_ADVICE["mismatch in its core dimension"]


class CallbackError(InputError):
    """A user's function raised an error, or returned something unusable."""

    callback: "Callback | None" = None

    def __reduce__(self) -> Any:
        """Leave the callback behind: a worker's may not survive pickling."""
        return type(self), self.args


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
        self.on_tracers = TracedFunction(function, _plain)
        # Set for a function that may hand back the same buffer on every call.
        self.copies_results = False
        # Whether each item of a result leaves out the path axis, learnt where its shape shows it.
        self.omits_paths: dict[tuple[int, ...], bool] = {}
        # Why no graph of the function may be used, once a trace of it has proved false.
        self.obstacle: str | None = None
        # In a trace that may call out: for which "operations" do so, or the "whole" function.
        self.calls_out: Literal["operations", "whole"] | None = None
        self._caller = Caller(self._failure)
        # What it does along the wrong axis, with the line and what to write.
        self.slip: str | None = None
        # For trials: how often it was called and, while this is a list, with what.
        self.calls = 0
        self.arguments_seen: list[tuple[Any, ...]] | None = None
        self._has_warned = False
        self._writes_to_arguments = False
        self._require_arguments(arguments)

    def __call__(self, *arguments: Any) -> Returned:
        self.calls += 1
        if self.arguments_seen is not None:
            self.arguments_seen.append(arguments)
        trace = current_trace()
        if self.obstacle and trace and trace.mixing is not Mixing.CALL_OUTS:
            raise CallbackError(self.obstacle)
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
            raise self._failure(error) from error

    def _failure(self, error: Exception, line: str = "") -> Exception:
        if isinstance(error, CallbackError):
            return error
        kind = "" if isinstance(error, InputError | Untraceable) else f"{type(error).__name__}: "
        failure = CallbackError(
            f"{self.name} ({self.place(error, line)}): {kind}{error}{_hint(error)}"
        )
        failure.callback = self
        return failure

    def place(self, error: BaseException | None = None, line: str = "") -> str:
        """Return the file and line of the user's code that raised, else ``line`` or the first."""
        frames = traceback.extract_tb(error.__traceback__) if error else []
        for frame in reversed(frames):
            if not is_library_file(frame.filename) and not frame.filename.endswith(".pyx"):
                return f"{frame.filename}, line {frame.lineno}"
        code = getattr(
            inspect.unwrap(getattr(self.function, "func", self.function)), "__code__", None
        )
        return line or (
            f"{code.co_filename}, line {code.co_firstlineno}" if code else repr(self.function)
        )

    def fail(self, complaint: str) -> CallbackError:
        return CallbackError(f"{self.name} ({self.place()}) {complaint}")

    def warn_once(self, complaint: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(f"{self.name} ({self.place()}) {complaint}", PyxspdeWarning, stacklevel=2)

    def _result(self, arguments: list[Any]) -> Returned:
        trace = current_trace()
        result = _plain(self._traced(trace, arguments) if trace else self.function(*arguments))
        return _copied(result) if self.copies_results else result

    def _traced(self, trace: Any, arguments: list[Any]) -> Returned:
        try:
            if trace.mixing is Mixing.CALL_OUTS:
                return self._calling_out(arguments)
            return self.on_tracers(arguments)
        finally:
            while trace.column_products:
                shape, place = trace.column_products.pop()
                if any(isinstance(x, Tracer) and x.shape == shape for x in arguments):
                    self.slip = f"{self.name} ({place}): {_COLUMN_PRODUCT}"

    def _calling_out(self, arguments: list[Any]) -> Returned:
        """Trace the function, or else all but some operations, or else call out for it whole."""
        *given, p = arguments
        if hasattr(p, "_tools"):
            # A method's step fails only by what it calls, or in the engine's own code.
            return self.on_tracers(arguments)
        if not self.calls_out and not self.obstacle:
            with calling_out(None), suppress(Exception):
                return self.on_tracers(arguments)
            self.calls_out = "operations"
        if self.calls_out == "operations" and not self.obstacle:
            with suppress(Untraceable):
                return self.on_tracers.around_operations(arguments, self._caller)
        self.calls_out = "whole"
        values, context = p._apart()

        def on_arrays(given: list[Any], values: tuple[Any, ...]) -> Returned:
            return self(*given, context(*values))

        return self._caller.call(on_arrays, (given, values), {}, self.name, is_operation=False)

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
    if "past the end" in str(error) or "out of bounds for axis 0" in str(error):
        return f"{'.' * (not str(error).endswith('.'))} {_COUNTS}"
    if "inhomogeneous shape" in str(error):
        return " A plain list of components may mix numbers and arrays; np.array may not."
    for phrase, advice in _AXIS_ADVICE.items():
        if isinstance(error, ValueError) and phrase in str(error):
            return _LAST_AXIS + advice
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
