"""Functions of each element. Those with a branch cut give complex values outside their domain."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pyxspde.matlab.runtime.operators import as_complex, elementwise, expand, leaves_reals
from pyxspde.matlab.runtime.registry import builtin, define, wanted
from pyxspde.matlab.runtime.values import (
    MatlabError,
    MatlabValue,
    class_of,
    is_complex,
    is_numeric,
    is_traced,
    narrowed,
    scalar,
)

Function = Callable[..., Any]

# Functions that NumPy computes as MATLAB does, for real and complex arguments alike.
SAME_AS_NUMPY = {
    **{name: name for name in ("exp", "expm1", "sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name: name for name in ("abs", "real", "imag", "conj", "sign")},
    **{name: name for name in ("isnan", "isinf", "isfinite")},
    **{"atan": "arctan", "asinh": "arcsinh"},
}


def _branched(function: Function, outside: Function) -> Function:
    """Keep a function real unless an argument is, or may be, ``outside`` its real domain."""

    def apply(x: Any) -> Any:
        x = narrowed(x)
        return function(as_complex(x) if is_complex(x) or leaves_reals(outside(x)) else x)

    return apply


def _sqrt(x: Any) -> Any:
    x = narrowed(x)
    if is_complex(x):
        return np.sqrt(as_complex(x))
    if not leaves_reals(x < 0):
        return np.sqrt(x)
    root = np.sqrt(np.abs(x))  # One real root costs far less than a complex one.
    return np.where(x < 0, 1j * root, root)


def _inverse_sine(function: Function) -> Function:
    """MATLAB takes the lower side of the cut above 1, and the upper side below -1."""
    return _branched(
        lambda x: function(np.where((x.imag == 0) & (x.real > 1), np.conj(x), x)),
        lambda x: np.abs(x) > 1,
    )


def _by_parts(function: Function) -> Function:
    return lambda x: function(x.real) + 1j * function(x.imag) if is_complex(x) else function(x)


def real_only(name: str, function: Function) -> Function:
    """Refuse complex arguments. A traced one gives NaN wherever it is truly complex."""

    def apply(*values: Any) -> Any:
        values = tuple(narrowed(x) for x in values)
        if any(is_complex(x) and not is_traced(x) for x in values):
            raise MatlabError(f"{name} needs real arguments.")
        return function(
            *(np.where(x.imag == 0, x.real, np.nan) if is_complex(x) else x for x in values)
        )

    return apply


def _round(x: Any) -> Any:
    """Round halves away from zero."""
    whole = np.trunc(x)
    return whole + np.where(np.abs(x - whole) >= 0.5, np.sign(x), 0.0)


def _remainder(toward: Function, at_zero: Function) -> Function:
    """Return x - toward(x/y) y, which is 0 where x/y is a whole number to within rounding."""

    def apply(x: Any, y: Any) -> Any:
        ratio = x / y
        near = np.abs(ratio - _round(ratio)) <= np.finfo(float).eps * np.abs(ratio)
        left = np.where(near & (y != np.floor(y)), 0.0, x - toward(ratio) * y)
        return np.where(y == 0, at_zero(x), left)

    return apply


def _special(name: str) -> Function:
    def apply(*values: Any) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(*values)

    return apply


def _bessel(name: str, *, has_cut: bool) -> Function:
    """A Bessel function is complex for x < 0 if it ``has_cut``, or if its order is not whole."""

    def apply(order: Any, x: Any) -> Any:
        is_complex_below_zero = has_cut | (order % 1 != 0)
        function = _branched(
            lambda z: _special(name)(order, z), lambda z: (z < 0) & is_complex_below_zero
        )
        return function(x)

    return apply


def _degrees(function: Function, zero: float) -> Function:
    return lambda x: np.where(np.mod(x, 180) == zero, 0.0, function(x * (np.pi / 180)))


def _nonnegative(name: str, function: Function) -> Function:
    def apply(x: Any) -> Any:
        if not is_traced(x) and np.any(x < 0):
            raise MatlabError(f"{name} needs an argument that is not negative.")
        return function(x)

    return real_only(name, apply)


for _name, _numpy_name in SAME_AS_NUMPY.items():
    elementwise(_name, getattr(np, _numpy_name))

for _name, _function in {
    "angle": lambda x: np.angle(as_complex(x)),
    "sqrt": _sqrt,
    "log": _branched(np.log, lambda x: x < 0),
    "log2": _branched(np.log2, lambda x: x < 0),
    "log10": _branched(np.log10, lambda x: x < 0),
    "log1p": _branched(np.log1p, lambda x: x < -1),
    "asin": _inverse_sine(np.arcsin),
    "acos": _inverse_sine(np.arccos),
    "acosh": _branched(np.arccosh, lambda x: x < 1),
    "atanh": _branched(np.arctanh, lambda x: np.abs(x) > 1),
    "asech": lambda x: _branched(np.arccosh, lambda y: y < 1)(1 / x),
    "acsch": lambda x: np.arcsinh(1 / x),
    "acoth": lambda x: _branched(np.arctanh, lambda y: np.abs(y) > 1)(1 / x),
    "acot": lambda x: np.arctan(1 / x),
    "sec": lambda x: 1 / np.cos(x),
    "csc": lambda x: 1 / np.sin(x),
    "cot": lambda x: 1 / np.tan(x),
    "sech": lambda x: 1 / np.cosh(x),
    "csch": lambda x: 1 / np.sinh(x),
    "coth": lambda x: 1 / np.tanh(x),
    "sind": _degrees(np.sin, 0),
    "cosd": _degrees(np.cos, 90),
    "tand": lambda x: _degrees(np.sin, 0)(x) / _degrees(np.cos, 90)(x),
    "asind": lambda x: _inverse_sine(np.arcsin)(x) * (180 / np.pi),
    "acosd": lambda x: _inverse_sine(np.arccos)(x) * (180 / np.pi),
    "atand": lambda x: np.arctan(x) * (180 / np.pi),
    "deg2rad": lambda x: x * (np.pi / 180),
    "rad2deg": lambda x: x * (180 / np.pi),
    "floor": _by_parts(np.floor),
    "ceil": _by_parts(np.ceil),
    "fix": _by_parts(np.trunc),
    "double": lambda x: x,
    "logical": lambda x: x != 0,
    "pow2": lambda x: 2.0**x,
    "nextpow2": lambda x: np.where(x == 0, 0.0, np.ceil(np.log2(np.abs(x)))),
    "heaviside": lambda x: (1 + np.sign(x)) / 2,
    "sinc": lambda x: np.where(x == 0, 1.0, np.sin(np.pi * x) / (np.pi * x)),
    "realsqrt": _nonnegative("realsqrt", np.sqrt),
    "reallog": _nonnegative("reallog", np.log),
    "factorial": _nonnegative("factorial", lambda x: np.rint(_special("gamma")(x + 1))),
    "normcdf": real_only("normcdf", _special("ndtr")),
    "expint": _branched(_special("exp1"), lambda x: x < 0),
    "psi": _special("digamma"),
    "airy": lambda x: _special("airy")(x)[0],
    **{name: _special(name) for name in ("erf", "erfc", "erfcx", "erfi", "erfinv", "erfcinv")},
    **{name: real_only(name, _special(name)) for name in ("gamma", "gammaln")},
}.items():
    elementwise(_name, _function)

_OF_TWO: dict[str, Function] = {
    "atan2": real_only("atan2", np.arctan2),
    "hypot": lambda x, y: np.hypot(np.abs(x), np.abs(y)),
    "mod": real_only("mod", _remainder(np.floor, lambda x: x)),
    "rem": real_only("rem", _remainder(np.trunc, lambda x: np.nan)),
    "nthroot": lambda x, n: np.where(
        (x < 0) & (n % 2 != 1), np.nan, np.sign(x) * np.abs(x) ** (1 / n)
    ),
    "realpow": real_only("realpow", np.power),
    "gcd": lambda x, y: np.gcd(x.astype(int), y.astype(int)),
    "lcm": lambda x, y: np.lcm(x.astype(int), y.astype(int)),
    "beta": _special("beta"),
    "gammainc": lambda x, a: _special("gammainc")(a, x),
    "besselj": _bessel("jv", has_cut=False),
    "besseli": _bessel("iv", has_cut=False),
    "bessely": _bessel("yv", has_cut=True),
    "besselk": _bessel("kv", has_cut=True),
}
for _name, _binary in _OF_TWO.items():
    elementwise(_name, _binary, 2)

define("class", lambda value: class_of(value))
define("isnumeric", lambda value: class_of(value) == "double")
define("isfloat", lambda value: class_of(value) == "double")
define("islogical", lambda value: class_of(value) == "logical")
define("ischar", lambda value: class_of(value) == "char")
define("isstring", lambda value: class_of(value) == "string")
define("iscell", lambda value: class_of(value) == "cell")


@builtin
def isa(value: MatlabValue, name: MatlabValue) -> bool:
    return class_of(value) == ("double" if name in ("numeric", "float") else name)


@builtin
def isreal(value: MatlabValue) -> bool:
    if not is_numeric(value):
        return isinstance(value, str)
    return not is_complex(value) or not bool(np.any(value.imag != 0))


@builtin
def complex_(real: MatlabValue, imaginary: MatlabValue = 0) -> MatlabValue:
    return expand(lambda x, y: x + 1j * y, real, imaginary)


@builtin
def round_(value: MatlabValue, digits: MatlabValue = 0) -> MatlabValue:
    unit = 10.0 ** scalar(digits)
    return expand(_by_parts(lambda x: _round(x * unit) / unit), value)


@builtin
def eps(value: MatlabValue = 1.0) -> MatlabValue:
    return expand(lambda x: np.spacing(np.abs(x)), 1.0 if isinstance(value, str) else value)


@builtin
def cart2pol(x: MatlabValue, y: MatlabValue, *, nargout: int = 1) -> Any:
    return wanted(nargout, expand(_OF_TWO["atan2"], y, x), expand(_OF_TWO["hypot"], x, y))


@builtin
def pol2cart(angle: MatlabValue, radius: MatlabValue, *, nargout: int = 1) -> Any:
    parts = (expand(lambda a, r, f=f: r * f(a), angle, radius) for f in (np.cos, np.sin))
    return wanted(nargout, *parts)


@builtin
def nchoosek(n: MatlabValue, k: MatlabValue) -> float:
    return float(math.comb(int(scalar(n)), int(scalar(k))))


@builtin
def normpdf(value: MatlabValue, mean: MatlabValue = 0, deviation: MatlabValue = 1) -> MatlabValue:
    def density(x: Any, m: Any, s: Any) -> Any:
        return np.exp(-(((x - m) / s) ** 2) / 2) / (s * math.sqrt(2 * np.pi))

    return expand(density, value, mean, deviation)


@builtin
def ellipke(parameter: MatlabValue, *, nargout: int = 1) -> Any:
    first, second = (expand(_special(name), parameter) for name in ("ellipk", "ellipe"))
    return (first, second) if nargout > 1 else first


@builtin
def ellipj(value: MatlabValue, parameter: MatlabValue, *, nargout: int = 1) -> Any:
    sn, cn, dn = (
        expand(lambda u, m, k=k: _special("ellipj")(u, m)[k], value, parameter) for k in range(3)
    )
    return (sn, cn, dn)[:nargout] if nargout > 1 else sn
