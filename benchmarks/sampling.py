"""What do Sobol points and multilevel sampling gain? About three minutes of one core.

All errors are true ones, against exact answers. `--repeats` multiplies the seeds, for tighter
error bars. `--figure FILE` draws error against work for every strategy instead.
"""

import argparse
import math
import sys
import time

import numpy as np
import solvable

from pyxspde.complexity import measure, plan
from pyxspde.complexity.reproduce.work_precision import Strategy, draw, error_against_work

SOBOL = {"sampling": "sobol"}
SWITCHES = {
    "Sobol": (SOBOL, False),
    "multilevel": ({}, True),
    "both": (SOBOL, True),
}
# Seeds by budget. Small budgets are cheap, so they get more.
KUBO_SEEDS = {1e5: 8, 1e6: 6, 1e7: 4, 1e8: 3, 1e9: 1}
HEAT_SEEDS = {1e6: 3, 1e7: 3, 1e8: 2, 1e9: 1}
ORDERS = [
    (solvable.kubo("RK4"), Strategy("Kubo, RK4, Sobol", SOBOL), KUBO_SEEDS, 0.5),
    (solvable.kubo("MP"), Strategy("Kubo, MP, multilevel", {}, True), KUBO_SEEDS, 0.45),
    (solvable.kubo("RK4"), Strategy("Kubo, RK4, both", SOBOL, True), KUBO_SEEDS, 0.6),
    (solvable.heat(), Strategy("Heat, MP, both", SOBOL, True), HEAT_SEEDS, 0.3),
]


def orders(repeats):
    """Fit the complexity order c to the true errors of runs with a budget."""
    for problem, strategy, seeds, target in ORDERS:
        (curve,) = error_against_work(
            problem,
            list(seeds),
            strategies=[strategy],
            seeds=lambda work, seeds=seeds: repeats * seeds[work],
            workers=1,
        )
        found = f"c = {curve.fit.order:.3f} ± {curve.fit.order_error:.3f}"
        yield strategy.label, found, f"≥ {target}", curve.fit.order >= target


def speed(repeats):
    """Time the best combination against the paper's allocation for RK4, its best method.

    That would take minutes, so its time is its work times the measured cost of a step.
    """
    for points in (11, 101):
        problem = solvable.kubo("RK4", points)
        began, began_cpu = time.perf_counter(), time.process_time()
        measurement = measure(problem, workers=1)
        # A step's cost is in seconds of the clock, which other jobs can inflate.
        busy = (time.process_time() - began_cpu) / (time.perf_counter() - began)
        paper = measurement.seconds_for(2e-5) * min(busy, 1)
        began = time.process_time()
        errors, _ = solvable.solve_blind(
            problem.replace(**SOBOL), 2e-5, range(repeats), multilevel=True
        )
        ours = (time.process_time() - began) / repeats
        found = f"1/{paper / ours:.0f} ({ours:.1f} s against {paper:.0f} s)"
        label = f"Kubo to 2e-5, {points} output times, both: time"
        yield label, found, "≤ 1/20", paper / ours >= 20 and np.median(errors) <= 1


def savings(repeats):
    """Compare the work done with each switch to the work that plain sampling plans."""
    for name, problem in [("Arctangent", solvable.arctangent()), ("Beneš", solvable.benes())]:
        plain = plan(problem, 1e-4, multilevel=False, workers=1).work
        for switch, target in [("Sobol", 20), ("multilevel", 10)]:
            changes, multilevel = SWITCHES[switch]
            errors, plans = solvable.solve_blind(
                problem.replace(**changes), 1e-4, range(repeats), multilevel=multilevel
            )
            gain = plain / np.mean([each.work for each in plans])
            label = f"{name} to 1e-4, MP, {switch}: work"
            yield label, f"1/{gain:.0f}", f"≤ 1/{target}", gain >= target and np.median(errors) <= 1


def coverage(repeats):
    """Count the seeds whose true error is within the tolerance."""
    cases = [(solvable.kubo(), 3e-3), (solvable.variance(), 5e-3), (solvable.arctangent(), 1e-3)]
    for switch, (changes, multilevel) in SWITCHES.items():
        errors = np.concatenate(
            [
                solvable.solve_blind(
                    problem.replace(**changes),
                    tolerance,
                    range(10 * repeats),
                    multilevel=multilevel,
                )[0]
                for problem, tolerance in cases
            ]
        )
        found = f"{np.sum(errors <= 1)}/{len(errors)}, median {np.median(errors):.2f}"
        yield f"Tolerance met, {switch}", found, "≥ 90%", np.mean(errors <= 1) >= 0.9


def save_figure(path, repeats):
    from matplotlib.figure import Figure

    def seeds(work):
        return repeats * round(2 + 2 * math.log10(1e9 / work))

    curves = error_against_work(solvable.kubo(), list(KUBO_SEEDS), seeds=seeds, workers=1)
    figure = Figure(figsize=(6.4, 4.6), layout="constrained")
    ax = figure.subplots()
    draw(curves, ax)
    ax.set_title(
        "Kubo oscillator, MP unless stated. Dashed: the paper's strategies", fontsize="medium"
    )
    figure.savefig(path, dpi=130)


def main():
    parts = {part.__name__: part for part in (orders, speed, savings, coverage)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--figure")
    arguments = parser.parse_args()
    if arguments.figure:
        save_figure(arguments.figure, arguments.repeats)
        return 0
    print("| Measure | Found | Target |\n|---|---|---|")
    passed = True
    for name in [arguments.only] if arguments.only else parts:
        for label, found, target, holds in parts[name](arguments.repeats):
            print(f"| {label} | {found} | {target} |{'' if holds else ' MISSED'}", flush=True)
            passed &= holds
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
