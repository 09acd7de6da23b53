"""NumPy's pointwise functions that are not ufuncs."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from pyxspde.kernels.arrays import Untraceable
from pyxspde.kernels.tracing.lookups import in_double_precision, interpolated
from pyxspde.kernels.tracing.operands import (
    choose,
    common_layout,
    conform,
    dtype_of,
    operand,
    result_dtype,
    supported,
)
from pyxspde.kernels.tracing.special import special_function
from pyxspde.kernels.tracing.thread_state import require_run
from pyxspde.kernels.tracing.tracer import HANDLERS, Tracer, implements, map_nodes
from pyxspde.kernels.tracing.varying_tables import interpolated_at

# Testing each interval of a table is the quicker way for a few. It serves for more where a look-up
# cannot, as in a graph that is to be differentiated.
_QUICKEST_TESTED, _MOST_TESTED = 6, 64


@implements(np.where)
def _where(condition: Any, x: Any = None, y: Any = None) -> Any:
    if x is None or y is None:
        raise Untraceable("np.where can be traced only with three arguments")
    condition, x, y = operand(condition), operand(x), operand(y)
    dtype = supported(result_dtype(x, y))
    trace, shape, layout = common_layout([condition, x, y])
    mask = conform(trace, condition, shape, layout, bool)[0]
    pairs = zip(*(conform(trace, value, shape, layout, dtype) for value in (x, y)), strict=True)
    pick = functools.partial(choose, trace.graph)
    return Tracer(trace, [map_nodes(pick, mask, *pair) for pair in pairs], layout, dtype)


@implements(np.select)
def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = np.where(condition, choice, default)
    return default


@implements(np.piecewise)
def _piecewise(x: Any, condlist: Any, funclist: Any, *args: Any, **options: Any) -> Any:
    """Apply every piece to all of x, which is the same for pointwise ones. Later pieces prevail."""
    require_run("np.piecewise")
    conditions = condlist if isinstance(condlist, list | tuple) else [condlist]
    if len(funclist) - len(conditions) not in (0, 1) or any(
        np.shape(c) != x.shape for c in conditions
    ):
        raise Untraceable("np.piecewise needs a list of conditions of the shape of x")
    pieces = [f(x, *args, **options) if callable(f) else f for f in funclist]
    default = pieces.pop() if len(pieces) > len(conditions) else np.zeros_like(x)
    return _select(conditions[::-1], pieces[::-1], default).astype(x.dtype)


@implements(np.copyto)
def _copyto(dst: Any, src: Any, casting: Any = "same_kind", where: Any = True) -> None:
    src = operand(src)
    if not isinstance(dst, Tracer):
        raise Untraceable("a field was copied to a plain array; start from np.zeros_like(a)")
    if not np.can_cast(dtype_of(src), dst.dtype, casting):
        raise TypeError(
            f"Cannot cast from {dtype_of(src)!r} to {dst.dtype!r} with casting rule {casting!r}"
        )
    dst[...] = src if where is True else _where(where, src, dst)


@implements(np.clip)
def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    result = operand(a)
    for limit, bound in (
        (np.maximum, a_min),
        (np.maximum, min),
        (np.minimum, a_max),
        (np.minimum, max),
    ):
        result = result if bound is None else limit(result, bound)
    return result.copy()


@implements(np.angle)
def _angle(z: Any, deg: bool = False) -> Any:
    angle = np.arctan2(z.imag, z.real)
    return np.rad2deg(angle) if deg else angle


@implements(np.sinc)
def _sinc(x: Any) -> Any:
    return _where(x == 0, 1.0, np.sin(np.pi * x) / (np.pi * x))


@implements(np.round, np.around)
def _round(a: Any, decimals: int = 0) -> Any:
    if a.dtype.kind in "bi" and decimals >= 0:
        return a.copy()
    scale = 10.0 ** abs(decimals)
    rounded = np.rint(a * scale) / scale if decimals >= 0 else np.rint(a / scale) * scale
    return rounded.astype(a.dtype)


@implements(np.nan_to_num)
def _nan_to_num(x: Any, *, nan: float = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    result, largest = x.copy(), np.finfo(float).max
    for part in {"f": [result], "c": [result.real, result.imag]}.get(x.dtype.kind, []):
        part[...] = _select(
            [np.isnan(part), part == np.inf, part == -np.inf],
            [nan, largest if posinf is None else posinf, -largest if neginf is None else neginf],
            part,
        )
    return result


@implements(np.isclose)
def _isclose(a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8) -> Any:
    a, b = operand(a), operand(b)
    return ((abs(a - b) <= atol + rtol * abs(b)) & np.isfinite(b)) | (a == b)


@implements(np.polyval)
def _polyval(p: Any, x: Any) -> Any:
    x = operand(x)
    return functools.reduce(lambda total, c: total * x + c, p, np.zeros_like(x))


@implements(np.interp)
def _interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    """Interpolate in a short table by testing each interval in turn, and else by look-ups."""
    if isinstance(fp, Tracer) and period is None:
        return interpolated_at(x, xp, fp, left, right)
    if isinstance(xp, Tracer) or isinstance(fp, Tracer):
        raise Untraceable("np.interp can be traced only for fixed points")
    if len(xp) > _MOST_TESTED or period is not None:
        return interpolated(x, xp, fp, left, right, period)
    if len(xp) > _QUICKEST_TESTED and isinstance(x, Tracer):
        with contextlib.suppress(Untraceable):
            return interpolated(x, xp, fp, left, right, period)
    xp, fp = in_double_precision(xp, fp)
    result = _where(x < xp[0], fp[0] if left is None else left, np.nan)
    for start, stop, low, high in zip(xp[:-1], xp[1:], fp[:-1], fp[1:], strict=True):
        if stop > start and not np.isfinite([low, high]).all():
            between = np.interp(0.5, [0, 1], [low, high])
            result = _where(x > start, between, _where(x == start, low, result))
        elif stop > start:
            result = _where(x >= start, (high - low) / (stop - start) * (x - start) + low, result)
    return _where(
        x > xp[-1], fp[-1] if right is None else right, _where(x == xp[-1], fp[-1], result)
    )


def _on_complex(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make ``np.emath``'s function. Its result is complex, even where NumPy's would be real."""
    return lambda x: function(x.astype(complex))


_name: str
for _name in ("sqrt", "log", "log2", "log10", "arcsin", "arccos", "arctanh"):
    HANDLERS[getattr(np.emath, _name)] = _on_complex(getattr(np, _name))


@implements(np.emath.power)
def _complex_power(x: Any, p: Any) -> Any:
    x, p = operand(x), operand(p)
    whole = not isinstance(p, Tracer) and np.all(np.isreal(p)) and not np.any(np.real(p) % 1)
    positive = not isinstance(x, Tracer) and np.all(np.real(x) >= 0)
    return np.power(x * 1.0 if whole or positive else x + 0j, p)


HANDLERS[np.i0] = lambda x: special_function("i0", x)
HANDLERS[np.fix] = lambda x: np.trunc(x)
HANDLERS[np.isreal] = lambda x: x.imag == 0
HANDLERS[np.iscomplex] = lambda x: x.imag != 0
