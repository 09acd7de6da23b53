"""Reading the noise that a problem would use."""

from collections.abc import Sequence
from typing import overload

import numpy as np

from pyxspde.errors import InputError
from pyxspde.problem.problem import Problem
from pyxspde.problem.resolve import as_sequence


@overload
def increments(problem: Problem) -> np.ndarray: ...
@overload
def increments(problem: Sequence[Problem]) -> list[np.ndarray]: ...
def increments(problem: Problem | Sequence[Problem]) -> np.ndarray | list[np.ndarray]:
    """Return the Wiener increments that `simulate` would use for a problem's finest run.

    Each is a step's Gaussian noise w times the step, so its variance is ``p.dtr / p.dv``. Give
    them, or others of this shape, to any problem as its parameter ``increments``.

    Parameters
    ----------
    problem : Problem or list of Problem
        A problem, or the stages of a sequence.

    Returns
    -------
    ndarray or list of ndarray
        The increments as (noises, steps, space..., paths), or one such array for each stage. With
        ``checks`` there are ``2 * steps * (points[0] - 1)`` steps, and otherwise half as many.

    Raises
    ------
    InputError
        If the problem has no Gaussian noise or no fixed seed, or the array would not fit in memory.

    Examples
    --------
    >>> import pyxspde as xs
    >>> xs.increments(xs.Problem(fields=2, points=11, ensembles=[4, 3])).shape
    (2, 20, 12)
    """
    from pyxspde.engine.preparation.ensemble import Ensemble, Recipe
    from pyxspde.engine.preparation.increments import increments_of

    problems = as_sequence(problem)
    if any(stage.seed is None for stage in problems):
        raise InputError("With seed=None each run has other increments. Give the problem a seed.")
    stages = Ensemble(Recipe(problems=problems, backend="numpy")).prepared
    found = [increments_of(s.setup, s.noise, s.models[0].step_size) for s in stages]
    return found[0] if isinstance(problem, Problem) else found
