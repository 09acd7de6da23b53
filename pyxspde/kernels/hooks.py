"""Compiled functions that a kernel calls between steps, where a return to Python costs too much."""

from collections.abc import Sequence
from typing import Any, Protocol, runtime_checkable

import attrs
import numpy as np

from pyxspde.kernels.arrays import ArraySpec

HOOK_ARGUMENTS = ("ptr", "i64", "i64", "i64", "ptr")


@attrs.frozen(eq=False)
class Hook:
    """``function(context, track, tile, step, state)``, called when a tile reaches a fine step.

    Those steps are the multiples of ``every``, which all strides divide. ``state`` holds the tile's
    rows, each with a double for each lane: an array's real parts, then any imaginary ones.

    Attributes:
        changes_state: No tile goes on until all have reached the step, so at the last tile the
            function may change ``Tiles.memory``.
        owned: Whatever the addresses refer to.
    """

    function: int
    context: int
    every: int
    changes_state: bool = False
    owned: Any = None

    @property
    def together(self) -> int:
        return self.every * self.changes_state


@attrs.frozen(eq=False)
class Tiles:
    """How a compiled batch keeps its paths.

    Attributes:
        specs: By track, the arrays of the state.
        occupants: The path in each lane, as (tiles, lanes). Spare lanes repeat a path.
        memory: By track, a row of doubles for each tile, if a hook may change them. The paths
            are then in order, and spare lanes repeat the last.
        units: How many units share a tile, as in ``Tiling``.
        take_turns: Each tile takes all the steps of a call before the next, if no hook objects.
    """

    specs: Sequence[Sequence[ArraySpec]]
    occupants: np.ndarray
    memory: Sequence[np.ndarray] | None
    units: int
    take_turns: bool


@runtime_checkable
class TiledBatch(Protocol):
    """A ``Batch`` in generated code."""

    def state(self, track: int) -> list[np.ndarray]:
        """As in ``Batch``."""

    def tiles(self) -> Tiles | None:
        """Return ``None`` if threads share a tile, as then no hook may be set."""

    def rows_by_unit(self, track: int) -> list[np.ndarray] | None:
        """Return views (tiles, rows, lanes) of the plain state, if no two units share a tile."""

    def set_hook(self, hook: Hook | None) -> None:
        """Have later calls of ``advance`` call a hook, or none."""
