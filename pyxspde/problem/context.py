"""The ``p`` that callbacks receive."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyxspde.errors import did_you_mean
from pyxspde.kernels.arrays import Array
from pyxspde.kernels.tracing import current_trace, is_traced, traceable
from pyxspde.kernels.tracing.tape import current_tape, recorded
from pyxspde.lattice.boundaries import Edges
from pyxspde.lattice.frame import Frame
from pyxspde.lattice.grid import Grid
from pyxspde.problem import validation
from pyxspde.problem.attribute_docs import lists_attributes
from pyxspde.problem.boundary_values import as_edges, static_edges
from pyxspde.problem.setup import Setup

_FUNCTION_LISTS = (
    *("initial", "transfer", "deriv", "derivA", "derivB", "linear", "define", "firstfb"),
    *("observe", "expect", "output", "compare", "nfilter", "rfilter"),
)
_LETTERS = "xyz"
_NUMBERS = (int, float, complex, np.float64, np.complex128, np.int64)


class CallbackList(list):
    """Callbacks by cell or number. Calling the list calls the first."""

    def __call__(self, *arguments: Any) -> Any:
        return (traceable(self[0]) if current_trace() else self[0])(*arguments)


class AtTime(NamedTuple):
    """A value of ``p`` that is computed from ``p.t`` when it is read."""

    function: Callable[[Array], Array]


class Scope:
    """What ``p`` holds for one stage at one step size."""

    def __init__(self, setup: Setup, dtr: float) -> None:
        self.setup = setup
        self.static_edges = static_edges(setup)
        # While tracing, numeric constants become run-time inputs, so that a scan compiles once.
        self.lifts_constants = True
        shared = dict(setup.parameters) | {"dt": setup.dt, "dtr": dtr, "dw": setup.dw}
        shared |= {"w": _read_only(setup.frequencies()), "boundval": boundval_table(setup.boundval)}
        for name in _FUNCTION_LISTS:
            functions = validation.numbered(name, shared[name])
            shared[name] = CallbackList(map(functions.get, range(max(functions, default=-1) + 1)))
        if not setup.is_weighted:
            shared["breedw"] = 0.0
        self._names = [
            shared | _lattice_names(setup, self.grid_seen_by(cell))
            for cell in range(len(setup.fields))
        ]

    def grid_seen_by(self, cell: int) -> Grid:
        """Return the cell's lattice, with the main one's axes where the cell has a single site."""
        pairs = zip(self.setup.fields[cell].grid.axes, self.setup.grid.axes, strict=True)
        return Grid(tuple(own if own.sites > 1 else main for own, main in pairs))

    def look_up(self, name: str, cell: int) -> Any:
        constants, names = self.setup.constants, self._names[cell]
        if name not in constants and name not in names:
            raise AttributeError(f"p has no {name!r}.{self._hint(name, [*constants, *names])}")
        if name in constants:
            value = self.lifted(name, constants[name])
            return traceable(value) if current_trace() and value is constants[name] else value
        return self.lifted(name, names[name]) if name == "dtr" else names[name]

    def lifted(self, name: str, value: Any) -> Any:
        """While tracing, make a number a run-time input, so that changing it does not recompile."""
        if self.lifts_constants and type(value) in _NUMBERS and (trace := current_trace()):
            return value if current_tape() else trace.known(name, value)
        return value

    def _hint(self, name: str, known: list[str]) -> str:
        if name == "breedw":
            return " With weights, only observe and expect can read it."
        if name in ("stopped", "elapsed"):
            return " It needs the parameter stop, and initial, linear, output and compare lack it."
        if name[-1] in _LETTERS and name[:-1] in ("", "k", "D"):
            return f" That needs dimensions={_LETTERS.index(name[-1]) + 2} or more."
        return did_you_mean(name, known)


@lists_attributes
class Context:
    """The ``p`` of a callback: every parameter and user constant, the time and the lattice.

    A constant in ``params`` may take a name such as ``D``, ``k``, ``r`` or ``v``, and then hides
    the attribute of that name. In a vector over axes, entry 0 is for time and entry 1 for x.

    Attributes
    ----------
    {attributes}
    """

    __slots__ = ("_cell", "_fields", "_local", "_paths", "_scope", "t")

    # These declare names only: __getattr__ finds the values, so that constants can hide them.
    t: Array
    """The time. In ``output`` and ``compare``, all the output's times."""
    dt: float
    """The time between outputs."""
    dtr: Array
    """The present time step. With ``checks``, it differs between the fine and the coarse run."""
    x: Array
    """Positions on the first space axis, shaped to broadcast against fields."""
    y: Array
    """Positions on the second space axis."""
    z: Array
    """Positions on the third space axis."""
    r: Array
    """The coordinates by axis: (t, x, y, ...). In ``compare``, those of the output's own axes."""
    kx: Array
    """Wave numbers on the first space axis, in FFT order and shaped like ``x``."""
    ky: Array
    """Wave numbers on the second space axis."""
    kz: Array
    """Wave numbers on the third space axis."""
    k: Array
    """The frequencies and wave numbers by axis: (w, kx, ky, ...)."""
    Dx: Array
    """The derivative ∂/∂x as i kx, for use in ``linear``."""
    Dy: Array
    """The derivative ∂/∂y as i ky."""
    Dz: Array
    """The derivative ∂/∂z as i kz."""
    D: Array
    """The derivatives by axis: (0, Dx, Dy, ...)."""
    xc: Array
    """The coordinates of each axis, as 1-D arrays."""
    kc: Array
    """The frequencies and wave numbers of each axis, as ascending 1-D arrays."""
    dx: np.ndarray
    """The spacing on each axis, starting with ``dt``."""
    dk: np.ndarray
    """The spacing in k-space on each axis, starting with ``dw``."""
    dv: float
    """The volume of one lattice site: the product of the spacings in space."""
    dkv: float
    """The volume of one mode in k-space."""
    nspace: int
    """The number of lattice sites."""
    v: Array
    """The volume of the lattice, ``dv * nspace``."""
    kv: Array
    """The volume of k-space, ``dkv * nspace``."""
    w: Array
    """The angular frequencies of a transform in time, ascending."""
    dw: float
    """The spacing of ``w``."""
    boundval: dict[Any, Any]
    """The boundary values by ``(cell, axis)``, and by axis alone for the first cell."""
    breedw: Array
    """In ``observe`` and ``expect``, the fraction of paths replaced by the last breeding."""
    stopped: Array
    """With ``stop``, how often each path has stopped: 0 or 1 without ``restart``."""
    elapsed: Array
    """With ``stop``, each path's time from the start to its first stop, or to ``t`` if none."""
    fbsize: list[tuple[int, ...]]
    """In ``firstfb``, the shape of each cell's whole paths."""

    def __init__(
        self,
        scope: Scope,
        t: Array,
        paths: int | None,
        fields: Sequence[Array] | None = None,
        cell: int = 0,
        local: Mapping[str, Any] | None = None,
    ) -> None:
        """Make the ``p`` of one ``cell`` at the time ``t``.

        ``paths`` is the length of the path axis, or None inside ``output``. ``fields`` are passed
        to ``boundfun`` when a derivative needs boundary values. ``local`` adds attributes.
        """
        self._scope, self.t, self._paths = scope, t, paths
        self._fields, self._cell, self._local = fields, cell, local or {}

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in self._local and name not in self._scope.setup.constants:
            value = self._local[name]
            return value.function(self.t) if type(value) is AtTime else value
        if name in ("r", "k") and name not in self._scope.setup.constants:
            first = self.t if name == "r" else self._local.get("w", self._scope.look_up("w", 0))
            return (first, *self._scope.look_up(name, self._cell)[1:])
        return self._scope.look_up(name, self._cell)

    def at(self, t: Array) -> "Context":
        """Return ``p`` at another time."""
        return Context(self._scope, t, self._paths, self._fields, self._cell, self._local)

    def _seeing(self, fields: Sequence[Array] | None, cell: int = 0) -> "Context":
        """Return ``p`` for a callback of ``cell``, with boundary values taken from ``fields``."""
        return Context(self._scope, self.t, self._paths, fields, cell, self._local)

    def _adding(self, values: Mapping[str, Any]) -> "Context":
        local = {**self._local, **values}
        return Context(self._scope, self.t, self._paths, self._fields, self._cell, local)

    def _apart(self) -> tuple[tuple[Any, ...], Callable[..., "Context"]]:
        """Return the values that may be tracers, and what makes ``p`` again from their arrays."""
        local = {n: x.function(self.t) if type(x) is AtTime else x for n, x in self._local.items()}
        fields = list(self._fields) if self._fields and self._scope.setup.boundfun else None
        scope, paths, cell = self._scope, self._paths, self._cell
        return (self.t, fields, local), lambda t, a, own: Context(scope, t, paths, a, cell, own)

    def _on_tape(self, original: Any, fields: Sequence[Array] | None) -> "Context":
        """Return a ``p`` for calls on a tape, given the stand-ins for this one and its fields."""
        local = {
            name: AtTime(lambda _, name=name: recorded(getattr, (original, name)))  # type: ignore[misc]
            if type(value) is AtTime or is_traced(value)
            else value
            for name, value in self._local.items()
        }
        return _TapedContext(self._scope, None, self._paths, fields, self._cell, local)

    def _frame(self) -> Frame:
        setup = self._scope.setup
        return Frame(
            grid=self._scope.grid_seen_by(self._cell),
            grids=tuple(cell.grid for cell in setup.fields),
            boundaries=setup.boundaries,
            components=tuple(cell.rows for cell in setup.fields),
            edges=self._edges,
            paths=self._paths,
        )

    def _edges(self, cell: int, axis: int) -> Edges:
        setup = self._scope.setup
        # Without fields, as inside boundfun itself, the fixed values stand in.
        if setup.boundfun is None or self._fields is None or self._paths is None:
            return self._scope.static_edges[cell, axis]
        rows = setup.boundfun(list(self._fields), cell, axis + 1, self._seeing(None, cell))
        return as_edges(setup.boundfun, rows, setup.fields[cell], axis, self._paths)


