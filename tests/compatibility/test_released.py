"""What a released version computed, pickled or left unfinished holds in every later one."""

import itertools
import pickle
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import released_problems as released

import pyxspde as xs
from pyxspde import complexity
from pyxspde.cli import main
from pyxspde.engine.checkpoint.passes import PassLog
from pyxspde.results import storage

DATA = Path(__file__).parent / "data" / "48a5412"
NUMBERS = dict(np.load(DATA / "numbers.npz"))

same_bytecode = pytest.mark.skipif(
    sys.version_info[:2] != (3, 11),
    reason="a checkpoint's digests of code are those of Python 3.11",
)


def assert_released_numbers(name, result):
    for n, output in enumerate(result.outputs):
        for part in ("mean", "step_error", "sampling_error"):
            expected = NUMBERS.get(f"{name}/{n}/{part}")
            if expected is None:
                assert getattr(output, part) is None
            else:
                np.testing.assert_allclose(getattr(output, part), expected, rtol=1e-9, atol=1e-11)


def copy_of(name, folder):
    shutil.copy(DATA / f"{name}.h5", folder)
    if (DATA / f"{name}.h5.raw").exists():
        shutil.copytree(DATA / f"{name}.h5.raw", folder / f"{name}.h5.raw")
    assert xs.load(folder / f"{name}.h5").partial
    return folder / f"{name}.h5"


@pytest.mark.parametrize("option", ["auto", "numpy"])
@pytest.mark.parametrize("name", released.SEEDED)
def test_a_seed_keeps_its_numbers(name, option):
    result = xs.simulate(released.SEEDED[name](), backend=option)
    assert_released_numbers(f"seeded/{name}", result)


@same_bytecode
@pytest.mark.parametrize("option", ["auto", "numpy"])
@pytest.mark.parametrize("name", released.INTERRUPTED)
def test_an_interrupted_simulation_resumes(name, option, tmp_path):
    file = copy_of(f"{name}-{option}", tmp_path)
    result = xs.simulate(released.INTERRUPTED[name](), backend=option, file=file, resume=True)
    assert_released_numbers(f"{name}-{option}", result)
    assert result.work == NUMBERS[f"{name}-{option}/work"]
    if result.stages[-1].raw:
        direct = xs.simulate(released.INTERRUPTED[name](), backend=option)
        np.testing.assert_allclose(result.stages[-1].raw, direct.stages[-1].raw, atol=1e-12)


@same_bytecode
@pytest.mark.parametrize("when", ["early", "late"])
@pytest.mark.parametrize("name", released.SOLVED)
def test_an_interrupted_solve_resumes(name, when, tmp_path, monkeypatch):
    problem, goal = released.SOLVED[name]()
    file = copy_of(f"{name}-{when}", tmp_path)
    stored = [entry["identity"]["settings"] for entry in storage.load_checkpoint(file)["entries"]]
    enter, restored, fresh = PassLog.enter, [], []

    def watched(log, fingerprints):
        own = next(fingerprints)
        state = enter(log, itertools.chain([own], fingerprints))
        (restored if state else fresh).append(own["settings"])
        return state

    monkeypatch.setattr(PassLog, "enter", watched)
    result = xs.solve(problem, **goal, file=file, resume=True)
    assert result.plan.met
    exact = np.exp((0.5j - 0.5) * result.outputs[0].axes["t"]).real
    assert np.sqrt(np.mean((result.outputs[0].mean[0] - exact) ** 2)) < goal["tolerance"]
    assert not [settings for settings in fresh if settings in stored]
    assert len([settings for settings in stored if settings in restored]) > len(stored) / 3
    if when == "late":
        # The stored main run is finished, and no other is begun.
        assert stored[-1] in restored
        finest = f"(Resolution(steps={result.plan.levels[-1].steps}"
        assert stored[-1]["the resolution"].startswith(finest)


@same_bytecode
@pytest.mark.parametrize(
    "changes",
    [{"seed": 77}, {"deriv": lambda a, w, p: 2j * w * a}, {"observe": lambda a, p: a.imag}],
    ids=["seed", "equation", "observable"],
)
def test_an_interrupted_solve_of_another_problem_is_refused(changes, tmp_path):
    problem, goal = released.SOLVED["solve"]()
    file = copy_of("solve-late", tmp_path)
    with pytest.raises(xs.InputError, match="holds another run"):
        xs.solve(problem.replace(**changes), **goal, file=file, resume=True)


def test_a_script_resumes_though_it_is_now_translated_otherwise(tmp_path, capsys):
    script, file = Path(__file__).with_name("matrix_linear.m"), tmp_path / "run.h5"
    shutil.copy(DATA / "matrix_linear.h5", file)

    def resume(script, *settings):
        options = [part for setting in settings for part in ("--set", setting)]
        return main(["run", str(script), "-o", str(file), "--resume", *options])

    edited = tmp_path / script.name
    edited.write_text(script.read_text().replace("-0.5]", "-0.6]"))
    for change in ((edited,), (script, "Gain=0.4"), (script, "orderpol=3")):
        assert resume(*change) == 2
        assert "holds another run" in capsys.readouterr().err
    for count in (3, 4):
        assert resume(script, f"ensembles=[8,{count}]") == 0
    assert main(["run", str(script), "--set", "ensembles=[8,4]", "-o", str(tmp_path / "a.h5")]) == 0
    resumed, direct = (xs.load(each).outputs[0].mean for each in (file, tmp_path / "a.h5"))
    np.testing.assert_allclose(resumed, direct, rtol=1e-9)


@pytest.fixture(scope="module")
def objects():
    return pickle.loads((DATA / "objects.pickle").read_bytes())


def test_pickled_problems_and_methods_run(objects):
    assert_released_numbers("seeded/gaussian", xs.simulate(objects["problem"].replace()))
    assert objects["method"] == released.own_method()
    np.testing.assert_array_equal(
        xs.simulate(objects["problem with a method"]).outputs[0].mean,
        xs.simulate(released.kubo(method="Euler")).outputs[0].mean,
    )
    assert objects["problem with a projection"].project is xs.Quadproj


def test_pickled_results_are_whole(objects, tmp_path):
    for name in ("result", "loaded result"):
        assert_released_numbers("seeded/gaussian", objects[name])
        objects[name].save(tmp_path / "again.h5")
        assert xs.load(tmp_path / "again.h5").stages[0].raw[0][0].shape == (1, 4, 256)
    assert "tolerance 0.05" in str(objects["solved"])
    assert objects["convergence"].step_errors.shape == (2, 1)
    assert "order" in str(objects["measurement"]).lower()


def test_every_released_export_is_found_under_its_pickled_name(objects):
    present = [getattr(module, name) for module in (xs, complexity) for name in module.__all__]
    exports = [item for item in objects["exports"] if hasattr(item, "__qualname__")]
    assert len(exports) > 30
    assert [item for item in exports if not any(item is each for each in present)] == []
