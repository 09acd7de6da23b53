"""Scrambled Sobol points for what matters most in a path, pseudo-random numbers for the rest."""

from pyxspde.noise.sobol.plan import plan_dimensions
from pyxspde.noise.sobol.tables import quasirandom

__all__ = ["plan_dimensions", "quasirandom"]
