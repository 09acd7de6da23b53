"""What differs in the parameters of xSPDE 2, 3 and 4.0."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from pyxspde.errors import InputError
from pyxspde.matlab.bridge.plain import as_list, items_of, numbered, plain
from pyxspde.matlab.runtime.values import EMPTY, Cell, MatlabError

RENAMED = {
    **{"da": "deriv", "step": "method", "dimension": "dimensions", "origin": "origins"},
    **{"print": "verbose", "raw": "rawdata", "function": "output", "iterproj": "iterations"},
    **{"lines": "linestyle", "saveeps": "savegraph", "randoms": "inrandoms"},
}
# What callbacks read from the struct under other names than 4.21's.
OLD_READS = RENAMED | {"dV": "dv", "V": "v", "dK": "dkv", "K": "kv"}
OLD_ONLY = {*RENAMED, "errorchecks", "probability", "backfields", "initialfb", "functions"}
_ORDERS = {"Euler": 1, "Implicit": 1, "Enproj": 1, "RK4": 4}
_NEWEST_OF = {"1": 1.1, "2": 2.5, "3": 3.44, "4": 4.21}


@attrs.frozen
class Version:
    """A release of xSPDE. Releases that behave alike answer these questions alike."""

    number: float = 4.21

    @classmethod
    def read(cls, given: Any) -> "Version":
        text = str(given).strip().lstrip("vV").removesuffix(".x")
        if not re.fullmatch(r"[1-4](\.\d+)?", text):
            raise InputError(
                f"{given!r} is not a version of xSPDE, such as 2.5, 3.2, 3.44, 4.0 or 4.21."
            )
        return cls(_NEWEST_OF.get(text) or float(text))

    def __str__(self) -> str:
        return str(self.number)

    @property
    def has_old_names(self) -> bool:
        return self.number < 4

    @property
    def is_flat(self) -> bool:
        """Callbacks see (component, flat) arrays, and the input is returned before the data."""
        return self.number < 3.3

    @property
    def paths_first(self) -> bool:
        return self.number < 3

    @property
    def copies_noise(self) -> bool:
        """Filtered noise is a filtered copy of the plain noise, and not independent of it."""
        return self.number <= 3

    @property
    def has_noise_cells(self) -> bool:
        return self.number >= 4.2

    @property
    def defaults(self) -> str:
        """Describe the defaults that differ from those of 4.21."""
        if self.is_flat:
            order = "order 1, " * (self.number <= 2.2)
            return f"method RK4, {order}and each stage starting at t = 0"
        return "order 1 for an ensemble, else the method's order" if self.has_old_names else ""


LATEST = Version()


def modernised(
    given: Mapping[str, Any],
    first: Mapping[str, Any],
    version: Version,
    method_named: Callable[[str], Any],
    notes: list[str],
) -> dict[str, Any]:
    """Return a stage's fields with the names, meanings and defaults of 4.21 written in."""
    fields = dict(given)
    if version.has_old_names:
        _rename(fields, version, notes)
        _split_fields(fields, version)
        _old_defaults(fields, first, version, method_named, notes)
    if not version.has_noise_cells:
        _split_noises(fields, version)
    if version.has_old_names and plain(fields.get("thresholdw", 0)):
        _split_weight(fields)
    if 4 <= version.number < 4.2:
        fields.pop("averages", None)
        if plain(fields.get("order")) == -1:
            fields["order"] = _method_order(fields, first, notes)
    return fields


def _rename(fields: dict[str, Any], version: Version, notes: list[str]) -> None:
    if version.is_flat and isinstance(fields.get("rawdata"), str) and fields.pop("rawdata").strip():
        raise MatlabError("reading paths back through rawdata is not supported. Run them again.")
    # Each keeps its place, so that a port lists them in the script's order. In 3.44 a new name
    # wins. Earlier versions have none, though the struct that a simulation returns here does.
    winners = {RENAMED[k]: v for k, v in fields.items() if k in RENAMED}
    if "iterations" in fields:  # It is as old as the others, and iterproj is of 3.44.
        winners.pop("iterations", None)
    winners = fields | winners if version.is_flat else winners | fields
    renamed = {RENAMED.get(k, k): winners[RENAMED.get(k, k)] for k in fields}
    fields.clear()
    fields.update(renamed)
    if "errorchecks" in fields:
        checks = int(plain(fields.pop("errorchecks")) > 1)
        fields["checks"] = checks if version.is_flat else fields.get("checks", checks)
    if isinstance(fields.get("compare"), Cell | str):  # The old default, for none, is ''.
        given = items_of(fields["compare"])
        if any(isinstance(x, str) and not x for x in given):
            fields["compare"] = Cell(EMPTY if isinstance(x, str) and not x else x for x in given)
    for count in ("averages", "functions"):  # The callbacks give these counts as well.
        fields.pop(count, None)
    if "probability" in fields:
        centres = numbered(fields.pop("probability"))
        vectors = {n: np.ravel(np.array(plain(c), float)) for n, c in centres.items()}
        edges = {n: Cell([_edges(vector)]) for n, vector in vectors.items() if vector.size > 1}
        fields["binranges"] = Cell(edges.get(n, EMPTY) for n in range(max(edges, default=-1) + 1))
    if version.paths_first and not isinstance(fields.get("boundaries", Cell()), Cell):
        _read_boundary_matrix(fields, notes)


