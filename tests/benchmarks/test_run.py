"""The benchmark command runs and notices wrong answers. No timing is asserted."""

import subprocess
import sys
from pathlib import Path

import pytest

BENCHMARKS = Path(__file__).parents[2] / "benchmarks"

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="The benchmarks need Linux")


def python(*arguments):
    return subprocess.run(
        [sys.executable, *arguments], cwd=BENCHMARKS, capture_output=True, text=True
    )


def test_a_quick_run_fills_in_a_page(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("before\n<!-- results -->\nstale\n<!-- end of results -->\nafter\n")
    done = python("run.py", "heat128", "--quick", "--no-features", "--peers=numpy", "--write", page)
    assert done.returncode == 0, done.stderr
    assert "Heat, 128 sites: speed over NumPy" in done.stdout
    assert (
        page.read_text()
        == f"before\n<!-- results -->\n{done.stdout}<!-- end of results -->\nafter\n"
    )


def test_wrong_answers_are_named():
    ours = {"mean": [1.0, 2.0], "error": [0.01, 0.01], "paths": 100}
    figures = {
        "kubo": {
            "pyxspde": ours,
            "numpy": ours | {"mean": [1.0, 2.03]},
            "jax": ours | {"mean": [1.0, 2.1]},
        },
        "lattice": {"pyxspde": ours, "xmds2": ours | {"mean": [1.000001, 2.0]}},
    }
    done = python("-c", f"import run; print(*run.disagreements({figures}), sep='\\n')")
    named = [line.split(" differs")[0] for line in done.stdout.splitlines()]
    assert named == ["kubo: JAX", "lattice: XMDS2"]
