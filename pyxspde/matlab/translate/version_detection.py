"""Detects which version of xSPDE a script was written for."""

from collections.abc import Iterator

from pyxspde.matlab.bridge.callbacks import METHODS, PROJECTIONS
from pyxspde.matlab.bridge.lattice import HELPERS
from pyxspde.matlab.bridge.versions import LATEST, OLD_ONLY, RENAMED, Version
from pyxspde.matlab.reading import syntax as s
from pyxspde.matlab.translate.parameter_scan import ParameterScan

_SPELLINGS = (*METHODS, *PROJECTIONS, *HELPERS, "xd")
# These old names are also natural names for a constant, or only affect graphics.
_WEAK = {"lines", "saveeps", "step"}


def guess_version(scan: ParameterScan) -> tuple[Version, str]:
    """Return the newest version that fits, and the evidence for it."""
    number, reason = next(_evidence(scan), (LATEST.number, "nothing in it is from an older one"))
    return Version(number), reason


def _evidence(scan: ParameterScan) -> Iterator[tuple[float, str]]:
    fields, arity = scan.fields, scan.arities
    old = [n for n in fields if n in OLD_ONLY - _WEAK and (n == "da" or n not in scan.read)]
    old += ["step"] * bool(arity("step"))
    old += [name for name in _SPELLINGS if name[0] == "x" and name in scan.called]
    old += [
        name
        for name in ("dimension", "origin")
        if name in scan.read and name not in old and (old or name not in fields)
    ]
    modern = next(_signs_of_4(scan), None)
    is_old = "da" in fields or (old and not modern)

    if 2 in arity("linear"):
        yield 1.1, "linear takes two arguments"
    if names := [name for name in ("dV", "V") if name in scan.read - scan.written and is_old]:
        yield 2.2, f"it reads {names[0]} from the struct"
    if (
        any(
            isinstance(v, s.MatrixLiteral) and not v.braces for v in scan.whole_values("boundaries")
        )
        and not modern
    ):
        yield 2.5, "boundaries is a matrix"
    if 1 in arity("nfilter") | arity("rfilter"):
        yield 2.5, "a filter takes one argument"
    if is_old and scan.indexes_kind_second():
        yield 2.5, "it indexes data with the kind of value second"
    if "probability" in old:
        yield 3.2, "it sets probability"
    if 2 in arity("compare") and not modern:
        yield 3.2, "compare takes two arguments"
    if any(s.called_name(x) == "xave" and len(s.arguments_of(x)) == 1 for x in scan.nodes):
        yield 3.2, "xave is given one argument"
    if not modern and scan.takes_input_second():
        yield 3.2, "the second value that it gets back is the parameter struct"
    if 4 in arity("transfer") and not modern:
        yield 3.44, "transfer takes four arguments"
    if "auxfields" in fields and 2 in arity("observe") and not modern:
        yield 3.44, "observe takes two arguments although there are auxfields"
    if is_old:
        mixed = [RENAMED[n] for n in RENAMED if RENAMED[n] in fields and n not in _WEAK]
        also = f" beside {mixed[0]}" if mixed else ", as versions 2 to 3.44 do"
        yield 3.44, f"it uses the old name {old[0]}{also}"
    if scan.has_two_noise_counts() and not {"knoises", "krandoms", "fieldsb"} & fields.keys():
        yield 4.0, "noises has two entries, but the noise is one array indexed by row"
    if modern:
        yield LATEST.number, modern


def _signs_of_4(scan: ParameterScan) -> Iterator[str]:
    for name in ("knoises", "krandoms", "unoises", "fieldsb", "expect", "derivA"):
        if name in scan.fields:
            yield f"it sets {name}"
    for name in _SPELLINGS:
        if name[0] != "x" and name in scan.called:
            yield f"it uses {name}"
    if any(isinstance(v, s.MatrixLiteral) and v.braces for v in scan.whole_values("fields")):
        yield "fields is a cell"
    if 3 in scan.arities("transfer"):
        yield "transfer takes three arguments"
    if any(
        len(s.arguments_of(x.value)) > 1 + (s.called_name(x.value) == "xcheck")
        for x in scan.simulations
    ):
        yield "it passes several structs"
    if "auxfields" in scan.fields and 3 in scan.arities("observe"):
        yield "observe takes the auxiliary fields as an argument"
