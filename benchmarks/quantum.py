"""The quantum toolbox beside QuTiP: ``python benchmarks/quantum.py [ROW[:MODEL[:STATES]]...]``.

Each time is that of the first run of a fresh process on one core, so our set-up counts.
QuTiP runs its paths one after another, so it is timed on a few, and that time is scaled to all.
"""

import gc
import itertools
import math
import os
import sys
import time
import warnings

os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"))

import numpy as np
import qutip
from timing import in_fresh_process

import pyxspde as xs
from pyxspde import quantum as xq

TIMES = np.linspace(0, 3, 16)
GRID = {"ranges": TIMES[-1], "points": len(TIMES)}
LEVELS = {10: [10], 150: [15, 10], 225: [15, 15], 500: [10, 10, 5], 1000: [10, 10, 10]}
QUIET = {"progress_bar": False}
HOMODYNE_STEPS, TOLERANCE = 20, 2e-3


def cavities(states):
    """Return a chain of Kerr cavities, the first of which is driven and the last of which leaks."""
    levels = LEVELS[states]
    modes = [qutip.expand_operator(qutip.destroy(n), levels, k) for k, n in enumerate(levels)]
    H = 0.6 * (modes[0] + modes[0].dag()) + sum(0.1 * a.dag() ** 2 * a**2 for a in modes)
    for a, b in itertools.pairwise(modes):
        H += 0.5 * (a.dag() * b + b.dag() * a)
    initial = qutip.basis(levels, [1] * len(levels))
    return H.to("csr"), [modes[-1].to("csr")], initial, [(modes[-1].dag() * modes[-1]).to("csr")]


def modulated(states):
    """Return those cavities with a second drive, which oscillates."""
    H, (a,), initial, expect = cavities(states)
    return [H, [a + a.dag(), lambda t: 0.5 * np.cos(2 * t)]], [a], initial, expect


