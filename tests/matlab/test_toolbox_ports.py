"""Ports that are written in a toolbox's own terms give the numbers of their scripts."""

import runpy

import numpy as np
import pytest

import pyxspde as xs
from pyxspde.matlab.loading import load_script
from pyxspde.matlab.translate.module import translate_script

pytestmark = pytest.mark.filterwarnings("ignore::pyxspde.PyxspdeWarning")

TIMES = "p.ranges = 0.2; p.points = 2; p.steps = 3; p.checks = 0;"
FUNCTIONS = "p.quantum = 1; p.nmax = [3,2]; p.expect = @(psi,p) N(1,psi);"
MATRICES = """p.quantum = 2; p.nmax = [2,3]; p.a = Mkbose(p); p.initial = @(~,p) Mknumber(1,p);
p.expect = {@(p) p.a{1}'*p.a{1}, @(p) p.a{2}'*p.a{1}};"""
USUAL = {
    "ladders": f"""{FUNCTIONS} p.N = 2; p.ensembles = [4,2]; p.L = {{@a2, @(k,psi) A(-k,psi), @N}};
    p.H = @(psi,p) p.N*(N([1,2],psi) + N(-[1,2],psi))/3 - cos(p.t)*(Sy(2,psi) - p.t*Sz(2,psi)) ...
        + psi;
    p.gamma = {{@(p) [0.3,0], @(p) p.t*[0.2;0.4]/2, @(p) [0,0.1;0.5,0]}}; p.theta = {{1i,[0,1]}};
    p.initial = @(~,p) Mknumber([2,0],p) - 2i*A(-1,Sx(2,Mkvacs(p)));
    p.expect = {{@(psi,p) N(1,psi), [], @(psi,p) p.t*A(1,Sx(2,psi))}};""",
    "gates": """p.quantum = 1; p.modes = 3; p.H = @(psi,p) Sx2([1,3],psi) + Sy2(2,Sz2([1,2],psi));
    p.initial = @(~,p) P8(-2,Cx([1,2],Ph(1,Ha(1,Mknumber([0,1],p)))));
    for k = 1:p.modes, p.expect{k} = @(psi,p) Sy(k,psi) + Sx(k,psi); end
    p.observe{4} = @(psi,p) reshape(abs(Ha(1,psi)).^2,8,[]);
    q = p; q.transfer = @(psi,~,p) Ha(2,Ph(-3,psi));""",
    "jumps": """p.quantum = 1; p.jump = 1; p.modes = 3; p.nmax = [3,2]; p.ensembles = 20;
    p.H = @(psi,p) BoseHubbardH([1,2i,3],[0.3,0.1],psi,p); p.L = @A; p.gamma = @(p) 1:p.modes;
    p.initial = @(~,p) reshape(1:12,3,2,2); p.expect = @(psi,p) N(3,psi); p.Gain = 2;
    p.output = @(o,p) p.Gain*o{1}; p.compare = @(p) p.modes*p.t;""",
    "matrices": f"""{MATRICES} pair = Mkbose(2,2,p); V = 0; p.Loss = 0.3;
    for j = 1:2, p.n{{j}} = p.a{{j}}'*p.a{{j}}; V = V + j*(p.a{{j}} + p.a{{j}}'); end
    p.H = @(p) Mkbosehubbard(2,0.5,p) + V - p.n{{2}}^2 ...
        + (exp(1i*p.t)*p.a{{1}})' + p.a{{1}}/exp(-1i*p.t);
    p.gamma = {{@(p) [0,p.Loss], @(p) [0,0;0.2,0]}};
    p.L = {{@(k,p) pair{{k}}', @(k,p) p.a{{k(1)}}'*p.a{{k(2)}}}};
    p.observe{{3}} = @(rho,p) diag(rho); p.compare{{2}} = @(p) sum(p.gamma{{1}}(p))*p.t;""",
    "own matrices": """p.quantum = 2; X = [0,1;1,0]; U = [1,1i;1i,1]/sqrt(2); p.H = @(p) p.t*X;
    p.initial = @(~,p) [0.6,0.8i]; p.expect = @(p) [0,-1i;1i,0]; p.ensembles = [5,2];
    q = p; q.transfer = @(rho,v,p) U*rho*U';""",
    "columns": f"""{MATRICES} p.quantum = 1; p.sparse = 1; p.initial = @(~,p) (1:6)';
    p.gamma = @(p) 0.5; p.L = @(~,p) p.a{{2}}; p.observe{{3}} = @(psi,p) real(psi(2:3,:));
    p.ensembles = 3; q = p; q.transfer = @(psi,v,p) p.a{{1}}*psi + psi;""",
    "a mixture": f"{MATRICES} p.initial = @(~,p) ones(6)/6 + 2*Mknumber([0,2],p);",
}
# Each would mean something else to the operators of pyxspde.quantum.
UNUSUAL = [
    f"{MATRICES} p.H = @(p) p.a{{1}}'*p.a{{1}} + 1;",
    f"{MATRICES} p.H = @(p) p.a{{1}}'.*p.a{{1}};",
    f"{MATRICES} k = 0; for k = 1:2, p.expect{{k}} = @(p) p.a{{k}}; end, p.ranges = k;",
    f"{MATRICES} p.H = @(p) trace(p.a{{1}})*p.a{{1}};",
    f"{MATRICES} p.observe{{3}} = @(rho,p) trace(p.a{{1}}*rho);",
    f"{MATRICES} p.nmax = [3,2];",
    f"{FUNCTIONS} k = -1; p.H = @(psi,p) A(k,psi) + A(1,psi);",
    f"{FUNCTIONS} p.H = @(psi,p) Sz(1,psi);",
    f"{FUNCTIONS} p.H = @(psi,p) [1;2;3].*psi;",
    f"{FUNCTIONS} g = 1; p.H = @(psi,p) g*N(1,psi); g = 2;",
    f"{FUNCTIONS} v = 1; p.initial = @(v,p) Mknumber(0,p) + v*Mknumber(1,p);",
]


