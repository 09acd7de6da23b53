"""What help(), an editor and a type checker see of ``Problem`` and ``p``."""

import inspect
import pickle
import pydoc
import re
from pathlib import Path

import pytest

import pyxspde as xs
from pyxspde.problem.context import Context, Scope
from pyxspde.problem.problem import PARAMETERS
from pyxspde.problem.resolve import resolve

RIGHT = """
import pathlib
import numpy as np
import pyxspde as xs

problem = xs.Problem(
    dimensions=np.int64(2), points=[[11, 8], [11, 1]], ranges=np.array([1.0, 2.0]),
    origins=[None, 0], ensembles=(1e4, 10), fields=[(2, 2), 1], params={"g": 1j, "f": np.sin},
    deriv=[lambda a, b, w, v, p: p.g * a, None], observe={2: lambda a, b, p: xs.Int(a, p)},
    boundaries={(0, 1): [[1, "neumann"]]}, transforms=[None, [0, 1]], checks=0, seed=None,
    binranges=[[np.arange(3), [0, 0.5]], None], axes=[[0, slice(2)], None], qc=[[1, 0], [0, 1]],
    method=xs.Method(name="still", step=lambda a, w, p: a), project=xs.Quadproj,
    olabels={2: "n"}, limits=[[None, [0, 1]]], file=pathlib.Path("out.h5"),
)
problem.steps = 4
problem.params["g"] = 2
"""
WRONG = ["xs.Problem(dimensons=2)", "problem.step = 4", "xs.Problem(deriv=1.0)"]


def test_help_shows_every_parameter_with_a_type_and_a_sentence():
    signature = inspect.signature(xs.Problem)
    assert tuple(signature.parameters) == PARAMETERS
    assert signature.parameters["iterations"].default == 4
    shown = pydoc.plain(pydoc.render_doc(xs.Problem))
    for name, parameter in signature.parameters.items():
        assert parameter.annotation not in ("Any", parameter.empty)
        assert re.search(rf"\|  {name} : \S.*\n \|      \S", shown), name


def test_mypy_rejects_mistakes_and_nothing_else(tmp_path, monkeypatch):
    mypy = pytest.importorskip("mypy.api")
    program = tmp_path / "program.py"
    program.write_text(RIGHT + "\n".join(WRONG))
    # From the root, mypy shares its cache with the project's own check.
    monkeypatch.chdir(Path(__file__).parents[2])
    report, _, _ = mypy.run([str(program)])
    lines = {int(line) for line in re.findall(r"program\.py:(\d+): error", report)}
    first = RIGHT.count("\n") + 1
    assert lines == set(range(first, first + len(WRONG))), report


def test_a_subclass_may_take_arguments_of_its_own():
    class Decay(xs.Problem):
        def __init__(self, rate):
            super().__init__(params={"rate": rate})

    assert Decay(rate=2).params == {"rate": 2}


def test_a_pickle_from_before_a_parameter_existed_gets_its_default():
    older = xs.Problem(steps=3)
    del older.iterations, older.params
    first, second = (pickle.loads(pickle.dumps(older)) for _ in range(2))
    assert vars(first) == vars(xs.Problem(steps=3))
    assert first.params is not second.params


def test_context_lists_what_p_offers():
    (setup,) = resolve(xs.Problem(dimensions=4, points=[2, 2, 2, 2]))
    scope = Scope(setup, setup.dt)
    offered = {*scope._names[0], "t", "fbsize", "stopped", "elapsed"} - set(PARAMETERS) | {
        "boundval"
    }
    assert set(Context.__annotations__) == offered
    assert [name for name in offered if f"\n{name} : " not in Context.__doc__] == []
