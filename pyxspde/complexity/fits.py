"""Power laws fitted to measured errors."""

import math

import attrs
import numpy as np
from numpy.typing import ArrayLike

from pyxspde.complexity.theory import Resource
from pyxspde.errors import InputError


@attrs.frozen(kw_only=True)
class OrderFit:
    """The law ln ε = log_constant - order · ln N, with standard errors.

    Attributes
    ----------
    order, order_error : float
        The order n and its standard error.
    log_constant, log_constant_error : float
        ln ε₀ and its standard error.
    covariance : float
        The covariance of `order` and `log_constant`. Over a short range of counts the two are
        almost perfectly correlated.
    scatter : float
        The standard deviation of ln ε about the line.
    """

    order: float
    order_error: float
    log_constant: float
    log_constant_error: float
    covariance: float
    scatter: float

    @property
    def constant(self) -> float:
        """The error that the law gives for a count of 1."""
        return math.exp(self.log_constant)

    def resource(self, name: str) -> Resource:
        """Return the law as a resource for ``allocate``, with its uncertainties.

        Parameters
        ----------
        name : str
            The name of the resource, such as "time".

        Returns
        -------
        Resource
            The fitted order and constant, with their standard errors and covariance.

        Raises
        ------
        InputError
            If the fitted order is not positive.
        """
        return Resource(
            name,
            self.order,
            self.constant,
            order_error=self.order_error,
            log_constant_error=self.log_constant_error,
            covariance=self.covariance,
        )


def fit_order(counts: ArrayLike, errors: ArrayLike) -> OrderFit:
    """Fit ε = ε₀ N⁻ⁿ to three or more points by least squares on logarithms.

    With x = ln N, y = ln ε and m points, the slope is b = s_xy/s_xx = -n and the intercept is
    a = ȳ - b x̄ = ln ε₀. The residuals have the variance s² = Σe²/(m - 2), which gives
    σ(b) = s/√s_xx, σ(a) = s √(1/m + x̄²/s_xx) and cov(n, a) = x̄ s²/s_xx.

    Parameters
    ----------
    counts : array_like
        The counts N: paths, time steps or lattice sites.
    errors : array_like
        The error ε at each count.

    Returns
    -------
    OrderFit
        The order and constant, with their standard errors.

    Raises
    ------
    InputError
        Unless both are flat lists of positive, finite numbers, of one length of at least 3, and
        the counts vary.
    """
    x, y = _logarithms("counts", counts), _logarithms("errors", errors)
    if x.size != y.size:
        raise InputError(f"There are {x.size} counts but {y.size} errors. Give one for each.")
    if x.size < 3:
        raise InputError(f"A fit with standard errors needs at least 3 points, not {x.size}.")
    if x.min() == x.max():
        raise InputError("All the counts are equal, so they cannot show an order. Vary them.")
    centred = x - x.mean()
    s_xx = centred @ centred
    slope = centred @ (y - y.mean()) / s_xx
    residuals = y - y.mean() - slope * centred
    variance = residuals @ residuals / (x.size - 2)
    return OrderFit(
        order=float(-slope),
        order_error=math.sqrt(variance / s_xx),
        log_constant=float(y.mean() - slope * x.mean()),
        log_constant_error=math.sqrt(variance * (1 / x.size + x.mean() ** 2 / s_xx)),
        covariance=float(x.mean() * variance / s_xx),
        scatter=math.sqrt(variance),
    )


def _logarithms(name: str, values: ArrayLike) -> np.ndarray:
    try:
        if np.iscomplexobj(values):
            raise TypeError
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a list of real numbers, not {values!r}.") from None
    if array.ndim != 1:
        raise InputError(f"{name} must be a flat list of numbers, not of shape {array.shape}.")
    bad = np.flatnonzero(~(np.isfinite(array) & (array > 0)))
    if bad.size:
        raise InputError(
            f"{name} must be positive and finite to fit a power law, "
            f"but {name}[{bad[0]}] is {array[bad[0]]}."
        )
    return np.log(array)
