import warnings

import pytest

import pyxspde as xs


@pytest.fixture(autouse=True)
def no_unexpected_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", xs.PyxspdeWarning)
        yield
