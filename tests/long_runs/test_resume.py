"""Stopping a run, and going on with it."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from comparison import assert_same_bits

import pyxspde as xs
from pyxspde.cli import main
from pyxspde.engine.checkpoint import file as checkpoint_file
from pyxspde.engine.integration import stage_run
from pyxspde.engine.parallel import workers
from pyxspde.engine.parallel.dispatcher import Dispatcher
from pyxspde.engine.runner import Runner
from pyxspde.options import RunOptions
from pyxspde.results import storage


def kubo(**changes):
    return xs.Problem(
        ranges=2,
        points=6,
        steps=3,
        ensembles=[6000, 8],
        params={"omega": 0.5},
        initial=lambda w, p: 1,
        deriv=lambda a, w, p: 1j * (p.omega + w) * a,
    ).replace(**changes)


def lattice(**changes):
    return xs.Problem(
        dimensions=3,
        ranges=[1, 6, 5],
        points=[4, 12, 10],
        steps=6,
        method="MP",
        initial=lambda v, p: np.exp(-(p.x**2) - p.y**2),
        linear=lambda p: 0.5j * (p.Dx**2 + p.Dy**2),
        deriv=lambda a, w, p: 1j * abs(a) ** 2 * a + 0.1 * w,
    ).replace(**changes)


PROBLEMS = {
    "sub-ensembles": lambda: kubo(rawdata=True),
    "one sub-ensemble": lambda: kubo(ensembles=40000, output=lambda o, p: abs(o[0])),
    "sobol": lambda: kubo(ensembles=[1024, 20], sampling="sobol"),
    "one trajectory": lambda: lattice(rawdata=True),
    "sequence": lambda: [lattice(ensembles=[3, 4], transforms=[1, 0, 0]), lattice(rawdata=True)],
    "weights": lambda: kubo(
        fields=[1, 1], noises=1, ensembles=[50, 3], thresholdw=0.5, initial=None,
        deriv=[lambda x, g, w, p: w] * 2, expect=lambda x, g, p: x,
    ),
}  # fmt: skip


@pytest.fixture
def stop_after(monkeypatch):
    """Make every submission a single short call, and send a signal after some of them."""
    # A coarse clock, as on Windows, need not pass a deadline of zero.
    monkeypatch.setattr(workers.Workers, "seconds", -1.0)
    monkeypatch.setattr(stage_run, "_CALL_SECONDS", 0.0)
    monkeypatch.setattr(stage_run, "_FIRST_CALL_WORK", 1)
    monkeypatch.setattr(stage_run, "_RECORDING_CALL_WORK", 1)
    merge, left = Dispatcher._merge, [np.inf]

    def merge_then_signal(dispatcher):
        merge(dispatcher)
        left[0] -= 1
        if left[0] == 0:
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(Dispatcher, "_merge", merge_then_signal)
    return lambda submissions: left.__setitem__(0, submissions)


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_run_stopped_again_and_again_ends_with_the_same_bits(backend, name, tmp_path, stop_after):
    unbroken = xs.simulate(PROBLEMS[name](), backend=backend, workers=1)
    file, stops = tmp_path / "run.h5", 0
    for submissions in (2, 9, 14, np.inf):
        stop_after(submissions)
        try:
            resumed = xs.simulate(
                PROBLEMS[name](), backend=backend, workers=1, file=file, resume=True
            )
        except KeyboardInterrupt as stop:
            assert "--resume" in str(stop)
            assert xs.load(file).partial
            stops += 1
    assert stops
    assert_same_bits(resumed, unbroken)
    assert_same_bits(xs.load(file), unbroken)
    assert [path.name for path in tmp_path.iterdir()] == ["run.h5"]


def test_a_partial_result_is_that_of_a_smaller_run(tmp_path, stop_after):
    stop_after(100)
    with pytest.raises(KeyboardInterrupt):
        xs.simulate(kubo(), backend="numpy", workers=1, file=tmp_path / "run.h5")
    partial = xs.load(tmp_path / "run.h5")
    assert 1 < partial.sub_ensembles < 8
    smaller = xs.simulate(kubo(ensembles=[6000, partial.sub_ensembles]), backend="numpy")
    assert partial.paths == smaller.paths
    np.testing.assert_allclose(partial.outputs[0].sampling_error, smaller.outputs[0].sampling_error)


def test_a_partial_trajectory_shows_the_times_reached(backend, stop_after):
    whole = xs.simulate(lattice(), backend=backend).outputs[0].mean
    stop_after(8)
    with pytest.raises(KeyboardInterrupt, match="Nothing was saved") as stop:
        xs.simulate(lattice(), backend=backend)
    mean = stop.value.result.outputs[0].mean
    np.testing.assert_array_equal(mean[:, :2], whole[:, :2])
    assert np.isnan(mean[:, 2:]).all()


@pytest.mark.parametrize("first", [1, 3])
def test_larger_ensembles_add_samples(backend, first, tmp_path):
    options = {"backend": backend, "file": tmp_path / "run.h5", "resume": True}
    xs.simulate(kubo(ensembles=[50, first], rawdata=True), **options)
    extended = xs.simulate(kubo(ensembles=[50, 5, 2], rawdata=True), **options)
    direct = xs.simulate(kubo(ensembles=[50, 10], rawdata=True), backend=backend)
    assert extended.paths == 500
    np.testing.assert_allclose(extended.outputs[0].sampling_error, direct.outputs[0].sampling_error)
    np.testing.assert_allclose(extended.stages[0].raw, direct.stages[0].raw, atol=1e-14)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": 1}, "seed was 0 and is now 1"),
        ({"points": 7}, r"points was \(6,\) and is now \(7,\)"),
        ({"method": "RK4"}, "method was MP and is now RK4"),
        ({"params": {"omega": 1}}, "the equation changed; the constant omega changed"),
        ({"deriv": lambda a, w, p: 1j * (p.omega + w * (p.t < 1.9)) * a}, "the equation changed"),
        ({"deriv": lambda a, w, p: a if p.t else w}, "the equation changed"),
        ({"initial": lambda w, p: 2}, "the initial field changed"),
        ({"observe": lambda a, p: a.imag}, "observable 0 changed"),
        ({"ensembles": [10, 3]}, r"ensembles\[0\] was 20"),
        ({"ensembles": [20, 2]}, "holds 3 sub-ensembles"),
    ],
)
def test_another_run_is_refused_with_what_differs(changes, message, tmp_path):
    file = tmp_path / "run.h5"
    xs.simulate(kubo(ensembles=[20, 3]), file=file)
    before = file.read_bytes()
    with pytest.raises(xs.InputError, match=message):
        xs.simulate(kubo(ensembles=[20, 3]).replace(**changes), file=file, resume=True)
    assert file.read_bytes() == before


def test_forgetting_resume_keeps_the_unfinished_run(tmp_path, stop_after):
    stop_after(20)
    with pytest.raises(KeyboardInterrupt):
        xs.simulate(kubo(), backend="numpy", file=tmp_path / "run.h5")
    with pytest.warns(xs.PyxspdeWarning, match="unfinished"):
        xs.simulate(kubo(ensembles=2), file=tmp_path / "run.h5")
    assert xs.load(tmp_path / "run.unfinished.h5").partial


def test_two_runs_cannot_write_one_file(tmp_path):
    with (
        Runner(RunOptions(file=tmp_path / "run.h5")),
        pytest.raises(xs.InputError, match="Another run"),
    ):
        xs.simulate(kubo(), file=tmp_path / "run.h5")


def test_an_unwritable_path_is_found_before_the_run(tmp_path):
    with pytest.raises(xs.InputError, match="does not exist"):
        xs.simulate(kubo(deriv=lambda a, w, p: 1 / 0), file=tmp_path / "missing" / "run.h5")


def test_a_full_disk_loses_neither_the_old_file_nor_the_result(tmp_path, monkeypatch):
    file = tmp_path / "run.h5"
    xs.simulate(kubo(ensembles=2), file=file)
    before = file.read_bytes()

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    monkeypatch.setattr(checkpoint_file, "_LEAST_SECONDS_BETWEEN", 0.0)
    with (
        pytest.warns(xs.PyxspdeWarning, match="No checkpoint"),
        pytest.raises(xs.RunError, match="No space left") as error,
    ):
        xs.simulate(kubo(), file=file)
    assert error.value.result.paths == 48000
    assert file.read_bytes() == before


SPEC = """
import numpy as np
import pyxspde as xs

