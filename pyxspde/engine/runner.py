"""The engine's front: one set of options, a file, and any number of passes over ensembles."""

import signal
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from types import TracebackType
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from pyxspde.engine import limits
from pyxspde.engine.campaign import Campaign
from pyxspde.engine.collectors import Means, Tally
from pyxspde.engine.crews import (
    Crew,
    ProcessCrew,
    RemoteCrew,
    ThreadCrew,
    pool_size,
    require_executor,
    usable_cores,
)
from pyxspde.engine.ensemble import Ensemble, Recipe
from pyxspde.engine.identity import identity_of
from pyxspde.engine.progress import ProgressBar
from pyxspde.engine.raw import RawPaths
from pyxspde.engine.reporting import result_of, warn_of_failures
from pyxspde.engine.stopping import Interrupted, StopSignals
from pyxspde.errors import InputError, RunError
from pyxspde.problem import values
from pyxspde.problem.resolve import Resolution, as_sequence
from pyxspde.results.result import Failure, Result

if TYPE_CHECKING:
    from pyxspde.engine.journal import Journal

_MOST_WORKERS = 100_000
# NumPy work moves to other processes once it has run this long and has long enough to go.
_SECONDS_BEFORE_PROCESSES, _SECONDS_WORTH_PROCESSES = 0.1, 1.5
# How many sub-ensembles `prepare` expects a call of `sample` to ask for.
_USUAL_SAMPLE = 32


