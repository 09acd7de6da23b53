"""Bounded axes against exact solutions, spectrally and by differences."""

import numpy as np
import pytest
from comparison import worst_error

import pyxspde as xs

DIRICHLET, NEUMANN = 1, -1
ENDS = [(lower, upper) for lower in (DIRICHLET, NEUMANN) for upper in (DIRICHLET, NEUMANN)]


def rod(**changes):
    return xs.Problem(
        dimensions=2, origins=[0, 0], ranges=[0.2, 1], points=[3, 11], steps=40, checks=False
    ).replace(**changes)


def parabola(ends, **changes):
    """a = t + x²/2 solves da/dt = a''."""
    lower, upper = ends
    return rod(
        boundaries={1: ends},
        boundfun=lambda a, c, d, p: [
            [p.t if lower == DIRICHLET else 0, p.t + 0.5 if upper == DIRICHLET else 1]
        ],
        initial=lambda v, p: p.x**2 / 2,
        compare=lambda p: p.t + p.x**2 / 2,
    ).replace(**changes)


@pytest.mark.parametrize("ends", ENDS)
@pytest.mark.parametrize("method", ["MP", "RK4"])
def test_moving_ends_by_differences(backend, ends, method):
    problem = parabola(ends, method=method, iterations=30, deriv=lambda a, w, p: xs.D2(a, p))
    assert worst_error(problem, backend) < 1e-12


@pytest.mark.parametrize("ends", ENDS)
@pytest.mark.parametrize("method", ["MP", "RK4", "Euler"])
def test_moving_ends_spectrally(backend, ends, method):
    problem = parabola(ends, method=method, steps=2, linear=lambda p: p.Dx**2)
    coarse, fine = (worst_error(problem.replace(points=[3, n]), backend) for n in (11, 41))
    # The flow is exact in time; what remains is the aliasing of the sine series, of order dx².
    assert coarse < 0.1**2 / 10
    assert fine < 0.025**2 / 10


@pytest.mark.parametrize("sites", [9, 12])
def test_each_component_decays_in_its_own_mode(backend, sites):
    k = np.pi * np.array([2, 3, 1.5, 2.5])

    def modes(x):
        return [np.sin(k[0] * x), np.cos(k[1] * x), np.sin(k[2] * x), np.cos(k[3] * x)]

    problem = rod(
        fields=4,
        points=[3, sites],
        steps=1,
        boundaries={1: [[1, 1], [-1, -1], ["dirichlet", "Neumann"], [-1, 1]]},
        initial=lambda v, p: modes(p.x),
        linear=lambda p: 0.1 * p.Dx**2 - 1e-4 * p.Dx**4,
        compare=lambda p: [
            mode * np.exp(-(0.1 * q**2 + 1e-4 * q**4) * p.t)
            for mode, q in zip(modes(p.x), k, strict=True)
        ],
    )
    assert worst_error(problem, backend) < 1e-13


def test_constant_term_of_linear_acts_on_the_boundary_values(backend):
    problem = rod(
        ranges=[5, 1], points=[2, 41], steps=1, boundaries={1: [1, 1]}, boundval={1: [1, 1]},
        linear=lambda p: p.Dx**2 - 4,
    )  # fmt: skip
    centre = xs.simulate(problem, backend=backend).outputs[0].mean[0, -1, 20]
    assert centre == pytest.approx(1 / np.cosh(1), abs=0.025**2 / 3)


@pytest.mark.parametrize("y_ends", [([-1, -1], [0, 0]), ([1, 1], [1, 1])])
def test_a_uniform_field_stays_between_two_bounded_axes(backend, y_ends):
    problem = xs.Problem(
        dimensions=3, ranges=[1, 1, 2], points=[2, 7, 6],
        boundaries={1: [1, 1], 2: y_ends[0]}, boundval={1: [1, 1], 2: y_ends[1]},
        initial=lambda v, p: 1, linear=lambda p: p.Dx**2 + p.Dy**2, compare=lambda p: 1,
    )  # fmt: skip
    assert worst_error(problem, backend) < 1e-13


