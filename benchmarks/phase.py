"""The figures of docs/guide/phase.md: ``python benchmarks/phase.py``, in under a minute."""

import functools
import os
import sys

import numpy as np
from timing import best_times, in_fresh_process

import pyxspde as xs
from pyxspde import phase as xp

MODES, SQUEEZED, SQUEEZING, TRANSMISSION = 100, 50, 1.0, 0.5
# The groups, and their share of the samples. With four, the set-up is negligible at a quarter too.
GROUPS = (([100], 1), ([50, 50], 1), ([25] * 4, 0.25))
SUB_ENSEMBLE = 10_000
# NumPy's arrays stay in the cache with so many samples at once.
BLOCK = 1000
TARGET = 5


def with_pyxspde(groups: list[int], samples: int) -> tuple[np.ndarray, np.ndarray]:
    problem = xp.gaussian(
        sqz=[SQUEEZING] * SQUEEZED,
        tr=[TRANSMISSION] * MODES,
        matrix=xp.unitary(MODES, seed=1),
        observe=xp.clicks(groups=groups),
        ensembles=[SUB_ENSEMBLE, samples // SUB_ENSEMBLE],
        verbose=-1,
    )
    output = xs.simulate(problem, workers=1).outputs[0]
    return output.mean.ravel(), output.sampling_error.ravel()


def with_numpy(groups: list[int], samples: int) -> np.ndarray:
    """Use real matrix products, only the lit inputs, and a recurrence in place. No error bars."""
    generator = np.random.default_rng(0)
    matrix = TRANSMISSION * xp.unitary(MODES, seed=1)[:, :SQUEEZED]
    n, m = np.sinh(SQUEEZING) ** 2, np.sinh(2 * SQUEEZING) / 2
    # Samples are rows, so that a real product can be viewed as complex amplitudes.
    interleaved = np.ascontiguousarray(matrix.T).view(float)
    total = 0.0
    for _ in range(samples // BLOCK):
        v = generator.standard_normal((2, BLOCK, SQUEEZED))
        x, y = np.sqrt((m + n) / 2) * v[0], np.sqrt((m - n) / 2) * v[1]
        alpha, beta = (((x + sign * y) @ interleaved).view(complex) for sign in (-1, 1))
        numbers = np.ascontiguousarray((alpha * beta.conj()).T)
        factors = [polynomial(own) for own in np.split(numbers, np.cumsum(groups)[:-1])]
        if len(factors) == 1:
            total += factors[0].real.sum(axis=1)
        else:
            half = len(factors) // 2
            first, second = outer(factors[:half]), outer([f.conj() for f in factors[half:]])
            total += first.view(float) @ second.view(float).T
    return np.ravel(total) / samples


def polynomial(numbers: np.ndarray) -> np.ndarray:
    """Return the coefficients of exp(-Σν) Π (1 + (exp(ν) - 1) z)."""
    terms = np.zeros((len(numbers) + 1, BLOCK), complex)
    terms[0], scratch = np.exp(-numbers.sum(axis=0)), np.empty_like(terms)
    for count, odds in enumerate(np.exp(numbers) - 1, 1):
        terms[1 : count + 1] += np.multiply(terms[:count], odds, out=scratch[:count])
    return terms


def outer(factors: list[np.ndarray]) -> np.ndarray:
    return functools.reduce(lambda a, b: (a[:, None] * b).reshape(-1, BLOCK), factors)


def measure(groups: list[int], samples: int) -> list[float]:
    """Return both times, set-up included, and the largest difference over the largest error."""
    results = []
    seconds = best_times(
        [lambda f=f: results.append(f(groups, samples)) for f in (with_pyxspde, with_numpy)], 1
    )
    (mean, error), plain = results
    return [*seconds, float(abs(mean - plain).max() / error.max())]


if __name__ == "__main__":
    for variable in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
        os.environ.pop(variable, None)
    count = int(float(sys.argv[1])) if sys.argv[1:] else 10**6
    print(f"{count:,} samples of {MODES} modes, on one core. The target is {TARGET} times.")
    for sizes, share in GROUPS:
        ours, theirs, gap = in_fresh_process("phase", "measure", sizes, round(share * count))
        print(
            f"groups {sizes}: {ours / share:.2f} s, NumPy {theirs / share:.2f} s, "
            f"{theirs / ours:.1f} times; "
            f"they differ by at most {gap:.1f} of the largest error bar"
        )
