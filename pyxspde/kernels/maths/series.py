"""Polynomials and constants for the elementary functions, derived when they are first needed."""

import functools
import math
from collections.abc import Callable, Sequence
from fractions import Fraction

from pyxspde.kernels import jit
from pyxspde.kernels.ir import Value

# Adding this rounds a double to a whole number, and leaves that number in its low bits.
ROUNDER = 1.5 * 2**52
SIGN_BIT = 1 << 63

# Enough that the terms left out are below rounding on the reduced ranges.
_TAYLOR_TERMS = 30


def _inverse_tangent_sum(n: int, sign: int) -> Fraction:
    """Return arctan(1/n) for sign -1, or artanh(1/n) for +1, to about 200 bits."""
    one = 1 << 210
    return Fraction(
        sum(sign**k * (one // ((2 * k + 1) * n ** (2 * k + 1))) for k in range(70)), one
    )


PI = 16 * _inverse_tangent_sum(5, -1) - 4 * _inverse_tangent_sum(239, -1)
LN2 = 2 * _inverse_tangent_sum(3, 1)
LN10 = 3 * LN2 + 2 * _inverse_tangent_sum(9, 1)


def split(number: Fraction, *widths: int) -> list[float]:
    """Write a number as a sum of doubles: some with so many significant bits, then the rest."""
    parts = []
    for width in widths:
        mantissa, exponent = math.frexp(number)
        parts.append(math.ldexp(round(math.ldexp(mantissa, width)), exponent - width))
        number -= Fraction(parts[-1])
    return [*parts, float(number)]


@functools.cache
def economise(
    taylor: Callable[[int], float], low: float, high: float, terms: int
) -> tuple[float, ...]:
    """Shorten Σ taylor(k) x^k to a nearly minimax polynomial on [low, high], lowest power first.

    Each highest term is cancelled by a multiple of the interval's Chebyshev polynomial.
    """
    scale, shift = 2 / (high - low), -(high + low) / (high - low)
    chebyshev = [[1.0], [shift, scale]]
    while len(chebyshev) < _TAYLOR_TERMS:
        before, last = chebyshev[-2:]
        columns = zip([*last, 0], [0, *last], [*before, 0, 0], strict=True)
        chebyshev.append([2 * (shift * a + scale * b) - c for a, b, c in columns])
    series = [taylor(k) for k in range(_TAYLOR_TERMS)]
    while len(series) > terms:
        *lower, leading = chebyshev[len(series) - 1]
        weight = series.pop() / leading
        series = [a - weight * b for a, b in zip(series, lower, strict=True)]
    return tuple(series)


def horner(x: Value, coefficients: Sequence[float]) -> Value:
    """Evaluate Σ coefficients[k] x^k."""
    total = x.function.constant(x.type, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = x.function.fma(total, x, coefficient)
    return total


def bits(x: Value) -> Value:
    return x.cast("bitcast", "i64")


def from_bits(word: Value) -> Value:
    return word.cast("bitcast", "double")


def flip_sign(x: Value, word: Value) -> Value:
    """Negate x where the top bit of ``word`` is set."""
    return from_bits(bits(x) ^ (word & SIGN_BIT))


def with_sign(size: Value, x: Value) -> Value:
    return x.function.intrinsic("copysign", size, x)


def square_root(x: Value) -> Value:
    return x.function.intrinsic("sqrt", x)


def at_most(x: Value, limit: float) -> Value:
    """Return min(x, limit), keeping NaN."""
    return x.function.select(x > limit, limit, x)


def at_least(x: Value, limit: float) -> Value:
    """Return max(x, limit), keeping NaN."""
    return x.function.select(x < limit, limit, x)


def rarely(needed: Value, exception: Callable[[], Value], otherwise: Value) -> Value:
    """Return ``exception()`` in the lanes that need it. It is run only if there are any."""
    f, merged = needed.function, needed
    # LLVM would pack the masks of several registers into one, which takes longer.
    while merged.lanes > jit.vector_width():
        half = merged.lanes // 2
        lower, upper = (f.shuffle(merged, merged, range(n, n + half)) for n in (0, half))
        merged = lower | upper
    before = f.block
    with f.when(f.any(merged), rarely=True):
        mixed, rare = f.select(needed, exception(), otherwise), f.block
    return f.phi([(otherwise, before), (mixed, rare)])
