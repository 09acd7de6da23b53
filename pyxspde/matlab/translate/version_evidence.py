"""What a script shows of the version of xSPDE that it was written for."""

from collections.abc import Iterator
from typing import NamedTuple

from pyxspde.matlab.bridge.callbacks import METHODS, PROJECTIONS
from pyxspde.matlab.bridge.lattice import HELPERS
from pyxspde.matlab.bridge.names import COMPUTED, CONSTRAINTS, PARAMETERS
from pyxspde.matlab.bridge.versions import OLD_ONLY
from pyxspde.matlab.reading import syntax as s
from pyxspde.matlab.translate.layout_evidence import brace_depths, layouts, returned_names
from pyxspde.matlab.translate.parameter_scan import Function, ParameterScan, body_of

OLDEST, NEWEST = 1.1, 4.21
_SPELLINGS = (*METHODS, *PROJECTIONS, *HELPERS, "xd")
_OLD_HANDLES = ("da", "step", "function")
_OLD_VALUES = ("dimension", "origin", "randoms", "errorchecks", "iterproj", "backfields")
_OLD_SWITCHES = ("print", "raw")
_NEW_NAMES = (
    *("deriv", "method", "dimensions", "origins", "inrandoms", "verbose", "binranges"),
    *("auxfields", "thresholdw", "project"),
)


class Evidence(NamedTuple):
    """The script is for a version from ``oldest`` to ``newest``, ``but`` for that one."""

    oldest: float
    newest: float
    reason: str
    but: float | None = None

    def allows(self, number: float) -> bool:
        return self.oldest <= number <= self.newest and number != self.but


def evidence(scan: ParameterScan) -> Iterator[Evidence]:
    """Yield the evidence, the surest first: a callback's signature outweighs a name."""
    yield from _signatures(scan)
    if any(scan.functions("da")):
        yield Evidence(OLDEST, 3.44, "it uses the old name da")
    yield from _cells(scan)
    yield from _counts(scan)
    yield from _reads(scan)
    yield from _returned_values(scan)
    yield from _names(scan)
    yield from _hints(scan)


def hints_of_version_2(scan: ParameterScan) -> Iterator[Evidence]:
    """Yield what tells the oldest versions apart, but would mean nothing in a newer script."""
    for name in sorted({"dV", "V"} & scan.read - scan.written):
        yield Evidence(OLDEST, 2.2, f"it reads {name} from the struct")
    if any(_is_braced_field(x, "x") for x in scan.nodes) and "x" not in scan.written:
        yield Evidence(OLDEST, 2.5, "it reads the coordinates as x{d}")
    for is_version_2, reason in layouts(scan):
        yield Evidence(OLDEST, 2.5, reason) if is_version_2 else Evidence(3.0, NEWEST, reason)


def takes_derivatives_first(scan: ParameterScan, linear: Function) -> bool:
    """Tell version 1's ``linear(D, r)`` from a ``linear(p, ~)`` with an argument to spare."""
    first = linear.parameters[:1]
    fields = {
        x.name
        for x in s.walk(*body_of(linear))
        if isinstance(x, s.Field) and [s.called_name(x.base)] == first
    }
    is_derivative = bool(fields) and fields <= {"x", "y", "z"}
    return len(linear.parameters) > 1 and (is_derivative or bool(scan.use_of(linear, 1)))


