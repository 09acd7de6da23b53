"""Scripts that use the quantum toolbox: every name, and the right value for each fault of xSPDE."""

import json
import math
import warnings
from pathlib import Path

import numpy as np
import pytest

import pyxspde as xs
from pyxspde import matlab as ml
from pyxspde import quantum as xq
from pyxspde.cli import main
from pyxspde.matlab.loading import load_script
from pyxspde.matlab.translate.module import translate_script

X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])
ONE_MODE = "p.quantum = 1; p.nmax = 3; p.ranges = 1; p.points = 2; p.expect = @(psi,p) N(1,psi);"
DECAY = f"{ONE_MODE} p.initial = @(v,p) Mknumber(2,p); p.L = @A; p.gamma = @(p) 0.5;"
MIXED = """p.quantum = 2; p.nmax = 3; p.ranges = 1; p.points = 2; p.steps = 20; p.a = Mkbose(p);
p.expect = @(p) p.a{1}'*p.a{1}; p.L = @(k,p) p.a{k};"""


BRANCHES = """function h = branches(psi,p)
rates = zeros(1,2); rates(2) = 2*p.t;
if p.t < 0.5, h = rates(2)*Sx(2,psi); elseif p.t < 2, h = 2*p.t^2/p.t*Sx(2,psi); else, h = 0; end"""


