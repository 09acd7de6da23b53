import json
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pyxspde.results.exports import json_line
from pyxspde.results.result import Failure


def test_summary_gives_errors_failures_and_notes(make_result, make_output):
    record = {"partial": True, "notes": ("deriv ran on NumPy",)}
    record["failures"] = (Failure(stage=0, paths=3, time=0.25),)
    output = make_output([[2.0, 1.0]], step_error=0.01, label="energy")
    result = make_result(output, record=record, name="Laser", method="RK4")
    for text in (str(result), result._repr_html_()):
        for part in ("Laser", "partial", "RK4", "energy", "5.00e-03", "3 paths", "0.25", "NumPy"):
            assert part in text


def test_summary_does_not_call_an_unknown_error_zero(make_result, make_output):
    assert "No error was estimated" in str(make_result(make_output([[1.0]])))


@given(label=st.text())
def test_labels_stay_text(make_result, make_output, label):
    def result(text):
        return make_result(make_output([[1.0]], label=text), name=text, record={"notes": (text,)})

    hostile, tame = result(f"\x1b[2J<script>\n[/red]{label}"), result("a")
    assert "\x1b" not in str(hostile)
    assert "[/red]" in str(hostile)
    assert len(str(hostile).splitlines()) == len(str(tame).splitlines())
    assert hostile._repr_html_().count("<") == tame._repr_html_().count("<")


def test_json_line_has_the_form_of_the_cases(make_result, make_output):
    first = make_output([[1.0, 2.0], [3.0, 4.0]], step_error=0.5, index=2)
    second = make_output([[np.nan, np.inf]], stage=1, index=0)
    record = json.loads(json_line(make_result(first, second)), parse_constant=pytest.fail)
    assert record["errors"] == [None, 0.125, 0, 0, 0]
    assert record["sequence"][0] == [
        {"output": 3, "shape": [2, 2], "mean": [1, 2, 3, 4], "step_error": [0.5] * 4}
        | {"sampling_error": None, "compare": None}
    ]
    assert record["sequence"][1][0]["mean"] == [None, None]


def test_to_xarray_labels_the_axes(make_result, make_output):
    pytest.importorskip("xarray")
    output = make_output(np.arange(6).reshape(1, 2, 3), sampling_error=0.1)
    node = make_result(output).to_xarray()["0"]
    assert node["mean"].sel(line=0, t=1, x=0.5) == 4
    assert set(node.data_vars) == {"mean", "sampling_error"}


def test_to_xarray_names_the_missing_extra(make_result, make_output, monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match=r"pyxspde\[xarray\]"):
        make_result(make_output([[1.0]])).to_xarray()
