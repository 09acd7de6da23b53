"""One problem and seed, solved in a child process under a limit on CPU time."""

import json
import os
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path

import pyxspde as xs

from .case import load_cases
from .scoring import true_error


def attempt(case, seed, limit):
    """Solve a case and return what happened. This process ends after `limit` CPU seconds."""
    problem = case.problem().replace(seed=seed, verbose=-1)
    start = time.process_time()
    # SIGPROF has no handler, so it ends the process even inside compiled code.
    signal.setitimer(signal.ITIMER_PROF, limit)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("default")
            result = xs.solve(problem, tolerance=case.tolerance, workers=1, **case.options)
    except (xs.InputError, xs.RunError) as error:
        return {"end": "refused", "seconds": time.process_time() - start, "message": str(error)}
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    seconds = time.process_time() - start
    means = [output.mean for output in result.outputs]
    return {
        "end": "returned",
        "seconds": seconds,
        "met": bool(result.plan.met),
        "ratio": true_error(means, case.exact(result), problem.relerr) / case.tolerance,
        "warnings": [str(warning.message) for warning in caught],
        "method": str(result.stages[0].parameters["method"]),
        "plan": str(result.plan),
    }


def run_trial(name, seed, limit):
    """Run `attempt` in a new process, and return its record."""
    record = {"name": name, "seed": seed, "limit": limit}
    # Idle threads of the linear algebra would spin, and count as CPU time.
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    child = subprocess.run(
        [sys.executable, "-m", "trust.trial", name, str(seed), str(limit)],
        cwd=Path(__file__).parents[1],
        env=environment,
        capture_output=True,
        text=True,
    )
    if child.returncode == -signal.SIGPROF:
        return record | {"end": "too slow", "seconds": limit}
    if child.returncode:
        return record | {"end": "crashed", "message": f"{child.stderr}Status {child.returncode}"}
    return record | json.loads(child.stdout.splitlines()[-1])


if __name__ == "__main__":
    name, seed, limit = sys.argv[1:]
    print(json.dumps(attempt(load_cases()[name], int(seed), float(limit))))
