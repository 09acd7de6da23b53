import functools
import json
import os
import shutil
import subprocess
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from pyxspde.cli import main
from pyxspde.matlab.loading import load_script
from pyxspde.matlab.translate.module import translate_script


@pytest.fixture
def script(tmp_path, monkeypatch):
    """Write a script into the working directory, and return its path."""
    monkeypatch.chdir(tmp_path)

    def write(text, name="model.m"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return path

    return write


@pytest.fixture
def evaluate(script):
    """Run statements as a function's body, and return the value that they give to ``y``."""

    def run(body, after=""):
        with warnings.catch_warnings(action="ignore"):
            return load_script(script(f"function y = model()\n{body}\nend\n{after}")).main()

    return run


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Call ``pyxspde run``, and return its status, what it printed and its JSON records."""
    monkeypatch.chdir(tmp_path)

    def call(path, *options):
        records = Path("records.jsonl")
        records.unlink(missing_ok=True)
        status = main(["run", str(path), "--json", str(records), "--workers", "1", *options])
        out, err = capsys.readouterr()
        lines = records.read_text().splitlines() if records.exists() else []
        return SimpleNamespace(
            status=status, out=out, err=err, records=list(map(json.loads, lines))
        )

    return call


@pytest.fixture
def octave(tmp_path):
    """Run a script under GNU Octave, and return what it prints."""
    program = shutil.which("octave-cli") or shutil.which("octave")
    if program is None:
        assert not os.environ.get("PYXSPDE_REQUIRE_OCTAVE"), "GNU Octave is required but missing"
        pytest.skip("GNU Octave is not installed")

    def call(text):
        (tmp_path / "reference.m").write_text(text)
        command = [program, "--norc", "--quiet", "--no-history", "reference.m"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return call


@pytest.fixture
def assert_exact():
    """Check a run's JSON record against its comparisons, allowing for five sampling errors."""

    def check(record, bound):
        outputs = [output for stage in record["sequence"] for output in stage if output["compare"]]
        assert outputs
        for output in outputs:
            mean, compare = (np.array(output[name], float) for name in ("mean", "compare"))
            noise = np.max(output["sampling_error"] or 0)
            assert np.abs(mean - compare)[~np.isnan(compare)].max() < bound + 5 * noise, output

    return check


@pytest.fixture(scope="session")
def port_of():
    """Return the source of a script's port, which is translated only once."""
    return functools.cache(lambda path: translate_script(path).source)
