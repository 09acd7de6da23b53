"""The nodes of a graph, and the kinds of their operations. ``graph`` says what each means."""

from collections.abc import Iterable
from typing import Any

import numpy as np

UNARY = frozenset(
    {"negative", "absolute", "sqrt", "cbrt", "floor", "ceil", "rint", "trunc"}
    | {"exp", "exp2", "expm1", "log", "log2", "log10", "log1p", "erf", "erfc"}
    | {"sin", "cos", "tan", "arcsin", "arccos", "arctan"}
    | {"sinh", "cosh", "tanh", "arcsinh", "arccosh", "arctanh"}
)
# minimum and maximum give NaN if either argument is NaN.
BINARY = frozenset(
    {"add", "subtract", "multiply", "divide", "minimum", "maximum", "copysign"}
    | {"power", "arctan2", "hypot", "fmod", "keyed_uniform"}
)
COMPARISONS = frozenset({"less", "less_equal", "equal", "not_equal"})
LOGICAL = frozenset({"logical_and", "logical_or", "logical_xor", "logical_not"})
POINTWISE = UNARY | BINARY | COMPARISONS | LOGICAL | {"select"}
# Pointwise too, but with the slot of a table.
IN_TABLE = frozenset({"lookup", "search"})
LEAVES = frozenset({"input", "const", "scalar", "table"})
# Leaves whose values are known before the run.
FIXED = LEAVES - {"input"}
TRANSFORMS = frozenset({"fourier", "mode_filter"})
NON_LOCAL = TRANSFORMS | {"take", "gather", "product", "reduce"}
ACROSS_PATHS = frozenset({"over_paths", "call_out"})

BOOLEAN = COMPARISONS | LOGICAL

Sites = tuple[int, ...]


class Node:
    """One operation. Equal nodes are the same object, and ``id`` exceeds that of each argument."""

    __slots__ = ("args", "attr", "id", "is_bool", "op", "per_path", "sites")

    def __init__(
        self, id: int, op: str, args: tuple["Node", ...], attr: Any, sites: Sites, per_path: bool
    ) -> None:
        self.id = id
        self.op = op
        self.args = args
        self.attr = attr
        self.sites = sites
        self.per_path = per_path
        self.is_bool = op in BOOLEAN or (op == "const" and isinstance(attr, bool))

    def __repr__(self) -> str:
        operands = [f"%{arg.id}" for arg in self.args]
        if self.attr is not None:
            operands.append(f"{self.attr!r:.40}")
        return f"%{self.id} = {self.op}({', '.join(operands)})"


def live_nodes(values: Iterable[Node]) -> list[Node]:
    """Return the nodes that ``values`` need, each after its arguments."""
    found = set(values)
    pending = list(found)
    while pending:
        for arg in pending.pop().args:
            if arg not in found:
                found.add(arg)
                pending.append(arg)
    return sorted(found, key=lambda node: node.id)


def without_constant_axes(values: np.ndarray) -> np.ndarray:
    """Return a view that has length 1 along each axis where nothing changes."""
    for axis, length in enumerate(values.shape):
        if length > 1:
            before = (slice(None),) * axis
            first, second = values[(*before, slice(0, 1))], values[(*before, slice(1, 2))]
            if values.strides[axis] == 0 or ((first == second).all() and (values == first).all()):
                values = first
    return values
