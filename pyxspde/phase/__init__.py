"""Gaussian states of light after a lossy linear network, sampled in phase space."""

from pyxspde.phase.measurements import clicks, photons, quadratures
from pyxspde.phase.network import unitary
from pyxspde.phase.problems import gaussian

__all__ = ["clicks", "gaussian", "photons", "quadratures", "unitary"]