@pytest.fixture
def script(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(body, end="e = xspde(p);"):
        Path("Model.m").write_text(f"function e = Model\n{body}\n{end}\nend\n")
        return Path("Model.m")

    return write


@pytest.fixture
def run(script):
    def simulate(body, backend="numpy", **ending):
        with warnings.catch_warnings():
            warnings.simplefilter("error", xs.PyxspdeWarning)
            return xs.simulate(
                load_script(script(body, **ending)).problem(), backend=backend
            ).outputs

    return simulate


def is_near(output, exact):
    error = 4 * output.sampling_error[0, -1] + 2 * output.step_error[0, -1]
    return abs(output.mean[0, -1] - exact) < error < 0.1


def matrix_of(function, k, levels):
    size = math.prod(levels)
    basis = np.eye(size).reshape((*levels, size), order="F")
    return function(np.array(k, float), basis).reshape((size, size), order="F")


@pytest.mark.parametrize("spelling", [str, str.lower])
def test_operator_functions(spelling):
    a, one = np.diag(np.sqrt([1, 2]), 1), np.eye(2)
    gates = {"Ha": (X + Z) / 2**0.5, "Ph": np.diag([1, 1j]), "P8": np.diag([1, 1j**0.5])}
    cases = [("A", 2, (2, 3), np.kron(a, one)), ("A2", 1, (3, 2), np.kron(one, a @ a))]
    cases += [("N", 1, (3,), a.T @ a), ("N", [1, 2], (3, 3), np.kron(a, a.T))]
    for name, pauli in {"Sx": X, "Sy": Y, "Sz": Z}.items():
        cases += [(name, 1, (3,), np.pad(pauli, (0, 1))), (name + "2", 1, (2,), one)]
        cases += [(name + "2", [1, 2], (2, 2), np.kron(pauli, pauli))]
    cases += [(name, 2, (2, 2), np.kron(gate, one)) for name, gate in gates.items()]
    cases += [("Cx", [2, 1], (2, 2), xq.cnot(*xq.spins(2)).full())]
    for name, k, levels, exact in cases:
        function = getattr(ml, spelling(name))
        assert np.allclose(matrix_of(function, k, levels), exact), name
        assert np.allclose(matrix_of(function, np.negative(k), levels), exact.conj().T), name


def test_cx_keeps_the_part_whose_control_is_empty():
    assert ml.Cx(np.array([1, 2]), np.array([[1, 3], [2, 4]])).tolist() == [[1, 3], [4, 2]]
    with pytest.raises(xs.InputError, match="two different modes"):
        ml.Cx(np.array([1, 1]), np.eye(2))


@pytest.mark.parametrize(("couplings", "bonds"), [(2, [2, 2, 0]), ([1, 2, 3], [1, 2, 3])])
def test_bose_hubbard(couplings, bonds):
    p = ml.Struct(nmax=np.array([2, 3]), modes=3)
    p.a, a = ml.Mkbose(p), xq.bose([3, 3, 2])[::-1]
    hops = sum(bond / 2 * a[j].dag() * a[(j + 1) % 3] for j, bond in enumerate(bonds))
    exact = (hops + hops.dag() + sum(0.3 * (b.dag() * b) ** 2 for b in a)).full()
    assert np.allclose(ml.MkBoseHubbard(np.array(couplings), 0.3, p), exact)
    applied = matrix_of(lambda k, psi: ml.BoseHubbardH(k, 0.3, psi, p), couplings, (2, 3, 3))
    assert np.allclose(applied, exact)


def test_states_and_sparse_matrices():
    assert ml.Mknumber(1, ml.Struct(nmax=np.array([2, 3]))).tolist() == [[0, 0, 0], [0, 1, 0]]
    assert ml.mkvacs(ml.Struct(quantum=2)).tolist() == [[1, 0], [0, 0]]
    summed = ml.sparse(np.array([1, 1, 2]), np.array([2, 2, 1]), 1j, 2, 3)
    assert ml.full(summed).tolist() == [[0, 2j, 0], [1j, 0, 0]]
    assert np.array_equal(ml.spdiags(np.array([[1.0], [2], [3]]), 1, 3, 3), np.diag([2, 3], 1))
    ladder = ml.Mkbose(ml.Struct(nmax=200))[0]
    assert np.allclose(ml.mtimes(ladder.T, ladder), np.diag(np.arange(200)))


def test_rk4_keeps_its_order(run):
    body = f"{ONE_MODE} p.nmax = 2; p.checks = 0; p.H = @(psi,p) Sx(1,psi);"
    errors = [run(f"{body} p.steps = {n};")[0].mean[0, -1] - math.sin(1) ** 2 for n in (10, 20)]
    assert errors[0] / errors[1] == pytest.approx(16, rel=0.1)


@pytest.mark.parametrize(
    ("body", "mean"),
    [
        (ONE_MODE, 0),
        (f"{ONE_MODE} p.initial = @(v,p) [0;2;0];", 1),
        (f"{MIXED} p.gamma = @(p) 0; p.initial = @(v,p) [0.6;0.8;0];", 0.64),
        (f"{ONE_MODE} p.nmax = [3,4]; p.initial = @(v,p) Mknumber([2,1],p);", 2),
    ],
    ids=["no initial", "not normalised", "column for a density matrix", "no H"],
)
def test_first_states(run, body, mean):
    assert run(body)[0].mean[0] == pytest.approx([mean, mean])


def test_rates(run):
    late = f"{DECAY} p.gamma = @(p) (p.t > 0.5); p.points = 3; p.jump = 1; p.ensembles = 3000;"
    assert is_near(run(late)[0], 2 / math.e)
    column = f"{MIXED} p.gamma = @(p) [0.5;0]; p.initial = @(v,p) Mknumber(2,p);"
    assert run(column)[0].mean[0, -1] == pytest.approx(2 / math.e, rel=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("p.gamma = @(p) -0.5;", r"gamma\{1\} is negative"),
        ("p.gamma = @(p) 0.5 - p.t;", "is negative at t = 0.5"),
        ("p.theta = pi/2;", "not the angle"),
        ("p.theta = 0.5;", "modulus 1"),
        ("p.H = @(psi,p) A(1,psi);", "not Hermitian"),
        ("p.H = @(psi,p) p.t*A(1,psi);", "not Hermitian at t"),
        ("p.initial = @(v,p) [1;0];", "nmax and modes make it"),
        ("p.quantum = 2; p.jump = 1;", "needs wave functions"),
        ("p.modes = 40;", "memory"),
    ],
)
def test_bad_input_is_named(run, change, message):
    with pytest.raises(xs.InputError, match=message):
        run(DECAY + change)


def test_an_ito_method_gets_the_ito_drift(run):
    body = f"{DECAY} p.theta = 1; p.method = @Euler; p.steps = 40; p.ensembles = 3000;"
    assert is_near(run(body)[0], 2 / math.e)


