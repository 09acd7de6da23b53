"""Bad input gets one clear error before the run; values as people type them work."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyxspde as xs
from pyxspde.engine import limits
from pyxspde.problem.problem import GRAPHICS, PARAMETERS


def line(**changes):
    return xs.Problem(
        dimensions=2, points=[2, 4], ranges=[0.1, 3], deriv=lambda a, w, p: w - a
    ).replace(**changes)


ODD_VALUES = [
    *(-1, 0, 2.5, 1j, float("nan"), float("inf"), -float("inf"), 1e300, 10**30, 10**400),
    *("", "many", b"1", [], (), {}, [[]], [None], {"a": 1}, {1: "x"}, {-1: 1}, {1, 2}, object()),
    *([0], [-3, 2], [1e18, 1e18], ["1"], [[1, 2], [3]], [float("nan")] * 2, range(10**12)),
    *(np.zeros(0), np.ones((2, 2, 2)), np.array("a"), np.array([None]), slice(1), True),
    *(lambda: 1, lambda *a: None, lambda *a: "1", lambda *a: [], lambda *a: np.ones((3, 7, 5, 2))),
]
NO_EFFECT = {*GRAPHICS, "octave", "version", "date", "rng", "setboundcell", "file"}


def run_or_refuse(problem):
    """Return the message of a refusal, or None after a run. Any other outcome is a fault."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xs.PyxspdeWarning)
        try:
            str(xs.simulate(problem, backend="numpy"))
        except xs.InputError as error:
            return str(error)
    return None


@pytest.mark.parametrize("name", sorted(set(PARAMETERS) - NO_EFFECT))
def test_every_parameter_names_itself_when_refused(name):
    refusals = 0
    for value in ODD_VALUES:
        if message := run_or_refuse(line(**{name: value})):
            refusals += 1
            is_about_size = any(word in message for word in ("memory", "called with", "shape"))
            assert name.lower() in message.lower() or is_about_size, (value, message)
    assert refusals


@settings(max_examples=150)
@given(
    st.dictionaries(
        st.sampled_from(sorted(set(PARAMETERS) - {"file"})),
        st.sampled_from(ODD_VALUES + [1, 2, [1, 1]] * 8),
        max_size=3,
    )
)
def test_odd_values_together_run_or_are_refused(changes):
    assert run_or_refuse(line(**changes)) != ""


def test_misspelt_names_get_the_nearest():
    with pytest.raises(xs.InputError, match="Did you mean 'ensembles'"):
        xs.Problem(ensemble=3)
    with pytest.raises(xs.InputError, match="Did you mean 'checks'"):
        line().cheks = False
    with pytest.raises(xs.InputError, match="Did you mean 'RK4'"):
        xs.simulate(line(method="RK44"))
    with pytest.raises(xs.InputError, match="Did you mean 'gamma'"):
        xs.simulate(line(params={"gamma": 1}, deriv=lambda a, w, p: p.gama))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"fields": 2, "ensembles": 9, "deriv": lambda a, w, p: a[:1]},
            r"\(1, 4, 9\).*\(2, 4, 9\)",
        ),
        ({"deriv": lambda a, w, p: [a, a]}, r"\(2, 4, 1\).*\(1, 4, 1\)"),
        ({"deriv": lambda a, w, p: a[3]}, r"deriv \(.*test_bad_input.py, line \d+\): IndexError"),
        ({"deriv": lambda a, p: a}, r"called with \(a, w, p\)"),
        ({"observe": lambda a, p: a[:, 1:3]}, "use the parameter axes"),
        ({"compare": lambda p: np.ones(7)}, r"\(1, 1, 7\).*\(1, 2, 4\)"),
        ({"output": lambda o, p: o[1]}, "output .*IndexError"),
        ({"checks": [1, 1]}, "pyxspde orders"),
        ({"linear": lambda p: -(p.x**2)}, "depends on position"),
        ({"linear": lambda p: 1 / p.Dx}, "NaN or infinity"),
        ({"linear": lambda p: p.Dy}, "dimensions=3"),
        ({"linear": lambda p: p.Dx, "boundaries": {1: [1, 1]}}, "odd derivative"),
        ({"boundaries": {1: [1, 0]}}, "only one end"),
        ({"boundval": {1: [1, 1]}}, "periodic"),
        ({"nfilter": lambda w, p: w}, "set knoises"),
        ({"expect": lambda a, p: a}, "thresholdw"),
        ({"auxfields": 1}, "define"),
        ({"fieldsb": 1, "deriv": None}, "not supported with space axes"),
        ({"project": xs.Quadproj, "qc": 1}, "does not use it"),
        ({"method": "MPproj"}, "project is needed"),
        ({"params": {"dt": 1}}, "rename"),
        ({"compare": [None, lambda p: 1]}, "compare has an entry 1"),
        ({"steps": 10**13}, "years"),
        ({"ensembles": [10**9, 10**9]}, "path-site-steps"),
    ],
)
def test_the_message_names_the_cause(backend, changes, message):
    with pytest.raises(xs.InputError, match=message):
        xs.simulate(line(**changes), backend=backend)


def test_a_stage_of_another_shape_needs_transfer():
    with pytest.raises(xs.InputError, match="Stage 1 needs transfer"):
        xs.simulate([line(), line(fields=2)])


@pytest.mark.parametrize(
    "options",
    [{"backend": "gpu"}, {"workers": 0}, {"executor": 2}, {"resume": True}, {"progress": "yes"}],
)
def test_bad_options_are_named(options):
    with pytest.raises(xs.InputError, match=next(iter(options))):
        xs.simulate(line(), **options)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"dimensions": 4, "points": [2, 9000, 9000, 9000], "ranges": 1},
            "9000 x 9000 x 9000.* TB.*points",
        ),
        ({"ensembles": [1000, 10**6], "rawdata": True}, "rawdata for 1e.09 paths.* GB.*ensembles"),
        ({"points": [10**5, 10**4]}, "GB.*axes"),
        (
            {"ensembles": 10**8, "deriv": lambda a, w, p: a.mean(-1, keepdims=True)},
            r"ensembles\[0\]",
        ),
    ],
)
def test_what_cannot_fit_is_refused_with_its_size(changes, message, monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: 2 * 10**9)
    with pytest.raises(xs.InputError, match=message):
        xs.simulate(line(**changes))


def test_values_as_people_type_them():
    plain = xs.simulate(line(ensembles=[10, 2], steps=2, method="MP", seed=3))
    typed = line(
        dimensions=np.int32(2), points=np.array([2.0, 4.0]), ranges=(np.float64(0.1), 3),
        ensembles=(1e1, np.int64(2)), steps=np.array(2), method="mp", seed=3.0, checks=1,
        deriv=[line().deriv], sampling="Random",
    )  # fmt: skip
    np.testing.assert_array_equal(xs.simulate(typed).outputs[0].mean, plain.outputs[0].mean)


def test_constants_may_have_the_short_names_of_physics(backend):
    params = {"D": 1, "k": 2, "r": 3, "v": 4, "w": 5, "scale": 6, "drift": 7}
    problem = line(params=params, deriv=lambda a, w, p: sum(getattr(p, name) for name in params))
    assert xs.simulate(problem, backend=backend).outputs[0].mean[0, -1, 0] == pytest.approx(2.8)
