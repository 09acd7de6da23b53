"""What means over paths, and code that cannot be traced, cost in a step.

python benchmarks/fallbacks.py [means | untraced]
"""

import sys
from functools import partial

import numpy as np
from scipy import ndimage, special
from timing import best_times

import pyxspde as xs

RUN = xs.Problem(ranges=10, points=11, steps=100, checks=False, method="RK4")
SIZES = (10, 100, 1000, 10_000, 100_000)


def plain(a, w, p):
    return a - a**3 + 0.5 * w


def attracted(a, w, p):
    return plain(a, w, p) + 0.3 * (a.mean(axis=-1, keepdims=True) - a)


def standardised(a, w, p):
    return plain(a, w, p) + 0.3 * (a.mean() - a) * a.var()


def step_time(problem, paths, total, **options):
    """Return the CPU seconds of a path's step, from runs that differ by ``total`` paths."""
    few = max(1, 20_000 // paths)
    sizes = [paths, few], [paths, few + total // paths]
    runs = [partial(xs.simulate, problem.replace(ensembles=n), workers=1, **options) for n in sizes]
    short, long = best_times(runs, 2)
    return (long - short) / (total * (problem.points - 1) * problem.steps)


def means():
    print("| Step, times plain | " + " | ".join(f"{n:,} paths" for n in SIZES) + " |")
    print("|---|" + "--:|" * len(SIZES))
    rows = {
        "a mean, RK4": (attracted, {}),
        "a mean, MP with `checks`": (attracted, {"method": "MP", "checks": True, "steps": 50}),
        "a mean and a variance, RK4": (standardised, {}),
    }
    for name, (deriv, changes) in rows.items():
        time = partial(step_time, total=200_000, backend="compiled")
        base = time(RUN.replace(deriv=plain, **changes), 2000)
        ratios = [time(RUN.replace(deriv=deriv, **changes), n) / base for n in SIZES]
        print(f"| {name} | " + " | ".join(f"{ratio:.1f}" for ratio in ratios) + " |")


def repelled(a, w, p):
    matrices = np.moveaxis(a, -1, 0)
    largest = np.linalg.eigvalsh(matrices + matrices.swapaxes(1, 2))[:, -1]
    return a - a**3 - 0.1 * largest * a + 0.5 * w


def by_cases(a, w, p):
    return 1j * (abs(a) ** 2 if abs(a).max() < 100 else 1) * a + 0.1 * w


def smoothed(a, w, p):
    return 1j * ndimage.uniform_filter1d(abs(a) ** 2, 3, axis=1, mode="wrap") * a + 0.1 * w


FRICTION = np.vectorize(lambda x: 0.1 if x > 0 else -0.1)
WELL = RUN.replace(ensembles=[2000, 1], steps=100)
LINE = RUN.replace(dimensions=2, ranges=[1, 40], points=[11, 256], steps=100, ensembles=[16, 2])
LINE = LINE.replace(linear=lambda p: 0.5j * p.Dx**2, initial=lambda v, p: 1 / np.cosh(p.x))
UNTRACED = {
    "`special.ellipk` in a double well": WELL.replace(
        deriv=lambda a, w, p: plain(a, w, p) + 0.1 * special.ellipk(np.tanh(a * a) / 2)
    ),
    "the same with 20 paths": WELL.replace(
        deriv=lambda a, w, p: plain(a, w, p) + 0.1 * special.ellipk(np.tanh(a * a) / 2),
        ensembles=[20, 10],
    ),
    "`np.median` over paths": WELL.replace(
        deriv=lambda a, w, p: plain(a, w, p) + 0.3 * (np.median(a) - a)
    ),
    "`np.sort` of 3 components": WELL.replace(
        fields=3, deriv=lambda a, w, p: plain(a, w, p) - 0.1 * np.sort(a, axis=0), steps=50
    ),
    "`eigvalsh` of a 2 × 2 field": WELL.replace(fields=(2, 2), deriv=repelled, steps=30),
    "`np.vectorize` with an `if`": WELL.replace(
        deriv=lambda a, w, p: plain(a, w, p) - FRICTION(a), steps=50
    ),
    "an `ndimage` filter on 256 sites": LINE.replace(deriv=smoothed),
    "all of `deriv` on 256 sites": LINE.replace(deriv=by_cases),
}


def untraced():
    print("| Untraced | On NumPy, s | Times faster, set-up included |\n|---|--:|--:|")
    for name, problem in UNTRACED.items():
        runs = [partial(xs.simulate, problem, workers=1, backend=b) for b in ("numpy", "auto")]
        on_numpy, mixed = best_times(runs, 1)
        print(f"| {name} | {on_numpy:.1f} | {on_numpy / mixed:.1f} |")


if __name__ == "__main__":
    for table in (means, untraced):
        if table.__name__ in sys.argv or len(sys.argv) == 1:
            table()
            print()
