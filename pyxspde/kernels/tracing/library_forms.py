"""Functions and objects of SciPy and NumPy that tracers cannot hook, written out for fields.

Each acts as the original unless it is given a field. A function of the time alone is left to the
original too, which is then called for each stage time.
"""

import functools
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numpy as np

from pyxspde.kernels.arrays import Untraceable
from pyxspde.kernels.tracing import fixed_data, surfaces
from pyxspde.kernels.tracing.known import concrete
from pyxspde.kernels.tracing.operands import operand
from pyxspde.kernels.tracing.substitutes import as_one_operation
from pyxspde.kernels.tracing.tracer import Tracer

MODULES = {"scipy", "scipy.interpolate", "scipy.signal", "scipy.special", "scipy.stats"}


def _holds_field(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_holds_field, value))
    return isinstance(value, Tracer) and any(node.per_path for node in value.parts()[0].flat)


def _for_fields(original: Callable[..., Any], form: Callable[..., Any]) -> Callable[..., Any]:
    def call(*args: Any, **options: Any) -> Any:
        return (form if _holds_field([args, *options.values()]) else original)(*args, **options)

    return as_one_operation(call, original)


def _from_largest(x: Any, axis: Any) -> tuple[Any, Any]:
    """Return x less its finite maximum, whose exponential cannot overflow, and that maximum."""
    x = operand(x)
    if x.dtype.kind == "c":
        raise Untraceable("sums of exponentials can be traced only for real values")
    largest = np.max(x, axis=axis, keepdims=True)
    largest = np.where(np.isfinite(largest), largest, 0.0)
    return x - largest, largest


def _softmax(x: Any, axis: Any = None) -> Any:
    terms = np.exp(_from_largest(x, axis)[0])
    return terms / np.sum(terms, axis=axis, keepdims=True)


def _log_softmax(x: Any, axis: Any = None) -> Any:
    x = _from_largest(x, axis)[0]
    return x - np.log(np.sum(np.exp(x), axis=axis, keepdims=True))


def _logsumexp(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    x, largest = _from_largest(a, axis)
    total = np.log(np.sum(np.exp(x), axis=axis, keepdims=True)) + largest
    return total if keepdims else np.sum(total, axis=axis)


def _splev(x: Any, tck: Any, der: int = 0) -> Any:
    from scipy.interpolate import BSpline

    return fixed_data.b_spline(BSpline(*concrete(tck)), x.astype(float), der)


def _square(t: Any, duty: Any = 0.5) -> Any:
    wave = np.where(t % (2 * np.pi) < duty * 2 * np.pi, 1.0, -1.0)
    return np.where((duty > 1) | (duty < 0), np.nan, wave)


def _sawtooth(t: Any, width: Any = 1) -> Any:
    phase = t % (2 * np.pi)
    rising = phase / (np.pi * width) - 1
    falling = (np.pi * (width + 1) - phase) / (np.pi * (1 - width))
    wave = np.where(phase < width * 2 * np.pi, rising, falling)
    return np.where((width > 1) | (width < 0), np.nan, wave)


def _series(series: Any, x: Any) -> Any:
    """Evaluate one of ``numpy.polynomial``'s classes."""
    shift, scale = series.mapparms()
    return series._val(shift + scale * x, series.coef, tensor=False) + np.zeros_like(x)


def _distribution(name: str) -> Callable[..., Any]:
    """Return a public method of a continuous distribution, from the formula of its class."""

    def method(law: Any, x: Any, *args: Any, **options: Any) -> Any:
        if hasattr(law, "dist"):
            law, args, options = law.dist, law.args, law.kwds
        shapes, loc, scale = law._parse_args(*args, **options)
        (low, high), formula = law._get_support(*shapes), getattr(law, f"_{name}")
        x = x * 1.0 if name == "ppf" else (x - loc) / scale
        values = formula(x, *shapes)
        if name == "ppf":
            ends = np.where(x == 0, low, np.where(x == 1, high, np.nan))
            values = np.where((x > 0) & (x < 1), values, ends) * scale + loc
        elif name.endswith("pdf"):
            values = values / scale if name == "pdf" else values - np.log(scale)
            values = np.where(law._support_mask(x, *shapes), values, _BEYOND[name][0])
        else:
            values = np.where(
                x <= low, _BEYOND[name][0], np.where(x >= high, _BEYOND[name][1], values)
            )
        is_valid = np.logical_and(law._argcheck(*shapes), scale > 0)
        return np.where(is_valid & (x == x), values, np.nan)

    return method


# The values below and above a distribution's support.
_BEYOND = {"pdf": (0.0, 0.0), "logpdf": (-np.inf, -np.inf), "cdf": (0.0, 1.0), "sf": (1.0, 0.0)}
_DISTRIBUTION = {name: _distribution(name) for name in (*_BEYOND, "ppf")}
# By package and name.
_FUNCTIONS: dict[tuple[str, str], Callable[..., Any]] = {
    ("special", "softmax"): _softmax,
    ("special", "log_softmax"): _log_softmax,
    ("special", "logsumexp"): _logsumexp,
    ("interpolate", "splev"): _splev,
    ("signal", "square"): _square,
    ("signal", "sawtooth"): _sawtooth,
}
# By the name of a class or of one of its bases, the methods.
_CLASSES: dict[str, dict[str, Callable[..., Any]]] = {
    "rv_continuous": _DISTRIBUTION,
    "rv_continuous_frozen": _DISTRIBUTION,
    "RegularGridInterpolator": {"__call__": surfaces.on_regular_grid},
    "BivariateSpline": {
        "__call__": surfaces.bivariate_spline,
        "ev": functools.partial(surfaces.bivariate_spline, grid=False),
    },
    "ABCPolyBase": {"__call__": _series},
}


class _LibraryObject:
    def __init__(self, original: Any, methods: dict[str, Callable[..., Any]]) -> None:
        self._original = original
        self._methods = {
            name: _for_fields(getattr(original, name), functools.partial(form, original))
            for name, form in methods.items()
        }

    def __getattr__(self, name: str) -> Any:
        return self._methods.get(name) or getattr(self._original, name)

    def __call__(self, *args: Any, **options: Any) -> Any:
        return self._methods.get("__call__", self._original)(*args, **options)


def form_of(value: Any) -> Any:
    """Return what stands for a library's function or object, or ``None`` if it has no form."""
    is_function = type(value) is FunctionType
    library, package, *_ = f"{(value if is_function else type(value)).__module__}.".split(".")
    if library not in ("scipy", "numpy"):
        return None
    if is_function:
        form = _FUNCTIONS.get((package, value.__name__))
        return form and _for_fields(value, form)
    methods = (_CLASSES.get(base.__name__) for base in type(value).__mro__)
    return next((_LibraryObject(value, own) for own in methods if own), None)
