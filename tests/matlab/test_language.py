"""The language, where Octave is not needed to know the answer."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io

from pyxspde import InputError, matlab


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        (
            "y = [-2^2, 2^-1, 2^3^2, -1:1, 1./[2 4], 1 -1, 3 - 1];",
            [-4, 0.5, 64, -1, 0, 1, 0.5, 0.25, 1, -1, 2],
        ),
        ("y = [sqrt(-4), log(-1), (-8)^(1/3)];", [2j, np.pi * 1j, 1 + 3**0.5 * 1j]),
        ("T = 0; y = 1/(exp(1/T) - 1);", [0]),
        ("a = reshape(1:12,2,3,2); y = a(2,:) + (1:6);", [3, 6, 9, 12, 15, 18]),
        ("a = ones(2,1,2).*[1;2]; y = a(:);", [1, 2, 1, 2]),
        ("a = [1 2 3]; y = a((end-1)*1) + a(min(end,9)) + a(end');", [8]),
        ("y(3) = 2; y(end+1) = 1i; y(1) = [];", [0, 2, 1j]),
        ("p.a = 1; q = p; q.a = 2; c = {p}; p.a = 3; y = [p.a, q.a, c{1}.a];", [3, 2, 1]),
        ("p.a.b = 1; q = p; q.a.b = 2; r = p.a; r.b = 5; y = [p.a.b, q.a.b];", [1, 2]),
        ("p.k = 1; f = @() p.k; g = @() p; p.k = 2; h = g(); y = [f(), h.k];", [1, 1]),
        ("for k = 1:3, f{k} = @(x) k*x; end; y = [f{1}(1), f{3}(1)];", [1, 3]),
        ("f = @(x) x + 1; f = @(x) 2*f(x); y = f(1);", [4]),
        (
            "f = @(x) x*x; g = {f}; k = 1; y = [f(2), reshape(feval(g{k},[1 2;3 4]),1,[])];",
            [4, 7, 15, 10, 22],
        ),
        ("x = 2; for k = 1:2, x = [x; x*k]; end; y = x;", [2, 2, 4, 4]),
        ("x = 4; for k = 1:2, y = sqrt(x); x = -x; end", [2j]),
        ("y = i; for i = 1:2, y = y + i; end", [3 + 1j]),
        ("c = {1,2}; [a,b] = deal(c{:}); [a,b] = deal(b,a); y = [a,b];", [2, 1]),
        ("s.('a') = 1; n = 'b'; s.(n) = 2; s.lambda = 3; y = [s.a, s.b, s.('lambda')];", [1, 2, 3]),
        ("y = (1 > 0) + (2 > 0) - true;", [1]),
        ("y = 0; if [1 0], y = 1; elseif [], y = 2; elseif 'a', y = 3; end", [3]),
        ('y = double(char("a" + 1 + "b"));', [97, 49, 98]),
        ("y = [1 -2 -3] > 0; y(2) = -0.5;", [1, 1, 0]),
        ("y = double([-1 65.5 'a']);", [0, 65, 97]),
        ("z = 1i*1i; y = [angle(conj(z)), angle(-(z*z)), angle(-2)];", [np.pi] * 3),
        ("if rand > 2, for i = 1:2, end, end; f = @() i; y = [2*i, f()];", [2j, 1j]),
        ("x = [5 6 7]; for i = 1:3, if x(i) > 5, break, end, end; y = x(i:end) + i;", [8, 9]),
        ("x = 1; clear x; y = exist('x','var');", [0]),
        ("%{\ny = 1;\n%{\n%}\ny = 2;\n%}\ny = [3, ... and\n% a comment\n4\n5, 6];", [3, 5, 4, 6]),
    ],
)
def test_statements(body, expected, evaluate):
    assert np.ravel(evaluate(body), order="F") == pytest.approx(expected)


def test_functions_take_and_give_any_number_of_values(evaluate):
    helpers = """function varargout = count(a,varargin)
        varargout{1} = nargin;
        if nargout > 1, varargout{2} = numel(varargin); end
        end
        function n = calls()
        persistent total
        if isempty(total), total = 0; end
        total = total + 1; n = total;
        end
        function f = fact(n)
        f = 1; if n > 1, f = n*fact(n-1); return; end
        end
        function s = change(s)
        s.a = 9;
        end"""
    body = """[a,b] = count(1,2,3); calls(); s.a = 1; change(s);
        y = [a, b, count(), calls(), fact(5), s.a];"""
    assert np.ravel(evaluate(body, helpers)).tolist() == [3, 2, 0, 2, 120, 1]


def test_load_gives_variables_and_structs(evaluate, script):
    folder = script("").parent
    scipy.io.savemat(folder / "rates.mat", {"gamma": [[1, 2]], "s": {"k": 3, "name": "ab"}})
    y = evaluate("load('rates'); t = load('rates.mat'); y = [gamma, s.k, numel(t.s.name)];")
    assert np.ravel(y).tolist() == [1, 2, 3, 2]


def test_printing(evaluate, capsys):
    evaluate(r"fprintf('%s: %d %5.2f\n','a',1,2,'b',3,4); fprintf('%d\x1b\n',1.5); y = 2")
    assert capsys.readouterr().out == "a: 1  2.00\nb: 3  4.00\n1.500000e+00\\x1b\ny = 2\n"


@pytest.mark.parametrize(
    "body",
    [
        "x = [1 2 3]; k = 0; y = x(k);",
        "x = [1 2 3]; y = x(2:4);",
        "x = [1 2 3]; y = x(1.5);",
        "c = {1,2}; k = 0; y = c{k};",
        "y = [1 2 3]*[1 2 3];",
        "y = [1 2; 3];",
        "y = zeros(2); y(7) = 1;",
        "y = zeros(1e6,'double');",
    ],
)
def test_what_matlab_refuses_is_refused(body, evaluate):
    with pytest.raises(InputError):
        evaluate(body)


def test_the_namespace_is_documented():
    guide = (Path(__file__).parents[2] / "docs/guide/porting.md").read_text("utf-8")
    words = set(
        guide.replace("`", " ").replace("ml.", " ").replace("(", " ").replace(",", " ").split()
    )
    assert [name for name in dir(matlab) if name.rstrip("_") not in words] == []
