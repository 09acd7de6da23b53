"""Exponentials, from exp(x) = 2^n exp(r) with |r| ≤ ln(2)/2, and the hyperbolic functions."""

import math

from pyxspde.kernels.ir import Value
from pyxspde.kernels.maths.series import (
    LN2,
    ROUNDER,
    at_least,
    at_most,
    bits,
    economise,
    from_bits,
    horner,
    rarely,
    split,
    with_sign,
)

LN2_HIGH, LN2_LOW = split(LN2, 40)
# Beyond these, exp(x) rounds to zero and exp(x)/2 overflows.
_LOWEST, _HIGHEST = -746.0, 710.6
# Within this, exp(x) and its half are normal numbers.
_MODERATE = 707.0
# Beyond this, exp(-x) is lost beside 1.
_SATURATED = 40.0


def _taylor(k: int) -> float:
    return 1 / math.factorial(k + 2)


def _curvature(r: Value) -> Value:
    """Return (exp(r) - 1 - r) / r²."""
    return horner(r, economise(_taylor, -0.35, 0.35, 10))


def _remainder(x: Value, n: Value) -> Value:
    """Return r = x - n ln 2."""
    return x.function.fma(n, -LN2_LOW, x.function.fma(n, -LN2_HIGH, x))


def _power_of_two(n: Value, shift: int = 0) -> Value:
    """Return 2^(n + shift), which must be a normal number."""
    return from_bits(bits(n + (ROUNDER + 1023 + shift)) << 52)


def _scale(x: Value, n: Value, shift: int = 0) -> Value:
    """Return x 2^(n + shift). Two factors let it overflow or become subnormal as it should."""
    half = bits(x.function.fma(n, 0.5, ROUNDER + 1023))
    rest = bits(n + (ROUNDER + 2046 + shift)) - half
    return x * from_bits(half << 52) * from_bits(rest << 52)


def _near_zero(r: Value) -> Value:
    return r.function.fma(r.function.fma(_curvature(r), r, 1.0), r, 1.0)


def exp(x: Value, shift: int = 0) -> Value:
    """Return 2^shift exp(x)."""
    f = x.function
    rounded = f.fma(x, float(1 / LN2), ROUNDER + shift)
    n = rounded - (ROUNDER + shift)
    value = _near_zero(_remainder(x, n))

    def near_the_limits() -> Value:
        within = _scale(value, n, shift)
        return f.select(x > _HIGHEST, math.inf, f.select(x < _LOWEST, 0.0, within))

    is_extreme = f.compare("ugt", abs(x), _MODERATE)
    return rarely(is_extreme, near_the_limits, from_bits(bits(value) + (bits(rounded) << 52)))


def exp2(x: Value) -> Value:
    x = at_least(at_most(x, 1025.0), -1080.0)
    n = (x + ROUNDER) - ROUNDER
    return _scale(_near_zero((x - n) * float(LN2)), n)


def exp_of_sum(high: Value, low: Value) -> Value:
    """Return exp(high + low) for a tiny ``low``, so closely that exact results come out exact."""
    f = high.function
    x = at_least(at_most(high, _HIGHEST), _LOWEST)
    n = f.fma(x, float(1 / LN2), ROUNDER) - ROUNDER
    head = f.fma(n, -LN2_HIGH, x)
    tail = f.fma(n, -LN2_LOW, f.select(abs(high) < -_LOWEST, low, 0.0))
    r = head + tail
    leading = 1 + r
    lost = ((1 - leading) + r) + ((head - r) + tail) * leading
    return _scale(leading + f.fma(r * r, _curvature(r), lost), n)


def _quarter_expm1(x: Value) -> Value:
    """Return (exp(x) - 1) / 4 = 2^(n-2) (exp(r) - 1) + (2^(n-2) - 1/4)."""
    f = x.function
    n = f.fma(x, float(1 / LN2), ROUNDER) - ROUNDER
    r = _remainder(x, n)
    scale = _power_of_two(n, -2)
    return f.fma(f.fma(r * r, _curvature(r), r), scale, scale - 0.25)


def _unless_tiny(x: Value, value: Value) -> Value:
    """Keep the sign of zero and every bit of a subnormal, for a function that starts as x."""
    return x.function.select(abs(x) < 1e-20, x, value)


def expm1(x: Value) -> Value:
    return _unless_tiny(x, 4 * _quarter_expm1(at_least(at_most(x, _HIGHEST), -_SATURATED)))


def sinh(x: Value) -> Value:
    """Return (e + e / (e + 1)) / 2 with e = exp|x| - 1, signed as x."""
    quarter = _quarter_expm1(at_most(abs(x), _HIGHEST))
    size = x.function.fma(quarter / (quarter + 0.25), 0.5, quarter + quarter)
    return _unless_tiny(x, with_sign(size, x))


def cosh(x: Value) -> Value:
    half = exp(abs(x), shift=-1)
    return half + 0.25 / half


def tanh(x: Value) -> Value:
    """Return e / (e + 2) with e = exp|2x| - 1, signed as x."""
    quarter = _quarter_expm1(at_most(2 * abs(x), _SATURATED))
    return _unless_tiny(x, with_sign(quarter / (quarter + 0.5), x))
