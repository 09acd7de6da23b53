"""What one ordinary line costs, beside the plain double well.

    python benchmarks/cliffs.py [WORD ...]

With words, only the rows whose names hold one of them are measured. ``PYXSPDE_CPU=avx2``
holds the code to AVX2.
"""

import math
import sys

import numpy as np
from scipy import interpolate, special, stats
from timing import best_times

import pyxspde as xs

RUN = xs.Problem(ranges=10, points=11, steps=100, checks=False)
FEW, MANY = [2048, 2], [2048, 26]
STEPS = (RUN.points - 1) * RUN.steps

TIMES = np.linspace(0, 10, 4001)
RECORD = np.sin(TIMES)
SAMPLES = RECORD.tolist()
SPLINE = interpolate.CubicSpline(TIMES, RECORD)
EVEN = np.linspace(-4, 4, 4001)
UNEVEN = 4 * np.sinh(EVEN / 2) / np.sinh(2)
SCATTERED = np.sort(np.random.default_rng(0).uniform(-4, 4, 4001))
FORCE = EVEN - EVEN**3
SURFACE = interpolate.RectBivariateSpline(
    TIMES[::200], EVEN[::40], np.outer(RECORD[::200] + 2, FORCE[::40])
)
FORCE_SPLINE = interpolate.CubicSpline(EVEN, FORCE)


def plain(a, w, p):
    return a - a**3 + 0.5 * w


def driven(drive):
    return lambda a, w, p: a - a**3 + drive(p.t) + 0.5 * w


def forced(force):
    return lambda a, w, p: force(a) + 0.5 * w


def tabulated(knots):
    values = knots - knots**3
    return forced(lambda a: np.interp(a, knots, values))


class Well:
    def force(self, a):
        return np.array([a[0] - a[0] ** 3])

    def __call__(self, a, w, p):
        return self.force(a) + 0.5 * w


# Each deriv, and the most that it may cost if there is a target.
ROWS = {
    "if on the time": (driven(lambda t: 0.3 if 2 < t < 6 else 0), 1.5),
    "two expressions in time": (lambda a, w, p: (a - a**3 if p.t < 5 else -a) + 0.5 * w, 1.5),
    "list by the time": (driven(lambda t: SAMPLES[int(400 * t)]), 1.5),
    "np.interp of the time": (driven(lambda t: np.interp(t, TIMES, RECORD)), 1.5),
    "spline of the time": (driven(SPLINE), 1.5),
    "j0 of the time": (driven(special.j0), 1.5),
    "airy of the time": (driven(lambda t: special.airy(-t)[0]), 1.5),
    "model as a class": (Well(), 1.5),
    "np.interp of the field, even": (tabulated(EVEN), 4),
    "np.interp of the field, graded": (tabulated(UNEVEN), 4),
    "np.interp of the field, random": (tabulated(SCATTERED), 4),
    "index from the field": (forced(lambda a: FORCE[(500 * a + 2000.5).astype(int)]), 4),
    "spline of the field": (forced(FORCE_SPLINE), None),
    "np.interp of the field, changing in time": (
        lambda a, w, p: np.interp(a, EVEN[::20], FORCE[::20] * (2 + np.sin(p.t))) + 0.5 * w,
        None,
    ),
    "spline of the time and the field": (lambda a, w, p: SURFACE.ev(p.t, a) + 0.5 * w, None),
    "norm.pdf of the field": (forced(lambda a: stats.norm.pdf(a) - a**3), None),
    "j0 of the field": (forced(lambda a: special.j0(a) - a**3), None),
    "i0e of the field": (forced(lambda a: special.i0e(a) - a**3), None),
    "gammaln of the field": (forced(lambda a: special.gammaln(2 + a * a) - a**3), None),
}


def costs(derivs):
    """Return the CPU seconds of a path's step, and of the set-up, from runs of two sizes."""
    problems = [RUN.replace(deriv=d, ensembles=size) for d in derivs for size in (FEW, MANY)]
    runs = [lambda p=p: xs.simulate(p, workers=1, backend="compiled") for p in problems]
    few, many = np.reshape(best_times(runs, 3), (-1, 2)).T
    step = (many - few) / ((math.prod(MANY) - math.prod(FEW)) * STEPS)
    return step, few - step * math.prod(FEW) * STEPS


def main(words):
    rows = {name: row for name, row in ROWS.items() if not words or any(w in name for w in words)}
    steps, set_ups = costs([plain, *(deriv for deriv, _ in rows.values())])
    print(f"Plain: {1e9 * steps[0]:.1f} ns a step, {1e3 * set_ups[0]:.0f} ms to set up\n")
    print("| With | Step, times plain | Target | Set-up, ms |\n|---|--:|--:|--:|")
    for (name, (_, target)), step, set_up in zip(rows.items(), steps[1:], set_ups[1:], strict=True):
        print(f"| {name} | {step / steps[0]:.2f} | {target or ''} | {1e3 * set_up:.0f} |")


if __name__ == "__main__":
    main(sys.argv[1:])
