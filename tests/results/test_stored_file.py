"""A file of format version 1 must open for ever. Never write data/version1.h5 again."""

from pathlib import Path

import numpy as np

import pyxspde as xs
from pyxspde.results.graphics import save_figures


def test_a_version_1_file_opens_whole(tmp_path):
    """It holds two stages of da/dt = 2 + i, each of length 1, and the plan of another run."""
    result = xs.load(Path(__file__).parent / "data" / "version1.h5")
    mean, density = result.outputs
    t = np.array([0, 0.5, 1])
    assert (mean.label, density.stage, density.kind) == ("⟨a⟩", 1, "density")
    np.testing.assert_allclose([mean.mean[0], mean.compare[0], 2 * mean.axes["t"]], [2 * t] * 3)
    np.testing.assert_allclose(density.mean[0], [[0.4, 0], [0, 0.4], [0, 0.4]])
    np.testing.assert_array_equal(density.axes["bin0"], [1.25, 3.75])
    assert (result.paths, result.sub_ensembles, result.partial) == (4, 2, False)

    for start, stage in enumerate(result.stages):
        assert (stage.parameters["seed"], stage.parameters["method"]) == (5, "MP")
        constants = stage.parameters["params"]
        assert (constants["rate"], constants["nested"]["pair"]) == (2 + 1j, (1, "µ"))
        np.testing.assert_array_equal(constants["nested"]["table"], np.arange(20))
        (fine,), (coarse,) = stage.raw
        paths = np.tile((2 + 1j) * (start + t)[:, None], (1, 1, 4))
        np.testing.assert_allclose([fine, coarse], [paths, paths])
    np.testing.assert_array_equal(result.stages[0].graph_values["xfunctions"][0, 0], 2 * t)

    assert (result.plan.tolerance, result.plan.met) == (0.05, True)
    assert result.plan.levels[0].paths > 0
    assert "Dérive" in result.source
    assert result.versions["pyxspde"] == "0.1.0"
    assert "tolerance 0.05" in str(result)
    save_figures(result, tmp_path / "all.png")
