"""Versions of ``np.array``, ``np.zeros``, ``math.cos`` and others that NumPy gives no hook for.

``traceable`` copies a function so that its names lead to these. Nothing global is changed, and
each acts as the original unless it is given a tracer, or the shape of one.
"""

import builtins
import cmath
import dis
import functools
import math
import sys
from collections.abc import Callable, Iterator
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from pyxspde.kernels.arrays import Untraceable
from pyxspde.kernels.tracing.known import concrete, stacked
from pyxspde.kernels.tracing.layout import PathCount
from pyxspde.kernels.tracing.operands import dtype_of, holds_tracers, operand
from pyxspde.kernels.tracing.shapes import filled
from pyxspde.kernels.tracing.tracer import Tracer, current_trace

_LEFT_ALONE = {"numpy", "scipy", "pyxspde", *sys.stdlib_module_names}


def traceable(value: Any, copies: dict[int, Any] | None = None) -> Any:
    """Return what code should see in place of a function or module while it is traced."""
    copies = {} if copies is None else copies
    if id(value) in _SUBSTITUTES:
        return _SUBSTITUTES[id(value)]
    kind = type(value)
    if kind is FunctionType:
        return copies.get(id(value)) or _copy_of(value, copies)
    if kind is MethodType:
        return MethodType(traceable(value.__func__, copies), value.__self__)
    if kind is functools.partial:
        return functools.partial(traceable(value.func, copies), *value.args, **value.keywords)
    if kind is ModuleType and (value in (np, math, cmath) or not is_left_alone(value.__name__)):
        return _TraceableModule(value)
    return value


def is_left_alone(module: str | None) -> bool:
    return module != "__main__" and (module or "").partition(".")[0] in _LEFT_ALONE


class _TraceableModule:
    __slots__ = ("_module",)

    def __init__(self, module: ModuleType) -> None:
        object.__setattr__(self, "_module", module)

    def __getattr__(self, name: str) -> Any:
        return traceable(getattr(self._module, name))

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._module, name, value)


class Globals(dict):
    """A function's global names, each made traceable when it is looked up."""

    def __init__(self, original: dict[str, Any]) -> None:
        # The interpreter reads these without calling __missing__.
        special = ("__builtins__", "__name__", "__package__", "__spec__")
        super().__init__({name: original[name] for name in special if name in original})
        self._original = original

    def __missing__(self, name: str) -> Any:
        if name not in self._original and name in ("min", "max"):
            return traceable(getattr(builtins, name))
        return traceable(self._original[name])


def _copy_of(function: FunctionType, copies: dict[int, Any]) -> FunctionType:
    code, names = function.__code__, function.__globals__
    if isinstance(names, Globals) or _rebinds_outer_names(code):
        return function
    if not is_left_alone(names.get("__name__")):
        names = Globals(names)
    elif not function.__closure__:
        return function
    cells = tuple(CellType() for _ in code.co_freevars)
    copy = copies[id(function)] = FunctionType(code, names, None, function.__defaults__, cells)
    copy.__kwdefaults__, copy.__dict__ = function.__kwdefaults__, function.__dict__
    for new, old in zip(cells, function.__closure__ or (), strict=True):
        if old != CellType():
            new.cell_contents = traceable(old.cell_contents, copies)
    return copy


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


def _converting(original: Callable[..., Any], copies: bool) -> Callable[..., Any]:
    def convert(value: Any, dtype: Any = None, **options: Any) -> Any:
        if not holds_tracers(value):
            return original(value, dtype, **options)
        if not holds_tracers(value, Tracer):
            is_plain = dtype or options or not isinstance(value, list | tuple)
            return original(concrete(value), dtype, **options) if is_plain else stacked(value)
        result = operand(value)
        copy, ndmin = options.pop("copy", copies), options.pop("ndmin", 0)
        if options:
            raise Untraceable(f"np.{original.__name__} cannot be traced with {min(options)}=")
        result = result.astype(dtype or result.dtype, copy=bool(copy))
        return result.reshape((1,) * (ndmin - result.ndim) + result.shape)

    return convert


def _has_paths(shape: Any) -> bool:
    lengths = shape if isinstance(shape, tuple | list) else [shape]
    return current_trace() is not None and PathCount in map(type, lengths)


def _filling(original: Callable[..., Any], value: int) -> Callable[..., Any]:
    def create(shape: Any, dtype: Any = float, *args: Any, **options: Any) -> Any:
        if args or options or not _has_paths(shape):
            return original(shape, dtype, *args, **options)
        return filled(current_trace(), shape, value, dtype)

    return create


def _full(shape: Any, fill_value: Any, dtype: Any = None, **options: Any) -> Any:
    if options or not (_has_paths(shape) or isinstance(fill_value, Tracer)):
        return np.full(shape, fill_value, dtype, **options)
    return filled(current_trace(), shape, fill_value, dtype or dtype_of(operand(fill_value)))


def _taking_lists(original: Callable[..., Any]) -> Callable[..., Any]:
    """Let a function take a list of tracers, which NumPy would first make a plain array of."""
    return lambda a, *args, **options: original(
        operand(a) if holds_tracers(a, Tracer) else a, *args, **options
    )


def _is_about_time(args: Any) -> bool:
    has_tracer = any(isinstance(arg, Tracer) for arg in args)
    return has_tracer and not any(np.ndim(arg) for arg in args)


def _scalar_function(
    original: Callable[..., Any], ufunc: np.ufunc, kind: type
) -> Callable[..., Any]:
    def function(*args: Any) -> Any:
        if len(args) != ufunc.nin or not _is_about_time(args):
            return original(*args)
        result = ufunc(*(arg * kind(1) for arg in args))
        result.is_python = True
        return result

    return function


def _choosing(original: Callable[..., Any], beats: np.ufunc) -> Callable[..., Any]:
    def choose(*args: Any, **options: Any) -> Any:
        if options or len(args) < 2 or not _is_about_time(args):
            return original(*args, **options)
        return functools.reduce(lambda best, x: np.where(beats(x, best), x, best), args)

    return choose


_SUBSTITUTES: dict[int, Any] = {
    id(np.array): _converting(np.array, copies=True),
    id(np.asarray): _converting(np.asarray, copies=False),
    id(np.asanyarray): _converting(np.asanyarray, copies=False),
    id(np.zeros): _filling(np.zeros, 0),
    id(np.empty): _filling(np.empty, 0),
    id(np.ones): _filling(np.ones, 1),
    id(np.full): _full,
    id(min): _choosing(min, np.less),
    id(max): _choosing(max, np.greater),
}
_function: Any
for _function in (np.sum, np.prod, np.mean, np.max, np.min, np.cumsum, np.reshape, np.transpose):
    _SUBSTITUTES[id(_function)] = _taking_lists(_function)
for _name in ("sqrt", "exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh"):
    for _module, _kind in ((math, float), (cmath, complex)):
        _function = getattr(_module, _name)
        _SUBSTITUTES[id(_function)] = _scalar_function(_function, getattr(np, _name), _kind)
for _function, _ufunc in (
    *((math.asin, np.arcsin), (math.acos, np.arccos), (math.atan, np.arctan)),
    *((math.atan2, np.arctan2), (math.hypot, np.hypot), (math.pow, np.power)),
    *((math.fabs, np.fabs), (math.fmod, np.fmod), (math.floor, np.floor), (math.ceil, np.ceil)),
    *((math.expm1, np.expm1), (math.log1p, np.log1p), (math.log10, np.log10)),
):
    _SUBSTITUTES[id(_function)] = _scalar_function(_function, _ufunc, float)
