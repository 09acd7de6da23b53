"""Grids, boundaries, propagators, derivatives and integrals."""
