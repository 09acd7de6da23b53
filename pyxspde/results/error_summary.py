"""xSPDE's summary of step, sampling and comparison errors, and chi-squared."""

from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from pyxspde.results.output import Output, Stage

# xSPDE's default ``tol``, the size under which an error counts as zero.
DEFAULT_TOL = 1e-20
# An error under this fraction of its output may be rounding, and must not dilute real errors.
_ACCUMULATED_ROUNDING = 1e-12
_ROUNDING = 4 * np.finfo(float).eps


@attrs.frozen(kw_only=True)
class OutputErrors:
    """The RMS errors of one output; ``None`` where one was not computed.

    Attributes
    ----------
    step, sampling : float or None
        The RMS of the output's step errors and of its sampling errors, divided by ``scale``.
    comparison : float or None
        The same for the difference between the mean and the comparison.
    chi2 : float or None
        Chi-squared per point.
    points : int
        The number of points in ``chi2``.
    scale : float or None
        The largest absolute value of the comparison, or else of the mean. It is ``None`` if the
        errors are absolute.
    """

    step: float | None
    sampling: float | None
    comparison: float | None
    chi2: float | None
    points: int
    scale: float | None


@attrs.frozen(kw_only=True)
class Errors:
    """The errors of a run. Each is the RMS over the outputs that have one, and 0 if none does.

    Attributes
    ----------
    total : float
        The RMS of those of ``step``, ``sampling`` and ``comparison`` that are not zero.
    step, sampling, comparison : float
        The errors due to the time step and to the finite number of paths, and the difference from
        ``compare``. They are relative to each output's largest value, unless ``relerr`` is off.
    chi2 : float
        Chi-squared per point, over all outputs. It is near 1 when the comparison agrees within
        the error bars, and 0 if it could not be computed.
    outputs : tuple of OutputErrors
        The errors of each output, in the order of ``Result.outputs``.
    """

    total: float
    step: float
    sampling: float
    comparison: float
    chi2: float
    outputs: tuple[OutputErrors, ...] = attrs.field(repr=False)


class _ErrorTerm(NamedTuple):
    """An error, whether it is above rounding (``clear``) and whether it is above zero."""

    value: float
    clear: bool
    present: bool


def summarise_errors(
    outputs: Sequence[Output], stages: Sequence[Stage], sub_ensembles: int
) -> Errors:
    """Apply xSPDE's error rules, reading the default ``tol`` as relative to each output."""
    largest = max((_peak(output.mean) for output in outputs), default=0.0)
    rows = []
    terms: dict[str, list[_ErrorTerm]] = {"step": [], "sampling": [], "comparison": []}
    with np.errstate(all="ignore"):
        for output in outputs:
            stage = stages[output.stage]
            tol = tolerance_of(stage)
            relerr = _parameter(stage, "relerr", True)
            scale = _scale(output, tol, largest) if relerr else None
            row = _output_errors(output, scale, tol, sub_ensembles)
            if scale and row.step is not None and _only_iterated(stage):
                row = attrs.evolve(row, step=row.step * scale)
            rows.append(row)
            size = _size(output) / (scale or 1.0)
            if relerr and scale is None:
                # What should be zero is left with the rounding of the quantities that cancel in it.
                size = max(size, min(largest, 1.0))
            for name, found in terms.items():
                if (value := getattr(row, name)) is not None:
                    found.append(_term(value, size, tol))
        overall = {name: _combine(found) for name, found in terms.items()}
        total = _combine(list(overall.values())).value
    if not all(np.isfinite(output.mean).all() for output in outputs):
        total = float("nan")
    points = sum(row.points for row in rows)
    chi2 = sum(row.chi2 * row.points for row in rows if row.chi2 is not None) / max(points, 1)
    return Errors(
        total=total,
        chi2=chi2,
        outputs=tuple(rows),
        **{name: term.value for name, term in overall.items()},
    )


def tolerance_of(stage: Stage) -> float | None:
    """Return the absolute ``tol`` that the user chose, or ``None`` for the scale-free default."""
    tol = _parameter(stage, "tol", DEFAULT_TOL)
    return None if tol == DEFAULT_TOL else tol


def combined_error(output: Output) -> np.ndarray:
    """Return √(step² + sampling² + comparison's error²) at each point."""
    error = np.zeros(output.mean.shape)
    for part in (output.step_error, output.sampling_error, output.compare_error):
        if part is not None:
            error = np.hypot(error, part)
    return error


