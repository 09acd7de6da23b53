"""The NumPy backend's extra processes end with a run that is killed."""

import subprocess
import sys

import pytest

KILLED_RUN = """
import psutil
import pyxspde as xs
from pyxspde.engine.parallel.workers import ProcessWorkers

ProcessWorkers.learn = lambda *_: (print("at work", flush=True), psutil.Process().kill())
problem = xs.Problem(ensembles=[1000, 10**6], deriv=lambda a, w, p: w)
xs.simulate(problem, backend="numpy", workers=2)
"""
WORKER_AS_ON_WINDOWS = """
import os, sys, time
import psutil
from pyxspde.engine.parallel.workers import _follow_parent

parent = int(sys.argv[1])
sys.platform, os.getppid = "win32", lambda: parent
_follow_parent(parent)
print("following", flush=True)
time.sleep(60)
"""


def test_no_process_outlives_a_killed_run():
    # Every process of the run inherits the pipes, so they close only when the last one ends.
    run = subprocess.run([sys.executable, "-c", KILLED_RUN], capture_output=True, timeout=120)
    assert run.returncode != 0
    assert b"at work" in run.stdout


@pytest.mark.skipif(sys.platform == "win32", reason="the test above is the real thing")
def test_a_worker_ends_though_it_keeps_its_parent_s_number():
    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE) as parent:
        command = [sys.executable, "-c", WORKER_AS_ON_WINDOWS, str(parent.pid)]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as worker:
            assert worker.stdout.readline() == b"following\n"
            parent.kill()
            parent.wait()
            assert worker.wait() == 1
