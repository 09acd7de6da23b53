import pickle
import sys

import cloudpickle
import pytest

import pyxspde as xs
from pyxspde.cli.overrides import Overrides
from pyxspde.cli.specs import load_spec, locate

SPEC = '''"""Décroissance."""
import pyxspde as xs

def problem(size=3, *, rate=1.0):
    return xs.Problem(
        name="Décroissance µ", points=size, params={"rate": rate, "seed": 5, "unread": 1},
        deriv=lambda a, w, p: -p.rate * a + p.seed,
    )
'''


def stages(path, *assignments):
    settings = Overrides(assignments)
    return settings.apply(load_spec(path).problems(settings))


@pytest.fixture
def spec(tmp_path):
    path = tmp_path / "my spec.py"
    path.write_text(SPEC, encoding="utf-8")
    return path


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_encodings_and_line_ends(spec, encoding, line_end):
    spec.write_bytes(SPEC.rstrip().replace("\n", line_end).encode(encoding))
    assert stages(spec)[0].name == "Décroissance µ"


def test_a_code_page_is_declared_or_else_assumed_aloud(spec):
    spec.write_bytes(f"# coding: mac-roman\n{SPEC}".encode("mac-roman"))
    assert stages(spec)[0].name == "Décroissance µ"
    spec.write_bytes(SPEC.encode("cp1252"))
    with pytest.warns(xs.PyxspdeWarning, match="line 1.*Windows-1252"):
        assert stages(spec)[0].name == "Décroissance µ"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("x = 1\ny = (\n", "line 2"),
        ("x = 1\n1 / 0\n", "line 2: ZeroDivisionError"),
        ("import pyxspde as xs\nxs.Problem(ensemble=3)\n", "line 2.*'ensembles'"),
        ("def problem():\n    return missing\n", "line 2: NameError"),
        ("def problem():\n    pass\n", "returned None"),
        ("problem = []\n", r"it is \[\]"),
        ("import pyxspde as xs\np = xs.Problem()\n", "problem = p"),
    ],
)
def test_faults_name_the_file_and_line(spec, text, message):
    spec.write_text(text)
    with pytest.raises(xs.InputError, match=f"my spec.py.*{message}"):
        stages(spec)


def test_a_neighbour_is_importable_and_travels_with_the_problem(spec):
    spec.with_name("neighbour_rates.py").write_text("def decay(a, w, p):\n    return -2 * a\n")
    spec.write_text(
        "import pyxspde as xs\nfrom neighbour_rates import decay\n"
        "problem = xs.Problem(deriv=decay)\n"
    )
    sent = cloudpickle.dumps(stages(spec)[0].deriv)
    assert str(spec.parent) not in sys.path
    del sys.modules["neighbour_rates"]
    assert pickle.loads(sent)(3, 0, None) == -6


def test_a_fault_in_a_neighbour_names_the_neighbour(spec):
    spec.with_name("neighbour_broken.py").write_text("\n\nraise ValueError('no data')\n")
    spec.write_text("import neighbour_broken\n")
    with pytest.raises(xs.InputError, match=r"neighbour_broken\.py, line 3: ValueError: no data"):
        stages(spec)


def test_a_setting_goes_to_an_argument_then_a_constant_then_a_parameter(spec):
    (stage,) = stages(spec, "size=1e2", "rate=2", "seed=7", "ensembles=[100,10]")
    assert stage.points == 100
    assert stage.params == {"rate": 2.0, "seed": 7, "unread": 1}
    assert stage.seed == 0
    assert stage.ensembles == [100, 10]


def test_settings_reach_every_stage_and_leave_the_originals():
    first = xs.Problem(params={"k": 1}, deriv=lambda a, w, p: p.k)
    changed = Overrides(["k=2", "steps=3"]).apply([first, xs.Problem()])
    assert [(stage.params, stage.steps) for stage in changed] == [({"k": 2}, 3), ({}, 3)]
    assert (first.params, first.steps) == ({"k": 1}, None)


def test_setting_a_constant_that_no_callback_reads_warns(spec):
    with pytest.warns(xs.PyxspdeWarning, match="--set unread may have no effect"):
        stages(spec, "unread=2")


@pytest.mark.filterwarnings("error")
def test_a_constant_read_through_a_helper_gives_no_warning():
    def helper(p):
        return p.k

    problem = xs.Problem(params={"k": 1}, observe=[None, lambda a, p: helper(p)])
    assert Overrides(["k=2"]).apply([problem])[0].params == {"k": 2}


@pytest.mark.parametrize(
    ("assignment", "message"),
    [("rat=1", "'rate'"), ("sise=1", "'size'"), ("rate", "KEY=VALUE"), ("rate=fast", "a number")],
)
def test_bad_settings(spec, assignment, message):
    with pytest.raises(xs.InputError, match=message):
        stages(spec, assignment)


def test_a_missing_argument_is_asked_for(spec):
    spec.write_text("import pyxspde as xs\ndef problem(n, /):\n    return xs.Problem(points=n)\n")
    with pytest.raises(xs.InputError, match="--set n=VALUE"):
        stages(spec)
    assert stages(spec, "n=4")[0].points == 4


def test_bundled_names(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "kubo").mkdir()
    assert locate("kubo").name == "kubo.py"
    assert locate("Ground-State").name == "ground_state.py"
    with pytest.raises(xs.InputError, match="Did you mean 'heat'"):
        locate("haet")


@pytest.mark.filterwarnings("error")
def test_a_constant_read_by_a_method_or_a_callable_object_gives_no_warning():
    class Decay:
        def __call__(self, a, w, p):
            return -p.k * a

    for deriv in (Decay(), Decay().__call__):
        problem = xs.Problem(params={"k": 1}, deriv=deriv)
        assert Overrides(["k=2"]).apply([problem])[0].params == {"k": 2}
