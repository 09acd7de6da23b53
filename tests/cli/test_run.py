import json
import math
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import attrs
import pytest

import pyxspde as xs
from pyxspde.complexity import solve as solve_module

# Euler's method multiplies the field by 1 - rate * h in each step.
DECAY = """
import numpy as np
import pyxspde as xs

def decay(rate=1.0):
    return xs.Problem(
        name="Decay", ranges=1, points=3, checks=False, method="Euler", params={"rate": rate},
        initial=lambda v, p: 1, deriv=lambda a, w, p: -p.rate * a,
    )
"""
SCAN = """
def main(count=3):
    for rate in range(count):
        print("got", xs.simulate(decay(rate / 2), backend="numpy").backend)
"""
JSON = ("--json", "out.jsonl")
NUMPY = ("--backend", "numpy")


def write(ending="problem = decay()"):
    Path("spec.py").write_text(DECAY + ending)
    return "spec.py"


def test_a_spec_runs_to_a_summary_and_three_files(command):
    outcome = command("run", write(), "-o", "out.h5", "--plot", "out.png", *JSON)
    assert outcome.final_means() == [0.25]
    assert "Decay" in outcome.out
    assert "out.h5" in outcome.err
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")
    saved = xs.load("out.h5")
    assert saved.outputs[0].mean.tolist() == [[1, 0.5, 0.25]]
    assert saved.source == Path("spec.py").read_text()
    assert command("plot", "out.h5", "-o", "again.svg")[:2] == (0, "again.svg\n")
    assert "<svg" in Path("again.svg").read_text()


def test_json_can_go_to_stdout_or_a_device(command):
    outcome = command("run", write(), "--json", "-", *NUMPY)
    assert json.loads(outcome.out)["sequence"][0][0]["mean"] == [1, 0.5, 0.25]
    assert "Decay" in outcome.err
    assert command("run", write(), "--json", os.devnull, *NUMPY).status == 0


def test_settings_change_constants_and_parameters(command):
    outcome = command("run", write(), "--set", "rate=2", "--set", "steps=2e0", *JSON, *NUMPY)
    assert outcome.final_means() == [0.5**4]


def test_the_file_parameter_is_the_default_output(command):
    assert command("run", write(), "--set", "file=own.h5", "-o", "other.h5", *NUMPY).status == 0
    assert not Path("own.h5").exists()
    assert command("run", write(), "--set", "file=own.h5", *NUMPY).status == 0
    assert xs.load("own.h5").outputs[0].mean[0, -1] == 0.25


def test_options_reach_each_simulation_of_a_program(command):
    Path("out.jsonl").write_text("an older run\n")
    arguments = ("run", write(SCAN), "--set", "steps=2", "--backend", "compiled", "-o", "scan.h5")
    outcome = command(*arguments, *JSON)
    expected = [(1 - rate / 4) ** 4 for rate in (0, 0.5, 1)]
    assert outcome.final_means() == expected
    assert outcome.out.count("got compiled") == 3
    files = ["scan.h5", "scan.2.h5", "scan.3.h5"]
    assert [xs.load(file).outputs[0].mean[0, -1] for file in files] == expected
    longer = command(*arguments, *JSON, "--resume", "--set", "count=4")
    assert longer.final_means() == [*expected, (1 - 1.5 / 4) ** 4]


def test_a_program_can_read_its_own_file_back(command):
    program = "def main():\n    xs.simulate(decay(), file='own.h5')\n    xs.load('own.h5')\n"
    assert command("run", write(program), "-o", "out.h5", *NUMPY).status == 0
    assert xs.load("out.h5").outputs[0].mean[0, -1] == xs.load("own.h5").outputs[0].mean[0, -1]


def test_check_doubles_the_steps_that_were_set(command):
    spec = write("def main():\n    xs.check(decay(), 2)\n")
    outcome = command("run", spec, "--set", "steps=2", *JSON, *NUMPY)
    assert outcome.final_means() == pytest.approx([(3 / 4) ** 4, (7 / 8) ** 8])


