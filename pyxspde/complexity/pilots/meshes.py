"""The resolutions that a problem can be run at, without changing its box or its outputs."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyxspde.problem.resolve import Resolution
from pyxspde.problem.setup import Setup

# A lattice that is free to shrink keeps this many intervals on each axis. Tuned: fewer are too
# coarse to show an order.
_FEWEST_INTERVALS = 5
# No memory holds a lattice that is finer than this.
_MOST_DOUBLINGS = 30


class Mesh(NamedTuple):
    """A resolution, as multiples of the coarsest time steps and of the coarsest lattice."""

    steps: int
    lattice: float

    @property
    def halved(self) -> "Mesh":
        """The same lattice with half the time steps."""
        return Mesh(self.steps // 2, self.lattice)


# The meshes of a run: a fine one, and a coarse one on the same noise if there is one.
Pair = tuple[Mesh, Mesh | None]


class Meshes:
    """Translates a ``Mesh`` into steps and sites for each stage.

    Args:
        setups: The stages as the user gave them.
        lattice: "fixed" keeps the user's lattice, "multiples" refines it by whole factors, and
            "free" allows any size that transforms quickly.
        most_halvings: How far below the user's a free lattice may start.
    """

    def __init__(self, setups: Sequence[Setup], lattice: str, most_halvings: int = 0) -> None:
        self.setups = setups
        given = [_intervals(setup) for setup in setups]
        counts = [count for stage in given for count in stage if count]
        self.kind = lattice if counts else "fixed"
        self.refines_lattice = self.kind != "fixed"

        # The stages keep the proportions of their steps.
        self.user_steps = min(setup.steps for setup in setups)
        self.steps_by_stage = [round(setup.steps / self.user_steps) for setup in setups]
        self.user_lattice = 1.0
        self._intervals = given
        self._work_by_lattice: dict[float, int] = {}
        if self.kind == "free":
            halvings = int(math.log2(max(min(counts) / _FEWEST_INTERVALS, 1)))
            self.user_lattice = 2.0 ** min(halvings, most_halvings)
            self._intervals = [
                [fast_size(count / self.user_lattice) if count else 0 for count in stage]
                for stage in given
            ]

    @property
    def user_mesh(self) -> Mesh:
        """The mesh nearest to the one that the user gave."""
        return Mesh(self.user_steps, self.user_lattice)

    def lattices(self, doubling: bool = False) -> list[float]:
        """Return the lattices to choose from, in ascending order."""
        if not self.refines_lattice:
            return [1.0]
        factors = (1,) if doubling else (1, 1.25, 1.5)
        sizes = [factor * 2.0**n for n in range(_MOST_DOUBLINGS) for factor in factors]
        return [size for size in sizes if self.kind == "free" or size.is_integer()]

    def steps(self, mesh: Mesh) -> tuple[int, ...]:
        """Return the steps between output times in each stage."""
        return tuple(mesh.steps * factor for factor in self.steps_by_stage)

    def sites(self, lattice: float) -> tuple[tuple[int, ...], ...]:
        """Return the sites on each space axis of each stage."""
        size = fast_size if self.kind == "free" else round
        return tuple(
            tuple(
                sites + size(count * lattice) - given if count else sites
                for sites, count, given in zip(
                    setup.grid.sites, stage, _intervals(setup), strict=True
                )
            )
            for setup, stage in zip(self.setups, self._intervals, strict=True)
        )

    def intervals(self, lattice: float) -> int:
        """Return the cells that span the box of the first stage with a lattice, or else 1."""
        size = fast_size if self.kind == "free" else round
        stage = next((stage for stage in self._intervals if any(stage)), [])
        return math.prod(size(count * lattice) for count in stage if count)

    def resolution(self, mesh: Mesh) -> Resolution:
        """Return what the engine needs to run a mesh."""
        return Resolution(
            self.steps(mesh), self.sites(mesh.lattice) if self.refines_lattice else None
        )

    def mesh_of(self, resolution: Resolution) -> Mesh | None:
        """Return the mesh that has a resolution, if there is one."""
        steps = (resolution.steps[0] or 0) // self.steps_by_stage[0]
        meshes = (Mesh(steps, lattice) for lattice in self.lattices())
        return next((mesh for mesh in meshes if self.resolution(mesh) == resolution), None)

    def total_steps(self, steps: int) -> int:
        """Return the time steps of one path through all stages."""
        return steps * sum(self._stage_steps())

    def work(self, mesh: Mesh, coarse: Mesh | None = None) -> int:
        """Return the site-steps of one path, with those of its coarse partner."""
        if (each := self._work_by_lattice.get(mesh.lattice)) is None:
            sites = map(math.prod, self.sites(mesh.lattice))
            each = sum(n * size for n, size in zip(self._stage_steps(), sites, strict=True))
            self._work_by_lattice[mesh.lattice] = each
        return mesh.steps * max(each, 1) + (self.work(coarse) if coarse else 0)

    def _stage_steps(self) -> list[int]:
        return [
            factor
            * (setup.points - 1 + setup.has_spectra)
            * (abs(setup.parameters["iterfb"]) if setup.backward_cells else 1)
            for setup, factor in zip(self.setups, self.steps_by_stage, strict=True)
        ]


_STEP_CHOICES = np.unique(np.round(2 ** (np.arange(50 * 8) / 8)))


def step_choices(least: int, even: bool = False) -> np.ndarray:
    """Return counts of steps from ``least`` up, about 9% apart, with all the powers of two."""
    counts = np.unique(2 * np.ceil(_STEP_CHOICES / 2)) if even else _STEP_CHOICES
    return counts[counts >= least]


def fast_size(size: float) -> int:
    """Return the first whole number from ``size`` up whose prime factors are 2, 3 and 5."""
    odd_parts = (3**i * 5**j for i in range(5) for j in range(4))
    return min(odd << max(math.ceil(math.log2(size / odd) - 1e-12), 0) for odd in odd_parts)


def _intervals(setup: Setup) -> list[int]:
    """Return the intervals that span each axis's box, or 0 for an axis of a single site."""
    bounded = {axis for ends in setup.boundaries for axis in ends.bounded_axes}
    return [
        sites - (axis in bounded) if sites > 1 else 0 for axis, sites in enumerate(setup.grid.sites)
    ]
