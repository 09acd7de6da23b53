"""Numba: a scalar loop over paths, with ``fastmath`` and NumPy's fastest generator."""

import math
from collections.abc import Callable

import numba
import numpy as np
from cases import ITERATIONS, NETWORK_MIXING, NODES, Case

from peers import Answer

compiled = numba.njit(fastmath=True, error_model="numpy")


@compiled
def kubo(generator, dt, total):
    a = 1 + 0j
    for output in range(len(total)):
        turn = 0.5 * math.sqrt(dt) * generator.standard_normal()
        u = a
        for _ in range(ITERATIONS):
            u = complex(a.real - turn * u.imag, a.imag + turn * u.real)
        a = complex(2 * u.real - a.real, 2 * u.imag - a.imag)
        total[output] += a.real


@compiled
def pendulum(generator, dt, total):
    x = v = 1.0
    for output in range(len(total)):
        w = generator.standard_normal() / math.sqrt(dt)
        y, u = x, v
        for _ in range(ITERATIONS):
            y, u = x + dt / 2 * u, v + dt / 2 * (math.exp(-0.5 * y * y) * w - 0.5 * u - math.sin(y))
        x, v = 2 * y - x, 2 * u - v
        total[output] += v * v


@compiled
def network(generator, dt, total):
    a, force, u = np.full(NODES, 0.1), np.empty(NODES), np.empty(NODES)
    for output in range(len(total)):
        force[:] = 0
        for noise in range(NETWORK_MIXING.shape[1]):
            w = generator.standard_normal() / math.sqrt(dt)
            for n in range(NODES):
                force[n] += NETWORK_MIXING[n, noise] * w
        for n in range(NODES):
            u[n] = a[n]
        for _ in range(ITERATIONS):
            left, here, first = u[NODES - 1], u[0], u[0]
            for n in range(NODES):
                right = u[n + 1] if n + 1 < NODES else first
                u[n] = a[n] + dt / 2 * (here * (0.5 - here * here) + (left + right) / 4 + force[n])
                left, here = here, right
        size = 0.0
        for n in range(NODES):
            a[n] = 2 * u[n] - a[n]
            size += a[n] ** 2
        total[output] += size


PATHS = {"kubo": kubo, "pendulum": pendulum, "network": network}


@compiled
def ensemble(path, generator, paths, outputs, dt):
    total = np.zeros(outputs)
    for _ in range(paths):
        path(generator, dt, total)
    return total / paths


def prepare(case: Case) -> Callable[[], Answer]:
    if case.name not in PATHS:
        raise NotImplementedError("Numba has no FFT")
    path, generator = PATHS[case.name], np.random.Generator(np.random.SFC64(1))
    return lambda: Answer(ensemble(path, generator, case.paths, case.outputs, case.dt))
