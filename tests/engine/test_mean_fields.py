"""Steps that take means over paths are compiled, and each mean is over exactly one sub-ensemble."""

import numpy as np
import pytest
from agreement import assert_agree, resumed

import pyxspde as xs
from pyxspde.cli import main
from pyxspde.engine.preparation import compilation


def mean(a):
    return a.mean(axis=-1, keepdims=True)


def attracted(a, w, p):
    return 2 * (mean(a) - a) - a + w


def kuramoto(a, w, p):
    order = np.mean(np.exp(1j * a))
    return 3 * (order * np.exp(-1j * a)).imag + w


def nested(a, w, p):
    spread = np.sum((a[0] - a[0].mean()) ** 2, axis=-1) / a.shape[-1]
    pull = np.average(a[1], weights=np.exp(-spread * a[0] ** 2))
    is_far = (a[0] > 1).any()
    return [pull - a[0] * a[0].std(ddof=1) + w[0], np.where(is_far, a.min(), a[0].max()) - a[1]]


def on_lattice(a, w, p):
    return 1j * (mean(abs(a) ** 2) + xs.Ave(a, p).mean()) * a + xs.D1(mean(a), p) + 0.1 * w


BASE = xs.Problem(
    ranges=1, points=3, steps=3, ensembles=[10, 19], initial=lambda v, p: 1 + v, deriv=attracted
).replace(method="RK2", checks=False, observe=[lambda a, p: a, lambda a, p: a * a])
LATTICE = {"dimensions": 2, "ranges": [0.1, 9], "points": [3, 12], "deriv": on_lattice}
LATTICE |= {"linear": lambda p: 0.5j * p.Dx**2}
CASES = {
    "an order parameter, observed too": {
        "deriv": kuramoto,
        "ensembles": [75, 3],
        "checks": True,
        "observe": lambda a, p: np.cos(a - np.angle(np.exp(1j * a).mean())),
    },
    "means of means": {"fields": 2, "noises": 1, "deriv": nested, "method": "MP"},
    "a lattice": LATTICE | {"ensembles": [3, 5]},
    "a large system": {
        "fields": 30,
        "deriv": lambda a, w, p: np.roll(mean(a), 1, axis=0) - a * np.mean(a * a) + w,
    },
    "a pulse, and Sobol points": {
        "deriv": lambda a, w, p: (mean(a) if p.t < 0.5 else -a.var()) - a + w,
        "sampling": "sobol",
        "ensembles": [64, 3],
    },
    "stops and jumps": {
        "method": "Euler",
        "stop": lambda a, p: 2.5 - a,
        "jumps": xs.Jump(lambda a, p: 3 * mean(a * a), lambda a, v, p: (mean(a) - a) / 2),
    },
    "weights": {
        "fields": [1, 1],
        "noises": 1,
        "thresholdw": 0.5,
        "ensembles": [70, 2],
        "deriv": [lambda a, b, w, p: mean(a) - a + w, lambda a, b, w, p: a - mean(a)],
        "initial": [lambda v, p: v, lambda v, p: 0],
        "observe": None,
        "expect": lambda a, b, p: a,
    },
    "a spectrum and a density": {
        "transforms": [[1], None],
        "binranges": [None, [np.linspace(0, 3, 4)]],
    },
    "a change of calculus": {
        "calculus": "ito",
        "deriv": lambda a, w, p: mean(a) - a + np.sin(a + mean(a)) * w,
    },
}


@pytest.mark.parametrize("name", CASES)
def test_compiled_means_give_what_numpy_gives(name):
    problem = BASE.replace(**CASES[name])
    # Derivatives by differences magnify rounding.
    rounding = 1e-7 if name == "a change of calculus" else 1e-10
    assert_agree(*(xs.simulate(problem, backend=b) for b in ("compiled", "numpy")), rounding)


