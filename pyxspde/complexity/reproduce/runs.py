"""Single runs of the paper's two problems, and the log that keeps finished ones."""

import contextlib
import hashlib
import json
import math
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import attrs
import numpy as np

from pyxspde.engine.runner import Runner
from pyxspde.errors import RunError
from pyxspde.options import RunOptions
from pyxspde.problem.problem import Problem


@attrs.frozen(kw_only=True)
class Run:
    """One simulation: the Kubo oscillator if `sites` is 1, and otherwise the heat equation.

    Attributes:
        samples: Paths, a multiple of `sub_ensembles`.
        repeat: Tells apart runs that are otherwise the same.
    """

    method: str
    samples: int
    steps: int
    sites: int = 1
    sub_ensembles: int
    sampling: str = "random"
    repeat: int = 0

    @property
    def work(self) -> int:
        """The paper's resource N: samples × steps × sites."""
        return self.samples * self.steps * self.sites

    def problem(self) -> Problem:
        """Return the bundled problem at this size, with a seed that no other run has."""
        from pyxspde_problems import heat, kubo

        if self.sites > 1:
            problem = heat.problem(self.method, steps=self.steps, sites=self.sites)
        else:
            calculus = "ito" if self.method == "KPW2" else "stratonovich"
            problem = kubo.problem(self.method, steps=self.steps, calculus=calculus)
        return problem.replace(
            ensembles=[self.samples // self.sub_ensembles, 1, self.sub_ensembles],
            sampling=self.sampling,
            seed=int.from_bytes(hashlib.sha256(repr(self).encode()).digest()[:6]),
        )


def run_of_about(samples: float, **sizes: Any) -> Run:
    """Return a run with nearly `samples` paths, in ten or more sub-ensembles if it can."""
    largest = 2000 if sizes.get("sites", 1) > 1 else 20_000
    groups = max(1, min(round(samples), 10), math.ceil(samples / largest))
    return Run(samples=groups * max(1, round(samples / groups)), sub_ensembles=groups, **sizes)


class Measured(NamedTuple):
    """A run's comparison and sampling errors: RMS over time, relative to the largest value."""

    comparison: float
    sampling: float


class FinishedWork(NamedTuple):
    """A finished piece of work on the problem "kubo" or "heat". Its value is JSON data."""

    value: Any
    problem: str
    work: float
    seconds: float


class WorkLog:
    """Finished work in a file of JSON lines. A line that a kill left unfinished is done again."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.entries: dict[str, FinishedWork] = {}
        for line in path.read_bytes().splitlines() if path.is_file() else ():
            with contextlib.suppress(ValueError, TypeError):
                key, *fields = json.loads(line)
                self.entries[key] = FinishedWork(*fields)

    def add(self, key: str, entry: FinishedWork) -> None:
        """Keep `entry`, and return once it is on the disk."""
        try:
            with self._path.open("a", encoding="utf-8") as file:
                # The line end comes first, to close any unfinished line.
                file.write("\n" + json.dumps([key, *entry]))
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise RunError(f"Could not write {self._path}: {error.strerror}.") from None
        self.entries[key] = entry


class LoggedRunner:
    """Makes runs, or recalls them from the log, and counts their work and time.

    Attributes:
        options: For `Runner`.
        on_progress: Called whenever `work` has grown.
    """

    def __init__(self, log: WorkLog, options: dict[str, Any]) -> None:
        self.log = log
        self.options = options
        self.on_progress: Callable[[], None] = lambda: None
        self.work = 0.0
        self.seconds = 0.0

    def measure(self, run: Run) -> Measured:
        """Return the errors of `run`."""
        problem = "heat" if run.sites > 1 else "kubo"
        return Measured(*self.recall(repr(run), lambda: self.simulate(run), problem, run.work))

    def recall(self, key: str, compute: Callable[[], Any], problem: str, work: float) -> Any:
        """Return the value kept under `key`, computing and keeping it first if there is none."""
        if key not in self.log.entries:
            start = time.perf_counter()
            value = compute()
            self.log.add(key, FinishedWork(value, problem, work, time.perf_counter() - start))
        entry = self.log.entries[key]
        self.work += entry.work
        self.seconds += entry.seconds
        self.on_progress()
        return entry.value

    def simulate(self, run: Run) -> Measured:
        """Make `run`, without the log."""
        with Runner(RunOptions(progress=False, **self.options)) as runner:
            errors = runner.simulate([run.problem()]).errors
        if not np.isfinite(errors.total):
            raise RunError(f"{run} gave errors that are not finite.")
        return Measured(errors.comparison, errors.sampling)
