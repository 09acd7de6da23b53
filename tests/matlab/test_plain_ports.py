"""Habits of xSPDE's users that port to plain Python, and keep MATLAB's numbers."""

import numpy as np
import pytest

from pyxspde.matlab.loading import load_script
from pyxspde.matlab.translate.module import translate_script

HEADS = {
    "3.2": "p.dimension = 2; p.da = @rates; p.compare = @(t,p) {}*t;",
    "2.5": "p.dimension = 2; p.da = @rates; p.compare = @(t,p) {}*t; p.boundaries = [0,0;0,0];",
    "4.21": "p.dimensions = 2; p.deriv = @rates; p.compare = @(p) {}.*p.t;",
}


@pytest.mark.parametrize("version", HEADS)
@pytest.mark.parametrize(
    ("body", "rates", "is_plain"),
    [
        ("d = zeros(size(a)); d(3,:) = 2*a(1,:); d(2,:) = 1i*a(1,:);", "[0;1;2]", True),
        ("d = a; d(1,:) = 0*a(1,:); d(2,:) = a(1,:); d(3,:) = 3*a(1,:);", "[0;1;3]", True),
        ("list = zeros(size(a)); list(2,:) = a(1,:); d = 2*list + list;", "[0;3;0]", True),
        ("d = zeros(size(a)); e = d; d(2,:) = a(1,:); d = d + 5*e;", "[0;1;0]", True),
        ("d = ones(size(a)); d(2,:) = size(2*d,1)*d(1,:); d(1,:) = 0;", "[0;3;1]", False),
    ],
)
def test_rows_are_set_in_an_array_made_for_them(
    version, body, rates, is_plain, script, run, assert_exact
):
    # The first row stays at 1, and the others grow from 0 at a constant rate.
    path = script(f"""function model()
        p.fields = 3; p.points = [3,4]; p.ensembles = [2,2]; p.initial = @(v,p) [1;0;0];
        p.observe = @(a,p) abs(a - [1;0;0]); {HEADS[version].format(rates)}
        xspde(p);
        end
        function d = rates(a,w,p)
        {body}
        end""")
    assert ("ml.at(" not in translate_script(path).source) == is_plain
    done = run(path, "--backend", "numpy")
    assert f"Read as xSPDE {version}," in done.err
    assert_exact(done.records[-1], 1e-9)


@pytest.mark.parametrize(
    ("statements", "ends", "is_plain"),
    [
        ("in{1} = p; p.K = 2; in{2} = p; p.K = 9;", [1, 3], True),
        ("in{1} = p; in{2} = in{1}; in{2}.K = 4; in{1}.K = 2;", [2, 6], True),
        ("in{2} = p; in{1} = p; in{1}.K = 3*in{2}.K;", [3, 4], True),
        ("in{1} = p; in{2} = p; in1 = 5; in{2}.K = in1;", [1, 6], False),
        ("in{1} = p; in{2} = p; in{2}.K = numel(in);", [1, 3], False),
        ("in{1} = p; if p.K > 1, in{2} = p; end", [1], False),
    ],
)
def test_numbered_stages_become_problems(statements, ends, is_plain, script):
    path = script(f"""function y = model()
        p.points = 2; p.ranges = 1; p.K = 1; p.deriv = @(a,w,p) p.K;
        {statements}
        [~,data] = xsim(in); y = cellfun(@(stage) stage{{1}}(1,end,1), data);
        end""")
    assert ("ml.Struct" not in translate_script(path).source) == is_plain
    assert np.ravel(load_script(path).main()) == pytest.approx(ends)


def test_a_callback_that_is_copied_from_another_has_one_name(script):
    path = script("p.observe{1} = @(a,p) a.^2; p.observe{2} = p.observe{1}; xspde(p);")
    assert "ml." not in translate_script(path).source


def test_a_method_that_needs_a_fourth_argument_is_refused_with_its_line(script, run):
    done = run(script("in.da = @(a,w,r) -a;\nin.step = @(a,w,dt,r) a + r.da(a,w,r)*dt; xspde(in);"))
    assert "line 2: xSPDE 3.2 gives method 3 arguments here, but it uses a further one" in done.err
