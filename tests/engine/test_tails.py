"""Heavy tails, degenerate weights and rare events are named, and nothing else is."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import genpareto

import pyxspde as xs
from pyxspde.engine.averaging.collectors import MomentCollector
from pyxspde.engine.integration import stage_run
from pyxspde.engine.integration.monitors.extreme_values import ExtremeValues
from pyxspde.engine.integration.task_run import TaskRun
from pyxspde.engine.preparation.ensemble import Ensemble, Recipe
from pyxspde.engine.runner import Runner
from pyxspde.engine.tails import TailSample, merge_tails, pareto_shape
from pyxspde.options import RunOptions
from pyxspde.problem.resolve import Resolution

pytestmark = pytest.mark.filterwarnings("error::pyxspde.PyxspdeWarning")

WIENER = xs.Problem(ranges=1, points=5, ensembles=[1000, 10], seed=1, deriv=lambda x, w, p: w)
LOGNORMAL = WIENER.replace(observe=lambda x, p: np.exp(4 * x), olabels="S")


def sample_of(values):
    return TailSample.of(values[np.newaxis], lines=np.zeros(1, int), times=np.ones(1))


def without_the_monitor(monkeypatch):
    others = tuple(monitor for monitor in stage_run.MONITORS if monitor is not ExtremeValues)
    monkeypatch.setattr(stage_run, "MONITORS", others)


def notes_of(problem, **options):
    with warnings.catch_warnings(action="ignore"):
        notes = xs.simulate(problem, **options).notes
    return [note for note in notes if "sampling error" in note]


@pytest.mark.parametrize("shape", [-0.3, 0, 0.5, 1, 2])
def test_the_fit_finds_the_shape_of_a_pareto_law(shape):
    excesses = np.sort(genpareto.rvs(shape, scale=1e-7, size=4000, random_state=1))
    assert pareto_shape(excesses) == pytest.approx(shape, abs=4 * (1 + shape) / np.sqrt(4000))


@given(st.integers(2, 3000), st.floats(0, 1))
def test_merging_is_examining_together(paths, split):
    values = np.random.default_rng(paths).standard_cauchy(paths)
    first, second = np.split(values, [1 + int(split * (paths - 2))])
    merged, whole = sample_of(first).merged(sample_of(second)), sample_of(values)
    np.testing.assert_array_equal(merged.extremes, whole.extremes)
    np.testing.assert_allclose(merged.moments.squares, paths * values.var())


@pytest.mark.parametrize(
    ("function", "is_heavy"),
    [
        (lambda z: z, False),
        (lambda z: z**6, False),
        (lambda z: np.exp(z), False),
        (lambda z: 1.0 * (z > 3.5), False),
        (lambda z: np.tanh(5 * (z - 2)), False),
        (lambda z: 1 + 1e-15 / z, False),
        (lambda z: 1 / z, True),
        (lambda z: 5 - 1e-3 * np.exp(3.5 * z), True),
    ],
)
def test_verdicts_over_seeds(function, is_heavy):
    normals = np.random.default_rng(0).standard_normal((40, 10_000))
    found = sum(sample_of(function(z)).heavy_tail() is not None for z in normals)
    assert found >= 36 if is_heavy else found == 0


def test_heavy_tails_are_named(backend):
    with pytest.warns(xs.PyxspdeWarning, match="output 'S', which has heavy tails") as caught:
        result = xs.simulate(LOGNORMAL, backend=backend)
    assert str(caught[0].message) in result.notes
    assert caught[0].filename == __file__


def test_a_tail_that_passes_is_found_at_its_time_line_and_stage():
    later = WIENER.replace(
        origins=1, observe=lambda x, p: [x, np.exp(3 * x * np.exp(-100 * (p.t - 1.5) ** 2))]
    )
    (note,) = notes_of([WIENER, later], backend="numpy")
    assert "line 1 of" in note and "stage 1" in note and "t = 1.5," in note


@pytest.mark.parametrize("seed", range(3))
def test_a_smoothed_step_that_few_paths_reach_is_not_heavy(seed):
    problem = WIENER.replace(ensembles=200, seed=seed, observe=lambda x, p: np.tanh(5 * (x - 2)))
    assert not notes_of(problem, backend="numpy")


def test_degenerate_weights_are_named():
    def weighted(strength):
        return WIENER.replace(
            fields=[1, 1],
            noises=1,
            ensembles=[200, 10],
            thresholdw=1e-300,
            deriv=[lambda x, o, w, p: w, lambda x, o, w, p: strength * w],
            expect=lambda x, o, p: x,
        )

    (note,) = notes_of(weighted(8), backend="numpy")
    assert "the weights leave" in note
    assert not notes_of(weighted(0.5), backend="numpy")


def test_no_number_changes_and_workers_do_not_matter(backend, monkeypatch):
    problem = LOGNORMAL.replace(ensembles=[3000, 20], steps=4)
    with warnings.catch_warnings(action="ignore"):
        one, two = (xs.simulate(problem, backend=backend, workers=n) for n in (1, 2))
    without_the_monitor(monkeypatch)
    plain = xs.simulate(problem, backend=backend, workers=1)  # Another process has the monitor.
    assert one.notes == two.notes != plain.notes
    np.testing.assert_array_equal(one.outputs[0].mean, plain.outputs[0].mean)
    np.testing.assert_array_equal(one.outputs[0].sampling_error, plain.outputs[0].sampling_error)


def test_a_callback_with_state_is_called_no_more_often(backend, monkeypatch):
    def count_calls():
        calls = []

        def observe(x, p):
            calls.append(p.t)
            return 1.0 * (x > 9)

        xs.simulate(WIENER.replace(observe=observe), backend=backend)
        return len(calls)

    watched = count_calls()
    without_the_monitor(monkeypatch)
    assert watched == count_calls()


def test_a_task_saved_at_every_stop_gives_the_same_tails():
    ensemble = Ensemble(Recipe(problems=[WIENER, WIENER], backend="numpy"))
    task = ensemble.partition.tasks(range(10))[0]
    whole, paused = TaskRun(ensemble, task), TaskRun(ensemble, task)
    whole.go_on(np.inf, 1)
    while not paused.go_on(0, 1):
        paused = TaskRun(ensemble, task, paused.snapshot())
    collector, restored = MomentCollector(ensemble), MomentCollector(ensemble)
    collector.add(task, paused.finished(collector.reduces))
    restored.restore(collector.as_data())
    for expected, (found,) in zip(whole.finished(True).tails, restored.tails(), strict=True):
        np.testing.assert_array_equal(found.extremes, expected.extremes)


def test_a_resumed_run_warns_as_the_first_did(tmp_path):
    first = notes_of(LOGNORMAL, file=tmp_path / "run.h5")
    assert first and notes_of(LOGNORMAL, file=tmp_path / "run.h5", resume=True) == first


def test_samples_carry_tails_that_merge():
    problem = WIENER.replace(observe=[lambda x, p: 1 / x, lambda x, p: 1.0 * (x > 2.5)])
    with Runner(RunOptions(backend="numpy")) as runner:
        ensemble = runner.prepare(problem, fine=Resolution(steps=(1,)), paths=256)
        samples = [runner.sample(ensemble, first, 8) for first in (0, 8)]
    ratio, event = merge_tails(*(sample.tails[0] for sample in samples))
    assert ratio.paths == 4096 and ratio.heavy_tail() and not event.heavy_tail()
    counts = 256 * sum(sample.means[0][0][1].sum(axis=0) for sample in samples)
    np.testing.assert_allclose(np.count_nonzero(event.extremes, axis=1), counts[0, 1:])


@pytest.mark.parametrize(
    "changes",
    [
        {"observe": lambda x, p: 1.0 * (x > 6)},
        {"observe": lambda x, p: 1.0 * (abs(x) < 6), "ensembles": 10_000},
        {"observe": lambda x, p: [x, np.maximum(x - 6, 0)]},
        {"unoises": 1, "noises": 0, "deriv": lambda x, u, p: 1.0 * (u < 1e-9)},
    ],
)
def test_an_event_that_no_path_met_gets_a_note(changes, backend):
    notes = xs.simulate(WIENER.replace(**changes), backend=backend).notes
    assert sum("3/10000 = 0.0003" in note for note in notes) == 1


def test_deterministic_and_conserved_observables_get_none(backend):
    problem = WIENER.replace(
        fields=3,
        noises=1,
        deriv=lambda a, w, p: [np.sign(w[0]), -np.sign(w[0]), 1 - a[2]],
        observe=[
            lambda a, p: a[0] + a[1],
            lambda a, p: a[0] ** 2 - a[1] ** 2,
            lambda a, p: [a[2], 1.0 * (a[2] > 0.3), p.t + 0 * a[0]],
            lambda a, p: 1.0 * (a[0] > 0.6),
        ],
    )
    assert not notes_of(problem, backend=backend)