def test_two_channels_jump_in_turn(run):
    body = """p.quantum = 1; p.jump = 1; p.modes = 2; p.ranges = 1; p.points = 2; p.L = @A;
    p.gamma = @(p) [0.5,0.5]; p.initial = @(v,p) Mknumber(1,p); p.ensembles = 3000;
    p.expect = {@(psi,p) N(1,N(2,psi)), @(psi,p) N([1,2],psi)};"""
    both, coherence = run(body)
    assert is_near(both, math.exp(-2)) and not coherence.mean.any()


def test_own_deriv_and_jmethod(run):
    twice = (
        f"{MIXED} p.gamma = @(p) 0.5; p.initial = @(v,p) [0;0;1]; p.deriv = @(r,w,p) 2*ME(r,w,p);"
    )
    assert run(twice)[0].mean[0, -1] == pytest.approx(2 * math.exp(-2), rel=1e-6)
    many = f"{DECAY} p.steps = 40; p.ensembles = 2000;"
    for own in (
        "p.deriv = @(psi,w,p) SSE(psi,w,p) - 1i*N(1,psi);",
        "p.jump = 1; p.deriv = @JSEA; p.jmethod = @(c,w,p) JSEB(c,w,p);",
    ):
        assert is_near(run(many + own)[0], 2 / math.e)


def test_a_mean_field_is_not_taken_for_a_matrix(run):
    """H = ⟨σz⟩ σz turns the spin about z at twice its constant ⟨σz⟩."""
    body = """p.quantum = 1; p.ranges = 1; p.points = 2; p.steps = 40; p.initial = @(v,p) [0.8;0.6];
    p.H = @(psi,p) real(sum(conj(psi).*Sz(1,psi),1)).*Sz(1,psi); p.expect = @(psi,p) Sx(1,psi);"""
    assert run(body)[0].mean[0, -1] == pytest.approx(0.96 * math.cos(0.56), rel=1e-6)


def test_names_of_version_4_0_yield_to_variables(run):
    body = """p.quantum = 1; p.nmax = [2,2]; p.points = 2; N = 3; p.ranges = N;
    p.initial = @(~,p) cx([1,2], sx(1, mkvacs(p)));
    p.expect = @(psi,p) n(2,psi) + a(-1,a(1,psi));"""
    assert run(body)[0].mean[0] == pytest.approx([2, 2])


def test_other_scripts_do_not_see_the_toolbox(script):
    with pytest.raises(xs.InputError, match="'N' is neither a variable"):
        translate_script(script("p.ranges = N;"))
    with pytest.raises(xs.InputError, match=r"Mkbose belongs to .* so it needs quantum"):
        translate_script(script("p.ranges = 1; p.a = Mkbose(p);"))


def test_the_warning_names_the_scripts_own_mode(run):
    body = "p.quantum = 1; p.nmax = [4,2]; p.steps = 4; p.H = @(psi,p) A(1,psi) + A(-1,psi);"
    with pytest.raises(xs.PyxspdeWarning, match="mode 1, which is cut off at 4 levels"):
        run(body)


def test_set_reaches_the_operators_of_a_script_and_its_port(script):
    model = script(f"{MIXED} p.Loss = 0.5; p.gamma = @(p) p.Loss; p.initial = @(v,p) [0;1;0];")
    assert main(["port", str(model), "-o", "model.py"]) == 0
    assert "xq.master(" in Path("model.py").read_text()
    for source in (str(model), "model.py"):
        options = ["--set", "Loss=1", "--json", "out.jsonl", "--backend", "numpy"]
        assert main(["run", source, *options]) == 0
        last = json.loads(Path("out.jsonl").read_text().splitlines()[-1])
        assert last["sequence"][0][0]["mean"][-1] == pytest.approx(math.exp(-2), rel=1e-6)


def test_raw_states_have_an_axis_for_each_mode(script):
    body = "p.quantum = 1; p.nmax = [2,3]; p.points = 4; p.rawdata = 1; p.ensembles = 5;"
    end = """p.initial = @(v,p) Mknumber([1,0],p); [e,~,~,raw] = xsim(p); psi = raw{1,1,1}{1};
    assert(isequal(size(psi),[2,3,4,5]) && psi(2,1,4,5) == 1);"""
    assert main(["run", str(script(body, end)), "--backend", "numpy"]) == 0


