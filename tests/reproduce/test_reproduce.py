import re

import attrs
import h5py
import numpy as np
import pytest

from pyxspde.cli import main
from pyxspde.complexity.reproduce import reproduction, scales
from pyxspde.complexity.reproduce.exact import exact_errors
from pyxspde.complexity.reproduce.experiments import exact_scaling
from pyxspde.complexity.reproduce.runs import LoggedRunner, Run
from pyxspde.complexity.reproduce.scales import METHODS, SCALES, BudgetSeries, Scale, Scan


def series(method, name, values, **sizes):
    common = {"method": method, "sub_ensembles": 50} | sizes
    return tuple(Run(**common | {name: value}) for value in values)


TINY = Scale(
    name="tiny",
    series={
        "kubo/MP/time": series("MP", "steps", [8, 16, 32], samples=200_000),
        "kubo/RK4/time": series("RK4", "steps", [4, 6, 8], samples=400_000),
        "kubo/KPW2/time": series("KPW2", "steps", [4, 6, 8], samples=400_000),
        **{f"kubo/{m}/samples": series(m, "samples", [100, 800, 6400], steps=20) for m in METHODS},
        "heat/MP/samples": series("MP", "samples", [100, 800, 6400], steps=10, sites=8),
        "heat/MP/time": series("MP", "steps", [2, 4, 8], samples=3000, sites=32),
        "heat/MP/space": series("MP", "sites", [3, 4, 8], samples=3000, steps=50),
    },
    ratio_scans=dict.fromkeys(METHODS, Scan(budget=1e5, points=3, repeats=2)),
    budget_series={
        **{f"kubo/{m}": BudgetSeries((1e2, 1e4, 1e6), 1) for m in METHODS},
        "heat/MP": BudgetSeries((1e2, 1e4, 1e6), 1),
    },
    surface=Scan(budget=2e3, points=2, repeats=1),
    strategies=BudgetSeries((2e4, 6e4, 2e5), 1),
)


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    return reproduction.reproduce(TINY, tmp_path_factory.mktemp("reproduction"), print)


@pytest.mark.parametrize(
    ("name", "order", "log_constant"),
    [
        ("kubo/MP/time", 1.030, -0.116),
        ("kubo/RK4/time", 2.041, -0.988),
        ("kubo/KPW2/time", 2.041, -0.988),
        ("kubo/MP/samples", 0.5, -0.523),
        ("heat/MP/time", 0.507, -1.181),
        ("heat/MP/samples", 0.5, -1.272),
    ],
)
def test_closed_forms_over_the_paper_s_ranges(name, order, log_constant):
    fit = exact_scaling(name, SCALES["paper"].series[name]).fit
    assert (fit.order, fit.log_constant) == pytest.approx((order, log_constant), abs=5e-4)


def test_simulated_errors_agree_with_the_closed_forms(done):
    for name, runs in TINY.series.items():
        for run, error in zip(runs, done.study.scalings[name].errors, strict=True):
            exact = exact_errors(run)
            if name.endswith("samples"):
                # A standard error from n values has the relative error 1/√(2(n - 1)).
                assert error == pytest.approx(exact.sampling, rel=4 / np.sqrt(98)), run
            else:
                # Coarse steps widen the Kubo paths' spread beyond the continuum's.
                assert error == pytest.approx(exact.comparison, abs=8 * exact.sampling), run


def test_scans_keep_their_budget_and_span_the_optimum(done):
    for subject, series in TINY.budget_series.items():
        total = done.study.scalings[f"{subject}/total"]
        assert total.counts[-1] == pytest.approx(series.budgets[-1], rel=0.05)
        assert total.errors[-1] < total.errors[0]
    for scan in done.study.ratio_scans.values():
        assert scan.errors[0].mean() > scan.errors[1].mean()


def test_no_two_runs_share_a_seed():
    runs = {run for scale in SCALES.values() for runs in scale.series.values() for run in runs}
    runs |= {attrs.evolve(run, repeat=1) for run in runs}
    assert len({run.problem().seed for run in runs}) == len(runs)


def test_the_report_is_whole_and_self_contained(done):
    page = done.report.read_text(encoding="utf-8")
    sources = re.findall(r'(?:src|href)="([^"]{22})', page)
    assert sources == ["data:image/png;base64,"] * len(list(done.report.parent.glob("*.png")))
    assert len(sources) == 8
    paper, measured = done.tables[0].rows[1][1:3]
    assert paper == "1.035 ± 0.004"
    assert f"<td>{paper}</td><td>{measured}</td>" in page
    scaling = done.study.scalings["kubo/MP/time"]
    assert float(measured.split()[0]) == pytest.approx(scaling.fit.order, abs=0.005)
    with h5py.File(done.report.with_name("reproduce.h5")) as file:
        np.testing.assert_array_equal(file["kubo/MP/time/error"], scaling.errors)
        assert file["kubo/MP/time"].attrs["order"] == scaling.fit.order


def test_the_command_repeats_only_unfinished_runs(done, tmp_path, monkeypatch, capsys):
    (log,) = done.report.parent.glob("*.jsonl")
    lines = log.read_text().split("\n")
    (tmp_path / log.name).write_text("\n".join([*lines[2:], lines[1][:-9]]))
    made, simulate = [], LoggedRunner.simulate
    monkeypatch.setattr(
        LoggedRunner, "simulate", lambda s, run: made.append(run) or simulate(s, run)
    )
    monkeypatch.setattr(reproduction, "seconds_per_work", lambda *_: 1e-9)
    monkeypatch.setattr(reproduction, "write_files", lambda *_: tmp_path / "report.html")
    monkeypatch.setitem(scales.SCALES, "tiny", TINY)
    assert main(["reproduce", "--scale", "tiny", "-o", str(tmp_path)]) == 0
    assert made == [TINY.series["kubo/MP/time"][0]]
    printed = capsys.readouterr()
    assert "finished runs are kept" in printed.err
    assert all(cell in printed.out for table in done.tables for row in table.rows for cell in row)


def test_the_estimate_alone_writes_nothing(tmp_path, capsys):
    assert main(["reproduce", "--scale", "paper", "--estimate", "-o", str(tmp_path / "new")]) == 0
    assert re.search(
        r"4.1e\+13 path-site-steps .* take about [\d.]+ \w+ here", capsys.readouterr().out
    )
    assert not list(tmp_path.iterdir())


def test_bad_options_are_named(tmp_path, capsys):
    assert main(["reproduce", "--scale", "standart"]) == 2
    assert "Did you mean 'standard'" in capsys.readouterr().err
    (tmp_path / "file").touch()
    assert main(["reproduce", "-o", str(tmp_path / "file")]) == 2
    assert "Cannot make the directory" in capsys.readouterr().err
