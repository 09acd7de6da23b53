"""Deciding whether measured errors follow a power law, and fitting it if they do."""

import math

import attrs
import numpy as np

from pyxspde.complexity.fits import OrderFit

# Relative differences below this are rounding.
ROUNDING = 1e-12
_SIGNIFICANT = 4.0
_MOST_POINTS = 6
# Departures of ln(error) from a line, beyond its noise: one that ends the search for a straighter
# range, and the most that still counts as a power law.
_STRAIGHT, _NEARLY_STRAIGHT = 0.01, 0.035
_LOWEST_ORDER = 0.15


@attrs.frozen(kw_only=True, eq=False)
class Scaling:
    """How the error of one resource falls with its count.

    Attributes
    ----------
    verdict : str
        "power law", "exact", "spectral", "hidden by noise" or "not a power law".
    counts : ndarray
        Paths, time steps or lattice sites.
    errors : ndarray
        The relative error at each count. Without a power law, the step or lattice error is the
        change on doubling the count.
    noises : ndarray
        The standard errors of `errors`.
    fit : OrderFit or None
        The law, if the verdict is "power law".
    fitted : ndarray of bool, or None
        Which points the law was fitted to.
    note : str
        What the verdict means here.
    """

    verdict: str
    counts: np.ndarray
    errors: np.ndarray
    noises: np.ndarray
    fit: OrderFit | None = None
    fitted: np.ndarray | None = None
    note: str = ""


def of_errors(
    counts: np.ndarray, errors: np.ndarray, noises: np.ndarray, slack: float = 0.0
) -> Scaling:
    """Judge errors that were measured directly, and may depart from a law by ``slack`` more."""
    measured = Scaling(verdict="exact", counts=counts, errors=errors, noises=noises)
    if np.all(errors + noises <= ROUNDING):
        return attrs.evolve(measured, note="the error is rounding alone")
    clear = np.flatnonzero((errors > _SIGNIFICANT * noises) & (errors > ROUNDING))[-_MOST_POINTS:]
    if len(clear) < 3:
        if len(counts) < 3:
            return attrs.evolve(
                measured,
                verdict="not a power law",
                note="too few runs could be afforded; raise effort",
            )
        if errors[-1] + noises[-1] <= ROUNDING:
            exact_from = counts[errors + noises <= ROUNDING][0]
            return attrs.evolve(
                measured,
                note=f"the error is rounding from a count of {exact_from:.0f}",
            )
        bound = np.min(errors + 2 * noises)
        return attrs.evolve(
            measured,
            verdict="hidden by noise",
            note=f"changes fall below {bound:.1g}; raise effort to see them",
        )

    trials = [
        (used, *_fit(counts[used], errors[used], noises[used]))
        for used in (clear[n:] for n in range(len(clear) - 2))
    ]
    used, fit, departure = next(
        (trial for trial in trials if trial[2] <= _STRAIGHT + slack),
        min(trials, key=lambda trial: trial[2]),
    )
    if fit.order < max(_LOWEST_ORDER, 2 * fit.order_error):
        note = "the error does not fall: too coarse, or there is no limit"
    elif departure > _NEARLY_STRAIGHT + slack:
        note = "too coarse: the order is still changing"
    else:
        return attrs.evolve(
            measured, verdict="power law", fit=fit, fitted=np.isin(np.arange(len(counts)), used)
        )
    return attrs.evolve(measured, verdict="not a power law", note=note)


def of_differences(
    counts: np.ndarray,
    changes: np.ndarray,
    noises: np.ndarray,
    *,
    factor: float,
    may_be_spectral: bool,
) -> Scaling:
    """Judge the changes from each count to ``factor`` times it.

    If the error is ε₀ N⁻ⁿ, the change is that times 1 - factor⁻ⁿ.
    """
    scaling = of_errors(counts, changes, noises)
    if may_be_spectral and _accelerates(changes, noises):
        note = "the error falls faster than any power"
        return Scaling(verdict="spectral", counts=counts, errors=changes, noises=noises, note=note)
    if (fit := scaling.fit) is None:
        return scaling
    share = 1 - factor**-fit.order
    by_order = -math.log(factor) * (1 - share) / share
    variance = (
        fit.log_constant_error**2
        + 2 * by_order * fit.covariance
        + (by_order * fit.order_error) ** 2
    )
    fit = attrs.evolve(
        fit,
        log_constant=fit.log_constant - math.log(share),
        log_constant_error=math.sqrt(max(variance, 0)),
        covariance=fit.covariance + by_order * fit.order_error**2,
    )
    return attrs.evolve(scaling, errors=changes / share, noises=noises / share, fit=fit)


def _accelerates(changes: np.ndarray, noises: np.ndarray) -> bool:
    """Say whether the changes end in a fall too steep, and too sudden, for a power law."""
    bounds = np.maximum(changes + 2 * noises, ROUNDING)
    last = int(np.argmax(bounds <= ROUNDING)) if np.any(bounds <= ROUNDING) else len(bounds) - 1
    falls = -np.diff(np.log2(bounds[: last + 1]))
    if not falls.size or falls.max() < 6:
        return False
    # A floor may follow the fall, such as the one set by tails that reach the edge of the box.
    steepest = int(np.argmax(falls))
    if bounds[steepest + 1] > 1e-4:
        return False
    return bool(
        falls[steepest] > 10 or steepest == 0 or falls[steepest] > 1.3 * falls[steepest - 1]
    )


def _fit(counts: np.ndarray, errors: np.ndarray, noises: np.ndarray) -> tuple[OrderFit, float]:
    """Fit a line to logarithms, weighted by their noise. Also give its departure beyond the noise.

    The standard errors are those of the noise, scaled up if the points scatter by more.
    """
    x, y = np.log(counts), np.log(errors)
    spreads = np.hypot(noises / errors, _STRAIGHT / 2)
    (slope, intercept), covariance = np.polyfit(x, y, 1, w=1 / spreads, cov="unscaled")
    residuals = y - intercept - slope * x
    covariance *= max(float(np.sum((residuals / spreads) ** 2)) / (len(x) - 2), 1)
    fit = OrderFit(
        order=float(-slope),
        order_error=math.sqrt(covariance[0, 0]),
        log_constant=float(intercept),
        log_constant_error=math.sqrt(covariance[1, 1]),
        covariance=float(-covariance[0, 1]),
        scatter=math.sqrt(residuals @ residuals / (len(x) - 2)),
    )
    return fit, float(np.max(np.abs(residuals) - 2 * noises / errors))
