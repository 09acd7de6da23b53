"""Scripts in the styles that people write, for versions 2 to 4, against exact solutions."""

import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

import pyxspde as xs
from pyxspde.cli import main
from pyxspde.matlab import differences
from pyxspde.matlab.translate.module import translate_script

FOLDER = Path(__file__).parent / "scripts"
# The version that each must be read as, and the largest error allowed beyond sampling error.
EXPECTED = {
    "chain_loop": ("4.21", 2e-3),
    "five_ends": ("4.21", 1e-9),
    "lorenz_style": ("4.21", 1e-7),
    "moving_wall": ("4.21", 2e-3),
    "negative_roots": ("4.21", 1e-5),
    "nested_pulse": ("4.21", 1e-7),
    "order_scan": ("4.21", 1e-8),
    "sphere_check": ("4.21", 1e-3),
    "two_species": ("4.21", 1e-4),
    "v1_diffraction": ("1.1", 1e-5),
    "v2_characteristic": ("3.2", 1e-4),
    "v2_condensate": ("2.2", 1e-3),
    "v2_equilibrium": ("3.2", 1e-2),
    "v2_gain": ("3.2", 1e-3),
    "v2_kubo": ("3.2", 1e-3),
    "v2_planar": ("3.2", 1e-3),
    "v2_filtered": ("2.5", 1e-12),
    "v2_wiener": ("3.2", 1e-3),
    "v32_cavity": ("3.2", 2e-2),
    "v32_scan": ("3.2", 1e-9),
    "v32_walls": ("3.2", 4e-3),
    "v32_sequence": ("3.2", 1e-7),
    "v32_soliton": ("3.2", 1e-7),
    "v344_catenoid": ("3.44", 1e-6),
    "v344_density": ("3.44", 5e-3),
    "v344_peregrine": ("3.44", 1e-2),
    "v344_planar": ("3.44", 1e-3),
    "v344_heun": ("3.44", 1e-7),
    "v344_matrix": ("3.44", 1e-12),
    "v344_weights": ("3.44", 1e-3),
    "v40_black_scholes": ("4.0", 1e-3),
    "v40_noises": ("4.0", 1e-9),
}


@pytest.mark.parametrize("name", EXPECTED)
def test_script_gives_the_exact_solution(name, run, assert_exact):
    version, bound = EXPECTED[name]
    done = run(FOLDER / f"{name}.m")
    assert done.status == 0, done.err
    assert f"Read as xSPDE {version}, because" in done.err
    assert_exact(done.records[-1], bound)


def test_their_ports_pass_ruff(tmp_path):
    pytest.importorskip("ruff")
    for name in EXPECTED:
        assert main(["port", str(FOLDER / f"{name}.m"), "-o", str(tmp_path / f"{name}.py")]) == 0
    command = [sys.executable, "-m", "ruff", "check", "--isolated", "--no-cache", "."]
    checked = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert checked.returncode == 0, checked.stdout


def test_a_simple_script_ports_to_plain_numpy(script):
    source = translate_script(
        script("""function e = model(paths,rate)
        % A noisy field.
        p.dimensions = 2;
        p.ensembles = [paths,4];  % four sub-ensembles
        p.noises = 2;
        p.deriv = @(a,w,p) -rate*a + w(1,:,:) + 1i*w(2,:,:);
        p.observe = @(a,p) Int(a.*conj(a),p);
        e = xspde(p);
        end""")
    ).source
    assert "ml." not in source
    assert "def problem(paths: float, rate: float):\n    # A noisy field.\n" in source
    assert "ensembles=[paths, 4],  # four sub-ensembles" in source
    assert "-rate * a + w[0] + 1j * w[1]" in source


def test_an_old_port_has_the_old_defaults_written_in():
    source = translate_script(FOLDER / "v2_wiener.m").source
    assert "ml." not in source
    assert all(text in source for text in ('method="RK4"', "origins=0", "order=0", "deriv=lambda"))


