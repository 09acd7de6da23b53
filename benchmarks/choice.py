"""Is `solve` with no switch set as quick as the best hand-picked call? Needs Linux or macOS.

Each problem is solved as it stands, and then with every method, sampling and use of levels named.
Target: the CPU time is at most twice that of the quickest call that meets the tolerance, plus 1 s.
So a hand-picked call is ended once it has taken (default - 1 s)/2, and none is needed if the
default takes under a second. Each call has its own process, forked once the compiler is loaded.
"""

import argparse
import importlib
import itertools
import multiprocessing
import os
import pkgutil
import signal
import statistics
import sys
import time
import warnings

os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"))

import numpy as np
import pyxspde_problems
import solvable
from trust import load_cases

import pyxspde as xs
from pyxspde.engine.methods.registry import all_methods
from pyxspde.problem.resolve import as_sequence

GALLERY_TOLERANCE = 1e-2
# Drifts of small SDEs that no cache has seen.
DRIFTS = (lambda a: -a, lambda a: -np.sin(a), lambda a: a - a**3, lambda a: -np.tanh(a))


def load(name):
    """Return a problem's stages, with no method unless it projects, and the arguments of solve."""
    if name == "kubo":
        return [solvable.kubo(None).replace(sampling=None)], {"tolerance": 1e-4}
    if not name.startswith("gallery."):
        case = load_cases([name])[name]
        return [case.problem()], {"tolerance": case.tolerance, **case.options}
    given = importlib.import_module(name.replace("gallery", "pyxspde_problems")).problem
    stages = as_sequence(given() if callable(given) else given)
    stages = [stage if stage.project else stage.replace(method=None) for stage in stages]
    return stages, {"tolerance": GALLERY_TOLERANCE}


def attempt(stages, options, limit):
    """Solve, and return the CPU time with what was chosen. A missed tolerance raises."""
    start = time.process_time()
    # SIGPROF has no handler, so it ends the process even inside compiled code.
    signal.setitimer(signal.ITIMER_PROF, limit)
    result = xs.solve(stages, workers=1, progress=False, **options)
    signal.setitimer(signal.ITIMER_PROF, 0)
    return {
        "seconds": time.process_time() - start,
        "choice": result.plan.choice,
        "calculi": [stage.calculus for stage in result.stages],
        "has_noise": result.paths > 1,
    }


def in_new_process(function, *arguments):
    """Return what a function returns in a fork. A refusal, a warning or the limit gives None."""

    def run():
        warnings.simplefilter("error", xs.PyxspdeWarning)
        try:
            sender.send(function(*arguments))
        except (xs.InputError, xs.RunError, xs.PyxspdeWarning):
            sender.send(None)

    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=run)
    child.start()
    child.join()
    return receiver.recv() if receiver.poll() else None


def quicker_by_hand(stages, options, default, methods):
    """Return the quickest named call that takes under (default - 1 s)/2, if there is one."""
    limit, best = (default["seconds"] - 1) / 2, None
    switches = itertools.product(["sobol", "random"], [False, True])
    for (sampling, multilevel), method in itertools.product(
        switches if default["has_noise"] else [("random", False)], methods
    ):
        if limit <= 0 or method.projects != bool(stages[0].project):
            continue
        named = [
            stage.replace(method=method, sampling=sampling, calculus=stage.calculus or calculus)
            for stage, calculus in zip(stages, default["calculi"], strict=True)
        ]
        if found := in_new_process(attempt, named, options | {"multilevel": multilevel}, limit):
            limit, best = found["seconds"], found
    return best


def set_up():
    """Return the CPU times of short solves of new SDEs. The first also loads the compiler."""
    problems = [
        xs.Problem(
            ranges=2,
            points=11,
            initial=lambda v, p: 1,
            deriv=lambda a, w, p, drift=drift: drift(a) + w / 2,
        )
        for drift in DRIFTS
    ]
    return [attempt(problem, {"tolerance": 3e-2}, 0)["seconds"] for problem in problems]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="such as hires or gallery.kubo; by default all")
    parser.add_argument("--methods", help="those to pick by hand, as MP,RK4; by default all")
    parser.add_argument("--limit", type=float, default=60, help="CPU seconds for the default")
    args = parser.parse_args()
    methods = [m for m in all_methods() if not args.methods or m.name in args.methods.split(",")]
    gallery = [f"gallery.{info.name}" for info in pkgutil.iter_modules(pyxspde_problems.__path__)]
    first, *later = set_up()
    passed = statistics.median(later) < 0.3
    print(f"A small SDE: {statistics.median(later):.2f} s (target 0.3 s); the first, {first:.2f} s")
    print("| Problem | Default | Its choice | Far quicker by hand |\n|---|--:|---|---|", flush=True)
    for name in args.names or ["kubo", *load_cases(), *gallery]:
        stages, options = load(name)
        row, best = "| not solved | | MISSED", None
        if default := in_new_process(attempt, stages, options, args.limit):
            best = quicker_by_hand(stages, options, default, methods)
            verdict = f"MISSED: {best['seconds']:.2f} s, `{best['choice']}`" if best else "none"
            row = f"| {default['seconds']:.2f} s | `{default['choice']}` | {verdict}"
        passed &= bool(default) and not best
        print(f"| {name} {row} |", flush=True)
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
