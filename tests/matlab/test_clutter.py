"""What cannot affect the numbers does not stop a run, and a real fault is named with its line."""

import re
from pathlib import Path

import pytest

import pyxspde as xs
from pyxspde.matlab.translate.module import translate_script

START = "p.points = 2; p.ranges = 1; p.deriv = @(a,w,p) 3 + 0*a;\n"


@pytest.mark.parametrize(
    "line",
    [
        "cd ..; cd('/no/such/folder'); old = cd; addpath(genpath(pwd)); clear global;",
        "[folder,name] = fileparts(mfilename('fullpath')); cd(folder); p.name = name;",
        "p.spare = @(a,p) nowhere(a); p.other = @nowhere; f = @(x) N(x) + missing;",
        "if p.points > 5, nowhere(p.points); end",
        "c = lines(3); m = brewermap(3,'Set1'); plot(1,'Color',m(1,:)); colormap(jet);",
        "disp(evalReport(1)); fprintf('%s',license);",
        "p.olabels = {{'two','lines'}}; p.name = {'a';'b'}; p.xlabels = {{'t'}};",
        "p.olabels = ['ab';'cd']; p.name = 7; p.legends{1} = {1,{'x'}};",
        'p.olabels = ["first","second"]; p.glabels = {{[]}};',
        "p.name = latex(1); p.headers = 1; p.imagetype = 9; p.limits = {'wide'}; p.font = -1;",
        "p.graphs = 0; p.parametric = {[]}; p.logs = {3}; p.linestyle = {{1}};",
    ],
)
def test_clutter_does_not_stop_the_run(line, script, run):
    done = run(script(f"{START}{line}\nxspde(p);"), "--backend", "numpy", "-o", "kept.h5")
    assert done.status == 0, done.err
    assert done.records[0]["sequence"][0][0]["mean"] == pytest.approx([0, 3])


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("f = @(a) nowhere(a); p.deriv = @(a,w,p) f(a);", "'nowhere' is neither"),
        ("if p.points > 1, nowhere(1); end", "'nowhere' is neither"),
        ("try, if 1, x = nowhere(1); end, catch, x = 0; end", "'nowhere' is neither"),
        ("cd data; x = load('rates.txt');", "reads files"),
        ("p.deriv = @(a,w,p) a(2,:);", "past the end"),
        ("p.output = @(o,p) o{3};", "past the end"),
        ("p.compare = @(p,q) q*p.t;", "before it has a value"),
        ("p.fields = 2; p.deriv = @(a,w,p) [1;2;3].*a;", "sizes do not match"),
        ("c = {1}; x = c{2};", "past the end"),
        ("x = linspace(1);", "linspace is given a number of arguments"),
        ("p.ensembles = -1;", "ensembles"),
        ("p.seed = 'none';", "seed"),
        ("x = 2 × 3;", "multiplication sign"),
    ],
)
def test_a_fault_is_named_with_its_line(line, words, script, run):
    done = run(script(f"{START}{line}\nxspde(p);"), "--backend", "numpy")
    assert done.status == 2
    message = done.err.partition("Error: ")[2]
    assert "model.m, line 2" in message
    assert words in message
    assert not re.search(r"\wError|Traceback", message)


@pytest.mark.parametrize(
    "typeset",
    [
        "p.name = \u2018It goes\u2019; p.\ufb01elds = 1; K = [1,2]\u2019; x = \u2212K(1)\u02c62;",
        "p.name = \u2019It goes\u2019; p.fields = 1; K = [1,2]\u2032; x = \u2013K(1)^2;",
        "p.name = 'It goes\u2019; p.fields = 1; K = [1,2]\u2019; x = -K(1)^2;",
    ],
)
def test_characters_from_a_word_processor_are_read_as_typed(typeset, script):
    typed = "p.name = 'It goes'; p.fields = 1; K = [1,2]'; x = -K(1)^2;"
    ports = [
        translate_script(script(f"{text}\np.seed = x + 1; xspde(p);")).source
        for text in (typed, typeset)
    ]
    assert ports[0] == ports[1]


def test_curly_quotes_inside_text_stay(evaluate):
    assert evaluate("y = 'Kubo\u2019s \u201cpath\u201d';") == "Kubo\u2019s \u201cpath\u201d"
    assert evaluate("y = \u2018Kubo\u2019s\u2019;") == "Kubo\u2019s"


@pytest.mark.parametrize("ending", ["xspde(p);", "e = xsim(p); e(1);"])
def test_outputs_count_from_one(ending, script, run):
    text = f"{START}p.observe = {{@(a,p) a, [], @(a,p) a}}; p.olabels{{1}} = 'first'; {ending}"
    run(script(text), "--backend", "numpy", "-o", "kept.h5")
    assert [output.label for output in xs.load("kept.h5").outputs] == ["first", "output 3"]


@pytest.mark.parametrize("ending", ["", "xgraph(d,input);"])
def test_a_scan_draws_one_picture(ending, script, run):
    text = f"{START}for k = 1:3, p.seed = k; [~,d,input] = xsim(p); end; {ending}"
    assert run(script(text), "--backend", "numpy", "--plot", "scan.png").status == 0
    assert [path.name for path in Path().glob("*.png")] == ["scan.png"]
