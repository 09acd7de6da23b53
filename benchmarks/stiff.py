"""The figures of docs/guide/stiff.md: ``python benchmarks/stiff.py``, in about a minute."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterable

import numpy as np
import solvable
from scipy.integrate import odeint, solve_ivp
from timing import best_times

import pyxspde as xs
from pyxspde.complexity import measure

END, START = 40.0, (1.0, 0.0, 0.0)
RATES = np.linspace(0.02, 0.08, 8)
ENSEMBLE = 20_000
GOALS = (1e-3, 1e-5)


def slopes(y, rate):
    slow, fast = rate * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return [-slow, slow - fast, fast]


def jacobian(y, rate):
    return [
        [-rate, 1e4 * y[2], 1e4 * y[1]],
        [rate, -1e4 * y[2] - 6e7 * y[1], -1e4 * y[1]],
        [0, 6e7 * y[1], 0],
    ]


def with_scipy(solver: str, tolerance: float) -> np.ndarray:
    """Return the last values, as (species, systems). SciPy is given the exact Jacobian."""
    options = {"rtol": tolerance, "atol": tolerance * np.array([1, 1e-5, 1])}

    def one(rate: float) -> np.ndarray:
        if solver == "odeint":
            # Plain floats make the callbacks about twice as fast as NumPy's scalars do.
            functions = [lambda y, t, f=f: f(y.tolist(), rate) for f in (slopes, jacobian)]
            return odeint(
                functions[0], START, [0, END], Dfun=functions[1], mxstep=10**5, **options
            )[-1]
        functions = [lambda t, y, f=f: f(y.tolist(), rate) for f in (slopes, jacobian)]
        return solve_ivp(functions[0], [0, END], START, solver, jac=functions[1], **options).y[
            :, -1
        ]

    return np.transpose([one(rate) for rate in RATES.tolist()])


def ensemble(steps: int, paths: int, rate: Callable) -> xs.Problem:
    """Return systems that carry their rates in a fourth component."""
    return xs.Problem(
        fields=4,
        noises=0,
        inrandoms=0,
        urandoms=1,
        ranges=END,
        points=2,
        steps=steps,
        ensembles=paths,
        checks=False,
        method="Rosenbrock",
        initial=lambda v, p: [*START, rate(v)],
        deriv=lambda a, w, p: [*slopes(a, a[3]), 0],
    )


def with_rosenbrock(steps: int) -> np.ndarray:
    problem = ensemble(steps, len(RATES), lambda v: np.resize(RATES, v.shape))
    return xs.simulate(problem.replace(rawdata=True)).stages[0].raw[0][0][:3, -1]


def cheapest(run: Callable, settings: Iterable, exact: np.ndarray, goal: float):
    return next(s for s in settings if np.abs(run(s) / exact - 1).max() <= goal)


def robertson() -> None:
    """Time each solver at the cheapest setting that keeps every relative error within a goal."""
    exact = with_scipy("odeint", 1e-11)
    solvers = ("odeint", "LSODA", "BDF", "Radau")
    print("| Error | Rosenbrock |", " | ".join(solvers), "| Speed over the best |")
    print("|---" * (len(solvers) + 3) + "|")
    for goal in GOALS:
        counts = (round(50 * 1.25**n) for n in itertools.count())
        steps = cheapest(with_rosenbrock, counts, exact, goal)
        problem = ensemble(steps, ENSEMBLE, lambda v: RATES[0] + np.ptp(RATES) * v[0])
        runs = [lambda problem=problem: xs.simulate(problem, backend="compiled", workers=1)]
        for solver in solvers:
            tolerances = (100 * goal / 2**n for n in itertools.count())
            tolerance = cheapest(lambda x, s=solver: with_scipy(s, x), tolerances, exact, goal)
            runs.append(lambda s=solver, x=tolerance: with_scipy(s, x))
        own, *others = best_times(runs, repeats=3)
        times = [own / ENSEMBLE, *(seconds / len(RATES) for seconds in others)]
        cells = " | ".join(f"{1e6 * seconds:.1f}" for seconds in times)
        print(f"| {goal:g} | {cells} | {min(times[1:]) / times[0]:.1f} |", flush=True)


def heat() -> None:
    """Measure each resource's order, and the complexity order c = 1/Σ(1/order) that they give."""
    for method in ("MP", "ETD2"):
        found = measure(solvable.heat().replace(method=method), workers=1)
        fits = {name: scaling.fit for name, scaling in found.scalings.items() if scaling.fit}
        order = 1 / sum(1 / fit.order for fit in fits.values())
        error = order**2 * math.hypot(*(fit.order_error / fit.order**2 for fit in fits.values()))
        print(f"\n{found}\nc = {order:.3f} ± {error:.3f}, from {', '.join(fits)}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    robertson()
    heat()
