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
from pyxspde.testing.measures import evaluation_point, order_without_noise, weak_order

# Allows for the next term in the error at finite steps, yet tells orders half a unit apart.
_ORDER_TOLERANCE = 0.3
# The evaluation point is measured to about the step, 1e-4, and the calculi lie 0.5 apart.
_EVALUATION_TOLERANCE = 0.01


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
    if faults:
        raise AssertionError(f"Method {method.name}:" + "".join(f"\n- {f}" for f in faults))
    return report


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
