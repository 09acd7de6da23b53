"""Large systems beside a hand-written NumPy loop of the same steps, set-up included.

    python benchmarks/large_systems.py [name ...]

Each case runs in a fresh process on one core, where OpenBLAS is left to choose its own kernel.
"""

import math
import os
import sys
import time

import numpy as np
from scipy import sparse
from timing import in_fresh_process

import pyxspde as xs

STEP, NOISE = 0.01, 0.3


def chain(size):
    def drift(a):
        d = a * (1 - a * a)
        bonds = a[1:] - a[:-1]
        d[:-1] += bonds
        d[1:] -= bonds
        return d

    return drift


def sparse_network(size):
    links = sparse.random_array((size, size), density=10 / size, rng=np.random.default_rng(1))
    links = links.tocsr() / 10
    return lambda a: links @ np.tanh(a) - a


def all_pairs(size):
    return lambda a: np.sin(a[None] - a[:, None]).mean(axis=1)


def dense_network(size):
    weights = np.random.default_rng(1).normal(size=(size, size)) / math.sqrt(size)
    return lambda a: weights @ np.tanh(a) - a


def complex_matrix(size):
    real, imaginary = np.random.default_rng(1).normal(size=(2, size, size)) / math.sqrt(size)
    rates = -0.5j * (real + real.T + 1j * (imaginary - imaginary.T)) - 0.1 * np.eye(size)
    return lambda a: rates @ a


# The drift, its size, paths, steps, and the least speed beside the loop.
CASES = {
    "chain": (chain, 2000, 64, 1000, 3),
    "sparse": (sparse_network, 5000, 64, 200, 3),
    "pairs": (all_pairs, 100, 64, 150, 3),
    "dense200": (dense_network, 200, 256, 1000, 1),
    "dense1000": (dense_network, 1000, 256, 100, 1),
    "complex": (complex_matrix, 216, 256, 400, 1),
}


def by_loop(drift, start, paths, steps):
    """Return the mean square after the midpoint steps of ``MP``, with its 4 iterations."""
    generator, a = np.random.default_rng(0), np.tile(start, paths)
    for _ in range(steps):
        kicked = generator.standard_normal(a.shape)
        kicked = a + NOISE * math.sqrt(STEP) / 2 * kicked
        middle = a
        for _ in range(4):
            middle = drift(middle)
            middle *= STEP / 2
            middle += kicked
        a = 2 * middle - a
    return np.mean(abs(a) ** 2)


def by_pyxspde(drift, start, paths, steps, backend="compiled"):
    problem = xs.Problem(
        fields=len(start),
        ensembles=[paths],
        ranges=steps * STEP,
        points=2,
        steps=steps,
        checks=False,
        method="MP",
        initial=lambda v, p: start,
        deriv=lambda a, w, p: drift(a) + NOISE * w,
        observe=lambda a, p: np.mean(abs(a) ** 2, axis=0),
    )
    return xs.simulate(problem, workers=1, backend=backend).outputs[0].mean[0, -1].real


def timed(run, *arguments):
    began = time.process_time()
    return run(*arguments), time.process_time() - began


def measure(name):
    """Return CPU seconds of a first run, of the loop, and of one step on each backend."""
    make, size, paths, steps, _ = CASES[name]
    drift, start = make(size), np.cos(np.arange(size))[:, None]
    start = start.astype(drift(start).dtype)
    found, ours = timed(by_pyxspde, drift, start, paths, steps)
    expected, loop = timed(by_loop, drift, start, paths, steps)
    if abs(found / expected - 1) > 0.1:
        raise AssertionError(f"{name}: {found} against {expected}")
    # One component fewer needs new code.
    short = make(size - 1), start[1:], 8, 1
    return ours, loop, *(timed(by_pyxspde, *short, x)[1] for x in ("compiled", "numpy"))


if __name__ == "__main__":
    for variable in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
        os.environ.pop(variable, None)
    print("case        pyxspde   loop  speed  target   set-up  on NumPy")
    for name in sys.argv[1:] or CASES:
        ours, loop, set_up, on_numpy = in_fresh_process("large_systems", "measure", name)
        print(
            f"{name:10} {ours:6.2f} s {loop:4.1f} s {loop / ours:6.1f} {CASES[name][-1]:7}"
            f" {set_up:6.2f} s {on_numpy:7.2f} s"
        )
