"""What `port` writes: Problems where it can, with the numbers that the general route gives."""

import random
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest

import pyxspde as xs
from pyxspde import InputError
from pyxspde.matlab.loading import load_script
from pyxspde.matlab.translate.module import translate_script

HERE = Path(__file__).parent


def test_nine_scripts_in_ten_port_to_problems(port_of):
    scripts = [*HERE.glob("cases/*.m"), *HERE.glob("scripts/*.m")]
    ports = {path.stem: port_of(path) for path in scripts}
    # A script for the quantum toolbox ports to that toolbox's functions.
    plain = {name: port for name, port in ports.items() if "import quantum" not in port}
    others = [name for name, port in plain.items() if "xs.Problem(" not in port]
    assert len(others) <= len(plain) / 10, others


def test_helper_functions_of_an_old_script_stay_plain(script):
    source = translate_script(
        script("""in.dimension = 2; in.fields = 2;
        product = @(c,r) c(1,:).*c(2,:).*r.x;
        in.da = @(c,w,r) [-product(c,r); product(c,r)];
        in.observe = @(c,r) xint(product(c,r),r);
        in.compare = @(t,in) exp(-t);
        xspde(in);""")
    ).source
    assert "ml." not in source
    assert "return c[0] * c[1] * r.x" in source


def test_only_the_callback_that_needs_a_helper_has_one(script):
    source = translate_script(
        script("""in.dimension = 2; in.da = @(a,w,r) -a + w;
        in.observe = {@(a,r) a.^2, @(a,r) xave(a)};
        xspde(in);""")
    ).source
    assert "deriv=lambda a, w, r: -a + w," in source
    assert "lambda a, r: a ** 2," in source
    assert source.count("ml.callback(") == 1


@pytest.mark.parametrize(
    ("statements", "rates"),
    [
        ("for k = 1:2, p.K = p.K + k; go; end; go;", [2, 4, 4]),
        ("go; for k = 1:2, p.K = p.K + k; end; q = p; [~,d] = xsim(q); keep; go;", [1, 4, 4]),
        ("for k = 1:2, q = p; q.K = 3*k; [~,d] = xsim(q); keep; end; go;", [3, 6, 1]),
        ("if p.K > 0, p.K = 5; else, p.K = 6; end; go; p.K = 7; go;", [5, 7]),
        ("x = 2; p.K = x; x = 3; go; p.ranges(1) = 2; go;", [2, 4]),
        ("p.K = [1,2]; p.deriv = @(a,w,p) p.K(2); go; p.K(2) = 9; go;", [2, 9]),
        ("p.seed = 3; go; p = rmfield(p,'seed'); p.deriv = @(a,w,p) p.seed + 8; go;", [1, 8]),
        ("for k = 1:3, p.K = k; s{k} = p; end; [~,d] = xsim(s); d = d(3); keep;", [6]),
    ],
)
def test_a_program_gives_each_simulation_its_own_values(statements, rates, script):
    statements = statements.replace("go;", "[~,d] = xsim(p); keep;")
    statements = statements.replace("keep;", "y(end+1) = d{1}{1}(1,end,1);")
    path = script(f"""function y = model()
        y = []; p.points = 2; p.ranges = 1; p.checks = 0; p.K = 1; p.deriv = @(a,w,p) p.K;
        {statements}
        end""")
    assert "xs.Problem(" in translate_script(path).source
    assert np.ravel(load_script(path).main()) == pytest.approx(rates)


