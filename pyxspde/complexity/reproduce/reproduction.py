"""A whole reproduction, from the estimate of its time to its report."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from pyxspde.complexity.reproduce.estimate import seconds_per_work
from pyxspde.complexity.reproduce.experiments import Study, run_study
from pyxspde.complexity.reproduce.report import write_files
from pyxspde.complexity.reproduce.runs import LoggedRunner, WorkLog
from pyxspde.complexity.reproduce.scales import Scale
from pyxspde.complexity.reproduce.tables import Table, tables
from pyxspde.engine.parallel.progress import ProgressBar
from pyxspde.engine.parallel.signals import Interrupted
from pyxspde.errors import InputError
from pyxspde.results.atomic import require_writable
from pyxspde.results.plan import duration
from pyxspde.results.provenance import current_versions


class Reproduction(NamedTuple):
    """What was measured, its tables, and the path of the HTML report."""

    study: Study
    tables: list[Table]
    report: Path


def estimate(scale: Scale, directory: Path, **options: Any) -> str:
    """Say how much of `scale` is left to run, and how long that should take here."""
    runner = LoggedRunner(_work_log(scale, directory), options)
    kept = runner.log.entries.values()
    seconds = work = 0.0
    for problem in ("kubo", "heat"):
        done = sum(entry.work for entry in kept if entry.problem == problem)
        # Rounding the counts changes the work a little.
        if (left := scale.work(problem) - done) > 0.005 * scale.work(problem):
            work += left
            seconds += left * seconds_per_work(runner, problem, left / 20)
    finished = f"{len(kept)} finished runs are kept in {directory}; " if kept else ""
    if not work:
        return f"Scale {scale.name}: {finished}little or nothing is left to run."
    return (
        f"Scale {scale.name}: {finished}{work:.2g} path-site-steps are left to run, "
        f"which should take about {duration(seconds)} here."
    )


def reproduce(
    scale: Scale, directory: Path, announce: Callable[[str], None], **options: Any
) -> Reproduction:
    """Make the runs of `scale` that `directory` does not hold yet, and write the report there.

    Args:
        announce: Called with the estimate, before the runs.
        options: For `Runner`.
    """
    try:
        directory.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the directory {directory}: {error.strerror}.") from None
    for name in ("report.html", "reproduce.h5"):
        require_writable(directory / name)
    announce(estimate(scale, directory, **options))
    runner = LoggedRunner(_work_log(scale, directory), options)
    total = scale.work("kubo") + scale.work("heat")
    try:
        with ProgressBar(None, "Reproducing") as bar:
            runner.on_progress = lambda: bar.show(min(runner.work / total, 1.0))
            study = run_study(scale, runner)
    except KeyboardInterrupt as stop:
        raise Interrupted(
            f"Stopped. Finished runs are kept in {directory}; give the same command to go on.",
            None,
            getattr(stop, "signal_number", 2),
        ) from None
    cost = f"{runner.work:.2g} path-site-steps in {duration(runner.seconds)}"
    made = tables(study)
    return Reproduction(study, made, write_files(study, made, cost, directory))


def _work_log(scale: Scale, directory: Path) -> WorkLog:
    # Another version may give other numbers, so it starts afresh.
    return WorkLog(directory / f"runs-{scale.name}-{current_versions()['pyxspde']}.jsonl")
