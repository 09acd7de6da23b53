"""The engine's front: one set of options, a file, and any number of passes over ensembles."""

import signal
import time
from collections.abc import Callable
from contextlib import ExitStack
from types import TracebackType
from typing import TYPE_CHECKING, Any, NamedTuple

import attrs
import numpy as np

from pyxspde.engine import limits
from pyxspde.engine.averaging.assembly import result_of, warn_of_failures
from pyxspde.engine.averaging.collectors import MeanCollector, MomentCollector
from pyxspde.engine.averaging.raw_paths import RawPaths
from pyxspde.engine.checkpoint.fingerprint import identity_of
from pyxspde.engine.parallel.dispatcher import Dispatcher
from pyxspde.engine.parallel.progress import ProgressBar
from pyxspde.engine.parallel.signals import Interrupted, StopSignals
from pyxspde.engine.parallel.worker_choice import WorkerChoice
from pyxspde.engine.preparation.ensemble import Ensemble, Recipe
from pyxspde.errors import InputError, RunError
from pyxspde.options import RunOptions
from pyxspde.problem.resolve import Resolution, as_sequence
from pyxspde.results.result import Failure, Result

if TYPE_CHECKING:
    from pyxspde.engine.checkpoint.file import CheckpointFile

# How many sub-ensembles `prepare` expects a call of `sample` to ask for.
_USUAL_SAMPLE = 32


class Sample(NamedTuple):
    """``means`` are by track, stage and observable, with sub-ensembles along their first axis."""

    means: list[list[list[np.ndarray]]]
    failures: tuple[Failure, ...]


