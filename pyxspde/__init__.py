"""Ensembles of stochastic ordinary and partial differential equations."""

from pyxspde.engine.method import Method, hookimpl
from pyxspde.errors import InputError, PyxspdeWarning, RunError
from pyxspde.problem.problem import Comparison, Problem
from pyxspde.results.result import Output, Result, load

__version__ = "0.1.0"

__all__ = [
    "Comparison",
    "InputError",
    "Method",
    "Output",
    "Problem",
    "PyxspdeWarning",
    "Result",
    "RunError",
    "hookimpl",
    "load",
]
