"""A call of ``simulate`` or ``solve`` as data, so that the command line can amend a program's."""

import contextlib
import functools
import numbers
import os
import secrets
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import attrs
import numpy as np

from pyxspde.errors import InputError
from pyxspde.options import Goal, RunOptions
from pyxspde.problem.problem import Problem
from pyxspde.problem.resolve import as_sequence
from pyxspde.results.plan import Plan
from pyxspde.results.result import Result, load

# A seed of this size is exact as a float, so it survives JSON readers and MATLAB.
_SEED_BITS = 53


@attrs.frozen(kw_only=True)
class Call:
    """One simulation that was asked for.

    Attributes:
        goal: What ``solve`` is to reach, or None for a plain simulation.
        refinement: A factor for the time steps. It is applied last, so that ``check`` still
            refines steps that were set on the command line.
        is_drawn: ``--plot`` draws it. Otherwise, as for a script's ``xsim``, the last such call is
            drawn only if nothing else has been.
    """

    problems: list[Problem] = attrs.field(converter=as_sequence)
    options: RunOptions = attrs.Factory(RunOptions)
    goal: Goal | None = None
    refinement: int = 1
    is_drawn: bool = True

    @property
    def file(self) -> Any:
        """The file to write: the call's own, or else the first problem's."""
        file = self.options.file
        own = self.problems[0].file
        return file if file is not None else (None if isinstance(own, str) and not own else own)

    def submit(self) -> Result:
        """Run the call, through the interceptor if there is one."""
        return _interceptors[-1].run(self) if _interceptors else self.perform()

    def perform(self, on_plan: Callable[[Plan], None] | None = None) -> Result:
        """Run the call as it is. ``on_plan`` is given the plan of a solve, before its long run."""
        run: Perform = functools.partial(Call._perform_once, on_plan=on_plan)
        for wrapper in wrappers:
            run = functools.partial(wrapper, run)
        return run(self)

    def _perform_once(self, on_plan: Callable[[Plan], None] | None) -> Result:
        problems = [_refine(problem, self.refinement) for problem in self.problems]
        options = attrs.evolve(self.options, file=self.file)
        problems = _seeded(problems, options)
        if self.goal is not None:
            from pyxspde.complexity.solve import solve

            return solve(problems, self.goal, options, on_plan)
        from pyxspde.engine.preparation.given_samples import remember_end
        from pyxspde.engine.runner import Runner

        with Runner(options) as runner:
            result = runner.simulate(problems)
            remember_end(result)
            runner.save(result)
        return result


Perform = Callable[[Call], Result]
# Each is given a way to run a call, and the call. pyxspde.matlab adds what its scripts need.
wrappers: list[Callable[[Perform, Call], Result]] = []


def _seeded(problems: list[Problem], options: RunOptions) -> list[Problem]:
    """Replace ``seed=None`` by fresh entropy or, to resume, by the seed that the file holds."""
    if all(problem.seed is not None for problem in problems):
        return problems
    stored: dict[int, int] = {}
    if options.resume and options.file is not None and os.path.exists(options.file):
        stored = {n: stage.parameters["seed"] for n, stage in enumerate(load(options.file).stages)}
    return [
        problem.replace(seed=stored.get(n, secrets.randbits(_SEED_BITS)))
        if problem.seed is None
        else problem
        for n, problem in enumerate(problems)
    ]


def _refine(problem: Problem, factor: int) -> Problem:
    if factor == 1:
        return problem
    steps = [] if problem.steps is None else list(np.ravel(np.asarray(problem.steps, object)))
    first = steps[0] if steps and steps[0] is not None else 1
    if not isinstance(first, numbers.Real):
        raise InputError(f"steps must be whole numbers, not {problem.steps!r}.")
    return problem.replace(steps=[first * factor, *steps[1:]])


class Interceptor(NamedTuple):
    """What the command line does with a program's simulations, and with results it assembles."""

    run: Callable[[Call], Result]
    draw: Callable[[Result], None]


# Shared by all threads, since a program may simulate from any of them.
_interceptors: list[Interceptor] = []


@contextlib.contextmanager
def intercepted(interceptor: Interceptor) -> Iterator[None]:
    """Hand every call that is submitted within the block to ``interceptor``."""
    _interceptors.append(interceptor)
    try:
        yield
    finally:
        _interceptors.pop()


def is_intercepted() -> bool:
    """Tell whether the command line is running the program."""
    return bool(_interceptors)


def draw(result: Result) -> bool:
    """Offer a result that no simulation made to ``--plot``, and tell whether it was taken."""
    if _interceptors:
        _interceptors[-1].draw(result)
    return is_intercepted()