DECAY = "p.ranges = 1; p.points = 2; p.initial = @(w,p) 1; p.da = @(a,w,p) -a; xspde(p);"


@pytest.mark.parametrize(("version", "q"), [("3.2", None), ("2.2", 1), ("3", 4)])
def test_a_stated_version_chooses_the_extrapolation(version, q, script, run):
    def rk4(h):
        return 1 - h + h**2 / 2 - h**3 / 6 + h**4 / 24

    fine, coarse = rk4(0.5) ** 2, rk4(1.0)
    expected = fine + (fine - coarse) / (2**q - 1) if q else fine
    done = run(script(DECAY), "--xspde-version", version)
    assert done.records[0]["sequence"][0][0]["mean"][-1] == pytest.approx(expected, rel=1e-12)


def test_version_4_ignores_an_old_name_and_says_so(script, run):
    done = run(script(DECAY), "--xspde-version", "4")
    assert done.records[0]["sequence"][0][0]["mean"] == [1, 1]
    assert "'da' is not a parameter" in done.err
    assert "'deriv'" in done.err


def test_version_2_has_the_kind_second_and_the_coarse_run_first(evaluate):
    y = evaluate("""in.ranges = 1; in.points = 2; in.raw = 1; in.step = @xEuler;
        in.initial = @(w,r) 1; in.da = @(a,w,r) -a/2;
        [~,~,data,raw] = xsim(in);
        y = [data{1}{1}(1,1,end), data{1}{1}(1,2,end), raw{1,1,1}(1,1,2)];""")
    assert np.ravel(y) == pytest.approx([0.75**2, 0.75**2 - 0.5, 0.5])


def test_old_bins_are_centres(script, run):
    done = run(
        script("""in.ensembles = 4; in.points = 2; in.initial = @(w,r) [0.1,0.9,1.2,1.9];
        in.observe{1} = @(a,r) a; in.probability{1} = 0:2; xspde(in);""")
    )
    assert done.records[0]["sequence"][0][0]["mean"][:3] == pytest.approx([0.5, 0.5, 0.5])


@pytest.mark.parametrize("paths", [1, 7])
@pytest.mark.parametrize(
    ("deriv", "rate"),
    [
        ("-a/length(a)", lambda paths: 1 / paths),
        ("-a.*ones(1,size(a,2))", lambda paths: 1),
        ("-mean(a)*ones(size(a))", lambda paths: 1),
        ("-sum(a)*ones(size(a))/7", lambda paths: paths / 7),
        ("-real(max(sqrt(a.^2),sqrt(a).^2/2))", lambda paths: 1),
    ],
)
def test_callbacks_see_the_scripts_own_ensemble(deriv, rate, paths, script, run):
    done = run(
        script(f"""p.ensembles = [{paths},3]; p.ranges = 1; p.points = 2; p.steps = 20;
        p.method = @RK4; p.initial = @(w,p) 1; p.deriv = @(a,w,p) {deriv}; xspde(p);""")
    )
    assert done.records[0]["sequence"][0][0]["mean"][-1] == pytest.approx(np.exp(-rate(paths)))


def test_helpers_compile_when_shapes_are_hidden(script, run):
    text = """function model(dimensions)
        p.dimensions = dimensions; p.fields = 2; p.points = [3,6]; p.ranges = 1;
        p.ensembles = [4,2]; p.initial = @(v,p) [1;2] + 0*p.x; p.deriv = @rate;
        xspde(p);
        end
        function da = rate(a,w,p)
        da = zeros(size(a));
        da(1,:) = min(a(2,:),1.5).^2 + w(1,:);
        da(2,:) = [1,-1]*a(:,:);
        da(1,end,:) = p.t;
        da(da > 2) = 2;
        da = da + D2(a,p).*p.x;
        end"""
    ours = [
        run(script(text), "--set", "dimensions=2", "--backend", b) for b in ("compiled", "numpy")
    ]
    assert [done.status for done in ours] == [0, 0], ours[0].err
    compiled, reference = (done.records[0]["sequence"][0][0]["mean"] for done in ours)
    assert compiled == pytest.approx(reference, rel=1e-9)


