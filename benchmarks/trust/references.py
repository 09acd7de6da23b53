"""Answers by means that share nothing with pyxspde. All start at time 0."""

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.linalg import expm

# Intervals of a Fokker-Planck grid. Its error falls as the square of their length.
INTERVALS = 1000


def ode(rate, start, t, method="DOP853", **options):
    """Solve dy/dt = rate(t, y), and return y as (components, *t.shape)."""
    times = np.ravel(t)
    options = {"rtol": 1e-11, "atol": 1e-13} | options
    found = solve_ivp(rate, (0, times[-1]), start, method, times, **options)
    if not found.success:
        raise RuntimeError(found.message)
    return found.y.reshape(-1, *np.shape(t))


def linear_ode(matrix, start, t):
    """Return exp(matrix t) start, as (components, times)."""
    return np.array([expm(np.asarray(matrix) * time) @ start for time in t]).T


def linear_moments(drift, noise, start, t):
    """Return the matrix <y yᵀ> of dy = drift y dt + noise dW, as (components, components, times).

    It obeys dM/dt = drift M + M driftᵀ + noise noiseᵀ, from a sharp `start`.
    """
    drift, noise, n = np.asarray(drift), np.asarray(noise), len(start)
    matrix = np.zeros((n * n + 1, n * n + 1))
    matrix[:-1, :-1] = np.kron(drift, np.eye(n)) + np.kron(np.eye(n), drift)
    matrix[:-1, -1] = (noise @ noise.T).ravel()
    return linear_ode(matrix, np.append(np.outer(start, start), 1), t)[:-1].reshape(n, n, -1)


def master_equation(rates, start, t):
    """Return the probabilities of a birth-death process, as (states, times).

    ``rates(t)`` gives the rates up and down from each state, and `start` is the first state's
    index. Nothing leaves through the ends.
    """

    def generator(time, _=None):
        up, down = rates(time)
        leaving = np.append(up[:-1], 0) + np.append(0, down[1:])
        return sparse.diags([up[:-1], -leaving, down[1:]], [-1, 0, 1], format="csc")

    def change(time, probability):
        up, down = rates(time)
        current = up[:-1] * probability[:-1] - down[1:] * probability[1:]
        return -np.diff(current, prepend=0, append=0)

    first = np.zeros(len(rates(0)[0]))
    first[start] = 1
    return ode(change, first, t, "BDF", jac=generator, rtol=1e-8, atol=1e-12)


def fokker_planck(drift, noise, start, interval, observable, t):
    """Return <observable(x)> for the Ito equation dx = drift(x, t) dt + noise(x) dW.

    Central differences make this a birth-death process with the rates B²/2h² ± A/2h, on a grid
    through `start`. Each end of `interval` must be out of reach, or a point where B = 0.
    """
    h = (interval[1] - interval[0]) / INTERVALS
    first = round((start - interval[0]) / h)
    x = start + h * (np.arange(INTERVALS + 1) - first)
    spread = noise(x) ** 2 / (2 * h**2)

    def rates(time):
        flow = drift(x, time) / (2 * h)
        up, down = spread + flow, spread - flow
        # An end has one neighbour, so its whole drift goes that way.
        up[0] *= 2
        down[-1] *= 2
        return up, down

    return observable(x) @ master_equation(rates, first, t)
