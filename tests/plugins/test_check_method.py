import attrs
import numpy as np
import pytest

import pyxspde as xs
from pyxspde.engine.methods.registry import find_method
from pyxspde.testing import check_method


@pytest.mark.parametrize(
    ("name", "claim", "message"),
    [
        ("RK2", {"calculus": "ito"}, "calculus='ito', but its calculus is 'stratonovich'"),
        ("Euler", {"calculus": "backward-ito"}, "its calculus is 'ito'"),
        ("RK2", {"order": 3}, r"order=3, but (1\.9|2\.0)"),
        ("RK2", {"order": 1}, r"order=1, but (1\.9|2\.0)"),
        ("RK4", {"weak_order": 2}, r"weak_order=2, but (0\.9|1\.0)"),
        ("RKWP21", {"weak_order": 3}, r"weak_order=3, but (1\.9|2\.0)"),
    ],
)
def test_a_wrong_declaration_fails(name, claim, message):
    with pytest.raises(AssertionError, match=message):
        check_method(attrs.evolve(find_method(name), **claim))


def frozen_time(a, w, p):
    return a + p.dtr * p.deriv(a + p.dtr / 2 * p.deriv(a, w, p), w, p)


def half_propagator(a, w, p):
    return p.prop(a + p.dtr * p.deriv(a, w, p))


def between_calculi(a, w, p):
    return a + p.dtr * p.deriv(a + p.dtr / 4 * p.deriv(a, w, p), w, p)


def first_cell_only(a, w, p):
    moved = a + p.dtr * p.deriv(a, w, p)
    return moved if hasattr(a, "shape") else [moved[0], a[1]]


@pytest.mark.parametrize(
    ("step", "claim", "message"),
    [
        (frozen_time, {"order": 2}, "order=2, but"),
        (frozen_time, {"order": 2}, "starting time alone"),
        (lambda a, w, p: p.dtr * p.deriv(a, w, p), {"order": 1}, "not their change"),
        (lambda a, w, p: a + p.dt * p.deriv(a, w, p), {}, "The step is p.dtr"),
        (half_propagator, {"order": 1}, "With 'linear'"),
        (between_calculi, {"calculus": "ito"}, "fraction 0.25"),
        (first_cell_only, {}, "Two field cells"),
        (lambda a, w, p: a + 2 * p.dtr * p.deriv(a, w, p), {}, "does not converge"),
        (lambda a, w, p: a * np.nan, {"order": 1}, "order=1, but nan"),
    ],
)
def test_a_faulty_step_fails(step, claim, message):
    with pytest.raises(AssertionError, match=message):
        check_method(xs.Method(name="Faulty", step=step, **claim))


def test_a_bare_step_is_measured():
    report = check_method(lambda a, w, p: a + p.dtr * p.deriv(a, w, p))
    assert report.calculus == "ito"
    assert (report.order, report.weak_order) == pytest.approx((1, 1), abs=0.1)


DECAY = xs.Problem(ranges=1, points=3, initial=lambda v, p: 1, deriv=lambda a, w, p: -a)


@pytest.mark.parametrize("backend", ["numpy", "compiled"])
def test_a_step_of_the_output_interval_warns_where_that_is_wrong(backend):
    problem = DECAY.replace(method=lambda a, w, p: a + p.dt * p.deriv(a, w, p))
    with pytest.warns(xs.PyxspdeWarning, match="reads p.dt"):
        xs.simulate(problem, backend=backend)
    result = xs.simulate(problem.replace(checks=False), backend=backend)
    assert result.outputs[0].mean.tolist() == [[1, 0.5, 0.25]]


def test_undeclared_extra_normals_are_named():
    with pytest.raises(xs.InputError, match="extra_normals="):
        xs.simulate(DECAY.replace(method=lambda a, w, p: a + p.extra[0]))
