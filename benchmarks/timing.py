"""Clocks, and measurements that are each made in a fresh process."""

import json
import math
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import attrs

HERE = Path(__file__).parent


@attrs.frozen
class Effort:
    """A figure is the best of ``repeats`` runs that are sized to take about ``seconds`` each."""

    seconds: float
    repeats: int

    def factor(self, seconds_for_one: float) -> int:
        return math.ceil(self.seconds / seconds_for_one)


def cpu_time() -> float:
    """Return the CPU seconds of all threads of this process and of its finished children."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def best_times(
    runs: Sequence[Callable[[], Any]], repeats: int, clock: Callable[[], float] = cpu_time
) -> list[float]:
    """Time some functions in turn, so that a slow spell of the machine affects all alike."""
    best = [math.inf] * len(runs)
    for _ in range(repeats):
        for n, run in enumerate(runs):
            start = clock()
            run()
            best[n] = min(best[n], clock() - start)
    return best


def in_fresh_process(module: str, function: str, *arguments: Any, cores: int = 1) -> Any:
    """Call a function of JSON values in a new interpreter that may use only so many cores."""
    allowed = sorted(os.sched_getaffinity(0))[-cores:]
    call = f"{module}.{function}(*{arguments!r})"
    finished = subprocess.run(
        [sys.executable, "-c", f"import json, {module}; print(json.dumps({call}))"],
        cwd=HERE,
        preexec_fn=lambda: os.sched_setaffinity(0, allowed),
        capture_output=True,
        text=True,
    )
    if finished.returncode:
        raise RuntimeError(f"{call} failed:\n{finished.stderr}")
    return json.loads(finished.stdout.splitlines()[-1])
