"""The paper's experiments. Later ones allocate their work from the laws that earlier ones fit."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
from scipy.fft import next_fast_len

from pyxspde.complexity.fits import OrderFit, fit_order
from pyxspde.complexity.reproduce.exact import exact_errors
from pyxspde.complexity.reproduce.runs import LoggedRunner, Measured, Run, run_of_about
from pyxspde.complexity.reproduce.scales import BudgetSeries, Scale, Scan, geometric
from pyxspde.complexity.reproduce.work_precision import (
    STRATEGIES,
    Strategy,
    WorkPrecision,
    error_against_work,
)
from pyxspde.complexity.theory import Ratio, Resource, allocate, optimal_ratio
from pyxspde.errors import RunError

Laws = dict[str, Resource]


@attrs.frozen(kw_only=True, eq=False)
class ErrorSeries:
    """Errors against one resource or against the total work, with a point for each run."""

    runs: Sequence[Run]
    counts: np.ndarray
    errors: np.ndarray

    @property
    def fit(self) -> OrderFit:
        """The power law through the points."""
        return fit_order(self.counts, self.errors)


@attrs.frozen(kw_only=True, eq=False)
class RatioScan:
    """Comparison errors (ratios, repeats) at equal work, against r = steps/samples."""

    budget: float
    ratios: np.ndarray
    errors: np.ndarray


@attrs.frozen(kw_only=True, eq=False)
class Surface:
    """The heat equation's comparison errors (samples, steps, repeats) at equal work."""

    budget: float
    samples: np.ndarray
    steps: np.ndarray
    errors: np.ndarray


@attrs.frozen(kw_only=True, eq=False)
class Study:
    """All that was measured at one scale.

    Attributes:
        scalings: By "problem/method/resource", the resource being "time", "samples", "space" or
            "total".
        strategies: Error against work on the Kubo oscillator.
    """

    scale: Scale
    scalings: dict[str, ErrorSeries]
    ratio_scans: dict[str, RatioScan]
    surface: Surface
    strategies: list[WorkPrecision]

    def laws(self, subject: str) -> Laws:
        """Return the fitted resources of "problem/method"."""
        return _laws(self.scalings, subject)


def run_study(scale: Scale, runner: LoggedRunner) -> Study:
    """Make every run of `scale`."""
    scalings = {}
    for name, runs in scale.series.items():
        scalings[name] = _scaling(name, runs, [runner.measure(run) for run in runs])
    for subject, series in scale.budget_series.items():
        optimal = _optimal_runs(subject.split("/")[1], _laws(scalings, subject), series)
        scalings[f"{subject}/total"] = _scaling("total", optimal, [*map(runner.measure, optimal)])
    return Study(
        scale=scale,
        scalings=scalings,
        ratio_scans={
            method: _scan_ratios(method, _laws(scalings, f"kubo/{method}"), scan, runner)
            for method, scan in scale.ratio_scans.items()
        },
        surface=_scan_surface(_laws(scalings, "heat/MP"), scale.surface, runner),
        strategies=[_curve(strategy, scale.strategies, runner) for strategy in STRATEGIES],
    )


def exact_scaling(name: str, runs: Sequence[Run]) -> ErrorSeries:
    """Return what the series `name` would give without statistical noise."""
    return _scaling(name, runs, [exact_errors(run) for run in runs])


def predicted_ratio(laws: Laws, budget: float) -> Ratio:
    """Return the best steps/samples, with the paper's error, which leaves out covariances."""
    time, samples = (attrs.evolve(laws[name], covariance=0.0) for name in ("time", "samples"))
    return optimal_ratio(time, samples, budget)


def _scaling(name: str, runs: Sequence[Run], measured: Sequence[Measured]) -> ErrorSeries:
    resource = name.rpartition("/")[2]
    count = {"time": "steps", "samples": "samples", "space": "sites", "total": "work"}[resource]
    return ErrorSeries(
        runs=runs,
        counts=np.array([getattr(run, count) for run in runs], float),
        errors=np.array([m.sampling if resource == "samples" else m.comparison for m in measured]),
    )


def _laws(scalings: Mapping[str, ErrorSeries], subject: str) -> Laws:
    laws = {}
    for resource in ("samples", "time", "space"):
        if (name := f"{subject}/{resource}") in scalings:
            fit = scalings[name].fit
            if fit.order <= 0:
                raise RunError(f"The errors of {name} do not fall. Use a larger scale.")
            laws[resource] = fit.resource(resource)
    return laws


def _repeats(
    method: str, budget: float, steps: float, sites: float | None, count: int
) -> list[Run]:
    """Round to whole steps and to sites that transform quickly; the samples take up the rest."""
    whole_steps = max(1, round(steps))
    whole_sites = 1 if sites is None else next_fast_len(max(2, round(sites)), real=True)
    run = run_of_about(
        budget / (whole_steps * whole_sites), method=method, steps=whole_steps, sites=whole_sites
    )
    return [attrs.evolve(run, repeat=repeat) for repeat in range(count)]


def _optimal_runs(method: str, laws: Laws, series: BudgetSeries) -> list[Run]:
    runs = []
    for budget in series.budgets:
        counts = allocate(laws, budget).counts
        runs += _repeats(method, budget, counts["time"], counts.get("space"), series.repeats)
    return runs


def _scan_ratios(method: str, laws: Laws, scan: Scan, runner: LoggedRunner) -> RatioScan:
    best = predicted_ratio(laws, scan.budget).value
    # The spans of the paper's scans, about its optimum.
    span = math.exp(4 if laws["time"].order < 1.5 else 3)
    groups = [
        _repeats(method, scan.budget, math.sqrt(ratio * scan.budget), None, scan.repeats)
        for ratio in geometric(*(scan.ratios or (best / span, best * span)), scan.points)
    ]
    return RatioScan(
        budget=scan.budget,
        ratios=np.array([runs[0].steps / runs[0].samples for runs in groups]),
        errors=np.array([[runner.measure(run).comparison for run in runs] for runs in groups]),
    )


def _scan_surface(laws: Laws, scan: Scan, runner: LoggedRunner) -> Surface:
    best = allocate(laws, scan.budget).counts
    samples, steps = (
        np.rint(geometric(*(scan.counts or (max(1, best[n] / 12), best[n] * 2.5)), scan.points))
        for n in ("samples", "time")
    )

    def errors(paths: float, count: float) -> list[float]:
        runs = _repeats("MP", scan.budget, count, scan.budget / (paths * count), scan.repeats)
        return [runner.measure(run).comparison for run in runs]

    grid = np.array([[errors(paths, count) for count in steps] for paths in samples])
    return Surface(budget=scan.budget, samples=samples, steps=steps, errors=grid)


def _curve(strategy: Strategy, series: BudgetSeries, runner: LoggedRunner) -> WorkPrecision:
    def measure() -> dict[str, Any]:
        # With few output times, the strategy is free to choose its steps.
        kubo = Run(method="MP", samples=1, steps=10, sub_ensembles=1).problem()
        (curve,) = error_against_work(
            kubo,
            series.budgets,
            strategies=[strategy],
            seeds=series.repeats,
            progress=False,
            **runner.options,
        )
        return attrs.asdict(curve) | {"work": curve.work.tolist(), "error": curve.error.tolist()}

    # Stored logs hold this text as the key.
    key = f"{strategy} Sweep(budgets={series.budgets!r}, repeats={series.repeats!r})"
    kept = runner.recall(key, measure, "kubo", series.work)
    arrays = {name: np.array(kept[name]) for name in ("work", "error")}
    return WorkPrecision(**kept | arrays | {"fit": OrderFit(**kept["fit"])})
