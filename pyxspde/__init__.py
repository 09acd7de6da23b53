"""Ensembles of stochastic ordinary and partial differential equations."""

from pyxspde.api import check, simulate, solve
from pyxspde.engine.method import Method, hookimpl
from pyxspde.engine.projections import Catproj, Polproj, Quadproj
from pyxspde.errors import InputError, PyxspdeWarning, RunError
from pyxspde.problem.problem import Comparison, Problem
from pyxspde.results.result import Output, Result, load

__version__ = "0.1.0"

__all__ = [
    "Catproj",
    "Comparison",
    "InputError",
    "Method",
    "Output",
    "Polproj",
    "Problem",
    "PyxspdeWarning",
    "Quadproj",
    "Result",
    "RunError",
    "check",
    "hookimpl",
    "load",
    "simulate",
    "solve",
]
