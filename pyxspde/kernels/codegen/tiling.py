"""Assigns paths to the lanes of vector registers. A tile is the paths that share registers."""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from pyxspde.kernels import jit
from pyxspde.kernels.graph import TRANSFORMS, Node

# The one width, besides 1, for which transforms are generated.
LATTICE_LANES = 8
# With more rows of state than these, it is better to keep one path in the cache than a tile out.
_LARGEST_TILED_LINE, _LARGEST_TILED_LATTICE = 1 << 18, 1 << 15
# By lanes: the longest operand of a product for which that many were measured to be no slower.
_LONGEST_OPERANDS = {16: 1 << 13, 32: 1 << 10}
# Below this, threads would spend longer at barriers than in loops.
_SMALLEST_SHARED_STATE = 1 << 14


@attrs.frozen
class Tiling:
    """A tile has ``lanes`` paths, from a group of ``units`` units: lane l serves unit l % units.

    A group takes as many tiles as its largest unit needs. No sum mixes the lanes of two units, so
    a unit's bits do not depend on its neighbours.
    """

    lanes: int
    units: int
    shares_loops: bool = False

    @property
    def share(self) -> int:
        """Lanes for each unit."""
        return self.lanes // self.units

    def grouped(self, values: np.ndarray) -> np.ndarray:
        """Return a number for each unit as (groups, units), filling up with the last."""
        missing = -len(values) % self.units
        if missing:
            values = np.concatenate([values, np.full(missing, values[-1])])
        return values.reshape(-1, self.units)

    def tiles(self, sizes: np.ndarray) -> np.ndarray:
        """Return the number of tiles for each group."""
        return (self.grouped(sizes).max(axis=1) + (self.share - 1)) // self.share

    def seats(self, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the tile and the lane of each path."""
        tiles = self.tiles(sizes)
        unit = np.repeat(np.arange(len(sizes)), sizes)
        position = np.arange(len(unit)) - (np.cumsum(sizes) - sizes)[unit]
        tile = (np.cumsum(tiles) - tiles)[unit // self.units] + position // self.share
        return tile, position % self.share * self.units + unit % self.units

    def occupants(self, sizes: np.ndarray) -> np.ndarray:
        """Return the path in each lane, as (tiles, lanes). Spare lanes repeat a unit's last."""
        tiles = self.tiles(sizes)
        group = np.repeat(np.arange(len(tiles)), tiles)
        turn = np.arange(len(group)) - (np.cumsum(tiles) - tiles)[group]
        lane = np.arange(self.lanes)
        unit = np.minimum(group[:, None] * self.units + lane % self.units, len(sizes) - 1)
        position = np.minimum(turn[:, None] * self.share + lane // self.units, sizes[unit] - 1)
        return (np.cumsum(sizes) - sizes)[unit] + position


def _costs_with_long_axes(nodes: Sequence[Node]) -> dict[int, float]:
    """Return the measured cost of a large system's tile, by its lanes, beside that of one path."""
    largest = max((math.prod(node.sites) for node in nodes if node.per_path), default=1)
    axes = max(sum(n > 1 for n in node.sites) for node in nodes)
    if largest > (_LARGEST_TILED_LATTICE if axes > 1 else _LARGEST_TILED_LINE):
        return {1: 1.0}
    operations = {node.op for node in nodes}
    if "product" not in operations or operations & TRANSFORMS:
        return {1: 1.0, LATTICE_LANES: 5.0}
    # More paths share each weight that is loaded, until their operands overflow the cache.
    costs = {1: 1.0, 8: 2.6, 16: 4.6, 32: 8.5}
    return {n: cost for n, cost in costs.items() if largest <= _LONGEST_OPERANDS.get(n, largest)}


def _costs(rows: int, axes: int) -> dict[int, float]:
    """Return the measured cost of a tile for each number of lanes, beside that of a single path."""
    width = jit.vector_width()
    if axes == 1:
        # One path of a line leaves its transforms little to put across the lanes.
        return {1: 1.0, LATTICE_LANES: 3.0 if rows <= _LARGEST_TILED_LINE else math.inf}
    if axes:
        return {1: 1.0, LATTICE_LANES: 6.0 if rows <= _LARGEST_TILED_LATTICE else math.inf}
    # Several registers side by side hide latency, until the state no longer fits in them.
    deepest = 4 if rows <= 4 else 2 if rows <= 12 else 1
    return {1: 1.0} | {width * n: 1.0 + n / 2 for n in (1, 2, 4) if n <= deepest}


def choose_tiling(
    rows: int, axes: int, unit_size: int, units: int, long_nodes: Sequence[Node] = ()
) -> Tiling:
    """Return the quickest tiling for a state of so many rows and space axes, in usual batches.

    ``long_nodes`` are those of a large system, whose axes hold components.
    """
    costs = _costs_with_long_axes(long_nodes) if long_nodes else _costs(rows, axes)

    def cost(tiling: Tiling) -> float:
        tiles = math.ceil(units / tiling.units) * math.ceil(unit_size / tiling.share)
        # Each halving of a unit's lanes must save a little, as batches may be smaller than usual.
        return tiles * costs[tiling.lanes] * (1 + 0.02 * math.log2(tiling.units))

    options = [Tiling(lanes, 1 << n) for lanes in costs for n in range(lanes.bit_length())]
    best = min(options, key=cost)
    shares_loops = axes > 0 and best.lanes == 1 and rows >= _SMALLEST_SHARED_STATE
    return attrs.evolve(best, shares_loops=shares_loops)
