"""Turn ``--tolerance``, ``--budget`` and their companions into the goal of ``solve``."""

import math
import re
from typing import Any

import attrs

from pyxspde.errors import InputError
from pyxspde.options import Goal, read_goal

_SECONDS_IN = {"s": 1, "sec": 1, "min": 60, "h": 3600, "d": 86400}


def _amount(option: str, text: str) -> tuple[float, bool]:
    """Return a positive amount, in seconds if it has a unit of time, and whether it has one."""
    match = re.fullmatch(rf"(.*?)\s*({'|'.join(_SECONDS_IN)})?", text.strip(), re.DOTALL)
    number, unit = match.groups() if match else ("", None)
    try:
        amount = float(number) * _SECONDS_IN.get(unit or "", 1)
    except ValueError:
        amount = math.nan
    if not amount > 0:
        raise InputError(
            f"{option} needs a positive number, or a time such as 30s, 5min or 2h, not {text!r}."
        )
    return amount, unit is not None


@attrs.frozen
class GoalOptions:
    """What the command line asks of ``solve``: a target, and how to go about it."""

    target: dict[str, Any]
    manner: dict[str, Any]

    @classmethod
    def parse(
        cls,
        tolerance: float | None,
        budget: str | None,
        time_limit: str | None,
        **switches: bool | None,
    ) -> "GoalOptions":
        """Check the options and gather them. A switch that is None was not given."""
        if tolerance is not None and budget is not None:
            raise InputError("Give --tolerance or --budget, not both.")
        target: dict[str, Any] = {}
        if tolerance is not None:
            if not 0 < tolerance < math.inf:
                raise InputError(f"--tolerance must be a positive number, not {tolerance}.")
            target["tolerance"] = tolerance
        if budget is not None:
            amount, is_time = _amount("--budget", budget)
            target["seconds" if is_time else "budget"] = amount
        manner: dict[str, Any] = {name: on for name, on in switches.items() if on is not None}
        if time_limit is not None:
            manner["time_limit"] = _amount("--time-limit", time_limit)[0]
        return cls(target, manner)

    def over(self, own: Goal | None) -> Goal | None:
        """Return a call's ``own`` goal with these options applied, or None if there is none."""
        if own is None and not self.target:
            for name, value in self.manner.items():
                option = "no-" * (value is False) + name.replace("_", "-")
                raise InputError(f"--{option} needs --tolerance or --budget.")
            return None
        cleared = dict.fromkeys(("tolerance", "budget", "seconds")) if self.target else {}
        return read_goal(
            **((attrs.asdict(own) if own else {}) | cleared | self.target | self.manner)
        )
