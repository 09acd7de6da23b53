"""The quantum toolbox beside QuTiP, on one core: ``python benchmarks/quantum.py [ROW...]``.

Each ratio is QuTiP's CPU time over ours, for the same model. Our set-up and compilation count.
QuTiP runs its paths one after another, so it is timed on a few, and that time is scaled to all.
"""

import itertools
import math
import os
import sys
import time
import warnings

os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"))

import numpy as np
import qutip

import pyxspde as xs
from pyxspde import quantum as xq

TIMES = np.linspace(0, 3, 16)
GRID = {"ranges": TIMES[-1], "points": len(TIMES)}
LEVELS = {10: [10], 150: [15, 10], 225: [15, 15], 500: [10, 10, 5], 1000: [10, 10, 10]}
QUIET = {"progress_bar": False}


def cavities(states):
    """Return a chain of Kerr cavities, the first of which is driven and the last of which leaks."""
    levels = LEVELS[states]
    modes = [qutip.expand_operator(qutip.destroy(n), levels, k) for k, n in enumerate(levels)]
    H = 0.6 * (modes[0] + modes[0].dag()) + sum(0.1 * a.dag() ** 2 * a**2 for a in modes)
    for a, b in itertools.pairwise(modes):
        H += 0.5 * (a.dag() * b + b.dag() * a)
    initial = qutip.basis(levels, [1] * len(levels))
    return H.to("csr"), [modes[-1].to("csr")], initial, [(modes[-1].dag() * modes[-1]).to("csr")]


def timed(run):
    start = time.process_time()
    result = run()
    return time.process_time() - start, result


def error(values, exact):
    return np.sqrt(np.mean((values - exact) ** 2)) / abs(exact).max()


def homodyne(states):
    H, c_ops, initial, expect = cavities(states)
    paths, few, steps = (20_000, 8000, 2000)[(states > 10) + (states > 150)], 30, 20

    def ours():
        more = {"steps": steps, "checks": False, "ensembles": paths, "unravel": "homodyne"}
        return xs.simulate(xq.trajectories(H, c_ops, initial, expect, **GRID, **more), workers=1)

    options = QUIET | {"dt": TIMES[1] / steps}

    def peer(count):
        return qutip.ssesolve(H, initial, TIMES, c_ops, e_ops=expect, ntraj=count, options=options)

    # The difference leaves out QuTiP's set-up, which would otherwise be scaled with the paths.
    _, one, more = (timed(lambda count=count: peer(count))[0] for count in (1, 1, 1 + few))
    theirs = more - one
    seconds, result = timed(ours)
    return theirs * paths / few, seconds, f"{paths} paths, {result.backend}"


def jumps(states):
    # The largest model would take minutes at the tolerance of the others.
    tolerance = 2e-3 if states < 1000 else 5e-3
    H, c_ops, initial, expect = cavities(states)
    seconds, result = timed(
        lambda: xs.solve(xq.trajectories(H, c_ops, initial, expect, **GRID), tolerance, workers=1)
    )
    few, options = 100, QUIET | {"keep_runs_results": False}
    theirs, sample = timed(
        lambda: qutip.mcsolve(H, initial, TIMES, c_ops, e_ops=expect, ntraj=few, options=options)
    )
    # QuTiP is given the paths that bring its standard error to the error that ours reached.
    spread = np.sqrt(np.mean(sample.std_expect[0] ** 2)) / abs(sample.expect[0]).max()
    needed = math.ceil((spread / result.plan.error) ** 2)
    return theirs * needed / few, seconds, f"error {result.plan.error:.1e}, {needed} paths"


def master(states):
    H, c_ops, initial, expect = cavities(states)
    theirs, reference = timed(lambda: qutip.mesolve(H, initial, TIMES, c_ops, e_ops=expect))
    seconds, result = timed(
        lambda: xs.simulate(xq.master(H, c_ops, initial, expect, **GRID, checks=False), workers=1)
    )
    gap = error(result.outputs[0].mean[0], reference.expect[0])
    return theirs, seconds, f"they differ by {gap:.1e}, {result.backend}"


def set_up(states):
    H, c_ops, initial, expect = cavities(states)
    short = {"ranges": 0.01, "points": 2, "ensembles": 16}

    def run(unravel):
        problem = xq.trajectories(H, c_ops, initial, expect, unravel=unravel, **short)
        return xs.simulate(problem, workers=1)

    (first, _), (second, _) = timed(lambda: run("homodyne")), timed(lambda: run("jump"))
    return math.nan, first, f"homodyne; jumps take {second:.1f} s"


ROWS = {
    "set_up": (set_up, [1000]),
    "homodyne": (homodyne, [10, 150, 1000]),
    "jumps": (jumps, [10, 150, 1000]),
    "master": (master, [225, 500]),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    # A row may be narrowed to one size, as master:225.
    for name, _, size in (word.partition(":") for word in sys.argv[1:] or ROWS):
        measure, sizes = ROWS[name]
        for states in [int(size)] if size else sizes:
            theirs, ours, remark = measure(states)
            times = f"QuTiP {theirs:7.1f} s, ours {ours:5.1f} s, ratio {theirs / ours:5.1f}"
            print(f"{name:9} {states:5} states: {times} ({remark})", flush=True)