def _signatures(scan: ParameterScan) -> Iterator[Evidence]:
    use = scan.use_of
    if any(takes_derivatives_first(scan, f) for f in scan.functions("linear")):
        yield Evidence(OLDEST, 1.1, "linear takes two arguments")
    if 1 in scan.arities("nfilter") | scan.arities("rfilter"):
        yield Evidence(OLDEST, 3.0, "a filter takes one argument")
        if not scan.is_cell("boundaries"):
            yield Evidence(OLDEST, 2.5, "a filter takes one argument")
    if 2 in scan.arities("nfilter") | scan.arities("rfilter"):
        yield Evidence(3.2, NEWEST, "a filter takes two arguments")
    for f in scan.functions("compare"):
        if len(f.parameters) == 1 or use(f, 0) == "struct":
            yield Evidence(3.44, NEWEST, "compare takes the struct alone")
        elif use(f, 0) == "number" or use(f, 1):
            yield Evidence(OLDEST, 3.2, "compare takes the time and the struct")
    if any(s.called_name(x) == "xave" and len(s.arguments_of(x)) == 1 for x in scan.nodes):
        yield Evidence(OLDEST, 3.2, "xave is given one argument")
    # Version 4 gives transfer more than three arguments only with further cells.
    has_cells = scan.is_cell("fields") or scan.is_cell("noises") or scan.is_cell("inrandoms")
    has_cells |= not {"auxfields", "knoises", "krandoms", "urandoms"}.isdisjoint(scan.fields)
    for f in scan.functions("transfer"):
        count = len(f.parameters)
        if count == 3 or use(f, 2) == "struct":
            yield Evidence(4.0, NEWEST, "transfer takes the fields first")
        elif count > 3 and (use(f, 1) == "struct" or not has_cells):
            yield Evidence(OLDEST, 3.44, "transfer takes the randoms first and the fields third")
    for f in scan.functions("observe") if "auxfields" in scan.fields else ():
        if len(f.parameters) == 2:
            yield Evidence(3.44, 3.44, "observe takes two arguments although there are auxfields")
        elif use(f, 1) == "number" or use(f, 2):
            yield Evidence(4.0, NEWEST, "observe takes the auxiliary fields as an argument")
    for f in scan.functions("boundfun"):
        count = len(f.parameters)
        span = {2: (3.0, 3.0), 3: (3.2, 3.44)}.get(count, (4.0, NEWEST))
        if "varargin" not in f.parameters:
            yield Evidence(*span, f"boundfun takes {count} arguments")
    for count in scan.arities("project") & {4, 5}:
        span = (3.44, 3.44) if count == 4 else (4.0, NEWEST)
        yield Evidence(*span, f"project takes {count} arguments")
    for f in (*scan.functions("method"), *scan.functions("step")):
        calls = (x for x in s.walk(f) if isinstance(x, s.Index) and isinstance(x.base, s.Field))
        if any(x.base.name in ("da", "deriv") and not x.braces for x in calls):  # type: ignore[attr-defined]
            yield Evidence(OLDEST, 3.44, "its method works on arrays")
        elif len(getattr(f, "outputs", ())) > 3:
            yield Evidence(4.0, 4.0, "its method returns its orders and ipsteps")
        elif use(f, 0) == "cell":
            yield Evidence(4.0, NEWEST, "its method works on cells")


def _cells(scan: ParameterScan) -> Iterator[Evidence]:
    for name in ("knoises", "krandoms", "fieldsb"):
        if name in scan.fields:
            yield Evidence(NEWEST, NEWEST, f"it sets {name}")
    if "phase" in scan.fields and not {"modes", "sqz"}.isdisjoint(scan.fields):
        yield Evidence(4.0, NEWEST, "it uses the phase-space toolbox")
    if "DS" in scan.called:
        yield Evidence(NEWEST, NEWEST, "it uses DS")
    for name in ("unoises", "urandoms", "expect", "derivA", *["quantum"] * bool(scan.quantum)):
        if name in scan.fields:
            yield Evidence(4.0, NEWEST, f"it sets {name}")
    for name in ("fields", "noises", "points", *CONSTRAINTS):
        if scan.is_cell(name):
            yield Evidence(4.0, NEWEST, f"{name} is a cell")
    for x in scan.simulations:
        if len(s.arguments_of(x.value)) > 1 + (s.called_name(x.value) == "xcheck"):
            yield Evidence(4.0, NEWEST, "it passes several structs")
    if any(len(x.subscripts) > 1 for x in scan.fields.get("boundaries", ())):
        yield Evidence(4.0, NEWEST, "boundaries is given by cell and axis")
    if scan.is_cell("boundaries"):
        yield Evidence(3.0, NEWEST, "boundaries is a cell")
    elif any(isinstance(v, s.MatrixLiteral) and v.rows for v in scan.whole_values("boundaries")):
        yield Evidence(OLDEST, 2.5, "boundaries is a matrix")


