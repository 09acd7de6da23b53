"""Scrambled Sobol points for a path's slowest modes, and pseudo-random numbers for the rest."""

from pyxspde.noise.sobol.plan import plan_dimensions
from pyxspde.noise.sobol.tables import quasirandom

__all__ = ["plan_dimensions", "quasirandom"]
