import contextlib
import io
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

import pyxspde as xs
from pyxspde.problem.problem import GRAPHICS
from pyxspde.results.graphics import save_figures
from pyxspde.results.graphics.figures import _views
from pyxspde.results.graphics.labels import typeset
from pyxspde.results.graphics.settings import NAMES

pytestmark = pytest.mark.filterwarnings("error")
T = np.linspace(0, 1, 5)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def line(make_output):
    return make_output([1 + T], step_error=0.3, sampling_error=0.4, compare=[T], label="a^2")


@pytest.fixture
def field(make_output):
    return make_output(np.arange(20).reshape(1, 5, 4), sampling_error=0.1, compare=1)


def drawn(result, *outputs, **options):
    ax = Figure().subplots()
    assert result.plot(*outputs, ax=ax, **options) == [ax.figure]
    return ax


def has_line(ax, x, y):
    return any(
        np.shape(line.get_xydata()) == (len(x), 2) and np.allclose(line.get_xydata().T, [x, y])
        for line in ax.lines
    )


def test_every_graphics_parameter_is_known():
    assert set(NAMES) == set(GRAPHICS)


def test_lines_have_a_band_bars_and_the_comparison(make_result, line):
    ax = drawn(make_result(line, name="Title", esample=2))
    assert has_line(ax, T, 1 + T) and has_line(ax, T, T)
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert [heights.min(), heights.max()] == pytest.approx([1 - 0.8, 2 + 0.8])
    assert has_line(ax, T, 1.3 + T)
    assert (ax.get_title(), ax.get_xlabel(), ax.get_ylabel()) == ("Title", "$t$", "$a^2$")


def test_minbar_and_esample_choose_the_errors_shown(make_result, line):
    assert not drawn(make_result(line, minbar=0.5, esample=0)).collections
    assert has_line(drawn(make_result(line, esample=-1)), T, 1.7 + T)


@pytest.mark.parametrize(("diffplot", "height"), [(1, 1.0), (2, 2.0)])
def test_difference_plots(make_result, line, diffplot, height):
    ax = drawn(make_result(line, diffplot=diffplot), kind="difference")
    assert has_line(ax, T, np.full(5, height))


def test_appearance_follows_the_parameters(make_result, line):
    result = make_result(
        line,
        line,
        headers=["first", "second"],
        xlabels="time",
        glabels={1: ["age"]},
        legends={1: ["_sampled", "exact"]},
        limits=[None, [[0.2, 0.8], [1, 3]]],
        logs=[None, [0, 1]],
        linestyle="--r",
        linewidth=3,
        font=20,
    )
    first, second = drawn(result, 0), drawn(result, 1)
    assert (first.get_xlabel(), first.get_yscale()) == ("time", "linear")
    assert (second.get_title(), second.get_xlabel(), second.get_yscale()) == (
        "second",
        "age",
        "log",
    )
    assert (second.get_xlim(), second.get_ylim()) == ((0.2, 0.8), (1, 3))
    assert {"_sampled", "exact"} <= {text.get_text() for text in second.get_legend().texts}
    mean = second.lines[0]
    assert (mean.get_linestyle(), mean.get_color(), mean.get_linewidth()) == ("--", "r", 3)
    assert second.xaxis.label.get_fontsize() == 20
    assert drawn(result, 1, logs=[1, 0], limits=None).get_xscale() == "log"


def test_images_and_slices_show_the_right_points(make_result, field):
    result = make_result(field, numberaxis=1)
    ax = drawn(result)
    np.testing.assert_array_equal(ax.collections[0].get_array(), field["mean"][0].T)
    assert ax.get_ylabel() == "$x_{1}$"
    assert has_line(drawn(result, kind="lines"), T, field["mean"][0, :, 2])
    slices = drawn(result, kind="transverse", transverse=3)
    assert all(has_line(slices, field["axes"]["x"], field["mean"][0, n]) for n in (0, 2, 4))
    assert has_line(drawn(result, pdimension=1), T, field["mean"][0, :, 2])


@pytest.mark.parametrize("imagetype", [1, 2, 3, "colour"])
def test_snapshots_of_each_type(make_result, make_output, imagetype):
    values = np.arange(60.0).reshape(1, 5, 4, 3)
    values[0, 0, 0, 0] = np.nan
    result = make_result(make_output(values), images=2, imagetype=imagetype, logs=[0, 0, 0, 1])
    (figure,) = result.plot(kind="snapshots")
    assert [ax.get_title() for ax in figure.axes[:2]] == ["$t$ = 0", "$t$ = 1"]
    assert (figure.axes[0].name == "3d") == (imagetype == 1)
    figure.savefig(io.BytesIO(), dpi=20)


def test_densities_use_their_edges_and_counts(make_result, make_output):
    axes = {"t": T[:2], "bin0": np.array([0.5, 2.0])}
    density = make_output([[[0.4, 0.3]] * 2], axes, compare=[0.5, 0.25], kind="density")
    result = make_result(density, binranges=[[[0, 1, 3]]])
    assert has_line(drawn(result), [0, 1, 3], [0.4, 0.3, 0.3])
    g_squared = 40 * np.log(40 / 50) + 60 * np.log(60 / 50)
    assert has_line(drawn(result, kind="g-squared"), T[:2], [g_squared] * 2)
    pearson = (10**2 / 50 + 5**2 / 25) / 2
    assert has_line(drawn(result, kind="chi-squared", scale=100), T[:2], [pearson] * 2)


