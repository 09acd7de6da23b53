"""A Problem's callbacks in a port: each as it is, or in the adapter that it alone needs."""

import re
from collections.abc import Collection, Mapping
from typing import Any

from pyxspde.matlab.bridge.plain import Unevaluated
from pyxspde.matlab.bridge.versions import Version
from pyxspde.matlab.reading import syntax as s
from pyxspde.matlab.runtime.values import Cell
from pyxspde.matlab.translate import code as c
from pyxspde.matlab.translate import types as t
from pyxspde.matlab.translate.numpy_forms import ELEMENTWISE
from pyxspde.matlab.translate.plain_structs import (
    Fields,
    NotPlainError,
    expression_of,
)
from pyxspde.matlab.translate.scope import FunctionScope, ScriptFunction

_SENSITIVE_HELPERS = rf"\bml\.(?!({'|'.join(sorted(ELEMENTWISE))}|power|angle)\()"
_AT_CENTRE = """def at_centre(compare):
    # This version of xSPDE compares at the centre of the box. Elsewhere, NaN is not compared.
    def masked(p):
        value = compare(p)
        for x in p.r[1:]:
            value = np.where(x == x.flat[x.size // 2], value, np.nan)
        return value

    return masked"""


class SpecFunction(Unevaluated):
    """Source text for a function, and its type."""

    type: t.Type = t.UNKNOWN


class MethodName(Unevaluated):
    """Source text for the name of a built-in method."""


def _needs_adapter(
    role: str, callees: Collection[ScriptFunction], fields: Mapping[str, Any], version: Version
) -> bool:
    """Tell whether an older version calls a function with other arguments than a Problem does."""
    if version.has_noise_cells:
        return False
    # These helpers need to be told the version, or the lattice.
    if any(re.search(_SENSITIVE_HELPERS, f.reachable_text()) for f in callees):
        return True
    filtered = "knoises" if role in ("deriv", "define") else "krandoms"
    is_joined = role in ("deriv", "define", "initial", "transfer") and filtered in fields
    if is_joined or not version.has_old_names:
        return is_joined
    counts = {len(f.parameters) for f in callees}
    if role in ("linear", "compare", "nfilter", "rfilter"):
        return counts != {1 + role.endswith("filter")}
    has_auxiliary = "auxfields" in fields and (role == "observe" or version.is_flat)
    is_weighted = isinstance(fields.get("fields"), Cell)
    return role == "transfer" or (role != "output" and (is_weighted or has_auxiliary))


def callback_text(
    scope: FunctionScope, fields: Mapping[str, Any], role: str, function: Any, place: int
) -> Any:
    if hasattr(function, "projection_name"):
        return Unevaluated(f"xs.{function.projection_name}", 0)
    if isinstance(function, MethodName):
        return function
    if not isinstance(function, SpecFunction) or not isinstance(function.type, t.HandleType):
        raise NotPlainError
    callees, version = function.type.functions, scope.program.version
    is_typed = callees and all(f.wanted and not f.has_escaped for f in callees)
    is_never_called = (
        callees
        and role in ("initial", "transfer")
        and not any(f.wanted or f.is_called for f in callees)
    )
    is_fit = is_typed and all(f.fits for f in callees)
    if is_never_called or (is_fit and not _needs_adapter(role, callees, fields, version)):
        return _centred(function, callees, scope)
    for callee in callees if version.has_old_names else ():
        callee.is_adapted = True
    is_by_number = role in ("observe", "expect", "output", "compare") and not (
        role == "compare" and version.has_old_names
    )
    options = [str(place)] * (place > 0 and not is_by_number)
    options += [f"version={c.quoted(str(version))}"] * (not version.has_noise_cells)
    text = c.call("ml.callback", c.quoted(role), function.text, *options)
    return _centred(Unevaluated(text, function.line), callees, scope)


class _CentreLambda(s.Lambda):
    """A comparison that holds at the centre of the box only."""


def _centred(
    function: Unevaluated, callees: Collection[ScriptFunction], scope: FunctionScope
) -> Any:
    if not any(isinstance(f.node, _CentreLambda) for f in callees):
        return function
    scope.program.definitions["at_centre"] = _AT_CENTRE
    return Unevaluated(c.call("at_centre", function.text), function.line)


def compared_axes(fields: Fields) -> tuple[list[str], bool] | None:
    """Return each output's first axis, "t" or "w", and whether any has more, if both are plain."""
    nodes = {name: expression_of(field) for name, field in fields.items()}
    dimensions = nodes.get("dimensions", nodes.get("dimension", s.Number(1)))
    has_box = getattr(dimensions, "value", 0) != 1 or "probability" in nodes
    if "xfunctions" in nodes or {"r", "w"} & nodes.keys():  # Constants would hide p.r and p.w.
        return None
    flags = _items(nodes["transforms"]) if "transforms" in nodes else []
    flags = [
        next(s.children(x), s.Number(0)) if isinstance(x, s.MatrixLiteral) else x for x in flags
    ]
    numbers = [x.value for x in flags if isinstance(x, s.Number)]
    return (["w" if n else "t" for n in numbers], has_box) if len(numbers) == len(flags) else None


def _items(node: s.SyntaxNode) -> list[s.SyntaxNode]:
    return list(s.children(node)) if isinstance(node, s.MatrixLiteral) and node.braces else [node]


def new_compare(node: s.SyntaxNode, axes: list[str], has_box: bool) -> s.SyntaxNode:
    """Turn each ``@(t, in)`` of xSPDE 3.2 into ``@(p)``."""

    def converted(place: int, old: s.SyntaxNode) -> s.SyntaxNode:
        if not isinstance(old, s.Lambda) or len(old.parameters) < 2:
            return old
        time, struct, *spare = old.parameters
        used = s.free_names(old.body)
        is_nested = any(isinstance(x, s.Lambda) for x in s.walk(old.body))
        has_rows = isinstance(old.body, s.MatrixLiteral) and len(old.body.rows) > 1
        if is_nested or (has_rows and has_box) or used & {*spare} or "p" in used - {time, struct}:
            return old
        axis = s.Field(s.Name("p"), axes[place] if place < len(axes) else "t", line=old.line)
        new = {struct: s.Name("p", line=old.line), time: axis}
        body = s.rewrite(old.body, lambda x: new.get(x.name) if isinstance(x, s.Name) else None)
        return (_CentreLambda if has_box else s.Lambda)(["p"], body, line=old.line)

    items = [converted(place, item) for place, item in enumerate(_items(node))]
    return s.MatrixLiteral([items], braces=True, line=node.line)
