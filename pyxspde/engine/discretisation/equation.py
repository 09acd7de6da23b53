"""The right-hand side of the equation, as a method asks for it."""

from collections.abc import Sequence

import numpy as np

from pyxspde.kernels.arrays import Array
from pyxspde.problem.callbacks import Callback
from pyxspde.problem.context import Context
from pyxspde.problem.setup import Cell, Setup
from pyxspde.problem.shapes import as_field


class Equation:
    """The user's ``deriv`` as it stands. Fields, noises and results are lists by cell."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup

    def deriv(self, fields: list[Array], noises: list[Array], p: Context) -> list[Array]:
        return evaluate_by_cell(self.setup.deriv, self.setup.fields, fields, noises or [0.0], p)


def evaluate_by_cell(
    callbacks: Sequence[Callback | None],
    cells: Sequence[Cell],
    fields: list[Array],
    more: Sequence[Array],
    p: Context,
) -> list[Array]:
    """Return ``callback(fields..., more..., p)`` for each cell, or zeros where there is none."""
    paths = fields[0].shape[-1]
    results = []
    for n, (callback, cell) in enumerate(zip(callbacks, cells, strict=True)):
        if callback is None:
            results.append(np.broadcast_to(0.0, cell.spec.shape(paths)))
        else:
            value = callback(*fields, *more, p._seeing(fields, n if n < len(fields) else 0))
            results.append(as_field(callback, value, cell.spec, paths))
    return results
