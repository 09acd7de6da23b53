"""True error against work, for the paper's strategies and for those that go beyond them."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from pyxspde.complexity.fits import OrderFit, fit_order
from pyxspde.complexity.solve import solve
from pyxspde.engine.runner import Runner
from pyxspde.errors import InputError
from pyxspde.options import RunOptions, read_goal
from pyxspde.problem.problem import Problem
from pyxspde.problem.resolve import Resolution, resolve
from pyxspde.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@attrs.frozen
class Strategy:
    """A way to spend a budget.

    Attributes:
        changes: Parameters to set in the problem.
        step_growth: If given, the steps grow as this power of the work, from the best number for
            the smallest budget: 0 for fixed steps, 1/2 for a fixed ratio. Otherwise ``solve``
            chooses them.
    """

    label: str
    changes: dict[str, Any] = attrs.Factory(dict)
    multilevel: bool = False
    step_growth: float | None = None


STRATEGIES = (
    Strategy("fixed steps", step_growth=0),
    Strategy("fixed ratio", step_growth=0.5),
    Strategy("best allocation"),
    Strategy("multilevel", multilevel=True),
    Strategy("Sobol", {"sampling": "sobol"}),
    Strategy("multilevel Sobol", {"sampling": "sobol"}, multilevel=True),
    Strategy("multilevel Sobol, RK4", {"sampling": "sobol", "method": "RK4"}, multilevel=True),
)


@attrs.frozen(eq=False)
class WorkPrecision:
    """The work done, pilots included, and the true error, each over the seeds of one budget.

    Attributes:
        work: The mean work.
        error: The RMS error.
        fit: The power law through all the single runs, whose order is the complexity order.
        in_paper: The strategy uses independent samples on one level.
        converges: The error has no floor, so its order means something.
    """

    label: str
    work: np.ndarray
    error: np.ndarray
    fit: OrderFit
    in_paper: bool
    converges: bool = True


def error_against_work(
    problem: Problem,
    works: Sequence[float],
    *,
    strategies: Sequence[Strategy] = STRATEGIES,
    seeds: int | Callable[[float], int] = 3,
    **options: Any,
) -> list[WorkPrecision]:
    """Run each strategy with each budget and several seeds, and compare with ``compare``.

    Args:
        works: Three or more budgets, in path-site-steps.
        seeds: How many to use, or a function of the budget that says so.
        options: Those of ``simulate``.
    """
    if problem.compare is None:
        raise InputError("True errors need a problem with `compare`.")
    works = sorted(works)
    curves = []
    for strategy in strategies:
        # What a strategy does not set stays as it is in `simulate`, and is not left to `solve`.
        sampling = "sobol" if problem.sampling == "sobol" else "random"
        given = {"method": problem.method or "MP", "sampling": sampling}
        varied = problem.replace(**given | strategy.changes)
        run = _way_to_run(varied, strategy, works[0], options)
        table = []
        for index, work in enumerate(works):
            count = seeds(work) if callable(seeds) else seeds
            results = (run(varied.replace(seed=1000 * index + n), work) for n in range(count))
            table.append(np.array([(result.work, true_error(result)) for result in results]))
        curves.append(
            WorkPrecision(
                label=strategy.label,
                work=np.array([rows[:, 0].mean() for rows in table]),
                error=np.array([math.sqrt(np.mean(rows[:, 1] ** 2)) for rows in table]),
                fit=fit_order(*np.concatenate(table).T),
                in_paper=not strategy.multilevel and varied.sampling == "random",
                converges=strategy.step_growth != 0,
            )
        )
    return curves


def true_error(result: Result) -> float:
    """Return the largest of the outputs' RMS differences from ``compare``, relative to its peak."""
    return max(
        math.sqrt(np.mean((output.mean - output.compare) ** 2)) / np.abs(output.compare).max()
        for output in result.outputs
        if output.compare is not None
    )


def draw(curves: Sequence[WorkPrecision], ax: "Axes") -> None:
    """Draw curves on Matplotlib axes, with the paper's strategies dashed."""
    from pyxspde.results.graphics.style import COLOURS

    greys = iter(("0.7", "0.45", "0.0") * len(curves))
    colours = iter(COLOURS * len(curves))
    for curve in curves:
        ax.loglog(
            curve.work,
            curve.error,
            "o--" if curve.in_paper else "o-",
            color=next(greys if curve.in_paper else colours),
            markersize=4,
            label=f"{curve.label}: c = {curve.fit.order:.2f}" if curve.converges else curve.label,
        )
    ax.set(xlabel="work (path-site-steps, pilots included)", ylabel="true relative error")
    ax.legend(frameon=False, fontsize="small", loc="lower left")


def _way_to_run(
    problem: Problem, strategy: Strategy, smallest: float, options: dict[str, Any]
) -> Callable[[Problem, float], Result]:
    if (growth := strategy.step_growth) is None:
        return lambda seeded, work: solve(
            seeded, read_goal(budget=work, multilevel=strategy.multilevel), RunOptions(**options)
        )
    plan = solve(problem, read_goal(budget=smallest), RunOptions(**options)).plan
    assert plan is not None
    start = plan.levels[0]
    per_step = (resolve(problem)[0].points - 1) * math.prod(start.sites[0])

    def run(seeded: Problem, work: float) -> Result:
        steps = round(start.steps[0] * (work / smallest) ** growth)
        size = max(round(work / (16 * steps * per_step)), 1)
        resolution = Resolution((steps,), start.sites)
        with Runner(RunOptions(**options)) as runner:
            return runner.simulate(seeded.replace(ensembles=[size, 16], checks=False), resolution)

    return run
