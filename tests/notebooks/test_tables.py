"""Reports and parameters as HTML."""

import re

import numpy as np

from pyxspde.notebook import parameters_html, report_html


def rows(html):
    return [re.findall(r"(?s)<t[hd] [^>]*>(.*?)</t[hd]>", row) for row in html.split("<tr>")[1:]]


def test_the_indented_lines_of_a_report_become_a_table():
    html = report_html("Error < 1.\n  steps  sampling error\n   4, 8           0.002\nDone.")
    assert rows(html) == [["steps", "sampling error"], ["4, 8", "0.002"]]
    assert "<p>Error &lt; 1.</p><table>" in html


def test_parameters_are_short_text():
    given = {"olabels": "<b>", "observe": [lambda a, p: a], "params": {"table": np.ones(900)}}
    _, label, observe, constants = rows(parameters_html(given))
    assert label == ["olabels", "&#x27;&lt;b&gt;&#x27;"]
    assert observe[1].startswith("[lambda(a, p) at test_tables.py, line ")
    assert len(constants[1]) < 300
