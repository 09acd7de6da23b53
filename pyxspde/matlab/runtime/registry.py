"""The table of MATLAB functions that scripts can call."""

from collections.abc import Callable
from typing import Any, TypeVar

FUNCTIONS: dict[str, Callable[..., Any]] = {}
# A script sees these only if it sets `quantum`, as they have names such as a and N.
QUANTUM_FUNCTIONS: dict[str, Callable[..., Any]] = {}

F = TypeVar("F", bound=Callable[..., Any])


def builtin(function: F) -> F:
    """Offer a function to scripts under its own name, less any trailing underscore.

    One with several outputs takes the keyword ``nargout``, and returns a tuple if that is over 1.
    """
    FUNCTIONS[function.__name__.rstrip("_")] = function
    return function


def define(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    """Offer a function that was made by a factory."""
    function.__name__ = function.__qualname__ = name
    return builtin(function)


def quantum_function(name: str, *spellings: str) -> Callable[[F], F]:
    """Return a decorator that offers a function to the scripts that set ``quantum``."""

    def offer(function: F) -> F:
        function.__name__ = function.__qualname__ = name
        QUANTUM_FUNCTIONS.update(dict.fromkeys((name, *spellings), function))
        return function

    return offer


def wanted(nargout: int, *outputs: Any) -> Any:
    """Return the first output alone, or a tuple of the first ``nargout``."""
    return outputs[0] if nargout <= 1 else outputs[:nargout]
