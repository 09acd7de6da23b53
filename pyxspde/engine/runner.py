"""The engine's front: one set of options, a file, and any number of passes over ensembles."""

import signal
import time
from collections.abc import Callable, Hashable
from contextlib import ExitStack
from types import TracebackType
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from pyxspde.engine import limits
from pyxspde.engine.averaging.assembly import result_of, warn_of_failures
from pyxspde.engine.averaging.collectors import MeanCollector, MomentCollector, Sample
from pyxspde.engine.averaging.raw_paths import RawPaths
from pyxspde.engine.checkpoint.fingerprint import fingerprints_of
from pyxspde.engine.parallel.dispatcher import Dispatcher
from pyxspde.engine.parallel.progress import NotebookLine, ProgressBar
from pyxspde.engine.parallel.signals import Interrupted, StopSignals
from pyxspde.engine.parallel.worker_choice import WorkerChoice
from pyxspde.engine.preparation.ensemble import Ensemble, Recipe
from pyxspde.engine.preparation.precedents import Precedents, key_of
from pyxspde.engine.preparation.watched import reviewed
from pyxspde.errors import InputError, RunError
from pyxspde.options import RunOptions
from pyxspde.problem.resolve import Resolution, as_sequence
from pyxspde.results.result import Result

if TYPE_CHECKING:
    from pyxspde.engine.checkpoint.file import CheckpointFile
    from pyxspde.engine.checkpoint.passes import PassLog

# How many sub-ensembles `prepare` expects a call of `sample` to ask for.
_USUAL_SAMPLE = 32


