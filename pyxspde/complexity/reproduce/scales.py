"""The sizes of every experiment at each scale."""

from collections.abc import Iterable, Mapping

import attrs
import numpy as np

from pyxspde.complexity.reproduce.runs import Run
from pyxspde.complexity.reproduce.work_precision import STRATEGIES

METHODS = ("MP", "RK4", "KPW2")
_STEPS = {"MP": range(50, 501, 50), "RK4": range(30, 49, 2), "KPW2": range(30, 49, 2)}
# The paper does not give its lattices. Beyond about 60 sites, the error of 1000 steps takes over.
_SITES = (10, 12, 16, 20, 24, 32, 40, 48, 60)


@attrs.frozen(kw_only=True)
class Scan:
    """Runs of equal work around the optimum, on a grid of `points` along each free count.

    Attributes:
        ratios: The least and greatest steps/samples; by default they span the predicted optimum.
        counts: The least and greatest samples and steps of a surface; likewise by default.
    """

    budget: float
    points: int
    repeats: int
    ratios: tuple[float, float] | None = None
    counts: tuple[float, float] | None = None


@attrs.frozen
class BudgetSeries:
    """Runs with the optimal counts for each of `budgets`."""

    budgets: tuple[float, ...]
    repeats: int

    @property
    def work(self) -> float:
        """The path-site-steps of all its runs."""
        return sum(self.budgets) * self.repeats


@attrs.frozen(kw_only=True)
class Scale:
    """The sizes of one scale.

    Attributes:
        series: The runs that vary one resource, by "problem/method/resource".
        budget_series: The runs with optimal counts, by "problem/method".
        strategies: The work of each point in the figure that compares strategies.
    """

    name: str
    series: Mapping[str, tuple[Run, ...]]
    ratio_scans: Mapping[str, Scan]
    budget_series: Mapping[str, BudgetSeries]
    surface: Scan
    strategies: BudgetSeries

    def work(self, problem: str) -> float:
        """Return the path-site-steps of all the experiments on "kubo" or "heat"."""
        work = sum(r.work for n, runs in self.series.items() if n.startswith(problem) for r in runs)
        budget_series = [
            series for name, series in self.budget_series.items() if name.startswith(problem)
        ]
        optimal = sum(series.work for series in budget_series)
        if problem == "heat":
            return (
                work + optimal + self.surface.budget * self.surface.points**2 * self.surface.repeats
            )
        scanned = sum(s.budget * s.points * s.repeats for s in self.ratio_scans.values())
        return work + optimal + scanned + len(STRATEGIES) * self.strategies.work


def geometric(first: float, last: float, count: int) -> tuple[float, ...]:
    """Return `count` numbers with equal ratios, to the same digits on every machine."""
    return tuple(float(f"{value:.6g}") for value in np.geomspace(first, last, count))


def _by_steps(
    method: str,
    steps: Iterable[int],
    size: int,
    groups: int,
    sampling: str = "random",
    sites: int = 1,
) -> tuple[Run, ...]:
    common = Run(
        method=method,
        samples=size * groups,
        sub_ensembles=groups,
        sampling=sampling,
        steps=1,
        sites=sites,
    )
    return tuple(attrs.evolve(common, steps=count) for count in steps)


def _by_samples(
    method: str, shapes: Iterable[tuple[float, float]], steps: int, sites: int = 1
) -> tuple[Run, ...]:
    """Return a run for each (paths in a sub-ensemble, sub-ensembles)."""
    return tuple(
        Run(
            method=method,
            samples=round(size) * round(groups),
            sub_ensembles=round(groups),
            steps=steps,
            sites=sites,
        )
        for size, groups in shapes
    )


def _by_sites(steps: int, size: int, groups: int, sampling: str = "random") -> tuple[Run, ...]:
    return tuple(_by_steps("MP", [steps], size, groups, sampling, sites)[0] for sites in _SITES)


