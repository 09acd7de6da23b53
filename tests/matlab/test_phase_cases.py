"""The phase-space toolbox against xSPDE's numbers, by the rule in cases/README.md."""

import json
import runpy
from pathlib import Path

import pytest

from pyxspde.matlab.translate.module import translate_script

HERE = Path(__file__).parent
CASES = sorted((HERE / "phase_cases").glob("*.m"))
assert_agrees = runpy.run_path(str(HERE / "test_conformance.py"))["assert_agrees"]


@pytest.mark.parametrize("case", CASES, ids=lambda path: path.stem)
@pytest.mark.parametrize("route", ["script", "port"])
def test_case_agrees_with_xspde(case, route, script, run):
    if route == "script":
        done = run(case)
    else:
        source = translate_script(case).source
        assert ("xp.gaussian(" in source) == ("deriv" not in case.read_text())
        done = run(script(source, "port.py"), "--backend", "numpy")
    assert done.status == 0, done.err
    assert_agrees(done.records[-1], json.loads(case.with_suffix(".json").read_text()), case.stem)
