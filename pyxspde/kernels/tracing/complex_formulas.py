"""NumPy's ufuncs on one complex element, in terms of its real and imaginary parts."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from pyxspde.kernels.tracing.formulas import REAL, by_products, divide


class Complex(NamedTuple):
    re: Any
    im: Any


def _times(z: Complex, w: Complex) -> Complex:
    cross = z.re * w.im, z.im * w.re
    # The product of z and its conjugate is real.
    cancels = cross[0].node is (-cross[1]).node
    return Complex(z.re * w.re - z.im * w.im, z.re.const(0) if cancels else cross[0] + cross[1])


def _over(z: Complex, w: Complex) -> Complex:
    """Divide by Smith's method, which squares nothing and so does not overflow early."""
    if w.im.is_zero:
        return Complex(divide(z.re, w.re), divide(z.im, w.re))
    if w.re.is_zero:
        return Complex(divide(z.im, w.im), -divide(z.re, w.im))
    flat = abs(w.im) <= abs(w.re)
    large, small = flat.select(w.re, w.im), flat.select(w.im, w.re)
    first, second = flat.select(z.re, z.im), flat.select(z.im, z.re)
    ratio = large.equal(0).select(0, small / large)
    scale = 1 / (large + small * ratio)
    im = (second - first * ratio) * scale
    return Complex((first + second * ratio) * scale, flat.select(im, -im))


def _modulus(z: Complex) -> Any:
    return abs(z.re + z.im) if z.re.is_zero or z.im.is_zero else z.re.hypot(z.im)


def _sqrt(z: Complex) -> Complex:
    if z.im.is_zero:
        root, is_negative = abs(z.re).sqrt(), z.re < 0
        return Complex(is_negative.select(0, root), is_negative.select(root, 0))
    large = (0.5 * abs(z.re) + 0.5 * _modulus(z)).sqrt()
    small = large.equal(0).select(0, 0.5 * abs(z.im) / large)
    left = z.re < 0
    return Complex(left.select(small, large), left.select(large, small).copysign(z.im))


def _exp(z: Complex) -> Complex:
    return Complex(z.re.exp() * z.im.cos(), z.re.exp() * z.im.sin())


def _expm1(z: Complex) -> Complex:
    half = (z.im * 0.5).sin()
    return Complex(z.re.expm1() * z.im.cos() - 2 * (half * half), _exp(z).im)


def _log(z: Complex) -> Complex:
    return Complex(_modulus(z).log(), z.im.arctan2(z.re))


def _complex_power(z: Complex, w: Complex) -> Complex:
    if w.im.is_zero and w.re.value == 0:
        return Complex(z.re.const(1), w.im)
    result = by_products(z, w.re.value if w.im.is_zero else None, COMPLEX)
    if result is not None:
        return result
    result, vanishes = _exp(_times(w, _log(z))), _modulus(z).equal(0)
    at_zero = (w.re > 0).select(0, _modulus(w).equal(0).select(1, math.nan))
    return Complex(vanishes.select(at_zero, result.re), vanishes.select(0 * at_zero, result.im))


def _tanh(z: Complex) -> Complex:
    """Return (t + i u) / (1 + i t u), with t = tanh re and u = tan im."""
    t, u, cosh = z.re.tanh(), z.im.tan(), z.re.cosh()
    norm = 1 + (t * u) * (t * u)
    return Complex(t * (1 + u * u) / norm, u / (cosh * cosh) / norm)


def _roots(z: Complex) -> tuple[Complex, Complex]:
    """Return the conjugate of √(1 - z), and √(1 + z), for Kahan's inverse functions."""
    return _sqrt(Complex(1 - z.re, z.im)), _sqrt(Complex(1 + z.re, z.im))


def _arcsin(z: Complex) -> Complex:
    s, t = _roots(z)
    return Complex(z.re.arctan2(s.re * t.re + s.im * t.im), _times(s, t).im.arcsinh())


def _arccos(z: Complex) -> Complex:
    s, t = _roots(z)
    return Complex(2 * s.re.arctan2(t.re), -_times(s, t).im.arcsinh())


def _arccosh(z: Complex) -> Complex:
    angle = _arccos(z)
    return Complex(abs(angle.im), angle.re.copysign(z.im))