class _TapedContext(Context):
    """Serves every stage time in turn, and keeps what does not depend on it."""

    def __getattr__(self, name: str) -> Any:
        value = super().__getattr__(name)
        if name not in self._local and name not in ("r", "k"):
            vars(self)[name] = value
        return value


def boundval_table(rows: Mapping[tuple[int, int], Any]) -> dict[Any, Any]:
    """Return ``p.boundval``: rows by (cell, axis), and by axis alone for the first cell."""
    table: dict[Any, Any] = {(cell, axis + 1): value for (cell, axis), value in rows.items()}
    return table | {axis + 1: value for (cell, axis), value in rows.items() if cell == 0}


def coordinate_names(positions: Sequence[Array], wave_numbers: Sequence[Array]) -> dict[str, Any]:
    """Name coordinates, given with time first, as ``p.r``, ``p.x``, ``p.k``, ``p.kx`` and so on."""
    names = {"r": tuple(positions), "k": tuple(wave_numbers)}
    for letter, x, k in zip(_LETTERS, positions[1:], wave_numbers[1:], strict=False):
        names |= {letter: x, "k" + letter: k}
    return names


def derivative_names(grid: Grid, wave_numbers: Sequence[np.ndarray]) -> dict[str, Any]:
    """Name the wave numbers and the derivatives ik, given a vector for each space axis."""
    k = [_read_only(grid.along(axis, vector)) for axis, vector in enumerate(wave_numbers)]
    derivatives = [_read_only(1j * vector) for vector in k]
    names: dict[str, Any] = {"k": (0.0, *k), "D": (0.0, *derivatives)}
    for letter, vector, derivative in zip(_LETTERS, k, derivatives, strict=False):
        names |= {"k" + letter: vector, "D" + letter: derivative}
    return names


def _lattice_names(setup: Setup, grid: Grid) -> dict[str, Any]:
    positions = [_read_only(axis.positions()) for axis in grid.axes]
    shaped = [grid.along(axis, vector) for axis, vector in enumerate(positions)]
    return {
        "r": (None, *shaped),
        **dict(zip(_LETTERS, shaped, strict=False)),
        **derivative_names(grid, [axis.wave_numbers() for axis in grid.axes]),
        "xc": (_read_only(setup.times()), *positions),
        "kc": (setup.frequencies(), *(axis.ascending_wave_numbers() for axis in grid.axes)),
        "dx": _read_only(np.array([setup.dt, *(axis.spacing for axis in grid.axes)])),
        "dk": _read_only(np.array([setup.dw, *(axis.dk for axis in grid.axes)])),
        "dv": grid.dv,
        "dkv": grid.dkv,
        "nspace": grid.size,
        "v": grid.dv * grid.size,
        "kv": grid.dkv * grid.size,
    }


def _read_only(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array
