"""Scripts that set ``phase``: every name, and the right values where xSPDE has defects."""

import numpy as np
import pytest
from scipy import stats

from pyxspde.matlab.translate.module import translate_script

pytestmark = pytest.mark.filterwarnings("ignore::pyxspde.PyxspdeWarning")

START = "p.dimensions = 0; p.phase = 1; p.ensembles = [1000, 30];"


@pytest.fixture
def write(script):
    return lambda body, after="": script(
        f"function e = model\n{START}\n{body}\ne = xspde(p);\nend\n{after}"
    )


@pytest.fixture
def outputs(write, run):
    def simulate(body, after=""):
        done = run(write(body, after), "--backend", "numpy")
        assert done.status == 0, done.err
        return done.records[-1]["sequence"][-1]

    return simulate


def assert_near(output, expected):
    bound = 5 * np.max(output["sampling_error"]) + 1e-12
    np.testing.assert_allclose(output["mean"], np.ravel(expected), atol=bound, rtol=0)


def assert_exact(output, expected):
    assert_near(output, expected)
    np.testing.assert_allclose(output["compare"], np.ravel(expected), atol=1e-12)


@pytest.mark.parametrize("phase", [1, 2, 3])
def test_quadratures_of_a_complex_amplitude(outputs, phase):
    x, y, dx, dy = outputs(
        f"p.phase = {phase}; p.alpha = 1 + 2i; p.observe = {{@X,@Y,@Delx,@Dely}};"
    )
    assert_near(x, 2)
    assert_near(y, 4)
    assert_near(dx, 1)
    assert_near(dy, 1)


@pytest.mark.parametrize(
    "matrix", ["[1 1i; 1i 1]/sqrt(2)", "@(p) (1i + (1 - 1i)*eye(p.modes))/sqrt(2)"]
)
def test_light_leaves_a_splitter_by_the_second_port(outputs, matrix):
    (n,) = outputs(f"p.modes = 2; p.alpha = [1, 1i]; p.matrix = {matrix}; p.observe = @Np;")
    assert_near(n, [0, 2])


@pytest.mark.parametrize("phase", [2, 3])
def test_vacuum_stays_dark(outputs, phase):
    network = "p.modes = 2; p.matrix = [1 1; 1 -1]/sqrt(2); p.tr = [1, 0.5];"
    (n,) = outputs(f"p.phase = {phase}; {network} p.observe = @Np;")
    assert_near(n, [0, 0])


def test_one_random_network_serves_all_sub_ensembles(outputs):
    body = "p.modes = 3; p.alpha = 2; p.matrix = @Unitary; p.observe = @Np;"
    (first,), (second,) = outputs(body), outputs(body + "p.seed = 1;")
    assert np.max(first["sampling_error"] or 0) < 1e-14
    assert sum(first["mean"]) == pytest.approx(4)
    assert first["mean"] != pytest.approx(second["mean"])


def test_comparison_has_the_filled_transmission_and_the_modulus_of_alpha(write, run, recwarn):
    body = "p.modes = 2; p.alpha = [1i, 1i]; p.tr = 0.5; p.observe = @pn; p.compare = @nc;"
    done = run(write(body))
    assert_exact(done.records[-1]["sequence"][0][0], [0.25, 1])
    assert "first mode alone" in done.err + "".join(str(w.message) for w in recwarn)


def test_comparisons_of_thermal_light(outputs):
    found = outputs("""
        p.modes = 4; p.sqz = asinh(1)*ones(1,4); p.thermal = 1; p.matrix = @Unitary; p.max = 3;
        p.CO{5} = 2; p.part{7} = [1,3]; p.part{8} = [1,3];
        p.observe = {@X, @Y, @KM2, @Km3, @Kmsub, @N1, @Nn, @Nn, @N1, @Pn};
        p.compare = {@Xc, @Yc, @Km2c, @Km3c, @Kmsubc, @N1tc, @Nntc, @Nnthc, @N1thc, @Pnc};""")
    one, three, four = (stats.nbinom.pmf(np.arange(4), modes, 0.5) for modes in (1, 3, 4))
    expected = [[0] * 4, [0] * 4, [1 / 4] * 6, [1 / 8] * 4, [1 / 4] * 3, four]
    expected += [np.outer(one, three)] * 2 + [four, [1] * 4]
    for output, values in zip(found, expected, strict=True):
        assert_exact(output, values)
    assert found[6]["shape"] == [1, 1, 4, 4]


def test_squeezed_photons_come_in_pairs(outputs):
    (n,) = outputs("p.modes = 2; p.sqz = [.5,.5]; p.max = 4; p.observe = @N1; p.compare = @N1lsc;")
    assert_exact(n, np.array([1, 0, np.tanh(0.5) ** 2, 0, np.tanh(0.5) ** 4]) / np.cosh(0.5) ** 2)


