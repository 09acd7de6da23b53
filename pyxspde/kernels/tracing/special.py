"""Functions of ``scipy.special`` for real fields, from series and from fits to SciPy's values.

Each is reduced to a smooth, bounded function on an interval, which short polynomials follow to
rounding. Near a zero other than x = 0, the error is that of the values nearby.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pyxspde.kernels.arrays import Untraceable
from pyxspde.kernels.tracing.known import concrete
from pyxspde.kernels.tracing.lookups import looked_up
from pyxspde.kernels.tracing.operands import dtype_of
from pyxspde.kernels.tracing.thread_state import require_run
from pyxspde.kernels.tracing.tracer import Tracer

_PIECES, _TERMS = 256, 8
# From these arguments on, the asymptotic series below are exact to rounding.
_STIRLING_FROM, _HANKEL_FROM = 10, 32.0
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)
_LARGEST = 1e300
# The recurrence in the order of Jₙ(x) is stable for n < x, and is used from _HANKEL_FROM on.
_ORDERS = range(-30, 31)


def special_function(name: str, *values: Any) -> Any:
    """Return the function of that name in ``SPECIAL``."""
    require_run(name)
    if any(dtype_of(value).kind == "c" for value in values):
        raise Untraceable(f"{name} cannot be traced for complex values")
    return SPECIAL[name](*(1.0 * value for value in values))


def _scipy(name: str) -> Any:
    import scipy.special

    return getattr(scipy.special, name)


def _fit(function: Callable[[np.ndarray], np.ndarray], start: float, stop: float) -> Any:
    """Return the function as polynomials through the Chebyshev points of even pieces."""

    @functools.cache
    def powers() -> np.ndarray:
        nodes = 0.5 * np.cos(np.pi * (np.arange(_TERMS) + 0.5) / _TERMS)
        places = np.arange(_PIECES) + 0.5 + nodes[:, None]
        return np.linalg.solve(
            np.vander(nodes), function(start + places * (stop - start) / _PIECES)
        )

    def fitted(x: Any) -> Any:
        place = (np.clip(x, start, stop) - start) * (_PIECES / (stop - start))
        piece = np.minimum(np.floor(place), _PIECES - 1)
        return _horner([looked_up(row, piece) for row in powers()], place - piece - 0.5)

    return fitted


def _fit_to_infinity(function: Callable[[np.ndarray], np.ndarray]) -> Any:
    """Fit a function of x ≥ 0 that tends to a constant, in the variable 4/(x + 4)."""
    fitted = _fit(lambda u: function(4 / u - 4), 0, 1)
    return lambda x: fitted(4 / (x + 4))


def _horner(coefficients: Any, x: Any) -> Any:
    return functools.reduce(lambda total, c: total * x + c, coefficients)


_I0 = _fit_to_infinity(lambda x: _scipy("i0e")(x) * np.sqrt(1 + x))
_I1 = _fit_to_infinity(lambda x: _scipy("i1e")(x) * (1 + x) ** 1.5 / x)
_ERFCX = _fit_to_infinity(lambda x: _scipy("erfcx")(x) * (1 + x))
_DAWSON = _fit_to_infinity(lambda x: _scipy("dawsn")(x) * (1 + x) ** 2 / x)
_J0 = _fit(lambda x: _scipy("j0")(x), 0, _HANKEL_FROM)
_J1 = _fit(lambda x: _scipy("j1")(x) / x, 0, _HANKEL_FROM)
_CENTRAL_QUANTILE = _fit(lambda d: math.sqrt(2) * _scipy("erfinv")(2 * d) / d, 0, 0.4)
_TAIL_QUANTILE = _fit(lambda s: -_scipy("ndtri_exp")(-s * s / 2), 2, 39)


def _i0e(x: Any) -> Any:
    return _I0(abs(x)) / np.sqrt(1 + abs(x))


def _i1e(x: Any) -> Any:
    bounded = np.clip(x, -_LARGEST, _LARGEST)
    return bounded / (1 + abs(bounded)) * _I1(abs(x)) / np.sqrt(1 + abs(x))


def _dawson(x: Any) -> Any:
    bounded = np.clip(x, -_LARGEST, _LARGEST)
    return bounded / (1 + abs(bounded)) * _DAWSON(abs(x)) / (1 + abs(x))


def _erfcx(x: Any) -> Any:
    positive = _ERFCX(abs(x)) / (1 + abs(x))
    return np.where(x < 0, 2 * np.exp(x * x) - positive, positive)


def _log_ndtr(x: Any) -> Any:
    scaled, half_square = 0.5 * _erfcx(abs(x) * math.sqrt(0.5)), 0.5 * x * x
    return np.where(x < 0, np.log(scaled) - half_square, np.log1p(-scaled * np.exp(-half_square)))


def _hankel(order: int, x: Any) -> Any:
    """Return Jₙ(x) = √(2/πx) (P cos χ - Q sin χ) for large x, where χ = x - (2n + 1)π/4."""
    terms = np.cumprod([1, *((4 * order**2 - (2 * k - 1) ** 2) / (8 * k) for k in range(1, 16))])
    p, q = (_horner(terms[first::2][::-1].tolist(), -1 / (x * x)) for first in (0, 1))
    plus, minus = np.sin(x) + np.cos(x), np.sin(x) - np.cos(x)
    wave = p * minus + q / x * plus if order else p * plus - q / x * minus
    return wave / np.sqrt(np.pi * x)


def _j0(x: Any) -> Any:
    return np.where(abs(x) < _HANKEL_FROM, _J0(abs(x)), _hankel(0, abs(x)))


def _j1(x: Any) -> Any:
    return np.where(abs(x) < _HANKEL_FROM, x * _J1(abs(x)), np.sign(x) * _hankel(1, abs(x)))


def _quantile(excess: Any, tail: Any) -> Any:
    """Return the normal quantile of 1/2 + excess, given too the smaller tail, 1/2 - |excess|."""
    far = np.where(tail == 0, np.inf, _TAIL_QUANTILE(np.sqrt(-2 * np.log(tail))))
    near = excess * _CENTRAL_QUANTILE(abs(excess))
    return np.where(abs(excess) < 0.4, near, np.copysign(far, excess))


def _ndtri(p: Any) -> Any:
    return _quantile(p - 0.5, np.minimum(p, 1 - p))


def _raised(x: Any) -> tuple[Any, Any, list[Any]]:
    """Return y = x or else 1 - x, which is not negative; z = y + n ≥ 10; and y, ..., z - 1.

    Where y is large already, n is 0 and the list has no meaning.
    """
    y = np.where(x < 0, 1 - x, x)
    z = np.where(y < _STIRLING_FROM, y + _STIRLING_FROM, y)
    return y, z, [y, *(y + n for n in range(1, _STIRLING_FROM))]


def _stirling(x: Any) -> tuple[Any, Any, Any]:
    """Return z, Γ(z)/Γ(y) as in ``_raised``, and log Γ(z) less (z - 1/2) log z - z."""
    y, z, factors = _raised(x)
    series = [b / (2 * n * (2 * n - 1)) for n, b in enumerate(_BERNOULLI, 1)]
    rest = 0.5 * math.log(2 * math.pi) + _horner(series[::-1], 1 / (z * z)) / z
    return z, np.where(y < _STIRLING_FROM, math.prod(factors), 1), rest


def _sin_pi(x: Any) -> Any:
    whole = np.rint(x)
    return np.sin(np.pi * (x - whole)) * np.where(np.rint(0.5 * whole) == 0.5 * whole, 1, -1)


def _gamma(x: Any) -> Any:
    z, ratio, rest = _stirling(x)
    # Γ has overflowed by 200, and its factors have not.
    root = np.minimum(z, 200) ** (0.5 * np.minimum(z, 200) - 0.25)
    positive = root * np.exp(-np.minimum(z, 200)) * np.exp(rest) * root / ratio
    pole = np.where(x == -np.inf, np.nan, float(_scipy("gamma")(-1.0)))
    reflected = np.where(x == np.rint(x), pole, np.pi / (_sin_pi(x) * positive))
    return np.where(x < 0, reflected, positive)


def _gammaln(x: Any) -> Any:
    z, ratio, rest = _stirling(x)
    positive = (z - 0.5) * (np.log(z) - 1) - 0.5 + rest - np.log(abs(ratio))
    finite = np.where(x < 0, np.log(np.pi / abs(_sin_pi(x))) - positive, positive)
    return np.where(np.isinf(x), x, finite)


def _digamma(x: Any) -> Any:
    y, z, factors = _raised(x)
    series = [b / (2 * n) for n, b in enumerate(_BERNOULLI, 1)]
    positive = np.log(z) - 0.5 / z - _horner(series[::-1], 1 / (z * z)) / (z * z)
    positive = positive - np.where(y < _STIRLING_FROM, sum(1 / f for f in factors), 0)
    part = x - np.rint(x)
    reflected = np.where(part == 0, np.nan, positive - np.pi / np.tan(np.pi * part))
    return np.where(x < 0, reflected, positive)


def _exprel(x: Any) -> Any:
    return np.where(x == 0, 1, np.where(x == np.inf, x, np.expm1(x) / x))


@functools.cache
def _jv(order: int) -> Callable[[Any], Any]:
    """Return Jₙ: a fit with the power xⁿ taken out, and then Jₖ₊₁ = (2k/x) Jₖ - Jₖ₋₁."""
    if order < 0:
        return lambda x: _jv(-order)(-x)
    if order < 2:
        return (_j0, _j1)[order]

    def power(x: Any) -> Any:
        return (x / np.sqrt(x * x + order**2)) ** order

    near = _fit(lambda x: _scipy("jv")(order, x) / power(x), 0, _HANKEL_FROM)

    def function(x: Any) -> Any:
        lower, far = _hankel(0, abs(x)), np.sign(x) * _hankel(1, abs(x))
        inverse = 2 / x
        for k in range(1, order):
            lower, far = far, k * inverse * far - lower
        return np.where(abs(x) < _HANKEL_FROM, power(x) * near(abs(x)), far)

    return function


@functools.cache
def _ive(order: int) -> Callable[[Any], Any]:
    """Return Iₙ(x) exp(-|x|), from a fit with its powers at 0 and at infinity taken out."""
    if (n := abs(order)) < 2:
        return (_i0e, _i1e)[n]

    def powers(x: Any) -> Any:
        bounded = np.clip(x, -_LARGEST, _LARGEST)
        return (bounded / (n + abs(bounded))) ** n / np.sqrt(n + abs(x))

    rest = _fit_to_infinity(lambda y: _scipy("ive")(n, n * y) / powers(n * y))
    return lambda x: powers(x) * rest(abs(x) / n)


def _iv(order: Any, x: Any) -> Any:
    # exp(|x|) overflows a little sooner than Iₙ(x) does.
    root = np.exp(0.5 * abs(x))
    return root * _ive(_whole_order(order))(x) * root


def _whole_order(order: Any) -> int:
    order = concrete(order)
    if isinstance(order, Tracer) or np.ndim(order) or order not in _ORDERS:
        raise Untraceable(
            f"Bessel functions of a field can be traced for one whole order, up to {_ORDERS[-1]}"
        )
    return int(order)


SPECIAL: dict[str, Callable[..., Any]] = {
    "gamma": _gamma,
    "gammaln": _gammaln,
    "psi": _digamma,
    "j0": _j0,
    "j1": _j1,
    "i0": lambda x: np.exp(abs(x)) * _i0e(x),
    "i1": lambda x: np.exp(abs(x)) * _i1e(x),
    "i0e": _i0e,
    "i1e": _i1e,
    "jv": lambda order, x: _jv(_whole_order(order))(x),
    "iv": _iv,
    "ive": lambda order, x: _ive(_whole_order(order))(x),
    "erfcx": _erfcx,
    "dawsn": _dawson,
    "log_ndtr": _log_ndtr,
    "ndtri": _ndtri,
    "erfinv": lambda y: math.sqrt(0.5) * _quantile(0.5 * y, 0.5 * (1 - abs(y))),
    "erfcinv": lambda y: -math.sqrt(0.5) * _ndtri(0.5 * y),
    "exprel": _exprel,
    "cosm1": lambda x: -2 * np.sin(0.5 * x) ** 2,
    "log_expit": lambda x: np.minimum(x, 0) - np.log1p(np.exp(-abs(x))),
    "entr": lambda x: np.where(x < 0, -np.inf, np.where(x == 0, 0, -x * np.log(x))),
    "xlog1py": lambda x, y: np.where((x == 0) & (y == y), 0, x * np.log1p(y)),
}
