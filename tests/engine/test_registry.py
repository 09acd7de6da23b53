import pytest

import pyxspde as xs
from pyxspde.engine.methods import registry

PLUGIN = """
import pyxspde as xs

def step(a, w, p):
    return a

@xs.hookimpl
def pyxspde_methods():
    return [xs.Method(name="Idle", step=step)]
"""


@pytest.fixture(autouse=True)
def fresh_registry(monkeypatch):
    monkeypatch.setattr(registry, "_shared", None)


def names():
    return [method.name for method in registry.all_methods()]


def load(folder, text):
    (folder / "mine.py").write_text(text)
    registry.load_plugin_file(folder / "mine.py")


def test_names_are_found_in_any_letter_case():
    assert registry.find_method("mpADAPT").name == "MPadapt"
    assert registry.find_method("kpw2").name == "RKWP21"


def test_a_misspelt_name_gets_the_nearest():
    with pytest.raises(xs.InputError, match="Did you mean 'Euler'"):
        registry.find_method("Eular")


def test_a_step_function_keeps_its_record_if_it_has_one():
    record = registry.find_method("RK4")
    assert registry.find_method(record.step) is record
    assert registry.find_method(lambda a, w, p: a).calculus is None


@pytest.mark.parametrize("method", [3, None, lambda a, p: a, xs.Method(name="", step=max)])
def test_what_is_not_a_method_is_refused(method):
    with pytest.raises(xs.InputError, match=r"[Mm]ethod"):
        registry.find_method(method)


@pytest.mark.filterwarnings("error")
def test_a_plugin_file_loads_once(tmp_path):
    load(tmp_path, PLUGIN)
    load(tmp_path, PLUGIN)
    assert names().count("Idle") == 1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("import pyxspde as xs", "import absent_module", "line 2.*absent_module"),
        ("import pyxspde as xs", "raise SystemExit('gone')", "gone"),
        ("pyxspde_methods()", "pyxspde_method()", "unknown hook 'pyxspde_method'"),
        ("pyxspde_methods()", "pyxspde_methods(extra)", "extra"),
        ("@xs.hookimpl", "", "hookimpl"),
        ("return [xs", "raise KeyError('lost')  # ", "lost"),
        ("return [xs", "[xs", "must return a list"),
        ("[xs.Method(", "[dict(", "Expected a pyxspde.Method"),
        ("step=step", "step=step, calculus='strat'", "calculus"),
        ("step=step", "step=step, order=-1", "order must be a positive"),
        ("step=step", "step=step, aliases='Rest'", "aliases"),
        ("(a, w, p)", "(a, p)", r"step\(a, w, p\)"),
        ('"Idle"', '"mp"', "'mp' clashes with MP of plugin built-in"),
    ],
)
def test_a_faulty_plugin_is_named_and_changes_nothing(tmp_path, old, new, message):
    before = registry.all_methods()
    with pytest.warns(xs.PyxspdeWarning, match=f"(?s)mine.py.*{message}"):
        load(tmp_path, PLUGIN.replace(old, new))
    assert registry.all_methods() == before
    assert registry.find_method("mp") in before
    with pytest.raises(xs.InputError, match=r"mine\.py"):
        registry.find_method("Idle")


def test_one_bad_record_leaves_the_plugins_other_methods(tmp_path):
    with pytest.warns(xs.PyxspdeWarning, match="not 7"):
        load(tmp_path, PLUGIN.replace("return [xs", "return [7, xs"))
    assert "Idle" in names()


def test_a_broken_entry_point_does_not_stop_later_ones(tmp_path, monkeypatch):
    (tmp_path / "idle_plugin.py").write_text(PLUGIN)
    for distribution, module in [("aaa", "absent_module"), ("zzz", "idle_plugin")]:
        record = tmp_path / f"{distribution}-1.dist-info"
        record.mkdir()
        (record / "METADATA").write_text(f"Name: {distribution}\nVersion: 1\n")
        (record / "entry_points.txt").write_text(f"[pyxspde]\nextra = {module}\n")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.warns(xs.PyxspdeWarning, match=r"extra \(aaa\).*absent_module") as caught:
        assert {"MP", "Idle"} <= set(names())
        names()
    assert len(caught) == 1
