"""Calling function handles as MATLAB does.

A translated function returns its one output, or a tuple of them if it declares several.
"""

import inspect
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from pyxspde.matlab.runtime.registry import FUNCTIONS, builtin
from pyxspde.matlab.runtime.values import Cell, MatlabError, MatlabValue, describe


def declared_count(function: Callable[..., Any]) -> int:
    """Return how many arguments a function names; negative, as in MATLAB, with ``varargin``."""
    if not isinstance(function, types.FunctionType):
        return -1
    code = function.__code__
    return -code.co_argcount - 1 if code.co_flags & inspect.CO_VARARGS else code.co_argcount


def takes_nargout(function: Callable[..., Any]) -> bool:
    return "nargout" in (getattr(function, "__kwdefaults__", None) or ())


def call(function: Any, *arguments: Any, nargout: int = 1) -> Any:
    """Call a handle, which may declare more arguments than it is given.

    Returns the first output, or a tuple of ``nargout`` of them if that is over 1.
    """
    if isinstance(function, str) and function in FUNCTIONS:
        function = FUNCTIONS[function]
    if not callable(function):
        raise MatlabError(f"expected a function handle, but got {describe(function)}.")
    options = {"nargout": nargout} if takes_nargout(function) else {}
    if isinstance(function, types.FunctionType):
        named = function.__code__.co_argcount
        if len(arguments) > declared_count(function) >= 0:
            raise MatlabError(
                f"the function at line {function.__code__.co_firstlineno} takes {named} "
                f"arguments, but is given {len(arguments)}."
            )
        arguments += (None,) * (named - len(function.__defaults__ or ()) - len(arguments))
    return outputs(function(*arguments, **options), nargout)


def outputs(returned: Any, count: int) -> Any:
    """Return the first output of a call, or a tuple of ``count`` of them if that is over 1."""
    several = returned if isinstance(returned, tuple) else (returned,)
    if count > len(several):
        raise MatlabError(f"{count} outputs are asked for, but there are only {len(several)}.")
    return several[:count] if count > 1 else several[0] if several else None


def count_given(*arguments: Any) -> int:
    """Return ``nargin``: the place of the last argument that is not ``None``."""
    return max((n for n, argument in enumerate(arguments, 1) if argument is not None), default=0)


def argument(value: MatlabValue) -> Any:
    """Return an argument given in Python as a script holds it: a list of numbers is an array."""
    if not isinstance(value, list | tuple):
        return value
    try:
        numbers = np.array(value) * 1.0
    except (TypeError, ValueError):
        return Cell(map(argument, value))
    return numbers


@builtin
def feval(function: MatlabValue, *arguments: MatlabValue, nargout: int = 1) -> Any:
    return call(function, *arguments, nargout=nargout)


@builtin
def func2str(function: MatlabValue) -> str:
    if function.__name__ != "<lambda>":
        return str(function.__name__)
    code = function.__code__
    return f"@({','.join(code.co_varnames[: code.co_argcount])})..."


@builtin
def deal(*values: MatlabValue, nargout: int = 1) -> Any:
    return outputs(values * nargout if len(values) == 1 else values, nargout)
