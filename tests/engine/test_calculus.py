"""A declared calculus is honoured by every method, or refused with the reason."""

import numpy as np
import pytest

import pyxspde as xs
from pyxspde.engine.discretisation.model import Model, Stepping
from pyxspde.engine.discretisation.noise_scaling import noise_layout
from pyxspde.engine.methods.registry import find_method
from pyxspde.errors import InputError, PyxspdeWarning
from pyxspde.problem.resolve import resolve

METHODS = ["Euler", "Implicit", "MP", "MPadapt", "RK2", "RK4", "RKWP21"]
PROJECTING = ["Enproj", "MPproj", "MPnproj"]
LINE = {"dimensions": 2, "ranges": [0.5, 2], "points": [3, 4]}


def problem(**parameters):
    defaults = {"ranges": 0.5, "points": 3, "steps": 20, "checks": False, "ensembles": [500, 20]}
    return xs.Problem(**defaults | {"initial": lambda w, p: 1} | parameters)


def run(backend="numpy", **parameters):
    return xs.simulate(problem(**parameters), backend=backend, workers=1).outputs[0]


def assert_final_mean(output, expected, bias=0.01):
    error = abs(output.mean[:, -1] - expected)
    assert np.all(error < 4 * output.sampling_error[:, -1] + bias), output.mean[:, -1]


def mean_rate(start, h=1e-6, **parameters):
    """Return ⟨a(h) - a(0)⟩ / h, the Ito drift, from noises ±√n along each of their n axes."""
    ranges = [h, *np.atleast_1d(parameters.pop("ranges", 0))[1:]]
    points = [2, *np.atleast_1d(parameters.pop("points", 0))[1:]]
    setup = resolve(problem(ranges=ranges, points=points, **parameters))[0]
    method = find_method(parameters["method"])
    specs = noise_layout(setup, method, 1, (), ()).normals
    count = sum(spec.size for spec in specs)
    nodes = np.sqrt(count) * np.hstack([np.eye(count), -np.eye(count)])
    rows = np.split(nodes, np.cumsum([spec.size for spec in specs])[:-1])
    normals = [row.reshape(spec.shape(2 * count)) for row, spec in zip(rows, specs, strict=True)]
    starts = [np.asarray(cell)[..., None] for cell in start]
    fields = [np.repeat(cell, 2 * count, -1) for cell in starts]
    ends = Model(setup, method, Stepping(steps=1)).step(fields, normals, [], 0.0)
    return np.concatenate(
        [((b - a).mean(-1) / h).ravel() for a, b in zip(starts, ends, strict=True)]
    )


def untraced(x):
    return np.ascontiguousarray(x)


@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
@pytest.mark.parametrize("method", METHODS + PROJECTING)
def test_geometric_noise_with_each_method(method, calculus, backend):
    free = {"project": lambda d, a, n, c, p: d if n == 1 else a[c]} if method in PROJECTING else {}
    output = run(backend, method=method, calculus=calculus, deriv=lambda a, w, p: a * w, **free)
    assert_final_mean(output, 1 if calculus == "ito" else np.exp(0.25))


@pytest.mark.parametrize("through", [np.positive, untraced])
@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
@pytest.mark.parametrize("method", METHODS)
def test_drift_with_several_noises_and_cells(method, calculus, through):
    """The columns are (y, sin x, 0) and (0, x z*, i z), in the variables (x, y, z)."""
    x, y, z = 0.3, -0.7, 0.4 + 0.2j
    rate = mean_rate(
        [[x, y], [z]],
        method=method,
        calculus=calculus,
        fields=[2, 1],
        noises=2,
        deriv=[
            lambda a, z, w, p: [
                1 + through(a[1]) * w[0],
                np.sin(a[0]) * w[0] + a[0] * z[0].conj().real * w[1],
            ],
            lambda a, z, w, p: 1j * z * w[1],
        ],
    )
    correction = np.array([np.sin(x), y * np.cos(x) - x * z.imag, -z])
    np.testing.assert_allclose(rate, [1, 0, 0] + (calculus != "ito") * correction / 2, atol=1e-4)


