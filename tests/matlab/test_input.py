"""Files as people save them, scripts that are refused, and text that must stay text."""

import ast
import codecs

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pyxspde import InputError
from pyxspde.cli import main
from pyxspde.matlab.translate.module import translate_script

TEXT = """function e = other_name()
% Température
%{
p.ranges = 9;
%}
p.name = 'Café';
p.deriv = @(a,w,p) -a ...
\t+ 1;
e = xspde(p);
end"""
SAVED = {
    "mark": codecs.BOM_UTF8 + TEXT.encode(),
    "utf16": TEXT.encode("utf-16"),
    "utf16 big-endian, no mark": TEXT.encode("utf-16-be"),
    "windows": TEXT.replace("\n", "\r\n").encode("cp1252"),
    "old mac": TEXT.replace("\n", "\r").encode(),
    "pasted": TEXT.replace(" = ", "\xa0=\t").encode() + b"\n\n\x1a",
}


@pytest.mark.parametrize("form", SAVED)
def test_saved_forms_give_one_port(form, script):
    expected = translate_script(script(TEXT)).source
    assert "Café" in expected
    assert "ranges=" not in expected
    assert translate_script(script(SAVED[form], "my files/model.m")).source == expected


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("system('ls');", "system runs text as code"),
        ("!ls", "shell command"),
        ("eval('x = 1');", "eval runs text"),
        ("f = @eval;", "eval runs text"),
        ("f = str2func('sin');", "str2func"),
        ("feval('system','ls');", "expected a function handle"),
        ("delete('data.mat');", "changes files"),
        ("p.initial = @(~,p) Mknumber(1,p);", "quantum toolbox"),
        ("p.jump = 1;", "needs quantum"),
        ("p.dimensions = 0;", "needs phase or quantum"),
        ("p.noisegen = @(p) 0;", "replaces a part"),
        ("x = sinn(1);", "Did you mean 'sin'?"),
        ("x = int32(5)/2;", "not doubles"),
        ("x = (1 + ;", "syntax error"),
        ("x = 1; x += 1;", "syntax error"),
        ("s.a = 1; x = s.b;", "no field 'b'"),
        ("x = [1 2]; x = x(3:4);", "past the end"),
        ("error('rate %d is too high',3);", "rate 3 is too high"),
        ("p.ensembles = 5; p.deriv = @(a,w,p) a*w;", "Use .*"),
        ("p.deriv = @(a,w,p) p.Gamma*a;", "Gamma"),
        ("x = " + "(" * 200 + "1" + ")" * 200, "limit of 100"),
        ("x = " + "+".join(["1"] * 2000), "limit of 1000"),
        ("if 1, " * 150 + "end, " * 150, "limit of 100"),
        ("for k = 1:2, " * 30 + "end, " * 30, "limit of 18"),
        ("x = 1;" * 10_001, "limit of 10,000"),
        ("global c; x = c" + "{end}" * 40, "too long"),
    ],
    ids=lambda value: value[:24],
)
def test_a_refusal_names_the_line_and_the_cause(line, words, script, run):
    done = run(script(f"p.points = 2;\np.ranges = 1;\n{line}\nxspde(p);\n"))
    assert done.status == 2
    assert "model.m, line 3" in done.err
    assert words in done.err


def test_an_error_in_a_helper_file_names_that_file(script, run):
    script("function y = helper(x)\n\ny = x(5);\n", "helper.m")
    assert "helper.m, line 3" in run(script("y = helper([1 2]); xspde(y);")).err


@pytest.mark.parametrize(
    ("data", "words"),
    [(b"%" * 1_000_001, "over the limit"), (b"MATLAB 5.0\0\0\1\2 binary", "not a text file")],
    ids=["large", "binary"],
)
def test_what_is_not_a_script_is_refused(data, words, script):
    with pytest.raises(InputError, match=words):
        translate_script(script(data))


def test_deep_nesting_within_the_limits_is_quick(evaluate):
    assert evaluate("y = " + "[" * 45 + "2" + "]'" * 45 + ";") == 2
    assert evaluate("c = {1}; y = " + "c{" * 45 + "1" + "}" * 45 + ";") == 1
    assert evaluate("global g; g = 1; y = " + "+".join(["g"] * 900) + ";") == 900


def test_port_never_replaces_a_script(script, capsys):
    path = script(TEXT)
    assert main(["port", str(path), "-o", str(path)]) == 2
    assert path.read_text("utf-8") == TEXT


AWKWARD = ["'", '"', '"""', "\\", "\\n", "%", "#", "{", "(", ")", "import os", "; ", "\x0b", "\x85"]
AWKWARD += [
    "\u2028",
    "noqa",
    "coding: utf-7",
    "...",
    "é",
    "\x1b",
    " + ",
    ", ",
    "lambda x: ",
    "x" * 60,
]


@given(st.lists(st.sampled_from(AWKWARD), max_size=12).map("".join))
def test_strings_and_comments_stay_text(evaluate, script, text):
    literal = "'" + text.replace("'", "''") + "'"
    assert evaluate(f"% {text}\nc = {{1, {literal}}}; % {text}\ny = c{{2}};") == text
    path = script(f"% {text}\np.name = {literal}; % {text}\nxspde(p);")
    nodes = list(ast.walk(ast.parse(translate_script(path).source)))
    called = {ast.unparse(node.func) for node in nodes if isinstance(node, ast.Call)}
    assert called == {"xs.Problem", "print", "xs.simulate", "problem"}


def test_names_that_python_reserves_stay_apart(evaluate):
    names = [
        "lambda",
        "lambda_",
        "in",
        "np",
        "ml",
        "None",
        "range",
        "len",
        "def",
        "main",
        "l",
        "int",
    ]
    body = "".join(f"{name} = {k}; s.{name} = {k};" for k, name in enumerate(names))
    body += "for k = 1:numel({1}), end; y = [" + ",".join(f"{n} + s.{n}" for n in names) + "];"
    assert evaluate(body).ravel().tolist() == [2 * k for k in range(len(names))]