class Runner:
    """Runs ensembles. As a context manager, it holds the result file and catches stop signals."""

    def __init__(self, options: RunOptions) -> None:
        if options.resume and options.file is None:
            raise InputError("resume needs the file of the run to go on with.")
        self.options = options
        self._journal: CheckpointFile | None = None
        self._campaign: Dispatcher | None = None
        self._is_in_pass = False
        self._latest: Result | None = None
        self._signals = StopSignals()
        self._exit_stack = ExitStack()

    def __enter__(self) -> "Runner":
        self._began = time.monotonic()
        if self.options.file is not None:
            from pyxspde.engine.checkpoint.file import CheckpointFile

            self._journal = CheckpointFile(self.options.file, self.options.resume)
            self._exit_stack.callback(self._journal.close)
        self._exit_stack.enter_context(self._signals)
        return self

    def __exit__(self, _: object, error: BaseException | None, __: TracebackType | None) -> None:
        with self._exit_stack:
            if isinstance(error, KeyboardInterrupt) and not isinstance(error, Interrupted):
                raise self._interruption() from None
            if isinstance(error, MemoryError):
                raise RunError(
                    f"Out of memory: {error}. Reduce ensembles[0], points or workers."
                ) from None

    def simulate(self, problems: Any, resolution: Resolution | None = None) -> Result:
        recipe = Recipe(
            problems=as_sequence(problems), backend=self.options.backend, fine=resolution
        )
        began = time.monotonic()
        ensemble = Ensemble(recipe)
        sampling = ensemble.sampling
        raw = None
        if ensemble.raw_bytes_per_path():
            path = self._journal.path if self._journal else None
            raw = RawPaths(ensemble, sampling.paths * sampling.sub_ensembles, path)
        tally = MomentCollector(ensemble)
        self._run(Dispatcher(tally, range(sampling.sub_ensembles), raw))
        seconds = time.monotonic() - began + (self._journal.earlier_seconds if self._journal else 0)
        self._latest = result_of(tally, raw, seconds)
        warn_of_failures(self._latest)
        return self._latest

    def prepare(
        self,
        problems: Any,
        *,
        fine: Resolution,
        coarse: Resolution | None = None,
        paths: int,
        stream: int = 0,
    ) -> Ensemble:
        """Make sub-ensembles of ``paths`` ready for ``sample``, at exactly these resolutions."""
        stages = [
            p.replace(ensembles=[paths, _USUAL_SAMPLE], rawdata=False)
            for p in as_sequence(problems)
        ]
        recipe = Recipe(
            problems=stages,
            backend=self.options.backend,
            fine=fine,
            coarse=coarse,
            uses_checks=False,
            stream=stream,
        )
        return Ensemble(recipe)

    def sample(self, ensemble: Ensemble, first: int, count: int) -> Sample:
        """Run ``count`` sub-ensembles, from number ``first``."""
        means = MeanCollector(ensemble)
        self._run(Dispatcher(means, range(first, first + count)), f"{first}, {count}")
        return Sample([ensemble.by_stage(own) for own in means.joined()], means.failures())

    def remember(self, key: str, compute: Callable[[], Any]) -> Any:
        """Return ``compute()``, or on a resumed run what it gave the first time."""
        return self._journal.remember(key, compute) if self._journal else compute()

    def show(self, result: Result) -> None:
        """Set the outputs that a checkpoint or a stop shows during passes of ``sample``."""
        self._latest = result

    def save(self, result: Result) -> None:
        if not self._journal:
            return
        try:
            with self._signals.deferred():
                self._journal.save(result)
        except (RunError, InputError) as error:
            failure = RunError(f"{error} The run itself finished: the error's `result` holds it.")
            failure.result = result  # type: ignore[attr-defined]
            raise failure from None

    def _run(self, campaign: Dispatcher, sample: str = "") -> None:
        ensemble, journal = campaign.collector.ensemble, self._journal
        limits.require_feasible(ensemble.work_per_path * campaign.paths)
        if journal:
            self._take_up(campaign, sample)
        parameters = ensemble.stages[0].parameters
        is_shown = self.options.progress if parameters["verbose"] >= 0 else False

        def tick() -> None:
            bar.show(campaign.fraction_done)
            staff.grow_if_worthwhile()
            if journal:
                campaign.snapshot_age = journal.interval / 3
                if journal.is_due:
                    journal.save_progress(self._partial)

        with (
            WorkerChoice(campaign, self.options.workers, self.options.executor) as staff,
            ProgressBar(is_shown, parameters["name"]) as bar,
            self._signals.deferred(),
        ):
            self._campaign, self._is_in_pass = campaign, True
            try:
                campaign.run(staff.crews, lambda: bool(self._signals.received), tick)
            except RunError:
                if journal:
                    journal.save_progress(self._partial)
                raise
            if journal:
                journal.record(campaign.as_data())
            self._is_in_pass = False
        if self._signals.received:
            raise self._interruption()

    def _take_up(self, campaign: Dispatcher, sample: str) -> None:
        """Enter a pass in the journal, and go on from its saved state if it has one."""
        assert self._journal is not None
        ensemble = campaign.collector.ensemble
        identity = identity_of(ensemble)
        identity["settings"]["the kind of run"] = sample or "simulate"
        self._campaign = None
        state = self._journal.enter(identity)
        if state is None:
            if campaign.raw:
                campaign.raw.clear()
            return
        campaign.restore(state)
        if ensemble.is_stateful and campaign.tasks_left:
            raise InputError(
                "Cannot resume: a callback draws its own random numbers or keeps state, which "
                "would start again from the beginning and repeat samples."
            )
        if campaign.raw:
            from pyxspde.results.storage import load

            campaign.raw.recover(campaign.collector.paths, load(self._journal.path))

    def _partial(self) -> Result:
        """Return what has been reached, having recorded the pass under way."""
        campaign = self._campaign
        assert campaign is not None
        collector = campaign.collector
        seconds = time.monotonic() - self._began
        if self._journal:
            seconds += self._journal.earlier_seconds
            self._journal.record(campaign.as_data())
            if campaign.raw:
                campaign.raw.flush()
        if not isinstance(collector, MomentCollector):
            shown = self._latest or result_of(MomentCollector(collector.ensemble), None, seconds)
            return attrs.evolve(shown, partial=True)
        with np.errstate(all="ignore"):
            tally = (
                collector
                if collector.paths
                else campaign.with_first_sweep(MomentCollector(collector.ensemble))
            )
            return attrs.evolve(result_of(tally, None, seconds), partial=True)

    def _interruption(self) -> Interrupted:
        """Save what has been reached, unless a second signal may have left it half merged."""
        number = self._signals.received or signal.SIGINT
        if self._campaign is None or self._is_in_pass:
            is_saved = self._journal and self._journal.path.exists()
            kept = f" {self.options.file} is as it was last saved." if is_saved else ""
            return Interrupted(f"Stopped.{kept}", None, number)
        self._signals.received = 0
        with self._signals.deferred():
            self._campaign.snapshot_paused()
            result = self._partial()
            is_saved = self._journal and self._journal.save_progress(lambda: result)
        advice = "Nothing was saved: a run with a file (-o, or file=) can be resumed."
        if is_saved:
            advice = (
                f"{self.options.file} holds them. "
                "To go on, run it again with --resume (resume=True)."
            )
        return Interrupted(f"Stopped after {result.paths} paths. {advice}", result, number)
