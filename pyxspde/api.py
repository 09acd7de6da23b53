"""The three ways to run a problem: as given, to a goal, and at successively finer steps."""

import numbers
import os
from collections.abc import Sequence
from typing import Any

import attrs

from pyxspde.calls import Call
from pyxspde.errors import InputError
from pyxspde.options import TIME_LIMIT, RunOptions, read_goal
from pyxspde.problem.problem import Problem
from pyxspde.problem.resolve import as_sequence
from pyxspde.results.convergence import Convergence
from pyxspde.results.result import Result

# The last of this many levels takes half a billion times the steps of the first.
_MOST_LEVELS = 30


def simulate(
    problem: Problem | Sequence[Problem],
    *,
    backend: str = "auto",
    workers: int | None = None,
    executor: Any = None,
    file: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    resume: bool = False,
) -> Result:
    """Run a problem, or a list of problems as the stages of one sequence.

    Args:
        backend: "compiled" (an error if it cannot be), "numpy", or "auto" to compile what can be.
        workers: How many cores to use. The default is all; the result does not depend on it.
        executor: A Dask client or a ``concurrent.futures`` executor to run on.
        file: An HDF5 file for the result and its checkpoints. The default is the first problem's
            ``file`` parameter.
        progress: Whether to show a progress bar. The default is to when stderr is a terminal.
        resume: Go on from the checkpoint in ``file``.

    Raises:
        InputError: A parameter, callback or option cannot be used.
        RunError: The run started but could not finish.
    """
    options = RunOptions(
        backend=backend,
        workers=workers,
        executor=executor,
        file=file,
        progress=progress,
        resume=resume,
    )
    return Call(problems=problem, options=options).submit()


def solve(
    problem: Problem | Sequence[Problem],
    tolerance: float | None = None,
    budget: float | None = None,
    *,
    seconds: float | None = None,
    multilevel: bool = False,
    fixed_lattice: bool = False,
    time_limit: float = TIME_LIMIT,
    backend: str = "auto",
    workers: int | None = None,
    executor: Any = None,
    file: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    resume: bool = False,
) -> Result:
    """Choose the samples, time steps and lattice for a goal, and run the problem with them.

    Give one of ``tolerance``, ``budget`` and ``seconds``. ``result.plan`` says what was chosen
    and what error was reached. The other options are those of `simulate`.

    Args:
        tolerance: The error to reach in every output: the RMS over its points, divided by its
            largest value.
        budget: The path-site-steps to spend.
        seconds: The time to spend.
        multilevel: Use multilevel Monte Carlo over the time step and the lattice.
        fixed_lattice: Keep the lattice as given, for a field whose cut-off is part of the model.
        time_limit: Refuse, with the estimate, a run that would take more seconds than this.
    """
    goal = read_goal(tolerance, budget, seconds, multilevel, fixed_lattice, time_limit)
    options = RunOptions(
        backend=backend,
        workers=workers,
        executor=executor,
        file=file,
        progress=progress,
        resume=resume,
    )
    return Call(problems=problem, options=options, goal=goal).submit()


def check(
    problem: Problem | Sequence[Problem],
    levels: int = 2,
    *,
    backend: str = "auto",
    workers: int | None = None,
    executor: Any = None,
    file: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Convergence:
    """Run a problem ``levels`` times, doubling its time steps each time, as xSPDE's ``xcheck``.

    Print what it returns for a table of each output's errors. The options are those of
    `simulate`; ``file`` receives the last run.
    """
    if not (isinstance(levels, numbers.Real) and levels in range(1, _MOST_LEVELS + 1)):
        raise InputError(f"levels must be a whole number from 1 to {_MOST_LEVELS}, not {levels!r}.")
    problems = as_sequence(problem)
    options = RunOptions(
        backend=backend, workers=workers, executor=executor, file=file, progress=progress
    )
    last = Call(problems=problems, options=options, refinement=2 ** (int(levels) - 1))
    if last.file is not None:
        from pyxspde.results.atomic import require_writable

        require_writable(last.file)
    unsaved = [stage.replace(file=None) for stage in problems]
    earlier = [
        Call(problems=unsaved, options=attrs.evolve(options, file=None), refinement=2**level)
        for level in range(int(levels) - 1)
    ]
    return Convergence([call.submit() for call in [*earlier, last]])