def _arctanh(z: Complex) -> Complex:
    x, y = abs(z.re), z.im
    re = 0.25 * (4 * x / ((1 - x) * (1 - x) + y * y)).log1p()
    return Complex(re.copysign(z.re), 0.5 * (2 * y).arctan2((1 - x) * (1 + x) - y * y))


def _mirrored(function: Callable[[Complex], Complex]) -> Callable[[Complex], Complex]:
    """Turn an odd function into its hyperbolic or circular twin, by exchanging the parts."""
    return lambda z: Complex(*function(Complex(z.im, z.re))[::-1])


def _scaled(z: Complex, factor: Any) -> Complex:
    return Complex(z.re * factor, z.im * factor)


def _sign(z: Complex) -> Complex:
    length = _modulus(z).equal(0).select(1, _modulus(z))
    return Complex(z.re / length, z.im / length)


def _before(z: Complex, w: Complex, op: str) -> Any:
    """Order as NumPy does: by real part, then by imaginary part."""
    ordered = z.im.equal(z.im) & w.im.equal(w.im)
    return ((z.re < w.re) & ordered) | (z.re.equal(w.re) & z.im.apply(op, w.im))


def _first_if(condition: Any, z: Complex, w: Complex) -> Complex:
    condition = condition | REAL["isnan"](z.re) | REAL["isnan"](z.im)
    return Complex(condition.select(z.re, w.re), condition.select(z.im, w.im))


def _sin(z: Complex) -> Complex:
    return Complex(z.re.sin() * z.im.cosh(), z.re.cos() * z.im.sinh())


COMPLEX: dict[str, Callable[..., Any]] = {
    "add": lambda z, w: Complex(z.re + w.re, z.im + w.im),
    "subtract": lambda z, w: Complex(z.re - w.re, z.im - w.im),
    "multiply": _times,
    "divide": _over,
    "negative": lambda z: Complex(-z.re, -z.im),
    "positive": lambda z: z,
    "conjugate": lambda z: Complex(z.re, -z.im),
    "square": lambda z: _times(z, z),
    "reciprocal": lambda z: _over(Complex(z.re.const(1), z.re.const(0)), z),
    "absolute": _modulus,
    "sign": _sign,
    "rint": lambda z: Complex(z.re.rint(), z.im.rint()),
    "sqrt": _sqrt,
    "power": _complex_power,
    "float_power": _complex_power,
    "exp": _exp,
    "exp2": lambda z: _exp(_scaled(z, math.log(2))),
    "expm1": _expm1,
    "log": _log,
    "log2": lambda z: _scaled(_log(z), 1 / math.log(2)),
    "log10": lambda z: _scaled(_log(z), 1 / math.log(10)),
    "log1p": lambda z: _log(Complex(1 + z.re, z.im)),
    "sin": _sin,
    "cos": lambda z: Complex(z.re.cos() * z.im.cosh(), -(z.re.sin() * z.im.sinh())),
    "tan": _mirrored(_tanh),
    "sinh": _mirrored(_sin),
    "cosh": lambda z: Complex(z.re.cosh() * z.im.cos(), z.re.sinh() * z.im.sin()),
    "tanh": _tanh,
    "arcsin": _arcsin,
    "arccos": _arccos,
    "arctan": _mirrored(_arctanh),
    "arcsinh": _mirrored(_arcsin),
    "arccosh": _arccosh,
    "arctanh": _arctanh,
    "equal": lambda z, w: z.re.equal(w.re) & z.im.equal(w.im),
    "not_equal": lambda z, w: z.re.not_equal(w.re) | z.im.not_equal(w.im),
    "less": lambda z, w: _before(z, w, "less"),
    "less_equal": lambda z, w: _before(z, w, "less_equal"),
    "greater": lambda z, w: _before(w, z, "less"),
    "greater_equal": lambda z, w: _before(w, z, "less_equal"),
    "minimum": lambda z, w: _first_if(_before(z, w, "less_equal"), z, w),
    "maximum": lambda z, w: _first_if(_before(w, z, "less_equal"), z, w),
    "isnan": lambda z: REAL["isnan"](z.re) | REAL["isnan"](z.im),
    "isinf": lambda z: REAL["isinf"](z.re) | REAL["isinf"](z.im),
    "isfinite": lambda z: REAL["isfinite"](z.re) & REAL["isfinite"](z.im),
}