class Runner:
    """A context manager. The options are those of ``simulate``."""

    def __init__(
        self,
        *,
        backend: str = "auto",
        workers: int | None = None,
        executor: Any = None,
        file: Any = None,
        progress: bool | None = None,
        resume: bool = False,
    ) -> None:
        self._backend = values.choice("backend", backend, ("auto", "compiled", "numpy"))
        self._workers = (
            None if workers is None else values.count("workers", workers, most=_MOST_WORKERS)
        )
        require_executor(executor)
        self._executor, self._file = executor, file
        self._progress = None if progress is None else values.flag("progress", progress)
        self._resume = values.flag("resume", resume)
        if self._resume and file is None:
            raise InputError("resume needs the file of the run to go on with.")
        self.failures: tuple[Failure, ...] = ()
        self._journal: Journal | None = None
        self._campaign: Campaign | None = None
        self._last_campaign: Campaign | None = None
        self._latest: Result | None = None
        self._signals = StopSignals()
        self._exit_stack = ExitStack()

    def __enter__(self) -> "Runner":
        self._began = time.monotonic()
        if self._file is not None:
            from pyxspde.engine.journal import Journal

            self._journal = Journal(self._file, self._resume)
            self._exit_stack.callback(self._journal.close)
        self._exit_stack.enter_context(self._signals)
        return self

    def __exit__(self, _: object, error: BaseException | None, __: TracebackType | None) -> None:
        with self._exit_stack:
            if isinstance(error, KeyboardInterrupt) and not isinstance(error, Interrupted):
                # In the midst of a pass the sums may be half merged, so the last checkpoint stands.
                raise self._interruption(saves=self._campaign is None) from None
            if isinstance(error, MemoryError):
                raise RunError(
                    f"Out of memory: {error}. Reduce ensembles[0], points or workers."
                ) from None

    def simulate(
        self, problems: Any, resolution: Resolution | None = None, stream: int = 0
    ) -> Result:
        recipe = Recipe(
            problems=as_sequence(problems), backend=self._backend, fine=resolution, stream=stream
        )
        began = time.monotonic()
        ensemble = Ensemble(recipe)
        sampling = ensemble.sampling
        raw = None
        if ensemble.raw_bytes_per_path():
            path = self._journal.path if self._journal else None
            raw = RawPaths(ensemble, sampling.paths * sampling.sub_ensembles, path)
        tally = Tally(ensemble)
        self._run(Campaign(tally, range(sampling.sub_ensembles), raw))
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
            backend=self._backend,
            fine=fine,
            coarse=coarse,
            uses_checks=False,
            stream=stream,
        )
        return Ensemble(recipe)

    def sample(self, ensemble: Ensemble, first: int, count: int) -> list[list[list[np.ndarray]]]:
        """Return some sub-ensembles' averages by track, stage and observable."""
        means = Means(ensemble)
        self._run(Campaign(means, range(first, first + count)), f"{first}, {count}")
        return [ensemble.by_stage(own) for own in means.joined()]

    def remember(self, key: str, compute: Callable[[], Any]) -> Any:
        """Return ``compute()``, or on a resumed run what it gave the first time."""
        return self._journal.remember(key, compute) if self._journal else compute()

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

    def _run(self, campaign: Campaign, sample: str = "") -> None:
        ensemble = campaign.collector.ensemble
        limits.require_feasible(ensemble.work_per_path * campaign.paths)
        crews = self._first_crews(campaign)
        parameters = ensemble.stages[0].parameters
        bar = ProgressBar(
            self._progress if parameters["verbose"] >= 0 else False, parameters["name"]
        )
        began, may_add_processes = time.monotonic(), self._may_use_processes(ensemble)

        def tick() -> None:
            nonlocal may_add_processes
            done = campaign.fraction_done
            bar.show(done)
            elapsed = time.monotonic() - began
            if (
                may_add_processes
                and elapsed > _SECONDS_BEFORE_PROCESSES
                and campaign.tasks_left > 1
            ):
                if elapsed * (1 - done) > _SECONDS_WORTH_PROCESSES * (done - done_before):
                    may_add_processes = False
                    with suppress(InputError, OSError, AssertionError):
                        crews.append(
                            ProcessCrew(
                                ensemble, campaign.collector.reduces, self._cores(ensemble) - 1
                            )
                        )
            if self._journal:
                campaign.snapshot_age = self._journal.interval / 3
                if self._journal.is_due:
                    self._journal.save_progress(self._partial)

        try:
            if self._journal:
                self._take_up(campaign, sample)
            done_before = campaign.fraction_done
            self._campaign = self._last_campaign = campaign
            with bar, self._signals.deferred():
                campaign.run(crews, lambda: bool(self._signals.received), tick)
        except RunError:
            if self._journal:
                self._journal.save_progress(self._partial)
            raise
        finally:
            for crew in crews:
                crew.close()
        if self._signals.received:
            campaign.snapshot_paused()
            raise self._interruption(saves=True)
        if self._journal:
            self._journal.record(campaign.as_data())
        self._campaign, self.failures = None, campaign.collector.failures()

    def _take_up(self, campaign: Campaign, sample: str) -> None:
        """Enter a pass in the journal, and go on from its saved state if it has one."""
        assert self._journal is not None
        ensemble = campaign.collector.ensemble
        identity = identity_of(ensemble)
        identity["settings"]["the kind of run"] = sample or "simulate"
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

    def _cores(self, ensemble: Ensemble) -> int:
        """Return how many tasks may run at once here. Twice as many may be held in memory."""
        if ensemble.is_stateful:
            return 1
        return max(
            1,
            limits.copies_that_fit(2 * ensemble.bytes_per_task(), self._workers or usable_cores()),
        )

    def _may_use_processes(self, ensemble: Ensemble) -> bool:
        return self._executor is None and ensemble.backend == "numpy" and self._cores(ensemble) > 1

    def _first_crews(self, campaign: Campaign) -> list[Crew]:
        ensemble, reduces = campaign.collector.ensemble, campaign.collector.reduces
        executor = self._executor
        if isinstance(executor, ThreadPoolExecutor) and not ensemble.is_stateful:
            return [
                ThreadCrew(ensemble, reduces, self._workers or pool_size(executor), pool=executor)
            ]
        if executor is not None:
            return [RemoteCrew(ensemble, reduces, executor, self._workers)]
        workers = min(self._cores(ensemble), campaign.tasks_left)
        # Cores that have no task of their own share the loops of one large lattice.
        threads = max(
            1, min(self._workers or usable_cores(), 4 * usable_cores()) // max(workers, 1)
        )
        if workers < 2 or ensemble.backend == "numpy":
            return [Crew(ensemble, reduces, threads)]
        return [ThreadCrew(ensemble, reduces, workers, threads)]

    def _partial(self) -> Result:
        """Return what has been reached, having recorded the pass under way."""
        campaign = self._campaign or self._last_campaign
        assert campaign is not None
        collector = campaign.collector
        seconds = time.monotonic() - self._began
        if self._journal:
            seconds += self._journal.earlier_seconds
            self._journal.record(campaign.as_data())
            if campaign.raw:
                campaign.raw.flush()
        if not isinstance(collector, Tally):
            shown = self._latest or result_of(Tally(collector.ensemble), None, seconds)
            return attrs.evolve(shown, partial=True)
        with np.errstate(all="ignore"):
            tally = (
                collector
                if collector.paths
                else campaign.with_first_sweep(Tally(collector.ensemble))
            )
            return attrs.evolve(result_of(tally, None, seconds), partial=True)

    def _interruption(self, saves: bool) -> Interrupted:
        number = self._signals.received or signal.SIGINT
        if not (saves and self._last_campaign):
            saved = self._journal and self._journal.path.exists()
            return Interrupted(
                "Stopped." + (f" {self._file} is as last saved." if saved else ""), None, number
            )
        self._signals.received = 0
        with self._signals.deferred():
            result = self._partial()
            is_saved = self._journal and self._journal.save_progress(lambda: result)
        advice = (
            f"Progress is saved in {self._file}. To go on, run it again with --resume (resume=True)."
            if is_saved
            else "Nothing was saved. A run with a file (-o, or file=) can be resumed."
        )
        return Interrupted(f"Stopped after {result.paths} paths. {advice}", result, number)
