"""Ensembles of stochastic ordinary and partial differential equations."""

from pyxspde import matlab
from pyxspde import moved as _moved
from pyxspde.api import check, simulate, solve
from pyxspde.engine.methods.method import Method, hookimpl
from pyxspde.engine.methods.projections import Catproj, Polproj, Quadproj
from pyxspde.errors import InputError, PyxspdeWarning, RunError
from pyxspde.given_noise import increments
from pyxspde.lattice.derivatives import D1, D2, DS
from pyxspde.lattice.integrals import Ave, Int
from pyxspde.problem.jumps import Jump
from pyxspde.problem.problem import Comparison, Problem
from pyxspde.results.result import Output, Result, load
from pyxspde.version import __version__

_moved.register()

__all__ = [
    "D1",
    "D2",
    "DS",
    "Ave",
    "Catproj",
    "Comparison",
    "InputError",
    "Int",
    "Jump",
    "Method",
    "Output",
    "Polproj",
    "Problem",
    "PyxspdeWarning",
    "Quadproj",
    "Result",
    "RunError",
    "__version__",
    "check",
    "hookimpl",
    "increments",
    "load",
    "matlab",
    "simulate",
    "solve",
]
