"""Copies of the user's functions whose names lead to ``substitutes``. Nothing global is changed."""

import builtins
import cmath
import contextlib
import dis
import functools
import itertools
import math
from collections.abc import Iterator
from types import BuiltinFunctionType, CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from pyxspde.kernels.arrays import Untraceable
from pyxspde.kernels.tracing import library_forms
from pyxspde.kernels.tracing.fixed_data import ArrayView, Interpolator, is_interpolator
from pyxspde.kernels.tracing.objects import builtins_through, is_left_alone, super_through, view_of
from pyxspde.kernels.tracing.substitutes import ORIGINALS, SUBSTITUTES
from pyxspde.kernels.tracing.thread_state import active, current_caller

_DATA = {float, int, complex, bool, str, np.float64, np.ufunc, type(None)}
_CREATORS = {id(f) for f in (np.array, np.asarray, np.zeros, np.ones, np.empty, np.full, np.eye)}
_CREATORS |= {id(f) for f in (np.diag, np.kron, np.outer, np.arange, np.linspace, np.identity)}
# Their functions are left to NumPy one by one, where they cannot be traced.
_LIBRARIES = {"numpy", "scipy"}


class ComparesIdentity(Untraceable):
    """Code could tell the view of an object from the object."""


@contextlib.contextmanager
def copying(enters_objects: bool) -> Iterator[None]:
    """Make each copy once in a block. ``enters_objects`` copies the methods of objects too."""
    outer = getattr(active, "copier", None)
    active.copier = _Copier(enters_objects)
    try:
        yield
    finally:
        active.copier = outer


def traceable(value: Any) -> Any:
    """Return what code should see in place of a function, module or object while it is traced."""
    return (getattr(active, "copier", None) or _Copier(False))(value)


class _Copier:
    def __init__(self, enters_objects: bool) -> None:
        self.enters_objects, self._calls_out = enters_objects, current_caller() is not None
        # Holding the originals keeps their ids from being used again.
        self._made: dict[int, tuple[Any, Any]] = {}

    def __call__(self, value: Any) -> Any:
        kind = type(value)
        if kind in _DATA:
            return value
        if kind is np.ndarray and not self.enters_objects:
            return value
        if self.enters_objects and id(value) in _CREATORS:
            return _giving_tables(value)
        if id(value) in SUBSTITUTES:
            return SUBSTITUTES[id(value)]
        if kind is MethodType:
            return MethodType(self(value.__func__), self._inner(value.__self__))
        if id(value) not in self._made:
            # Objects may be made anew at each stage time.
            if len(self._made) > 4096:
                self._made.clear()
            self._made[id(value)] = value, value
            self._made[id(value)] = value, self._copy(value)
        return self._made[id(value)][1]

    def _inner(self, value: Any) -> Any:
        return self(value) if self.enters_objects else value

    def _copy(self, value: Any) -> Any:
        kind = type(value)
        if self._calls_out and _is_library_code(value):
            return _LibraryCode(value)
        if self.enters_objects and (form := library_forms.form_of(value)):
            return form
        if kind is FunctionType:
            return self._copy_of_function(value)
        if kind is functools.partial:
            options = {name: self._inner(item) for name, item in value.keywords.items()}
            return functools.partial(self(value.func), *map(self._inner, value.args), **options)
        if kind is ModuleType:
            is_entered = value in (np, math, cmath) or not is_left_alone(value.__name__)
            is_entered |= self.enters_objects and value.__name__ in library_forms.MODULES
            is_entered |= self._calls_out and value.__name__.partition(".")[0] in _LIBRARIES
            return _TraceableModule(value, self) if is_entered else value
        if kind is np.ndarray:
            return _as_table(value)
        if self.enters_objects and is_interpolator(kind):
            return Interpolator(value)
        is_viewed = self.enters_objects and kind is not _TraceableModule
        return view_of(value, self) if is_viewed else value

    def _copy_of_function(self, function: FunctionType) -> FunctionType:
        code, names = function.__code__, function.__globals__
        if isinstance(names, Globals) or _rebinds_outer_names(code):
            return function
        if not is_left_alone(names.get("__name__")):
            if self.enters_objects and _compares_identity(code):
                del self._made[id(function)]
                raise ComparesIdentity("it compares objects with is, id or type")
            names = Globals(names, self)
        elif not function.__closure__:
            return function
        cells = tuple(CellType() for _ in code.co_freevars)
        copy = FunctionType(code, names, None, None, cells)
        self._made[id(function)] = function, copy
        copy.__defaults__ = self._inner(function.__defaults__)
        copy.__kwdefaults__, copy.__dict__ = function.__kwdefaults__, function.__dict__
        for name, new, old in zip(code.co_freevars, cells, function.__closure__ or (), strict=True):
            if old != CellType():
                # Python needs the class itself for super().
                held = old.cell_contents
                new.cell_contents = held if name == "__class__" else self(held)
        return copy


