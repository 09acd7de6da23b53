"""Measures one solver on one problem. It is called in a process of its own."""

import importlib
import time
from typing import Any

from cases import CASES
from peers import peak_megabytes
from timing import Effort, best_times, cpu_time

# With fewer sub-ensembles, the error bars that the answers are compared by are too uncertain.
LEAST_BATCHES_FOR_ERRORS = 30


def measure(peer: str, name: str, started: float, seconds: float, repeats: int) -> Any:
    """Return the figures, or ``None`` if the solver cannot run the problem."""
    prepare, case = importlib.import_module(f"peers.with_{peer}").prepare, CASES[name]
    effort = Effort(seconds, repeats)
    try:
        run = prepare(case)
    except NotImplementedError:
        return None
    answer = run()
    first_result = time.time() - started

    # A short run is mostly overhead, so the size that it suggests may itself be too short.
    factor, taken = 1, best_times([run], 1)[0]
    least = LEAST_BATCHES_FOR_ERRORS if peer == "pyxspde" and case.noises else 1
    while taken < seconds / 2 or factor < least:
        factor = max(effort.factor(taken / factor), least)
        run = prepare(case.scaled(factor))
        start = cpu_time()
        answer = run()
        taken = cpu_time() - start
    [taken] = best_times([run], repeats)
    return {
        "throughput": case.scaled(factor).work / taken,
        "first_result": first_result,
        "megabytes": answer.megabytes or peak_megabytes(),
        "paths": case.scaled(factor).paths,
        "mean": answer.mean[: case.outputs].tolist(),
        "error": answer.error.tolist() if case.noises and answer.error is not None else None,
    }