def test_a_script_takes_arguments_and_parameters(command):
    Path("Decay.m").write_text(
        "function e = Decay(k)\np.ranges = 1; p.points = 3; p.checks = 0; p.method = @Euler;\n"
        "p.initial = @(v,p) 1;\np.deriv = @(a,w,p) -k*a;\ne = xspde(p);\nend\n"
    )
    outcome = command("run", "Decay.m", "--set", "k=2", "--set", "steps=2", *JSON, *NUMPY)
    assert outcome.final_means() == [0.5**4]


def test_a_plugin_file_adds_a_method(command):
    Path("twice.py").write_text(
        "import pyxspde as xs\n@xs.hookimpl\ndef pyxspde_methods():\n"
        "    return [xs.Method(name='Twice', step=lambda a, w, p: 2 * a, order=3)]\n"
    )
    outcome = command("run", write(), "--plugin", "twice.py", "--set", "method=twice", *JSON)
    assert outcome.final_means() == [4]
    listed = command("methods", "--plugin", "twice.py").out.splitlines()
    assert listed[-1].split() == ["Twice", "-", "3", "-", "twice.py"]


def test_a_tolerance_is_planned_and_met(command):
    arguments = ("run", write(), "--tolerance", "1e-3", "--set", "method=RK2", *NUMPY)
    planned = command(*arguments, "--plan")
    assert (planned.status, planned.out.split()[0]) == (0, "Plan")
    (mean,) = command(*arguments, *JSON).final_means()
    assert mean == pytest.approx(math.exp(-1), abs=2e-3)


def test_a_budget_and_sobol_sampling_reach_solve(command):
    arguments = ("run", "kubo", "--set", "steps=10", "--budget", "2e6", "--sampling", "sobol")
    assert command(*arguments, "-o", "out.h5").status == 0
    plan = xs.load("out.h5").plan
    assert (plan.budget, plan.sampling) == (2e6, "sobol")


def test_paths_that_overflow_fail_the_command_but_are_saved(command):
    outcome = command("run", write(), "--set", "rate=1e300", "-o", "out.h5", *NUMPY)
    assert outcome.status == 1
    assert "NaN or infinite" in outcome.err
    assert xs.load("out.h5").failures[0].paths == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-o missing/out.h5", "does not exist"),
        ("--json .", "directory"),
        ("--plot out.doc", ".png"),
        ("--json spec.py", "also an input"),
        ("-o same --json same", "also the file of -o"),
        ("--resume", "add -o"),
        ("--plan", "needs --tolerance"),
        ("--multilevel", "needs --tolerance"),
        ("--no-multilevel", "--no-multilevel needs --tolerance"),
        ("--tolerance 0", "positive"),
        ("--tolerance nan", "positive"),
        ("--tolerance small", "--tolerance"),
        ("--tolerance 0.1 --budget 5s", "not both"),
        ("--budget soon", "such as 30s"),
        ("--backend gpu", "gpu"),
        ("--workers 0", "workers"),
        ("--sampling halton", "halton"),
        ("--set method=Eular", "'Euler'"),
        ("--set ensemble=3", "'ensembles'"),
        ("--set points=-3", "points"),
        ("--plugin absent.py", "absent.py"),
        ("--xspde-version 3", ".m scripts"),
        ("--scheduler=", "needs an address"),
        ("--scheduler pigeon://127.0.0.1:0", "Dask"),
        ("--tolerence 1", "--tolerance"),
    ],
)
def test_a_bad_option_is_named_and_nothing_runs(command, options, message):
    outcome = command("run", write(), *options.split())
    assert (outcome.status, outcome.out) == (2, "")
    assert message in outcome.err
    assert [path.name for path in Path().iterdir()] == ["spec.py"]


def test_a_missed_tolerance_fails_the_command(command, monkeypatch):
    def missing(*arguments):
        result = solve(*arguments)
        return attrs.evolve(result, plan=attrs.evolve(result.plan, outcome="missed"))

    solve = solve_module.solve
    monkeypatch.setattr(solve_module, "solve", missing)
    outcome = command("run", write(), "--tolerance", "0.1")
    assert outcome.status == 1
    assert "tolerance was not met" in outcome.err