def test_set_reaches_arguments_and_captured_constants(script, run):
    path = script("""function e = model(start,lambda)
        if nargin < 2, lambda = 1; end
        p.Rate = 1; p.ranges = 1; p.points = 2; p.steps = 50;
        p.initial = @(~,~) sum(start); p.deriv = @(a,~,~) -lambda*p.Rate*a;
        e = xspde(p);
        end""")
    done = run(path, "--set", "start=[1 2]", "--set", "lambda=0.25", "--set", "Rate=2")
    assert done.records[0]["sequence"][0][0]["mean"][-1] == pytest.approx(3 * np.exp(-0.5))
    assert "--set start=" in run(path).err


@pytest.mark.parametrize("ending", ["xspde(p);", "for k = 1:2, xsim(p); end"])
@pytest.mark.parametrize(
    ("value", "setting", "expected"),
    [
        ("sqrt(p.G)", "G=-4", 2),
        ("log(p.G)", "G=-1", np.pi),
        ("p.G^0.5", "G=-9", 3),
        ("p.G'", "G=2i", -2),
        ("sqrt(p.t)", "origins=-4", 2),
    ],
)
def test_set_may_change_a_sign_or_a_kind(value, setting, expected, ending, script, run):
    path = script(f"p.G = 4; p.points = 2; p.observe = @(a,p) imag({value}); {ending}")
    done = run(path, "--set", setting, "--backend", "numpy")
    assert done.records[0]["sequence"][0][0]["mean"][0] == pytest.approx(expected)


@pytest.mark.parametrize("version", ["2.5", "3.2", "3.44"])
def test_an_old_method_may_call_a_built_in_one(version, script, run):
    path = script("""in.dimension = 2; in.points = [2,4]; in.ranges = [1,3]; in.steps = 20;
        in.ensembles = 3; in.noises = [1,1]; in.ipsteps = 2; in.order = 0; in.step = @scaled;
        in.initial = @(v,r) 1; in.da = @(a,w,r) r.x.*a; xspde(in);
        function a = scaled(a,w,r)
        a = xRK4(a,w,r); a = a./xint(a,r);
        end""")
    done = run(path, "--xspde-version", version, "--backend", "numpy")
    growth = np.exp(np.arange(4.0))
    assert done.records[0]["sequence"][0][0]["mean"][4:] == pytest.approx(growth / growth.sum())


@pytest.mark.parametrize(
    ("name", "use"),
    [
        ("dtr", "a = MP(a,w,p);"),
        ("K", "a = MP(a,w,p);"),
        ("K", "a{1} = a{1} + p.deriv{1}(a{1},w{1},p);"),
        ("dx", "a{1} = Int(a{1},p);"),
    ],
)
def test_a_change_that_the_engine_would_not_see_is_refused(name, use, script, run):
    done = run(
        script(f"""p.K = 1; p.deriv = @(a,w,p) p.K; p.method = @own; xspde(p);
        function a = own(a,w,p)
        p.{name} = p.{name}/2; {use}
        end""")
    )
    assert done.status == 2
    assert f"with a changed {name}" in done.err


def test_xgraph_has_a_value(script, run):
    done = run(
        script("""p.points = 2; p.deriv = @(a,w,p) 1; p.compare = @(p) p.t/2;
        [~,d,input] = xsim(p); fprintf('got %g\\n', 1 + xgraph(d,input));""")
    )
    assert "got 6\n" in done.out


def test_set_warns_where_it_cannot_reach(script, run):
    path = script("p.K = 1; for k = 1:2, p.deriv = @(a,w,r) p.K*r.K; xsim(p); end")
    assert "--set does not reach" in run(path, "--set", "K=2").err


