"""What a backend is asked to run, and what it must offer: the same for NumPy and compiled code."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import attrs
import numpy as np

from pyxspde.kernels.arrays import Array, ArraySpec


@attrs.frozen
class NoiseLayout:
    """The raw random numbers of one path: unit normals, and uniforms on [0, 1).

    ``normals`` and ``uniforms`` are drawn for each of ``steps`` fine steps, the others once.
    ``in_k_space`` and ``initial_in_k_space`` list the arrays of normals whose sites are wave
    numbers in FFT order.
    """

    steps: int
    normals: tuple[ArraySpec, ...] = ()
    uniforms: tuple[ArraySpec, ...] = ()
    initial_normals: tuple[ArraySpec, ...] = ()
    initial_uniforms: tuple[ArraySpec, ...] = ()
    in_k_space: tuple[int, ...] = ()
    initial_in_k_space: tuple[int, ...] = ()


class Noise(Protocol):
    """Raw random numbers as a function of a path's index, given as an int64 array ``paths``."""

    layout: NoiseLayout

    def initial(self, paths: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Return the initial normals and uniforms, each (components..., sites..., paths)."""

    def steps(
        self, paths: np.ndarray, first: int, count: int
    ) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Return the normals and uniforms of some fine steps, with a leading axis of ``count``."""

    def native(self, lanes: int) -> Any:
        """Return the entry points through which generated code draws the same numbers."""


@attrs.frozen
class Events:
    """Work of which a step may hold any amount, such as jumps. Functions take the state and a time.

    Each half of a step finds what is due, by ``find`` for the first and within the track's ``step``
    for the second. Then ``resolve`` is repeated while any number in the state's array ``flag`` is
    positive. It must leave other paths as they are, to the bit. The time is the half's middle.
    """

    find: Callable[[list[Array], Array], list[Array]]
    resolve: Callable[[list[Array], Array], list[Array]]
    flag: int


@attrs.frozen
class Track:
    """The paths at one resolution, as pure functions on arrays or tracers.

    A state is a list of arrays that match ``state``, but a function may return ones that
    broadcast to it, or real ones for complex.

    Attributes:
        stride: Fine steps in one step of this track. Its normals are the sum of theirs divided
            by sqrt(stride), and its uniforms the smallest of theirs.
        step: ``step(state, normals, uniforms, t)`` gives the state after the step that starts at t.
        observe: ``observe(state, t)`` gives arrays (lines, sites..., paths), real or complex, in
            which a space axis may have any length.
        initial: ``initial(normals, uniforms)`` gives the first state. If ``None``, the engine
            hands states to ``Backend.begin``.
        memo: Where a backend may keep its traces. Tracks that share one have the same functions.
    """

    state: tuple[ArraySpec, ...]
    stride: int
    step: Callable[[list[Array], list[Array], list[Array], Array], list[Array]]
    observe: Callable[[list[Array], Array], list[Array]]
    initial: Callable[[list[Array], list[Array]], list[Array]] | None
    events: Events | None = None
    memo: dict[Any, Any] | None = attrs.field(default=None, eq=False)


@attrs.frozen
class PathProgram:
    """One stage: a fine track of stride 1, and perhaps a coarse one that shares its noise.

    Fine step n starts at ``origin + n * step_size``. Tracks are observed after every
    ``output_every`` fine steps, at most ``outputs`` times, the first being at step 0.
    """

    space_dims: int
    tracks: tuple[Track, ...]
    noise: NoiseLayout
    origin: float
    step_size: float
    output_every: int
    outputs: int


@attrs.frozen
class Averages:
    """One observable over the paths of each unit, as (units, lines, times, sites...).

    ``spread`` is Σ (Re value - Re mean)², for the fine track and only where it was asked for.
    """

    mean: np.ndarray
    spread: np.ndarray | None = None


class Batch(Protocol):
    """Paths being advanced. They are grouped in units: runs of consecutive paths averaged together.

    Every bit of the results is the same however the steps are divided between calls, whatever
    the number of threads, and across ``snapshot`` and ``restore``.
    """

    def advance(self, step: int, threads: int = 1) -> list[list[Averages]]:
        """Go on to a fine step that all strides divide; return averages by track and observable.

        They cover the output times up to that step which no earlier call returned, so there may
        be none; ``advance(0)`` returns the first.
        """

    def state(self, track: int) -> list[np.ndarray]:
        """Return a track's present state, with the units' paths in order along the last axis."""

    def set_state(self, track: int, state: Sequence[np.ndarray]) -> None:
        """Replace a track's present state."""

    def all_finite(self) -> bool:
        """Say quickly whether every path's state is finite."""

    def snapshot(self) -> list[np.ndarray]:
        """Return copies of all that ``Backend.restore`` needs to go on from here."""


class Backend(Protocol):
    """Runs a ``PathProgram``. Threads may share one, each with batches of its own."""

    def begin(
        self,
        noise: Noise,
        starts: np.ndarray,
        sizes: np.ndarray,
        states: Sequence[Sequence[np.ndarray]] | None = None,
    ) -> Batch:
        """Start units of ``sizes`` paths from the path indices ``starts``, with states by track."""

    def restore(
        self,
        noise: Noise,
        starts: np.ndarray,
        sizes: np.ndarray,
        step: int,
        snapshot: Sequence[np.ndarray],
    ) -> Batch:
        """Rebuild a batch that had advanced to ``step``."""
