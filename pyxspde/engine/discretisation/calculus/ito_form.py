"""An equation given as ``derivA`` and ``derivB``: da = A dt + Σⱼ Bⱼ dWⱼ."""

import math
from typing import Any

import numpy as np

from pyxspde.engine.discretisation.equation import Equation, evaluate_by_cell
from pyxspde.errors import InputError
from pyxspde.kernels.arrays import Array, ArraySpec
from pyxspde.kernels.tracing.layout import is_large
from pyxspde.problem.callbacks import Callback, CallbackError
from pyxspde.problem.context import Context
from pyxspde.problem.setup import Setup
from pyxspde.problem.shapes import as_array, as_field, as_lines, unwrapped


def noise_rows(noises: list[Array], space_dims: int) -> list[Array]:
    """Return every component of every noise cell, each as (sites..., paths)."""
    return [row for w in noises for row in w.reshape(-1, *w.shape[-1 - space_dims :])]


class ItoForm(Equation):
    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        if setup.noises.uniform and any(setup.derivB):
            raise InputError("derivB multiplies Gaussian noise. For uniform noise, write deriv.")
        # As in xSPDE, a problem without noise still has one column, whose increment is 0.
        self.count = max(sum(cell.rows for cell in setup.noises.normal), 1)
        self._is_matrix: dict[int, bool] = {}

    def deriv(self, fields: list[Array], noises: list[Array], p: Context) -> list[Array]:
        rates = self.drift(fields, p)
        is_long = any(is_large(cell.spec) for cell in self.setup.noises.normal)
        rows: Array = (
            np.concatenate([w.reshape(-1, w.shape[-1]) for w in noises])
            if is_long
            else noise_rows(noises, self.setup.space_dims)
        )
        for n, callback in enumerate(self.setup.derivB):
            if callback and len(rows):
                value, own = self._coefficient(callback, n, fields, p)
                if own is None and is_long:
                    rates[n] = rates[n] + np.einsum("...jp,jp->...p", value, rows)
                elif own is None:
                    terms = zip(self._matrix_columns(n, value), rows, strict=True)
                    rates[n] = sum((column * w for column, w in terms), rates[n])
                elif len(set(own)) == 1:
                    rates[n] = rates[n] + value * rows[own[0]]
                else:
                    w = rows[own] if is_long else np.stack([rows[j] for j in own])
                    components = self.setup.fields[n].components
                    rates[n] = rates[n] + value * w.reshape(*components, *w.shape[1:])
        return rates

    def drift(self, fields: list[Array], p: Context) -> list[Array]:
        return evaluate_by_cell(self.setup.derivA, self.setup.fields, fields, [], p)

    def columns(self, fields: list[Array], p: Context) -> list[list[Array]]:
        """Return each Bⱼ as a list by cell."""
        by_cell = []
        for n, callback in enumerate(self.setup.derivB):
            if callback is None:
                by_cell.append([np.broadcast_to(0.0, fields[n].shape)] * self.count)
                continue
            value, own = self._coefficient(callback, n, fields, p)
            if own is None:
                by_cell.append(self._matrix_columns(n, value))
            elif self.count == 1:
                by_cell.append([value])
            else:
                shape = (*self.setup.fields[n].components, *[1] * (self.setup.space_dims + 1))
                driven = np.reshape(own, shape)
                by_cell.append([np.where(driven == j, value, 0.0) for j in range(self.count)])
        return [list(column) for column in zip(*by_cell, strict=True)]

    def _matrix_columns(self, n: int, value: Array) -> list[Array]:
        before = (slice(None),) * len(self.setup.fields[n].components)
        return [value[(*before, j)] for j in range(self.count)]

    def _coefficient(
        self, callback: Callback, n: int, fields: list[Array], p: Context
    ) -> tuple[Array, list[int] | None]:
        """Return B like the cell, with each component's noise, or as a matrix, with ``None``."""
        cell, paths = self.setup.fields[n], fields[0].shape[-1]
        value = unwrapped(callback(*fields, p._seeing(fields, n)))
        if n not in self._is_matrix:
            self._is_matrix[n] = self._has_noise_axis(callback, n, value, fields, p)
        if not self._is_matrix[n]:
            return as_field(callback, value, cell.spec, paths), self._own_noises(callback, n)
        spec = ArraySpec((*cell.components, self.count), cell.grid.sites)
        if not isinstance(value, list | tuple):
            value = as_array(callback, value)
            if value.shape == spec.components:
                value = value.reshape(*value.shape, *[1] * (len(spec.sites) + 1))
            elif cell.rows == 1 and value.ndim == len(spec.sites) + 2:
                value = value.reshape(*cell.components, *value.shape)
        return as_field(callback, value, spec, paths), None

    def _has_noise_axis(
        self, callback: Callback, n: int, value: Any, fields: list[Array], p: Context
    ) -> bool:
        cell, paths = self.setup.fields[n], fields[0].shape[-1]
        if isinstance(value, list | tuple):
            return len(as_lines(callback, value, [cell.grid.sites], paths)) > cell.rows
        shape, rank = np.shape(value), len(cell.spec.shape(paths))
        if shape == (*cell.components, self.count) and self.count == paths > 1:
            # A constant matrix looks like a field of this many paths, but not of twice as many.
            doubled = [np.tile(field, 2) for field in fields]
            try:
                return np.shape(callback(*doubled, p._seeing(doubled, n))) == shape
            except CallbackError:
                return False
        if len(shape) == rank and cell.rows == 1 < self.count == math.prod(
            shape[: len(cell.components)]
        ):
            return True
        return len(shape) > rank or shape == (*cell.components, self.count)

    def _own_noises(self, callback: Callback, n: int) -> list[int]:
        """Return the noise that drives each component of a cell, when B is shaped like it."""
        rows = [cell.rows for cell in self.setup.fields]
        noises = [cell.rows for cell in self.setup.noises.normal]
        if self.count == 1:
            return [0] * rows[n]
        if len(noises) == len(rows) and noises[n] in (1, rows[n]):
            return [sum(noises[:n]) + k % noises[n] for k in range(rows[n])]
        if self.count == sum(rows):
            return [sum(rows[:n]) + k for k in range(rows[n])]
        raise callback.fail(
            f"returned one row for each of {rows[n]} components, but there are {self.count} "
            f"noises. Return the shape ({rows[n]}, {self.count}, ...): (fields, noises, ...)."
        )