def test_a_file_is_written_and_plotted(script, run):
    done = run(
        script("""p.points = 3; p.ranges = 2; p.deriv = @(a,w,p) 1; p.file = 'kept.mat';
        p.xfunctions{1} = {@(t,p) t*p.ranges(1)};
        [~,d,input] = xsim(p); xgraph('kept.mat'); xgraph(d,input);
        load kept
        fprintf('end %g\\n',data{1}{1}(1,end,1));"""),
        "--plot",
        "graph.png",
    )
    assert done.status == 0, done.err
    assert "end 2\n" in done.out
    assert sorted(path.name for path in Path().glob("*.png")) == ["graph.graph2.png", "graph.png"]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ("p.ensemble = 10; xspde(p);", "Did you mean 'ensembles'?"),
        ("P.steps = 2; P.observe{1} = @(a,P) P.t; xspde(p);", "the struct 'P' is never used"),
        ("q = p; q.observe{2} = @(a,p) a; xspde(p);", "q.observe has no effect"),
        ("p.steps = 2; xspde(p,p);", "hands its field over"),
        ("p.ensembles = 5; xspde(p);", "one sub-ensemble"),
        ("p.binranges = {{[0,1,3]}}; xspde(p);", "uneven edges"),
        ("p.linear = @(p) -1; xspde(p);", "no space axis"),
        ("p.linear = @(p) -p.t; xspde(p);", "evaluates it once"),
        ("p.compare{3} = @(p) 1; xspde(p);", "compare{3} has no effect"),
        ("xspde(p); h = figure; v = get(h,'Position'); v(3) = 1; plot(v);", "are skipped"),
    ],
)
def test_the_run_says_what_differs(settings, words, script, run):
    done = run(script(f"p.points = 2; p.deriv = @(a,w,p) 1; {settings}"), "--backend", "numpy")
    assert done.status == 0, done.err
    assert done.err.count(words) == 1


def test_a_missing_noise_names_the_counts(script, run):
    assert "fields, noises" in run(script("p.deriv = @(a,w,p) w(2,:); xspde(p);")).err


def test_workers_and_files_take_a_script_with_adapters(script, run):
    path = script("""global rate
        rate = 2; in.Extra = {struct('a',1),@sin}; in.dimension = 2; in.points = [3,4];
        in.fields = [1,1]; in.ensembles = [3,4]; in.define = @(a,w,r) r.Extra{1}.a*a;
        in.da = @decay; in.compare = @(t,in) 0*t; xspde(in);
        function d = decay(a,w,r)
        global rate
        d = w - a(2,:)/rate;
        end""")
    alone = run(path, "--backend", "numpy")
    shared = run(path, "--backend", "numpy", "--workers", "2", "-o", "kept.h5")
    assert shared.status == 0, shared.err
    assert shared.records[0]["sequence"] == alone.records[0]["sequence"]
    assert xs.load("kept.h5").outputs[0].mean.any()


def test_a_method_file_beside_the_script_is_its_own(script, run):
    script("function a = Euler(a,w,p)\na{1} = a{1} + 7;\n", "Euler.m")
    path = script("p.points = 2; p.checks = 0; p.method = @Euler; xspde(p);")
    assert run(path).records[0]["sequence"][0][0]["mean"] == [0, 7]
    script("function xspde(p)\n", "xspde.m")
    assert run(path).records[0]["sequence"][0][0]["mean"] == [0, 0]


@pytest.mark.parametrize("constant", [0, -1])
def test_a_constant_term_is_found_in_a_matrix_for_linear(constant):
    problem = xs.Problem(
        dimensions=2,
        fields=2,
        linear=lambda p: [[0, p.Dx**2], [p.Dx**2 + constant, 0]],
        boundaries={1: [[1, 1], [1, 1]]},
        boundval={1: [[1, 0], [0, 0]]},
    )
    with warnings.catch_warnings(record=True, action="always") as said:
        differences.report([], False, set(), [problem])
    assert any("constant term" in str(own.message) for own in said) == bool(constant)
