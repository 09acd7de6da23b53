"""Boundary values with a drift at the wall: no resonance, and each method's own order."""

import numpy as np
import pytest
from comparison import worst_error

import pyxspde as xs

DIRICHLET, NEUMANN = 1, -1


def schroedinger(**changes):
    return xs.Problem(
        dimensions=2, ranges=[4, 10], points=[21, 161], method="MP", checks=False, noises=0,
        linear=lambda p: 0.5j * p.Dx**2, deriv=lambda a, w, p: 1j * abs(a) ** 2 * a,
        observe=lambda a, p: [a.real, a.imag],
    ).replace(**changes)  # fmt: skip


def plane_wave(ends, k, **changes):
    """a = exp(ikx + i(1 - k²/2)t), with its own values or slopes at the ends."""

    def wave(x, t):
        return np.exp(1j * k * x + 1j * (1 - k * k / 2) * t)

    return schroedinger(
        boundaries={1: ends},
        boundfun=lambda a, c, d, p: [
            wave(x, p.t) * (1 if end == DIRICHLET else 1j * k)
            for x, end in zip((-5, 5), ends, strict=True)
        ],
        initial=lambda v, p: wave(p.x, 0),
        compare=lambda p: [wave(p.x, p.t).real, wave(p.x, p.t).imag],
    ).replace(**changes)


@pytest.mark.parametrize(
    ("backend", "steps", "error_in_xspde"),
    [
        ("compiled", 19, 8.4e-4),
        ("compiled", 20, 7.6e-4),
        ("compiled", 21, 6.9e-4),
        ("numpy", 20, 7.6e-4),
    ],
)
def test_moving_values_beat_xspde_at_its_step_counts(backend, steps, error_in_xspde):
    problem = plane_wave([1, 1], 0, observe=lambda a, p: abs(a) ** 2, compare=lambda p: 1)
    assert worst_error(problem.replace(steps=steps), backend) < error_in_xspde / 4


@pytest.mark.parametrize("ends", [[1, 1], [-1, -1], [1, -1], [-1, 1]])
@pytest.mark.parametrize("method", ["MP", "RK2", "RK4", "RKWP21", "Rosenbrock", "ETD2", "ETD4"])
def test_no_method_resonates(method, ends):
    # A mode of this lattice turns by one cycle in a step of 0.01.
    problem = plane_wave(ends, 0.2, method=method, ranges=[1, 10], points=[3, 161], steps=50)
    assert worst_error(problem) < 3e-4


@pytest.mark.parametrize("method", ["Euler", "Implicit", "Tamed"])
def test_first_order_methods_do_not_resonate(method):
    problem = plane_wave([1, 1], 0, method=method, ranges=[1, 10], points=[3, 161], steps=50)
    assert worst_error(problem) < 0.025


def test_fixed_values_do_not_resonate(backend):
    # The constant term and the drift cancel at a = 1, which is a steady state.
    problem = schroedinger(
        boundaries={1: [1, 1]}, boundval={1: [1, 1]}, initial=lambda v, p: 1, steps=20,
        linear=lambda p: 0.5j * p.Dx**2 - 1j, compare=lambda p: [1, 0],
    )  # fmt: skip
    assert worst_error(problem, backend) < 3e-4


@pytest.mark.parametrize("ends", [[1, 1], [-1, -1]])
def test_diffusion_keeps_second_order_up_to_the_wall(ends):
    problem = xs.Problem(
        dimensions=2, origins=[0, 0], ranges=[0.5, 1], points=[2, 101], noises=0, checks=False,
        boundaries={1: ends}, boundfun=lambda a, c, d, p: [1 + np.sin(2 * p.t)] * 2,
        initial=lambda v, p: 1 if ends[0] == 1 else p.x, method="MP",
        linear=lambda p: p.Dx**2, deriv=lambda a, w, p: (1 + p.t) * (a + a * a / 2),
    )  # fmt: skip
    coarse, fine, best = (
        xs.simulate(problem.replace(steps=n), backend="numpy").outputs[0].mean
        for n in (16, 32, 256)
    )
    assert np.log2(abs(coarse - best).max() / abs(fine - best).max()) > 1.8


def test_two_bounded_axes_and_rows_with_their_own_ends(backend):
    problem = schroedinger(
        dimensions=3, fields=2, ranges=[1, 1, 1.5], points=[3, 17, 13], steps=25,
        boundaries={1: [[1, 1], [0, 0]], 2: [1, 1]},
        boundfun=lambda a, c, d, p: [np.exp(1j * p.t)] * 2, initial=lambda v, p: 1,
        linear=lambda p: 0.5j * (p.Dx**2 + p.Dy**2),
        observe=lambda a, p: a.imag, compare=lambda p: [np.sin(p.t)] * 2,
    )  # fmt: skip
    assert worst_error(problem, backend) < 2e-4


def test_a_drift_may_be_singular_at_a_dirichlet_end(backend):
    # u = r exp(t) solves u_t = u_rr + u²/(r exp(t)), whose drift is 0/0 at r = 0.
    problem = xs.Problem(
        dimensions=2, origins=[0, 0], ranges=[1, 1], points=[2, 21], steps=50, noises=0,
        checks=False, boundaries={1: [1, 1]}, boundfun=lambda a, c, d, p: [0, np.exp(p.t)],
        initial=lambda v, p: p.x, linear=lambda p: p.Dx**2,
        deriv=lambda a, w, p: a * a / (p.x * np.exp(p.t)), compare=lambda p: p.x * np.exp(p.t),
    )  # fmt: skip
    with np.errstate(all="ignore"):
        assert worst_error(problem, backend) < 1e-4


@pytest.mark.parametrize("ends", [[1, 1], [-1, -1]])
def test_short_waves_do_not_feed_themselves(ends):
    # The noise adds 2 σ² t/dx = 0.144 to the mean of |a|², and nothing damps it.
    problem = plane_wave(
        ends, 0.2, ranges=[10, 10], points=[2, 81], steps=500, noises=2, ensembles=[8, 2],
        deriv=lambda a, w, p: 1j * abs(a) ** 2 * a + 0.03 * (w[0] + 1j * w[1]),
        observe=lambda a, p: xs.Ave(abs(a) ** 2, p), compare=None,
    )  # fmt: skip
    assert xs.simulate(problem).outputs[0].mean[0, -1, 0] < 3
