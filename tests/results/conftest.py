import numpy as np
import pytest

from pyxspde.results.result import Output, Result, Stage


@pytest.fixture
def make_output():
    def make(mean, axes=None, **fields):
        mean = np.asarray(mean, float)
        if axes is None:
            axes = {
                n: np.linspace(0, 1, size) for n, size in zip("txyz", mean.shape[1:], strict=False)
            }
        arrays = {
            name: np.broadcast_to(np.asarray(value, float), mean.shape).copy()
            for name, value in fields.items()
            if name.endswith("error") or name == "compare"
        }
        return {"label": "a", "stage": 0, "axes": axes, "mean": mean} | fields | arrays

    return make


@pytest.fixture
def make_result():
    def make(*outputs, record=None, **parameters):
        stages = [Stage(parameters=parameters)] * (1 + max(o["stage"] for o in outputs))
        facts = {
            "backend": "numpy",
            "work": 1000,
            "paths": 100,
            "sub_ensembles": 10,
            "seconds": 0.5,
        }
        return Result(
            outputs=[Output(**{"index": n} | fields) for n, fields in enumerate(outputs)],
            **{"stages": stages} | facts | (record or {}),
        )

    return make