def _read_boundary_matrix(fields: dict[str, Any], notes: list[str]) -> None:
    """Read version 2's row for each axis: 1 holds the field at 0, and other non-zeros its slope."""
    rows = np.atleast_2d(np.array(plain(fields.pop("boundaries")) or 0, float))
    rows = np.broadcast_to(rows.T, (rows.size, 2)) if len(rows) == 1 else rows
    ends = np.where(rows == 1, 1.0, -1.0 * (rows != 0))
    if ends[1:].any():
        fields["boundaries"] = Cell(row if row.any() else EMPTY for row in ends)
        if fields.pop("linear", None) is not None:
            notes.append("linear has no effect, as in xSPDE 2: boundaries switch it off.")


def _edges(centres: np.ndarray) -> np.ndarray:
    return np.concatenate([centres[:1], (centres[1:] + centres[:-1]) / 2, centres[-1:]])


def _split_fields(fields: dict[str, Any], version: Version) -> None:
    counts = as_list(fields.get("fields", 1))
    if version.is_flat:
        counts.insert(1, 0)
    main, backward, auxiliary = [*counts, 0, 0][:3]
    if backward or plain(fields.pop("backfields", 0)) or "initialfb" in fields:
        raise MatlabError(
            "forward-backward equations of xSPDE 3 must be rewritten: use fieldsb, with one "
            "initial and one deriv for each cell."
        )
    if "fields" in fields:
        fields["fields"] = main
    if auxiliary:
        fields["auxfields"] = auxiliary


def _split_noises(fields: dict[str, Any], version: Version) -> None:
    """Read ``[m, n]`` as m plain and n filtered rows. Initial randoms default to the noises."""
    noises = fields.get("noises")
    for name, filtered in (("noises", "knoises"), ("inrandoms", "krandoms")):
        given = fields.get(name, noises)
        if given is not None and not isinstance(given, Cell) and len(as_list(given)) > 1:
            fields[name], count = as_list(given)[:2]
            if count and version.copies_noise:  # The adapter makes the filtered rows.
                fields[name] = max(fields[name], count)
            elif count:
                fields[filtered] = count
    if version.copies_noise:
        fields.pop("nfilter", None)
        fields.pop("rfilter", None)


def _split_weight(fields: dict[str, Any]) -> None:
    """Make the last component, the log-weight, a cell. Every observable was weighted."""
    count = plain(fields.get("fields", 1))
    fields.setdefault("noises", count)
    fields["fields"] = Cell([count - 1, 1])
    fields["expect"] = fields.pop("observe", lambda a, _p: a)
    for name in {"initial", "transfer", "deriv"} & fields.keys():
        fields[name] = Cell([numbered(fields[name])[0]] * 2)


def _is_ensemble(first: Mapping[str, Any]) -> bool:
    counts = as_list(first.get("ensembles", 1))
    return any(isinstance(n, int) and n > 1 for n in counts) or any(n > 1 for n in counts)


def _method_order(fields: Mapping[str, Any], first: Mapping[str, Any], notes: list[str]) -> int:
    if "method" not in fields:
        return 2 if _is_ensemble(first) else 4
    name = getattr(fields["method"], "method_name", None)
    if name is None:
        notes.append("the order of the script's method is not known: set order to extrapolate.")
        return 0
    return _ORDERS.get(name, 2)


def _old_defaults(
    fields: dict[str, Any],
    first: Mapping[str, Any],
    version: Version,
    method_named: Callable[[str], Any],
    notes: list[str],
) -> None:
    if version.is_flat:
        fields.setdefault("method", method_named("RK4"))
        fields.setdefault("origins", 0)
    checks = first.get("checks", plain(first.get("errorchecks", 2)) > 1)
    if "order" in fields or not as_list(checks)[0]:
        return
    if version.is_flat:
        fields["order"] = int(version.number <= 2.2)
    else:
        fields["order"] = 1 if _is_ensemble(first) else _method_order(fields, first, notes)