def test_parametric_plots_pair_two_outputs(make_result, make_output, line):
    ax = drawn(make_result(make_output([T**2]), line, parametric=[1, 0]), 0)
    assert has_line(ax, 1 + T, T**2)
    assert ax.get_xlabel() == "$a^2$"


def test_graphics_functions_survive_a_file(make_result, line, tmp_path):
    result = make_result(
        line,
        params={"gain": 3},
        xfunctions=lambda t, p: np.exp(-t),
        gfunction=lambda d, p: p.gain * d[0],
    )
    result.save(tmp_path / "a.h5")
    xs.load(tmp_path / "a.h5").save(tmp_path / "b.h5")
    for copy in (result, xs.load(tmp_path / "b.h5")):
        ax = drawn(copy)
        for y in (3 + 3 * T, 3 * T, 3.9 + 3 * T):
            assert has_line(ax, np.exp(-T), y)


def test_a_faulty_graphics_function_does_not_cost_the_data(make_result, line, tmp_path):
    result = make_result(line, xfunctions=lambda t, p: p.missing)
    with pytest.raises(xs.InputError, match="xfunctions raised"):
        result.plot()
    result.save(tmp_path / "a.h5")
    with pytest.warns(xs.PyxspdeWarning, match="xfunctions"):
        assert has_line(drawn(xs.load(tmp_path / "a.h5")), T, 1 + T)


@pytest.mark.parametrize(
    "setting",
    [
        *({name: [1]} for name in ("images", "transverse", "diffplot", "chisqplot", "gsqplot")),
        *({"images": 2}, {"savefig": 1}, {"graphs": [0, 4]}, {"logs": [0, 1]}),
        {"parametric": [0, 1]},
    ],
)
def test_what_cannot_be_honoured_is_named(make_result, make_output, setting):
    with pytest.warns(xs.PyxspdeWarning, match=next(iter(setting))):
        make_result(make_output([-T]), **setting).plot()


@pytest.mark.parametrize("name", NAMES)
def test_bad_settings_are_named(make_result, line, name):
    result = make_result(line)
    with pytest.raises(xs.InputError, match=name):
        result.plot(**{name: 1j})
    for value in (-1, 0, np.nan, 1e300, "", "x?", [], [[]], {"a": 1}, [[[[1]]]]):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xs.PyxspdeWarning)
            try:
                _views(result, None, None, {name: value})
            except xs.InputError as error:
                assert name in str(error)


def test_outputs_and_axes_are_matched(make_result, line, field):
    result = make_result(line, field)
    assert len(result.plot()) == 3
    assert len(result.plot(graphs=[0])) == len(result.plot("a^2")) == 1
    axes = Figure().subplots(1, 2)
    result.plot([1, 0], ax=axes)
    assert has_line(axes[1], T, 1 + T) and not axes[0].lines
    solid = Figure().add_subplot(projection="3d")
    result.plot(1, ax=solid)
    assert solid.collections
    with pytest.raises(xs.InputError, match="no output 2"):
        result.plot(2)
    with pytest.raises(xs.InputError, match="Did you mean 'diffplot'"):
        result.plot(difplot=1)


@pytest.mark.parametrize(
    ("label", "expected"),
    [
        (r"\omega_0 t", r"$\omega_0 t$"),
        ("<a^2>", r"$\langle{}a^2\rangle{}$"),
        ("<a>", r"$\langle{}a\rangle{}$"),
        ("a < b and c > d", "a < b and c > d"),
        (r"sampled \pm \sigma", r"$\text{sampled }\pm \sigma$"),
        ("mean_field in 100%", "mean_field in 100%"),
        (r"$\nosuch{$", r"\$\nosuch{\$"),
        ("price in $", r"price in \$"),
        ("a^", "a^"),
    ],
)
def test_labels_are_maths_only_when_valid(label, expected):
    assert typeset(label) == expected


@settings(max_examples=60)
@given(label=st.text(r"$\^_{}<>%# aé&~" + "\n\0", max_size=8))
def test_any_label_can_be_drawn(label):
    figure = Figure(figsize=(1, 1))
    assert figure.text(0, 0, "x" + typeset(label)).get_window_extent().width > 0


@pytest.mark.parametrize(
    ("suffix", "start"), [("png", b"\x89PNG"), ("pdf", b"%PDF"), ("svg", b"<?xml")]
)
@pytest.mark.parametrize("graphs", [None, [5]])
def test_the_named_file_is_always_written(make_result, field, tmp_path, suffix, start, graphs):
    path = tmp_path / f"all.{suffix}"
    with pytest.warns(xs.PyxspdeWarning) if graphs else contextlib.nullcontext():
        save_figures(make_result(field, graphs=graphs), path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes().startswith(start)
    assert not plt.get_fignums()


def test_savegraph_writes_each_figure(make_result, line, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    make_result(line, savegraph=True).plot()
    assert (tmp_path / "graph0.pdf").read_bytes().startswith(b"%PDF")
