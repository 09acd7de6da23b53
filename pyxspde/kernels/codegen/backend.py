"""Compiles a path program, and starts its batches."""

from collections.abc import Sequence

import attrs
import numpy as np

from pyxspde.kernels.arrays import Mixing
from pyxspde.kernels.codegen.batch import CompiledBatch
from pyxspde.kernels.codegen.kernel import Kernel
from pyxspde.kernels.codegen.routines import trace_program
from pyxspde.kernels.codegen.tiling import choose_tiling
from pyxspde.kernels.program import Noise, PathProgram


class CompiledBackend:
    """Implements ``program.Backend`` with generated code.

    Attributes:
        shares_loops: Whether ``advance`` gains from more than one thread.
    """

    def __init__(self, kernel: Kernel) -> None:
        self._kernel = kernel
        self.shares_loops = kernel.tiling.shares_loops

    def begin(
        self,
        noise: Noise,
        starts: np.ndarray,
        sizes: np.ndarray,
        states: Sequence[Sequence[np.ndarray]] | None = None,
    ) -> CompiledBatch:
        if states is None and not all(self._kernel.has_initial):
            raise ValueError("A track without an initial function needs a state to begin from")
        batch = CompiledBatch(self._kernel, noise, starts, sizes)
        if states is not None:
            for track, state in zip(range(len(self._kernel.states)), states, strict=True):
                batch.set_state(track, state)
        return batch

    def restore(
        self,
        noise: Noise,
        starts: np.ndarray,
        sizes: np.ndarray,
        step: int,
        snapshot: Sequence[np.ndarray],
    ) -> CompiledBatch:
        batch = CompiledBatch(self._kernel, noise, starts, sizes)
        batch.resume(step, snapshot)
        return batch


def compile_backend(
    program: PathProgram,
    *,
    paths: int,
    unit_size: int,
    units: int,
    spread: bool,
    mixing: Mixing = Mixing.NONE,
) -> CompiledBackend:
    """Trace a program and compile it for this CPU.

    Args:
        paths: The length of the path axis that the program's functions see while traced.
        unit_size: The usual number of paths in a unit.
        units: The usual number of units in a batch. With ``unit_size`` it decides how paths are
            dealt to lanes, and so the order in which they are summed.
        spread: Whether the fine track's averages come with the spread of their paths.
        mixing: What the functions may do across ``paths``, which are then one sub-ensemble. A
            batch holds whole sub-ensembles as its units, or else all the parts of one.

    Raises:
        Untraceable: If a function does something that a graph cannot record.
    """
    traced = trace_program(program, paths, mixing)
    rows, axes = traced.tracks[0].state.rows, traced.varying_axes
    if mixing and unit_size < paths:
        # The parts of a sub-ensemble share their totals, so they cannot share a tile.
        units = 1
    tiling = choose_tiling(rows, axes, unit_size, units, traced.long_nodes)
    if mixing:
        tiling = attrs.evolve(tiling, units=tiling.units if units > 1 else 1, shares_loops=False)
    return CompiledBackend(Kernel(program, traced, tiling, spread, paths if mixing else 0))
