"""Views of the user's arrays and of SciPy's interpolators, which accept a field as argument."""

import functools
from typing import Any

import numpy as np

from pyxspde.kernels.arrays import Untraceable
from pyxspde.kernels.tracing.lookups import elements, piecewise_polynomial
from pyxspde.kernels.tracing.tape import FixedArray, Taped, recorded
from pyxspde.kernels.tracing.tracer import Tracer
from pyxspde.kernels.tracing.varying_tables import element_at

# What a UnivariateSpline does beyond its ends, by ``ext``: 0 extrapolates, and 3 holds them.
_ZEROS, _RAISES = 1, 2


class ArrayView(FixedArray):
    """An array with the methods that NumPy gives a tracer no hook for."""

    def __getitem__(self, key: Any) -> Any:
        kinds = set(map(type, key)) if type(key) is tuple else (type(key),)
        if Taped in kinds:
            return recorded(_elements, (self, key))
        return _elements(self, key) if Tracer in kinds else super().__getitem__(key)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array.view(ArrayView) if array.ndim else array[()]

    def dot(self, b: Any, out: Any = None) -> Any:
        return np.dot(self, b) if out is None else np.dot(self, b, out)

    def take(self, indices: Any, *args: Any, **options: Any) -> Any:
        if args or options or type(indices) not in (Tracer, Taped):
            return super().take(indices, *args, **options)
        return self.ravel()[indices]


def _elements(table: Any, key: Any) -> Any:
    if isinstance(table, Tracer):
        return element_at(table, key)
    return elements(np.asarray(table), key)


class Interpolator:
    """A spline or ``interp1d`` of SciPy."""

    def __init__(self, original: Any) -> None:
        self._original = original

    def __getattr__(self, name: str) -> Any:
        return getattr(self._original, name)

    def __call__(self, x: Any, *args: Any, **options: Any) -> Any:
        if type(x) is Taped:
            return recorded(self._traced, (x, args, options))
        if type(x) is Tracer:
            return self._traced(x, args, options)
        return self._original(x, *args, **options)

    @functools.cached_property
    def _traced(self) -> Any:
        """One object for each interpolator, as a tape tells functions apart by identity."""
        return lambda x, args, options: _evaluated(self._original, x, *args, **options)


def is_interpolator(kind: type) -> bool:
    is_scipys = kind.__module__.startswith("scipy.interpolate")
    return is_scipys and any(base.__name__ in _EVALUATORS for base in kind.__mro__)


def _evaluated(original: Any, x: Tracer, *args: Any, **options: Any) -> Any:
    name = next(base.__name__ for base in type(original).__mro__ if base.__name__ in _EVALUATORS)
    return _EVALUATORS[name](original, x.astype(float), *args, **options)


def _polynomials(pieces: Any, x: Tracer, nu: int = 0, extrapolate: Any = None) -> Any:
    extrapolate = pieces.extrapolate if extrapolate is None else extrapolate
    knots, powers = pieces.x, pieces.derivative(int(nu)).c
    if powers.ndim != 2:
        raise Untraceable("an interpolator of vectors was given a field")
    if extrapolate == "periodic":
        x, extrapolate = knots[0] + (x - knots[0]) % (knots[-1] - knots[0]), False
    ends = np.polyval(powers[:, :-1], np.diff(knots)[:-1])
    is_smooth = np.allclose(ends, powers[-1, 1:], 0, 1e-13 * np.max(abs(powers[-1])))
    values = piecewise_polynomial(knots, powers, x, is_smooth)
    return np.where(x == x if extrapolate else (x >= knots[0]) & (x <= knots[-1]), values, np.nan)


def b_spline(spline: Any, x: Tracer, nu: int = 0, extrapolate: Any = None) -> Any:
    from scipy.interpolate import PPoly

    knots = np.unique(spline.t[spline.k : len(spline.t) - spline.k])
    powers = np.array([spline(knots[:-1], n) for n in range(spline.k + 1)])
    factorials = np.cumprod([1, *range(1, spline.k + 1)])
    powers = (powers.T / factorials).T[::-1]
    if powers.shape[1:] != (len(knots) - 1,):
        raise Untraceable("an interpolator of vectors was given a field")
    return _polynomials(PPoly(powers, knots, spline.extrapolate), x, nu, extrapolate)


def _fitted_spline(spline: Any, x: Tracer, nu: int = 0) -> Any:
    from scipy.interpolate import BSpline

    if spline.ext == _RAISES or (spline.ext and nu):
        raise Untraceable("a UnivariateSpline of a field cannot be traced with this ext")
    low, high = spline.get_knots()[[0, -1]].tolist()
    held: Any = np.clip(x, low, high) if spline.ext else x
    values = b_spline(BSpline(*spline._eval_args), held, nu)
    return np.where((x < low) | (x > high), 0, values) if spline.ext == _ZEROS else values


def _interp1d(table: Any, x: Tracer) -> Any:
    from scipy.interpolate import BSpline

    if table.bounds_error and not x.ndim:
        # When it is tabulated instead, a time out of bounds raises SciPy's error.
        raise Untraceable("interp1d was given the time")
    if table.y.ndim != 1 or table._kind not in ("linear", "spline", "quadratic", "cubic"):
        raise Untraceable("interp1d of a field can be traced only for lines and splines of numbers")
    if table._kind == "linear":
        powers = np.stack([np.diff(table.y) / np.diff(table.x), table.y[:-1]])
        values = piecewise_polynomial(table.x, powers, x, is_smooth=True)
    else:
        values = b_spline(BSpline(table._spline.t, table._spline.c.ravel(), table._spline.k), x)
    fill = np.nan if table.bounds_error else table.fill_value
    if isinstance(fill, str):
        return values
    below, above = fill if isinstance(fill, tuple) else (fill, fill)
    return np.where(x < table.x[0], below, np.where(x > table.x[-1], above, values))


_EVALUATORS: dict[str, Any] = {
    "PPoly": _polynomials,
    "BSpline": b_spline,
    "UnivariateSpline": _fitted_spline,
    "interp1d": _interp1d,
}
