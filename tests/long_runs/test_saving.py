"""A file that cannot be written or deleted costs no result. Windows' refusals are imitated."""

import contextlib
import errno
import io
import os
import shutil
import signal
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np
import pytest

import pyxspde as xs
from pyxspde.cli import main
from pyxspde.engine.averaging import raw_paths
from pyxspde.engine.checkpoint import file as checkpoint_file
from pyxspde.engine.checkpoint.lock import FileLock
from pyxspde.engine.parallel import workers
from pyxspde.engine.parallel.dispatcher import Dispatcher
from pyxspde.results import atomic, hdf5, storage

SPEC = """
import pyxspde as xs
decay = xs.Problem(name="Decay", ensembles=[16, 2], points=5, deriv=lambda a, w, p: w - a)
"""


def decay(**changes):
    return xs.Problem(ensembles=[16, 2], points=5, deriv=lambda a, w, p: w - a).replace(**changes)


def run(problem, **options):
    return xs.simulate(problem, **{"file": "run.h5", "backend": "numpy", "workers": 1} | options)


def command(ending, *options):
    Path("spec.py").write_text(SPEC + ending)
    return main(["run", "spec.py", "--backend", "numpy", *options])


@pytest.fixture(autouse=True)
def folders(tmp_path, monkeypatch):
    for name in ("work", "home", "temporary"):
        (tmp_path / name).mkdir()
    monkeypatch.chdir(tmp_path / "work")
    monkeypatch.setattr(Path, "home", lambda: tmp_path / "home")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    monkeypatch.setattr(atomic, "_SECONDS_BETWEEN_TRIES", (0, 0))


@pytest.fixture
def held_open(monkeypatch):
    """Keep a file open, which on Windows stops it from being renamed or replaced."""
    held, replace = set(), os.replace

    def replace_unless_held(source, target):
        if held & {Path(source).name, Path(target).name}:
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(source, target)

    if os.name != "nt":
        monkeypatch.setattr(os, "replace", replace_unless_held)

    @contextlib.contextmanager
    def hold(name):
        with open(name, "rb"):
            held.add(name)
            yield
            held.remove(name)

    return hold


@pytest.fixture
def stop_midway(monkeypatch):
    """Interrupt the next run once, after some of its sub-ensembles."""
    merge, armed = Dispatcher._merge, []

    def merge_then_signal(dispatcher):
        merge(dispatcher)
        if armed and dispatcher.collector.sub_ensembles and dispatcher.tasks_left:
            signal.raise_signal(armed.pop())

    monkeypatch.setattr(workers.Workers, "bundle_seconds", 0)
    monkeypatch.setattr(Dispatcher, "_merge", merge_then_signal)
    return lambda: armed.append(signal.SIGINT)


def test_a_file_that_is_open_elsewhere_does_not_cost_the_run(held_open):
    run(decay())
    with held_open("run.h5"):
        for name in ("run.rescued.h5", "run.rescued1.h5"):
            with pytest.raises(xs.RunError, match=f"open in another program.*{name}") as error:
                run(decay(ensembles=[16, 4]))
            assert xs.load(name).paths == error.value.result.paths == 64
    assert xs.load("run.h5").paths == 32
    assert run(decay(ensembles=[16, 6]), file="run.rescued.h5", resume=True).paths == 96


def test_a_brief_reader_is_waited_for(held_open, monkeypatch):
    run(decay())
    with contextlib.ExitStack() as reader:
        reader.enter_context(held_open("run.h5"))
        monkeypatch.setattr(atomic.time, "sleep", lambda _: reader.close())
        run(decay(ensembles=[16, 4]))
    assert (os.listdir(), xs.load("run.h5").paths) == (["run.h5"], 64)


