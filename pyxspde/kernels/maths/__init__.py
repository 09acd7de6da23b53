"""Every pointwise operation of a graph as vector code, to a few ulp and with NumPy's limits.

A lane's result depends neither on the other lanes nor on how many there are.
"""

import functools
import operator
from collections.abc import Callable

from pyxspde.kernels.ir import Value, mangled
from pyxspde.kernels.maths import exponentials, hashing, libm, logarithms, trigonometry

Operation = Callable[..., Value]


def _intrinsic(name: str) -> Operation:
    return lambda *values: values[0].function.intrinsic(name, *values)


def _extreme(beats: Operation) -> Operation:
    def choose(x: Value, y: Value) -> Value:
        f = x.function
        return f.select(f.compare("uno", x, x), x, f.select(beats(x, y), x, y))

    return choose


_INSTRUCTIONS: dict[str, Operation] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
    "absolute": operator.abs,
    "minimum": _extreme(operator.lt),
    "maximum": _extreme(operator.gt),
    "less": operator.lt,
    "less_equal": operator.le,
    "equal": lambda x, y: x.function.compare("==", x, y),
    "not_equal": lambda x, y: x.function.compare("!=", x, y),
    "logical_and": operator.and_,
    "logical_or": operator.or_,
    "logical_xor": operator.xor,
    "logical_not": operator.invert,
    "select": lambda condition, x, y: condition.function.select(condition, x, y),
    **{name: _intrinsic(name) for name in ("sqrt", "floor", "ceil", "rint", "trunc", "copysign")},
}

_FUNCTIONS: dict[str, Operation] = {
    "exp": exponentials.exp,
    "exp2": exponentials.exp2,
    "expm1": exponentials.expm1,
    "sinh": exponentials.sinh,
    "cosh": exponentials.cosh,
    "tanh": exponentials.tanh,
    "log": logarithms.log,
    "log2": logarithms.log2,
    "log10": logarithms.log10,
    "log1p": logarithms.log1p,
    "power": logarithms.power,
    "cbrt": logarithms.cbrt,
    "arcsinh": logarithms.arcsinh,
    "arccosh": logarithms.arccosh,
    "arctanh": logarithms.arctanh,
    "sin": trigonometry.sin,
    "cos": trigonometry.cos,
    "lone_sin": trigonometry.lone_sin,
    "lone_cos": trigonometry.lone_cos,
    "tan": trigonometry.tan,
    "arcsin": trigonometry.arcsin,
    "arccos": trigonometry.arccos,
    "arctan": trigonometry.arctan,
    "arctan2": trigonometry.arctan2,
    "hypot": trigonometry.hypot,
    "keyed_uniform": hashing.in_code,
    **{name: functools.partial(libm.each_lane, name) for name in ("erf", "erfc", "fmod")},
}

# The operations that take tens of instructions each.
LONG_OPERATIONS = frozenset(_FUNCTIONS)


def apply(op: str, *values: Value, inline: bool = True) -> Value:
    """Emit the operation that NumPy calls ``op``. Scalars are spread over the others' lanes.

    This may begin new blocks. Without ``inline``, a long operation is a call to its one copy in
    the module, which gives the same bits and compiles much faster when there are many.
    """
    f = values[0].function
    lanes = max(value.lanes for value in values)
    values = tuple(f.splat(value, lanes) for value in values)
    if op in _INSTRUCTIONS:
        return _INSTRUCTIONS[op](*values)
    if inline:
        return _FUNCTIONS[op](*values)
    kind = values[0].type
    name = f"maths.{op}.{mangled(kind)}"
    if name not in f.module.functions:
        shared = f.module.function(name, [kind] * len(values), kind, internal=True)
        shared.finish(_FUNCTIONS[op](*shared.arguments))
    return f.call(kind, name, *values)
