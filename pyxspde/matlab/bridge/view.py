"""The engine's ``p`` as a script sees it: a struct with cells, counted from 1."""

from collections.abc import Iterable, Mapping
from contextvars import ContextVar
from typing import Any

import numpy as np

from pyxspde.matlab.bridge.parameters import BY_CELL, BY_OUTPUT, COUNTS
from pyxspde.matlab.bridge.versions import LATEST, RENAMED, Version
from pyxspde.matlab.runtime.lazy_reshape import Folded
from pyxspde.matlab.runtime.structs import as_struct
from pyxspde.matlab.runtime.values import EMPTY, Cell, MatlabError, MissingFieldError, Struct
from pyxspde.problem.context import Context

_OLD_NAMES = RENAMED | {"dV": "dv", "V": "v", "dK": "dkv", "K": "kv"}
_CELLS = (*BY_CELL, *BY_OUTPUT, "r", "k", "D", "xc", "kc", "fbsize", "qc", "vc", "orderpol")
_AS_GIVEN = ("method", "project", "boundfun", "boundaries", "transforms", "binranges", "axes")
_COORDINATES = {prefix + letter for letter in "xyz" for prefix in ("", "k", "D")} | {"r", "k", "D"}

# The script's own fields, while one of its callbacks runs.
CURRENT_STAGE: ContextVar[Mapping[str, Any]] = ContextVar("CURRENT_STAGE")


class StructView(Struct):
    """Reads fields from the engine on demand. Fields that the script sets stay on the copy."""

    def __init__(
        self, context: Context, version: Version = LATEST, given: Mapping[str, Any] | None = None
    ) -> None:
        """``given`` has the script's own fields, some of which the engine keeps in other forms."""
        self._context = context
        self._version = version
        self._given = given or CURRENT_STAGE.get({})

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        setup = self._context._scope.setup
        if name in setup.constants:
            return getattr(self._context, name)
        if self._version.has_old_names:
            if name in (*BY_CELL, "da", "fields", "noises", "randoms") and name in self._given:
                return self._given[name]
            name = _OLD_NAMES.get(name, name)
        if name in ("d", "nlattice") and not hasattr(self._context, name):
            return self._sizes(name)
        try:
            return self._converted(name, getattr(self._context, name))
        except AttributeError as error:
            raise MissingFieldError(str(error)) from None

    def _lend(self, **functions: Any) -> "StructView":
        """Add what a method is given to take its step with."""
        vars(self).update(functions, _lent=functions)
        return self

    def _converted(self, name: str, value: Any) -> Any:
        if name == "x" and self._version.paths_first and self._given.get("numberaxis"):
            return self.r
        if name in _COORDINATES and self._version.is_flat:
            flat = [self._flat(v) for v in (value if isinstance(value, tuple) else [value])]
            return Cell(flat) if isinstance(value, tuple) else flat[0]
        if name in _CELLS:
            return Cell(script_value(item) for item in value or ())
        if name in COUNTS and not self._version.has_old_names:
            return Cell(map(script_value, value if isinstance(value, list) else [value or 0]))
        if name == "boundval":
            return self._boundary_values(value)
        if name in self._given and name in _AS_GIVEN:
            return self._given[name]
        return script_value(value)

    def _flat(self, coordinate: Any) -> Any:
        frame = self._context._frame()
        if frame.paths is None or not np.ndim(coordinate):
            return coordinate
        return Folded(coordinate, (*frame.grid.sites, frame.paths), self._version.paths_first)

    def _sizes(self, name: str) -> Any:
        frame = self._context._frame()
        sites, paths = frame.grid.sites, frame.paths or 1
        if name == "nlattice":
            return frame.grid.size * paths
        axes = (paths, *sites) if self._version.paths_first else (*sites, paths)
        rows = {"a": frame.components[0], "r": 1}
        return Struct(**{key: np.array([n, *axes], float) for key, n in rows.items()})

    def _boundary_values(self, table: Mapping[Any, Any]) -> Cell:
        setup = self._context._scope.setup
        rows = []
        for cell, field in enumerate(setup.fields):
            row = []
            for axis in range(1 + setup.space_dims):
                given = table.get((cell, axis), [[0, 0]] * field.rows)
                row.append(Cell.from_rows(*given))
            rows.append(row)
        return Cell.from_rows(*rows)


def script_value(value: Any) -> Any:
    """Return a value of a Problem as a script would hold it."""
    if value is None:
        return EMPTY
    if isinstance(value, Mapping):
        return Cell(script_value(value.get(n)) for n in range(max(value, default=-1) + 1))
    if isinstance(value, list | tuple | range):
        if all(isinstance(item, int | float) for item in value):
            return np.array(value, float) if len(value) != 1 else value[0]
        return Cell(map(script_value, value))
    return getattr(value, "func", value)


def context_of(p: Any, reads: Iterable[str] = ()) -> Context:
    """Return the engine's ``p`` behind a script's, at the time that the script has set.

    No other change reaches the engine, so one to a field that the callee ``reads`` is refused.
    """
    if isinstance(p, Context):
        return p
    if not isinstance(p, StructView):
        raise MatlabError("the last argument must be the struct that the callback was given.")
    lent = vars(p).get("_lent", {})
    for name in reads:
        if vars(p).get(name) is not lent.get(name):
            raise MatlabError(
                f"the struct is passed on with a changed {name}, but only a change of t is "
                f"supported. Write out the part that needs the new {name} as your own function."
            )
    return p._context.at(p.t) if "t" in vars(p) else p._context


def context_for_step(p: Any, reads: Iterable[str] = ()) -> Context:
    """Return ``context_of(p)`` for a call of ``deriv``, which may read any user constant."""
    return context_of(p, [*context_of(p)._scope.setup.constants, *reads])


as_struct.register(Context, StructView)
