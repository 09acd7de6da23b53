"""True error against CPU time on the Kubo oscillator. About a minute of one core.

`solve` is given only a tolerance, and its time includes pilots and compiling. The others use the
midpoint method at the steps and paths that are best for it, from its known error constants, and
their times leave out compiling. A peer that is not installed is left out.
"""

import argparse
import importlib
import time
from functools import partial

import attrs
import numpy as np
import peers
import solvable
from cases import CASES
from matplotlib.figure import Figure

import pyxspde as xs
from pyxspde.complexity import Resource, allocate

TOLERANCES = (1e-2, 1e-3, 1e-4, 2e-5)
BUDGETS = (1e6, 1e7, 1e8, 1e9)
# The midpoint method's RMS errors are 0.72/steps and 0.58/√paths.
LAWS = [Resource("time", 1, 0.72), Resource("samples", 0.5, 0.58)]
TIMES = np.linspace(0, 5, 11)
BATCH = 1000


def error_of(mean):
    return float(np.sqrt(np.mean((mean - np.exp(-TIMES / 2)) ** 2)))


def timed(run):
    start = time.process_time()
    mean = run()
    seconds, error = time.process_time() - start, error_of(mean)
    print(f"  {error:.1e} in {seconds:.2g} s", flush=True)
    return seconds, error


def solved(tolerance):
    return (
        xs.solve(solvable.kubo(None).replace(sampling=None), tolerance, workers=1)
        .outputs[0]
        .mean[0]
    )


def midpoint_run(solver, budget):
    """Return a compiled run of the paper's allocation, which gives the mean at TIMES."""
    steps = max(round(allocate(LAWS, budget=budget).counts["time"] / 10), 1)
    batches = max(round(budget / (10 * steps * BATCH)), 1)
    if solver == "pyxspde":
        problem = solvable.kubo().replace(steps=steps, ensembles=[BATCH, batches], checks=False)
        xs.simulate(problem.replace(ensembles=[BATCH, 2]), workers=1)
        return lambda: xs.simulate(problem, workers=1).outputs[0].mean[0]
    prepare = importlib.import_module(f"peers.with_{solver}").prepare
    case = attrs.evolve(CASES["kubo"], duration=5, outputs=10 * steps, steps=1, batch=BATCH)
    prepare(attrs.evolve(case, batches=1))()
    run = prepare(attrs.evolve(case, batches=batches))
    return lambda: np.r_[1, np.ravel(run().mean)[steps - 1 :: steps]]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figure", help="the file for the plot")
    parser.add_argument("--longest", type=float, default=2, help="end a curve after such a run")
    args = parser.parse_args()
    solved(TOLERANCES[0])
    print("solve")
    curves = {"solve, with a tolerance only": [timed(partial(solved, x)) for x in TOLERANCES]}
    for solver in ("pyxspde", *filter(peers.is_installed, ("numba", "diffrax"))):
        points = curves[f"{peers.TITLES[solver]}, MP at the paper's allocation"] = []
        print(solver)
        for budget in BUDGETS:
            points.append(timed(midpoint_run(solver, budget)))
            if points[-1][0] > args.longest:
                break
    figure = Figure(figsize=(6.4, 4.4), layout="constrained")
    ax = figure.subplots()
    for label, points in curves.items():
        ax.loglog(*zip(*points, strict=True), "o-", label=label)
    ax.set(xlabel="CPU seconds", ylabel="true RMS error", title="Kubo oscillator, one seed")
    ax.legend(frameon=False, fontsize="small", loc="lower left")
    figure.savefig(args.figure, dpi=130)


if __name__ == "__main__":
    main()
