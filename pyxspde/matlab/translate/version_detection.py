"""Choosing the version of xSPDE to read a script as, and saying what hangs on the choice."""

from collections.abc import Iterable

from pyxspde.matlab.bridge.versions import Version
from pyxspde.matlab.reading import syntax as s
from pyxspde.matlab.translate.layout_evidence import returned_names
from pyxspde.matlab.translate.parameter_scan import ParameterScan
from pyxspde.matlab.translate.version_evidence import Evidence, evidence, hints_of_version_2

_VERSIONS = (1.1, 2.2, 2.5, 3.0, 3.2, 3.44, 4.0, 4.21)
# The others were short-lived, so they are taken only on evidence and never offered.
_OFFERED = (4.21, 4.0, 3.44, 3.2, 2.5, 2.2)


def guess_version(scan: ParameterScan) -> tuple[Version, str, str]:
    """Return the likeliest version, the evidence for it, and what others would do differently."""
    possible, reasons = _narrowed(_VERSIONS, evidence(scan))
    if max(possible) < 4:
        possible, further = _narrowed(possible, hints_of_version_2(scan))
        reasons = further | reasons if max(possible) > 3 else reasons | further
    chosen = max(possible)
    reason = reasons.get("newest") or reasons.get("oldest") or "nothing in it is from an older one"
    if chosen == 3.44 and 3.2 in possible:
        # 3.44 takes the old names too, but its users wrote the new ones.
        chosen, reason = 3.2, f"{reason} and no newer one"
    return Version(chosen), reason, _alternatives(scan, chosen, possible)


def _narrowed(
    versions: Iterable[float], found: Iterable[Evidence]
) -> tuple[list[float], dict[str, str]]:
    """Return the versions that fit, and what set their ends. Weaker evidence gives way."""
    possible, reasons = list(versions), {}
    for item in found:
        left = list(filter(item.allows, possible)) or possible
        if left[-1] != possible[-1]:
            reasons["newest"] = item.reason
        if left[0] != possible[0]:
            reasons["oldest"] = item.reason
        possible = left
    return possible, reasons


def _alternatives(scan: ParameterScan, chosen: float, possible: list[float]) -> str:
    ours = _behaviour(scan, Version(chosen))
    by_difference: dict[str, float] = {}
    for number in (n for n in _OFFERED if n in possible):
        theirs = _behaviour(scan, Version(number))
        differences = [text for topic, text in theirs.items() if text != ours[topic]]
        by_difference.setdefault(" and ".join(differences), number)
    return " ".join(
        f"It also fits {number}, which would {text} (--xspde-version {number})."
        for text, number in by_difference.items()
        if text
    )


def _behaviour(scan: ParameterScan, version: Version) -> dict[str, str]:
    """Return what a version does, on each point where this script leaves the choice to it."""
    number, fields, points = version.number, scan.fields.keys(), {}

    def is_set_to(name: str, value: int) -> bool:
        values = scan.whole_values(name)
        return bool(values) and all(_literal(x) == value for x in values)

    if "ensembles" in fields and fields.isdisjoint({"method", "step"}):
        points["method"] = f"step with {'RK4' if version.is_flat else 'MP'}"
    is_checked = not (is_set_to("checks", 0) or is_set_to("errorchecks", 1))
    if is_checked and ("order" not in fields or is_set_to("order", -1)):
        extrapolates = number == 4.0 if "order" in fields else number <= 2.2 or number == 3.44
        points["order"] = "extrapolate in the time step" if extrapolates else "not extrapolate"
    if _has_sequence(scan):
        start = "at t = 0" if version.is_flat else "where the last one ended"
        points["clock"] = f"start a stage {start}"
    pairs = [
        entries for name in ("noises", "randoms", "inrandoms") for entries in scan.entries(name)
    ]
    if any(_literal(entries[1]) != 0 for entries in pairs):
        kind = (
            "copy filtered noise from the plain noise"
            if version.copies_noise
            else (
                "take [m, n] noises as a matrix"
                if version.has_noise_cells
                else "draw m plain and n filtered noises"
            )
        )
        points["noise"] = kind
    if scan.entries("fields") and not version.has_old_names:
        points["fields"] = "take [m, n] fields as a matrix"
    elif scan.entries("fields"):
        is_plain = all(_literal(entries[1]) == 0 for entries in scan.entries("fields"))
        second = "auxiliary" if version.is_flat or is_plain else "backward"
        points["fields"] = f"take the second entry of fields as {second} rows"
    if "reshape" in scan.called and not fields.isdisjoint({"dimension", "dimensions"}):
        order = "paths before space" if version.paths_first else "space before paths"
        points["layout"] = f"lay arrays out with {order}"
    if any(len(getattr(x, "targets", ())) > 1 for x in scan.simulations):
        data = "third, with the kind of value second" if version.paths_first else "third"
        points["returns"] = f"return the data {data if version.is_flat else 'second'}"
    if returned_names(scan, 3):
        first = "coarse" if version.has_old_names else "fine"
        paths = "second" if version.paths_first else "last"
        points["raw"] = f"return raw with the {first} run first and the paths {paths}"
    if any(s.called_name(x) in ("D1", "D2") and len(s.arguments_of(x)) > 3 for x in scan.nodes):
        third = "a cell" if version.has_noise_cells else "components"
        points["derivative"] = f"take the third argument of D1 or D2 as {third}"
    if "averages" in fields:
        points["averages"] = f"{'obey' if version.has_noise_cells else 'ignore'} averages"
    return points


def _literal(node: s.SyntaxNode) -> object:
    if isinstance(node, s.Unary) and node.operator == "-" and isinstance(node.operand, s.Number):
        return -node.operand.value
    return node.value if isinstance(node, s.Number) else None


def _has_sequence(scan: ParameterScan) -> bool:
    given = [x for simulation in scan.simulations for x in s.arguments_of(simulation.value)]
    names = {x.name for x in given if isinstance(x, s.Name)}
    given += [value for name in names for value in scan.values_of(name)]
    return any(isinstance(x, s.MatrixLiteral) and len([*s.children(x)]) > 1 for x in given) or any(
        isinstance(x, s.Index) and x.braces and s.called_name(x.base) in names for x in scan.nodes
    )