@pytest.mark.parametrize(
    ("form", "hamiltonian", "is_split"),
    [
        (0, "@(psi,p) zeros(size(psi)) + 2*p.t*Sx(2,psi) - Sz(1,psi)/3", True),
        (0, "@(psi,p) (p.t >= 0)*sqrt(p.t^2)*(A(2,psi) + A(-2,psi))*2", True),
        (0, "@(psi,p) 2*p.t*psi(:,[2,1],:)", False),
        (1, "@(p) p.t*(p.a{2} + p.a{2}') + (p.t*p.a{2})' + p.a{2}*p.t", True),
        (1, "@(p) (exp(1i*p.t)*p.a{1})'*(exp(1i*p.t)*p.a{1}) + 2*p.t*kron([0 1;1 0],eye(2))", True),
        (2, "@(p) (p.t*p.a{1}'*p.a{1})^2 + max(2*p.t,0)*(p.a{2} + p.a{2}')", True),
        (2, "@(p) kron([0,2*p.t;2*p.t,0],speye(2))", False),
        (1, "@(p) sparse([1,2,3,4],[3,4,1,2],[2,2,2,2]*p.t,4,4)", True),
        (1, "@(p) [zeros(2),2*p.t*eye(2); diag([p.t,p.t])*2,zeros(2)]", True),
        (
            1,
            "@(p) Mkbosehubbard([0,0;0,p.t]*0,[p.t,0],p) + 2*p.t/p.ranges*(p.a{2} + p.a{2}')",
            True,
        ),
        (0, "@branches", True),
    ],
)
def test_time_is_taken_out_of_an_operator_where_it_can_be(script, form, hamiltonian, is_split):
    """Each has 2t σx on mode 2, so that ⟨n⟩ = sin²(t²)."""
    number = "@(p) p.a{2}'*p.a{2}" if form else "@(psi,p) N(2,psi)"
    body = f"""p.quantum = {max(form, 1)}; p.sparse = {min(form, 1)}; p.modes = 2; p.ranges = 1;
    p.points = 2; p.steps = 10; p.checks = 0; p.a = Mkbose(p);
    p.H = {hamiltonian}; p.expect = {number};"""
    with warnings.catch_warnings(action="ignore"):
        struct = load_script(script(body, f"e = p; end\n{BRANCHES}")).main()
    (given,) = (own["H"] for own in ml.quantum_stages(struct))
    assert (type(given) is list) == is_split
    result = xs.simulate(ml.problems(struct), backend="numpy")
    assert result.outputs[0].mean[0, -1] == pytest.approx(math.sin(1) ** 2, rel=1e-4)


def test_gates_without_time(run):
    body = """p.quantum = 1; p.modes = 2; p.dimensions = 0; p.expect = @(psi,p) Sy2([1,2],psi);
    p.initial = @(~,p) Cx([1,2],Ha(1,Mknumber(0,p)));"""
    assert run(body)[0].mean.tolist() == [[pytest.approx(-1)]]


def test_bose_hubbard_and_rates_follow_the_time(run):
    """One atom hops as sin²(t²), and is lost from either well after t = 1/2."""
    body = """p.quantum = 2; p.modes = 2; p.ranges = 1; p.points = 2; p.steps = 10; p.a = Mkbose(p);
    p.H = @(p) Mkbosehubbard(4*p.t,[1,1]*cos(p.t),p); p.initial = @(v,p) Mknumber([1,0],p);
    p.L = @(k,p) p.a{k}; p.gamma = @late; p.expect = @(p) p.a{2}'*p.a{2}; e = xspde(p); end
    function e = late(p)
    if p.t < 0.5, e = [0,0]; else, e = (p.t - 0.5)*[4,4]; end"""
    (mean,) = run(body, end="")
    assert mean.mean[0, -1] == pytest.approx(math.sin(1) ** 2 / math.e, rel=1e-4)


def test_an_operator_that_reads_the_range_follows_a_change_of_it(script):
    body = "p.quantum = 1; p.ranges = 1; p.points = 2; p.steps = 20; p.expect = @(psi,p) N(1,psi);"
    (problem,) = load_script(script(f"{body} p.H = @(psi,p) Sx(1,psi)/p.ranges;")).problem()
    result = xs.simulate(problem.replace(ranges=3), backend="numpy")
    assert result.outputs[0].mean[0, -1] == pytest.approx(math.sin(1) ** 2)
