"""Formulas of the time, which are quicker to evaluate and to trace than a script's functions."""

from collections.abc import Callable, Mapping
from contextvars import ContextVar
from functools import partial
from typing import Any

import attrs
import numpy as np

from pyxspde.kernels.arrays import Untraceable

# A number, "t" or an Applied.
Formula = Any
# Each test of the time may double the calls that it takes to see every branch.
_MOST_CALLS = 64
_DECIDED: ContextVar[Mapping[Formula, bool]] = ContextVar("_DECIDED")


@attrs.frozen
class Applied:
    """A NumPy function of formulas."""

    function: Any
    arguments: tuple[Formula, ...]


class _UndecidedError(BaseException):
    """The script tests the time. It is no fault for a script to ``catch``."""


def as_function(formula: Formula) -> Any:
    """Return a function of t, or the number that a formula is."""
    return partial(value_at, formula) if isinstance(formula, Applied | str) else formula


def value_at(formula: Formula, t: Any) -> Any:
    with np.errstate(all="ignore"):  # A branch is also evaluated where it is not taken.
        return _value(formula, t)


def _value(formula: Formula, t: Any) -> Any:
    if isinstance(formula, Applied):
        return formula.function(*(_value(own, t) for own in formula.arguments))
    return t if isinstance(formula, str) else formula


def applied(function: Any, *arguments: Formula) -> Formula:
    """Return a formula. A zero stays one, so that a matrix keeps its pattern."""
    if not any(isinstance(own, Applied | str) for own in arguments):
        return np.asarray(value_at(Applied(function, arguments), 0)).item()
    if function is np.multiply and 0 in arguments:
        return 0.0
    return Applied(function, arguments)


def factored(formula: Formula) -> tuple[complex, Formula]:
    """Return c and f for a formula c f(t), so that terms with the same f can be added up."""
    if not isinstance(formula, Applied | str):
        return formula, 1
    if isinstance(formula, str) or formula.function is not np.multiply:
        return 1, formula
    (a, f), (b, g) = map(factored, formula.arguments)
    return a * b, product(f, g)


def product(f: Formula, g: Formula) -> Formula:
    return g if f == 1 else f if g == 1 else Applied(np.multiply, (f, g))


def over_branches(call: Callable[[], Any], choose: Callable[[Formula, Any, Any], Any]) -> Any:
    """Call a function for each outcome of its tests of the time, and join what it returns."""
    calls = iter(range(_MOST_CALLS))

    def given(decided: Mapping[Formula, bool]) -> Any:
        if next(calls, None) is None:
            raise Untraceable("it tests the time too often")
        token = _DECIDED.set(decided)
        try:
            return call()
        except _UndecidedError as error:
            (test,) = error.args
        finally:
            _DECIDED.reset(token)
        return choose(test, given({**decided, test: True}), given({**decided, test: False}))

    return given({})


def outcome(test: Formula) -> bool:
    """Say whether a test holds in the branch that ``over_branches`` is following."""
    if not isinstance(test, Applied | str):
        return bool(test)
    if test not in _DECIDED.get():
        raise _UndecidedError(test)
    return _DECIDED.get()[test]