ROWS = ["a(1,:)", "a(2,:)", "a(end,:)", "r.x", "r.y", "r.t", "r.K", "0.5", "r.kx", "r.nspace"]
FORMS = [
    *("({0} + {1})", "({0}.*{1})", "({0} - 2*{1})", "cos({0})", "own({0},{1})", "wide({0},r)"),
    *("xint({0} + 0*a(1,:),r)", "xave({0} + 0*a(1,:),r)", "xd1({0} + 0*a(1,:),3,r)"),
    *("sum([{0} + 0*a(1,:); {1} + 0*r.x + 0*a(2,:)],1)", "([1,2]*a + {0})", "max({0},{1})"),
    *("({0} + zeros(size(r.x)))", "({0} + numel(r.y))", "({0} + size(a(1,:),2))", "branch({0})"),
    *("cumsum({0} + 0*a(1,:))", "({0} + mean(r.x.^2))", "([1,3]*[r.x + 0*a(1,:); a(2,:)])"),
    *("sum([r.x; r.y],1)", "({0} + r.x(2))", "({0}.*({1} > 0.2))", "sqrt({0})"),
]
OWN = """
function y = own(u,v)
y = u.*v + u;
end
function y = wide(u,r)
y(1,:) = r.x + u; y(2,:) = r.y + u; y = y(1,:).*y(2,:);
end
function y = branch(u)
if numel(u) > 1, y = u + u(2); else, y = u; end
end
"""


def random_row(choose, depth):
    if not depth:
        return choose.choice(ROWS)
    return choose.choice(FORMS).format(*(random_row(choose, choose.randrange(depth)) for _ in "ab"))


def random_old_script(seed):
    choose = random.Random(seed)
    rows = [random_row(choose, 2) for _ in range(4)]
    return f"""in.dimension = 3; in.fields = 2; in.points = [2,3,4]; in.ranges = [0.01,2,3];
        in.ensembles = {choose.choice([1, 5])}; in.K = 0.7; in.errorchecks = 1; in.step = @xEuler;
        in.initial = @(v,r) [v(1,:) + r.x; v(2,:).*r.y];
        in.da = @(a,w,r) [{rows[0]} + w(1,:); {rows[1]} + 0*w(2,:)];
        in.observe = {{@(a,r) {rows[2]}, @(a,r) a.*{rows[3]}}};
        xspde(in);{OWN}"""


def means_of(loaded):
    with warnings.catch_warnings(action="ignore"):
        return [o.mean for o in xs.simulate(loaded.problem(), backend="numpy", workers=1).outputs]


@pytest.mark.parametrize("version", ["2.5", "3.2"])
@pytest.mark.parametrize("seed", range(4))
def test_both_routes_give_a_flat_script_the_same_numbers(seed, version, script):
    path = script(random_old_script(seed))
    expected = means_of(load_script(path, version=version).__with_structs__())
    for ours, theirs in zip(means_of(load_script(path, version=version)), expected, strict=True):
        assert np.allclose(ours, theirs, rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize("port", sorted(HERE.glob("released_ports/*.txt")), ids=lambda p: p.stem)
def test_a_port_by_release_48a5412_still_runs(port, run, assert_exact):
    backend = "auto" if port.stem == "negative_roots" else "numpy"  # That has 1600 steps.
    done = run(shutil.copy(port, f"{port.stem}.py"), "--backend", backend)
    assert done.status == 0, done.err
    assert_exact(done.records[-1], 2e-3)


def test_a_missing_method_is_refused_by_port(script):
    with pytest.raises(InputError, match=r"line 2: 'Heun' is neither"):
        translate_script(script("p.points = 2;\np.method = @Heun;\nxspde(p);"))


def test_a_checkpoint_of_the_struct_route_resumes(script, run):
    path = script("""in.points = 2; in.ensembles = [2,2]; in.da = @(a,w,r) w;
        in.function = @(d,r) d{1}.^2; in.compare = @(t,r) 0*t; xspde(in);""")
    xs.simulate(load_script(path).__with_structs__().problem(), backend="numpy", file="kept.h5")
    options = ("--backend", "numpy", "-o", "kept.h5", "--resume", "--set")
    assert "seed was 0" in run(path, *options, "seed=1").err
    assert run(path, *options, "ensembles=[2,3]").status == 0
    assert xs.load("kept.h5").paths == 6
