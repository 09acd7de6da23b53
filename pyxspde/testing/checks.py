"""Compare what a method declares with what it does."""

import math

import attrs
import numpy as np

from pyxspde.calls import Call
from pyxspde.engine.methods.method import EVALUATION_POINT, Method
from pyxspde.engine.methods.registry import find_method
from pyxspde.engine.preparation.thread_warnings import filtered
from pyxspde.errors import PyxspdeWarning
from pyxspde.options import RunOptions
from pyxspde.problem.parameter_types import Function
from pyxspde.problem.problem import Problem
from pyxspde.results.result import Result
from pyxspde.testing import equations
from pyxspde.testing.measures import evaluation_point, order_without_noise, short_step, weak_order

# Allows for the next term in the error at finite steps, yet tells orders half a unit apart.
_ORDER_TOLERANCE = 0.3
# The evaluation point is measured to about the step, 1e-4, and the calculi lie 0.5 apart.
_EVALUATION_TOLERANCE = 0.01
# Over so short a step, any convergent method follows a constant slope well within the tolerance.
_SHORT_STEP = 1e-6
_SLOPE_TOLERANCE = 0.01


@attrs.frozen(kw_only=True)
class MethodReport:
    """What `check_method` measured.

    Attributes
    ----------
    calculus : str or None
        "ito", "stratonovich" or "backward-ito"; None if it is none of them.
    order : float
        The order of convergence without noise.
    weak_order : float
        The order of convergence of averages; NaN if the calculus is None.
    compiles : bool
        Whether the step ran as compiled code.
    """

    calculus: str | None
    order: float
    weak_order: float
    compiles: bool


def check_method(method: Method | str | Function) -> MethodReport:
    """Measure a method's calculus and orders, and compare them with those that it declares.

    The method must also converge with ``linear``, treat two cells as two components, and give one
    answer on both backends. A declaration that is None is measured but not checked.

    Parameters
    ----------
    method : Method, str or callable
        A method, the name of one, or a step function.

    Returns
    -------
    MethodReport
        What was measured.

    Raises
    ------
    AssertionError
        With a list of everything that does not hold.
    InputError
        If there is no such method, or its step cannot be run.
    """
    method = find_method(method)
    with filtered("ignore", PyxspdeWarning):
        # The measures of a step that solves another equation would only mislead.
        _require_none(method, _consistency_faults(method))
        point = evaluation_point(method)
        near = (
            name
            for name, exact in EVALUATION_POINT.items()
            if abs(point - exact) < _EVALUATION_TOLERANCE
        )
        calculus = next(near, None)
        problem = equations.noisy_pair(method, cells=False)
        plain, fast = _simulate(problem, "numpy"), _simulate(problem, "auto")
        in_cells = _simulate(equations.noisy_pair(method, cells=True), "numpy")
        report = MethodReport(
            calculus=calculus,
            order=order_without_noise(method, linear=False),
            weak_order=weak_order(method, calculus) if calculus else math.nan,
            compiles=fast.backend == "compiled",
        )
        faults = _declaration_faults(method, report, point) + _linear_faults(method, report)
    if not _agree(plain, in_cells):
        faults.append("Two field cells give another result than two components of one cell.")
    if not _agree(plain, fast):
        faults.append("A second run, compiled if possible, gives another result than NumPy's.")
    _require_none(method, faults)
    return report


def _require_none(method: Method, faults: list[str]) -> None:
    if faults:
        raise AssertionError(f"Method {method.name}:" + "".join(f"\n- {f}" for f in faults))


def _consistency_faults(method: Method) -> list[str]:
    """Name the slip in a step that does not take a from 1 to 1 + h when da/dt = 1."""
    h, steps = _SHORT_STEP, 7
    end = short_step(method, lambda a, w, p: 1 + 0 * a, h, steps)
    moved = (end - 1) / h
    if not abs(moved - 1) > _SLOPE_TOLERANCE:
        return []
    if abs(end / h - 1) < _SLOPE_TOLERANCE:
        advice = "Return the new fields, not their change."
    elif abs(moved / steps - 1) < _SLOPE_TOLERANCE:
        advice = "The step is p.dtr; p.dt is the time between outputs."
    else:
        advice = "It must return a plus p.dtr times slopes whose weights add up to 1."
    return [f"It does not converge: with da/dt = 1, a moves {moved:.4g} times the step. {advice}"]


def _ignores_time(method: Method) -> bool:
    return short_step(method, lambda a, w, p: p.t + 0 * a, _SHORT_STEP, 1) == 1


def _declaration_faults(method: Method, report: MethodReport, point: float) -> list[str]:
    faults = []
    if method.calculus not in (None, report.calculus):
        found = repr(report.calculus) if report.calculus else "none of the known ones"
        faults.append(
            f"It declares calculus={method.calculus!r}, but its calculus is {found}: it takes "
            f"the noise coefficient at the fraction {point:.2f} of a step."
        )
    for name in ("order", "weak_order"):
        declared, measured = getattr(method, name), getattr(report, name)
        # A high order meets rounding while the steps are still too coarse for an exact slope.
        if declared and not abs(measured - declared) <= max(_ORDER_TOLERANCE, declared / 12):
            faults.append(f"It declares {name}={declared}, but {measured:.2f} was measured.")
    if (method.order or 0) > 1 + _ORDER_TOLERANCE > report.order and _ignores_time(method):
        faults.append("It calls deriv at the starting time alone. Give later stages p.at(t).")
    if method.order is None and not report.order > _ORDER_TOLERANCE:
        faults.append("It does not converge to the solution of an equation without noise.")
    return faults


def _linear_faults(method: Method, report: MethodReport) -> list[str]:
    # Half a propagator on either side of any step is of second order, so that much can be asked.
    expected, measured = min(report.order, 2), order_without_noise(method, linear=True)
    if not math.isfinite(expected) or measured >= expected - _ORDER_TOLERANCE:
        return []
    return [
        f"With 'linear' its order is {measured:.2f}, not {expected:.0f} or more. Its calls of "
        "p.prop must carry the field through one whole step, or there must be none."
    ]


def _simulate(problem: Problem, backend: str) -> Result:
    options = RunOptions(backend=backend, workers=1, progress=False)
    return Call(problems=problem, options=options).perform()


def _agree(first: Result, second: Result) -> bool:
    return np.allclose(first.outputs[0].mean, second.outputs[0].mean, rtol=1e-9, atol=1e-12)
