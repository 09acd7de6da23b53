"""Logarithms, powers and the inverse hyperbolic functions.

With x = 2^n m, √½ ≤ m < √2 and s = (m - 1) / (m + 1): ln x = n ln 2 + 2 (s + s³/3 + s⁵/5 + ...).
"""

import math
import sys
from fractions import Fraction

from pyxspde.kernels.ir import Operand, Value
from pyxspde.kernels.maths.exponentials import LN2_HIGH, LN2_LOW, exp2, exp_of_sum
from pyxspde.kernels.maths.series import (
    LN2,
    LN10,
    bits,
    economise,
    flip_sign,
    from_bits,
    horner,
    split,
    square_root,
    with_sign,
)

# s = (m - 1)/(m + 1) for m between 1/√2 and √2, so s² ≤ (3 - 2√2)².
LARGEST_S_SQUARED = 0.02944
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_ONE_BITS = 0x3FF << 52
# Above this, x² + 1 and x² - 1 are x², and ln(1 + x) is ln x.
_HUGE = 1e18


def _from_cube(k: int) -> float:
    return 2 / (2 * k + 3)


def _from_fifth_power(k: int) -> float:
    return 2 / (2 * k + 5)


def decompose(x: Value) -> tuple[Value, Value]:
    """Return n and m for a positive normal number."""
    shifted = bits(x) + (_ONE_BITS - _ROOT_HALF_BITS)
    # Placing the exponent in the low bits of 2^52 converts it without AVX-512's instruction.
    n = from_bits((shifted >> 52) | (0x433 << 52)) - (2.0**52 + 1023)
    return n, from_bits((shifted & (2**52 - 1)) + _ROOT_HALF_BITS)


def _decompose_any(x: Value) -> tuple[Value, Value]:
    f = x.function
    subnormal = x < sys.float_info.min
    n, m = decompose(f.select(subnormal, x * 2.0**54, x))
    return f.select(subnormal, n - 54, n), m


def _log_near_one(m: Value) -> Value:
    """Return ln m = d - s (d - 2s²/3 - 2s⁴/5 - ...), in which d = m - 1 is exact."""
    f = m.function
    d = m - 1
    s = d / (m + 1)
    square = s * s
    series = horner(square, economise(_from_cube, 0, LARGEST_S_SQUARED, 7))
    return f.fma(s, f.fma(square, series, -d), d)


def _with_limits(x: Value, logarithm: Value) -> Value:
    """Put in the logarithms of zero, infinity, NaN and negative numbers."""
    f = x.function
    outside = f.select(f.compare("==", x, 0.0), -math.inf, math.nan)
    return f.select(x > 0, f.select(x < math.inf, logarithm, x), outside)


def log_of_normal(x: Value) -> Value:
    """Return ln x for x that is known to be a positive normal number."""
    n, m = decompose(x)
    return x.function.fma(n, float(LN2), _log_near_one(m))


def log(x: Value) -> Value:
    n, m = _decompose_any(x)
    return _with_limits(x, x.function.fma(n, float(LN2), _log_near_one(m)))


def log2(x: Value) -> Value:
    n, m = _decompose_any(x)
    return _with_limits(x, x.function.fma(_log_near_one(m), float(1 / LN2), n))


def log1p(x: Value) -> Value:
    """Return ln u + (x - (u - 1)) / u, where u is 1 + x rounded."""
    u = 1 + x
    return with_sign(_with_limits(u, log_of_normal(u) + (x - (u - 1)) / u), x)


def _exact_product(a: Value, b: Operand) -> tuple[Value, Value]:
    product = a * b
    return product, a.function.intrinsic("fma", a, b, -product)


def _exact_sum(larger: Value, smaller: Value) -> tuple[Value, Value]:
    total = larger + smaller
    return total, (larger - total) + smaller


