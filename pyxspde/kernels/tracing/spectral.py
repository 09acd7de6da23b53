"""Fourier transforms and mode filters over space."""

import contextlib
import math
import operator
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from pyxspde.kernels.arrays import Untraceable
from pyxspde.kernels.graph import Node
from pyxspde.kernels.tracing.callers import note_operation
from pyxspde.kernels.tracing.indexing import along
from pyxspde.kernels.tracing.known import concrete
from pyxspde.kernels.tracing.layout import PATH, field_layout, unrolled_shape
from pyxspde.kernels.tracing.operands import conform
from pyxspde.kernels.tracing.tracer import HANDLERS, Tracer, implements, map_nodes


@implements("fourier")
def _fourier(x: Tracer, axes: Any, inverse: bool) -> Tracer:
    dims = [dim for dim in normalize_axis_tuple(axes, x.ndim) if x.shape[dim] > 1]
    layout, space_dims = x.layout, x.trace.space_dims
    if not all(layout[dim] for dim in dims) and x.ndim > space_dims:
        layout = field_layout(x.shape, space_dims)
    lengths = dict(item for dim in dims for item in layout[dim])
    if PATH in lengths or list(lengths.values()) != [x.shape[dim] for dim in dims]:
        raise Untraceable("a Fourier transform can be traced only along space axes")

    x.trace.was_untraceable |= x.graph.has_long_axes and bool(lengths)

    def transform(re: Node, im: Node) -> tuple[Node, ...]:
        return tuple(x.graph.fourier(re, im, lengths, inverse))

    parts = map_nodes(transform, *conform(x.trace, x, x.shape, layout, complex), results=2)
    return Tracer(x.trace, parts, layout, complex)


@implements("mode_filter")
def _mode_filter(x: Tracer, bases: tuple[str, ...], multiplier: Any, real: bool) -> Tracer:
    if isinstance(multiplier, Tracer):
        raise Untraceable("a linear term or filter depends on the time or on a field")
    multiplier = np.asarray(concrete(multiplier))
    shape = np.broadcast_shapes(x.shape, multiplier.shape)
    layout = field_layout(shape, len(bases))
    split = len(shape) - 1 - len(bases)
    multiplier = multiplier.reshape((1,) * (len(shape) - multiplier.ndim) + multiplier.shape)
    multiplier = np.broadcast_to(multiplier, shape[:split] + multiplier.shape[split:])
    re: Any
    im: Any
    re, im = conform(x.trace, x, shape, layout, complex)
    parts = [np.empty(unrolled_shape(shape, layout), object) for _ in range(2)]
    for index in np.ndindex(re.shape):
        factor = multiplier[(*index[:split], ..., 0)]
        nodes = x.graph.mode_filter(re[index], im[index], bases, shape[split:-1], factor, real)
        parts[0][index], parts[1][index] = nodes
    is_complex = x.dtype.kind == "c" or (
        not real and ("periodic" in bases or np.iscomplexobj(multiplier))
    )
    return Tracer(x.trace, parts[: 1 + is_complex], layout, complex if is_complex else float)


def _transform(name: str) -> Callable[..., Any]:
    """Make ``fft``, ``ifft2``, ``fftn`` and so on."""
    inverse = name.startswith("i")

    def over_axes(x: Tracer, s: Any = None, axes: Any = None, norm: Any = None) -> Any:
        if axes is None:
            axes = (-2, -1) if name.endswith("2") else range(x.ndim)
        lengths = [x.shape[axis] for axis in axes]
        if (s is not None and list(s) != lengths) or norm not in _NORMS:
            raise Untraceable(f"{name} cannot be traced with this length or norm")
        result: Any = _fourier(x, tuple(axes), inverse)
        return result * math.prod(lengths) ** (_NORMS[norm] if inverse else -_NORMS[norm])

    def over_axis(x: Tracer, n: Any = None, axis: int = -1, norm: Any = None) -> Any:
        return over_axes(x, None if n is None else [n], [axis], norm)

    return over_axis if name.endswith("fft") else over_axes


def _rfft(x: Tracer, n: Any = None, axis: int = -1, norm: Any = None) -> Any:
    if x.dtype.kind == "c":
        raise TypeError("rfft needs real values")
    return along(_TRANSFORMS["fft"](x, n, axis, norm), axis, slice(x.shape[axis] // 2 + 1))


def _irfft(x: Any, n: Any = None, axis: int = -1, norm: Any = None) -> Any:
    """Complete the spectrum with X[n - k] = X[k]*, and transform that."""
    n = 2 * (x.shape[axis] - 1) if n is None else operator.index(n)
    if x.shape[axis] <= n // 2:
        raise Untraceable("irfft cannot be traced with padding")
    modes = np.arange(n).reshape(-1, *[1] * (x.ndim - axis % x.ndim - 1))
    whole = np.take(x, np.minimum(modes, n - modes).ravel(), axis)
    whole = np.where(modes > n // 2, whole.conj(), whole)
    return _TRANSFORMS["ifft"](whole, None, axis, norm).real.copy()


_NORMS = {None: 0.0, "backward": 0.0, "ortho": 0.5, "forward": 1.0}
_TRANSFORMS = {name: _transform(name) for name in ("fft", "ifft", "fft2", "ifft2", "fftn", "ifftn")}
_TRANSFORMS |= {"rfft": _rfft, "irfft": _irfft}
HANDLERS.update({getattr(np.fft, name): handler for name, handler in _TRANSFORMS.items()})


class _ScipyBackend:
    __ua_domain__ = "numpy.scipy.fft"

    @staticmethod
    def __ua_function__(function: Any, args: Any, options: dict[str, Any]) -> Any:
        if not args or not isinstance(args[0], Tracer):
            return NotImplemented
        name = function.__name__
        options = {k: v for k, v in options.items() if k not in ("overwrite_x", "workers", "plan")}
        try:
            if name not in _TRANSFORMS or len(args) > 4:
                raise Untraceable(f"scipy.fft.{name} cannot be traced; fft and ifft can")
            return _TRANSFORMS[name](*args, **options)
        except Untraceable as error:
            note_operation(error, function, args, options)
            raise


def tracing_scipy_fft() -> contextlib.AbstractContextManager[Any]:
    """Send this thread's ``scipy.fft`` calls on tracers here, if anyone has imported it."""
    set_backend = getattr(sys.modules.get("scipy.fft"), "set_backend", None)
    return set_backend(_ScipyBackend) if set_backend else contextlib.nullcontext()
