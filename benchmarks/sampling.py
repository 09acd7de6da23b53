"""True error against work on the Kubo oscillator, for each kind of sampling. A few minutes.

The legend has each strategy's complexity order c, fitted to runs of `solve` with a budget.
"""

import argparse
import math

import solvable
from matplotlib.figure import Figure

from pyxspde.complexity.reproduce.work_precision import draw, error_against_work

BUDGETS = (1e5, 1e6, 1e7, 1e8, 1e9)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figure", help="the file to draw")
    parser.add_argument("--repeats", type=int, default=1, help="multiplies the seeds")
    arguments = parser.parse_args()

    def seeds(work):
        """Small budgets are cheap, so they get more."""
        return arguments.repeats * round(2 + 2 * math.log10(BUDGETS[-1] / work))

    curves = error_against_work(solvable.kubo(), BUDGETS, seeds=seeds, workers=1)
    figure = Figure(figsize=(6.4, 4.6), layout="constrained")
    ax = figure.subplots()
    draw(curves, ax)
    ax.set_title(
        "Kubo oscillator, MP unless stated. Dashed: the paper's strategies", fontsize="medium"
    )
    figure.savefig(arguments.figure, dpi=130)


if __name__ == "__main__":
    main()
