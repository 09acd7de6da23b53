"""Each difference between the versions of xSPDE, and how a script's version is told."""

import re
from pathlib import Path

import pytest

from pyxspde.matlab.translate.module import translate_script

_, *PARTS = (Path(__file__).parent / "older_versions.txt").read_text("utf-8").split("\n%% ")
SCRIPTS = {part.split()[0]: part.split("\n", 1) for part in PARTS}


@pytest.mark.parametrize("name", SCRIPTS)
def test_script_gives_its_exact_answer(name, script, run, assert_exact):
    heading, text = SCRIPTS[name]
    *_, version, bound = heading.split()
    options = ["--xspde-version", version] * (" stated " in heading)
    done = run(script(text), "--backend", "numpy", *options)
    assert done.status == 0, done.err
    assert f"Read as xSPDE {version}," in done.err
    if "compare" in text:
        assert_exact(done.records[-1], float(bound))


@pytest.mark.parametrize(
    ("text", "version", "others"),
    [
        ("in.da = @(a,w,r) -a; in.order = 0; xspde(in);", "3.2", {}),
        ("in.da = @(a,w,r) -a; xspde(in);", "3.2", {"3.44": "extrapolate"}),
        ("in.da = @(a,w,r) w; in.order = 0; in.ensembles = 9; xspde(in);", "3.2", {"3.44": "MP"}),
        ("in.da = @(a,w,r) r.t; in.order = 0; xspde({in,in});", "3.2", {"3.44": "last one ended"}),
        (
            "in.noises = [1,1]; in.order = 0; in.compare = @(t,r) t; xspde(in);",
            "3.2",
            {"2.5": "copy filtered noise"},
        ),
        ("p.deriv = @(a,w,p) -a; xspde(p);", "4.21", {"3.44": "extrapolate"}),
        ("p.deriv = @(a,w,p) -a; p.checks = 0; xspde(p);", "4.21", {}),
        ("p.deriv = @(a,w,p) -a; xspde(p,p);", "4.21", {}),
        # Constants of a newer script that have old names.
        (
            "p.origin = 2; p.step = 1; p.order = 0; p.deriv = @(a,w,p) p.origin*p.step; xspde(p);",
            "4.21",
            {},
        ),
        ("s.V = 2; p.order = 0; p.deriv = @(a,w,p) s.V; xspde(p);", "4.21", {}),
    ],
)
def test_the_run_names_the_versions_that_would_differ(text, version, others, script):
    said = translate_script(script(text)).assumption
    assert said.startswith(f"Read as xSPDE {version}, because")
    offered = re.findall(r"It also fits ([\d.]+), which would (.*?) \(--xspde-version \1\)", said)
    assert [number for number, _ in offered] == list(others)
    assert all(others[number] in difference for number, difference in offered)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("in.linear = @(D,r) D.x; in.dimension = 2; in.da = @(a,t,w,r) r.K*w;", "Version 1 is"),
        ("in.linear = @(D,r) D.x; in.dimension = 2; in.da = @(a,w,r) xgrad(a);", "Version 1 is"),
        ("in.da = @(a,w) -a;", "gives deriv 3 arguments"),
        ("in.da = @(a,w,r) xbin(a,r);", "binranges"),
        ("in.initialfb = @(w,r) 0; in.da = @(a,w,r) a;", "fieldsb"),
    ],
)
def test_what_an_old_script_cannot_do_is_named(line, words, script, run):
    done = run(script(f"in.points = 2;\n{line} xspde(in);"))
    assert done.status == 2
    assert "model.m, line 2" in done.err
    assert words in done.err.partition("Error")[2]


def test_a_constant_that_transfer_takes_from_the_fields_is_refused(script, run):
    done = run(
        script("""in.points = 2; in.da = @(a,w,r) 1; next = in; next.transfer = @keep;
        xspde({in,next});
        function [a,r] = keep(~,r,a,~)
        r.Start = a;
        end""")
    )
    assert done.status == 2
    assert "changed Start" in done.err