def test_a_callback_that_raises_is_located(command):
    spec = write("problem = decay()\nproblem.observe = lambda a, p: a.nothing\n")
    outcome = command("run", spec)
    assert outcome.status == 2
    assert "spec.py" in outcome.err
    assert f"line {len(Path(spec).read_text().splitlines())}" in outcome.err


@pytest.mark.parametrize("listens", [False, True])
def test_a_scheduler_that_does_not_answer(command, monkeypatch, listens):
    pytest.importorskip("distributed")
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT", "200ms")
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        if listens:
            reserved.listen()
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        outcome = command("run", write(), "--scheduler", address)
    assert outcome.status == 2
    assert f"Cannot connect to a Dask scheduler at '{address}'" in outcome.err


def test_a_scheduler_needs_the_extra(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    outcome = command("run", write(), "--scheduler", "tcp://127.0.0.1:0")
    assert outcome.status == 2
    assert "pyxspde[dask]" in outcome.err


def test_a_cluster_gives_the_local_result(command):
    distributed = pytest.importorskip("distributed")
    arguments = ("run", "kubo", "--set", "samples=200", "--set", "steps=5", *JSON)
    local = command(*arguments).records()
    with distributed.LocalCluster(
        1, host="127.0.0.1", protocol="tcp://", processes=False, dashboard_address="127.0.0.1:0"
    ) as cluster:
        assert command(*arguments, "--scheduler", cluster.scheduler_address).records() == local


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_sigterm_saves_and_says_how_to_go_on(tmp_path):
    file = tmp_path / "long.h5"
    line = [sys.executable, "-m", "pyxspde", "run", "kubo", "--set", "samples=1e10", "--workers=1"]
    with subprocess.Popen([*line, "-o", file], stderr=subprocess.PIPE, text=True) as process:
        try:
            give_up = time.monotonic() + 120
            while not file.exists() and process.poll() is None and time.monotonic() < give_up:
                time.sleep(0.05)
            process.send_signal(signal.SIGTERM)
            message = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert process.returncode == 1
    assert "--resume" in message
    assert "Traceback" not in message
    assert xs.load(file).partial


def test_listings_and_version(command):
    assert command("--version").out == command("run", "--version").out
    assert command("--version").out == f"pyxspde {xs.__version__}\n"
    assert "Kubo oscillator" in command("problems").out
    Path("mine.py").write_text(command("problems", "kubo").out, encoding="utf-8")
    assert command("run", "mine.py", "--set", "samples=10", *NUMPY).status == 0
    assert "Did you mean 'kubo'" in command("problems", "cubo").err
    listed = command("--help").out
    for name in ("run", "port", "plot", "orders", "reproduce", "methods", "problems"):
        assert f"\n  {name} " in listed


@pytest.mark.parametrize(
    ("equation", "settings", "advice"),
    [
        ("a * w", ["method=RK2"], "--set calculus=ito"),
        ("a * w", ["method=RK2", "calculus=ito"], None),
        ("a * w", ["method=Tamed"], None),
        ("-a", ["method=RK2"], None),
    ],
)
def test_a_method_that_changes_the_calculus_warns(command, equation, settings, advice):
    spec = write(f"problem = decay().replace(deriv=lambda a, w, p: {equation})")
    outcome = command("run", spec, *NUMPY, *(f"--set={setting}" for setting in settings))
    assert outcome.status == 0
    assert advice in outcome.err if advice else not outcome.err


def test_one_noisy_path_is_not_taken_for_an_average(command):
    spec = write("problem = decay().replace(deriv=lambda a, w, p: w)")
    assert "one noisy path" in command("run", spec, *NUMPY).out
    assert "one noisy path" not in command("run", spec, "--set", "ensembles=4", *NUMPY).out
    assert "one noisy path" not in command("run", write(), *NUMPY).out


def test_a_forgotten_command_or_plugin_is_named(command):
    assert "pyxspde run Model.m" in command("Model.m").err
    assert "--plugin FILE" in command("run", write(), "--set", "method=Mine").err
