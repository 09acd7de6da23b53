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
    part = "<!-- results: {} -->\n{}\n<!-- end of results -->\n".format
    page.write_text(part("host", "stale") + part("avx2", "other"))
    done = python("run.py", "heat128", "--quick", "--no-features", "--peers=numpy", "--write", page)
    assert done.returncode == 0, done.stderr
    assert "Heat, 128 sites: speed over NumPy" in done.stdout
    table = done.stdout.split("\n\n")[2]
    assert page.read_text() == part("host", table) + part("avx2", "other")


def test_avx2_holds_us_and_numpy_to_that_width():
    if "avx2" not in Path("/proc/cpuinfo").read_text():
        pytest.skip("This CPU has no AVX2")
    child = (
        "from pyxspde.kernels import jit; from numpy.lib.introspect import opt_func_info;"
        "print(jit.vector_width(), opt_func_info('^exp$', 'float64')['exp']['dd']['current'])"
    )
    parent = "import subprocess, sys, vectors; vectors.limit_to('avx2');"
    done = python("-c", f"{parent} subprocess.run([sys.executable, '-c', {child!r}])")
    width, numpy_kernel = done.stdout.split(maxsplit=1)
    assert width == "4"
    assert "AVX2" in numpy_kernel or "X86_V3" in numpy_kernel


def test_wrong_answers_and_false_floors_are_named():
    ours = {"mean": [1.0, 2.0], "error": [0.01, 0.01], "paths": 100, "throughput": 0.5}
    figures = {
        "kubo": {
            "pyxspde": ours,
            "numpy": ours | {"mean": [1.0, 2.03]},
            "jax": ours | {"mean": [1.0, 2.1]},
        },
        "lattice": {"pyxspde": ours, "xmds2": ours | {"mean": [1.000001, 2.0]}},
    }
    floors = {"kubo": {"noise": 1.9}, "lattice": {"noise": 0.2, "transforms": 1.9}}
    wrong = f"*run.disagreements({figures}), *run.false_floors({figures}, {floors})"
    done = python("-c", f"import run; print({wrong}, sep='\\n')")
    named = [line.split()[:2] for line in done.stdout.splitlines()]
    assert named == [["kubo:", "JAX"], ["lattice:", "XMDS2"], ["lattice:", "the"]]
