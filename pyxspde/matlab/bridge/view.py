"""The engine's ``p`` as a script sees it: a struct with cells, counted from 1."""

from collections.abc import Iterable, Mapping
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np

from pyxspde.matlab.bridge.names import BY_CELL, BY_OUTPUT, CONSTRAINTS, COUNTS, PARAMETERS
from pyxspde.matlab.bridge.plain import as_list
from pyxspde.matlab.bridge.versions import LATEST, OLD_READS, Version
from pyxspde.matlab.runtime import lazy_reshape
from pyxspde.matlab.runtime.lazy_reshape import Folded
from pyxspde.matlab.runtime.registry import FUNCTIONS
from pyxspde.matlab.runtime.structs import as_struct
from pyxspde.matlab.runtime.values import EMPTY, Cell, MatlabError, MissingFieldError, Struct
from pyxspde.problem.context import Context

_CELLS = (*BY_CELL, *BY_OUTPUT, "r", "k", "D", "xc", "kc", "fbsize", *CONSTRAINTS)
_AS_GIVEN = ("method", "project", "boundfun", "boundaries", "transforms", "binranges", "axes")
_COORDINATES = {prefix + letter for letter in "xyz" for prefix in ("", "k", "D")} | {"r", "k", "D"}
_SIZES = ("d", "nlattice", "fieldsplus")


class ScriptCall(NamedTuple):
    """A call of a script's callback: the stage's own fields, its version and the engine's ``p``."""

    given: Mapping[str, Any] = {}
    version: Version = LATEST
    context: Any = None


CURRENT_CALL: ContextVar[ScriptCall] = ContextVar("CURRENT_CALL", default=ScriptCall())  # noqa: B039


def fold(field: Any) -> Folded:
    """Return ``field(:,:)``. Up to version 3.2, such an array spans all sites and paths."""
    _, version, context = CURRENT_CALL.get()
    if version.is_flat and isinstance(context, Context) and context._paths is not None:
        axes = (*context._frame().grid.sites, context._paths)
        lengths = field.shape[1:]
        if len(lengths) == len(axes) and all(n in (1, axes[k]) for k, n in enumerate(lengths)):
            return Folded(field, axes, version.paths_first)
    return lazy_reshape.fold(field)


def version_of(p: Any) -> Version:
    """Return the version of xSPDE whose rules hold for a callback that was given this ``p``."""
    return p._version if isinstance(p, StructView) else CURRENT_CALL.get().version


class StructView(Struct):
    """Reads fields from the engine on demand. Fields that the script sets stay on the copy."""

    def __init__(
        self,
        context: Context,
        version: Version | None = None,
        given: Mapping[str, Any] | None = None,
    ) -> None:
        """``given`` has the script's own fields, some of which the engine keeps in other forms."""
        self._context = context
        self._version = version or CURRENT_CALL.get().version
        self._given = given or CURRENT_CALL.get().given

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        setup = self._context._scope.setup
        if name in setup.constants:
            return getattr(self._context, name)
        if name in setup.parameters and name not in PARAMETERS:
            raise MissingFieldError(f"there is no field {name!r}.")
        if self._version.has_old_names:
            if name in (*BY_CELL, "da", "fields", "noises", "randoms") and name in self._given:
                return self._given[name]
            if name == "errorchecks":
                return 1 + any(as_list(self._context.checks))
            name = OLD_READS.get(name, name)
            if name in ("fields", "noises", "inrandoms"):
                return self._old_counts(name)
        if name in _SIZES:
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
        if name in CONSTRAINTS and not self._version.has_noise_cells and len(value or ()) == 1:
            return self._given.get(name, script_value(value[0]))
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
        if name == "project" and getattr(value, "__module__", "").endswith(".projections"):
            return FUNCTIONS[value.__name__]
        return script_value(value)

    def _flat(self, coordinate: Any) -> Any:
        frame = self._context._frame()
        if frame.paths is None or not np.ndim(coordinate):
            return coordinate
        return Folded(coordinate, (*frame.grid.sites, frame.paths), self._version.paths_first)

    def _old_counts(self, name: str) -> Any:
        """Return the rows of the one field array, or the plain and any filtered rows of noise."""
        setup = self._context._scope.setup
        if name == "fields":
            return sum(cell.rows for cell in setup.fields)
        randoms = setup.noises if name == "noises" else setup.randoms
        plain, filtered = (sum(c.rows for c in own) for own in (randoms.gaussian, randoms.filtered))
        return np.array([plain, filtered], float) if filtered else plain

    def _sizes(self, name: str) -> Any:
        """Return the older versions' counts, and their table ``d`` of sizes for ``reshape``."""
        frame, setup = self._context._frame(), self._context._scope.setup
        sites, paths = frame.grid.sites, frame.paths or 1
        fields = sum(frame.components) if self._version.has_old_names else frame.components[0]
        with_auxiliary = fields + sum(cell.rows for cell in setup.auxiliary)
        if name != "d":
            return frame.grid.size * paths if name == "nlattice" else with_auxiliary
        axes = (paths, *sites) if self._version.paths_first else (*sites, paths)
        rows = {"a": fields, "fields": fields, "aplus": with_auxiliary, "r": 1}
        for key, randoms in (("noises", setup.noises), ("randoms", setup.randoms)):
            rows[key] = sum(cell.rows for cell in randoms.cells)
        sizes = {key: (count, *axes) for key, count in rows.items()}
        sizes |= {"lattice": axes, "int": axes, "space": sites}
        return Struct(**{key: np.array(size, float) for key, size in sizes.items()})

    def _boundary_values(self, table: Mapping[Any, Any]) -> Cell:
        setup = self._context._scope.setup
        rows = []
        for cell, field in enumerate(setup.fields):
            row = []
            for axis in range(1 + setup.space_dims):
                given = table.get((cell, axis), [[0, 0]] * field.rows)
                is_matrix = self._version.has_old_names
                row.append(np.array(given) * 1.0 if is_matrix else Cell.from_rows(*given))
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
