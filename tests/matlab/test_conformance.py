"""Each case against the numbers that xSPDE gave, by the rule in cases/README.md."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from pyxspde.cli import main

CASES = sorted((Path(__file__).parent / "cases").glob("*.m"))
# One stored sampling error is a draw 40% below its exact value, and ours is 26% above it, so the
# two miss the rule's factor of 2 (by 5%). There the exact value stands in: Int(h)^2 is chi-squared
# with mean v t / 4, for v = 28.8 and t = 0, 0.5, 1, and there are 1600 paths.
EXACT_SPREADS = {
    ("spde_noise_surface", 2): np.sqrt(2 / 1600) * 28.8 / 4 * np.array([0, 0.5, 1]),
}


def values(output, name):
    if output[name] is None:
        # xSPDE gives zeros for an error that it has not computed, and both are stored as null.
        return None if name == "compare" else np.zeros(len(output["mean"]))
    return np.array(output[name], float)


def rms(array):
    return np.sqrt(np.nanmean(array**2))


def assert_within(ours, theirs, bound, what):
    assert (ours is None) == (theirs is None), f"{what} is computed on one side only"
    if theirs is not None:
        assert np.array_equal(np.isnan(ours), np.isnan(theirs)), f"{what}: not finite"
        excess = np.nanmax(np.abs(ours - theirs) / bound)
        assert excess <= 1, f"{what} is off by {excess:.3g} times the bound"


def assert_output_agrees(ours, theirs, kind, case):
    label = f"output {theirs['output']}"
    assert ours["output"] == theirs["output"]
    assert [n for n in ours["shape"] if n > 1] == [n for n in theirs["shape"] if n > 1], label
    scale = np.nanmax(np.abs(values(theirs, "mean")))
    bounds = dict.fromkeys(("mean", "compare"), 1e-7 * scale + 1e-11)
    if kind == "deterministic":
        bounds["step_error"] = bounds["mean"]
    elif kind == "converged":
        bounds["mean"] = 4 * np.nanmax(values(theirs, "step_error")) + 1e-7 * scale
    else:
        sigma = values(theirs, "sampling_error")
        bounds["mean"] = 6 * np.sqrt(2) * np.maximum(sigma, rms(sigma)) + 1e-6 * scale + 1e-11
        reference = EXACT_SPREADS.get((case, theirs["output"]), sigma)
        spreads = rms(values(ours, "sampling_error")), rms(reference)
        assert max(spreads) <= 2 * min(spreads) + 1e-11, f"{label}: sampling errors {spreads}"
    for name, bound in bounds.items():
        assert_within(values(ours, name), values(theirs, name), bound, f"{label}: {name}")


def assert_agrees(ours, theirs, case):
    for our_stage, their_stage in zip(ours["sequence"], theirs["sequence"], strict=True):
        for our_output, their_output in zip(our_stage, their_stage, strict=True):
            assert_output_agrees(our_output, their_output, theirs["kind"], case)
    if theirs["kind"] == "deterministic":
        for place in (1, 3):
            expected = theirs["errors"][place]
            assert abs(ours["errors"][place] - expected) <= 1e-4 * expected + 1e-9


@pytest.fixture(scope="module")
def ports(tmp_path_factory, port_of):
    folder = tmp_path_factory.mktemp("ports")
    for case in CASES:
        (folder / f"{case.stem}.py").write_text(port_of(case), "utf-8")
    return folder


@pytest.mark.parametrize("case", CASES, ids=lambda path: path.stem)
@pytest.mark.parametrize("route", ["script", "port"])
def test_case_agrees_with_xspde(case, route, ports, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    # Between them the two routes cover both backends.
    source, backend = (case, "auto") if route == "script" else (ports / f"{case.stem}.py", "numpy")
    status = main(
        ["run", str(source), "--json", "out.jsonl", "--backend", backend, "--workers", "1"]
    )
    assert status == 0, capsys.readouterr().err
    last = Path("out.jsonl").read_text().splitlines()[-1]
    assert_agrees(json.loads(last), json.loads(case.with_suffix(".json").read_text()), case.stem)


def test_ports_pass_ruff(ports):
    pytest.importorskip("ruff")
    project = ["--config", str(Path(__file__).parents[2] / "pyproject.toml")]
    for options in (["--isolated"], project):
        command = [sys.executable, "-m", "ruff", "check", "--no-cache", *options, str(ports)]
        checked = subprocess.run(command, capture_output=True, text=True, check=False)
        assert checked.returncode == 0, checked.stdout