@pytest.mark.parametrize("name", ["boundval", "boundfun"])
def test_boundary_values_may_vary_along_the_wall(backend, name):
    y = 2 * np.pi * np.arange(8) / 8
    given = {"boundval": {1: [0, np.cos(y)]}, "boundfun": lambda a, c, d, p: [0, np.cos(p.y)]}
    problem = xs.Problem(
        dimensions=3, origins=[0, 0, 0], ranges=[5, 1, y[-1]], points=[2, 33, 8],
        boundaries={1: [1, 1]}, linear=lambda p: p.Dx**2 + p.Dy**2, axes=[-2],
        compare=lambda p: np.sinh(p.x) / np.sinh(1) * np.cos(p.y), **{name: given[name]},
    )  # fmt: skip
    assert worst_error(problem, backend) < 1e-4


def test_slope_may_depend_on_the_field(backend):
    # The steady state of a(0) = 1, a'(1) = -a(1) is 1 - x/2.
    problem = rod(
        ranges=[4, 1], points=[2, 6], steps=400, ensembles=2, boundaries={1: [1, -1]},
        boundfun=lambda a, c, d, p: [1, -a[c][0, -1]],
        deriv=lambda a, w, p: xs.D2(a, p), compare=lambda p: 1 - p.x / 2, axes=[-2],
    )  # fmt: skip
    assert worst_error(problem, backend) < 1e-6


def test_values_made_before_the_origin_stay_with_each_path():
    def boundfun(a, c, d, p):
        return [a[c][0, 2], 0] if p.t < 0 else p.boundval[d]

    problem = rod(
        points=[2, 5], steps=2, ensembles=3, rawdata=True, boundaries={1: [1, 1]},
        boundfun=boundfun, initial=lambda v, p: v, linear=lambda p: p.Dx**2,
    )  # fmt: skip
    raw = xs.simulate(problem).stages[0].raw[0][0][0]
    np.testing.assert_array_equal(raw[-1, 0], raw[0, 2])


def test_real_advection_stays_real_on_an_even_lattice(backend):
    problem = rod(
        points=[2, 8], ranges=[0.3, 7], steps=1, rawdata=True, linear=lambda p: -p.Dx,
        initial=lambda v, p: np.sin(np.pi * p.x / 4),
        compare=lambda p: np.sin(np.pi * (p.x - p.t) / 4),
    )  # fmt: skip
    assert xs.simulate(problem, backend=backend).stages[0].raw[0][0].dtype == float
    assert worst_error(problem, backend) < 1e-14


def test_four_space_dimensions(backend):
    def wave(p):
        return np.cos(sum(p.r[d] for d in range(1, 5)) * np.pi / 2)

    problem = xs.Problem(
        dimensions=5, ranges=[0.1, 3, 3, 3, 3], points=[2, 4, 4, 4, 4],
        initial=lambda v, p: wave(p),
        linear=lambda p: sum(p.D[d] ** 2 for d in range(1, 5)),
        compare=lambda p: wave(p) * np.exp(-(np.pi**2) * p.t),
    )  # fmt: skip
    assert worst_error(problem, backend) < 1e-14


@pytest.mark.parametrize(
    "form",
    [
        lambda row: row,
        lambda row: np.array([row]),
        lambda row: [None, [row]],
        lambda row: [[[], row]],
        lambda row: {(0, 1): [row]},
    ],
)
def test_every_way_to_write_the_ends_means_the_same(form):
    problem = rod(
        ranges=[9, 1], steps=1, boundaries=form([1, -1]), boundval=form([2, 3]), axes=[-2],
        linear=lambda p: p.Dx**2, compare=lambda p: 2 + 3 * p.x,
    )  # fmt: skip
    assert worst_error(problem, "numpy") < 1e-8
