"""Measures one solver on one problem. It is called in a process of its own."""

import functools
import importlib
import time
from typing import Any

from cases import CASES
from peers import peak_megabytes
from timing import best_times, enlarged

# With fewer sub-ensembles, the error bars that the answers are compared by are too uncertain.
LEAST_BATCHES_FOR_ERRORS = 30


def measure(peer: str, name: str, started: float, seconds: float, repeats: int) -> Any:
    """Return the figures, or ``None`` if the solver cannot run the problem."""
    solver, case = importlib.import_module(f"peers.with_{peer}"), CASES[name]
    prepare = functools.cache(lambda size: solver.prepare(case.scaled(size)))
    try:
        prepare(1)()
    except NotImplementedError:
        return None
    first_result = time.time() - started

    size, run = enlarged(prepare, 1, seconds)
    answers = []
    short, long = best_times([prepare(1), lambda: answers.append(run())], repeats)
    each = (long - short) / (size - 1)
    answer, megabytes = answers[-1], answers[-1].megabytes or peak_megabytes()
    if answer.error is not None and case.noises and size < LEAST_BATCHES_FOR_ERRORS:
        size = LEAST_BATCHES_FOR_ERRORS
        answer = prepare(size)()
    return {
        "throughput": case.work / each,
        "set_up": max(short - each, 0),
        "first_result": first_result,
        "megabytes": megabytes,
        "paths": case.scaled(size).paths,
        "mean": answer.mean[: case.outputs].tolist(),
        "error": None if answer.error is None else answer.error.tolist(),
    }
