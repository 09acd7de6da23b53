"""One stage with its defaults filled in and its values checked."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from pyxspde.kernels.arrays import ArraySpec
from pyxspde.lattice.boundaries import Boundaries
from pyxspde.lattice.grid import Grid
from pyxspde.problem.callbacks import Callback
from pyxspde.problem.jumps import JumpChannel


@attrs.frozen
class Cell:
    """The components of a cell of fields or noise, and its lattice."""

    components: tuple[int, ...]
    grid: Grid

    @property
    def rows(self) -> int:
        return math.prod(self.components)

    @property
    def spec(self) -> ArraySpec:
        return ArraySpec(self.components, self.grid.sites)


@attrs.frozen
class Randoms:
    """The cells of noise, or of initial randoms, in the order that callbacks take them."""

    gaussian: tuple[Cell, ...]
    filtered: tuple[Cell, ...]
    uniform: tuple[Cell, ...]
    filters: tuple[Callback | None, ...]

    @property
    def normal(self) -> tuple[Cell, ...]:
        return self.gaussian + self.filtered

    @property
    def cells(self) -> tuple[Cell, ...]:
        return self.normal + self.uniform


@attrs.frozen(kw_only=True, eq=False)
class Observable:
    """A function of the fields and how it is averaged. ``transforms`` has time first."""

    callback: Callback
    weighted: bool
    transforms: tuple[bool, ...]
    bin_edges: tuple[np.ndarray, ...]
    scatters: int
    # It belongs to the equation's safeguards, and no output shows it.
    is_watched: bool = False

    @property
    def bin_areas(self) -> np.ndarray:
        return math.prod(np.ix_(*map(np.diff, self.bin_edges)), start=np.ones(()))


@attrs.frozen(kw_only=True, eq=False)
class OutputRequest:
    """One output: observable ``index`` itself, or a ``function`` of all the averages."""

    index: int
    label: str
    function: Callback | None
    compare: Callback | None
    transforms: tuple[bool, ...]
    axes: tuple[Any, ...]
    cutoff: float


@attrs.frozen(kw_only=True)
class Sampling:
    """The ensemble and its random numbers, which all stages take from the first."""

    paths: int
    sub_ensembles: int
    checks: bool
    kind: str
    seed: int


@attrs.frozen(kw_only=True, eq=False)
class Setup:
    """A frozen stage. Tuples of callbacks are by cell, with ``None`` for the default.

    Attributes
    ----------
    parameters
        Every parameter by name, as callbacks read it and files record it.
    grid
        The lattice of ``p.x``. It is ``user_grid`` unless ``solve`` has refined it.
    fields
        The forward cells, then the ``backward_cells``.
    start
        ``initial``, or ``transfer`` after the first stage.
    cells_before
        The number of field and auxiliary cells of the stage before.
    keeps_stops
        Paths that stopped in the stage before have stopped in this one too.
    stops_since
        The time from which ``p.elapsed`` counts.
    boundval
        The rows of boundary values as given, by cell and space axis.
    """

    stage: int
    cells_before: int
    parameters: Mapping[str, Any]
    constants: Mapping[str, Any]
    sampling: Sampling
    notes: tuple[str, ...]

    origin: float
    duration: float
    points: int
    steps: int
    grid: Grid
    user_grid: Grid

    fields: tuple[Cell, ...]
    backward_cells: int
    auxiliary: tuple[Cell, ...]
    noises: Randoms
    randoms: Randoms
    boundaries: tuple[Boundaries, ...]
    boundval: Mapping[tuple[int, int], Any]

    start: tuple[Callback | None, ...]
    deriv: tuple[Callback | None, ...]
    derivA: tuple[Callback | None, ...]
    derivB: tuple[Callback | None, ...]
    linear: tuple[Callback | None, ...]
    define: tuple[Callback | None, ...]
    firstfb: tuple[Callback | None, ...]
    boundfun: Callback | None
    project: Callback | None
    stop: Callback | None
    restart: tuple[Callback | None, ...]
    reflect: Callback | None
    jumps: tuple[JumpChannel, ...]
    keeps_stops: bool
    stops_since: float

    observables: Mapping[int, Observable]
    outputs: tuple[OutputRequest, ...]

    @property
    def space_dims(self) -> int:
        return len(self.grid.axes)

    @property
    def dt(self) -> float:
        """The time between outputs."""
        return self.duration / max(self.points - 1, 1)

    @property
    def dw(self) -> float:
        return 2 * math.pi / (self.points * self.dt)

    @property
    def end(self) -> float:
        return self.origin + self.duration if self.points > 1 else self.origin

    @property
    def is_weighted(self) -> bool:
        return self.parameters["thresholdw"] > 0

    @cached_property
    def has_spectra(self) -> bool:
        return any(observable.transforms[0] for observable in self.observables.values())

    def times(self) -> np.ndarray:
        return np.linspace(self.origin, self.end, self.points)

    def frequencies(self) -> np.ndarray:
        return self.dw * (np.arange(self.points) - self.points // 2)

    def equation_callbacks(self) -> list[Callback]:
        """Return the callbacks that affect the paths, as opposed to what is observed."""
        groups = (self.start, self.deriv, self.derivA, self.derivB, self.define, self.firstfb)
        filters = (*self.noises.filters, *self.randoms.filters)
        every = (*(c for group in groups for c in group), *filters, self.boundfun, self.project)
        lines = (self.stop, *self.restart, self.reflect)
        jumps = (c for channel in self.jumps for c in (channel.rate, *channel.changes))
        return [callback for callback in (*every, *lines, *jumps) if callback]
