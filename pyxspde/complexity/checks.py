"""Checks of the numbers that callers hand to this package."""

import math
from numbers import Real
from typing import Any

from pyxspde.errors import InputError


def positive(name: str, value: Any, *, infinite: bool = False) -> float:
    """Return ``value`` as a float, or say why it is not a positive number."""
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{name} must be a positive number, not {value!r}.")
    number = float(value)
    if not number > 0 or (math.isinf(number) and not infinite):
        kind = "positive" if infinite else "positive and finite"
        raise InputError(f"{name} must be {kind}, not {value!r}.")
    return number


def exactly_one(**goals: Any) -> tuple[str, float]:
    """Return the name and value of the one goal that is not ``None``."""
    given = [name for name, value in goals.items() if value is not None]
    if not given:
        raise InputError(f"Give a goal: {' or '.join(goals)}.")
    if len(given) > 1:
        raise InputError(
            f"Give either {' or '.join(given[:2])}, not both: each one determines the other."
        )
    return given[0], positive(given[0], goals[given[0]])