def test_checkpoints_go_beside_an_open_file_and_resume(held_open, stop_midway, monkeypatch):
    monkeypatch.setattr(checkpoint_file, "_LEAST_SECONDS_BETWEEN", -1)
    problem = decay(ensembles=[20_000, 4], rawdata=True)
    run(decay())
    stop_midway()
    with (
        held_open("run.h5"),
        pytest.warns(xs.PyxspdeWarning, match="Checkpoints go to .*run.rescued.h5"),
        pytest.raises(KeyboardInterrupt, match=r"run\.rescued\.h5 holds them.*move it to"),
    ):
        run(problem)
    os.replace("run.rescued.h5", "run.h5")
    assert xs.load("run.h5").paths
    resumed = run(problem, resume=True)
    np.testing.assert_array_equal(resumed.stages[0].raw, run(problem, file=None).stages[0].raw)
    assert os.listdir() == ["run.h5"]


def test_rescued_checkpoints_go_once_the_file_is_free(held_open, monkeypatch):
    run(decay())
    monkeypatch.setattr(checkpoint_file, "_LEAST_SECONDS_BETWEEN", -1)
    with contextlib.ExitStack() as reader:
        reader.enter_context(held_open("run.h5"))
        merge = Dispatcher._merge
        monkeypatch.setattr(Dispatcher, "_merge", lambda self: (reader.close(), merge(self)))
        with pytest.warns(xs.PyxspdeWarning, match="Checkpoints go to"):
            run(decay(ensembles=[16, 4]))
    assert (os.listdir(), xs.load("run.h5").paths) == (["run.h5"], 64)


def test_an_open_unfinished_run_is_not_written_over(held_open, stop_midway):
    stop_midway()
    with pytest.raises(KeyboardInterrupt):
        run(decay(ensembles=[20_000, 4]))
    with held_open("run.h5"), pytest.raises(xs.InputError, match="could not be moved aside"):
        run(decay())
    assert xs.load("run.h5").partial


@pytest.mark.parametrize("full", [["work"], ["work", "home"]])
def test_a_full_disk_sends_the_result_to_another(full, tmp_path, monkeypatch, capsys):
    write = atomic.DeferringFile.write

    def write_unless_full(file, data):
        if Path(file.name).parent.name in full:
            file._error = OSError(errno.ENOSPC, "No space left on device")
        return write(file, data)

    monkeypatch.setattr(atomic.DeferringFile, "write", write_unless_full)
    json = tmp_path / "out.jsonl"
    assert command("problem = decay", "-o", "run.h5", "--json", str(json)) == 1
    (rescued,) = tmp_path.glob("*/*.h5")
    out, err = capsys.readouterr()
    assert rescued.parent.name == ("temporary" if "home" in full else "home")
    assert "Total error" in out
    assert f"The result is in {rescued}" in err
    assert "Wrote run.h5" not in err
    assert (xs.load(rescued).paths, json.read_text().count("\n")) == (32, 1)


def test_a_scan_goes_on_past_a_file_that_cannot_be_written(held_open):
    Path("run.h5").touch()
    scan = "def main():\n    for seed in range(2):\n        xs.simulate(decay.replace(seed=seed))"
    with held_open("run.h5"):
        assert command(scan, "-o", "run.h5") == 1
    assert [xs.load(f"run.{n}.h5").stages[0].parameters["seed"] for n in ("rescued", 2)] == [0, 1]


@pytest.mark.parametrize("options", [(), ("-o", "run.h5")])
def test_a_program_does_not_go_on_to_read_an_older_file(options, held_open, capsys):
    run(decay(ensembles=3), file="own.h5")
    program = "def main():\n    xs.simulate(decay, file='own.h5')\n    print('went on')"
    with held_open("own.h5"):
        assert command(program, *options) == 1
    out = capsys.readouterr().out
    assert ("Total error" in out, "went on" in out) == (True, False)
    assert xs.load("run.h5" if options else "own.rescued.h5").paths == 32


def test_open_json_costs_neither_the_summary_nor_the_result(held_open, capsys):
    Path("out.jsonl").touch()
    with held_open("out.jsonl"):
        assert command("problem = decay", "--json", "out.jsonl") == 1
    out, err = capsys.readouterr()
    assert ("Total error" in out, "out.rescued.h5" in err) == (True, True)
    assert xs.load("out.rescued.h5").paths == 32


