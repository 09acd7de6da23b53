"""Every registered method, against its declarations and against exact results."""

import re
from pathlib import Path

import numpy as np
import pytest

import pyxspde as xs
from pyxspde.engine.methods.registry import all_entries
from pyxspde.testing import check_method

METHODS = [entry.method for entry in all_entries() if entry.plugin == "built-in"]


def each(methods):
    return pytest.mark.parametrize("method", methods, ids=lambda method: method.name)


def final(problem, backend="numpy"):
    return xs.simulate(problem, backend=backend, workers=1).outputs[0].mean[:, -1]


@each(METHODS)
def test_declarations_hold_and_the_step_compiles(method):
    assert check_method(method).compiles


@each(METHODS)
def test_the_manual_states_the_declarations(method):
    page = (Path(__file__).parents[2] / "docs/guide/methods.md").read_text(encoding="utf-8")
    row = f"| {method.name} | {method.calculus or '-'} | {method.order} | {method.weak_order} |"
    assert re.search(f"^{re.escape(row)}", page, re.MULTILINE)


@each(METHODS)
def test_a_linear_term_is_exact(method):
    problem = xs.Problem(
        method=method, ranges=1, points=3, initial=lambda v, p: 3, linear=lambda p: -1
    )
    if method.projects:
        problem.project = lambda d, a, n, c, p: d if n == 1 else a[c]
    assert final(problem) == pytest.approx([3 * np.exp(-1)], rel=1e-13)


@each([method for method in METHODS if method.projects])
def test_order_on_a_constraint(method, backend):
    # A rotation at the rate 1 + t, with a radial push that the projection must remove.
    problem = xs.Problem(
        method=method,
        fields=2,
        ranges=1,
        points=2,
        checks=False,
        project=xs.Quadproj,
        qc=np.eye(2),
        initial=lambda v, p: [1, 0],
        deriv=lambda a, w, p: [2 * a[0] - (1 + p.t) * a[1], 2 * a[1] + (1 + p.t) * a[0]],
    )
    exact = [np.cos(1.5), np.sin(1.5)]
    coarse, fine = (
        np.linalg.norm(final(problem.replace(steps=steps), backend) - exact) for steps in (64, 128)
    )
    assert np.log2(coarse / fine) == pytest.approx(method.order, abs=0.1)


@pytest.mark.parametrize("name", ["Enproj", "MPnproj"])
def test_normal_projection_keeps_noisy_paths_on_the_surface(name, backend):
    problem = xs.Problem(
        method=name,
        fields=3,
        ranges=0.5,
        points=11,
        ensembles=[16, 2],
        iterations=6,
        project=xs.Catproj,
        initial=lambda v, p: [1, 0, 0],
        deriv=lambda a, w, p: 0.5 * w,
        observe=lambda a, p: abs(a[0] ** 2 + a[1] ** 2 - np.sinh(a[2]) ** 2 - 1),
    )
    assert final(problem, backend) < 1e-12


def test_the_adaptive_midpoint_passes_a_pole(backend):
    # tan t starts at zero, where inverting would divide by zero, and is infinite at π/2.
    problem = xs.Problem(method="MPadapt", ranges=3, points=101, deriv=lambda a, w, p: 1 + a * a)
    assert final(problem, backend) == pytest.approx([np.tan(3)], abs=2e-4)
