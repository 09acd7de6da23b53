"""How to run a problem, and what ``solve`` is to reach. Both are checked when they are made."""

import os
from typing import Any

import attrs

from pyxspde.errors import InputError
from pyxspde.problem import validation

# Rounding in a run of a few hundred steps, in double precision, is about this large.
_SMALLEST_TOLERANCE = 1e-13
# More than any cluster has, so a larger number is a slip.
_MOST_WORKERS = 100_000
TIME_LIMIT = 6 * 3600.0


def _backend(value: Any) -> str:
    return validation.choice("backend", value, ("auto", "compiled", "numpy"))


def _workers(value: Any) -> int | None:
    return None if value is None else validation.count("workers", value, most=_MOST_WORKERS)


def _executor(value: Any) -> Any:
    if value is not None and not callable(getattr(value, "submit", None)):
        raise InputError(
            f"executor must be a Dask Client or a concurrent.futures one, not {value!r:.60}."
        )
    return value


def _progress(value: Any) -> bool | None:
    return None if value is None else validation.flag("progress", value)


def _resume(value: Any) -> bool:
    return validation.flag("resume", value)


@attrs.frozen(kw_only=True)
class RunOptions:
    """The keywords of ``simulate``. None of them changes a result, beyond rounding."""

    backend: str = attrs.field(default="auto", converter=_backend)
    workers: int | None = attrs.field(default=None, converter=_workers)
    executor: Any = attrs.field(default=None, converter=_executor)
    file: str | os.PathLike[str] | None = None
    progress: bool | None = attrs.field(default=None, converter=_progress)
    resume: bool = attrs.field(default=False, converter=_resume)
    # Not a keyword: raise FloatingPointError once a path fails, for a caller that has another way.
    stops_at_failure: bool = False


@attrs.frozen(kw_only=True)
class Goal:
    """One of a tolerance, a budget of work and a budget of seconds, and the means allowed.

    Checkpoints store these fields by name. A ``multilevel`` of ``None`` leaves the choice open.
    """

    tolerance: float | None = None
    budget: float | None = None
    seconds: float | None = None
    multilevel: bool | None
    fixed_lattice: bool
    time_limit: float


def read_goal(
    tolerance: Any = None,
    budget: Any = None,
    seconds: Any = None,
    multilevel: Any = None,
    fixed_lattice: Any = False,
    time_limit: Any = TIME_LIMIT,
) -> Goal:
    """Check the arguments of ``solve``."""
    name, amount = validation.exactly_one(tolerance=tolerance, budget=budget, seconds=seconds)
    if name == "tolerance" and amount < _SMALLEST_TOLERANCE:
        raise InputError(
            f"tolerance={amount:g} is below the rounding error of a run in double precision. "
            f"Ask for {_SMALLEST_TOLERANCE:g} or more."
        )
    return Goal(
        **{name: amount},
        multilevel=None if multilevel is None else validation.flag("multilevel", multilevel),
        fixed_lattice=validation.flag("fixed_lattice", fixed_lattice),
        time_limit=validation.positive("time_limit", time_limit, infinite=True),
    )
