"""The errors that the paper's two problems have in the limit of many repeats, in closed form.

They are shown beside the simulated errors as a check, and never used in their place.
"""

import numpy as np

from pyxspde.complexity.reproduce.runs import Measured, Run


def exact_errors(run: Run) -> Measured:
    """Return the bias of the discrete mean, and the standard error with independent samples."""
    mean, variance, continuum = _heat(run.steps, run.sites) if run.sites > 1 else _kubo(run)
    scale = np.max(continuum)
    return Measured(
        comparison=float(np.sqrt(np.mean((mean - continuum) ** 2)) / scale),
        sampling=float(np.sqrt(np.mean(variance) / run.samples) / scale),
    )


def _kubo(run: Run) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the discrete mean fᵏ, the continuum variance of Re a, and the mean exp(-t/2).

    f = 1 - dt/2 + 3dt²/8 for MP with four iterations, and 1 - dt/2 + dt²/8 for RK4 and KPW2.
    The variance is (1 + exp(-2t))/2 - exp(-t).
    """
    dt = 5 / run.steps
    count = np.arange(run.steps + 1)
    factor = 1 - dt / 2 + (3 if run.method == "MP" else 1) * dt**2 / 8
    decay = np.exp(-count * dt)
    return factor**count, (1 - decay) ** 2 / 2, np.sqrt(decay)


def _heat(steps: int, sites: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the mean Σv and variance Σv² of ∫|a|² dx by MP, and the continuum's 5√(t/π).

    Each Fourier mode is a complex Gaussian, whose power follows v ← vq + dt √q with
    q = exp(-k² dt). The lattice has dx = 5/(sites - 1), as in the paper.
    """
    dt = 1 / steps
    k = 2 * np.pi * np.fft.fftfreq(sites, 5 / (sites - 1))
    q = np.exp(-(k**2) * dt)
    power = np.zeros(sites)
    mean, variance = np.zeros((2, steps + 1))
    for step in range(1, steps + 1):
        power = power * q + dt * np.sqrt(q)
        mean[step], variance[step] = power.sum(), power @ power
    return mean, variance, 5 * np.sqrt(np.arange(steps + 1) * dt / np.pi)