def _paper() -> Scale:
    series = {}
    for method in METHODS:
        series[f"kubo/{method}/time"] = _by_steps(method, _STEPS[method], 2000, 10**6)
        shapes = [(2000, groups) for groups in range(2000, 4001, 200)]
        series[f"kubo/{method}/samples"] = _by_samples(method, shapes, 5000)
    shapes = [(size, 10) for size in (100, *range(200, 2001, 200))]
    series["heat/MP/samples"] = _by_samples("MP", shapes, 1000, 2000)
    series["heat/MP/time"] = _by_steps("MP", range(100, 501, 50), 2000, 10, sites=2000)
    series["heat/MP/space"] = _by_sites(1000, 2000, 10)
    second_order = Scan(budget=1e10, points=21, repeats=20, ratios=(9.2e-8, 3.7e-5))
    return Scale(
        name="paper",
        series=series,
        ratio_scans={
            "MP": Scan(budget=1e10, points=21, repeats=40, ratios=(2.8e-5, 8.2e-2)),
            "RK4": second_order,
            "KPW2": second_order,
        },
        budget_series={
            "kubo/MP": BudgetSeries(geometric(9e9, 2e12, 20), 1),
            "kubo/RK4": BudgetSeries(geometric(1e9, 1e12, 20), 1),
            "kubo/KPW2": BudgetSeries(geometric(1e9, 1e12, 20), 1),
            "heat/MP": BudgetSeries(geometric(1e7, 1e11, 17), 1),
        },
        surface=Scan(budget=1e10, points=7, repeats=1, counts=(4.1e2, 2.5e4)),
        strategies=BudgetSeries(geometric(1e5, 1e10, 11), 6),
    )


def _kubo_series(effort: int) -> dict[str, tuple[Run, ...]]:
    """Return the Kubo series of a reduced scale, with work in proportion to `effort`.

    Over the paper's step counts the errors are as small as 1e-4, which it resolves with 2e9
    independent paths a point. Sobol paths estimate the same means with far fewer.
    """
    series = {}
    for method in METHODS:
        size = 2**15 if method == "MP" else 2**18
        series[f"kubo/{method}/time"] = _by_steps(method, _STEPS[method], size * effort, 4, "sobol")
        shapes = [(size, 1000) for size in geometric(32, 256 * effort, 7)]
        series[f"kubo/{method}/samples"] = _by_samples(method, shapes, 200)
    return series


def _heat_series(steps: int, sites: int, size: int) -> dict[str, tuple[Run, ...]]:
    """Return the heat series of a reduced scale, with up to `steps` steps on `sites` sites.

    Fewer steps than the paper's have larger errors, which stand clear of the sampling error.
    """
    counts = [round(count) for count in geometric(steps / 10, steps, 7)]
    shapes = [(paths, 200) for paths in geometric(2, size / 20, 7)]
    return {
        "heat/MP/samples": _by_samples("MP", shapes, 100, 128),
        "heat/MP/time": _by_steps("MP", counts, size, 16, sites=sites),
        "heat/MP/space": _by_sites(1000, size // 2, 16),
    }


_QUICK = Scale(
    name="quick",
    series=_kubo_series(1) | _heat_series(100, 256, 1024),
    ratio_scans=dict.fromkeys(METHODS, Scan(budget=2e7, points=9, repeats=4)),
    budget_series={
        **{f"kubo/{method}": BudgetSeries(geometric(1e4, 1e8, 9), 4) for method in METHODS},
        "heat/MP": BudgetSeries(geometric(1e4, 1e8, 9), 4),
    },
    surface=Scan(budget=5e6, points=4, repeats=4),
    strategies=BudgetSeries(geometric(1e5, 3e7, 3), 2),
)
_STANDARD = Scale(
    name="standard",
    series=_kubo_series(8) | _heat_series(200, 512, 2048),
    ratio_scans=dict.fromkeys(METHODS, Scan(budget=1e8, points=11, repeats=10)),
    budget_series={
        **{f"kubo/{method}": BudgetSeries(geometric(1e5, 1e9, 9), 8) for method in METHODS},
        "heat/MP": BudgetSeries(geometric(1e5, 1e9, 9), 6),
    },
    surface=Scan(budget=3e7, points=5, repeats=6),
    strategies=BudgetSeries(geometric(1e5, 1e8, 4), 6),
)
SCALES = {scale.name: scale for scale in (_QUICK, _STANDARD, _paper())}
