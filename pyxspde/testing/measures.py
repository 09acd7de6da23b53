"""Measure a method's calculus and orders, with quadrature over the noise in place of sampling."""

import itertools
import math
from collections.abc import Iterable

import numpy as np

from pyxspde.engine.discretisation.model import Model, Stepping
from pyxspde.engine.methods.method import Method
from pyxspde.errors import InputError
from pyxspde.problem.parameter_types import Function
from pyxspde.problem.problem import Problem
from pyxspde.problem.resolve import resolve
from pyxspde.testing import equations

# Below this, an error in a quantity of order 1 is too near rounding to give a slope.
_SMALLEST_ERROR = 1e-12
# Each quadrature node is a path, so this keeps one step's arrays to some tens of megabytes.
_MOST_NODES = 2**18


def evaluation_point(method: Method) -> float:
    """Return θ in ⟨a(h)⟩ = 1 + θ h + O(h²) for da/dt = a w: 0 for Ito, 1/2 for Stratonovich."""
    h = 1e-4
    problem = equations.one_step(method, h, noises=1, deriv=lambda a, w, p: a * w)
    ends, weights = _step_at_nodes(problem, method, np.array([0.5]), noises=1)
    return float((ends[0] @ weights / 0.5 - 1) / h)


def short_step(method: Method, deriv: Function, h: float, steps: int) -> float:
    """Return a(h) from a(0) = 1 without noise, by the first of ``steps`` steps between outputs."""
    setup = resolve(equations.one_step(method, steps * h, deriv=deriv))[0]
    no_noise = [np.zeros((rows, 1)) for rows in _normal_rows(method, noises=1)]
    model = Model(setup, method, Stepping(steps=steps))
    return float(model.step([np.ones((1, 1))], no_noise, [], 0.0)[0].real.item())


def order_without_noise(method: Method, *, linear: bool) -> float:
    """Return the order of the error at t = 1, from up to 64 steps."""
    exact = np.arcsinh(equations.exact_moments(1, 1.0, noisy=False))
    setup = resolve(equations.quiet_pair(method, 1.0, linear=linear))[0]
    no_noise = [np.zeros((rows, 1)) for rows in _normal_rows(method, noises=2)]

    def error(steps: int) -> float:
        model, state = Model(setup, method, Stepping(steps=steps)), [equations.START[:, None]]
        for step in range(steps):
            state = model.step(state, no_noise, [], step / steps)
        return float(np.linalg.norm(state[0][:, 0] - exact))

    return _last_slope(error(2**level) for level in range(1, 7))


def weak_order(method: Method, calculus: str) -> float:
    """Return q, where one step's error in the moments of degree 1 to 4 is O(h^(q + 1)).

    Over a fixed time the errors of 1/h steps add up, so q is the order of averages.
    """

    def error(h: float) -> float:
        problem = equations.noisy_equation(method, h, calculus)
        ends, weights = _step_at_nodes(problem, method, equations.START, noises=2)
        y = products = np.sinh(ends)
        misses = []
        for degree in range(1, 5):
            misses.append(products @ weights - equations.exact_moments(degree, h, noisy=True))
            products = (products[:, None] * y).reshape(-1, len(weights))
        return float(np.linalg.norm(np.concatenate(misses)))

    return _last_slope(error(2.0**-level) for level in range(5, 11)) - 1


def _last_slope(errors: Iterable[float]) -> float:
    """Return log2 of the last ratio above rounding, for errors at successively halved steps."""
    with np.errstate(all="ignore"):
        kept = list(itertools.takewhile(lambda error: not error < _SMALLEST_ERROR, errors))
        return float(np.log2(np.divide(kept[-2], kept[-1]))) if len(kept) > 1 else math.inf


def _normal_rows(method: Method, noises: int) -> list[int]:
    """Return the rows of each array of unit normals that one step takes."""
    extra = method.extra_normals(noises) if method.extra_normals else 0
    return [noises, extra] if extra else [noises]


def _step_at_nodes(
    problem: Problem, method: Method, start: np.ndarray, noises: int
) -> tuple[np.ndarray, np.ndarray]:
    """Take one step from ``start`` with each Gauss-Hermite node as the noise.

    Returns the fields (components, nodes) and the weights. An even count of nodes on each axis
    makes the rule exact for a step that uses only the sign of a normal, too.
    """
    rows = _normal_rows(method, noises)
    count = next((n for n in (8, 6, 4, 2) if n ** sum(rows) <= _MOST_NODES), None)
    if count is None:
        raise InputError(f"check_method cannot integrate over {sum(rows)} normals in a step.")
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    indices = np.indices((count,) * sum(rows)).reshape(sum(rows), -1)
    normals = np.split(nodes[indices], np.cumsum(rows)[:-1])
    fields = np.repeat(start[:, None], indices.shape[1], axis=1)
    model = Model(resolve(problem)[0], method, Stepping(steps=1))
    ends = model.step([fields], normals, [], 0.0)[0]
    return ends, np.prod(weights[indices] / weights.sum(), axis=0)
