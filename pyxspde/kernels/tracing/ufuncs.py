"""Applies a ufunc to tracers, with NumPy's broadcasting and promotion."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from pyxspde.kernels.arrays import Untraceable
from pyxspde.kernels.graph import LOGICAL, Graph
from pyxspde.kernels.tracing.complex_formulas import COMPLEX, Complex
from pyxspde.kernels.tracing.formulas import BOOLEAN, INTEGER, REAL, Real
from pyxspde.kernels.tracing.known import concrete
from pyxspde.kernels.tracing.operands import common_layout, conform, dtype_of, operand, supported
from pyxspde.kernels.tracing.special import SPECIAL, special_function
from pyxspde.kernels.tracing.timetable import function_of_time
from pyxspde.kernels.tracing.tracer import Tracer, implements

_FORMULAS = {"b": BOOLEAN, "i": INTEGER, "f": REAL, "c": COMPLEX}
_JUMPING = {"less", "less_equal", "greater", "greater_equal", "sign", "signbit", "copysign"}
_JUMPING |= {"heaviside", "floor", "ceil", "rint", "trunc", "floor_divide", "remainder", "fmod"}


@functools.cache
def loop_for(ufunc: np.ufunc, dtypes: tuple[Any, ...]) -> tuple[Callable[..., Any], Any, Any]:
    """Return the formula for some operands, the dtype it takes and the dtype it gives."""
    name = ufunc.__name__
    # Another library's ufunc may have the name of one of NumPy's and another meaning.
    if name not in REAL.keys() | BOOLEAN.keys() or not _is_standard(ufunc):
        raise Untraceable(f"{name} cannot be traced")
    if name in LOGICAL:
        return BOOLEAN[name], np.dtype(bool), np.dtype(bool)
    taken, *_, given = map(supported, ufunc.resolve_dtypes((*dtypes, None)))
    if name not in _FORMULAS[taken.kind]:
        raise Untraceable(f"{name} cannot be traced for {taken} values")
    return _FORMULAS[taken.kind][name], taken, given


def _is_standard(ufunc: np.ufunc) -> bool:
    if ufunc is vars(np).get(ufunc.__name__):
        return True
    import scipy.special

    return ufunc is getattr(scipy.special, ufunc.__name__, None)


def _promotes_as(value: Any) -> Any:
    kind = type(concrete(value))
    return kind if kind in (int, float, complex) else dtype_of(value)


def elements(graph: Graph, parts: list[np.ndarray]) -> list[Any]:
    """Return the nodes of an array, in C order, as the operands of formulas."""
    reals = [[Real(graph, node) for node in part.flat] for part in parts]
    return reals[0] if len(reals) == 1 else list(map(Complex, *reals))


def stored(results: list[Any], shape: tuple[int, ...], dtype: np.dtype) -> list[np.ndarray]:
    """Undo ``elements``."""
    parts = [[z.re for z in results], [z.im for z in results]] if dtype.kind == "c" else [results]
    return [np.array([x.node for x in part], object).reshape(shape) for part in parts]


@implements(np.ufunc)
def apply_ufunc(ufunc: np.ufunc, *inputs: Any) -> Tracer:
    values = [operand(value) for value in inputs]
    if ufunc.__name__ in SPECIAL and _is_standard(ufunc):
        table = function_of_time(ufunc, concrete(values))
        return special_function(ufunc.__name__, *values) if table is None else table
    formula, taken, given = loop_for(ufunc, tuple(map(_promotes_as, values)))
    trace, shape, layout = common_layout(values)
    operands = [conform(trace, value, shape, layout, taken) for value in values]
    results = list(map(formula, *(elements(trace.graph, parts) for parts in operands)))
    parts = stored(results, operands[0][0].shape, given)
    if ufunc.__name__ in _JUMPING:
        trace.jumps.update(parts[0].flat)
    return Tracer(trace, parts, layout, given)


@implements("ufunc.outer")
def _outer(ufunc: np.ufunc, x: Any, y: Any) -> Tracer:
    x, y = operand(x), operand(y)
    return ufunc(np.reshape(x, np.shape(x) + (1,) * np.ndim(y)), y)
