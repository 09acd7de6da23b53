"""Running a problem to a tolerance or a budget."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from pyxspde.complexity.pilots.refusals import refuse_lattice
from pyxspde.complexity.pilots.richardson import LOWEST_ORDER
from pyxspde.complexity.pilots.sampler import Sampler
from pyxspde.complexity.planning.choice import Choice, OutOfReach
from pyxspde.complexity.planning.main_run import Ending, MainRun
from pyxspde.complexity.planning.planner import Planner
from pyxspde.complexity.planning.report import bound_of, disagreement, predicted_plan, result_of
from pyxspde.complexity.planning.search import Design
from pyxspde.engine.preparation.watched import reviewed
from pyxspde.engine.runner import Runner
from pyxspde.errors import InputError, PyxspdeWarning, RunError
from pyxspde.options import Goal, RunOptions, read_goal
from pyxspde.problem.problem import Problem
from pyxspde.problem.resolve import resolve
from pyxspde.results.plan import Plan, duration
from pyxspde.results.result import Result

# Each attempt uses smaller steps, so a problem that fails this often is taken to blow up. Tuned.
_MOST_ATTEMPTS = 6
# If rare paths overflow again at smaller steps, they probably will at any.
_OVERFLOWS_OF_EXPLICIT_METHODS = 2
# Timings scatter, so a budget of seconds counts as kept up to this factor.
_LATE = 1.1
_SECONDS_WORTH_A_WARNING = 600
# A lattice error that hardly falls is not extrapolated beyond this multiple of the sites. Tuned.
_MOST_EXTRAPOLATION = 64
# More steps or paths do not lower the error of the iteration, so it may take only this share.
_ITERATION_SHARE = 0.2
# Names the order in which passes are asked for. Change it whenever the planner's choices change:
# checkpoints are then searched for their samples, instead of being replayed in order.
_PASS_ORDER = "search by the likely cost"


def solve(
    problem: Problem | Sequence[Problem],
    goal: Goal,
    options: RunOptions,
    on_plan: Callable[[Plan], None] | None = None,
) -> Result:
    """Implement ``pyxspde.solve``. ``on_plan`` is given the plan before the long run starts."""
    with Runner(options) as runner, np.errstate(all="ignore"):
        _begin_or_resume(runner, goal)
        choice = Choice(_planner(runner, problem, goal))
        announced = choice.settle(_affordable, short=True)[-1]
        if on_plan:
            on_plan(announced)
        elif announced.predicted_seconds > _SECONDS_WORTH_A_WARNING and not goal.seconds:
            _warn(f"This will take about {duration(announced.predicted_seconds)}.\n{announced}")
        result, doubts = _carry_out(choice)
        runner.save(result)
    if (reached := result.plan) is not None and reached.met is False:
        size = f"the error is about {reached.error:.2g}, and may be {reached.bound:.2g}"
        verdict = f"not met: {size}" if reached.bound > (goal.tolerance or 0) else "not confirmed"
        doubts.insert(0, f"The tolerance {goal.tolerance:.3g} was {verdict}.")
    if doubts:
        _warn(" ".join(doubts))
    return result


def plan(
    problem: Problem | Sequence[Problem],
    tolerance: float | None = None,
    budget: float | None = None,
    *,
    seconds: float | None = None,
    multilevel: bool | None = None,
    fixed_lattice: bool = False,
    **options: Any,
) -> Plan:
    """Run the short pilots of ``pyxspde.solve``, and return its plan without carrying it out.

    Parameters
    ----------
    problem : Problem or sequence of Problem
        A problem, or the stages of one sequence.
    tolerance : float, optional
        The relative RMS error to reach in every output. Give this, `budget` or `seconds`.
    budget : float, optional
        The path-site-steps to spend, pilots included.
    seconds : float, optional
        The time to spend. The plan then depends on the machine.
    multilevel : bool, optional
        Use multilevel sampling where it saves work. By default, only if it at least halves the
        cost.
    fixed_lattice : bool, default False
        Keep the problem's lattice, and leave out its error.
    **options
        `backend`, `workers`, `executor` and `progress`, as for `pyxspde.simulate`.

    Returns
    -------
    Plan
        The chosen steps, sites and paths, with their predicted errors and time. Its outcome is
        "planned".

    Raises
    ------
    InputError
        If the problem or an argument is invalid, the tolerance cannot be reached, or the budget is
        too small.
    RunError
        If the errors do not converge, or the paths overflow at every step size tried.
    """
    goal = read_goal(tolerance, budget, seconds, multilevel, fixed_lattice)
    return plan_for(problem, goal, RunOptions(**options))


def plan_for(problem: Problem | Sequence[Problem], goal: Goal, options: RunOptions) -> Plan:
    """Implement ``plan``."""
    with Runner(options) as runner, np.errstate(all="ignore"):
        return Choice(_planner(runner, problem, goal)).settle(_reachable, short=True)[-1]


def _begin_or_resume(runner: Runner, goal: Goal) -> None:
    if runner.passes:
        runner.passes.inherit(_PASS_ORDER)
    asked = attrs.asdict(goal, filter=lambda field, _: field.name != "time_limit")
    for name, before in runner.remember("goal", lambda: asked).items():
        # Release 0.1.0 stored a `multilevel` that was not given as False.
        if (before or None) != (asked[name] or None):
            raise InputError(
                f"Cannot resume: the file holds a solve with {name}={before}, not {asked[name]}. "
                "Undo that, or start afresh with another file."
            )


def _planner(runner: Runner, problem: Problem | Sequence[Problem], goal: Goal) -> Planner:
    if any(setup.parameters["rawdata"] for setup in resolve(problem)):
        raise InputError(
            "solve does not keep rawdata, since it chooses the number of paths itself. Turn it "
            "off, use scatters, or give simulate the steps and paths that the plan shows."
        )
    sampler = Sampler.of(runner, problem, goal.fixed_lattice)
    sampler.inheritance.require_same_problem()
    return Planner(sampler, goal)


def _carry_out(choice: Choice) -> tuple[Result, list[str]]:
    """Return the result, and the doubts about it that deserve a warning."""

    def show(run: MainRun) -> None:
        planner.sampler.runner.show(result_of(planner, run, predicted, "stopped"))

    overflows = 0
    for _ in range(_MOST_ATTEMPTS):
        planner, design, predicted = choice.settle(_affordable, short=False)
        run = MainRun(planner, design, show)
        ending = run.finish()
        if ending not in (Ending.TOO_COARSE, Ending.OVERFLOWED):
            break
        overflows += ending is Ending.OVERFLOWED
        if ending is Ending.OVERFLOWED and overflows == _OVERFLOWS_OF_EXPLICIT_METHODS:
            choice.try_stable_methods()
    if ending is Ending.OVERFLOWED:
        raise RunError(
            f"Some paths became infinite or NaN at each of {_MOST_ATTEMPTS} ever smaller steps, "
            f"down to {predicted.levels[-1].steps[0]} between outputs. The equation may blow up, "
            "or need an implicit method."
        )
    outcome = {Ending.MET: "met", Ending.SPENT: "spent"}.get(ending, "missed")
    doubts = []
    if run.heavy_tail:
        doubts.append(
            f"{run.heavy_tail} Paths too rare to have been drawn may move the mean by far more "
            "than the error given. Observe a logarithm or a bounded function, or shorten the range."
        )
    if planner.confirmation.disagreement.any():
        doubts.append(f"{disagreement(planner)} Use that method, or leave `method` unset.")
        if bound_of(planner, run) > (planner.goal.tolerance or math.inf):
            outcome = "missed"
    planner.notes += doubts
    if planner.sampler.clock.elapsed > _LATE * (planner.goal.seconds or math.inf):
        outcome = "exceeded"
    doubts += planner.sampler.refinability.warnings
    result = result_of(planner, run, predicted, outcome)
    largest = max(run.samples, key=lambda sample: sample.work)
    return reviewed(result, largest.ensemble.stages, largest.watched), doubts


def _reachable(planner: Planner, design: Design) -> Plan:
    """Return the plan of a design, or say why no amount of time would reach the goal."""
    goal, error_model = planner.goal, planner.error_model
    stalled = [curve.order <= LOWEST_ORDER for curve in error_model.space_curves()]
    if any(stalled) and (
        planner.unreachable
        or design.finest.lattice
        > _MOST_EXTRAPOLATION * error_model.lattices_with_space_errors()[-1]
    ):
        reason = "At that rate no lattice within reach would meet the goal."
        refuse_lattice(error_model, stalled, reason)
    if planner.unreachable:
        raise OutOfReach(
            f"The tolerance {goal.tolerance:.3g} cannot be reached: the rounding errors of so many "
            f"steps would exceed it. An error of {design.error:.1g} would take about "
            f"{duration(planner.seconds_for(design))}."
        )
    if goal.budget and design.work > 1.001 * planner.allowance.work_left():
        raise InputError(
            f"budget={goal.budget:g} is too small: the pilots and the smallest run with error bars "
            f"take {planner.sampler.work + design.work:.3g} path-site-steps."
        )
    halving = error_model.time_pilots(error_model.lattices_with_step_errors()[-1])[-1]
    change = error_model.scales.worst(halving.iteration)
    if goal.tolerance and change > _ITERATION_SHARE * goal.tolerance:
        raise InputError(
            f"The last forward-backward iteration still changes the outputs by {change:.2g}, which "
            f"leaves no room in the tolerance {goal.tolerance:.3g}. Raise iterfb."
        )
    return predicted_plan(planner, design)


def _affordable(planner: Planner, design: Design) -> Plan:
    """Return the plan of a design, or refuse it with the estimate."""
    goal, predicted = planner.goal, _reachable(planner, design)
    # The default limit refuses only a run that is too long both as timed and as counted in work.
    seconds = min(predicted.predicted_seconds, planner.limited_seconds(design))
    if goal.seconds is None and seconds > goal.time_limit:
        sampler = planner.sampler
        can_switch = goal.tolerance and not sampler.multilevel_obstacle
        faster = {
            "sampling='sobol'": can_switch
            and not (sampler.sobol or sampler.refinability.chooses_sampling),
            "multilevel=True": can_switch and goal.multilevel is False,
            "fixed_lattice=True": design.finest.lattice > sampler.meshes.user_lattice,
        }
        switches = " or ".join(name for name, helps in faster.items() if helps)
        advice = f"try {switches}, " if switches else ""
        raise OutOfReach(
            f"This would take about {duration(predicted.predicted_seconds)}, which is over the "
            f"time limit of {duration(goal.time_limit)}. Ask for less, "
            f"{advice}or raise time_limit (--time-limit).\n{predicted}"
        )
    return predicted


def _warn(message: str) -> None:
    warnings.warn(message, PyxspdeWarning, stacklevel=3)