def _counts(scan: ParameterScan) -> Iterator[Evidence]:
    """Read ``[m, n]`` in ``fields`` and ``noises``, which only version 4 takes for a matrix."""
    for entries in scan.entries("fields"):
        if len(entries) == 3 and ("define" in scan.fields or _is_zero(entries[1])):
            yield Evidence(3.44, 3.44, "fields counts forward, backward and auxiliary rows")
        elif _is_zero(entries[1]):
            yield Evidence(OLDEST, 3.44, "fields is [m, 0]")
        elif "define" in scan.fields and "auxfields" not in scan.fields:
            yield Evidence(OLDEST, 3.2, "fields counts the rows that define makes")
    is_weighted = not all(map(_is_zero, scan.whole_values("thresholdw")))
    if is_weighted and not scan.is_cell("fields") and "expect" not in scan.fields:
        yield Evidence(3.44, 3.44, "the weight is the last row of the one field")
    for name, role, place, shaper in (
        ("noises", "deriv", 1, "nfilter"),
        ("noises", "initial", 0, "rfilter"),
        ("inrandoms", "initial", 0, "rfilter"),
    ):
        for entries in scan.entries(name):
            by_row = any(_is_indexed_by_row(f, place) for f in scan.functions(role))
            if any(map(_is_zero, entries)) or shaper in scan.fields:
                yield Evidence(OLDEST, 4.0, f"{name} counts plain and filtered rows")
            elif by_row and not scan.entries("fields"):
                yield Evidence(OLDEST, 4.0, f"{name} has two entries, but is indexed by row")


def _reads(scan: ParameterScan) -> Iterator[Evidence]:
    if "xgraphicsfft" in scan.called:
        yield Evidence(OLDEST, 2.5, "it uses xgraphicsfft")
    if any(_is_braced_field(x, "dv") for x in scan.nodes):
        yield Evidence(4.0, 4.0, "it reads dv as a cell")
    for name in sorted(scan.read.intersection(CONSTRAINTS)):
        if any(_is_braced_field(x, name) for x in scan.nodes):
            yield Evidence(4.0, NEWEST, f"it reads {name} as a cell")
        elif any(scan.reads_in_callback(role, name) for role in ("deriv", "observe", "initial")):
            yield Evidence(OLDEST, 4.0, f"it reads {name} as it was given, not as a cell")
    for x in scan.nodes:
        if isinstance(x, s.Field) and isinstance(x.base, s.Field) and x.base.name == "d":
            if x.name in ("lattice", "space", "aplus") and "d" not in scan.written:
                yield Evidence(OLDEST, 3.44, f"it reads the sizes d.{x.name}")
            continue
        helper, given = s.called_name(x), s.arguments_of(x)
        if helper not in scan.called or len(given) < 4:
            continue
        number = abs(given[2].value) if isinstance(given[2], s.Number) else None
        if helper == "Int" and len(given) == 4 and number:
            yield Evidence(4.0, 4.0, "Int is given a cell in the place of the bounds")
        elif helper == "Int" and len(given) == 4:
            yield Evidence(OLDEST, NEWEST, "Int is given bounds", but=4.0)
        elif helper in ("D1", "D2"):
            is_list = isinstance(given[2], s.Range | s.MatrixLiteral)
            if is_list or (number or 0) > max(scan.cell_count("fields"), 1):
                yield Evidence(OLDEST, 4.0, f"{helper} is given components in the place of a cell")
    has_space = not {"dimension", "dimensions", "setboundcell"}.isdisjoint(scan.fields)
    for f in () if has_space else scan.functions("linear"):
        if any(isinstance(x, s.MatrixLiteral) and _is_square(x) for x in s.walk(f)):
            yield Evidence(3.44, 3.44, "linear is a matrix")


def _returned_values(scan: ParameterScan) -> Iterator[Evidence]:
    """Up to 3.2 a simulation returns the input second and the data third; later, the reverse."""
    known = (*PARAMETERS, *OLD_ONLY, *COMPUTED)
    plots = [s.arguments_of(x) for x in scan.nodes if s.called_name(x) == "xgraph"]
    for place, as_input, as_data in (
        (1, (OLDEST, 3.2), (3.44, NEWEST)),
        (2, (3.44, NEWEST), (OLDEST, 3.2)),
    ):
        names, word = returned_names(scan, place), ("second", "third")[place - 1]
        uses = [
            x for x in scan.nodes if isinstance(x, s.Field | s.Index) and s.root_name(x) in names
        ]
        is_input = any(isinstance(x, s.Field) and x.name in known for x in uses)
        is_input |= any(_name_of(given[1]) in names for given in plots if len(given) > 1)
        is_data = any(_is_cell_of_cells(scan, x, names) for x in scan.nodes)
        is_data |= any(_name_of(given[0]) in names for given in plots if len(given) > 1)
        if is_input != is_data:
            what = "the parameter struct" if is_input else "the data"
            span = as_input if is_input else as_data
            yield Evidence(*span, f"the {word} value that it gets back is {what}")
    errors, raw = returned_names(scan, 0), returned_names(scan, 3)
    for x in scan.nodes:
        if s.called_name(x) in errors and len(given := s.arguments_of(x)) == 1:
            if isinstance(given[0], s.Number) and given[0].value in (3, 4, 5, 6):
                yield Evidence(3.44, NEWEST, "it reads more than two errors")
        elif _is_cell_of_cells(scan, x, raw):
            yield Evidence(4.0, NEWEST, "the raw paths are a cell")


