"""Tables, special functions and small matrices of a field, against NumPy and SciPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import interpolate, signal, special, stats

import pyxspde as xs
from pyxspde.kernels.arrays import ArraySpec
from pyxspde.kernels.replay import Replay
from pyxspde.kernels.tracing import Trace, traceable
from pyxspde.kernels.tracing.copies import copying

RANDOM = np.random.default_rng(0)
EDGES = [0, 1, -1, 2, -3, 0.5, 10, 32, 0.9, 0.1, 1e-300, np.inf, np.nan]
WIDE = np.exp(RANDOM.uniform(-25, 8, 2000))
POINTS = np.concatenate([RANDOM.uniform(-40, 40, 3000), RANDOM.random(1000), WIDE, -WIDE, EDGES])


def by_graph(function, values):
    """Return a function of (components..., paths), as its graph computes it."""
    spec = ArraySpec(values.shape[:-1], (), np.iscomplexobj(values))
    with Trace(0, values.shape[-1]) as trace, copying(enters_objects=True):
        result = trace.lower(traceable(function)(trace.array("x", spec)))
    return Replay(trace, {"x": spec}, [result])({"x": values})[0]


def assert_traces(function, values, rtol=1e-12, atol=1e-12):
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(by_graph(function, values), function(values), rtol, atol)


WITHOUT_ZEROS = ["gamma", "i0", "i1", "i0e", "i1e", "erfcx", "dawsn", "ndtri", "erfinv", "erfcinv"]
WITHOUT_ZEROS += ["exprel", "log_ndtr", "log_expit"]


@pytest.mark.parametrize(
    "name", [*WITHOUT_ZEROS, "gammaln", "digamma", "j0", "j1", "entr", "cosm1"]
)
def test_a_special_function_is_scipys_to_rounding(name):
    points = POINTS[np.isfinite(POINTS) | (name not in ("j0", "j1"))]
    assert_traces(getattr(special, name), points, 3e-13, 1e-300 if name in WITHOUT_ZEROS else 3e-14)


@pytest.mark.parametrize("order", [2, 3, -3, 7, 16, 30])
def test_bessel_functions_of_whole_order(order):
    points = POINTS[np.abs(POINTS) < 690]
    assert_traces(lambda x: special.jv(order, x), points, 3e-13, 3e-14)
    assert_traces(lambda x: special.jv(order, x), points[np.abs(points) < abs(order)], atol=1e-280)
    assert_traces(lambda x: special.iv(order, x), points, atol=1e-280)
    assert_traces(lambda x: special.ive(order, x), 1e3 * points, atol=1e-280)


def test_functions_of_two_arguments():
    assert_traces(lambda x: special.jv(1, x) + special.ive(0, x) + np.i0(x / 9), POINTS[:99])
    assert_traces(lambda x: special.xlog1py(x - 1, x), POINTS)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=40), st.sampled_from(["left", "right"]))
def test_a_search_is_exact(knots, side):
    knots = np.sort(knots)
    near = [np.nextafter(knots, -np.inf), knots, np.nextafter(knots, np.inf), EDGES, [-np.inf]]
    assert_traces(lambda x: np.searchsorted(knots, x, side), np.concatenate(near), 0, 0)


@pytest.mark.parametrize("count", [4, 17, 200])
def test_a_table_in_single_precision_is_interpolated_in_double(count):
    knots = np.linspace(-5, 7, count, dtype=np.float32)
    assert_traces(lambda x: np.interp(x, knots, np.exp(knots)), POINTS)


def test_a_table_with_gaps_and_walls():
    knots, values = np.arange(8.0), [np.inf, 1, np.nan, 2, 3, np.inf, np.inf, -np.inf]
    assert_traces(lambda x: np.interp(x, knots, values), np.arange(-1, 9, 0.25))


@pytest.mark.parametrize("ext", ["zeros", "const"])
def test_a_fitted_spline_beyond_its_ends(ext):
    knots = np.linspace(-3, 10, 30)
    spline = interpolate.UnivariateSpline(knots, np.cos(knots), s=0.01, ext=ext)
    assert_traces(lambda x: spline(x), POINTS)


KNOTS = {
    "even": np.linspace(-5, 7, 3000),
    "uneven": np.sort(RANDOM.uniform(-5, 7, 3000)),
    "graded": np.sinh(np.linspace(-2, 2, 300)),
    "geometric": np.geomspace(1e-9, 7, 500),
    "with steps": np.repeat(np.linspace(-5, 7, 100), 2),
}


@pytest.mark.parametrize("knots", KNOTS.values(), ids=KNOTS)
@pytest.mark.parametrize("options", [{}, {"left": -2, "right": 3}, {"period": 13.3}])
def test_interp(knots, options):
    values = np.sin(knots) + 0.001j * (np.arange(len(knots)) % 2)
    points = np.concatenate([POINTS[:-2], knots])
    assert_traces(lambda x: np.interp(x, knots, values, **options), points)


@pytest.mark.parametrize("knots", KNOTS.values(), ids=KNOTS)
def test_a_table_that_ends_in_zeros_is_never_negative(knots):
    values = (knots - knots[0]) * (knots[-1] - knots)
    found = by_graph(lambda x: np.interp(x, knots, values), np.concatenate([POINTS[:-1], knots]))
    assert found.min() == 0


X = np.linspace(-3, 3, 30) ** 3
Y = np.cos(X / 9 * np.pi)
INTERPOLATORS = {
    "cubic": interpolate.CubicSpline(X, Y),
    "even": interpolate.CubicSpline(np.arange(30.0), Y, extrapolate=False),
    "periodic": interpolate.CubicSpline(X, Y, bc_type="periodic"),
    "pchip": interpolate.PchipInterpolator(X, Y),
    "steps": interpolate.PPoly(Y[None, 1:], np.arange(30) / 10),
    "b-spline": interpolate.make_interp_spline(X, Y, k=5),
    "smoothing": interpolate.UnivariateSpline(X, Y, s=0.01),
    "linear": interpolate.interp1d(X, Y, bounds_error=False, fill_value=(1, 2)),
    "interp1d": interpolate.interp1d(X, Y, "cubic", fill_value="extrapolate"),
}


@pytest.mark.parametrize("curve", INTERPOLATORS.values(), ids=INTERPOLATORS)
def test_scipys_interpolators(curve):
    assert_traces(lambda x: curve(x), np.concatenate([POINTS[:999], np.arange(30) / 10]), 1e-10)


U, V = np.sort(RANDOM.uniform(-3, 3, 9)), np.geomspace(0.1, 5, 7)
HEIGHTS = np.sin(U[:, None] * V)
PLANE = interpolate.RegularGridInterpolator((U, V), HEIGHTS, bounds_error=False, fill_value=None)
BOX = interpolate.RegularGridInterpolator(
    (U[::-1], V, U), HEIGHTS[..., None] * U, bounds_error=False, fill_value=7
)
SURFACE = interpolate.RectBivariateSpline(U, V, HEIGHTS, kx=3, ky=2)
TCK, LAW = interpolate.splrep(X, Y), stats.norm(1, 2)
SERIES = np.polynomial.Chebyshev([1, 2, 3], [-1, 4]), np.polynomial.Legendre([1.0])
LIBRARY = {
    "plane": lambda x: PLANE((x[0], x[1])) + PLANE((0.3, x[1])) + PLANE(np.stack(list(x), -1)),
    "box": lambda x: BOX((x[0], x[1], -x[0])),
    "surface": lambda x: SURFACE.ev(x[0], x[1]) + SURFACE(0.2, x[1], dy=1, grid=False),
    "splev": lambda x: interpolate.splev(x, TCK) + interpolate.splev(x, TCK, der=2),
    "series": lambda x: SERIES[0](x) + SERIES[1](x),
    "waves": lambda x: signal.square(x, 0.3) + signal.sawtooth(x) + signal.sawtooth(x, 0.4),
    "softmax": lambda x: special.softmax(300 * x, axis=0) + special.log_softmax(x, 0),
    "logsumexp": lambda x: special.logsumexp([x[0], 900 * x[1]], axis=0),
    "piecewise": lambda x: np.piecewise(x, [x < 1, x < 0], [np.sin, 2, lambda y: y * y]),
    "normal": lambda x: stats.norm.cdf(x[0], 1, x[1]) + LAW.pdf(x[0]) + LAW.sf(x[1]),
    "quantile": lambda x: stats.norm.ppf(x / 4, scale=2),
    "bounded": lambda x: stats.expon.pdf(x, 1) + stats.uniform.cdf(x) + stats.expon.sf(x),
    "shape": lambda x: stats.gamma.logpdf(x, 2.5),
    "short table": lambda x: np.interp(x, X, Y),
}


@pytest.mark.parametrize("function", LIBRARY.values(), ids=LIBRARY)
def test_library_functions_of_a_field(function):
    points = np.append(RANDOM.uniform(-4, 6, (2, 300)), [[0, 4, U[0], 1], [1, 0, V[-1], 4]], 1)
    assert_traces(function, points, 1e-10)


@pytest.mark.parametrize(
    "force",
    [
        lambda a, t: np.interp(a, X, Y * np.cos(t) + 1j * t, left=0.5),
        lambda a, t: np.interp(a, EVEN, np.exp(-EVEN * EVEN * (1 + t))),
        lambda a, t: np.interp(a, V, HEIGHTS[int(4 * t)]),
        lambda a, t: HEIGHTS[int(4 * t)][np.digitize(a, V[1:])],
        lambda a, t: SURFACE.ev(t, a) * (t < 1 or stats.norm.cdf(a)) + signal.square(9 * t),
    ],
)
def test_a_table_may_change_with_the_time(force):
    start, steps = np.linspace(-30, 30, 16)[None] ** 3 / 900, 8
    problem = xs.Problem(
        fields=[1, 1],
        noises=0,
        ensembles=16,
        ranges=2,
        points=2,
        steps=steps,
        method="Euler",
        checks=False,
        rawdata=True,
        initial=[lambda v, p: start, lambda v, p: 0],
        deriv=[lambda a, b, w, p: 0, lambda a, b, w, p: force(a, p.t)],
        observe=lambda a, b, p: b,
    )
    result = xs.simulate(problem, backend="compiled")
    expected = sum(force(start, 2 * n / steps) for n in range(steps)) * 2 / steps
    np.testing.assert_allclose(result.stages[0].raw[0][1][:, 1], expected, 1e-12, 1e-14)
    assert not any("force" in note or "deriv" in note for note in result.notes)


EVEN = np.linspace(-3, 3, 700)
GRID = RANDOM.random((7, 3))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: Y[x[0].astype(int)],
        lambda x: (2 * Y).take(x.astype(int)) + np.take(Y, np.digitize(x, X)),
        lambda x: GRID[x[0].astype(int), 1] + GRID[x[0].astype(int), (x[1] > 0) * 2],
        lambda x: GRID.T[:, x[0].astype(int)] + GRID[x[1].astype(int)].T,
        lambda x: GRID.dot(x) * Y.sum(),
    ],
)
def test_indices_made_from_a_field(function):
    assert_traces(function, RANDOM.uniform(-7, 7, (3, 50)))


def test_an_index_out_of_range_is_not_a_number():
    found = by_graph(lambda x: Y[x.astype(int)], np.array([-31.0, -30, 29, 30]))
    np.testing.assert_array_equal(found, [np.nan, Y[0], Y[-1], np.nan])


def by_path(x):
    return np.moveaxis(x, -1, 0)


def hermitian(x):
    return by_path(np.einsum("ikp,jkp->ijp", x, np.conj(x)))


@pytest.mark.parametrize("size", [1, 2, 4])
@pytest.mark.parametrize("unit", [0, 1j])
@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.linalg.solve(np.eye(len(x)) + 0.3, x[0]),
        lambda x: np.linalg.solve(by_path(x), by_path(x[0] ** 2)[..., None])[..., 0].T,
        lambda x: np.linalg.solve(by_path(x), np.ones(len(x))).T,
        lambda x: np.moveaxis(np.linalg.inv(by_path(x)), 0, -1),
        lambda x: np.linalg.det(by_path(x)) + np.linalg.det(by_path(x - x)),
        lambda x: np.moveaxis(np.linalg.cholesky(hermitian(x)), 0, -1),
        lambda x: np.moveaxis(np.linalg.cholesky(hermitian(x), upper=True), 0, -1),
    ],
)
def test_small_matrices(function, unit, size):
    real, imaginary = np.random.default_rng(size).normal(size=(2, size, size, 9))
    assert_traces(function, real + unit * imaginary, 1e-9)


def everything(a, w, p):
    mass = np.array([[2 + a[0] ** 2, a[1]], [a[1], 2 + a[1] ** 2]])
    force = np.interp(a, KNOTS["uneven"], np.sin(KNOTS["uneven"])) + INTERPOLATORS["cubic"](a, 1)
    force += special.j1(a) + special.gamma(1 + a**2) * Y[np.clip(3 * a, -9, 9).astype(int)] / 9
    return w - np.linalg.solve(by_path(mass), force.T[..., None])[..., 0].T


@pytest.mark.parametrize("deriv", [everything, lambda a, w, p: everything(a, w, p) * int(3 * p.t)])
def test_they_compile(deriv):
    problem = xs.Problem(fields=2, ranges=1, points=6, ensembles=20, method="Euler", deriv=deriv)
    compiled, numpy = (xs.simulate(problem, backend=b).outputs[0] for b in ("compiled", "numpy"))
    np.testing.assert_allclose(compiled.mean, numpy.mean, atol=1e-10)


def test_a_time_beyond_a_table_raises_the_usual_error():
    line = interpolate.interp1d([0, 9.5], [0, 1])
    for drive, error in ((line, "above"), (lambda t: Y[np.int64(3.1 * t)], "IndexError")):
        with pytest.raises(xs.InputError, match=error):
            xs.simulate(xs.Problem(deriv=lambda a, w, p, drive=drive: drive(p.t)))