def _long_log(x: Value) -> tuple[Value, Value]:
    """Return ln x as a sum of two doubles, good to about 64 bits, for finite x > 0."""
    f = x.function
    n, m = _decompose_any(x)
    d = m - 1
    divisor, divisor_low = _exact_sum(f.constant(x.type, 2.0), d)
    inverse = 1 / divisor
    s = d * inverse
    s_low = f.fma(-s, divisor_low, f.intrinsic("fma", -s, divisor, d)) * inverse
    square, square_low = _exact_product(s, s)
    cube, cube_low = _exact_product(square, s)
    two_thirds, two_thirds_low = split(Fraction(2, 3), 53)
    term, low = _exact_product(cube, two_thirds)
    low = f.fma(f.fma(square_low, s, cube_low), two_thirds, f.fma(cube, two_thirds_low, low))
    low = f.fma(s_low, horner(square, [2, 2, 2]), low)
    series = horner(square, economise(_from_fifth_power, 0, LARGEST_S_SQUARED, 8))
    low = f.fma(cube * square, series, low)
    high, first_lost = _exact_sum(s + s, term)
    high, second_lost = _exact_sum(n * LN2_HIGH, high)
    return _exact_sum(high, f.fma(n, LN2_LOW, low + first_lost + second_lost))


def log10(x: Value) -> Value:
    """Use the long logarithm, so that powers of ten give whole numbers."""
    f = x.function
    high, low = _long_log(x)
    factor, factor_low = split(1 / LN10, 53)
    product, lost = _exact_product(high, factor)
    return _with_limits(x, product + f.fma(low, factor, f.fma(high, factor_low, lost)))


def power(x: Value, y: Value) -> Value:
    """Return exp(y ln|x|), with the signs and limits of C's pow."""
    f = x.function
    size = abs(x)
    high, low = _long_log(size)
    product, lost = _exact_product(_with_limits(size, high), y)
    value = exp_of_sum(product, f.fma(low, y, lost))

    whole = f.compare("==", f.intrinsic("trunc", y), y)
    odd = whole & f.compare("!=", f.intrinsic("trunc", 0.5 * y), 0.5 * y)
    value = f.select(f.compare("==", size, 1.0) & (whole | (x > 0)), 1.0, value)
    value = f.select(odd, flip_sign(value, bits(x)), value)
    value = f.select((x < 0) & (x > -math.inf) & ~whole, math.nan, value)
    return f.select(f.compare("==", y, 0.0), 1.0, value)


def cbrt(x: Value) -> Value:
    """Improve y = 2^(log2|x| / 3) by one Newton step, y + (|x| / y² - y) / 3."""
    f, size = x.function, abs(x)
    y = exp2(log2(size) * (1 / 3))
    square, square_low = _exact_product(y, y)
    # The residual is scaled so that it neither overflows nor is lost among the subnormals.
    scale = f.select(size < 1, 2.0**200, 2.0**-200)
    residual = f.fma(-y * scale, square_low, f.intrinsic("fma", -y * scale, square, size * scale))
    root = y + residual / (3 * square * scale)
    return f.select((size > 0) & (size < math.inf), with_sign(root, x), x)


def _log1p_or_doubled(size: Value, argument: Value) -> Value:
    """Return ln(1 + argument), or its limit ln(2 size) where the argument could overflow."""
    f = size.function
    huge = size > _HUGE
    return log1p(f.select(huge, size, argument)) + f.select(huge, float(LN2), 0.0)


def arcsinh(x: Value) -> Value:
    """Return ln(1 + |x| + x² / (1 + √(1 + x²))), signed as x."""
    size, square = abs(x), x * x
    return with_sign(_log1p_or_doubled(size, size + square / (1 + square_root(1 + square))), x)


def arccosh(x: Value) -> Value:
    """Return ln(1 + t + √(t (t + 2))) with t = x - 1."""
    t = x - 1
    return x.function.select(x < 1, math.nan, _log1p_or_doubled(x, t + square_root(t * (t + 2))))


def arctanh(x: Value) -> Value:
    """Return ln(1 + 2|x| / (1 - |x|)) / 2, signed as x."""
    size = abs(x)
    return with_sign(0.5 * log1p((size + size) / (1 - size)), x)