@functools.cache
def _giving_tables(create: Any) -> Any:
    """Let an array that a callback makes take a field in ``dot``, or as an index."""
    function = SUBSTITUTES.get(id(create), create)
    return lambda *args, **options: _as_table(function(*args, **options))


def _as_table(value: Any) -> Any:
    is_numbers = type(value) is np.ndarray and value.ndim and value.dtype.kind in "biufc"
    return value.view(ArrayView) if is_numbers else value


def _is_library_code(value: Any) -> bool:
    """Say whether a value is a library's function, or callable object, that tracers cannot hook."""
    if isinstance(value, type) or not callable(value) or is_interpolator(type(value)):
        return value is np.vectorize
    # NumPy's own functions pass tracers to their handlers.
    if hasattr(type(value), "_implementation"):
        return False
    is_function = isinstance(value, FunctionType | BuiltinFunctionType)
    home = (value if is_function else type(value)).__module__
    return (home or "").partition(".")[0] in _LIBRARIES


class _LibraryCode:
    """Calls out, where a library's function or an object's method cannot be traced."""

    def __init__(self, original: Any) -> None:
        self._original = original

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._original, name)
        return _LibraryCode(value) if type(value) is MethodType else value

    def __call__(self, *args: Any, **options: Any) -> Any:
        function, caller = self._original, current_caller()
        if function is np.vectorize:
            return _LibraryCode(function(*map(original_of, args), **options))
        try:
            result = function(*args, **options)
        except Exception:
            if not caller:
                raise
            is_function = isinstance(function, FunctionType | BuiltinFunctionType | MethodType)
            name = function.__name__ if is_function else type(function).__name__
            return caller.call(function, args, options, name)
        return _LibraryCode(result) if _is_library_code(result) else result


def original_of(value: Any) -> Any:
    """Undo ``traceable`` for a function that is to run on arrays, as copies are slower."""
    if type(value) is _LibraryCode:
        return value._original
    if type(value) is not FunctionType or not isinstance(value.__globals__, Globals):
        return ORIGINALS.get(id(value), value)
    names = value.__globals__._original
    plain = FunctionType(value.__code__, names, None, value.__defaults__, value.__closure__)
    plain.__kwdefaults__ = value.__kwdefaults__
    return plain


class _TraceableModule:
    def __init__(self, module: ModuleType, copier: _Copier) -> None:
        vars(self).update(_module=module, _copier=copier)

    def __getattr__(self, name: str) -> Any:
        value = self._copier(getattr(self._module, name))
        if callable(value):
            vars(self)[name] = value
        return value

    def __setattr__(self, name: str, value: Any) -> None:
        vars(self).pop(name, None)
        setattr(self._module, name, value)


class Globals(dict):
    """A function's global names, each made traceable when it is looked up."""

    def __init__(self, original: dict[str, Any], copier: _Copier) -> None:
        # The interpreter reads these without calling __missing__.
        special = ("__builtins__", "__name__", "__package__", "__spec__")
        super().__init__({name: original[name] for name in special if name in original})
        self._original, self._copier = original, copier
        if copier.enters_objects:
            self["__builtins__"] = builtins_through(copier)
            self["super"] = original.get("super") or super_through(copier)

    def __missing__(self, name: str) -> Any:
        if name not in self._original:
            known = self.get("__builtins__", builtins)
            self[name] = self._copier((known if isinstance(known, dict) else vars(known))[name])
            return self[name]
        value = self._copier(self._original[name])
        if type(value) is _TraceableModule:
            self[name] = value
        return value


@functools.lru_cache(maxsize=512)
def _compares_identity(code: CodeType) -> bool:
    """Say whether code uses ``is`` other than with a constant, or asks for an id or a type."""
    steps = list(_instructions(code))
    return any(
        (step.opname == "IS_OP" and before.opname != "LOAD_CONST")
        or (step.opname == "LOAD_GLOBAL" and step.argval in ("id", "type"))
        for before, step in itertools.pairwise(steps)
    )


@functools.lru_cache(maxsize=512)
def _rebinds_outer_names(code: CodeType) -> bool:
    """Say whether code uses ``global`` or ``nonlocal`` to assign, which a copy would not share."""
    return any(
        step.opname in ("STORE_GLOBAL", "DELETE_GLOBAL")
        or (step.opname in ("STORE_DEREF", "DELETE_DEREF") and step.argval in code.co_freevars)
        for step in _instructions(code)
    )


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)