first = xs.Problem(points=5, steps=50, ensembles=[500, 30], deriv=lambda a, w, p: np.sin(a) + w)
problem = [first, first.replace(method="RK4")]
"""
KILLED_AFTER_A_CHECKPOINT = """
import os, signal, sys
import pyxspde as xs
from pyxspde.cli import main
from pyxspde.engine.checkpoint.file import CheckpointFile
from pyxspde.engine.parallel.workers import Workers

def save_then_die(checkpoint, partial, save=CheckpointFile.save_progress):
    if xs.load(save(checkpoint, partial)).paths:
        os.kill(os.getpid(), signal.SIGKILL)

CheckpointFile.is_due, CheckpointFile.save_progress = True, save_then_die
Workers.seconds = -1.0
main(sys.argv[1:])
"""


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_sigkill_costs_no_bits(tmp_path):
    spec, file, whole = (str(tmp_path / name) for name in ("spec.py", "run.h5", "whole.h5"))
    (tmp_path / "spec.py").write_text(SPEC)
    command = ["run", spec, "-o", file, "--resume"]
    killed = subprocess.run(
        [sys.executable, "-c", KILLED_AFTER_A_CHECKPOINT, *command, "--workers=1"]
    )
    assert killed.returncode == -signal.SIGKILL
    assert xs.load(file).partial
    assert storage.load_checkpoint(file)
    assert main(command) == main(["run", spec, "-o", whole]) == 0
    assert_same_bits(xs.load(file), xs.load(whole))
