"""Compare the answers of the problems named, or of all, with a small run of `simulate`."""

import sys
from pathlib import Path

import numpy as np

import pyxspde as xs

if not __package__:
    sys.path[0] = str(Path(__file__).resolve().parents[1])

from trust.case import load_cases
from trust.scoring import true_error


def check(case):
    """Print each output's difference from its answer, and return whether all agree.

    A difference may be 3 error bars, and a tenth of the tolerance for the answer's own error.
    """
    problem = case.problem().replace(verbose=-1, **case.check)
    result = xs.simulate(problem, workers=1)
    agreed = True
    for n, (output, exact) in enumerate(zip(result.outputs, case.exact(result), strict=True)):
        difference = true_error([output.mean], [exact])
        bars = [bar for bar in (output.step_error, output.sampling_error) if bar is not None]
        bar = true_error([exact + sum(bars)], [exact])
        close = difference <= 3 * bar + case.tolerance / 10
        agreed &= close
        print(
            f"{case.name}[{n}]: largest value {np.abs(exact).max():.5g}, difference "
            f"{difference:.1e}, error bar {bar:.1e}{'' if close else ', DISAGREES'}",
            flush=True,
        )
    return agreed


if __name__ == "__main__":
    agreements = [check(case) for case in load_cases(sys.argv[1:]).values()]
    sys.exit(not all(agreements))
