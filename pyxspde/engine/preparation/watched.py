"""The checks that an equation's safeguards make before a run, and after it."""

import warnings
from collections.abc import Sequence

import attrs
import numpy as np

from pyxspde.errors import PyxspdeWarning
from pyxspde.problem.context import Context, Scope
from pyxspde.problem.safeguards import safeguards_of
from pyxspde.problem.setup import Setup
from pyxspde.results.result import Result

# A prime number of intervals, so that the times fall on no simple period of a drive.
_CHECKED_TIMES = 38
# A run without error bars is taken to be as accurate as a plot.
_PLOT_ACCURACY = 1e-3
# `solve` often does far better than its tolerance, and this share of that still does no harm.
_HARMLESS_SHARE = 0.1


def require_safe(setups: Sequence[Setup]) -> None:
    for setup in setups:
        if safeguards := safeguards_of(setup.parameters["deriv"]):
            p = Context(Scope(setup, setup.dt / setup.steps), setup.origin, 1)
            times = np.linspace(setup.origin, setup.end, _CHECKED_TIMES).tolist()
            safeguards.require([p.at(t) for t in times])


def watching(setups: Sequence[Setup]) -> list[Setup]:
    """Return the stages that have a watched observable. It is the last of each."""
    return [setup for setup in setups if any(o.is_watched for o in setup.observables.values())]


def reviewed(result: Result, setups: Sequence[Setup], means: Sequence[np.ndarray]) -> Result:
    """Warn of what the watched averages show, and return the result with that in its notes."""
    if result.failures or not means:
        return result
    error = float(np.hypot(result.errors.step, result.errors.sampling))
    if plan := result.plan:
        error = max(plan.error, _HARMLESS_SHARE * (plan.tolerance or 0))
    notes = []
    for setup, mean in zip(watching(setups), means, strict=True):
        safeguards = safeguards_of(setup.parameters["deriv"])
        assert safeguards is not None
        where = f"Stage {setup.stage}: " if len(setups) > 1 else ""
        notes += [where + note for note in safeguards.review(mean.real, error or _PLOT_ACCURACY)]
    for note in notes:
        warnings.warn(note, PyxspdeWarning, stacklevel=7)
    return attrs.evolve(result, notes=(*result.notes, *notes))