def atom(states):
    """Return the driven Jaynes-Cummings model, in which both the cavity and the atom decay."""
    levels = [states // 2, 2]
    a, s = (
        qutip.expand_operator(qutip.destroy(n), levels, k).to("csr") for k, n in enumerate(levels)
    )
    H = 0.5 * (a.dag() * s + a * s.dag()) + 0.6 * (a + a.dag()) + 0.3 * s.dag() * s
    return H, [0.5 * a, 0.3 * s], qutip.basis(levels, [1, 1]), [a.dag() * a]


def spins(states):
    """Return an XXZ chain that is driven at one end, and whose every spin decays."""
    count = round(math.log2(states))
    x, y, z, minus = (
        [qutip.expand_operator(own, [2] * count, k).to("csr") for k in range(count)]
        for own in (qutip.sigmax(), qutip.sigmay(), qutip.sigmaz(), qutip.sigmam())
    )
    H = 0.6 * x[0]
    for j, k in itertools.pairwise(range(count)):
        H += 0.5 * (x[j] * x[k] + y[j] * y[k]) + 0.3 * z[j] * z[k]
    initial = qutip.basis([2] * count, [k % 2 for k in range(count)])
    return H, [0.3 * c for c in minus], initial, [minus[0].dag() * minus[0]]


MODELS = {model.__name__: model for model in (cavities, modulated, atom, spins)}


def timed(run):
    gc.collect()
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        result = run()
    return time.process_time() - start, result


def error(values, exact):
    return np.sqrt(np.mean((np.array(values) - exact) ** 2)) / abs(exact).max()


def simulated(build, name, states, options):
    model = MODELS[name](states)
    make = getattr(xq, build)
    seconds, result = timed(lambda: xs.simulate(make(*model, **GRID | options), workers=1))
    return seconds, result.outputs[0].mean[0].tolist()


def solved(name, states):
    model = MODELS[name](states)
    seconds, result = timed(lambda: xs.solve(xq.trajectories(*model, **GRID), TOLERANCE, workers=1))
    return seconds, result.plan.met


def ssesolve(name, states):
    """Return the time for each path."""
    H, c_ops, initial, expect = MODELS[name](states)
    few, options = 20, QUIET | {"dt": TIMES[1] / HOMODYNE_STEPS}

    def peer(count):
        return qutip.ssesolve(H, initial, TIMES, c_ops, e_ops=expect, ntraj=count, options=options)

    # The difference leaves out QuTiP's set-up, which would otherwise be scaled with the paths.
    _, one, more = (timed(lambda count=count: peer(count))[0] for count in (1, 1, 1 + few))
    return (more - one) / few


def mcsolve(name, states):
    """Return the time for each path, and their relative spread."""
    H, c_ops, initial, expect = MODELS[name](states)
    few, options = 300, QUIET | {"keep_runs_results": False}

    def peer(count):
        return qutip.mcsolve(
            H, initial, TIMES, c_ops, e_ops=expect, ntraj=count, options=options, seeds=1
        )

    _, (one, _), (more, sample) = (timed(lambda n=n: peer(n)) for n in (1, 1, 1 + few))
    spread = np.sqrt(np.mean(sample.std_expect[0] ** 2)) / abs(sample.expect[0]).max()
    return (more - one) / few, spread


def mesolve(name, states):
    H, c_ops, initial, expect = MODELS[name](states)
    seconds, result = timed(lambda: qutip.mesolve(H, initial, TIMES, c_ops, e_ops=expect))
    return seconds, np.real(result.expect[0]).tolist()


def fresh(function, *arguments):
    return in_fresh_process("quantum", function.__name__, *arguments)


def homodyne(*model):
    paths = (20_000, 8000, 2000)[(model[1] > 10) + (model[1] > 150)]
    options = {"steps": HOMODYNE_STEPS, "checks": False, "ensembles": paths, "unravel": "homodyne"}
    seconds, _ = fresh(simulated, "trajectories", *model, options)
    return paths * fresh(ssesolve, *model), seconds, f"{paths} paths"


def jumps(*model):
    (seconds, is_met), (each, spread) = fresh(solved, *model), fresh(mcsolve, *model)
    # As for solve, the tolerance is to hold 95 times in 100.
    needed = math.ceil((2 * spread / TOLERANCE) ** 2)
    return each * needed, seconds, f"{'met' if is_met else 'missed'}; QuTiP needs {needed} paths"


def master(*model):
    """Take the default steps, or as many more as make us as accurate as ``mesolve``."""
    theirs, values = fresh(mesolve, *model)
    steps = xq.master(*MODELS[model[0]](model[1]), **GRID).steps

    def ours(steps):
        return fresh(simulated, "master", *model, {"steps": steps, "checks": False})

    seconds, found = ours(steps)
    # RK4's error falls by 81 with three times the steps.
    exact = (81 * np.array(ours(3 * steps)[1]) - found) / 80
    if (excess := error(found, exact) / error(values, exact)) > 1:
        seconds, found = ours(steps := math.ceil(steps * excess**0.25))
    errors = f"errors {error(values, exact):.0e} and {error(found, exact):.0e}"
    return theirs, seconds, f"{steps} steps, {errors}"


def set_up(*model):
    short = {"ranges": 0.01, "points": 2, "ensembles": 16}
    first, second = (
        fresh(simulated, "trajectories", *model, short | {"unravel": unravel})[0]
        for unravel in ("homodyne", "jump")
    )
    return math.nan, first, f"homodyne; jumps take {second:.2f} s"


TRAJECTORIES = {"cavities": [10, 150, 1000], "modulated": [150], "atom": [150], "spins": [128]}
ROWS = {
    set_up: {"cavities": [1000], "spins": [1024]},
    homodyne: TRAJECTORIES,
    jumps: TRAJECTORIES,
    master: {"cavities": [225, 500, 1000], "modulated": [225], "atom": [200], "spins": [256]},
}

if __name__ == "__main__":
    for variable in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
        os.environ.pop(variable, None)
    rows = {row.__name__: row for row in ROWS}
    for row, name, size in ([*word.split(":"), "", ""][:3] for word in sys.argv[1:] or rows):
        for model, sizes in ROWS[rows[row]].items():
            for states in ([int(size)] if size else sizes) if name in ("", model) else ():
                theirs, ours, remark = rows[row](model, states)
                times = f"QuTiP {theirs:7.2f} s, ours {ours:5.2f} s, ratio {theirs / ours:5.1f}"
                print(f"{row:8} {model:9} {states:4} states: {times} ({remark})", flush=True)
