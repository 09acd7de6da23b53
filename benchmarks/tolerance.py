"""Does `solve` meet its tolerance, without wasting work? About three minutes of one core.

Targets: the true error is within the tolerance for 90% of seeds, its median is above a fifth of
the tolerance, and pilots take under 20% of the work of a long run.
"""

import argparse
import sys

import numpy as np
import solvable

# Each problem with a tolerance for many seeds, and one for a single long run.
CASES = {
    "linear (Kubo, MP)": (solvable.kubo(), 1e-2, 2e-3),
    "oscillating mean (RK4)": (solvable.kubo("RK4", 21, frequency=3.0), 5e-3, 1e-3),
    "nonlinear (arctangent)": (solvable.arctangent(), 2e-3, 5e-4),
    "nonlinear (Beneš)": (solvable.benes(), 5e-3, 1e-3),
    "Ito (geometric, Euler)": (solvable.geometric(), 2e-2, 4e-3),
    "variance (Euler)": (solvable.variance(), 2e-2, 4e-3),
    "SPDE (heat)": (solvable.heat(), 6e-2, 2.5e-2),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=40)
    seeds = range(parser.parse_args().seeds)
    print("| Problem | Tolerance | Met | Median error/tolerance | Long run: work, in pilots |")
    print("|---|---|---|---|---|")
    passed = True
    for name, (problem, tolerance, tight) in CASES.items():
        errors, _ = solvable.solve_blind(problem, tolerance, seeds)
        _, (plan,) = solvable.solve_blind(problem, tight, [0])
        share, median = plan.pilot_work / plan.work, np.median(errors)
        holds = np.mean(errors <= 1) >= 0.9 and median > 0.2 and share < 0.2
        passed &= holds
        print(
            f"| {name} | {tolerance:g} | {np.sum(errors <= 1)}/{len(errors)} | {median:.2f} | "
            f"{plan.work:.1e}, {share:.0%} |{'' if holds else ' MISSED'}",
            flush=True,
        )
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
