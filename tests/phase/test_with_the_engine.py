"""What a Gaussian network gains by being a Problem."""

import numpy as np
import pytest

import pyxspde as xs
from pyxspde import phase as xp

pytestmark = pytest.mark.filterwarnings("ignore:The sampling error cannot be trusted")


def network(**changes):
    settings = {
        "sqz": [0.6, 0.4],
        "matrix": xp.unitary(4),
        "tr": [0.8] * 4,
        "observe": [xp.photons(), xp.clicks(groups=[2, 2])],
        "ensembles": [500, 20],
        "verbose": -1,
    }
    return xp.gaussian(**settings | changes)


def run(problem, **options):
    return xs.simulate(problem, **{"workers": 1} | options)


def assert_same(first, second):
    for a, b in zip(first.outputs, second.outputs, strict=True):
        np.testing.assert_array_equal(a.mean, b.mean)
        np.testing.assert_array_equal(a.sampling_error, b.sampling_error)


def test_one_sub_ensemble_has_the_error_bars_of_many():
    one, many = (run(network(ensembles=sizes)) for sizes in (20_000, [100, 200]))
    assert not one.notes
    for a, b in zip(one.outputs, many.outputs, strict=True):
        np.testing.assert_allclose(a.mean, b.mean, atol=1e-13)
        np.testing.assert_allclose(a.sampling_error, b.sampling_error, rtol=5 / np.sqrt(400))


def test_solve_meets_its_tolerance():
    result = xs.solve(network(), tolerance=4e-3, workers=1)
    assert result.plan.met
    assert result.errors.comparison < 3 * 4e-3


def test_file_and_plot(tmp_path):
    import matplotlib.pyplot as plt

    result = run(network(file=tmp_path / "network.h5"))
    loaded = xs.load(tmp_path / "network.h5")
    assert_same(result, loaded)
    assert list(loaded.outputs[1].axes) == ["t", "clicks0", "clicks1"]
    labels = {ax.get_xlabel() for figure in loaded.plot() for ax in figure.axes}
    plt.close("all")
    assert {"mode", "clicks0"} <= labels


def test_resuming_adds_samples_and_refuses_another_network(tmp_path):
    file = tmp_path / "network.h5"
    run(network(ensembles=[500, 8], file=file))
    for changes in (
        {"sqz": [0.6, 0.5]},
        {"observe": [xp.photons(), xp.clicks(groups=[[0, 2], [1, 3]])]},
    ):
        with pytest.raises(xs.InputError, match="changed"):
            run(network(file=file, **changes), resume=True)
    resumed, whole = run(network(file=file), resume=True), run(network())
    assert resumed.paths == 10_000
    np.testing.assert_allclose(resumed.outputs[1].mean, whole.outputs[1].mean, atol=1e-14)


def test_dask_gives_the_same_numbers():
    distributed = pytest.importorskip("distributed")
    loopback = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(processes=False, n_workers=1, **loopback) as client:
        assert_same(xs.simulate(network(), executor=client), run(network()))


def test_axes_and_output_functions_act_on_the_counts():
    whole = run(network()).outputs[1]
    cut = run(network(axes={1: [0, [1], 0]})).outputs[1]
    np.testing.assert_array_equal(cut.mean, whole.mean[:, :, 1:2])
    np.testing.assert_array_equal(cut.compare, whole.compare[:, :, 1:2])
    marginal = run(network(output={1: lambda o, p: o[1].sum(axis=3, keepdims=True)})).outputs[1]
    np.testing.assert_allclose(marginal.mean[..., 0], whole.mean.sum(axis=3))
    assert marginal.compare is None


def test_density_of_a_wigner_quadrature():
    problem = xp.gaussian(
        sqz=[0.5],
        ordering="Wigner",
        observe=xp.quadratures(),
        binranges=np.linspace(-3, 3, 31),
        ensembles=40_000,
        verbose=-1,
    )
    (output,) = run(problem).outputs
    exact = np.exp(-(output.axes["bin0"] ** 2) / (2 * np.e)) / np.sqrt(2 * np.pi * np.e)
    assert np.all(abs(output.mean - exact) < 5 * output.sampling_error)


def test_samples_start_an_equation():
    problem = xp.gaussian(
        alpha=[1, 2],
        observe=[xp.photons(), xp.clicks(groups=[2])],
        deriv=lambda a, w, p: -a / 2,
        noises=0,
        ranges=1,
        points=3,
        steps=20,
        verbose=-1,
    )
    photons, clicks = run(problem).outputs
    decay = np.exp(-photons.axes["t"])
    np.testing.assert_allclose(photons.mean, np.outer([1, 4], decay), rtol=1e-7)
    np.testing.assert_allclose(clicks.mean[0, :, 0], np.exp(-5 * decay), rtol=1e-7)


def test_a_later_stage_samples_afresh_in_its_own_ordering():
    stages = [network(observe=None, ordering=ordering) for ordering in ("+P", "Q")]
    for output in run(stages).outputs:
        assert np.all(abs(output.mean - output.compare) < 5 * output.sampling_error)
