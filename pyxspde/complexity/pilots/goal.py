"""What ``solve`` is asked to reach."""

from typing import Any

import attrs
import numpy as np

from pyxspde.complexity.checks import exactly_one, positive
from pyxspde.errors import InputError

_SMALLEST_TOLERANCE = 1e-13
TIME_LIMIT = 6 * 3600.0


@attrs.frozen(kw_only=True)
class Goal:
    """One of a tolerance, a budget of work and a budget of seconds, and the means allowed."""

    tolerance: float | None = None
    budget: float | None = None
    seconds: float | None = None
    multilevel: bool
    fixed_lattice: bool
    time_limit: float


def read_goal(
    tolerance: Any, budget: Any, seconds: Any, multilevel: Any, fixed_lattice: Any, time_limit: Any
) -> Goal:
    """Check the arguments of ``solve``."""
    name, amount = exactly_one(tolerance=tolerance, budget=budget, seconds=seconds)
    if name == "tolerance" and amount < _SMALLEST_TOLERANCE:
        raise InputError(
            f"tolerance={amount:g} is below the rounding error of a run in double precision. "
            f"Ask for {_SMALLEST_TOLERANCE:g} or more."
        )
    return Goal(
        **{name: amount},
        multilevel=switch("multilevel", multilevel),
        fixed_lattice=switch("fixed_lattice", fixed_lattice),
        time_limit=positive("time_limit", time_limit, infinite=True),
    )


def switch(name: str, value: Any) -> bool:
    """Return an option that is on or off."""
    if not isinstance(value, int | np.bool_ | np.integer) or value not in (0, 1):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)
