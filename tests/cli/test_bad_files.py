"""Every command that reads a file answers a bad one with its name and exit status 2."""

import io
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import pyxspde as xs

SPEC = b"import pyxspde as xs\nproblem = xs.Problem(\n    points=3, deriv=lambda a, w, p: -a)"
SCRIPT = b"p.points = 3; p.deriv = @(a,w,p) -a; xspde(p)"
# The command line, the file that it reads, and the place from which a cut leaves it invalid.
READERS = {
    "run a spec": ("run {}", "in.py", 0),
    "run a script": ("run {}", "in.m", SCRIPT.rindex(b"(") + 1),
    "orders of a spec": ("orders {}", "in.py", 0),
    "orders of a script": ("orders {}", "in.m", SCRIPT.rindex(b"(") + 1),
    "port": ("port {} -o out.py", "in.m", SCRIPT.rindex(b"(") + 1),
    "plot": ("plot {}", "in.h5", 0),
    "resume": ("run kubo --set samples=10 --backend numpy --resume -o {}", "in.h5", 1),
}
each_reader = pytest.mark.parametrize("reader", READERS)


def foreign_files():
    array, archive, table = io.BytesIO(), io.BytesIO(), io.BytesIO()
    np.save(array, np.arange(4))
    with zipfile.ZipFile(archive, "w") as file:
        file.writestr("a", "b")
    with h5py.File(table, "w") as file:
        file["x"] = [1, 2]
    # Not JSON, most of which is a valid MATLAB expression.
    text = [b"t,x\n0,1\n", b"---\npoints:\n  - 2\n", b"<html>\x1b[2J</html>", b"\\section{A}"]
    return [array.getvalue(), archive.getvalue(), table.getvalue(), b"\x89PNG\r\n\x1a\n\0", *text]


@pytest.fixture(scope="module")
def whole_files(tmp_path_factory):
    saved = tmp_path_factory.mktemp("whole") / "in.h5"
    xs.simulate(xs.Problem(points=3), backend="numpy", file=saved)
    return {"in.py": SPEC, "in.m": SCRIPT, "in.h5": saved.read_bytes()}


def assert_refused(command, reader, content):
    line, name, _ = READERS[reader]
    if content is not None:
        Path(name).write_bytes(content)
    outcome = command(*line.format(name).split())
    assert outcome.status == 2, outcome
    assert name in outcome.err
    assert "\x1b" not in outcome.err
    assert content is None or Path(name).read_bytes() == content


@pytest.mark.parametrize("reader", [reader for reader in READERS if reader != "resume"])
@pytest.mark.parametrize("content", [None, b""], ids=["missing", "empty"])
def test_missing_and_empty(command, reader, content):
    assert_refused(command, reader, content)


@each_reader
def test_a_directory(command, reader):
    Path(READERS[reader][1]).mkdir()
    assert_refused(command, reader, None)


@each_reader
@settings(max_examples=15)
@given(data=st.data())
def test_truncated(command, whole_files, reader, data):
    _, name, shortest = READERS[reader]
    whole = whole_files[name]
    cut = whole[: data.draw(st.integers(shortest, len(whole) - 1))]
    # The class is a function that returns a problem, so this cut is a whole spec.
    assume(not cut.endswith(b"problem = xs.Problem"))
    assert_refused(command, reader, cut)


@each_reader
def test_foreign(command, reader):
    for content in foreign_files():
        assert_refused(command, reader, content)


@each_reader
@settings(max_examples=10)
@given(seed=st.integers(0, 2**32), start=st.sampled_from([b"", b"\xff\xfe", b"\xef\xbb\xbf"]))
def test_random_bytes(command, reader, seed, start):
    assert_refused(command, reader, start + np.random.default_rng(seed).bytes(200))


@settings(max_examples=20)
@given(content=st.sampled_from([b"", SPEC, SCRIPT, *foreign_files()]), cut=st.integers(0, 200))
def test_a_bad_plugin_is_named(command, tmp_path, content, cut):
    plugin = f"plugin{len(list(tmp_path.iterdir()))}.py"
    Path(plugin).write_bytes(content[:cut])
    outcome = command("methods", "--plugin", plugin)
    assert plugin in outcome.err
    assert outcome.status == 2 or (outcome.status == 0 and "RK4" in outcome.out)