@pytest.mark.parametrize("copy_bytes", [1 << 24, 400])
def test_a_later_run_leaves_a_result_s_raw_paths_alone(copy_bytes, monkeypatch):
    monkeypatch.setattr(raw_paths, "_MAPS_HOLD_FILES", True)
    monkeypatch.setattr(raw_paths, "_COPY_BYTES", copy_bytes)
    first = run(decay(rawdata=True))
    assert not os.path.exists("run.h5.raw")
    assert "run.h5.raw" not in str(getattr(first.stages[0].raw[0][0], "filename", ""))
    run(decay(rawdata=True, seed=5))
    in_memory = run(decay(rawdata=True), file=None)
    np.testing.assert_array_equal(first.stages[0].raw, in_memory.stages[0].raw)
    del first
    assert os.listdir() == ["run.h5"]


def test_raw_paths_that_cannot_be_deleted_are_not_written_into(monkeypatch):
    monkeypatch.setattr(shutil, "rmtree", lambda *_, **__: None)
    first = run(decay(rawdata=True))
    before = np.array(first.stages[0].raw)
    with pytest.raises(xs.InputError, match="cannot be deleted"):
        run(decay(rawdata=True, seed=5))
    np.testing.assert_array_equal(first.stages[0].raw, before)


def test_adding_samples_does_not_take_up_another_run_s_raw_paths(held_open):
    run(decay(rawdata=True))
    with held_open("run.h5"), pytest.raises(xs.RunError):
        run(decay(rawdata=True, seed=5))
    more = decay(rawdata=True, ensembles=[16, 3])
    resumed, direct = run(more, resume=True), run(more, file=None)
    np.testing.assert_allclose(resumed.stages[0].raw, direct.stages[0].raw, atol=1e-14)


def test_the_lock_leaves_no_file_where_open_files_cannot_be_deleted(monkeypatch):
    lock, unlink = FileLock(Path("lock")), Path.unlink

    def unlink_if_closed(path):
        if not lock._file.closed:
            raise PermissionError
        unlink(path)

    monkeypatch.setattr(Path, "unlink", unlink_if_closed)
    lock.release()
    assert os.listdir() == []


def test_a_name_that_windows_forbids_is_refused_before_the_run(monkeypatch):
    monkeypatch.setattr(atomic, "_FORBIDDEN_CHARACTERS", ":")
    with pytest.raises(xs.InputError, match="Cannot write"):
        run(decay(deriv=lambda a, w, p: 1 / 0), file="run 12:30.h5")


def test_a_checkpoint_holds_thousands_of_arrays_of_one_shape():
    """Each unfinished task has some for each observable."""
    arrays = list(np.arange(4200.0 * 17).reshape(4200, 17))
    storage.save(run(decay(), file=None), "run.h5", {"arrays": arrays})
    np.testing.assert_array_equal(storage.load_checkpoint("run.h5")["arrays"], arrays)
    with h5py.File("run.h5") as file:
        assert len(file["checkpoint/array4199"].dims[0]) == 1


@pytest.mark.parametrize(("number", "status"), [(errno.ENOSPC, 1), (errno.EINVAL, 0)])
def test_a_full_log_or_a_pipe_that_windows_closed_costs_no_file(number, status, monkeypatch):
    class Log(io.StringIO):
        def write(self, text):
            raise OSError(number, os.strerror(number))

    monkeypatch.setattr(sys, "stdout", Log())
    assert command("problem = decay", "-o", "run.h5", "--plot", "run.svg") == status
    assert {"run.h5", "run.svg"} <= set(os.listdir())


def test_a_refusal_by_hdf5_leaves_the_result_in_the_error(monkeypatch):
    def refuse(*_):
        raise RuntimeError("Unspecified error")

    monkeypatch.setattr(hdf5, "write_tree", refuse)
    with pytest.raises(xs.RunError, match="`result` holds it") as error:
        run(decay())
    assert (error.value.result.paths, os.listdir()) == (32, [])
