"""An equation as its drift and its columns of diffusion, for methods that take them apart."""

import math

import numpy as np

from pyxspde.engine.discretisation.calculus.corrected import CorrectedEquation, combined
from pyxspde.engine.discretisation.calculus.ito_form import ItoForm, noise_rows
from pyxspde.engine.discretisation.calculus.noise_terms import NoiseTerms
from pyxspde.engine.discretisation.calculus.symbolic import by_name
from pyxspde.errors import InputError
from pyxspde.kernels.arrays import Array
from pyxspde.kernels.tracing import current_trace
from pyxspde.problem.context import Context

# The step of a central difference, as a fraction of what the noise moves in one time step.
_DIFFERENCE_STEP = 1e-3


class SplitEquation(CorrectedEquation):
    """Each column serves every site at once, so the noise must be white and act site by site.

    Increments have variance h, and the columns hold the lattice's factor 1/√dv.
    """

    def __init__(self, terms: NoiseTerms, shift: float | None) -> None:
        super().__init__(terms, shift)
        setup, given = self.setup, terms.given
        self._parts = given if isinstance(given, ItoForm) else None
        self._root_dv = math.sqrt(setup.grid.dv) if setup.noises.cells else 1.0
        lattices = {cell.grid.sites for cell in setup.fields + setup.noises.cells}
        if setup.noises.filtered or (setup.noises.cells and lattices != {setup.grid.sites}):
            fault = "filtered noise" if setup.noises.filtered else "cells on different lattices"
            raise InputError(
                f"The method {terms.method.name} needs white noise on one lattice, so it cannot "
                f"take {fault}. Use another method, such as MP, and declare calculus."
            )

    def drift(self, fields: list[Array], p: Context) -> list[Array]:
        self._examine_once(fields, p)
        if self._parts:
            rates = self._parts.drift(fields, p)
        else:
            rates = self._terms.given.deriv(fields, self._no_noise(fields), p)
        graph = self._terms.graph(fields) if self._shift else None
        if not self._shift or (graph and graph.is_additive):
            return rates
        if graph and graph.gives_correction:
            return combined(rates, self._shift, graph.correction(by_name(fields, []) | {"t": p.t}))
        step = _DIFFERENCE_STEP * p.dtr**0.5
        for j, column in enumerate(self.diffusion(fields, p)):
            ahead, behind = (self._column(j, combined(fields, s, column), p) for s in (step, -step))
            rates = combined(rates, self._shift / (2 * step), combined(ahead, -1, behind))
        return rates

    def diffusion(self, fields: list[Array], p: Context) -> list[list[Array]]:
        self._examine_once(fields, p)
        if self._parts:
            columns = self._parts.columns(fields, p)
            if self._root_dv == 1:
                return columns
            return [[cell * (1 / self._root_dv) for cell in column] for column in columns]
        count = sum(cell.rows for cell in self.setup.noises.cells)
        graph = self._terms.graph(fields) if count else None
        if graph and graph.is_local:
            cells = graph.columns(by_name(fields, []) | {"t": p.t})
            return [cells[n : n + len(fields)] for n in range(0, len(cells), len(fields))]
        return [self._column(j, fields, p) for j in range(count)]

    def increments(self, noises: list[Array], p: Context) -> list[Array]:
        if self._parts and not noises:
            return [0.0]
        return [w * (p.dtr * self._root_dv) for w in noise_rows(noises, self.setup.space_dims)]

    def _examine_once(self, fields: list[Array], p: Context) -> None:
        if trace := current_trace():
            trace.unroll_for(cell.spec for cell in self.setup.noises.cells)
        super()._examine_once(fields, p)

    def _examine(self, fields: list[Array], p: Context) -> None:
        on_lattice = self.setup.grid.size > 1
        if not self.setup.noises.cells or (self._parts and not on_lattice and self._shift == 0):
            return
        graph, sampled = self._terms.examine(fields, p)
        self._require_convertible(graph)
        advice = "Use another method, such as MP, and declare calculus."
        is_pointwise = graph.coefficients_are_pointwise if graph else None
        if on_lattice and not (is_pointwise or sampled.is_separable(by_site=True)):
            self._terms.refuse("has a noise term that couples different sites", advice)
        if self._shift and not graph and not sampled.is_separable(by_site=False):
            self._terms.refuse("has a noise term that couples different paths", advice)

    def _no_noise(self, fields: list[Array]) -> list[Array]:
        paths = fields[0].shape[-1]
        shapes = [cell.spec.shape(paths) for cell in self.setup.noises.cells]
        return [np.zeros_like(fields[0], float, shape=shape) for shape in shapes]

    def _column(self, j: int, fields: list[Array], p: Context) -> list[Array]:
        """Return Bⱼ by a difference, with noise of its usual size so that little is rounded off."""
        size, rates = p.dtr**-0.5, self._terms.rates
        noises = self._no_noise(fields)
        noise_rows(noises, self.setup.space_dims)[j][...] = size / self._root_dv
        change = combined(rates(fields, noises, p), -1, rates(fields, self._no_noise(fields), p))
        return [cell / size for cell in change]
