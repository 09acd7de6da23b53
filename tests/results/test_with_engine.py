"""Summaries, files and figures of real runs."""

import numpy as np
import pytest

import pyxspde as xs
from pyxspde.results.graphics import save_figures


def test_a_lone_iteration_error_is_absolute_as_in_xspde():
    exchanger = xs.Problem(
        fieldsb=1,
        ranges=1,
        points=6,
        steps=2,
        checks=False,
        iterfb=8,
        linear=[lambda p: -1, lambda p: -0.6],
        firstfb=[lambda p: 1, lambda p: 0],
        initial=[lambda cold, v, p: 1, lambda hot, v, p: 0.2 * hot],
        deriv=[lambda hot, cold, w, p: cold, lambda hot, cold, w, p: 0.6 * hot],
        observe=[lambda hot, cold, p: [hot[0], cold[0]], lambda hot, cold, p: hot - cold],
    )
    # xSPDE 4.21 gives this value.
    assert xs.simulate(exchanger, backend="numpy").errors.step == pytest.approx(2.51986353e-4)


@pytest.mark.filterwarnings("error")
def test_every_kind_of_output_is_saved_and_drawn(tmp_path):
    problem = xs.Problem(
        dimensions=2,
        points=[4, 5],
        ensembles=[4, 2],
        deriv=lambda a, w, p: w - a,
        observe=[lambda a, p: abs(a) ** 2] * 5,
        transforms=[[1, 1]],
        binranges={1: [[0, 0.1, 0.5, 3]]},
        scatters={2: 2},
        axes={3: [-2, -1], 4: [-2, 0]},
    )
    result = xs.simulate(problem, backend="numpy", file=tmp_path / "a.h5")
    loaded = xs.load(tmp_path / "a.h5")
    assert loaded.errors == result.errors
    for old, new in zip(result.outputs, loaded.outputs, strict=True):
        assert (new.kind, list(new.axes)) == (old.kind, list(old.axes))
        np.testing.assert_array_equal(new.mean, old.mean)
    save_figures(loaded, tmp_path / "a.pdf")
    assert b"/Count 9" in (tmp_path / "a.pdf").read_bytes()
