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
    """A time is the best of ``repeats`` runs, which spend about ``seconds`` on their steps."""

    seconds: float
    repeats: int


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


def enlarged(
    prepare: Callable[[int], Callable[[], Any]], small: int, seconds: float
) -> tuple[int, Callable[[], Any]]:
    """Return a size whose run takes about ``seconds`` more than the small one's, and that run."""
    [base] = best_times([prepare(small)], 2)
    # Were there no set-up, this size would be right; as it is, it is too small.
    size = small + math.ceil(small * seconds / base)
    while True:
        run = prepare(size)
        extra = best_times([run], 1)[0] - base
        if extra > seconds / 2:
            return size, run
        size = small + math.ceil((size - small) * seconds / max(extra, seconds / 10))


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
