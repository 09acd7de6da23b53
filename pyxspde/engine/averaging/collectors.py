"""What becomes of finished tasks, in order: running moments, or each sub-ensemble's means."""

from typing import Any

import attrs
import numpy as np

from pyxspde.engine.integration.task_run import TaskResult
from pyxspde.engine.moments import Moments, PartialSubEnsemble, as_data, from_data, merge
from pyxspde.engine.partition import Task
from pyxspde.engine.preparation.ensemble import Ensemble
from pyxspde.engine.tails import Tails, merge_tails, tails_as_data, tails_from_data
from pyxspde.results.result import Failure, Output


@attrs.frozen
class Sample:
    """``means`` are by track, stage and observable, with sub-ensembles along their first axis.

    ``tails`` are the fine track's, by stage and observable. ``merge_tails`` joins a stage's over
    successive samples of one ensemble. It unpacks as ``means, failures``.
    """

    means: list[list[list[np.ndarray]]]
    failures: tuple[Failure, ...]
    tails: list[Tails]


class Collector:
    """Joins units into whole sub-ensembles, counts the paths that failed, and keeps the tails."""

    reduces = False

    def __init__(self, ensemble: Ensemble) -> None:
        self.ensemble = ensemble
        self.sub_ensembles = 0
        self.unfinished = PartialSubEnsemble()
        # Failures are kept apart until their sub-ensemble is whole, as it may be run again.
        self._failed = [(0, 0) for _ in ensemble.stages]
        self._failed_in_unfinished = list(self._failed)
        self._tails: Tails = [None for setup in ensemble.stages for _ in setup.observables]
        self._tails_in_unfinished: Tails = []

    @property
    def paths(self) -> int:
        return self.sub_ensembles * self.ensemble.partition.paths + self.unfinished.paths

    def add(self, task: Task, finished: TaskResult) -> None:
        ensemble = self.ensemble
        self._failed_in_unfinished = _joined(self._failed_in_unfinished, finished.failures)
        self._tails_in_unfinished = merge_tails(self._tails_in_unfinished, finished.tails)
        if ensemble.partition.parts == 1 and not ensemble.partition.spread:
            self._add_whole(finished)
            self.sub_ensembles += len(task.sizes)
        else:
            self.unfinished = self.unfinished.with_units(
                finished.averages, task.sizes, ensemble.scatters, ensemble.has_jackknife
            )
            if self.unfinished.paths < ensemble.partition.paths:
                return
            self._add_assembled()
            self.sub_ensembles += 1
        self._failed = _joined(self._failed, self._failed_in_unfinished)
        self._tails = merge_tails(self._tails, self._tails_in_unfinished)
        self.drop_unfinished()

    def tails(self) -> list[Tails]:
        """Return the extreme values by stage and observable."""
        return self.ensemble.by_stage(merge_tails(self._tails, self._tails_in_unfinished))

    def drop_unfinished(self) -> None:
        self._tails_in_unfinished = []
        self.unfinished, self._failed_in_unfinished = (
            PartialSubEnsemble(),
            [(0, 0) for _ in self._failed],
        )

    def failures(self) -> tuple[Failure, ...]:
        failures = []
        for stage, (paths, step) in zip(
            self.ensemble.prepared, _joined(self._failed, self._failed_in_unfinished), strict=True
        ):
            if paths:
                time = stage.setup.times()[-(-step // stage.output_every)]
                failures.append(Failure(stage=stage.setup.stage, paths=paths, time=float(time)))
        return tuple(failures)

    def as_data(self) -> dict[str, Any]:
        failed = [self._failed, self._failed_in_unfinished]
        return {
            "sub_ensembles": self.sub_ensembles,
            "pool": self.unfinished.as_data(),
            "failed": failed,
            "tails": [tails_as_data(self._tails), tails_as_data(self._tails_in_unfinished)],
        }

    def restore(self, data: dict[str, Any]) -> None:
        self.sub_ensembles, self.unfinished = (
            data["sub_ensembles"],
            PartialSubEnsemble.from_data(data["pool"]),
        )
        self._failed, self._failed_in_unfinished = data["failed"]
        if "tails" in data:
            self._tails, self._tails_in_unfinished = map(tails_from_data, data["tails"])

    def _add_whole(self, finished: TaskResult) -> None:
        raise NotImplementedError

    def _add_assembled(self) -> None:
        raise NotImplementedError


class MeanCollector(Collector):
    """Keeps the averages of every sub-ensemble."""

    def __init__(self, ensemble: Ensemble) -> None:
        super().__init__(ensemble)
        self._blocks: list[list[list[np.ndarray]]] = []

    def joined(self) -> list[list[np.ndarray]]:
        """Return the averages by track and observable."""
        if len(self._blocks) > 1:
            by_track = zip(*self._blocks, strict=True)
            self._blocks = [[list(map(np.concatenate, zip(*own, strict=True))) for own in by_track]]
        return self._blocks[0] if self._blocks else []

    def sample(self) -> Sample:
        means = [self.ensemble.by_stage(own) for own in self.joined()]
        return Sample(means, self.failures(), self.tails())

    def as_data(self) -> dict[str, Any]:
        return super().as_data() | {"means": self.joined()}

    def restore(self, data: dict[str, Any]) -> None:
        super().restore(data)
        self._blocks = [data["means"]] if data["means"] else []

    def _add_whole(self, finished: TaskResult) -> None:
        self._blocks.append([[averages.mean for averages in own] for own in finished.averages])

    def _add_assembled(self) -> None:
        self._blocks.append(self.unfinished.means())


class MomentCollector(Collector):
    """Keeps the moments of the outputs over sub-ensembles, in memory that does not grow."""

    def __init__(self, ensemble: Ensemble) -> None:
        super().__init__(ensemble)
        self.reduces = ensemble.partition.parts == 1 and not ensemble.partition.spread
        self._moments: list[Moments] = []
        self._path_errors: list[np.ndarray | None] = []

    def outputs(self) -> list[Output]:
        """Return the outputs of the whole sub-ensembles or, while there is none, of a part."""
        templates = self.ensemble.describe()
        moments, path_errors = self._moments, self._path_errors
        if not moments and self.unfinished.paths:
            moments, path_errors = (
                self.ensemble.moments(self.unfinished.means()),
                self._errors_from_paths(),
            )
        if not moments:
            return templates
        outputs = []
        for n, template in enumerate(templates):
            value, *changes = moments[
                n : len(moments) - self.ensemble.watched_count : len(templates)
            ]
            error = value.standard_error() if value.count > 1 or not path_errors else path_errors[n]
            output = attrs.evolve(
                template,
                mean=value.mean,
                step_error=np.hypot.reduce([np.abs(change.mean) for change in changes])
                if changes
                else None,
                sampling_error=error,
            )
            outputs.append(
                self._with_counting_error(output) if output.kind == "density" else output
            )
        return outputs

    def watched(self) -> list[np.ndarray]:
        """Return the averages that no output shows."""
        first = len(self._moments) - self.ensemble.watched_count
        return [moments.mean for moments in self._moments[first:]]

    @property
    def paths_averaged(self) -> int:
        return self.sub_ensembles * self.ensemble.partition.paths or self.unfinished.paths

    def as_data(self) -> dict[str, Any]:
        own = {"moments": as_data(self._moments), "path_errors": self._path_errors}
        return super().as_data() | own

    def restore(self, data: dict[str, Any]) -> None:
        super().restore(data)
        self._moments, self._path_errors = (
            from_data(data["moments"]),
            data["path_errors"],
        )

    def _add_whole(self, finished: TaskResult) -> None:
        assert finished.moments is not None
        self._moments = merge(self._moments, finished.moments)

    def _add_assembled(self) -> None:
        self._moments = merge(self._moments, self.ensemble.moments(self.unfinished.means()))
        self._path_errors = self._errors_from_paths()

    def _errors_from_paths(self) -> list[np.ndarray | None]:
        """Return the sampling errors of one sub-ensemble, from the spread of its paths."""
        ensemble = self.ensemble
        if not ensemble.partition.spread:
            return []
        of_functions = iter(self._jackknife())
        errors: list[np.ndarray | None] = []
        for stage, moments in zip(
            ensemble.prepared, ensemble.by_stage(self.unfinished.moments[0]), strict=True
        ):
            by_number = dict(zip(stage.setup.observables, moments, strict=True))
            for n, request in enumerate(stage.setup.outputs):
                error = next(of_functions, None)
                if not (request.function or stage.extrapolates):
                    error = by_number[request.index].standard_error()
                    error = None if error is None else stage.plan.select(n, error[np.newaxis])[0]
                errors.append(None if stage.plan.templates[n].kind == "scatter" else error)
        return errors

    def _jackknife(self) -> list[np.ndarray]:
        """Return √(G/(G - 1) Σ (1 - n_g/N)² (θ_g - θ)²), θ_g being an output without group g."""
        ensemble, whole = self.ensemble, self.unfinished
        if len(whole.groups) < 2:
            return []
        count = len(ensemble.describe())
        estimates = ensemble.moments(whole.means())[:count]
        variances: list[Any] = [0.0] * len(estimates)
        for group in whole.groups:
            share = group[0].count / whole.paths
            own = iter(group)
            rest = [
                [mean + (mean - next(own).mean) * (share / (1 - share)) for mean in means]
                for means in whole.means()
            ]
            for n, without in enumerate(ensemble.moments(rest)[:count]):
                change = (1 - share) * (without.mean - estimates[n].mean)
                variances[n] = variances[n] + change**2
        groups = len(whole.groups)
        return [np.sqrt(variance * groups / (groups - 1)) for variance in variances]

    def _with_counting_error(self, output: Output) -> Output:
        """Give a plain density the error √(density/(bin area × paths)), and its cut-off."""
        ensemble = self.ensemble
        stage = ensemble.prepared[output.stage]
        n = [request.index for request in stage.setup.outputs].index(output.index)
        if stage.setup.outputs[n].function:
            return output
        shape = stage.plan.shapes[output.index]
        areas = np.broadcast_to(stage.setup.observables[output.index].bin_areas, (1, *shape))
        one_count = 1 / (stage.plan.select(n, areas)[0] * self.paths_averaged)
        cutoff = max(output.cutoff, stage.setup.parameters["mincount"] * float(one_count.max()))
        # Counting errors hold for plain counts of independent paths, and bound Sobol's.
        is_counted = ensemble.sampling.kind == "random" and not stage.extrapolates
        if not ensemble.independent or (output.sampling_error is not None and not is_counted):
            return attrs.evolve(output, cutoff=cutoff)
        error = np.sqrt(np.maximum(output.mean, 0) * one_count)
        return attrs.evolve(output, cutoff=cutoff, sampling_error=error)


def _joined(first: list[tuple[int, int]], second: list[tuple[int, int]]) -> list[tuple[int, int]]:
    """Add counts of failed paths, by stage, and keep the earliest step."""
    return [
        (a + b, min(a_step, b_step) if a and b else a_step if a else b_step)
        for (a, a_step), (b, b_step) in zip(first, second, strict=True)
    ]