@pytest.mark.parametrize("through", [np.positive, untraced])
@pytest.mark.parametrize("method", ["Euler", "Implicit", "RKWP21"])
def test_correction_on_a_lattice_has_the_cell_volume(method, through):
    a = np.array([[0.2, 0.5, -0.4, 1.0]])
    deriv = lambda a, w, p: through(a) ** 2 * w  # noqa: E731
    rate = mean_rate([a], 1e-7, method=method, calculus="stratonovich", deriv=deriv, **LINE)
    np.testing.assert_allclose(rate, a[0] ** 3 / (2 / 3), atol=1e-3)


NOT_LOCAL = {
    "coefficient": {"deriv": lambda a, w, p: xs.Ave(a**2, p) * w},
    "conserved": {"deriv": lambda a, w, p: xs.D1(np.sin(a) * w, p) + a * w},
    "filtered": {
        "noises": 0,
        "knoises": 1,
        "nfilter": lambda w, p: w * np.exp(-(p.kx**2) / 8),
        "deriv": lambda a, w, p: a**2 * w.real,
    },
}


@pytest.mark.parametrize("kind", NOT_LOCAL)
def test_noise_that_is_not_local(kind):
    start = [np.array([[0.2, 0.5, -0.4, 1.0]])]

    def rate(method, calculus):
        return mean_rate(start, 1e-7, method=method, calculus=calculus, **NOT_LOCAL[kind], **LINE)

    assert abs(rate("MP", None)).max() > 0.05
    np.testing.assert_allclose(rate("Euler", "stratonovich"), rate("MP", None), atol=1e-3)
    np.testing.assert_allclose(rate("MP", "ito"), 0, atol=1e-3)
    with pytest.raises(InputError, match=r"different sites|filtered"):
        rate("RKWP21", "ito")


@pytest.mark.parametrize("kind", ["local", *NOT_LOCAL])
def test_backends_agree_on_a_lattice(kind):
    form = NOT_LOCAL.get(kind) or {"deriv": lambda a, w, p: np.sin(a) * w, "method": "RKWP21"}
    settings = LINE | form | {"ensembles": [8], "steps": 5, "ranges": [0.05, 2]}
    calculus = "stratonovich" if kind == "local" else "ito"
    first, second = (run(b, calculus=calculus, **settings).mean for b in ("numpy", "compiled"))
    np.testing.assert_allclose(first, second, rtol=1e-9)


def test_a_dirichlet_end_does_not_move_the_coefficient():
    ends = {"boundaries": {1: [[1, 1], [-1, -1]]}, "fields": 2, "noises": 1}
    start = [np.array([[0, 0.5, 0.4, 0], [1.0, 1, 1, 1]])]
    deriv = lambda a, w, p: [w[0], a[0] * w[0]]  # noqa: E731
    rate = mean_rate(start, method="MP", calculus="ito", deriv=deriv, **ends, **LINE)
    np.testing.assert_allclose(rate, 0, atol=1e-6)


