"""The NumPy backend's extra processes end with a run that is killed."""

import subprocess
import sys

import pytest

KILLED_RUN = """
import os, signal
import pyxspde as xs
from pyxspde.engine.parallel.workers import ProcessWorkers

ProcessWorkers.learn = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
problem = xs.Problem(ensembles=[1000, 10**6], deriv=lambda a, w, p: w)
xs.simulate(problem, backend="numpy", workers=2)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_no_process_outlives_a_killed_run():
    # Every process of the run inherits the pipes, so they close only when the last one ends.
    run = subprocess.run([sys.executable, "-c", KILLED_RUN], capture_output=True, timeout=60)
    assert run.returncode == -9
