"""The example plugin, found through the entry point that its pyproject.toml declares."""

import runpy
import shutil
import sys
import tomllib
from pathlib import Path

import pytest

import pyxspde as xs
from pyxspde.cli import main
from pyxspde.engine.methods import registry

EXAMPLE = Path(__file__).parents[2] / "examples" / "pyxspde-ralston"


@pytest.fixture(autouse=True)
def installed(tmp_path, monkeypatch):
    """Lay the package out as an installer does, which needs no build tools and no network."""
    settings = tomllib.loads((EXAMPLE / "pyproject.toml").read_text())
    project, (module,) = settings["project"], settings["tool"]["setuptools"]["py-modules"]
    shutil.copy(EXAMPLE / f"{module}.py", tmp_path)
    record = tmp_path / f"{module}-{project['version']}.dist-info"
    record.mkdir()
    (record / "METADATA").write_text(f"Name: {project['name']}\nVersion: {project['version']}\n")
    (record / "entry_points.txt").write_text(
        "".join(
            f"[{group}]\n{name} = {target}\n"
            for group, points in project["entry-points"].items()
            for name, target in points.items()
        )
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(registry, "_shared", None)
    yield
    sys.modules.pop(module, None)


def test_it_is_listed_with_its_package(capsys):
    assert main(["methods"]) == 0
    (row,) = (line for line in capsys.readouterr().out.splitlines() if "Ralston" in line)
    assert row.split() == ["Ralston", "stratonovich", "3", "1", "ralston", "(pyxspde-ralston)"]


def test_one_step_is_the_cubic_taylor_polynomial(backend):
    problem = xs.Problem(method="ralston", ranges=1, points=2, checks=False)
    problem.initial, problem.deriv = (lambda v, p: 1), (lambda a, w, p: a)
    mean = xs.simulate(problem, backend=backend).outputs[0].mean
    assert mean[0, -1] == pytest.approx(1 + 1 + 1 / 2 + 1 / 6)


def test_its_own_test_passes():
    runpy.run_path(str(EXAMPLE / "test_ralston.py"))["test_declarations_hold"]()