@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
def test_projecting_methods_agree_on_a_sphere(calculus):
    sphere = {"fields": 3, "noises": 1, "project": xs.Quadproj, "qc": 1, "calculus": calculus}
    deriv = lambda a, w, p: [a[1] * w[0], w[0], 0 * a[2]]  # noqa: E731
    rates = [mean_rate([[0.6, 0.48, 0.64]], method=m, deriv=deriv, **sphere) for m in PROJECTING]
    np.testing.assert_allclose(rates[1:], [rates[0]] * 2, atol=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_drift_and_diffusion_are_ito_with_each_method(method, backend):
    output = run(backend, method=method, derivA=lambda a, p: -a, derivB=lambda a, p: a)
    assert_final_mean(output, np.exp(-0.5))


MATRIX = np.array([[1.0, 0.5], [0.0, 2.0]])


@pytest.mark.parametrize("method", ["MP", "RKWP21"])
@pytest.mark.parametrize(
    ("fields", "noises", "derivB", "deriv"),
    [
        (2, 2, lambda a, p: a[::-1], lambda a, w, p: a[::-1] * w),
        (2, 2, lambda a, p: 0.5, lambda a, w, p: 0.5 * w),
        (2, 1, lambda a, p: [a[1], 1], lambda a, w, p: [a[1] * w[0], w[0]]),
        (2, 2, lambda a, p: MATRIX, lambda a, w, p: MATRIX @ w),
        (2, 2, lambda a, p: MATRIX * p.t, lambda a, w, p: p.t * MATRIX @ w),
        (
            2,
            2,
            lambda a, p: [[a[1], 0], [1, a[0]]],
            lambda a, w, p: [a[1] * w[0], w[0] + a[0] * w[1]],
        ),
        (2, 2, lambda a, p: MATRIX[..., None] * a, lambda a, w, p: MATRIX @ (a * w)),
        (1, 2, lambda a, p: [a[0], 1], lambda a, w, p: a * w[0] + w[1]),
        (1, 2, lambda a, p: np.vstack([a, 2 * a]), lambda a, w, p: a * (w[0] + 2 * w[1])),
        ((2, 2), 4, lambda a, p: a, lambda a, w, p: a * w.reshape(a.shape)),
    ],
)
def test_shapes_of_the_noise_coefficient(fields, noises, derivB, deriv, method):
    settings = {"fields": fields, "noises": noises, "method": method, "ensembles": [2], "steps": 2}
    expected = run(deriv=deriv, calculus="ito", **settings).mean
    np.testing.assert_allclose(run(derivB=derivB, **settings).mean, expected, rtol=1e-10)


@pytest.mark.parametrize("method", ["MP", "RKWP21"])
def test_each_cell_has_its_own_noise_cell(method):
    settings = {"fields": [1, 2], "method": method, "ensembles": [3], "steps": 2}
    settings |= {"initial": [lambda v, w, p: 1] * 2, "observe": lambda a, b, p: [a, b]}
    parts = run(derivB=[lambda a, b, p: b[0], lambda a, b, p: a * b], **settings)
    deriv = [lambda a, b, v, w, p: b[0] * v, lambda a, b, v, w, p: a * b * w]
    np.testing.assert_allclose(parts.mean, run(deriv=deriv, calculus="ito", **settings).mean)


def test_additive_noise_is_left_alone():
    def euler(a, w, p):
        return a + p.dtr * p.deriv(a, w, p)

    settings = {"deriv": lambda a, w, p: -(a**3) + p.t * w, "ensembles": [4], "method": euler}
    assert np.array_equal(run(calculus="stratonovich", **settings).mean, run(**settings).mean)


def test_square_root_noise_that_starts_at_zero(backend):
    output = run(
        backend,
        calculus="ito",
        method="MP",
        initial=lambda w, p: 0,
        deriv=lambda a, w, p: 4 + np.sqrt(np.maximum(a, 0)) * w,
    )
    assert_final_mean(output, 2)


def test_a_coefficient_that_reads_changing_state_is_not_frozen():
    strength = {}

    def deriv(a, w, p):
        strength["now"] = 0.0 if strength.setdefault("calls", [0])[0] < 100 else 1.0
        strength["calls"][0] += 1
        return strength["now"] * a * w

    assert_final_mean(run(calculus="ito", method="MP", ensembles=[500, 8], deriv=deriv), 1, 0.03)


def test_a_coefficient_that_jumps_gets_a_warning():
    with pytest.warns(PyxspdeWarning, match="coefficient jumps.*Euler"):
        run(calculus="ito", method="MP", ensembles=[2], deriv=lambda a, w, p: np.sign(a) * w)


@pytest.mark.parametrize(
    ("parameters", "reason"),
    [
        ({"deriv": lambda a, w, p: a * w**2}, "not linear in its noise"),
        ({"deriv": lambda a, w, p: p.t * (a - 1) * abs(untraced(w))}, "not linear in its noise"),
        ({"deriv": lambda a, w, p: w**2, "method": "RKWP21"}, "not linear in its noise"),
        ({"deriv": lambda a, w, u, p: a * w + (u < 1), "noises": 1, "unoises": 1}, "uniform noise"),
        ({"deriv": lambda a, w, p: a * w, "iterations": 1}, "iterations=1"),
        ({"deriv": lambda a, w, p: a * w, "method": lambda a, w, p: p.deriv(a, w, p)}, "its own"),
        ({"derivB": lambda a, p: a, "calculus": "stratonovich"}, "define an Ito"),
        ({"derivB": lambda a, p: a, "fields": 2, "noises": 3}, r"\(fields, noises"),
        (
            {
                "deriv": lambda a, w, p: a.mean() * w,
                "method": "RKWP21",
                "calculus": "stratonovich",
            },
            "different paths",
        ),
    ],
)
def test_what_cannot_be_converted_is_refused(parameters, reason):
    with pytest.raises(InputError, match=reason):
        run(**{"method": "MP", "calculus": "ito"} | parameters)
