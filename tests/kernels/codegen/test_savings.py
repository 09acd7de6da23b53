"""Each rewriting of a graph saves what it should, and leaves the values as they were."""

from collections import Counter

import numpy as np
import pytest

from pyxspde.kernels.arrays import ArraySpec, mode_filter
from pyxspde.kernels.codegen.routines import trace_program
from pyxspde.kernels.graph import live_nodes

SITES = 9
LINE = ArraySpec((1,), (SITES,))
DECAY = np.exp(-np.arange(SITES) / 5)[:, None]
INDEX = np.arange(SITES)[:, None]


def operations(problem):
    """Count the operations of one step."""
    step = trace_program(problem.program, 3).tracks[0].step
    return Counter(node.op for node in live_nodes(step.values))


def smooth(a, basis="NN"):
    return mode_filter(a, (basis,), DECAY, True)


def pinned(a, site, value=0.0):
    return smooth(np.where(site == INDEX, value, a), "DN")


def zero_at(site, a):
    return np.where(site == INDEX, 0.0, a)


@pytest.mark.parametrize(
    "step, filters",
    [
        (lambda a, w: smooth(smooth(a)), 1),
        (lambda a, w: smooth(smooth(a), "DD"), 2),
        (lambda a, w: smooth(np.sin(smooth(a)) + w), 1),
        (lambda a, w: smooth(smooth(a) + a), 2),
        (lambda a, w: smooth(zero_at(0, pinned(a, 0, 2.5)), "DN"), 1),
        (lambda a, w: smooth(zero_at(SITES - 1, pinned(a, 1, 2.5)), "DN"), 2),
    ],
)
def test_filters_merge_only_where_they_may(case, step, filters):
    problem = case(lambda a, w, u, t: [step(a[0], w[0])], state=[LINE], normals=(LINE,))
    problem.check([8])
    assert operations(problem)["mode_filter"] == filters


def test_a_filter_is_carried_for_one_component_and_not_for_others(case):
    def step(a, w, u, t):
        x, y, z, v = a[0]
        return [np.stack([smooth(smooth(x) * y), smooth(y + w[0][0]), smooth(v), smooth(z)])]

    problem = case(step, state=[ArraySpec((4,), (SITES,))], normals=(LINE,), strides=(1, 2))
    problem.check([8])
    assert operations(problem)["mode_filter"] == 4


def test_a_midpoint_iteration_is_one_fused_operation_for_each_part(case):
    def step(a, w, u, t):
        middle = a[0]
        for _ in range(4):
            middle = a[0] + 1j * (w[0] * 3.0) * middle * 0.1 / 2
        return [2 * middle - a[0]]

    problem = case(step, state=[ArraySpec((1,), (), True)], normals=(ArraySpec((1,), ()),))
    problem.check([40])
    counts = operations(problem)
    assert (counts["multiply"], counts["fma"], counts["divide"], counts["add"]) == (1, 10, 0, 0)


@pytest.mark.parametrize("sites, paths", [((), 1), ((), 24), ((11,), 1), ((3,), 8)])
def test_dense_couplings_run_as_loops(case, sites, paths):
    rng = np.random.default_rng(2)
    coupling = (rng.normal(size=(16, 16)) + 1j * rng.integers(-1, 2, (16, 16))) / 9
    coupling[rng.random(coupling.shape) < 0.1] = 0

    def step(a, w, u, t):
        middle = np.tensordot(coupling, a[0], 1) + np.cos(t)
        return [np.tensordot(coupling, middle * w[0], 1), middle.real]

    state = [ArraySpec((16,), sites, True), ArraySpec((16,), sites)]
    problem = case(step, state=state, normals=(ArraySpec((1,), sites),), steps=2)
    problem.check([paths])
    counts = operations(problem)
    assert counts["matrix"] == 2
    assert counts.total() < 16 * 16


def test_only_a_sine_without_a_partner_or_an_edge_takes_the_lone_form(case):
    def step(a, w, u, t):
        x = a[0]
        return [
            np.sin(x) + np.cos(2 * x) + np.exp(3j * x).real * np.sin(3 * x) + (np.sin(x * x) > 0)
        ]

    problem = case(step, state=[ArraySpec((1,), ())], steps=2)
    problem.check([40])
    counts = operations(problem)
    assert [counts[op] for op in ("lone_sin", "lone_cos", "sin", "cos")] == [1, 1, 2, 1]
