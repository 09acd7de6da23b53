"""Installed packages are told from the user's code, wherever they are installed."""

import importlib
import json
import sys

import numpy as np
import pytest

import pyxspde as xs
from pyxspde.engine.parallel.remote import pickled_recipe
from pyxspde.engine.preparation.ensemble import Ensemble, Recipe
from pyxspde.problem import libraries
from pyxspde.problem.libraries import is_library_file

LIBRARY = """
import threading
_lock = threading.Lock()

def halve(a):
    return a / 2

def refuse(a):
    raise ValueError("no")
"""


@pytest.fixture(params=[".local/lib/python3/site-packages", "usr/lib/dist-packages", "target"])
def library(request, tmp_path, monkeypatch):
    folder = tmp_path / request.param
    (folder / "far_library").mkdir(parents=True)
    (folder / "far_library" / "__init__.py").write_text(LIBRARY)
    if request.param == "target":
        (folder / "far_library-1.dist-info").mkdir()
        (folder / "far_library-1.dist-info" / "RECORD").write_text("far_library/__init__.py,,\n")
    monkeypatch.syspath_prepend(folder)
    yield importlib.import_module("far_library")
    del sys.modules["far_library"]


def problem(function, **changes):
    return xs.Problem(ensembles=[8, 2], points=3, deriv=lambda a, w, p: w - function(a), **changes)


def test_a_library_is_not_sent_to_workers(library):
    """Its lock could not be pickled."""
    recipe = Recipe(problems=[problem(lambda a: library.halve(a))], backend="numpy")
    assert b"far_library" in pickled_recipe(Ensemble(recipe)).contents


def test_an_error_in_a_library_names_the_user_s_line(library):
    with pytest.raises(xs.InputError, match=r"test_libraries\.py, line"):
        xs.simulate(problem(library.refuse))


def test_a_checkpoint_that_took_a_library_for_the_user_s_code_resumes(library, tmp_path):
    halve = library.halve
    first = problem(np.sin, output=lambda o, p: halve(o[0]))
    options = {"file": tmp_path / "run.h5", "backend": "numpy", "resume": True}
    with libraries.as_in_first_release():
        assert not is_library_file(library.__file__)
        xs.simulate(first, **options)
    assert xs.simulate(first.replace(ensembles=[8, 3]), **options).paths == 24
    with pytest.raises(xs.InputError, match="output changed"):
        xs.simulate(first.replace(output=lambda o, p: halve(o[0]) + 1), **options)


def test_the_user_s_files_stay_the_user_s_among_installed_ones(tmp_path):
    for name, files in {"tool-1": "tool/core.py,,", "model-1": "__editable__.model.pth,,"}.items():
        (tmp_path / f"{name}.dist-info").mkdir()
        (tmp_path / f"{name}.dist-info" / "RECORD").write_text(files)
    assert is_library_file(str(tmp_path / "tool" / "core.py"))
    assert all(map(is_library_file, (json.__file__, np.__file__, xs.__file__, "<frozen os>")))
    own = [tmp_path / "model" / "core.py", tmp_path / "core.py", "core.py", "<stdin>", __file__]
    assert not any(is_library_file(str(file)) for file in own)