def written(script, body):
    call = "xspde(p,q)" if "q = p" in body else "xspde(p)"
    return script(f"function e = model\n{TIMES}\n{body}\ne = {call};\nend")


def ported(path):
    path.with_suffix(".py").write_text(translate_script(path).source, "utf-8")
    return runpy.run_path(path.with_suffix(".py"))["problem"]()


@pytest.mark.parametrize("name", USUAL)
def test_usual_operators_port_to_the_quantum_toolbox(script, name):
    path = written(script, USUAL[name])
    assert "ml.Struct" not in translate_script(path).source
    problems = load_script(path).problem(), ported(path)
    first, second = (xs.simulate(own, backend="numpy").outputs for own in problems)
    assert any(run.mean.any() for run in first)
    for run, port in zip(first, second, strict=True):
        np.testing.assert_allclose(port.mean, run.mean, atol=1e-12)
        assert port.compare is run.compare is None or np.allclose(port.compare, run.compare)


@pytest.mark.parametrize("body", UNUSUAL)
def test_other_operators_keep_the_struct(script, body):
    assert "ml.quantum_stages(p)" in translate_script(written(script, body)).source


def test_a_network_keeps_the_settings_of_every_output(script):
    body = """p.dimensions = 0; p.phase = 1; p.modes = 3; p.observe = {@Np,@K1}; p.ensembles = 4;
    p.olabels = {'n','clicks'}; p.cutoffs = {0.1,0.2}; p.axes{2} = {1,[1,2]};"""
    network = ported(written(script, body))
    output = xs.simulate(network, backend="numpy").outputs[1]
    assert (output.label, network.cutoffs[1], output.mean.size) == ("clicks", 0.2, 2)
