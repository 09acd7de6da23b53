"""Linear algebra, transforms, interpolation, quadrature and roots, by NumPy and SciPy."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyxspde.matlab.runtime.calling import call
from pyxspde.matlab.runtime.operators import expand, times
from pyxspde.matlab.runtime.reductions import vecnorm
from pyxspde.matlab.runtime.registry import builtin, define, wanted
from pyxspde.matlab.runtime.shaping import axis_of, reshape, with_axis
from pyxspde.matlab.runtime.values import (
    Cell,
    MatlabError,
    MatlabValue,
    concrete,
    count_of,
    elements,
    is_complex,
    is_traced,
    narrowed,
    numbers,
    scalar,
    shape_of,
    simplest,
    whole,
)

Function = Callable[..., Any]


def _of_matrix(name: str) -> Function:
    def apply(matrix: Any) -> Any:
        import scipy.linalg

        return simplest(np.asarray(narrowed(getattr(scipy.linalg, name)(concrete(matrix)))))

    return apply


for _name in ("inv", "pinv", "det", "expm", "logm", "sqrtm"):
    define(_name, _of_matrix(_name))
define("chol", _of_matrix("cholesky"))
define("null", _of_matrix("null_space"))
define("rank", lambda matrix: int(np.linalg.matrix_rank(concrete(matrix))))
define("cond", lambda matrix: np.linalg.cond(concrete(matrix)))
define("roots", lambda coefficients: simplest(np.roots(elements(coefficients)).reshape(-1, 1)))
define("polyder", lambda coefficients: simplest(np.polyder(elements(coefficients))))


@builtin
def norm(value: MatlabValue, order: MatlabValue = 2) -> MatlabValue:
    frobenius = isinstance(order, str) and order == "fro"
    power = 2 if frobenius else np.inf if isinstance(order, str) else scalar(order)
    if not count_of(value):
        return 0.0
    if frobenius or count_of(value) in shape_of(value):
        return vecnorm(reshape(value, count_of(value), 1), power, 1)
    return np.linalg.norm(concrete(value), power)


@builtin
def eig(matrix: MatlabValue, *, nargout: int = 1) -> Any:
    values = concrete(matrix)
    hermitian = np.array_equal(values, values.conj().T)
    roots, vectors = np.linalg.eigh(values) if hermitian else np.linalg.eig(values)
    if nargout > 1:
        return simplest(vectors), simplest(np.diag(roots))
    return simplest(roots.reshape(-1, 1))


@builtin
def svd(matrix: MatlabValue, *, nargout: int = 1) -> Any:
    left, singular, right = np.linalg.svd(concrete(matrix))
    if nargout <= 1:
        return simplest(singular.reshape(-1, 1))
    middle = np.zeros(shape_of(matrix))
    np.fill_diagonal(middle, singular)
    return wanted(nargout, left, middle, right.conj().T)


@builtin
def toeplitz(column: MatlabValue, row: MatlabValue = None) -> MatlabValue:
    import scipy.linalg

    if row is None:
        return simplest(scipy.linalg.toeplitz(elements(column)).T)
    return simplest(scipy.linalg.toeplitz(elements(column), elements(row)))


@builtin
def blkdiag(*blocks: MatlabValue) -> MatlabValue:
    import scipy.linalg

    return simplest(scipy.linalg.block_diag(*map(concrete, blocks)))


def _is_conjugate_symmetric(values: np.ndarray, axes: tuple[int, ...]) -> bool:
    return bool(np.array_equal(values, np.roll(np.flip(values, axes), 1, axes).conj()))


def _transform(values: Any, axes: tuple[int, ...], inverse: bool) -> Any:
    if is_traced(values):
        return (np.fft.ifftn if inverse else np.fft.fftn)(values, axes=axes)
    import scipy.fft

    result = (scipy.fft.ifftn if inverse else scipy.fft.fftn)(values, axes=axes)
    return simplest(result.real if inverse and _is_conjugate_symmetric(values, axes) else result)


def _along_one_axis(inverse: bool) -> Function:
    def apply(value: MatlabValue, count: Any = None, dim: Any = None) -> Any:
        axis = axis_of(value, dim)
        values = with_axis(numbers(value), axis)
        if count is not None and count_of(count) and whole(count) != values.shape[axis]:
            widths = [(0, whole(count) * (k == axis)) for k in range(values.ndim)]
            values = np.take(np.pad(values, widths), np.arange(whole(count)), axis)
        return _transform(values, (axis,), inverse)

    return apply


define("fft", _along_one_axis(inverse=False))
define("ifft", _along_one_axis(inverse=True))
define("fft2", lambda x: _transform(numbers(x), (0, 1), inverse=False))
define("ifft2", lambda x: _transform(numbers(x), (0, 1), inverse=True))
define("fftn", lambda x: _transform(numbers(x), tuple(range(len(shape_of(x)))), inverse=False))
define("ifftn", lambda x: _transform(numbers(x), tuple(range(len(shape_of(x)))), inverse=True))


@builtin
def polyval(coefficients: MatlabValue, points: MatlabValue) -> MatlabValue:
    def horner(x: Any) -> Any:
        total = np.zeros_like(x)
        for coefficient in elements(coefficients):
            total = total * x + coefficient
        return total

    return expand(horner, points)


@builtin
def polyfit(points: MatlabValue, values: MatlabValue, degree: MatlabValue) -> MatlabValue:
    return simplest(np.polyfit(elements(points), elements(values), whole(degree)))


@builtin
def conv(left: MatlabValue, right: MatlabValue, part: MatlabValue = "full") -> MatlabValue:
    first, second = elements(left), elements(right)
    start, count = {
        "full": (0, first.size + second.size - 1),
        "same": (second.size // 2, first.size),
        "valid": (second.size - 1, max(first.size - second.size + 1, 0)),
    }[part]
    model = right if part == "full" and second.size >= first.size else left
    result = np.convolve(first, second)[start : start + count]
    return simplest(result.reshape((1, -1) if shape_of(model)[0] == 1 else (-1, 1)))


@builtin
def filter_(numerator: MatlabValue, denominator: MatlabValue, value: MatlabValue) -> MatlabValue:
    import scipy.signal

    taps = elements(numerator), elements(denominator)
    return simplest(scipy.signal.lfilter(*taps, concrete(value), axis_of(value, None)))


@builtin
def gradient(value: MatlabValue, *spacings: MatlabValue, nargout: int = 1) -> Any:
    """Take central differences, along the rows of a matrix first and then down its columns."""
    values = concrete(value)
    is_vector = values.ndim == 2 and 1 in values.shape
    axes = [axis_of(value, None)] if is_vector else [1, 0, *range(2, values.ndim)]
    if len(spacings) not in (0, 1, len(axes)):
        raise MatlabError(f"gradient needs one spacing, or one for each of {len(axes)} axes.")

    def slope(axis: int, spacing: Any) -> Any:
        if values.shape[axis] < 2:
            return simplest(np.zeros(values.shape))
        steps = np.gradient(elements(spacing)) if count_of(spacing) > 1 else scalar(spacing)
        return np.moveaxis(np.moveaxis(np.gradient(values, axis=axis), axis, -1) / steps, -1, axis)

    return wanted(nargout, *map(slope, axes, (spacings or (1,)) * len(axes)))


@builtin
def unwrap(value: MatlabValue) -> MatlabValue:
    return simplest(np.unwrap(concrete(value), axis=axis_of(value, None)))


@builtin
def interp1(
    points: MatlabValue,
    values: MatlabValue,
    at: MatlabValue,
    method: MatlabValue = "linear",
    outside: MatlabValue = None,
) -> MatlabValue:
    from scipy import interpolate

    order = np.argsort(elements(points))
    x, wanted_points = elements(points)[order], concrete(at)
    is_vector = count_of(values) == x.size
    y = (elements(values) if is_vector else concrete(values))[order]
    query = wanted_points if is_vector else wanted_points.ravel()
    if method == "spline":
        result = interpolate.CubicSpline(x, y)(query)
    elif method == "pchip":
        result = interpolate.PchipInterpolator(x, y)(query)
    elif method in ("linear", "nearest", "previous", "next"):
        kind = "nearest-up" if method == "nearest" else method
        result = interpolate.interp1d(x, y, kind, axis=0, fill_value="extrapolate")(query)
    else:
        raise MatlabError(f"interp1 has no method {method!r} here. Use linear, spline or pchip.")
    if not isinstance(outside, str) and (outside is not None or method not in ("spline", "pchip")):
        result[(query < x[0]) | (query > x[-1])] = np.nan if outside is None else scalar(outside)
    return simplest(result)


define("spline", lambda points, values, at: interp1(points, values, at, "spline"))


@builtin
def integral(
    function: MatlabValue, lower: MatlabValue, upper: MatlabValue, *options: MatlabValue
) -> MatlabValue:
    from scipy.integrate import quad_vec

    unknown = {str(name).lower() for name in options[::2]} - {"reltol", "abstol", "arrayvalued"}
    if unknown:
        raise MatlabError(f"integral has no option {unknown.pop()!r} here.")

    def integrand(x: float) -> np.ndarray:
        return concrete(call(function, np.float64(x))) + 0j

    total = quad_vec(integrand, scalar(lower), scalar(upper), epsabs=1e-13, epsrel=1e-10)[0]
    return simplest(narrowed(total))


define("quadgk", lambda *arguments: integral(*arguments))
define("quad", lambda function, lower, upper, *_: integral(function, lower, upper))


@builtin
def fzero(function: MatlabValue, start: MatlabValue, *, nargout: int = 1) -> Any:
    from scipy.optimize import brentq

    def residual(x: float) -> float:
        value = concrete(call(function, np.float64(x)))
        return np.nan if is_complex(value) else scalar(value)

    ends = elements(start)
    lower, upper = ends[0], ends[-1]
    # MATLAB's search: widen the interval by the square root of 2 until the sign changes.
    reach = abs(ends[0]) / 50 or 1 / 50
    while ends.size == 1 and residual(lower) * residual(upper) > 0 and np.isfinite(reach):
        reach *= np.sqrt(2)
        lower = ends[0] - reach
        if residual(lower) * residual(upper) > 0:
            upper = ends[0] + reach
    if not residual(lower) * residual(upper) <= 0:
        raise MatlabError("fzero found no change of sign. Give it an interval that has one.")
    root = np.float64(brentq(residual, lower, upper, xtol=1e-300, maxiter=2000))
    return wanted(nargout, root, residual(root))


@builtin
def fminbnd(
    function: MatlabValue, lower: MatlabValue, upper: MatlabValue, *, nargout: int = 1
) -> Any:
    from scipy.optimize import fminbound

    best = fminbound(lambda x: scalar(call(function, x)), scalar(lower), scalar(upper), xtol=1e-10)
    return wanted(nargout, best, call(function, best))


@builtin
def fminsearch(function: MatlabValue, start: MatlabValue, *, nargout: int = 1) -> Any:
    from scipy.optimize import fmin

    def shaped(point: np.ndarray) -> Any:
        return simplest(point.reshape(shape_of(start), order="F"))

    best = shaped(fmin(lambda x: scalar(call(function, shaped(x))), elements(start), disp=False))
    return wanted(nargout, best, call(function, best))


@builtin
def ode45(
    function: MatlabValue,
    span: MatlabValue,
    start: MatlabValue,
    _options: MatlabValue = None,
    *,
    nargout: int = 1,
) -> Any:
    """Solve an ODE, more accurately than MATLAB does by default and at other free steps."""
    from scipy.integrate import solve_ivp

    if nargout != 2:
        raise MatlabError("ode45 is supported in the form [t, y] = ode45(f, span, y0).")
    moments = elements(span)

    def slope(t: float, y: np.ndarray) -> np.ndarray:
        return elements(call(function, np.float64(t), simplest(narrowed(y).reshape(-1, 1))))

    fixed = moments if moments.size > 2 else None
    initial = elements(start) + 0j
    solution = solve_ivp(slope, moments[[0, -1]], initial, t_eval=fixed, rtol=1e-10, atol=1e-12)
    if not solution.success:
        raise MatlabError(f"ode45 failed: {solution.message}")
    return solution.t.reshape(-1, 1), narrowed(solution.y.T)


@builtin
def odeset(*options: MatlabValue) -> Cell:
    unknown = {str(name).lower() for name in options[::2]} - {"reltol", "abstol", "maxstep"}
    if unknown:
        raise MatlabError(f"odeset has no option {unknown.pop()!r} here.")
    return Cell(options)


@builtin
def pagemtimes(left: MatlabValue, right: MatlabValue) -> MatlabValue:
    first, second = numbers(left), numbers(right)
    if first.shape[1] != second.shape[0]:
        raise MatlabError("the pages given to pagemtimes do not match in size.")
    terms = [times(first[:, j : j + 1], second[j : j + 1]) for j in range(first.shape[1])]
    return sum(terms[1:], terms[0])


@builtin
def cov(value: MatlabValue, other: MatlabValue = None) -> MatlabValue:
    if other is not None:
        return np.cov(elements(value), elements(other)).conj()
    return simplest(np.cov(np.squeeze(concrete(value)), rowvar=False).conj())


@builtin
def corrcoef(value: MatlabValue, other: MatlabValue = None) -> MatlabValue:
    covariance = concrete(cov(value, other))
    deviations = np.sqrt(np.diag(covariance))
    return simplest(covariance / np.outer(deviations, deviations))
