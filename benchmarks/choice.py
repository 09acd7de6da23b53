"""Is `solve` with no switch set as quick as the best hand-picked call? Hours of one core in all.

Each problem is solved as it stands, and then with every method, sampling and use of levels named.
Target: the CPU time is at most twice that of the quickest call that meets the tolerance, plus 1 s.
Each call has its own process, which is ended once it cannot be the quickest. Needs Linux or macOS.
"""

import argparse
import importlib
import itertools
import json
import pkgutil
import signal
import subprocess
import sys
import time
import warnings

import pyxspde_problems
from trust import load_cases

import pyxspde as xs
from pyxspde.problem.resolve import as_sequence

GALLERY_TOLERANCE = 1e-2
METHODS = "MP,RK4,Euler,RKWP21,ETD2,Rosenbrock"


def load(name):
    """Return a problem's stages, with no method unless it projects, and the arguments of solve."""
    if not name.startswith("gallery."):
        case = load_cases([name])[name]
        return [case.problem()], {"tolerance": case.tolerance, **case.options}
    given = importlib.import_module(name.replace("gallery", "pyxspde_problems")).problem
    stages = as_sequence(given() if callable(given) else given)
    stages = [stage if stage.project else stage.replace(method=None) for stage in stages]
    return stages, {"tolerance": GALLERY_TOLERANCE}


def attempt(name, limit, changes, multilevel):
    """Solve, and return the CPU time with what was chosen. A missed tolerance raises."""
    stages, options = load(name)
    stages = [stage.replace(verbose=-1, **changes) for stage in stages]
    warnings.simplefilter("error", xs.PyxspdeWarning)
    start = time.process_time()
    signal.setitimer(signal.ITIMER_PROF, limit)
    result = xs.solve(stages, multilevel=multilevel, workers=1, **options)
    signal.setitimer(signal.ITIMER_PROF, 0)
    return {
        "seconds": time.process_time() - start,
        "choice": result.plan.choice,
        "calculus": result.stages[0].calculus,
        "has_noise": result.outputs[0].sampling_error is not None or result.paths > 1,
    }


def timed(*arguments):
    """Run `attempt` in a new process. A refusal, a warning or the limit gives None."""
    command = [sys.executable, __file__, "--attempt", json.dumps(arguments)]
    child = subprocess.run(command, capture_output=True, text=True)
    return None if child.returncode else json.loads(child.stdout.splitlines()[-1])


def best_by_hand(name, default, methods):
    """Return the quickest named call, if one is quicker than the default."""
    noisy, best = default["has_noise"], default
    samplings, levels = (["sobol", "random"], [False, True]) if noisy else (["random"], [False])
    for method, sampling, multilevel in itertools.product(methods, samplings, levels):
        changes = {"method": method, "sampling": sampling, "calculus": default["calculus"]}
        found = timed(name, best["seconds"], changes, multilevel)
        best = found if found and found["seconds"] < best["seconds"] else best
    return best


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="such as hires or gallery.kubo; by default all")
    parser.add_argument("--methods", default=METHODS, help="those to pick by hand")
    parser.add_argument("--limit", type=float, default=60, help="CPU seconds for the default")
    parser.add_argument("--attempt", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.attempt:
        print(json.dumps(attempt(*json.loads(args.attempt))))
        return 0
    gallery = [f"gallery.{info.name}" for info in pkgutil.iter_modules(pyxspde_problems.__path__)]
    print("| Problem | Default | Its choice | Best by hand | That call | Target |")
    print("|---|---|---|---|---|---|")
    passed = True
    for name in args.names or [*load_cases(), *gallery]:
        if (default := timed(name, args.limit, {}, None)) is None:
            print(f"| {name} | not solved | | | | MISSED |", flush=True)
            passed = False
            continue
        best = best_by_hand(name, default, args.methods.split(","))
        holds = default["seconds"] <= 2 * best["seconds"] + 1
        passed &= holds
        cells = [f"{x['seconds']:.1f} s | `{x['choice']}`" for x in (default, best)]
        print(f"| {name} | {' | '.join(cells)} | {'met' if holds else 'MISSED'} |", flush=True)
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
