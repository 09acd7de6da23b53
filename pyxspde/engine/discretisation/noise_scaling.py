"""From raw unit random numbers to the noise and the initial randoms that callbacks receive."""

import math
from collections.abc import Sequence

import attrs

from pyxspde.engine.methods.method import Method
from pyxspde.errors import InputError
from pyxspde.kernels.arrays import Array, ArraySpec, fourier
from pyxspde.kernels.program import NoiseLayout
from pyxspde.lattice.restriction import restricted
from pyxspde.problem.context import Context
from pyxspde.problem.setup import Cell, Randoms, Setup
from pyxspde.problem.shapes import as_field

Specs = tuple[ArraySpec, ...]


def extra_cells(setup: Setup, method: Method) -> tuple[Cell, ...]:
    """Return the cell of unit normals that a method asks for, if it asks for any."""
    gaussian = setup.noises.gaussian
    if not (method.extra_normals and gaussian):
        return ()
    count = method.extra_normals(sum(cell.rows for cell in gaussian))
    return (Cell((count,), setup.grid),) if count else ()


def noise_layout(
    setup: Setup, method: Method, steps: int, once: Specs, each_step: Specs
) -> NoiseLayout:
    """Return the shapes of a path's random arrays.

    The method's extra normals come last, as do the rules' uniforms, drawn ``once`` or in
    ``each_step``. Auxiliary fields need one more step's noise, at the start.
    """
    noises, randoms = setup.noises, setup.randoms
    drawn_once = [randoms, noises] if setup.auxiliary else [randoms]
    normals = [
        (cell, n >= len(group.gaussian))
        for group in drawn_once
        for n, cell in enumerate(group.normal)
    ]
    return NoiseLayout(
        steps=steps,
        normals=tuple(cell.spec for cell in noises.normal + extra_cells(setup, method)),
        uniforms=tuple(cell.spec for cell in noises.uniform) + each_step,
        initial_normals=tuple(cell.spec for cell, _ in normals),
        initial_uniforms=tuple(cell.spec for group in drawn_once for cell in group.uniform) + once,
        in_k_space=tuple(range(len(noises.gaussian), len(noises.normal))),
        initial_in_k_space=tuple(n for n, (_, is_filtered) in enumerate(normals) if is_filtered),
    )


@attrs.frozen
class NoiseScaling:
    """Makes Gaussian cells of variance 1/(duration dv), and uniform ones on [0, 1/(duration dv)).

    Initial randoms have a duration of 1. ``uniform_duration`` may differ, for a coarse run that
    takes the smaller of the fine run's uniform noises as they are.
    """

    setup: Setup
    randoms: Randoms
    duration: float
    uniform_duration: float

    def __call__(
        self, normals: Sequence[Array], uniforms: Sequence[Array], p: Context
    ) -> list[Array]:
        randoms, count = self.randoms, len(self.randoms.gaussian)
        scaled = [
            self.on_lattice(raw, cell, False) * self._deviation(cell, p)
            for raw, cell in zip(normals, randoms.gaussian, strict=False)
        ]
        for n, (cell, filter_) in enumerate(zip(randoms.filtered, randoms.filters, strict=True)):
            modes = self.on_lattice(normals[count + n], cell, True)
            if filter_:
                own = p._seeing(None, n if n < len(self.setup.fields) else 0)
                modes = as_field(filter_, filter_(modes, own), cell.spec, modes.shape[-1])
            axes = [cell.grid.position(axis) for axis in range(len(cell.grid.axes))]
            field = fourier(modes, axes, inverse=True) if axes else modes
            scaled.append(field * (math.sqrt(cell.grid.size) * self._deviation(cell, p)))
        for raw, cell in zip(uniforms, randoms.uniform, strict=False):
            if raw.shape[:-1] != cell.spec.shape(1)[:-1]:
                raise InputError("Uniform noise cannot be shared between two different lattices.")
            scaled.append(raw * (1 / (self.uniform_duration * cell.grid.dv)))
        return scaled

    def on_lattice(self, normals: Array, cell: Cell, in_k_space: bool) -> Array:
        bounded = {axis for ends in self.setup.boundaries for axis in ends.bounded_axes}
        return restricted(normals, cell.grid, bounded, in_k_space)

    def _deviation(self, cell: Cell, p: Context) -> float:
        return p._scope.lifted("deviation", 1 / math.sqrt(self.duration * cell.grid.dv))
