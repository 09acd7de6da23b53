"""The three ways to run a problem: as given, to a goal, and at successively finer steps."""

import numbers
from collections.abc import Sequence
from typing import Any

import attrs

from pyxspde.calls import Call
from pyxspde.errors import InputError
from pyxspde.interrupts import KeepingPartialResult
from pyxspde.options import TIME_LIMIT, RunOptions, read_goal
from pyxspde.problem.parameter_types import FilePath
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
    file: FilePath | None = None,
    progress: bool | None = None,
    resume: bool = False,
) -> Result:
    """Run a problem with the paths, time steps and lattice that it gives.

    Parameters
    ----------
    problem : Problem or list of Problem
        The problem, or the stages of a sequence, each of which starts where the last one ended.
    backend : {"auto", "compiled", "numpy"}, default "auto"
        "auto" compiles what it can. With "compiled", it is an error if the steps cannot be
        compiled. "numpy" compiles no callback, which suits a debugger.
    workers : int, optional
        How many cores to use; by default all that the process is allowed. The result does not
        depend on it.
    executor : distributed.Client or concurrent.futures.Executor, optional
        A cluster or pool to run on.
    file : str or path, optional
        An HDF5 file for the result and its checkpoints; by default the first problem's ``file``.
    progress : bool, optional
        Whether to show a progress bar. By default it is shown in a terminal or a notebook.
    resume : bool, default False
        Go on from the checkpoint in ``file``, or start afresh if that file does not exist.

    Returns
    -------
    Result
        The mean of each output, with its step and sampling errors. In a notebook, an interrupted
        run warns and returns what it had reached, with ``partial`` set.

    Raises
    ------
    InputError
        If a parameter, callback or option cannot be used.
    RunError
        If the run started but could not finish. If only ``file`` could not be written, the error's
        ``result`` holds the result, and its message says where that was saved instead.

    See Also
    --------
    solve : Choose the paths, steps and lattice for a given error.

    Examples
    --------
    A random walk, da/dt = w, has ⟨a²⟩ = t:

    >>> import pyxspde as xs
    >>> walk = xs.Problem(
    ...     ranges=1,
    ...     points=11,
    ...     ensembles=[1000, 10],
    ...     deriv=lambda a, w, p: w,
    ...     observe=lambda a, p: a**2,
    ... )
    >>> square = xs.simulate(walk).outputs[0]
    >>> square.mean.shape  # (lines, times)
    (1, 11)
    >>> print(abs(square.mean[0, -1] - 1) < 4 * square.sampling_error[0, -1])
    True
    """
    options = RunOptions(
        backend=backend,
        workers=workers,
        executor=executor,
        file=file,
        progress=progress,
        resume=resume,
    )
    with KeepingPartialResult() as interrupted:
        return Call(problems=problem, options=options).submit()
    return interrupted.result


def solve(
    problem: Problem | Sequence[Problem],
    tolerance: float | None = None,
    budget: float | None = None,
    *,
    seconds: float | None = None,
    multilevel: bool | None = None,
    fixed_lattice: bool = False,
    time_limit: float = TIME_LIMIT,
    backend: str = "auto",
    workers: int | None = None,
    executor: Any = None,
    file: FilePath | None = None,
    progress: bool | None = None,
    resume: bool = False,
) -> Result:
    """Choose the paths, time steps and lattice for a goal, and run the problem with them.

    Give exactly one of ``tolerance``, ``budget`` and ``seconds``. It also chooses
    ``method`` and ``sampling``, where the problem leaves them unset.

    Parameters
    ----------
    problem : Problem or list of Problem
        The problem, or the stages of a sequence, each of which starts where the last one ended.
    tolerance : float, optional
        The error to reach in every output: the RMS over its points, divided by its largest value.
    budget : float, optional
        The work to spend, as paths × lattice sites × time steps.
    seconds : float, optional
        The wall time to spend. The result then depends on the machine.
    multilevel : bool, optional
        Use multilevel Monte Carlo over the time step and the lattice. By default, only if it at
        least halves the cost of a tolerance.
    fixed_lattice : bool, default False
        Keep the lattice as given, for a field whose cut-off is part of the model.
    time_limit : float, default 6 hours
        Refuse, with the estimate, a run that would take more seconds than this.
    backend, workers, executor, progress, resume
        As for `simulate`.
    file : str or path, optional
        An HDF5 file for the result and its checkpoints.

    Returns
    -------
    Result
        As from `simulate`. Its ``plan`` says what was chosen and what error was reached.

    Raises
    ------
    InputError
        If there is not exactly one goal, or a parameter, callback or option cannot be used.
    RunError
        If the errors do not converge, or the run started but could not finish.

    Warns
    -----
    PyxspdeWarning
        If the tolerance was missed. ``plan.met`` is then false.

    Examples
    --------
    Exponential decay to six digits, without choosing a time step:

    >>> import pyxspde as xs
    >>> decay = xs.Problem(ranges=1, points=3, initial=lambda v, p: 1, deriv=lambda a, w, p: -a)
    >>> result = xs.solve(decay, tolerance=1e-6)
    >>> print(f"{result.outputs[0].mean[0, -1]:.4f}")
    0.3679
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
    with KeepingPartialResult() as interrupted:
        return Call(problems=problem, options=options, goal=goal).submit()
    return interrupted.result


def check(
    problem: Problem | Sequence[Problem],
    levels: int = 2,
    *,
    backend: str = "auto",
    workers: int | None = None,
    executor: Any = None,
    file: FilePath | None = None,
    progress: bool | None = None,
) -> Convergence:
    """Run a problem several times, with twice as many steps each time, as xSPDE's ``xcheck``.

    Parameters
    ----------
    problem : Problem or list of Problem
        The problem, or the stages of a sequence, each of which starts where the last one ended.
    levels : int, default 2
        The number of runs.
    backend, workers, executor, progress
        As for `simulate`.
    file : str or path, optional
        An HDF5 file for the last run.

    Returns
    -------
    Convergence
        The runs' results. Print it for a table of each output's errors.

    Raises
    ------
    InputError
        If ``levels``, a parameter, a callback or an option cannot be used.
    RunError
        If a run started but could not finish.
    """
    if not (isinstance(levels, numbers.Real) and levels in range(1, _MOST_LEVELS + 1)):
        raise InputError(f"levels must be a whole number from 1 to {_MOST_LEVELS}, not {levels!r}.")
    problems = as_sequence(problem)
    if levels > 1 and any(stage.increments is not None for stage in problems):
        raise InputError("increments fixes the steps, so check cannot refine them. Use simulate.")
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
    results = []
    with KeepingPartialResult() as interrupted:
        for call in [*earlier, last]:
            results.append(call.submit())
        return Convergence(results)
    return Convergence([*results, interrupted.result])