class Runner:
    """Runs ensembles. As a context manager, it holds the result file and catches stop signals."""

    def __init__(self, options: RunOptions) -> None:
        if options.resume and options.file is None:
            raise InputError("resume needs the file of the run to go on with.")
        self.options = options
        self._checkpoint: CheckpointFile | None = None
        self._dispatcher: Dispatcher | None = None
        self._is_in_pass = False
        self._latest: Result | None = None
        self._signals = StopSignals()
        self._progress_line = NotebookLine()
        self._exit_stack = ExitStack()
        self._precedents: dict[Hashable, Precedents] = {}

    def __enter__(self) -> "Runner":
        self._began = time.monotonic()
        if self.options.file is not None:
            from pyxspde.engine.checkpoint.file import CheckpointFile

            self._checkpoint = CheckpointFile(self.options.file, self.options.resume)
            self._exit_stack.callback(self._checkpoint.close)
        self._exit_stack.enter_context(self._signals)
        self._exit_stack.callback(self._progress_line.close)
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
            path = self._checkpoint.path if self._checkpoint else None
            raw = RawPaths(ensemble, sampling.paths * sampling.sub_ensembles, path)
        collector = MomentCollector(ensemble)
        self._run(Dispatcher(collector, range(sampling.sub_ensembles), raw))
        seconds = (
            time.monotonic() - began + (self._checkpoint.earlier_seconds if self._checkpoint else 0)
        )
        self._latest = result_of(collector, raw, seconds)
        self._progress_line.close()
        warn_of_failures(self._latest)
        self._latest = reviewed(self._latest, ensemble.stages, collector.watched())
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
        if self.options.backend == "numpy":
            return Ensemble(recipe)
        return Ensemble(recipe, self._precedents.setdefault(key_of(stages), Precedents(stages)))

    def sample(self, ensemble: Ensemble, first: int, count: int) -> Sample:
        """Run ``count`` sub-ensembles, from number ``first``."""
        means = MeanCollector(ensemble)
        self._run(Dispatcher(means, range(first, first + count)), f"{first}, {count}")
        return means.sample()

    @property
    def passes(self) -> "PassLog | None":
        """The passes and decisions that the file holds, if there is a file."""
        return self._checkpoint.passes if self._checkpoint else None

    def remember(self, key: str, compute: Callable[[], Any]) -> Any:
        """Return ``compute()``, or on a resumed run what it gave the first time."""
        return self.passes.remember(key, compute) if self.passes else compute()

    def show(self, result: Result) -> None:
        """Set the outputs that a checkpoint or a stop shows during passes of ``sample``."""
        self._latest = result

    def save(self, result: Result) -> None:
        if self._checkpoint:
            with self._signals.deferred():
                self._checkpoint.save(result)

    def _run(self, dispatcher: Dispatcher, sample: str = "") -> None:
        ensemble, checkpoint = dispatcher.collector.ensemble, self._checkpoint
        limits.require_feasible(ensemble.work_per_path * dispatcher.paths)
        if checkpoint:
            self._restore_pass(dispatcher, sample)
        parameters = ensemble.stages[0].parameters
        is_shown = self.options.progress if parameters["verbose"] >= 0 else False

        def require_finite() -> None:
            if self.options.stops_at_failure and dispatcher.collector.failures():
                raise FloatingPointError("A path became NaN or infinite.")

        def tick() -> None:
            require_finite()
            bar.show(dispatcher.fraction_done)
            choice.grow_if_worthwhile()
            if checkpoint:
                dispatcher.snapshot_age = checkpoint.interval / 3
                if checkpoint.is_due:
                    checkpoint.save_progress(self._partial)

        with (
            WorkerChoice(dispatcher, self.options.workers, self.options.executor) as choice,
            ProgressBar(is_shown, parameters["name"], self._progress_line) as bar,
            self._signals.deferred(),
        ):
            self._dispatcher, self._is_in_pass = dispatcher, True
            try:
                dispatcher.run(choice.pools, lambda: bool(self._signals.received), tick)
            except RunError:
                if checkpoint:
                    checkpoint.save_progress(self._partial, is_last=True)
                raise
            bar.finish(dispatcher.fraction_done)
            require_finite()
            if checkpoint:
                checkpoint.passes.record(dispatcher.as_data())
            self._is_in_pass = False
        if self._signals.received:
            raise self._interruption()

    def _restore_pass(self, dispatcher: Dispatcher, sample: str) -> None:
        """Enter a pass in the checkpoint, and go on from its saved state if it has one."""
        assert self._checkpoint is not None
        ensemble = dispatcher.collector.ensemble
        self._dispatcher = None
        kind, path = sample or "simulate", self._checkpoint.path
        state = self._checkpoint.enter(fingerprints_of(ensemble, kind, path))
        if state is None:
            if dispatcher.raw:
                dispatcher.raw.clear()
            return
        dispatcher.restore(state)
        if ensemble.is_stateful and dispatcher.tasks_left:
            raise InputError(
                "Cannot resume: a callback draws its own random numbers or keeps state, which "
                "would start again from the beginning and repeat samples."
            )
        if dispatcher.raw:
            from pyxspde.results.storage import load

            dispatcher.raw.recover(dispatcher.collector.paths, load(self._checkpoint.path))

    def _partial(self) -> Result:
        """Return what has been reached, having recorded the pass under way."""
        dispatcher = self._dispatcher
        assert dispatcher is not None
        collector = dispatcher.collector
        seconds = time.monotonic() - self._began
        if self._checkpoint:
            seconds += self._checkpoint.earlier_seconds
            self._checkpoint.passes.record(dispatcher.as_data())
            if dispatcher.raw:
                dispatcher.raw.flush()
        if not isinstance(collector, MomentCollector):
            shown = self._latest or result_of(MomentCollector(collector.ensemble), None, seconds)
            return attrs.evolve(shown, partial=True)
        with np.errstate(all="ignore"):
            collector = (
                collector
                if collector.paths
                else dispatcher.with_first_task(MomentCollector(collector.ensemble))
            )
            return attrs.evolve(result_of(collector, None, seconds), partial=True)

    def _interruption(self) -> Interrupted:
        """Save what has been reached, unless a second signal may have left it half merged."""
        number = self._signals.received or signal.SIGINT
        if self._dispatcher is None or self._is_in_pass:
            is_saved = self._checkpoint and self._checkpoint.path.exists()
            kept = f" {self.options.file} is as it was last saved." if is_saved else ""
            return Interrupted(f"Stopped.{kept}", None, number)
        self._signals.received = 0
        with self._signals.deferred():
            self._dispatcher.snapshot_paused()
            result = self._partial()
            checkpoint = self._checkpoint
            saved = checkpoint and checkpoint.save_progress(lambda: result, is_last=True)
        if not (checkpoint and saved):
            advice = "Nothing was saved: a run with a file (-o, or file=) can be resumed."
        elif saved != checkpoint.path:
            advice = f"{saved} holds them: {checkpoint.how_to_resume}"
        else:
            advice = (
                f"{self.options.file} holds them. "
                "To go on, run it again with --resume (resume=True)."
            )
        return Interrupted(f"Stopped after {result.paths} paths. {advice}", result, number)
