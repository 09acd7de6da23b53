"""A step rule or a monitor needs its own class and one entry in a list, and nothing else."""

import numpy as np
import pytest
from pyxspde_plugins.mp import midpoint

import pyxspde as xs
from pyxspde.engine.discretisation import rules
from pyxspde.engine.discretisation.rules.rule import StepRule
from pyxspde.engine.integration import stage_run
from pyxspde.engine.integration.monitors.monitor import Monitor


class RunningMaximum(StepRule):
    is_needed = staticmethod(lambda setup, stepping: True)

    def slots(self):
        return {"maximum": [self.setup.fields[0].spec]}

    def start(self, state, first):
        return {"maximum": state["fields"]}

    def after_step(self, state, step):
        return {"maximum": [np.maximum(state["maximum"][0], state["fields"][0])]}

    def context_values(self, state):
        return {"maximum": state["maximum"][0]} if "maximum" in state else {}


class Reset(Monitor):
    """Puts the field back to zero at every fourth fine step."""

    is_needed = staticmethod(lambda compiled: True)

    def next_stop(self, step):
        return -(-step // 4) * 4

    def visit(self, visit):
        visit.state = [0 * values for values in visit.state]


def test_a_rule_keeps_state_that_observables_read(backend, monkeypatch):
    monkeypatch.setattr(rules, "_RULES", (RunningMaximum, *rules._RULES))
    problem = xs.Problem(
        ranges=np.pi,
        points=5,
        steps=10,
        deriv=lambda a, w, p: np.cos(p.t),
        observe=lambda a, p: p.maximum,
    )
    mean = xs.simulate(problem, backend=backend).outputs[0].mean[0]
    np.testing.assert_allclose(mean, [0, 0.5**0.5, 1, 1, 1], atol=1e-8)


def test_a_monitor_stops_the_backend_and_changes_the_paths(backend, monkeypatch):
    monkeypatch.setattr(stage_run, "MONITORS", (Reset, *stage_run.MONITORS))
    problem = xs.Problem(ranges=9, points=4, steps=3, checks=False, deriv=lambda a, w, p: 1)
    mean = xs.simulate(problem, backend=backend).outputs[0].mean[0]
    np.testing.assert_allclose(mean, [0, 3, 2, 1])


def test_one_iteration_is_refused_in_a_step_that_wraps_another():
    wrapped = xs.Method(name="Own", step=lambda a, w, p: midpoint(a, w, p), calculus="stratonovich")
    problem = xs.Problem(
        method=wrapped, iterations=1, calculus="stratonovich", deriv=lambda a, w, p: a * w
    )
    with pytest.raises(xs.InputError, match="iterations=1"):
        xs.simulate(problem)