def comparison_gaps(output: Output) -> np.ndarray | None:
    """Return mean - compare at the points where there is a comparison."""
    if output.compare is None:
        return None
    return (output.mean - output.compare)[~_is_left_out(output.compare)]


def _is_left_out(compare: np.ndarray) -> np.ndarray:
    """A comparison that is NaN everywhere off the centre of the box holds at the centre alone.

    Any other NaN is a fault, and is left to show.
    """
    is_off_centre = np.ones(compare.shape, bool)
    is_off_centre[(..., *(length // 2 for length in compare.shape[2:]))] = False
    return is_off_centre & np.isnan(compare[is_off_centre]).all()


def chi_squared_terms(output: Output, tol: float | None) -> np.ma.MaskedArray:
    """Return (mean - compare)²/error², masked where there is no error or a cut-off applies."""
    assert output.compare is not None
    error = combined_error(output)
    floor = np.sqrt(DEFAULT_TOL) * _size(output) if tol is None else np.sqrt(max(tol, 0.0))
    with np.errstate(all="ignore"):
        terms = ((output.mean - output.compare) / error) ** 2
        small = np.minimum(abs(output.mean), abs(output.compare)) <= output.cutoff
    # NaN fails both comparisons, so it stays in the sum.
    return np.ma.masked_array(terms, (error <= floor) | small | _is_left_out(output.compare))


def _parameter(stage: Stage, name: str, default: float) -> float:
    value = stage.parameters.get(name)
    return float(default if value is None else value)


def _only_iterated(stage: Stage) -> bool:
    """Whether the step error is only a forward-backward iteration's, which xSPDE does not scale."""
    parameters = stage.parameters
    return bool(parameters.get("fieldsb")) and not np.any(parameters.get("checks", True))


def _output_errors(
    output: Output, scale: float | None, tol: float | None, sub_ensembles: int
) -> OutputErrors:
    def scaled(error: np.ndarray | None) -> float | None:
        return None if error is None else _rms(error) / (scale or 1.0)

    chi2, points = None, 0
    if output.compare is not None and sub_ensembles > 1:
        kept = chi_squared_terms(output, tol).compressed()
        if kept.size:
            chi2, points = float(kept.mean()), kept.size
    return OutputErrors(
        step=scaled(output.step_error),
        sampling=scaled(output.sampling_error),
        comparison=scaled(comparison_gaps(output)),
        chi2=chi2,
        points=points,
        scale=scale,
    )


def _scale(output: Output, tol: float | None, largest: float) -> float | None:
    """Return the largest |compare| or |mean|, or ``None`` if that counts as zero."""
    scale = _peak(output.mean if output.compare is None else output.compare)
    if tol is not None:
        return scale if scale > 0 and scale >= np.sqrt(max(tol, 0.0)) else None
    negligible = np.sqrt(DEFAULT_TOL)
    if scale <= negligible * _peak(output.mean):
        return None
    # A residual that is pure rounding, such as a constraint, is tiny beside outputs of ordinary
    # size and changes wholly with the step. An output that is merely small does not.
    is_rounding = (
        scale < negligible * min(largest, 1.0)
        and largest > negligible
        and output.step_error is not None
        and _rms(output.step_error) > 0.1 * scale
    )
    return None if is_rounding else scale


def _term(value: float, size: float, tol: float | None) -> _ErrorTerm:
    if tol is not None:
        return _ErrorTerm(value, not value <= tol, not value <= tol)
    return _ErrorTerm(
        value, not value <= _ACCUMULATED_ROUNDING * size, not value <= _ROUNDING * size
    )


def _combine(terms: Sequence[_ErrorTerm]) -> _ErrorTerm:
    clear = [term.value for term in terms if term.clear]
    counted = clear or [term.value for term in terms if term.present]
    return _ErrorTerm(_rms(np.array(counted)), bool(clear), bool(counted))


def _size(output: Output) -> float:
    return max(_peak(output.mean), 0.0 if output.compare is None else _peak(output.compare))


def _peak(values: np.ndarray) -> float:
    return float(np.max(abs(values), where=np.isfinite(values), initial=0.0))


def _rms(values: np.ndarray) -> float:
    """Return the root mean square, scaled first so that squares neither overflow nor vanish."""
    if values.size == 0:
        return 0.0
    peak = _peak(values) or 1.0
    return peak * float(np.sqrt(np.mean((values / peak) ** 2)))