def test_own_callbacks_may_call_the_toolbox(outputs):
    found = outputs(
        """p.modes = 3; p.sqz = [0.5, 0.4, 0.3]; p.part{2} = [1, 2]; p.initial = @Initialphase;
        p.samples = 10; p.pnames = {'a'}; p.Tname = 'b'; p.minvar = 0; p.xk{1} = {0:3};
        p.observe = {@(a,p) real(xchooseft1(p.modes, K(a,p))), @(a,p) Kn(a,p), @grouped, ...
                     @(a,p) real(xchooseftn([1,2], K(a,p))), @K1, @(a,p) p.nobserve*sum(Np(a,p),1)};
        p.output{5} = @(o,p) 2*o{5};
        p.compare = {@K1c, @(p) Knc(p), [], [], @(p) 2*K1c(p), @(p) p.noutput*sum(Npc(p),3)};""",
        "function C = grouped(a,p)\nk = 1 - exp(-a(1:3,:).*a(4:6,:));\n"
        "C = real(xchooseftnc({1,[3,2]}, k));\nend",
    )
    shapes = [output["shape"][2:] for output in found]
    assert shapes == [[4], [2, 3], [2, 3], [2, 3], [4], [1]]
    for n in (0, 1, 4, 5):
        assert_near(found[n], found[n]["compare"])
    assert found[5]["compare"] == pytest.approx([6 * np.sum(np.sinh([0.5, 0.4, 0.3]) ** 2)])
    assert found[2]["mean"] == pytest.approx(found[1]["mean"])
    assert found[3]["mean"] == pytest.approx(found[1]["mean"])
    assert found[4]["mean"] == pytest.approx(2 * np.array(found[0]["mean"]))


def test_counts_are_lines_beside_a_time_axis(outputs):
    (k,) = outputs("""p.dimensions = 1; p.ensembles = 1; p.alpha = 1; p.ranges = 1; p.points = 3;
        p.steps = 20; p.deriv = @(a,w,p) -a/2; p.observe = @K1;""")
    dark = np.exp(-np.exp(-np.array([0, 0.5, 1])))
    assert k["shape"] == [2, 3]
    assert k["mean"] == pytest.approx([*dark, *(1 - dark)])


def test_a_port_has_the_comparisons_of_its_script(write, script, run):
    path = write("""M = 4; p.modes = M; p.sqz = 0.5*ones(1,M/2); p.matrix = @Unitary; K = 2;
        p.part{2} = {1:K, K+1:M}; p.correl{3} = 1:M; p.glabels = {{'t','Mode'},{'t','m_1','m_2'}};
        p.observe = {@K, @Kn, @Km}; p.compare = {@Kc, @Knc};""")
    source = translate_script(path).source
    assert "xp.gaussian(" in source
    runs = (run(file).records[-1]["sequence"][0] for file in (path, script(source, "port.py")))
    for ours, ported in zip(*runs, strict=True):
        assert ported["compare"] == pytest.approx(ours["compare"])
        assert ported["mean"] == pytest.approx(ours["mean"], abs=7 * max(ours["sampling_error"]))


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("p.modes = 2; p.part{1} = {[1,2], 2}; p.observe = @Kn;", "overlap"),
        ("p.modes = 2; p.part{1} = {3}; p.observe = @Kn;", "modes from 1 to 2"),
        ("p.observe = @Km;", "needs correl{1}"),
        ("p.phase = 2; p.observe = @K1;", "positive-P"),
        ("p.phase = 0.3;", "phase must be 1"),
        ("p.matrix = 2;", "amplifies"),
        ("p.jump = 1;", "jump"),
        ("q = p; q.phase = 3; p.phase = 2; p = {p, q};", "needs transfer"),
        ("p.dimensions = 2;", "no space"),
        *((f"p.{name} = 1;", name) for name in ("counts", "gauge", "xpermutation", "quantum")),
    ],
)
def test_bad_input_is_named(write, run, body, message):
    done = run(write(body))
    assert done.status
    assert message in done.err


@pytest.mark.parametrize("thermal", [0, 1])
def test_a_comparison_that_ignores_the_network_is_named(write, run, recwarn, thermal):
    light = f"p.modes = 2; p.sqz = [1, 1]; p.thermal = {thermal}; p.matrix = @Unitary;"
    done = run(write(f"{light} p.observe = @K; p.compare = @Kc;"), "--backend", "numpy")
    said = done.out + done.err + "".join(str(w.message) for w in recwarn)
    assert ("Kc may not be exact" in said) == (not thermal)


def test_the_network_cannot_be_changed_behind_the_script(write, run):
    done = run(write("p.sqz = 1; p.observe = @Np;"), "--set", "sqz=2")
    assert done.status
    assert "sqz" in done.err


def test_a_comparison_is_cut_to_the_axes_that_are_kept(outputs):
    (counts,) = outputs("""p.modes = 3; p.sqz = asinh([1,1,1]); p.thermal = 1; p.part = {[2,1]};
    p.observe = @Kn; p.compare = @Knc; p.axes = {{1,[2,3],-2}};""")
    assert_exact(counts, [1 / 4, 1 / 8])
