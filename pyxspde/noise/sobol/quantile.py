"""The inverse of the normal distribution function, as vector code good to about 1e-12.

With w = -ln(4u(1 - u)), the quantile divided by 2u - 1 is a smooth function of w in the centre,
and of √w in the tails. Each is interpolated at Chebyshev points.
"""

import functools
import math
from statistics import NormalDist

import numpy as np

from pyxspde.kernels.ir import Value
from pyxspde.kernels.maths.logarithms import log_of_normal
from pyxspde.kernels.maths.series import horner, square_root

# All but 1 in 2000 numbers are central. The tails end at u = 2^-53.
_CENTRE = (0.0, 7.0, 18)
_TAILS = (math.sqrt(7.0), 6.0, 28)


@functools.cache
def _coefficients(low: float, high: float, terms: int, exponent: int) -> tuple[float, ...]:
    """Fit quantile / (2u - 1) as a polynomial in y - (low + high) / 2, where w = y^exponent."""
    half = (high - low) / 2

    def ratio(t: float) -> float:
        w = (low + half * (t + 1)) ** exponent
        centred = math.sqrt(-math.expm1(-w))
        return -NormalDist().inv_cdf(math.exp(-w) / (2 + 2 * centred)) / centred

    chebyshev = np.polynomial.chebyshev
    series = chebyshev.cheb2poly(chebyshev.chebinterpolate(np.vectorize(ratio), terms - 1))
    return tuple(series / half ** np.arange(terms))


def _fitted(y: Value, piece: tuple[float, float, int], exponent: int) -> Value:
    # Even and odd powers make two chains, which the CPU can work on at once.
    t, coefficients = y - (piece[0] + piece[1]) / 2, _coefficients(*piece, exponent)
    square = t * t
    return y.function.fma(t, horner(square, coefficients[1::2]), horner(square, coefficients[::2]))


def normal_quantile(u: Value) -> Value:
    """Return x with Φ(x) = u, for 2^-53 ≤ u ≤ 1 - 2^-53."""
    f = u.function
    w = -log_of_normal(4 * u * (1 - u))
    central, before = _fitted(w, _CENTRE, 1), f.block
    in_tail = w > _CENTRE[1]
    with f.when(f.any(in_tail), rarely=True):
        mixed, rare = f.select(in_tail, _fitted(square_root(w), _TAILS, 2), central), f.block
    return f.phi([(central, before), (mixed, rare)]) * f.fma(u, 2.0, -1.0)
