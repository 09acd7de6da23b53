"""Apply the options of ``pyxspde run`` to each simulation, and report its result."""

import contextlib
import itertools
import os
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import attrs

from pyxspde.calls import Call
from pyxspde.cli.destinations import Destinations
from pyxspde.cli.goals import GoalOptions
from pyxspde.cli.messages import show, tell
from pyxspde.errors import InputError, RunError, SaveError
from pyxspde.options import TIME_LIMIT
from pyxspde.results.result import Result


@attrs.define
class Session:
    """The simulations of one command.

    Attributes
    ----------
    options
        The keywords of ``simulate`` that the command line gave.
    keeps_own_files
        Write a simulation's own ``file`` as well as that of ``-o``, since a program may read it
        back.
    faults
        Why the command fails although it ran to its end.
    """

    options: dict[str, Any]
    goal: GoalOptions
    sampling: str | None
    destinations: Destinations
    keeps_own_files: bool
    count: int = 0
    faults: list[str] = attrs.Factory(list)
    _numbers: Iterator[int] = attrs.field(factory=lambda: itertools.count(1), init=False)
    _reporting: threading.Lock = attrs.field(factory=threading.Lock, init=False)

    def run(self, asked: Call) -> Result:
        """Run one simulation with the command's options, print its summary and write its files."""
        self.count = number = next(self._numbers)
        call = self._amended(asked, number)
        if call.options.resume and call.file is None:
            raise InputError("--resume needs the file of the earlier run: add -o FILE.h5.")
        unsaved = None
        try:
            result = call.perform(on_plan=lambda plan: tell(str(plan)))
        except SaveError as error:
            result, unsaved = error.result, error
        except KeyboardInterrupt as stop:
            if (partial := getattr(stop, "result", None)) is not None:
                self.destinations.write_summary(str(partial))
            raise
        own_file = asked.file if self.keeps_own_files else None
        if own_file is not None and _same(own_file, call.file):
            own_file = call.file
        with self._reporting:
            errors = self._write(result, number, call, own_file, unsaved)
        if any(isinstance(error, InputError) for error in errors.values()):
            raise InputError(" ".join(self.faults))
        if own_file in errors:
            # The program could go on to read an older file of that name.
            raise RunError(" ".join(self.faults))
        return result

    def plan(self, asked: Call) -> None:
        """Run one simulation's pilots and print the plan that they give."""
        call = self._amended(asked, 1)
        if call.goal is None:
            raise InputError("--plan needs --tolerance or --budget.")
        from pyxspde.complexity.solve import plan_for

        goal = attrs.evolve(call.goal, time_limit=TIME_LIMIT)
        show(
            str(plan_for(call.problems, goal, attrs.evolve(call.options, file=None, resume=False)))
        )

    def _amended(self, call: Call, number: int) -> Call:
        options = attrs.evolve(call.options, **self.options)
        if file := self.destinations.result_file(number):
            options = attrs.evolve(options, file=file)
        problems = call.problems
        if self.sampling is not None:
            problems = [problem.replace(sampling=self.sampling) for problem in problems]
        goal = self.goal.over(call.goal)
        return attrs.evolve(call, problems=problems, options=options, goal=goal)

    def _write(
        self, result: Result, number: int, call: Call, own_file: Any, unsaved: SaveError | None
    ) -> dict[Any, Exception]:
        """Give every output that can be given, and return the errors of the others by path."""
        errors: dict[Any, Exception] = {}
        file = call.file

        @contextlib.contextmanager
        def writing(path: Any) -> Iterator[None]:
            try:
                yield
            except (InputError, RunError) as error:
                errors[path] = error

        if own_file not in (None, file):
            with writing(own_file):
                result.save(own_file)
        with writing(self.destinations.json):
            self.destinations.write_json(result)
        with writing("stdout"):
            self.destinations.write_summary(f"\n{result}" if number > 1 else str(result))
        if unsaved:
            errors[file] = RunError(str(unsaved.cause))
        elif file is not None:
            tell(f"Wrote {file}")
        with writing(self.destinations.plot):
            self.destinations.write_plot(result, number, call.is_drawn)

        self.faults += map(str, errors.values())
        if unsaved:
            self.faults.append(_whereabouts(unsaved.rescued))
        elif errors and file is None:
            from pyxspde.results.storage import rescue

            self.faults.append(_whereabouts(rescue(result, Path(next(iter(errors))).absolute())))
        self._note_shortfalls(result, number)
        return errors

    def _note_shortfalls(self, result: Result, number: int) -> None:
        which = f" in simulation {number}" if number > 1 else ""
        if result.failures:
            self.faults.append(f"Paths became NaN or infinite{which}.")
        if result.plan is not None and result.plan.met is False:
            self.faults.append(f"The tolerance was not met{which}.")


def _whereabouts(rescued: Path | None) -> str:
    if rescued is None:
        return "Nor could the result be saved in that folder, at home or in the temporary folder."
    return f"The result is in {rescued}."


def _same(first: Any, second: Any) -> bool:
    return os.path.realpath(first) == os.path.realpath(second)
