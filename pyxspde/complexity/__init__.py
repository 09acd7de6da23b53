"""Orders of convergence, and the split of work between samples, time steps and lattice sites."""

from pyxspde.complexity.fits import OrderFit, fit_order
from pyxspde.complexity.measurement import Measurement
from pyxspde.complexity.measuring import measure
from pyxspde.complexity.scaling import Scaling
from pyxspde.complexity.solve import plan
from pyxspde.complexity.theory import (
    Allocation,
    Ratio,
    Resource,
    allocate,
    complexity_order,
    fixed_ratio,
    optimal_ratio,
    rescale,
    total_error,
)

__all__ = [
    "Allocation",
    "Measurement",
    "OrderFit",
    "Ratio",
    "Resource",
    "Scaling",
    "allocate",
    "complexity_order",
    "fit_order",
    "fixed_ratio",
    "measure",
    "optimal_ratio",
    "plan",
    "rescale",
    "total_error",
]