def _names(scan: ParameterScan) -> Iterator[Evidence]:
    """An old name that the script reads back may be its own constant, unless it is a handle."""
    if "probability" in scan.fields and "probability" not in scan.read:
        yield Evidence(3.0, 3.2, "it sets probability")
    for name in _OLD_HANDLES if "deriv" in scan.fields else ():
        if any(isinstance(x, s.Number) for x in scan.whole_values(name)):
            yield Evidence(4.0, NEWEST, f"{name} is a constant of its own")
    new = [name for name in _NEW_NAMES if name in scan.fields]
    old = [name for name in _OLD_HANDLES if _holds_function(scan, name)]
    old += [name for name in _SPELLINGS if name[0] == "x" and name in scan.called]
    for name in (*_OLD_VALUES, "initialfb"):
        is_set = name in scan.fields
        if (is_set and (name not in scan.read or not new)) or (name in scan.read - scan.written):
            old += [name] * (is_set or name in ("dimension", "origin"))
    if "output" in scan.fields and not old:
        yield Evidence(4.0, NEWEST, "it sets output")
    old += [name for name in _OLD_SWITCHES if name in scan.fields and name not in scan.read]
    new += [name for name in _SPELLINGS if name[0] != "x" and name in scan.called]
    new += [name for name in ("iterproj", "backfields", "initialfb") if name in old]
    if old:
        beside = f" beside {new[0]}" if new and new[0] != old[0] else ""
        yield Evidence(OLDEST, 3.44, f"it uses the old name {old[0]}{beside}")
    if new:
        yield Evidence(3.44, NEWEST, f"it uses {new[0]}")


def _hints(scan: ParameterScan) -> Iterator[Evidence]:
    if any(count > 1 for count in scan.arities("compare")):
        yield Evidence(OLDEST, 3.2, "compare takes two arguments")
    for x in scan.simulations:
        second = [_name_of(target) for target in getattr(x, "targets", ())[1:2]]
        if {*second} & {"in", "input", *s.free_names(x.value)}:
            yield Evidence(OLDEST, 3.2, f"the second value that it gets back is named {second[0]}")


def _is_cell_of_cells(scan: ParameterScan, node: s.SyntaxNode, names: set[str]) -> bool:
    """Tell whether a node takes a second pair of braces from one of these variables."""
    is_braced = isinstance(node, s.Index) and node.braces
    return is_braced and brace_depths(scan, node, names) == {2}


def _name_of(node: s.SyntaxNode | None) -> str | None:
    return node.name if isinstance(node, s.Name) else None


def _is_zero(node: s.SyntaxNode) -> bool:
    return isinstance(node, s.Number) and node.value == 0


def _is_square(matrix: s.MatrixLiteral) -> bool:
    return not matrix.braces and 1 < len(matrix.rows) == len(matrix.rows[0])


def _is_braced_field(node: s.SyntaxNode, name: str) -> bool:
    is_braced = isinstance(node, s.Index) and node.braces and isinstance(node.base, s.Field)
    return is_braced and node.base.name == name  # type: ignore[attr-defined]


def _holds_function(scan: ParameterScan, name: str) -> bool:
    values = (setting.value for setting in scan.fields.get(name, ()))
    return any(isinstance(x, s.Handle) for x in values) or any(scan.functions(name))


def _is_indexed_by_row(function: Function, place: int) -> bool:
    return len(function.parameters) == place + 2 and any(
        isinstance(x, s.Index)
        and s.called_name(x) == function.parameters[place]
        and all(isinstance(a, s.Colon) for a in x.arguments[1:])
        for x in s.walk(function)
    )
