"""What ``solve`` chose, and what it reached."""

import math
from typing import Any

import attrs

from pyxspde.notebook import report_html


@attrs.frozen(kw_only=True)
class Level:
    """One term of a plan's estimate. Each level after the first corrects the one before.

    Attributes
    ----------
    steps : tuple of int
        Steps between output times, for each stage.
    sites : tuple of tuple of int
        Sites on each space axis, for each stage.
    paths : int
        Paths in all its sub-ensembles.
    sub_ensembles : int
        Groups of paths that each give one sample for the error bar.
    work : int
        Path-site-steps, with those of the coarser paths that it is paired with.
    sampling_error : float
        Its share of the sampling error; the shares add in quadrature.
    """

    steps: tuple[int, ...]
    sites: tuple[tuple[int, ...], ...]
    paths: int
    sub_ensembles: int
    work: int
    sampling_error: float


@attrs.frozen(kw_only=True)
class Plan:
    """What `solve` chose, and the error that it reached.

    Errors are RMS over an output's points, divided by its largest value, for the worst output.
    They are predictions while ``outcome`` is "planned", and estimates from the run afterwards.

    Attributes
    ----------
    tolerance : float or None
        The error asked for, if that was the goal.
    budget : float or None
        The path-site-steps allowed, if that was the goal.
    seconds : float or None
        The time allowed, if that was the goal.
    outcome : str
        "planned" (not run), "met" or "missed" (a tolerance), "spent" (a budget), "exceeded" (a
        budget of seconds), or "stopped" (in a partial result).
    met : bool or None
        Whether the tolerance was met; ``None`` for a budget, or a plan that was not run.
    sampling : {"random", "sobol"}
        How the paths are sampled.
    levels : tuple of Level
        The steps, sites and paths that were chosen. There is one level, unless the sampling is
        multilevel; then the levels' means add up to the estimate.
    multilevel : bool
        Whether there is more than one level.
    error : float
        The likely error. It is the sum of the step, space and size errors, combined in quadrature
        with the sampling error.
    bound : float
        An error that every output is within, about 95 times in 100. A tolerance is met when this
        is no larger.
    step_error, space_error, sampling_error : float
        The errors due to the time step, the lattice spacing and the finite number of paths.
    size_error : float
        The error due to the size of a sub-ensemble, where paths interact.
    orders : dict of str to float
        The measured order of "samples", "time", "space" and "sub-ensemble size", where one could be
        measured.
    pilot_work : int
        The work, as paths × sites × steps, of the trial runs from which the plan was made.
    work : int
        All the work, including ``pilot_work``.
    predicted_seconds : float
        The time that the run was expected to take after the pilots.
    notes : tuple of str
        Remarks on the plan, which are printed with it.
    choice : str
        The arguments of `solve` that ask for this method, sampling and use of levels.
    runner_up : str
        The same for the next cheapest candidate, if another was tried.
    runner_up_cost : float or None
        Its predicted cost, as a multiple of this plan's.
    """

    tolerance: float | None = None
    budget: float | None = None
    seconds: float | None = None
    outcome: str
    sampling: str
    levels: tuple[Level, ...]
    error: float
    bound: float
    step_error: float
    space_error: float
    size_error: float = 0.0
    sampling_error: float
    orders: dict[str, float]
    pilot_work: int
    work: int
    predicted_seconds: float = attrs.field(eq=False)
    notes: tuple[str, ...] = ()
    choice: str = ""
    runner_up: str = ""
    runner_up_cost: float | None = None

    @property
    def met(self) -> bool | None:
        """Whether the tolerance was met; ``None`` for a budget, or a plan that was not run."""
        return {"met": True, "missed": False}.get(self.outcome)

    @property
    def multilevel(self) -> bool:
        """Whether the plan has more than one level."""
        return len(self.levels) > 1

    def __str__(self) -> str:
        parts = {
            "step": self.step_error,
            "lattice": self.space_error,
            "sub-ensemble size": self.size_error,
            "sampling": self.sampling_error,
        }
        split = ", ".join(f"{name} {value:.2g}" for name, value in parts.items() if value)
        lines = [f"{self._verdict()} {self.error:.2g}, at most {self.bound:.2g} (95%)."]
        lines += [f"Its parts: {split}."] if split else []
        lines += self._table()
        if self.orders:
            measured = ", ".join(f"{name} {order:.2f}" for name, order in self.orders.items())
            lines.append(f"Measured orders: {measured}.")
        lines.append(
            f"Work: {self.work:.3g} path-site-steps, {self.pilot_work / max(self.work, 1):.0%} "
            f"in pilots. Predicted time: {duration(self.predicted_seconds)}."
        )
        if self.choice:
            lines.append(f"Choice: {self.choice}")
        if self.runner_up:
            lines.append(
                f"Runner-up, at {self.runner_up_cost:.3g} times the cost: {self.runner_up}"
            )
        return "\n".join([*lines, *self.notes])

    def _repr_html_(self) -> str:
        return report_html(str(self))

    def _verdict(self) -> str:
        if self.tolerance is not None:
            goal = f"tolerance {self.tolerance:.3g}"
        elif self.budget is not None:
            goal = f"budget of {self.budget:.3g} path-site-steps"
        else:
            goal = f"budget of {duration(self.seconds or 0)}"
        return {
            "planned": f"Plan for the {goal}: predicted error",
            "met": f"The {goal} was met: estimated error",
            "missed": f"The {goal} was NOT met: estimated error",
            "exceeded": f"The {goal} was exceeded: estimated error",
            "stopped": f"Stopped on the way to the {goal}: estimated error",
            "spent": f"Within the {goal}: estimated error",
        }[self.outcome]

    def _table(self) -> list[str]:
        columns = {
            "level": [str(number) for number in range(len(self.levels))],
            "steps": [", ".join(map(str, level.steps)) for level in self.levels],
            "sites": [
                ", ".join("×".join(map(str, stage)) or "1" for stage in level.sites)
                for level in self.levels
            ],
            "paths": [f"{level.paths:,}" for level in self.levels],
            "sub-ensembles": [f"{level.sub_ensembles:,}" for level in self.levels],
            "work": [f"{level.work:.3g}" for level in self.levels],
            "sampling error": [f"{level.sampling_error:.2g}" for level in self.levels],
        }
        if not self.multilevel:
            del columns["level"], columns["sampling error"]
        if not any(any(level.sites) for level in self.levels):
            del columns["sites"]
        padded = [
            [cell.rjust(max(map(len, [name, *cells]))) for cell in [name, *cells]]
            for name, cells in columns.items()
        ]
        return ["  " + "  ".join(row) for row in zip(*padded, strict=True)]


def _restore_plan(plan: Plan, state: dict[str, Any]) -> None:
    """Unpickle a plan, giving their defaults to fields that an earlier release did not have."""
    for field in attrs.fields(Plan):
        object.__setattr__(plan, field.name, state.get(field.name, field.default))


Plan.__setstate__ = _restore_plan  # type: ignore[attr-defined]


def duration(seconds: float) -> str:
    """Return a time in the largest unit that it fills twice."""
    if not math.isfinite(seconds):
        return "unbounded"
    for unit, length in (("years", 31_557_600), ("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.3g} {unit}"
    return f"{seconds:.3g} s" if seconds >= 10 else f"{seconds:.2g} s"
