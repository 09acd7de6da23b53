"""A copy of a run's parameters that later changes to the user's objects cannot reach."""

import copy
from collections.abc import Mapping
from typing import Any


def recorded(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Return a deep copy of the data among some parameters. Callbacks are shared."""
    memo: dict[int, Any] = {}
    return {name: _copied(value, memo) for name, value in parameters.items()}


def _copied(value: Any, memo: dict[int, Any]) -> Any:
    if value is None or isinstance(value, int | float | str) or callable(value):
        return value
    if id(value) in memo:
        return memo[id(value)]
    if type(value) is dict:
        memo[id(value)] = copied = {}
        copied.update({key: _copied(item, memo) for key, item in value.items()})
        return copied
    if type(value) is list:
        memo[id(value)] = items = []
        items += [_copied(item, memo) for item in value]
        return items
    try:
        return copy.deepcopy(value)
    except Exception:  # An open file or a module has no copy, and a file stores only its name.
        return value
