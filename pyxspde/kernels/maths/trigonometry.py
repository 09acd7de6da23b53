"""Circular functions, from x = n π/2 + r with |r| ≤ π/4, and their inverses."""

import math

from pyxspde.kernels.ir import Value
from pyxspde.kernels.maths import libm
from pyxspde.kernels.maths.series import (
    PI,
    ROUNDER,
    at_least,
    at_most,
    bits,
    economise,
    flip_sign,
    horner,
    split,
    square_root,
    with_sign,
)

# Up to this argument n has 20 bits, so its products with 33-bit parts of π/2 are exact.
_REDUCIBLE = 1.6e6
_HALF_PI_PARTS = split(PI / 2, 33, 33)
# (π/4)², rounded up.
_LARGEST_R_SQUARED = 0.6169
_TAN_EIGHTH_PI = math.sqrt(2) - 1


def _sine_from_cube(k: int) -> float:
    return (-1) ** (k + 1) / math.factorial(2 * k + 3)


def _cosine_from_square(k: int) -> float:
    return (-1) ** (k + 1) / math.factorial(2 * k + 2)


def _arctangent_from_cube(k: int) -> float:
    return (-1) ** (k + 1) / (2 * k + 3)


def _quadrant(size: Value) -> tuple[Value, Value, Value, Value]:
    """Return a word whose low bits are n, whether n is odd, sin r and cos r."""
    f = size.function
    rounded = f.fma(size, float(2 / PI), ROUNDER)
    n, r = rounded - ROUNDER, size
    for part in _HALF_PI_PARTS:
        r = f.fma(n, -part, r)
    square = r * r
    sine = f.fma(
        r * square, horner(square, economise(_sine_from_cube, 0, _LARGEST_R_SQUARED, 6)), r
    )
    cosine = horner(square, [1, *economise(_cosine_from_square, 0, _LARGEST_R_SQUARED, 7)])
    return bits(rounded), f.compare("!=", bits(rounded) & 1, 0), sine, cosine


def sin(x: Value) -> Value:
    n, odd, sine, cosine = _quadrant(abs(x))
    value = flip_sign(x.function.select(odd, cosine, sine), (n << 62) ^ bits(x))
    return libm.where(abs(x) > _REDUCIBLE, "sin", x, value)


def cos(x: Value) -> Value:
    n, odd, sine, cosine = _quadrant(abs(x))
    value = flip_sign(x.function.select(odd, sine, cosine), (n + 1) << 62)
    return libm.where(abs(x) > _REDUCIBLE, "cos", x, value)


def _sine_of_remainder(x: Value, halves: Value, word: Value) -> Value:
    """Return sin r for r = x - halves π within ±π/2, negated if ``word`` is odd."""
    f, r = x.function, x
    for part in _HALF_PI_PARTS:
        r = f.fma(halves, -2 * part, r)
    square, r = r * r, flip_sign(r, word << 63)
    series = horner(square, economise(_sine_from_cube, 0, 4 * _LARGEST_R_SQUARED, 8))
    return at_least(at_most(f.fma(r * square, series, r), 1.0), -1.0)


def lone_sin(x: Value) -> Value:
    """Return sin x by one polynomial. ``sin`` has two, but shares them with the cosine of x.

    It differs from ``sin`` by rounding, and in giving 0 for -0.
    """
    rounded = x.function.fma(x, float(1 / PI), ROUNDER)
    value = _sine_of_remainder(x, rounded - ROUNDER, bits(rounded))
    return libm.where(abs(x) > _REDUCIBLE, "sin", x, value)


def lone_cos(x: Value) -> Value:
    """Return cos x = sin(x + π/2) as ``lone_sin`` does."""
    rounded = x.function.fma(abs(x), float(1 / PI), 0.5) + ROUNDER
    value = _sine_of_remainder(abs(x), rounded - ROUNDER - 0.5, bits(rounded))
    return libm.where(abs(x) > _REDUCIBLE, "cos", x, value)


def tan(x: Value) -> Value:
    f = x.function
    n, odd, sine, cosine = _quadrant(abs(x))
    value = flip_sign(
        f.select(odd, cosine, sine) / f.select(odd, sine, cosine), (n << 63) ^ bits(x)
    )
    return libm.where(abs(x) > _REDUCIBLE, "tan", x, value)


def _first_quadrant_angle(y: Value, x: Value) -> Value:
    """Return arctan(y / x) for x, y ≥ 0 that have a ratio and a finite sum.

    The angle is measured from the nearest of 0, π/4 and π/2.
    """
    f = x.function
    steep, shallow = x < y * _TAN_EIGHTH_PI, y <= x * _TAN_EIGHTH_PI
    t = f.select(steep, -x, f.select(shallow, y, y - x)) / f.select(
        steep, y, f.select(shallow, x, y + x)
    )
    eighths = f.select(steep, 2.0, f.select(shallow, 0.0, 1.0))
    square = t * t
    series = horner(square, economise(_arctangent_from_cube, 0, 0.1716, 11))
    high, low = split(PI / 4, 53)
    return f.fma(eighths, high, t + f.fma(t * square, series, eighths * low))


def _mirrored(angle: Value, x: Value) -> Value:
    """Return π - angle where x has its sign bit set."""
    high, low = split(PI, 53)
    return x.function.select(bits(x) < 0, high - (angle - low), angle)


def arctan(x: Value) -> Value:
    return with_sign(_first_quadrant_angle(abs(x), x.function.constant(x.type, 1.0)), x)


def arcsin(x: Value) -> Value:
    return with_sign(_first_quadrant_angle(abs(x), square_root((1 - x) * (1 + x))), x)


def arccos(x: Value) -> Value:
    return _mirrored(_first_quadrant_angle(square_root((1 - x) * (1 + x)), abs(x)), x)


def arctan2(y: Value, x: Value) -> Value:
    f = x.function
    # Equal sizes have no ratio if they are zero or infinite.
    equal, zero = f.compare("==", abs(x), abs(y)), f.compare("==", y, 0.0)
    total = abs(x) + abs(y)
    scale = f.select(total > 2.0**1023, 0.25, f.select(total < 2.0**-900, 2.0**100, 1.0))
    angle = _first_quadrant_angle(abs(y) * scale, abs(x) * scale)
    angle = f.select(equal, f.select(zero, 0.0, math.pi / 4), angle)
    return with_sign(_mirrored(angle, x), y)


def hypot(x: Value, y: Value) -> Value:
    """Return √(x² + y²), scaling by a power of two where the squares would leave the range."""
    f = x.function
    total = abs(x) + abs(y)
    large, small = total > 2.0**500, total < 2.0**-450
    scale = f.select(large, 2.0**-600, f.select(small, 2.0**600, 1.0))
    unit = f.select(large, 2.0**600, f.select(small, 2.0**-600, 1.0))
    infinite = f.compare("==", abs(x), math.inf) | f.compare("==", abs(y), math.inf)
    x, y = x * scale, y * scale
    return f.select(infinite, math.inf, square_root(f.fma(x, x, y * y)) * unit)