def test_means_over_some_of_the_paths():
    def deriv(a, w, p):
        root, above = np.sqrt(a), a > a.mean()
        spread = np.std(a, axis=-1, where=above, keepdims=True) + np.sum(a, axis=0, where=above)
        return a.mean(where=above) - np.nanmean(root) + np.nansum(root, axis=0) - spread + w

    problem = BASE.replace(deriv=deriv)
    assert_agree(*(xs.simulate(problem, backend=b) for b in ("compiled", "numpy")), 1e-10)


def test_a_sequence_keeps_its_sub_ensembles_apart():
    stages = [BASE.replace(deriv=lambda a, w, p: w), BASE.replace(initial=None)]
    assert_agree(*(xs.simulate(stages, backend=b) for b in ("compiled", "numpy")))


@pytest.mark.parametrize("ensembles", [[10, 3000], [3001, 12]])
def test_interacting_ornstein_uhlenbeck_paths_have_the_exact_moments(ensembles):
    # The mean of n paths decays at the rate 1 with noise 1/√n, and the rest at the rate 3.
    problem = BASE.replace(ensembles=ensembles, steps=100, initial=lambda v, p: 1)
    first, second = xs.simulate(problem, backend="compiled").outputs
    n, t = ensembles[0], np.array([0, 0.5, 1])
    of_mean, about_mean = (1 - np.exp(-2 * t)) / (2 * n), (1 - 1 / n) * (1 - np.exp(-6 * t)) / 6
    for output, exact in ((first, np.exp(-t)), (second, np.exp(-2 * t) + of_mean + about_mean)):
        assert np.all(abs(output.mean[0] - exact) <= 4 * output.sampling_error[0] + 1e-4)
    # Independent paths with this spread would give an error bar 0.62 times as long.
    expected = np.sqrt(of_mean[-1] / ensembles[1])
    assert first.sampling_error[0, -1] == pytest.approx(expected, rel=3 / np.sqrt(2 * ensembles[1]))


def test_the_mean_is_taken_afresh_at_each_stage():
    problem = BASE.replace(method="RK4", deriv=lambda a, w, p: -mean(a))
    found = xs.simulate(problem, backend="compiled").outputs[0].mean[0]
    growth = np.polyval([1 / 24, 1 / 6, 1 / 2, 1, 1], -1 / 6)
    np.testing.assert_allclose(found, found[0] * growth ** np.array([0, 3, 6]), rtol=1e-13)


def test_a_failed_path_takes_its_own_sub_ensemble_with_it():
    problem = BASE.replace(deriv=lambda a, w, p: mean(np.sqrt(a + 1.2)) - a, rawdata=True)
    with pytest.warns(xs.PyxspdeWarning, match="became NaN"):
        found, expected = (xs.simulate(problem, backend=b) for b in ("compiled", "numpy"))
    assert found.failures == expected.failures
    failed = np.isnan(found.stages[0].raw[0][0][0, -1]).reshape(19, 10).sum(axis=1)
    assert set(failed) == {0, 10}


def test_a_kernel_that_is_not_trusted_leaves_sub_ensembles_apart(monkeypatch):
    monkeypatch.setattr(compilation, "agrees", lambda *_: False)
    problem = BASE.replace(ensembles=[10, 4], observe=lambda a, p: a * mean(a))
    assert_agree(xs.simulate(problem), xs.simulate(problem, backend="numpy"))


def test_bits_depend_neither_on_workers_nor_on_a_resume(tmp_path):
    problem = BASE.replace(ensembles=[300, 3], checks=True, observe=lambda a, p: a * mean(a))
    alone = xs.simulate(problem, workers=1, backend="compiled")
    assert_agree(xs.simulate(problem, workers=3), alone, 0)
    assert_agree(resumed(problem, tmp_path / "run.h5", 3), alone, 0)


def test_a_script_s_mean_is_compiled(tmp_path):
    (tmp_path / "model.m").write_text(
        "p.ensembles = [20, 3]; p.points = 3; p.ranges = 1; p.initial = @(v, p) v;\n"
        "p.deriv = @(a, w, p) mean(a, 2) - a * var(a, 0, 2) / 4 + w;\n"
        "xspde(p);\n"
    )
    assert main(["run", str(tmp_path / "model.m"), "--backend", "compiled"]) == 0
