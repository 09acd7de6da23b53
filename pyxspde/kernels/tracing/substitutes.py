"""Versions of ``np.array``, ``np.zeros``, ``math.cos`` and others that NumPy gives no hook for.

Each acts as the original unless it is given a tracer, or the shape of one.
"""

import cmath
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pyxspde.kernels.arrays import Untraceable
from pyxspde.kernels.tracing.known import concrete, stacked
from pyxspde.kernels.tracing.layout import PathCount
from pyxspde.kernels.tracing.lookups import elements
from pyxspde.kernels.tracing.operands import dtype_of, holds_tracers, operand
from pyxspde.kernels.tracing.shapes import filled
from pyxspde.kernels.tracing.tape import current_tape, holds_taped, recorded_call
from pyxspde.kernels.tracing.thread_state import current_trace, require_run
from pyxspde.kernels.tracing.tracer import Tracer

# By the id of the original.
SUBSTITUTES: dict[int, Any] = {}
# By the id of the substitute.
ORIGINALS: dict[int, Any] = {}


def substitute(original: Any, replacement: Callable[..., Any]) -> None:
    """Register what traced code calls in place of a function."""
    SUBSTITUTES[id(original)] = function = as_one_operation(replacement, original)
    ORIGINALS[id(function)] = original


def as_one_operation(function: Callable[..., Any], on_numbers: Any = None) -> Callable[..., Any]:
    """Let a function that looks inside tracers be recorded on a tape."""

    def call(*args: Any, **options: Any) -> Any:
        if not current_tape():
            return function(*args, **options)
        if holds_taped([args, *options.values()]) or (args and _has_paths(args[0])):
            return recorded_call(function, args, options)
        return (on_numbers or function)(*args, **options)

    return call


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


def _take(a: Any, indices: Any, *args: Any, **options: Any) -> Any:
    if args or options or holds_tracers(a, Tracer) or not isinstance(indices, Tracer):
        return np.take(a, indices, *args, **options)
    require_run("np.take")
    return elements(np.ravel(a), indices)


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


substitute(np.array, _converting(np.array, copies=True))
substitute(np.asarray, _converting(np.asarray, copies=False))
substitute(np.asanyarray, _converting(np.asanyarray, copies=False))
substitute(np.zeros, _filling(np.zeros, 0))
substitute(np.empty, _filling(np.empty, 0))
substitute(np.ones, _filling(np.ones, 1))
substitute(np.full, _full)
substitute(np.take, _take)
substitute(min, _choosing(min, np.less))
substitute(max, _choosing(max, np.greater))
_function: Any
for _function in (np.sum, np.prod, np.mean, np.max, np.min, np.cumsum, np.reshape, np.transpose):
    substitute(_function, _taking_lists(_function))
for _name in ("sqrt", "exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh"):
    for _module, _kind in ((math, float), (cmath, complex)):
        _function = getattr(_module, _name)
        substitute(_function, _scalar_function(_function, getattr(np, _name), _kind))
for _function, _ufunc in (
    *((math.asin, np.arcsin), (math.acos, np.arccos), (math.atan, np.arctan)),
    *((math.atan2, np.arctan2), (math.hypot, np.hypot), (math.pow, np.power)),
    *((math.fabs, np.fabs), (math.fmod, np.fmod), (math.floor, np.floor), (math.ceil, np.ceil)),
    *((math.expm1, np.expm1), (math.log1p, np.log1p), (math.log10, np.log10)),
):
    substitute(_function, _scalar_function(_function, _ufunc, float))
